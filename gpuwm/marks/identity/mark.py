"""Writing, checking and reading the ID mark on batches of planes."""

from __future__ import annotations

import numpy as np

from gpuwm import backends
from gpuwm.arrays import Array, Table
from gpuwm.backends.base import ALIGNING, Backend
from gpuwm.backends.planes import Planes
from gpuwm.backends.reference.tile import LOUDEST_HOST, WHOLE, TileNotes, folded_pixels
from gpuwm.backends.tables import PILOT, PILOT_CHIPS, TILE, UNIT
from gpuwm.keys import Key
from gpuwm.marks.identity import writer
from gpuwm.marks.identity.decoding import Decoder, align
from gpuwm.marks.identity.geometry import View
from gpuwm.marks.identity.leads import Lead, ReadState
from gpuwm.marks.identity.tile import CHIPS_A_BIT, CODE, Scan, Tile, codewords
from gpuwm.marks.keyed import keyed_bytes

_LEAST_PILOT = PILOT_CHIPS * UNIT // 2  # near five standard deviations, which a turned copy needs
_PATTERNED, _CROWDED = 0.4, 0.5  # of a fresh mark: enough to hide a shifted one, and to be another owner's
_MOST_EARLIER_SCALE = 1.35  # an earlier mark raises the scale that the picture seems to need
_SURELY_REPEATS = 1.15 * LOUDEST_HOST
_FAINT_PILOT = PILOT_CHIPS * UNIT // 3
_EARLIER_PILOT = 5.0  # in standard deviations; a mark that just decodes has 6
_LEAST_EARLIER_SNR = 0.2  # of a folded chip; with six to a bit, no word decodes under about 0.6
_LEAST_REPEATS = 2  # with fewer, a mark cannot be told from the picture by its repeating
FEW_ERRORS = CODE.t - 1  # which leave the code one in reserve
_CLEAR = CHIPS_A_BIT * UNIT * 3 // 4  # a mean margin at which a few wrong bits do no harm
# A forecast of a slot is off by about a UNIT, where the mean margin is 4.5. In 1,900 attempts that passed these limits,
# on JPEGs of quality 30 to 92, no more bits were wrong than the code corrects. The reader's word lists are in reserve.
_SURE_BIT = UNIT // 2
_SURE_PILOT = _LEAST_PILOT * 11 // 10


