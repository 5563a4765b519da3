"""The blind reader. Cheap attempts come first, and each step takes all pictures that still need it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Planes
from gpuwm.backends.tables import TILE
from gpuwm.bch.arrays import Array
from gpuwm.bch.chase import chase
from gpuwm.bch.decode import correct
from gpuwm.marks.identity.align import Alignment, align
from gpuwm.marks.identity.equaliser import equaliser_of
from gpuwm.marks.identity.geometry import Geometry, View
from gpuwm.marks.identity.lattice import Lattice, find_lattices
from gpuwm.marks.identity.looks import Look, looks_at, looks_at_parts
from gpuwm.marks.identity.tile import PILOT, PILOT_CHIPS, UNIT, Tile
from gpuwm.marks.identity.word import CODE, Scan
from gpuwm.marks.identity.writer import to_working_size

# Pilot strengths and lattice scores only decide where time is spent. The tag decides what is found.
_LEAST_PILOT, _CHASED_PILOT, _WORTH_ALL = 4.0, 4.4, 5.7
_PLAIN_PILOT = PILOT_CHIPS * UNIT * 2 // 5  # less than the writer makes sure of
_LEAST_LATTICE, _STRONG_LATTICE = 6.0, 8.5  # for the best lattice, and for the others
_MISLEADING_LATTICE = 18  # if that reads as nothing, something else repeats, such as lines of text
_MOST_LATTICES = 4
_SHORT_CHASE, _LONG_CHASE = (10, 32), (15, 256)  # doubtful bits, and listed words


@dataclass(frozen=True)
class IdReading:
    id: int
    geometry: Geometry
    false_hit_bound: float
    signal: float  # the bits' mean over their spread; near 1.5 is the least that decodes


class Attempt(NamedTuple):
    picture: int
    view: View
    promise: float = 0.0  # what its lattice adds to the strength of its pilot


class Reader:
    """One pass over a batch. It passes over tiles whose pilot is fainter than `floor`."""

    def __init__(self, backend: Backend, tile: Tile, scans: Sequence[Scan], floor: float = -np.inf) -> None:
        self.backend, self.tile, self.scans, self._floor = backend, tile, scans, floor
        self.readings: list[IdReading | None] = [None] * len(scans)

    def read_unscaled(self, planes: Planes) -> None:
        """Try pictures as they are, and then cropped, turned or mirrored."""
        working, factors = to_working_size(self.backend, planes)
        attempts = [Attempt(picture, View.reduced(factor)) for picture, factor in enumerate(factors)]
        self.read_tiles(self.backend.fold(working), attempts)

    def read_tiles(self, tiles: Array, attempts: Sequence[Attempt]) -> None:
        chips = self.backend.download(self.tile.chips(tiles))
        self._decode(attempts, Alignment(chips, tiles, np.zeros(len(chips), int), np.zeros((len(chips), 2))))
        if rows := [row for row, attempt in enumerate(attempts) if self.readings[attempt.picture] is None]:
            tiles = tiles.take(self.backend.upload(np.array(rows)), axis=0)
            self._decode([attempts[row] for row in rows], align(self.backend, self.tile, tiles))

    def search(self, planes: Planes, pictures: Sequence[int]) -> None:
        """Look for the tile at any scale and angle, through several reductions of each picture."""
        plans = {picture: looks_at(planes.shapes[picture]) for picture in pictures}
        misled: set[int] = set()
        while pending := [picture for picture in self._pending(pictures) if plans[picture]]:
            looks = [plans[picture].pop(0) for picture in pending]
            windows = planes.parts([look.within(planes.layout[p]) for p, look in zip(pending, looks, strict=True)])
            reduced = self.backend.reduce(windows, [look.factor for look in looks])
            lattices = find_lattices(self.backend, reduced, [look.least_edge for look in looks])
            for rank in range(_MOST_LATTICES):
                unread = [row for row, picture in enumerate(pending) if self.readings[picture] is None]
                if rows := [row for row in unread if _worth_trying(lattices[row], rank)]:
                    self._read_straightened(
                        windows.subset(rows), [(pending[row], looks[row], lattices[row][rank]) for row in rows]
                    )
            for picture, found in zip(pending, lattices, strict=True):
                if found and found[0].score >= _MISLEADING_LATTICE and picture not in misled:
                    misled.add(picture)
                    plans[picture] += looks_at_parts(planes.shapes[picture])

    def _read_straightened(self, windows: Planes, leads: Sequence[tuple[int, Look, Lattice]]) -> None:
        attempts, factors, warps, shapes = [], [], [], []
        for source, (picture, look, lattice) in enumerate(leads):
            basis = lattice.basis * look.factor
            view, shape = View.straightened(basis, look.shape)
            # Averaging first keeps the warp from aliasing.
            factor = max(min(int(np.hypot(*basis.T).min() / (0.8 * TILE)), min(look.shape) // 8), 1)
            in_picture = view._replace(origin=view.origin + np.array([look.left, look.top]))
            attempts.append(Attempt(picture, in_picture, min(lattice.score, 10) / 8))
            factors.append(factor)
            warps.append([source, *view.warp(factor)])
            shapes.append(shape)
        sources = windows if max(factors) == 1 else self.backend.reduce(windows, factors)
        tiles = self.backend.fold(self.backend.warp(sources, np.array(warps, np.int64), shapes))
        self._decode(attempts, align(self.backend, self.tile, tiles))

    def _decode(self, attempts: Sequence[Attempt], alignment: Alignment) -> None:
        def judge(row: int, soft: np.ndarray, words: np.ndarray) -> None:
            picture, view, _ = attempts[row]
            if match := self.scans[picture].first_match(words):
                geometry = view.geometry(alignment.orientations[row], alignment.shifts[row])
                bound = self.scans[picture].false_hit_bound
                self.readings[picture] = IdReading(match[0], geometry, bound, _signal(soft, match[1]))

        def judge_signs(rows: Sequence[int], soft: np.ndarray) -> None:
            for row, each, word, errors in zip(rows, soft, *correct(CODE, (soft < 0).view(np.uint8)), strict=True):
                if errors >= 0:
                    judge(row, each, word[None])

        def judge_near(rows: Sequence[int], doubtful: int, listed: int) -> None:
            at_once = max(self.backend.batch_pixels() >> (doubtful + 4), 1)
            for start in range(0, len(rows), at_once):
                part = rows[start : start + at_once]
                lists = chase(CODE, self.backend.upload(weighed[part]), doubtful, listed)
                for row, words in zip(part, lists, strict=True):
                    judge(row, weighed[row], words)

        def unread(least_pilot: float) -> list[int]:
            strong = np.flatnonzero(pilots >= max(least_pilot, self._floor)).tolist()
            return [row for row in strong if self.readings[attempts[row].picture] is None]

        sums = self.tile.plain_sums(alignment.chips)
        if rows := np.flatnonzero(sums[:, PILOT] >= _PLAIN_PILOT).tolist():
            judge_signs(rows, sums[rows, :PILOT])
        if all(self.readings[attempt.picture] for attempt in attempts):
            return
        pilots = self.tile.pilot_strength(alignment.chips)
        if not (rows := unread(_LEAST_PILOT)):
            return
        weighed = np.zeros((len(attempts), CODE.n), np.float32)
        weighed[rows] = self.tile.soft_bits(alignment.chips[rows])
        judge_signs(rows, weighed[rows])
        judge_near(unread(_CHASED_PILOT), *_SHORT_CHASE)
        if rows := [row for row in unread(_LEAST_PILOT) if pilots[row] + attempts[row].promise >= _WORTH_ALL]:
            tiles = self.backend.download(alignment.tiles.take(self.backend.upload(np.array(rows)), axis=0))
            weighed[rows] = [
                equaliser_of(self.tile).soft_bits(*pair) for pair in zip(tiles, weighed[rows], strict=True)
            ]
            for chase_size in (_SHORT_CHASE, _LONG_CHASE):
                judge_near([row for row in unread(_LEAST_PILOT) if row in rows], *chase_size)

    def _pending(self, pictures: Sequence[int]) -> list[int]:
        return [picture for picture in pictures if self.readings[picture] is None]


def _signal(soft: np.ndarray, word: np.ndarray) -> float:
    margins = soft * (1 - 2.0 * word)
    mean = float(margins.sum()) / len(word)
    return round(mean / (max(float(margins @ margins) / len(word) - mean**2, 0) ** 0.5 + 1e-9), 2)


def _worth_trying(lattices: Sequence[Lattice], rank: int) -> bool:
    return rank < len(lattices) and lattices[rank].score >= (_LEAST_LATTICE if rank == 0 else _STRONG_LATTICE)
