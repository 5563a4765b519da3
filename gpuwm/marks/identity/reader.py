"""The blind reader. Cheap attempts come first, and each step takes all pictures that still need it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from gpuwm.arrays import Array
from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Planes, Shape
from gpuwm.backends.tables import TILE
from gpuwm.marks.identity.align import Alignment, align, upright
from gpuwm.marks.identity.decoding import Attempt, Decoder, Judged, ReadState
from gpuwm.marks.identity.geometry import View, meshes_of
from gpuwm.marks.identity.lattice import find_lattices
from gpuwm.marks.identity.leads import (
    LEAST_PILOT,
    SURE_PILOT,
    Candidate,
    Straightened,
    TrackStart,
    first_of_each,
    is_trusted,
    likeliest,
    runners_up_of,
)
from gpuwm.marks.identity.local_pilot import WINDOW, find_local_pilots
from gpuwm.marks.identity.outline import find_outlines, rectified
from gpuwm.marks.identity.texture import folded_by_texture
from gpuwm.marks.identity.tile import Tile
from gpuwm.marks.identity.tracking import Patches, Track
from gpuwm.marks.identity.windows import SearchWindow, rounds_of, rounds_of_parts
from gpuwm.marks.identity.word import Scan
from gpuwm.marks.identity.writer import to_working_size

# These only decide where time is spent.
_MISLEADING_LATTICE = 15  # if that reads as nothing, it may be a collage, or something else repeats, such as text
_TRACKING_ROUNDS = 7
_HOPELESS, _WORTH_CHASING = (0.3, 0.9, 1.3, 1.7), 1.7  # the bits' mean sureness: after each round
_LEAST_PIECED, _MOST_REFOLDED = 150_000, 1_000_000  # pixels
_FEW_ON_GPU = 256  # candidates or windows; its host takes longer to launch a pass than to add so many to one

Rounds = dict[int, list[list[SearchWindow]]]  # by picture: the windows to search, some at a time


class Reader:
    """One pass over a batch."""

    def __init__(self, backend: Backend, tile: Tile, scans: Sequence[Scan]) -> None:
        self._backend, self._tile, self._decoder = backend, tile, Decoder(backend, tile)
        self.states = [ReadState(scan) for scan in scans]
        self._has_sign: set[int] = set()
        self._factors = [1] * len(scans)

    def read_plainly(self, planes: Planes) -> None:
        """Try pictures as the writer left them."""
        self._working, self._factors = to_working_size(self._backend, planes)
        self._plainly(self._backend.fold(self._working, 4))

    def read_turned(self, pictures: Sequence[int]) -> None:
        """After that, try them with more care, and as cropped, turned, mirrored or inverted."""
        if rows := [picture for picture in pictures if not self.states[picture].readings]:
            residuals, attempts = self._backend.residuals(self._working.subset(rows)), self._unscaled(rows)
            alignments = self._read_aligned(attempts, self._backend.fold_residuals(residuals))
            self._has_sign |= {row for row, each in zip(rows, alignments, strict=True) if each.strength >= SURE_PILOT}
            self._read_by_texture(attempts, residuals, alignments)

    def _read_by_texture(self, attempts: Sequence[Attempt], residuals: Planes, alignments: Sequence[Alignment]) -> None:
        """Where a word all but decodes, as in a small crop or under noise, fold again with more care."""
        rows = [
            row
            for row, (height, width) in enumerate(residuals.shapes)
            if attempts[row].sureness >= _WORTH_CHASING
            and not attempts[row].is_read
            and height * width <= _MOST_REFOLDED
        ]
        if rows:
            tiles, chosen = folded_by_texture(self._backend, residuals.subset(rows)), [attempts[row] for row in rows]
            judged = self._decoder.equalised(chosen, upright(self._backend, tiles, [alignments[row] for row in rows]))
            self._last_try(chosen, judged, judged.sureness >= _WORTH_CHASING)

    def read_tiles(self, tiles: Array) -> None:
        """Do both with tiles that are folded already. An ID that only long lists find would drown under a new one."""
        if rows := self._plainly(tiles):
            self._read_aligned(self._unscaled(rows), self._backend.taken(tiles, rows), long_lists=False)

    def _plainly(self, tiles: Array) -> list[int]:
        rows = list(range(len(tiles)))
        for keyed in (self._tile.keyed, self._tile.evenly_keyed):
            if rows:
                self._decoder.by_signs(self._unscaled(rows), self._backend.taken(tiles, rows), keyed)
                rows = [row for row in rows if not self.states[row].readings]
        return rows

    def _unscaled(self, pictures: Sequence[int]) -> list[Attempt]:
        return [Attempt(self.states[picture], View.reduced(self._factors[picture])) for picture in pictures]

    def search(self, planes: Planes, pictures: Sequence[int]) -> None:
        """Look for the tile under any affine map or smooth warp, and then for more marks in parts of the picture."""
        self._search_warped(planes, pictures)
        collages = [picture for picture in pictures if self._may_be_collage(picture, planes.shapes[picture])]
        self._search_parts(planes, {picture: rounds_of_parts(planes.shapes[picture]) for picture in collages})
        self._search_outlined(list(filter(self._is_unread, pictures)))

    def _search_warped(self, planes: Planes, pictures: Sequence[int]) -> None:
        faint = self._search_whole(planes, {picture: rounds_of(planes.shapes[picture]) for picture in pictures})
        faint += self._starts_in_place(list(filter(self._is_unread, pictures)))
        self._track(planes, [start for start in faint if self._is_unread(start.picture)])

    def _may_be_collage(self, picture: int, shape: Shape) -> bool:
        state = self.states[picture]
        has_mark = picture in self._has_sign or bool(state.readings)
        return has_mark and not state.is_settled and shape[0] * shape[1] >= _LEAST_PIECED

    def _is_unread(self, picture: int) -> bool:
        return not self.states[picture].readings

    def _search_whole(self, planes: Planes, rounds: Rounds) -> list[TrackStart]:
        """A picture is done with at its first ID. Return the faint leads, which are mostly chance and can wait."""
        faint = []
        for number in range(max(map(len, rounds.values()), default=0)):
            windows = _windows_of_round(rounds, number, filter(self._is_unread, rounds))
            groups = likeliest(self._candidates(planes, windows))
            straightened = self._try_candidates(planes, groups, whole=True)
            faint += self._track_sure_leads(planes, [each for each in straightened if each.is_worth_tracking])
        return faint

    def _starts_in_place(self, pictures: Sequence[int]) -> list[TrackStart]:
        """Look for the pilot near its own place."""
        if not pictures:
            return []
        residuals = self._backend.residuals(self._working.subset(pictures))
        starts = []
        for row, pilot in find_local_pilots(self._backend, self._tile, residuals).items():
            picture = pictures[row]
            factor = self._factors[picture]
            middle = factor * complex(pilot.left + WINDOW / 2, pilot.top + WINDOW / 2)
            starts.append(TrackStart(picture, View.reduced(factor).upright(0, pilot.shift), middle, TILE * 1.1))
        return starts

    def _search_outlined(self, pictures: Sequence[int]) -> None:
        """Where a plain fill shows the perspective, undo that, and start again."""
        if not pictures or not (outlines := find_outlines(self._backend, self._working.subset(pictures))):
            return
        chosen = [pictures[row] for row in outlines]
        planes = rectified(self._backend, self._working.subset(chosen), list(outlines.values()))
        for picture, outline, shape in zip(chosen, outlines.values(), planes.shapes, strict=True):
            self.states[picture].frame = outline.nearest_view(shape).through(View.reduced(self._factors[picture]))
        again = Reader(self._backend, self._tile, ())
        again.states = [self.states[picture] for picture in chosen]
        again.read_plainly(planes)
        again.read_turned(range(len(planes)))
        again._search_warped(planes, list(filter(again._is_unread, range(len(planes)))))

    def _search_parts(self, planes: Planes, rounds: Rounds) -> None:
        """Smaller parts are searched unless the larger ones gave exactly one ID. A GPU takes a few of both at once."""
        if self._backend.devices and sum(len(each) for own in rounds.values() for each in own) <= _FEW_ON_GPU:
            rounds = {picture: [list(itertools.chain(*own))] for picture, own in rounds.items()}
        for number in range(max(map(len, rounds.values()), default=0)):
            pictures = [picture for picture in rounds if number == 0 or len(self.states[picture].readings) != 1]
            groups = self._candidates(planes, _windows_of_round(rounds, number, pictures))
            self._try_candidates(planes, groups, whole=False)

    def _candidates(self, planes: Planes, windows: Sequence[tuple[int, SearchWindow]]) -> list[list[Candidate]]:
        """Return a group, the best first, for each window that shows any lattice."""
        if not windows:
            return []
        parts = planes.windows([window.within(picture) for picture, window in windows])
        reduced = self._backend.reduce(parts, [window.factor for _, window in windows])
        lattices = find_lattices(self._backend, reduced, [window.wanted for _, window in windows])
        groups = [[Candidate(*windows[row], lattice) for lattice in found] for row, found in lattices.items()]
        self._has_sign |= {best.picture for best, *_ in groups if best.lattice.score >= _MISLEADING_LATTICE}
        return groups

    def _try_candidates(self, planes: Planes, groups: list[list[Candidate]], whole: bool) -> list[Straightened]:
        """Try the best of each group, and where that does not read, the next few."""
        bests, runners_up = [group[0] for group in groups], list(map(runners_up_of, groups))
        if self._backend.devices and sum(map(len, runners_up)) <= _FEW_ON_GPU:
            return self._straighten(planes, bests + list(itertools.chain(*runners_up)), whole)
        firsts = self._straighten(planes, bests, whole)
        others = [
            candidate
            for group, first in zip(runners_up, firsts, strict=True)
            if not first.attempt.is_read and (not whole or self._is_unread(first.candidate.picture))
            for candidate in group
        ]
        return firsts + self._straighten(planes, others, whole)

    def _track_sure_leads(self, planes: Planes, leads: list[Straightened]) -> list[TrackStart]:
        """Track those whose pilot is sure, the best first. Return each picture's best lead, if it is not among them."""
        leads = sorted(leads, key=lambda each: -each.promise)
        faint = [each.track_start for each in first_of_each(leads).values() if not each.is_sure]
        waiting = [each for each in leads if each.is_sure]
        while waiting := [each for each in waiting if self._is_unread(each.candidate.picture)]:
            best = first_of_each(waiting)
            self._track(planes, [each.track_start for each in best.values()])
            waiting = [each for each in waiting if each is not best[each.candidate.picture]]
        return faint

    def _straighten(self, planes: Planes, candidates: Sequence[Candidate], whole: bool) -> list[Straightened]:
        """Undo each candidate's affine map, and read what it then shows."""
        if not candidates:
            return []
        parts, views, shapes, attempts = [], [], [], []
        for picture, window, lattice in candidates:
            view, shape = View.straightened(lattice.right * window.factor, lattice.down * window.factor, window.shape)
            parts.append(window.within(picture))
            views.append(view)
            shapes.append(shape)
            in_picture = view.moved(complex(window.left, window.top))
            attempts.append(Attempt(self.states[picture], in_picture, is_of_all=whole and not window.spreads))
        sources, factors = self._sources(planes.windows(parts), views)
        meshes = meshes_of(views, factors, shapes)
        tiles = self._backend.fold_residuals(self._backend.warp(sources, meshes, shapes))
        alignments = self._read_aligned(attempts, tiles, list(map(is_trusted, candidates)))
        results = list(map(Straightened, candidates, attempts, alignments))
        self._has_sign |= {each.candidate.picture for each in results if each.is_sure}
        return results

    def _read_aligned(
        self, attempts: Sequence[Attempt], tiles: Array, trusted: Sequence[bool] = (), long_lists: bool = True
    ) -> list[Alignment]:
        """Each attempt's view is turned upright on the way."""
        alignments = align(self._backend, self._tile, tiles.sum(axis=1), [each.view for each in attempts])
        rows = [
            row for row, each in enumerate(alignments) if each.strength >= LEAST_PILOT or (trusted and trusted[row])
        ]
        for row in rows:
            attempts[row].view = attempts[row].view.upright(alignments[row].orientation, alignments[row].shift)
        if rows:
            turned = upright(self._backend, self._backend.taken(tiles, rows), [alignments[row] for row in rows])
            chosen = [attempts[row] for row in rows]
            is_sure = [alignments[row].strength >= SURE_PILOT for row in rows]
            judged = self._decoder.equalised(chosen, turned)
            if long_lists:
                self._last_try(chosen, judged, np.logical_or(is_sure, judged.sureness >= _WORTH_CHASING))
        return alignments

    def _track(self, planes: Planes, starts: Sequence[TrackStart]) -> None:
        if not starts:
            return
        tracks, attempts = [], []
        for start in starts:
            view, shape, known = start.view.covering(planes.shapes[start.picture], start.middle)
            tracks.append(Track(view, shape, known, start.radius, start.polarity))
            attempts.append(Attempt(self.states[start.picture], view))
        wholes = planes.subset([start.picture for start in starts])
        sources, factors = self._sources(wholes, [track.view for track in tracks])
        rows, best = list(range(len(tracks))), np.zeros(len(tracks))
        for turn in range(_TRACKING_ROUNDS):
            chosen, open_tracks = [attempts[row] for row in rows], [tracks[row] for row in rows]
            patches = Patches(self._backend, sources.subset(rows), [factors[row] for row in rows], open_tracks)
            judged = self._decoder.equalised(chosen, patches.folded())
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
        self._decoder.by_long_lists(
            attempts, [row for row, each in enumerate(attempts) if worth[row] and each.is_of_all], judged
        )

    def _sources(self, parts: Planes, views: Sequence[View]) -> tuple[Planes, list[int]]:
        """Return residuals at the picture's own resolution, or less where a warp would alias them."""
        factors = list(map(_averaging, views, parts.shapes))
        return self._backend.residuals(self._backend.reduce(parts, factors)), factors


def _averaging(view: View, shape: Shape) -> int:
    return max(min(math.ceil(min(abs(view.right), abs(view.down)) / 1.25), min(shape) // 8), 1)


def _windows_of_round(rounds: Rounds, number: int, pictures: Iterable[int]) -> list[tuple[int, SearchWindow]]:
    return [
        (picture, window) for picture in pictures if number < len(rounds[picture]) for window in rounds[picture][number]
    ]
