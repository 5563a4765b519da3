"""The blind reader: a table of stages, the cheapest first. Each runs once, for all pictures that still need it."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Planes, Shape, Window
from gpuwm.backends.tables import TILE
from gpuwm.marks.identity import defocus, lattice, refolding, thresholds
from gpuwm.marks.identity.decoding import FAIR_LIST, LONG_LIST, Decoder, equalised, keep_unread
from gpuwm.marks.identity.geometry import LARGEST_VIEW, Perspective, View, meshes_of
from gpuwm.marks.identity.lattice import LEAST_SIDE, Lattice, SearchWindow, find_lattices, find_outlines
from gpuwm.marks.identity.leads import Lead, ReadState
from gpuwm.marks.identity.refolding import texture_residuals
from gpuwm.marks.identity.tile import Scan, Tile
from gpuwm.marks.identity.tracking import Patches, averaging, find_local_pilots, follow, lay_patches
from gpuwm.marks.identity.writer import to_working_size

_MOST_WINDOWS, _MOST_LATTICES = 3, 3  # of a picture's small windows, and of each window, that are straightened
_SMALL_TILE = 32  # pixels; little of its pilot is left
_VIEW_OF_SMALL_TILE = 512  # a JPEG's grid gives many such lattices, and a true one seldom has more repeats
_WINDOW_RADIUS, _LOCAL_RADIUS = 1.7 * TILE, 1.1 * TILE  # the corners of a small window, and of a local pilot's
_LEAST_PIECED = 150_000  # pixels
_REFOLDING_ROUNDS = 2


class SearchBatch:
    """Pictures that are read together, and how far each has got."""

    def __init__(
        self, backend: Backend, tile: Tile, planes: Planes, scans: Sequence[Scan], is_thorough: bool = False
    ) -> None:
        self.is_thorough = is_thorough
        self.backend = backend
        self.tile = tile
        self.planes = planes
        self.decoder = Decoder(backend, tile)
        self.working, self.factors = to_working_size(backend, planes)
        self.states = [ReadState(scan) for scan in scans]
        self._residuals: Planes | None = None
        self._residual_rows: dict[int, int] = {}

    def residuals(self, pictures: Sequence[int]) -> Planes:
        """At the working size. Later stages ask for some of those that an earlier one did."""
        if self._residuals is None or not self._residual_rows.keys() >= set(pictures):
            self._residuals = self.backend.residuals(self.working.subset(pictures))
            self._residual_rows = {picture: row for row, picture in enumerate(pictures)}
        return self._residuals.subset([self._residual_rows[picture] for picture in pictures])

    def unscaled(self, pictures: Sequence[int]) -> list[Lead]:
        return [Lead(picture, self.states[picture], View.reduced(self.factors[picture])) for picture in pictures]

    def reduced_for(self, leads: Sequence[Lead]) -> tuple[Planes, list[int]]:
        """Return each lead's picture, reduced as far as its view needs, and the factors."""
        factors = [averaging(lead.view_in_picture, self.planes.shapes[lead.picture]) for lead in leads]
        return self.backend.reduce(self.planes.subset([lead.picture for lead in leads]), factors), factors


def is_unread(batch: SearchBatch, picture: int) -> bool:
    return not batch.states[picture].readings


def may_have_parts(batch: SearchBatch, picture: int) -> bool:
    state = batch.states[picture]
    if math.prod(batch.planes.shapes[picture]) < _LEAST_PIECED:
        return False
    has_pilot = any(lead.pilot >= thresholds.PILOT_TO_TRACK for lead in state.leads)
    return bool(state.readings) or has_pilot or state.best_lattice >= thresholds.MISLEADING_LATTICE


def may_have_smaller_parts(batch: SearchBatch, picture: int) -> bool:
    return may_have_parts(batch, picture) and len(batch.states[picture].readings) != 1


def may_be_tilted(batch: SearchBatch, picture: int) -> bool:
    return is_unread(batch, picture) and (batch.is_thorough or batch.states[picture].has_slanted_edge)


def is_worth_more(batch: SearchBatch, picture: int) -> bool:
    return is_unread(batch, picture) and batch.is_thorough


def in_place(batch: SearchBatch, pictures: list[int]) -> None:
    batch.decoder.read_signs(batch.unscaled(pictures), batch.backend.fold(batch.working.subset(pictures), 4))


