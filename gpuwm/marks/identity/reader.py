"""The blind reader. Cheap attempts come first, and each step takes all pictures that still need it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Plane, Planes, Shape
from gpuwm.backends.tables import TILE
from gpuwm.bch.arrays import Array
from gpuwm.marks.identity.align import Alignment, align, upright
from gpuwm.marks.identity.decoding import Attempt, Decoder, Judged, Progress
from gpuwm.marks.identity.geometry import View
from gpuwm.marks.identity.lattice import Lattice, find_lattices
from gpuwm.marks.identity.looks import Look, rounds_of, rounds_of_parts
from gpuwm.marks.identity.tile import Tile
from gpuwm.marks.identity.tracking import Patches, Track, stacked
from gpuwm.marks.identity.word import Scan
from gpuwm.marks.identity.writer import to_working_size

# These only decide where time is spent.
_LEAST_PILOT, _SURE_PILOT = 4.8, 5.6  # for decoding, and for a sign of a mark
_STRONG_LATTICE = 1.5  # times the least; with that, a fainter pilot will do
_MISLEADING_LATTICE = 15  # if that reads as nothing, it may be a collage, or something else repeats, such as text
_MOST_LOOKS, _MOST_LATTICES, _TRACKING_ROUNDS = 3, 3, 7
_HOPELESS, _WORTH_CHASING = (0.3, 0.9, 1.3, 1.7), 1.7  # the bits' mean sureness: after each round
_SMALL_TILE = 32  # pixels; little of its pilot is left
_LEAST_PIECED = 150_000  # pixels
_KNOWN_RADIUS = 1.7 * TILE


class Lead(NamedTuple):
    picture: int
    look: Look
    lattice: Lattice


class Reader:
    """One pass over a batch."""

    def __init__(self, backend: Backend, tile: Tile, scans: Sequence[Scan]) -> None:
        self._backend, self._tile, self._decoder = backend, tile, Decoder(backend, tile)
        self.progress = [Progress(scan) for scan in scans]
        self._has_sign: set[int] = set()
        self._factors = [1] * len(scans)

    def read_plainly(self, planes: Planes) -> None:
        """Try pictures as the writer left them."""
        self._working, self._factors = to_working_size(self._backend, planes)
        self._plainly(self._backend.fold(self._working, 4))

    def read_turned(self, pictures: Sequence[int]) -> None:
        """After that, try them with more care, and as cropped, turned, mirrored or inverted."""
        if rows := [picture for picture in pictures if not self.progress[picture].readings]:
            tiles = self._backend.fold_residuals(self._backend.residuals(self._working.subset(rows)))
            alignments = self._read_aligned(self._unscaled(rows), tiles)
            self._has_sign |= {row for row, each in zip(rows, alignments, strict=True) if each.strength >= _SURE_PILOT}

    def read_tiles(self, tiles: Array) -> None:
        """Do both with tiles that are folded already."""
        if rows := self._plainly(tiles):
            self._read_aligned(self._unscaled(rows), self._backend.taken(tiles, rows))

    def _plainly(self, tiles: Array) -> list[int]:
        rows = list(range(len(tiles)))
        for keyed in (self._tile.keyed, self._tile.evenly_keyed):
            if rows:
                self._decoder.plainly(self._unscaled(rows), self._backend.taken(tiles, rows), keyed)
                rows = [row for row in rows if not self.progress[row].readings]
        return rows

    def _unscaled(self, pictures: Sequence[int]) -> list[Attempt]:
        return [Attempt(self.progress[picture], View.reduced(self._factors[picture])) for picture in pictures]

    def search(self, planes: Planes, pictures: Sequence[int]) -> None:
        """Look for the tile under any affine map or smooth warp, and then for more marks in parts of the picture."""
        unread = [picture for picture in pictures if not self.progress[picture].readings]
        self._go_through(planes, {picture: rounds_of(planes.shapes[picture]) for picture in unread}, whole=True)
        pieced = [each for each in pictures if each in self._has_sign or self.progress[each].readings]
        large = [
            (each, shape)
            for each in pieced
            if not self.progress[each].is_settled
            if np.prod(shape := planes.shapes[each]) >= _LEAST_PIECED
        ]
        self._go_through(planes, {picture: rounds_of_parts(shape) for picture, shape in large}, whole=False)

    def _go_through(self, planes: Planes, plans: dict[int, list[list[Look]]], whole: bool) -> None:
        def is_open(picture: int, turn: int) -> bool:
            found = len(self.progress[picture].readings)
            return not found if whole else turn == 0 or found != 1

        for turn in range(max(map(len, plans.values()), default=0)):
            looks = [
                (p, look) for p, plan in plans.items() if turn < len(plan) and is_open(p, turn) for look in plan[turn]
            ]
            if not looks:
                continue
            windows = planes.parts([look.within(planes.layout[picture]) for picture, look in looks])
            reduced = self._backend.reduce(windows, [look.factor for _, look in looks])
            lattices = find_lattices(self._backend, reduced, [look.sought for _, look in looks])
            waiting = [[Lead(*looks[row], each) for each in found] for row, found in lattices.items()]
            waiting = _likeliest(waiting) if whole else waiting
            self._has_sign |= {leads[0].picture for leads in waiting if leads[0].lattice.score >= _MISLEADING_LATTICE}
            hopeful: list[tuple[Lead, Attempt, Alignment]] = []
            for ranks in (slice(1), slice(1, _MOST_LATTICES)):
                waiting = [leads for leads in waiting if not whole or is_open(leads[0].picture, turn)]
                tried = self._straighten(
                    planes, [each for leads in waiting for each in leads[ranks] if _worth_trying(each, leads)], whole
                )
                hopeful += [each for each in tried if not each[1].is_read and _is_hopeful(each[0], each[2])]
                waiting = [leads for leads, (_, attempt, _) in zip(waiting, tried, strict=False) if not attempt.is_read]
            hopeful.sort(key=lambda each: -each[2].strength - each[0].lattice.score / 8)
            while hopeful := [each for each in hopeful if whole and is_open(each[0].picture, turn)]:
                best = list({each[0].picture: each for each in hopeful[::-1]}.values())
                self._track(planes, best)
                hopeful = [
                    each
                    for each in hopeful
                    if each[2].strength >= _SURE_PILOT and not any(each is other for other in best)
                ]

    def _straighten(self, planes: Planes, leads: Sequence[Lead], whole: bool) -> list[tuple[Lead, Attempt, Alignment]]:
        """Undo each lead's affine map, and read what it then shows."""
        if not leads:
            return []
        views = [View.straightened(lead.lattice.basis * lead.look.factor, lead.look.shape) for lead in leads]
        windows = [lead.look.within(planes.layout[lead.picture]) for lead in leads]
        sources, factors = self._sources(planes, windows, [view for view, _ in views])
        meshes = stacked([view.mesh(factor, shape) for (view, shape), factor in zip(views, factors, strict=True)])
        tiles = self._backend.fold_residuals(self._backend.warp(sources, meshes, [shape for _, shape in views]))
        attempts = [
            Attempt(self.progress[picture], view.moved(np.array([look.left, look.top])), whole and not look.spreads)
            for (picture, look, _), (view, _) in zip(leads, views, strict=True)
        ]
        alignments = self._read_aligned(attempts, tiles, list(map(_is_trusted, leads)))
        self._has_sign |= {
            lead.picture for lead, each in zip(leads, alignments, strict=True) if each.strength >= _SURE_PILOT
        }
        return list(zip(leads, attempts, alignments, strict=True))

    def _read_aligned(self, attempts: Sequence[Attempt], tiles: Array, trusted: Sequence[bool] = ()) -> list[Alignment]:
        """Each attempt's view is turned upright on the way."""
        alignments = align(self._backend, self._tile, tiles.sum(axis=1), [each.view for each in attempts])
        rows = [
            row for row, each in enumerate(alignments) if each.strength >= _LEAST_PILOT or (trusted and trusted[row])
        ]
        for row in rows:
            attempts[row].view = attempts[row].view.upright(alignments[row].orientation, alignments[row].shift)
        if rows:
            turned = upright(self._backend, self._backend.taken(tiles, rows), [alignments[row] for row in rows])
            chosen = [attempts[row] for row in rows]
            is_sure = [alignments[row].strength >= _SURE_PILOT for row in rows]
            judged = self._decoder.carefully(chosen, turned)
            self._last_try(chosen, judged, np.logical_or(is_sure, judged.sureness >= _WORTH_CHASING))
        return alignments

    def _track(self, planes: Planes, hopeful: Sequence[tuple[Lead, Attempt, Alignment]]) -> None:
        tracks, attempts = [], []
        for (picture, look, _), attempt, alignment in hopeful:
            middle = np.array([look.left + look.shape[1] / 2, look.top + look.shape[0] / 2])
            view, shape, start = attempt.view.covering(planes.shapes[picture], middle)
            tracks.append(Track(view, shape, start, _KNOWN_RADIUS if look.spreads else np.inf, alignment.polarity))
            attempts.append(Attempt(attempt.progress, view))
        sources, factors = self._sources(
            planes, [planes.layout[lead.picture] for lead, _, _ in hopeful], [t.view for t in tracks]
        )
        rows, best = list(range(len(tracks))), np.zeros(len(tracks))
        for turn in range(_TRACKING_ROUNDS):
            chosen, open_tracks = [attempts[row] for row in rows], [tracks[row] for row in rows]
            patches = Patches(self._backend, sources.subset(rows), [factors[row] for row in rows], open_tracks)
            judged = self._decoder.carefully(chosen, patches.folded())
            sureness = judged.sureness
            is_hopeless = sureness < _HOPELESS[min(turn, 3)]
            ends = ((sureness < 1.05 * best[rows]) & (turn > 1)) | is_hopeless | (turn + 1 == _TRACKING_ROUNDS)
            self._last_try(chosen, judged, ends & (sureness >= _WORTH_CHASING))
            best[rows] = sureness
            if not (going_on := [at for at, attempt in enumerate(chosen) if not attempt.is_read and not ends[at]]):
                return
            matches = patches.matches(judged.equalised.matched)
            for at in going_on:
                open_tracks[at].learn(matches[at])
            rows = [rows[at] for at in going_on]

    def _last_try(self, attempts: Sequence[Attempt], judged: Judged, worth: np.ndarray) -> None:
        self._decoder.stubbornly(
            attempts, [row for row, each in enumerate(attempts) if worth[row] and each.is_of_all], judged
        )

    def _sources(self, planes: Planes, windows: Sequence[Plane], views: Sequence[View]) -> tuple[Planes, list[int]]:
        """Return residuals at the picture's own resolution, or less where a warp would alias them."""
        parts = planes.parts(windows)
        factors = list(map(_averaging, views, parts.shapes))
        return self._backend.residuals(self._backend.reduce(parts, factors)), factors


