"""From folded tiles to IDs: aligning them, taking soft bits, and decoding. Only the keyed tag decides what is found."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuwm.arrays import Array, Table
from gpuwm.backends.base import Backend
from gpuwm.backends.reference.equaliser import patterns_table
from gpuwm.backends.reference.fourier import ACROSS, DOWN, band_of
from gpuwm.backends.reference.lattice import pilots_table, ring_means
from gpuwm.backends.tables import PILOT, TILE
from gpuwm.marks.identity import thresholds
from gpuwm.marks.identity.geometry import View, geometry_of
from gpuwm.marks.identity.leads import IdReading, Lead, UnreadView
from gpuwm.marks.identity.tile import CODE, Tile
from gpuwm.marks.keyed import decoded_words

_KEPT_CYCLES = 0.55  # a pixel of the tile's edge: a little past Nyquist's limit


class Alignment(NamedTuple):
    strength: float  # of the pilot, in standard deviations
    orientation: int
    shift: complex
    polarity: int


def align(backend: Backend, tile: Tile, tiles: Array, views: Sequence[View]) -> list[Alignment]:
    """`tiles` are int32, of any number of parts."""
    hints = np.array([_hints(view) for view in views], np.float32)
    found = backend.download(backend.align_tiles(tiles, _pilots(tile), hints)).tolist()
    return [Alignment(abs(peak), int(turn), complex(x, y), -1 if peak < 0 else 1) for peak, turn, x, y in found]


def upright(backend: Backend, tiles: Array, alignments: Sequence[Alignment]) -> Array:
    """Return tiles of four parts in floats, as they were written."""
    _, orientations, shifts, polarities = (np.array(column) for column in zip(*alignments, strict=True))
    angles = (2 * np.pi / TILE * (shifts.real[:, None] * ACROSS + shifts.imag[:, None] * DOWN)).astype(np.float32)
    gains = np.stack([np.cos(angles), np.sin(angles)], axis=2) * polarities.astype(np.float32)[:, None, None]
    return backend.upright_tiles(tiles, gains, orientations.astype(np.int32))


@lru_cache(4)
def pilot_bands(tile: Tile) -> np.ndarray:
    """For each orientation, with its rings nearly evened out, as those of the tiles are."""
    bands = band_of(tile.pilots)
    usual = ring_means(np.abs(bands).mean(axis=0))
    return (bands / (usual + 0.5 * usual.max())).astype(np.complex64)


@lru_cache(4)
def _pilots(tile: Tile) -> Table:
    return pilots_table(pilot_bands(tile))


@lru_cache(64)  # most pictures are looked at as they lie
def _hints(view: View) -> tuple[float, float, float]:
    corner = view.corner
    return _KEPT_CYCLES * view.period, corner.real % TILE, corner.imag % TILE


class Equalised(NamedTuple):
    soft: np.ndarray  # (tiles, 128) halves of log-likelihood ratios, positive for 0; the last is the pilot's
    matched: Array  # (tiles, BINS, 2): the band that best picks this mark out of more such tiles

    @property
    def sureness(self) -> np.ndarray:
        return np.abs(self.soft[:, :PILOT]).mean(axis=1)


def equalised(backend: Backend, tile: Tile, tiles: Array) -> Equalised:
    """`tiles` are float32, of any number of parts."""
    soft, matched = backend.equalise_tiles(tiles, patterns_of(tile))
    return Equalised(backend.download(soft), matched)


@lru_cache(4)
def patterns_of(tile: Tile) -> Table:
    return patterns_table(band_of(tile.patterns))


_SOFT_SCALE = 1024
_FAIR_SHARE = 0.4  # of the best quarter's agreement; one with less may show something else


class WordList(NamedTuple):
    """See `chase_words`: 2^listed words, the likeliest of 2^doubtful trials."""

    listed: int
    doubtful: int


SHORT_LIST, FAIR_LIST, LONG_LIST = WordList(4, 10), WordList(7, 15), WordList(10, 19)


class Decoder:
    """Each method takes a tile for each lead."""

    def __init__(self, backend: Backend, tile: Tile) -> None:
        self._backend = backend
        self._tile = tile

    def read_signs(self, leads: Sequence[Lead], tiles: Array) -> None:
        """Try the signs of plain sums over int32 tiles, under each weighting that a writer makes sure of."""
        backend = self._backend
        rows = list(range(len(leads)))
        chips = backend.tile_chips(backend.taken(tiles, rows))
        for is_even in (False, True):
            sums = backend.slot_sums(self._tile.keyed, backend.taken(chips, rows), np.full(len(rows), is_even))
            words = decoded_words(backend.download(backend.correct_words(sums))[:, 0])
            chosen = [leads[row] for row in rows]
            if matches := _matches(chosen, {at: [word] for at, word in enumerate(words) if word is not None}):
                own = backend.download(backend.taken(sums, list(matches)))
                _accept(chosen, matches, own[:, 0], own)
            if not (rows := [row for row in rows if not leads[row].is_read]):
                return

    def read_aligned(self, leads: Sequence[Lead], tiles: Array) -> None:
        """Find the pilot in int32 tiles of four parts. Where it shows, turn the lead upright, and try a short list."""
        backend = self._backend
        alignments = align(backend, self._tile, tiles, [lead.view for lead in leads])
        rows = [
            row
            for row, alignment in enumerate(alignments)
            if alignment.strength >= thresholds.PILOT_TO_DECODE or leads[row].has_strong_lattice
        ]
        if not rows:
            return
        chosen = [leads[row] for row in rows]
        alignments = [_snapped(alignments[row], leads[row]) for row in rows]
        for lead, (strength, orientation, shift, polarity) in zip(chosen, alignments, strict=True):
            lead.view = lead.view.upright(orientation, shift)
            lead.pilot = strength
            lead.polarity = polarity
            lead.state.leads.append(lead)
        self.read_upright(chosen, upright(backend, backend.taken(tiles, rows), alignments))

    def read_upright(self, leads: Sequence[Lead], tiles: Array) -> Equalised:
        """Undo the smear of float tiles, note how sure each lead is, and try a short list."""
        result = equalised(self._backend, self._tile, tiles)
        for lead, sureness in zip(leads, result.sureness.tolist(), strict=True):
            lead.sureness = sureness
        rows = [row for row, lead in enumerate(leads) if lead.sureness >= thresholds.SURENESS_TO_LIST]
        self.read_list(leads, tiles, result.soft, SHORT_LIST, rows)
        keep_unread(leads, result.soft)
        return result

    def read_list(
        self, leads: Sequence[Lead], tiles: Array, soft: np.ndarray, size: WordList, rows: Sequence[int]
    ) -> None:
        """Try the likeliest words for some rows of `soft`."""
        backend = self._backend
        if not (rows := [row for row in rows if not leads[row].is_read and not leads[row].state.is_settled]):
            return
        scaled = (soft[rows] * _SOFT_SCALE).astype(np.int32)
        orders = np.argsort(np.abs(scaled[:, :PILOT]), axis=1)
        found = backend.download(backend.chase_words(backend.upload(scaled), backend.upload(orders), *size))
        if matches := _matches(leads, dict(zip(rows, map(_cheapest_first, found), strict=True))):
            _accept(leads, matches, soft[list(matches)], self.plain_sums(backend.taken(tiles, list(matches))))

    def plain_sums(self, tiles: Array) -> np.ndarray:
        """Of float tiles: of all parts together, and then of each."""
        backend = self._backend
        xp = self._backend.xp
        scaled = tiles * (np.float32(1 << 16) / (xp.abs(tiles).max(axis=(1, 2, 3), keepdims=True) + np.float32(1e-9)))
        chips = backend.tile_chips(scaled.astype(np.int32))
        return backend.download(backend.slot_sums(self._tile.keyed, chips, np.ones(len(tiles), bool)))


def keep_unread(leads: Sequence[Lead], soft: np.ndarray) -> None:
    for lead, own in zip(leads, soft[:, CODE.n - CODE.k : PILOT], strict=True):
        if not lead.state.readings and np.abs(own).mean() >= thresholds.SURENESS_TO_SCORE:
            view = UnreadView(own.tolist(), geometry_of(lead.view_in_picture), lead.state.scan.key.fingerprint)
            lead.state.unread.append(view)


def _snapped(alignment: Alignment, lead: Lead) -> Alignment:
    """What was only cropped lies at whole pixels, and a faint pilot would put it a quarter of one off."""
    if lead.view != View.reduced(1) or lead.perspective:
        return alignment
    return alignment._replace(shift=complex(round(alignment.shift.real), round(alignment.shift.imag)))


def _matches(leads: Sequence[Lead], lists: dict[int, list[int]]) -> dict[int, tuple[int, int]]:
    """Return the ID and the word of each row that has a word with the right tag."""
    return {row: match for row, words in lists.items() if (match := leads[row].state.scan.first_match(words))}


def _accept(leads: Sequence[Lead], matches: dict[int, tuple[int, int]], soft: np.ndarray, sums: np.ndarray) -> None:
    """`soft` and `sums` have a row for each match. They say how strong and how even the mark is."""
    octets = np.frombuffer(b"".join(word.to_bytes(16, "little") for _, word in matches.values()), np.uint8)
    signs = 1 - 2 * np.unpackbits(octets.reshape(-1, 16), axis=1, count=PILOT, bitorder="little").astype(np.float32)
    margins = soft[:, :PILOT] * signs
    parts = sums[..., :PILOT].astype(np.float32) * signs[:, None]
    signals = np.round(margins.mean(axis=1) / (margins.std(axis=1) + 1e-9), 2).tolist()
    agreements = (parts.mean(axis=2) + 1e-9) / (np.sqrt(np.square(parts).mean(axis=2)) + 1e-9)  # 1 for an empty part
    is_even = (agreements.min(axis=1) >= _FAIR_SHARE * agreements[:, 0]).tolist()
    for (row, (mark_id, _)), signal, even in zip(matches.items(), signals, is_even, strict=True):
        lead = leads[row]
        state = leads[row].state
        lead.is_read = True
        state.is_settled |= even and lead.is_of_all
        if mark_id not in state.readings:
            geometry = geometry_of(lead.view_in_picture)
            state.readings[mark_id] = IdReading(mark_id, geometry, state.scan.false_hit_bound, signal)


def _cheapest_first(listed: np.ndarray) -> list[int]:
    """Return the words of one list of `Backend.chase_words`, but for its failures."""
    words = listed[listed[:, 2] < 1 << 63]
    return [low | high << 64 for low, high, _ in words[words[:, 2].argsort()].tolist()]