def shifted(batch: SearchBatch, pictures: list[int]) -> None:
    backend = batch.backend
    tiles = backend.fold_residuals(batch.residuals(pictures))
    batch.decoder.read_aligned(batch.unscaled(pictures), tiles)
    if not (unread := [row for row, picture in enumerate(pictures) if is_unread(batch, picture)]):
        return
    pilots = defocus.pilots_by_disc(backend, batch.tile, tiles)
    if not (rows := [row for row in unread if pilots[row].max() >= thresholds.PILOT_IN_PLACE]):
        return
    leads = batch.unscaled([pictures[row] for row in rows])
    discs = pilots[rows].argmax(axis=1)
    batch.decoder.read_upright(leads, defocus.refocused(backend, backend.taken(tiles, rows), discs))
    for lead, row in zip(leads, rows, strict=True):
        if pilots[row, 0] >= thresholds.PILOT_IN_PLACE:  # later stages know nothing of discs
            lead.pilot = float(pilots[row, 0])
            lead.state.leads.append(lead)


def by_lattice(batch: SearchBatch, pictures: list[int]) -> None:
    _straighten(batch, _candidates(batch, batch.planes, pictures, lattice.whole))


def by_outline(batch: SearchBatch, pictures: list[int]) -> None:
    outlines, slanted = find_outlines(batch.backend, batch.working.subset(pictures))
    for row in slanted:
        batch.states[pictures[row]].has_slanted_edge = True
    _rectify(batch, [(pictures[row], outline) for row, outline in outlines.items()])


def by_tilts(batch: SearchBatch, pictures: list[int]) -> None:
    for picture in pictures:
        tilts = lattice.likeliest_tilts(batch.backend, batch.working.subset([picture]))
        _rectify(batch, [(picture, tilt) for tilt in tilts])


def _rectify(batch: SearchBatch, guesses: Sequence[tuple[int, Perspective]]) -> None:
    """Undo some perspectives of pictures at their working size, and look for lattices in what they then show."""
    if not guesses:
        return
    pictures, perspectives = zip(*guesses, strict=True)
    count = len(guesses)
    shapes = [each.shape for each in perspectives]
    meshes = meshes_of([View.reduced(1)] * count, perspectives, [1] * count, shapes)
    rectified = batch.backend.warp(batch.working.subset(pictures), meshes, shapes)
    candidates = _candidates(batch, rectified, pictures, lattice.whole, range(count))
    for lead, part, _ in candidates:
        lead.perspective = perspectives[part[0]].enlarged(batch.factors[lead.picture])
    wholes = [
        each._replace(part=Window(each.lead.picture, 0, 0, *batch.planes.shapes[each.lead.picture]))
        for each in candidates
    ]
    _straighten(batch, wholes)


def at_full_size(batch: SearchBatch, pictures: list[int]) -> None:
    _straighten(batch, _candidates(batch, batch.planes, pictures, lattice.full_size))


def by_small_windows(batch: SearchBatch, pictures: list[int]) -> None:
    candidates = _candidates(batch, batch.planes, pictures, lattice.small_windows, most_windows=_MOST_WINDOWS)
    for lead, _, _ in candidates:
        lead.is_of_all = False
        lead.radius = _WINDOW_RADIUS
    _straighten(batch, candidates)


def at_other_sizes(batch: SearchBatch, pictures: list[int]) -> None:
    candidates = _candidates(batch, batch.planes, pictures, lattice.other_sizes)
    for lead, _, _ in candidates:
        lead.is_of_all = False  # the middle of a collage lies evenly in all four quarters, too
    _straighten(batch, candidates)


def by_local_pilot(batch: SearchBatch, pictures: list[int]) -> None:
    for row, pilot in find_local_pilots(batch.backend, batch.tile, batch.residuals(pictures)).items():
        (lead,) = batch.unscaled([pictures[row]])
        lead.view = lead.view.upright(0, pilot.shift)
        lead.middle = batch.factors[lead.picture] * pilot.middle
        lead.radius = _LOCAL_RADIUS
        lead.is_local = True
        lead.state.leads.append(lead)


def in_halves(batch: SearchBatch, pictures: list[int]) -> None:
    _in_parts(batch, pictures, 2)


def in_thirds(batch: SearchBatch, pictures: list[int]) -> None:
    _in_parts(batch, pictures, 3)