class IdMark:
    def __init__(self, key: Key, backend: Backend) -> None:
        self.key = key
        self.backend = backend
        self.tile = Tile(key)
        # For rounding the change to a JPEG's quantiser steps, by block row, coefficient and block column.
        self.dither = Table(np.tile(keyed_bytes(key, "id/rounding", 8, 16, 8), 2), np.uint8)

    def words(self, ids: np.ndarray) -> np.ndarray:
        return codewords(self.key, ids)

    def earlier_ids(self, known: writer.Surveyed, notes: TileNotes, powers: np.ndarray | None) -> dict[int, int]:
        """Return the IDs that pictures already had under this key, unless they were resized since.

        The few that may have one are read on the CPU, so that all backends refuse the same pictures.
        """
        fresh_mark = notes.response * np.clip(notes.scale / WHOLE, 1, _MOST_EARLIER_SCALE)
        is_patterned = notes.host > _PATTERNED * fresh_mark
        if powers is not None:
            is_patterned &= _may_repeat(notes.power, powers.sum(axis=1), known.working.layout.blocks)
        has_pilot = self.has_pilot_in_place(notes)
        suspects = np.flatnonzero(is_patterned | has_pilot).tolist()
        if not suspects:
            return {}
        backend, survey = self.backend, known.survey
        if survey.tiles is None:
            tiles = folded_pixels(backend.download(backend.taken(survey.chips, suspects)))
        elif backend.fault_in(ALIGNING):
            tiles = backend.download(backend.taken(survey.tiles, suspects))
        else:
            return self._ids_in(backend, backend.taken(survey.tiles, suspects), suspects, has_pilot)
        return self._ids_in(backends.on_cpu(), tiles, suspects, has_pilot)

    def has_pilot_in_place(self, notes: TileNotes) -> np.ndarray:
        return notes.pilot >= _FAINT_PILOT

    def ids_in_pixels(self, planes: Planes) -> dict[int, int]:
        working, _ = writer.to_working_size(self.backend, planes)
        return self.ids_in_place(self.backend.fold(working), list(range(len(planes))))

    def ids_in_place(self, tiles: Array, rows: list[int]) -> dict[int, int]:
        """Return those of some rows that the signs of plain sums give, which is exact on every backend."""
        leads = [Lead(row, ReadState(Scan(self.key)), View.reduced(1)) for row in rows]
        Decoder(self.backend, self.tile).read_signs(leads, self.backend.taken(tiles, rows).reshape(-1, 1, TILE, TILE))
        return _ids_of(leads)

    def _ids_in(
        self, backend: Backend, tiles: Array, rows: list[int], has_pilot_in_place: np.ndarray
    ) -> dict[int, int]:
        """A small picture's pilot does not stand out among all shifts and turns, but does where it was written."""
        unmoved = View.reduced(1)
        chosen = tiles.reshape(len(rows), 1, TILE, TILE)
        pilots = np.array([each.strength for each in align(backend, self.tile, chosen, [unmoved] * len(rows))])
        if not (likely := np.flatnonzero(has_pilot_in_place[rows] | (pilots >= _EARLIER_PILOT)).tolist()):
            return {}
        leads = [Lead(rows[at], ReadState(Scan(self.key)), unmoved) for at in likely]
        decoder = Decoder(backends.on_cpu(), self.tile)
        folded = backend.download(backend.taken(chosen, likely))
        decoder.read_signs(leads, folded)
        # An ID that only long lists find would drown under a new one.
        decoder.read_aligned(leads, np.pad(folded, ((0, 0), (0, 3), (0, 0), (0, 0))))
        return _ids_of(leads)

    def crowded(self, notes: TileNotes, working: Planes) -> list[int]:
        """Return the pictures in which something repeats with the tile's period, and is as strong as a mark."""
        repeats = notes.host > _SURELY_REPEATS * np.sqrt(working.layout.blocks)
        return np.flatnonzero(repeats & (notes.host > _CROWDED * notes.response)).tolist()

    def slot_sums(self, planes: Planes, uses_high_bands: np.ndarray) -> Array:
        """Read as the reader's first attempts do."""
        working, _ = writer.to_working_size(self.backend, planes)
        chips = self.backend.tile_chips(self.backend.fold(working))
        return self.backend.slot_sums(self.tile.keyed, chips, uses_high_bands)


def _may_repeat(folded: np.ndarray, unfolded: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Folding keeps the energy of what does not repeat, and multiplies that of a mark by its repeats."""
    repeats = blocks / 64
    least_share = _LEAST_EARLIER_SNR / (repeats + _LEAST_EARLIER_SNR)
    return (repeats < _LEAST_REPEATS) | (folded > unfolded * (1 + (repeats - 1) * least_share))


def _ids_of(leads: list[Lead]) -> dict[int, int]:
    return {lead.picture: lead.state.ranked[0].id for lead in leads if lead.is_read}


def shortfalls(sums: np.ndarray, words: np.ndarray, reach: np.ndarray, allowed: np.ndarray) -> dict[int, np.ndarray]:
    """Return a correction for each picture whose word the reader would not get from these sums.

    Each is `allowed` so many wrong bits, or a few if its mark is clear.
    """
    margins = sums[:, 0] * writer.symbols_of(words)
    errors = (margins[:, :PILOT] <= 0).sum(axis=1)
    clear = margins[:, :PILOT].sum(axis=1) >= PILOT * _CLEAR
    held = (margins[:, PILOT] >= _LEAST_PILOT) & (errors <= np.maximum(allowed, FEW_ERRORS * clear))
    return {row: writer.corrections(margins[row], reach[row]) for row in np.flatnonzero(~held).tolist()}


def is_sure(forecast: np.ndarray, words: np.ndarray) -> np.ndarray:
    """Tell which pictures hold their ID by so much that the error of a forecast does not matter."""
    margins = forecast[:, 0] * writer.symbols_of(words)
    doubtful = (margins[:, :PILOT] < _SURE_BIT).sum(axis=1)
    return (margins[:, PILOT] >= _SURE_PILOT) & (doubtful <= CODE.t)