def _averaging(view: View, shape: Shape) -> int:
    return max(min(int(np.ceil(np.hypot(*view.steps.T).min() / 1.25)), min(shape) // 8), 1)


def _likeliest(waiting: list[list[Lead]]) -> list[list[Lead]]:
    """Keep each picture's best few looks."""
    counts: Counter[int] = Counter()
    kept = []
    for leads in sorted(waiting, key=lambda each: -each[0].lattice.score):
        counts[leads[0].picture] += 1
        kept += [leads] * (counts[leads[0].picture] <= _MOST_LOOKS)
    return kept


def _worth_trying(lead: Lead, leads: Sequence[Lead]) -> bool:
    return lead is leads[0] or lead.lattice.score >= 1.2 * lead.look.sought.least_score


def _is_trusted(lead: Lead) -> bool:
    (ax, ay), (bx, by) = lead.lattice.basis.tolist()
    is_tiny_square = max(abs(ay), abs(bx), abs(ax - by)) < 0.3 and abs(ax) * lead.look.factor < _SMALL_TILE
    return is_tiny_square or lead.lattice.score >= _STRONG_LATTICE * lead.look.sought.least_score


def _is_hopeful(lead: Lead, alignment: Alignment) -> bool:
    return alignment.strength >= _LEAST_PILOT + (-0.1 if _is_trusted(lead) else 0.2)