def by_tracking(batch: SearchBatch, pictures: list[int]) -> None:
    leads = []
    for picture in pictures:
        own = batch.states[picture].leads
        best = max(filter(_is_worth_tracking, own), key=lambda lead: lead.sureness, default=None)
        leads += [lead.copy() for lead in list(own) if lead is best or lead.is_local]
    if leads:
        starts = [lay_patches(lead, batch.planes.shapes[lead.picture]) for lead in leads]
        reduced, factors = batch.reduced_for(leads)
        follow(batch.backend, batch.decoder, leads, starts, batch.backend.residuals(reduced), factors)


def by_refolding(batch: SearchBatch, pictures: list[int]) -> None:
    surest = (max(batch.states[picture].leads, key=_fair_sureness, default=None) for picture in pictures)
    leads = [lead for lead in surest if lead and _fair_sureness(lead) >= thresholds.SURENESS_TO_REFOLD]
    for lead in leads:
        if not lead.patchwork:
            lay_patches(lead, batch.planes.shapes[lead.picture])
    pixels = max((math.prod(lead.patchwork.shape) for lead in leads if lead.patchwork), default=1)
    at_once = max(batch.backend.transform_pixels() // refolding.PLANES // pixels, 1)
    for start in range(0, len(leads), at_once):
        _refold(batch, leads[start : start + at_once])


class _Candidate(NamedTuple):
    lead: Lead
    part: Window  # of its picture
    shape: Shape  # of that part in its view


def _candidates(
    batch: SearchBatch,
    planes: Planes,
    pictures: Sequence[int],
    windows_of: Callable[[Shape], list[SearchWindow]],
    rows: Sequence[int] | None = None,
    most_windows: int | None = None,
) -> list[_Candidate]:
    """Return a lead for each lattice that is worth a look. `rows` are the pictures' in `planes`, if that is another."""
    backend, shapes = batch.backend, planes.shapes
    searched = [
        (picture, row, window)
        for picture, row in zip(pictures, pictures if rows is None else rows, strict=True)
        for window in windows_of(shapes[row])
    ]
    if not searched:
        return []
    parts = planes.windows([(row, window.left, window.top, *window.shape) for _, row, window in searched])
    residuals = backend.residuals(backend.reduce(parts, [window.factor for _, _, window in searched]))
    found = find_lattices(backend, residuals, [window.wanted for _, _, window in searched])
    candidates = []
    counts = Counter[int]()
    for at, (best, *others) in sorted(found.items(), key=lambda pair: -pair[1][0].score):
        picture, row, window = searched[at]
        state = batch.states[picture]
        least = thresholds.RUNNER_UP * window.wanted.least_score
        state.best_lattice = max(state.best_lattice, best.score)
        counts[picture] += 1
        if most_windows is None or counts[picture] <= most_windows:
            lattices = [best, *(each for each in others[: _MOST_LATTICES - 1] if each.score >= least)]
            candidates += [_candidate(picture, row, state, window, lattice) for lattice in lattices]
    return candidates


def _candidate(picture: int, row: int, state: ReadState, window: SearchWindow, lattice: Lattice) -> _Candidate:
    right, down = lattice.right * window.factor, lattice.down * window.factor
    is_tiny = max(abs(right), abs(down)) <= _SMALL_TILE
    view, shape = View.straightened(right, down, window.shape, _VIEW_OF_SMALL_TILE if is_tiny else LARGEST_VIEW)
    corner = complex(window.left, window.top)
    lead = Lead(picture, state, view.moved(corner), middle=corner + complex(*window.shape[::-1]) / 2)
    is_upright_square = max(abs(right.imag), abs(down.real), abs(right.real - down.imag)) < 0.3 * window.factor
    is_strong = lattice.score >= thresholds.STRONG_LATTICE * window.wanted.least_score
    lead.has_strong_lattice = is_strong or (is_upright_square and abs(right) < _SMALL_TILE)
    return _Candidate(lead, Window(row, window.left, window.top, *window.shape), shape)


def _straighten(batch: SearchBatch, candidates: Sequence[_Candidate]) -> None:
    """Undo each candidate's map, and read what it then shows."""
    if not candidates:
        return
    backend = batch.backend
    leads, parts, shapes = zip(*candidates, strict=True)
    factors = [averaging(lead.view_in_picture, (part.height, part.width)) for lead, part, _ in candidates]
    distinct = {source: row for row, source in enumerate(dict.fromkeys(zip(parts, factors, strict=True)))}
    reduced = backend.reduce(batch.planes.windows([part for part, _ in distinct]), [factor for _, factor in distinct])
    sources = backend.residuals(reduced).subset([distinct[source] for source in zip(parts, factors, strict=True)])
    views = [lead.view.moved(-complex(part.left, part.top)) for lead, part, _ in candidates]
    meshes = meshes_of(views, [lead.perspective for lead in leads], factors, shapes)
    batch.decoder.read_aligned(leads, backend.fold_residuals(backend.warp(sources, meshes, shapes)))


def _in_parts(batch: SearchBatch, pictures: list[int], share: int) -> None:
    candidates = _candidates(batch, batch.planes, pictures, partial(lattice.parts, share=share))
    for lead, _, shape in candidates:
        lead.is_of_all = False
        lead.radius = max(shape) / 2
    _straighten(batch, candidates)


def _is_worth_tracking(lead: Lead) -> bool:
    return lead.pilot >= thresholds.PILOT_TO_TRACK or lead.sureness >= thresholds.SURENESS_TO_TRACK


def _fair_sureness(lead: Lead) -> float:
    return lead.sureness - thresholds.TRACKING_BIAS * bool(lead.patchwork)


def _refold(batch: SearchBatch, leads: list[Lead]) -> None:
    backend = batch.backend
    decoder = batch.decoder
    rows = range(len(leads))
    luma, factors = batch.reduced_for(leads)
    patches = Patches(backend, leads, factors)
    sources = backend.residuals(luma), texture_residuals(backend, luma), luma
    residuals, by_texture, shown = (patches.cut(patches.warped(each)) for each in sources)
    quarters = patches.folded(residuals)
    tiles = refolding.folds(backend, residuals, by_texture, shown, patches.quarter_weights().sum(axis=1))
    usual, blended = (equalised(backend, batch.tile, backend.upload(tiles[:, at, None].copy())).soft for at in (1, 0))
    mixed = blended
    for _ in range(_REFOLDING_ROUNDS):
        mixed = equalised(backend, batch.tile, backend.upload(refolding.mixed(batch.tile, tiles, mixed))).soft
    # Each errs in its own way, so three lists find more than one that is thrice as long.
    for soft in (mixed, blended, usual):
        decoder.read_list(leads, quarters, soft, LONG_LIST, rows)
        keep_unread(leads, soft)
    # Plain sums do better where the noise is another owner's tile.
    sums = decoder.plain_sums(quarters)[:, 0]
    decoder.read_list(leads, quarters, sums / (np.abs(sums).mean(axis=1, keepdims=True) + 1), FAIR_LIST, rows)


class Stage(NamedTuple):
    name: str
    run: Callable[[SearchBatch, list[int]], None]
    is_needed: Callable[[SearchBatch, int], bool] = is_unread


# `scripts/stages.py` measures what each costs on strangers, and which edits only it recovers.
STAGES: Sequence[Stage] = (
    Stage("in place", in_place),  # as the writer left it, or recompressed
    Stage("shifted", shifted),  # cropped, mirrored, turned by quarters, inverted, or out of focus
    Stage("lattice", by_lattice),  # scaled, turned or sheared
    Stage("outline", by_outline),  # in perspective, before any background
    Stage("windows", by_small_windows),  # in perspective, with no border to see
    Stage("other sizes", at_other_sizes),  # much enlarged, or a small part of a large picture
    Stage("full size", at_full_size, is_worth_more),  # faint and squeezed
    Stage("tilts", by_tilts, may_be_tilted),  # in strong perspective, with a part of its outline at most
    Stage("local pilot", by_local_pilot),  # bent; it only gives a lead
    Stage("halves", in_halves, may_have_parts),  # a collage, or a picture on a page of text
    Stage("thirds", in_thirds, may_have_smaller_parts),
    Stage("tracking", by_tracking),  # follows the best lead, patch by patch
    Stage("refolding", by_refolding),  # weighs the best leads afresh, and tries long lists of words
)
IN_PLACE = slice(0, 1)
SHIFTED = slice(1, 2)
SEARCH = slice(2, None)


def run_stages(batch: SearchBatch, pictures: Iterable[int], which: slice) -> None:
    states = batch.states
    shapes = batch.planes.shapes
    listed = [picture for picture in pictures if not states[picture].is_settled and min(shapes[picture]) >= LEAST_SIDE]
    for stage in STAGES[which]:
        if chosen := [picture for picture in listed if stage.is_needed(batch, picture)]:
            stage.run(batch, chosen)
            listed = [picture for picture in listed if not states[picture].is_settled]
