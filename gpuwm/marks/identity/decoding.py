"""From upright tiles to IDs. Only the keyed tag decides what is found; all else only decides where time is spent."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gpuwm.arrays import Array, Table
from gpuwm.backends.base import Backend
from gpuwm.backends.tables import PILOT
from gpuwm.marks.identity.equaliser import Equalised, equaliser_of
from gpuwm.marks.identity.geometry import Geometry, View, geometry_of
from gpuwm.marks.identity.tile import Tile
from gpuwm.marks.identity.word import Scan
from gpuwm.marks.keyed import decoded_words

_SHORT_CHASE, _FAIR_CHASE, _LONG_CHASE = (4, 10), (7, 15), (9, 19)  # bits of the list's length, and doubtful ones
_SOFT_SCALE, _LEAST_SURENESS = 1024, 1.2
_FAIR_SHARE = 0.4  # of the best quarter's agreement; one with less may show something else


@dataclass(frozen=True)
class IdReading:
    id: int
    geometry: Geometry
    false_hit_bound: float
    signal: float  # the bits' mean over their spread; near 1.5 is the least that decodes


@dataclass
class ReadState:
    """How far one picture has got."""

    scan: Scan
    readings: dict[int, IdReading] = field(default_factory=dict)
    is_settled: bool = False  # one ID accounts for all of it
    frame: View | None = None  # if it is being read through a rectified copy: what that shows

    @property
    def ranked(self) -> list[IdReading]:
        return sorted(self.readings.values(), key=lambda each: -each.signal)


@dataclass
class Attempt:
    """One upright tile."""

    state: ReadState
    view: View
    is_of_all: bool = True  # its quarters are those of the whole picture
    is_read: bool = False
    sureness: float = 0.0  # of its last soft bits


class Judged(NamedTuple):
    equalised: Equalised
    sums: Array
    sureness: np.ndarray  # the mean size of each tile's soft bits


class Decoder:
    def __init__(self, backend: Backend, tile: Tile) -> None:
        self._backend, self._tile = backend, tile

    def by_signs(self, attempts: Sequence[Attempt], tiles: Array, keyed: Table) -> Array:
        """Try the signs of plain sums over int32 tiles, as the writer did. Return those sums."""
        sums = self._backend.slot_sums(keyed, tiles)
        words = decoded_words(self._backend.download(self._backend.correct_words(sums))[:, 0])
        self._judge(attempts, {row: [word] for row, word in enumerate(words) if word is not None}, None, sums)
        return sums

    def equalised(self, attempts: Sequence[Attempt], tiles: Array) -> Judged:
        """Undo the smear of float tiles, and try the likeliest words."""
        backend, xp = self._backend, self._backend.xp
        scaled = tiles * (np.float32(1 << 16) / (xp.abs(tiles).max(axis=(1, 2, 3), keepdims=True) + np.float32(1e-9)))
        sums = backend.slot_sums(self._tile.evenly_keyed, xp.ascontiguousarray(scaled.astype(np.int32)))
        equalised = equaliser_of(self._tile).equalised(backend, tiles.sum(axis=1))
        sureness = backend.download(xp.abs(equalised.soft[:, :PILOT]).sum(axis=1)) / PILOT
        for attempt, each in zip(attempts, sureness.tolist(), strict=True):
            attempt.sureness = each
        self._chase(attempts, np.flatnonzero(sureness >= _LEAST_SURENESS).tolist(), equalised.soft, sums, _SHORT_CHASE)
        return Judged(equalised, sums, sureness)

    def by_long_lists(self, attempts: Sequence[Attempt], rows: Sequence[int], judged: Judged) -> None:
        """Try many more words for some. Plain sums do better where the noise is another owner's tile."""
        self._chase(attempts, rows, judged.equalised.soft, judged.sums, _LONG_CHASE)
        if rows:
            self._chase(attempts, rows, judged.sums[:, 0], judged.sums, _FAIR_CHASE)

    def _chase(
        self, attempts: Sequence[Attempt], rows: Sequence[int], soft: Array, sums: Array, size: tuple[int, int]
    ) -> None:
        backend, xp = self._backend, self._backend.xp
        if not (rows := [row for row in rows if not attempts[row].is_read and not attempts[row].state.is_settled]):
            return
        chosen = backend.taken(soft, rows)
        chosen = xp.ascontiguousarray((chosen * _SOFT_SCALE).astype(np.int32) if chosen.dtype.kind == "f" else chosen)
        orders = xp.ascontiguousarray(xp.argsort(xp.abs(chosen[:, :PILOT]), axis=1))
        found = backend.download(backend.chase_words(chosen, orders, *size))
        self._judge(attempts, dict(zip(rows, map(_cheapest_first, found), strict=True)), soft, sums)

    def _judge(self, attempts: Sequence[Attempt], lists: dict[int, list[int]], soft: Array | None, sums: Array) -> None:
        """Only for words that match do the soft bits come to the host, to say how strong and how even the mark is."""
        found = {row: match for row, words in lists.items() if (match := attempts[row].state.scan.first_match(words))}
        if not (rows := list(found)):
            return
        sums = self._backend.download(self._backend.taken(sums, rows))[..., :PILOT]
        soft = sums[:, 0] if soft is None else self._backend.download(self._backend.taken(soft, rows))[:, :PILOT]
        octets = np.frombuffer(b"".join(word.to_bytes(16, "little") for _, word in found.values()), np.uint8)
        signs = 1 - 2 * np.unpackbits(octets.reshape(-1, 16), axis=1, count=PILOT, bitorder="little").astype(np.float32)
        margins, parts = soft * signs, sums.astype(np.float32) * signs[:, None]
        signals = np.round(margins.mean(axis=1) / (margins.std(axis=1) + 1e-9), 2).tolist()
        agreements = (parts.mean(axis=2) + 1e-9) / (
            np.sqrt(np.square(parts).mean(axis=2)) + 1e-9
        )  # 1 for an empty part
        is_even = (agreements.min(axis=1) >= _FAIR_SHARE * agreements[:, 0]).tolist()
        for (row, (mark_id, _)), signal, even in zip(found.items(), signals, is_even, strict=True):
            attempt, state = attempts[row], attempts[row].state
            attempt.is_read = True
            state.is_settled |= even and attempt.is_of_all
            if mark_id not in state.readings:
                view = attempt.view.through(state.frame) if state.frame else attempt.view
                state.readings[mark_id] = IdReading(mark_id, geometry_of(view), state.scan.false_hit_bound, signal)


def _cheapest_first(listed: np.ndarray) -> list[int]:
    """Return the words of one list of `Backend.chase_words`. Most of its rows are failures."""
    words = listed[listed[:, 2] < 1 << 63]
    return [low | high << 64 for low, high, _ in words[words[:, 2].argsort()].tolist()]
