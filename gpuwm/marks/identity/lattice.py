"""Finding the tile's size, shape and angle without the key: by its lattice, in windows, and by a picture's outline."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuwm.arrays import Array, Table
from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Plane, Planes, Shape
from gpuwm.backends.reference.lattice import COVERED, FULL_SCORE, LAG_REACH, LONGEST_EDGE, are_alike
from gpuwm.marks.identity import thresholds
from gpuwm.marks.identity.geometry import Perspective, View, meshes_of
from gpuwm.marks.identity.writer import reduction

# Finding the tile's size, shape and angle without the key. A repeated tile shows as a lattice of peaks in the
# autocorrelation of the whitened plane.
_THUMBNAIL = 150_000  # pixels of canvas
_CANVAS_SIDES = sorted({odd << shift for odd in (1, 3, 5, 7, 9, 15, 25, 45) for shift in range(4, 17)})  # quick FFTs


class Lattice(NamedTuple):
    score: float  # in standard deviations of an unmarked autocorrelation
    right: complex  # the tile's edges, as x + iy
    down: complex


class LatticeLimits(NamedTuple):
    least_edge: int  # of the longer edge
    least_score: float
    multiples: int = 48  # of the edges, that are taken to stay in step
    most_stretch: float = 2.6


def find_lattices(backend: Backend, planes: Planes, wanted: Sequence[LatticeLimits]) -> dict[int, list[Lattice]]:
    """Return the likeliest lattices of each plane of residuals that has any, best first."""
    groups = defaultdict[tuple[Shape, bool], list[int]](list)
    canvases = dict[Shape, tuple[Shape, bool]]()
    for row, shape in enumerate(planes.shapes):
        if shape not in canvases:
            canvases[shape] = backend.transform_shape(_canvas(shape)), math.prod(_canvas(shape)) < _THUMBNAIL
        groups[canvases[shape]].append(row)
    order, on_device = [], []
    for (canvas, is_small), members in groups.items():
        at_once = max(backend.transform_pixels() // math.prod(canvas), 1)
        for start in range(0, len(members), at_once):
            part = planes.subset(rows := members[start : start + at_once])
            bounds = [_bounds(shape, canvas, wanted[row]) for shape, row in zip(part.shapes, rows, strict=True)]
            lags = _autocorrelations(backend, part, canvas, _passband(canvas, is_small))
            on_device.append(backend.best_lattices(lags, np.array(bounds, np.float32)))
            order += rows
    least_scores = np.array([wanted[row].least_score for row in order])
    found = _distinct(np.concatenate(backend.download_all(*on_device)), least_scores)
    return {order[at]: lattices for at, lattices in found.items()}


@lru_cache(1024)
def _canvas(shape: Shape) -> Shape:
    height, width = (next(size for size in _CANVAS_SIDES if size >= side + min(side // 3, 16)) for side in shape)
    return height, width


@lru_cache(64)
def _passband(canvas: Shape, is_small: bool) -> Table:
    """Where a tile has its energy. A small plane may be a thumbnail, whose tile reaches higher."""
    top = 0.48 if is_small else 0.36
    columns = -(-int(top * canvas[1]) // 8) * 8
    frequency = np.hypot(np.fft.fftfreq(canvas[0])[:, None], np.arange(columns) / canvas[1])
    return Table((frequency > 0.04) & (frequency < top), np.float32)


def _autocorrelations(backend: Backend, planes: Planes, canvas: Shape, passband: Table) -> Array:
    """Return lags from 0 down, which wrap around across."""
    powers = backend.flatten_spectra(backend.plane_spectra(planes, canvas, passband.host.shape[1]), passband)
    return backend.plane_lags(powers, canvas[1], min(LAG_REACH + 1, canvas[0] // 2))


@lru_cache(1024)
def _bounds(shape: Shape, canvas: Shape, limits: LatticeLimits) -> tuple[float, ...]:
    """On a canvas that is larger than need be, more lags have little overlap. Scores must not rise for that."""

    def mean_overlap(side: int, length: int, farthest: int) -> float:
        lags = np.arange(min(farthest, length // 2))
        return float(np.mean(np.maximum(side - lags, 0) + np.maximum(side - length + lags, 0)))

    variance_ratio = 1.0
    if canvas != _canvas(shape):
        tight, padded = (
            math.prod(map(mean_overlap, shape, each, (LONGEST_EDGE, LAG_REACH))) for each in (_canvas(shape), canvas)
        )
        variance_ratio = tight / padded
    return shape[1], shape[0], variance_ratio, *limits


def _distinct(climbed: np.ndarray, least_scores: np.ndarray) -> dict[int, list[Lattice]]:
    """Several guesses may have climbed to the same lattice."""
    rows = np.flatnonzero(climbed[..., 4].max(axis=1) >= least_scores)
    ranked = np.take_along_axis(climbed[rows], np.argsort(-climbed[rows, :, 4:], axis=1, kind="stable"), axis=1)
    bases = ranked[..., :4].reshape(*ranked.shape[:2], 2, 2)
    is_new = ~np.tril(are_alike(bases[:, :, None], bases[:, None]), -1).any(axis=2)
    is_kept = is_new & (ranked[..., 4] >= least_scores[rows, None])
    found: dict[int, list[Lattice]] = {}
    for row, (*edges, score) in zip(rows[is_kept.nonzero()[0]].tolist(), ranked[is_kept].tolist(), strict=True):
        found.setdefault(row, []).append(Lattice(score, complex(*edges[:2]), complex(*edges[2:])))
    return found


LEAST_SIDE, _MOST_PIXELS = 40, 400_000  # after reducing
_SMALL = 120_000  # pixels. A larger picture is searched at half its working size, which is quicker and no worse.
_WINDOW = 176  # so small a part is near enough to affine, even in strong perspective
_NEAREST_WINDOWS = 0.45  # of their side; nearer ones show little that is new


class SearchWindow(NamedTuple):
    factor: int
    shape: Shape
    wanted: LatticeLimits
    left: int = 0
    top: int = 0


@lru_cache(256)
def whole(shape: Shape) -> list[SearchWindow]:
    if shape[0] * shape[1] < _SMALL:
        return _searchable([SearchWindow(1, shape, LatticeLimits(0, thresholds.LATTICE_IF_SMALL))])
    return _searchable([_middle(shape, 2 * reduction(shape))])


@lru_cache(256)
def other_sizes(shape: Shape) -> list[SearchWindow]:
    """Coarser for an enlarged detail, and finer for a part of a screen or of a large picture."""
    if shape[0] * shape[1] < _SMALL:
        return _searchable([SearchWindow(2, shape, LatticeLimits(40, thresholds.LATTICE))])
    usual = reduction(shape)
    factors = dict.fromkeys((usual, -(-usual // 2), -(-usual // 4))) if usual > 1 else ()
    return _searchable([_middle(shape, factor) for factor in factors])


def full_size(shape: Shape) -> list[SearchWindow]:
    """The one size that `whole` and `other_sizes` leave out."""
    return [_middle(shape, 1)] if shape[0] * shape[1] >= _SMALL and reduction(shape) == 1 else []


@lru_cache(256)
def small_windows(shape: Shape) -> list[SearchWindow]:
    if min(shape) < _WINDOW or max(shape) < 1.5 * _WINDOW:
        return []
    usual = reduction(shape)
    wanted = LatticeLimits(20, thresholds.LATTICE_IN_WINDOW, multiples=6, most_stretch=1.6)
    height, width = (min(side, _WINDOW * usual) for side in shape)
    tops, lefts = _places(shape[0], height), _places(shape[1], width)
    return _searchable([SearchWindow(2 * usual, (height, width), wanted, left, top) for top in tops for left in lefts])


def parts(shape: Shape, share: int) -> list[SearchWindow]:
    """Nine halves or thirds."""
    part = (shape[0] // share, shape[1] // share)
    factor = max(-(-reduction(shape) // 2), reduction(part))
    spare = (shape[0] - part[0], shape[1] - part[1])
    wanted = LatticeLimits(0, thresholds.LATTICE)
    places = (1, 0, 2)
    return _searchable(
        [SearchWindow(factor, part, wanted, spare[1] * x // 2, spare[0] * y // 2) for y in places for x in places]
    )


def _places(length: int, window: int) -> list[int]:
    """Out to the edges, since the tile shows best in a calm sky or background."""
    spare = length - window
    return sorted({0, spare, *([spare // 2] if spare // 2 >= _NEAREST_WINDOWS * window else [])})


def _middle(shape: Shape, factor: int) -> SearchWindow:
    """As much as is worth its time, and as near to a square as the picture allows."""
    most = _MOST_PIXELS * factor**2
    shorter = min(*shape, int(most**0.5))
    height, width = (
        shorter if side == min(shape) and shape[0] * shape[1] > most else min(side, most // shorter) for side in shape
    )
    wanted = LatticeLimits(0, thresholds.LATTICE)
    return SearchWindow(factor, (height, width), wanted, (shape[1] - width) // 2, (shape[0] - height) // 2)


def _searchable(windows: list[SearchWindow]) -> list[SearchWindow]:
    return [window for window in windows if min(window.shape) // window.factor >= LEAST_SIDE]


_LEAST_SIDE = 128  # of a plane; what lies within a smaller one has too few repeats of the tile
_LEAST_SPAN = 0.3  # of the plane's sides, for each of the outline's
_LEAST_SLANT = 4  # pixels, from an edge's middle to its end
_STEPS = np.arange(-0.3, 0.31, 0.06).tolist()  # half a step off, the lattice's peaks still overlap
_TILTS = [complex(x, y) for x in _STEPS for y in _STEPS if abs(complex(x, y)) < 0.32]
_MOST_TILTS = 3
_ALONG = np.linspace(-1, 1, 32)[:, None]
_INWARD = np.linspace(0, 1, 4)
_PLAIN = 2  # levels; a sky or a wall has more shading


class _Line(NamedTuple):
    """A left or right edge gives x from y, and a top or bottom one y from x."""

    start: float
    slope: float


def find_outlines(backend: Backend, planes: Planes) -> tuple[dict[int, Perspective], list[int]]:
    """Each maps all of its plane onto what the outline holds. Also return those with a slanted edge to a plain fill."""
    rows = [row for row, shape in enumerate(planes.shapes) if min(shape) >= _LEAST_SIDE]
    if not rows:
        return {}, []
    edges = backend.download(backend.straight_edges(planes.subset(rows)))
    sharpness = edges[..., 0] / FULL_SCORE
    # One edge may be lost where the picture looks like its surroundings. The best line there is still a fair guess.
    is_sharp = np.sort(sharpness, axis=1)[:, 1] >= thresholds.OUTLINE
    outlines = {rows[at]: _outline(edges[at].tolist(), planes.shapes[rows[at]]) for at in np.flatnonzero(is_sharp)}
    is_slanted = (sharpness >= thresholds.SLANTED_EDGE) & (np.abs(edges[..., 2]) >= _LEAST_SLANT)
    slanted = []
    if likely := np.argwhere(is_slanted).tolist():
        places = [_places_outside(planes.layout[rows[at]], side, edges[at, side]) for at, side in likely]
        outside = np.sort(backend.download(planes.data.take(backend.upload(np.array(places)))))
        is_plain = outside[:, -8] - outside[:, 8] <= _PLAIN
        slanted = [rows[at] for (at, _), plain in zip(likely, is_plain, strict=True) if plain]
    return {row: outline for row, outline in outlines.items() if outline}, slanted


def _places_outside(plane: Plane, side: int, edge: np.ndarray) -> np.ndarray:
    """Return where 128 pixels lie that are between the left, right, top or bottom side and its edge."""
    _, middle, slope = edge.tolist()
    length, depth = (plane.height, plane.width) if side < 2 else (plane.width, plane.height)
    along = (length * (1 + COVERED * _ALONG) / 2).astype(int)
    inward = ((middle + slope * _ALONG - 4) * _INWARD).astype(int).clip(0, depth - 1)
    across = depth - 1 - inward if side % 2 else inward
    rows, columns = (along, across) if side < 2 else (across, along)
    return (plane.offset + rows * plane.stride + columns).ravel()


def likeliest_tilts(backend: Backend, plane: Planes) -> list[Perspective]:
    """Undo each tilt of a grid in one plane, and return those that leave the sharpest lattice."""
    (shape,) = plane.shapes
    if min(shape) < _LEAST_SIDE or shape[0] * shape[1] > 4 * _MOST_PIXELS:
        return []
    factor = 2 if shape[0] * shape[1] >= _SMALL else 1
    source = backend.residuals(backend.reduce(plane, [factor]))
    count = len(_TILTS)
    meshes = _tilted_meshes(source.shapes[0])
    tilted = backend.warp(source.subset([0] * count), meshes, [source.shapes[0]] * count)
    found = find_lattices(backend, tilted, [LatticeLimits(0, thresholds.LATTICE_IF_TILTED, multiples=12)] * count)
    best = sorted(found, key=lambda row: -found[row][0].score)[:_MOST_TILTS]
    return [Perspective.tilted(shape, _TILTS[row]) for row in best]


@lru_cache(8)
def _tilted_meshes(shape: Shape) -> np.ndarray:
    count = len(_TILTS)
    tilts = [Perspective.tilted(shape, tilt) for tilt in _TILTS]
    return meshes_of([View.reduced(1)] * count, tilts, [1] * count, [shape] * count)


def _outline(edges: list[list[int]], shape: Shape) -> Perspective | None:
    height, width = shape
    left, right = _lines(edges[:2], height, width)
    top, bottom = _lines(edges[2:], width, height)
    if max(abs(left.slope), abs(right.slope)) * max(abs(top.slope), abs(bottom.slope)) > 0.5:
        return None
    top_left, top_right, bottom_left, bottom_right = (
        _crossing(side, end) for end in (top, bottom) for side in (left, right)
    )
    across = min((top_right - top_left).real, (bottom_right - bottom_left).real) / width
    down = min((bottom_left - top_left).imag, (bottom_right - top_right).imag) / height
    if min(across, down) < _LEAST_SPAN:
        return None
    return Perspective.onto(shape, top_left, top_right, bottom_left, bottom_right)


def _lines(opposite_edges: list[list[int]], length: int, depth: int) -> tuple[_Line, _Line]:
    near, far = (_Line(middle - slope / COVERED, 2 * slope / (COVERED * length)) for _, middle, slope in opposite_edges)
    return near, _Line(depth - far.start, -far.slope)


def _crossing(side: _Line, end: _Line) -> complex:
    x = (side.start + side.slope * end.start) / (1 - side.slope * end.slope)
    return complex(x, end.start + end.slope * x)
