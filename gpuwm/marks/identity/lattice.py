"""Finding the tile's size, shape and angle without the key.

A repeated tile shows as a lattice of peaks in the autocorrelation of the whitened plane. A basis is the
tile's two edges, as rows (x, y) in pixels.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuwm.arrays import Array, Table, namespace
from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Planes, Shape
from gpuwm.backends.tables import PEAK_CELL

SHORTEST_EDGE, LONGEST_EDGE = 15, 170
_REACH = 288  # the longest lag that is kept
_THUMBNAIL = 150_000  # pixels of canvas
_PEAKS, _PAIRED, _LISTED, _CLIMBED = 20, 14, 20, 4
_CANVAS_SIDES = sorted({odd << shift for odd in (1, 3, 5, 7, 9, 15, 25, 45) for shift in range(4, 17)})  # quick FFTs

_STEPS = np.array([(i, j) for i in range(6) for j in range(-5, 6) if (i, j) > (0, 0)])
_MULTIPLES = Table(_STEPS[np.argsort(np.hypot(*_STEPS.T), kind="stable")][:48], np.float32)
_UPRIGHT = Table(np.geomspace(SHORTEST_EDGE, LONGEST_EDGE, 400)[:, None, None] * np.eye(2), np.float32)
_PAIRS = Table(np.transpose(np.triu_indices(_PAIRED, 1)))
# From one peak (x, y) to a basis: as an edge, twice an edge, a diagonal, or the diagonal of an upright rectangle.
_AS_BASES = Table(
    [
        [1, 0, 0, 1, 0.5, 0, 0, 0.5, 0.5, 0.5, 0.5, -0.5, 1, 0, 0, 0],
        [0, 1, -1, 0, 0, 0.5, -0.5, 0, -0.5, 0.5, 0.5, 0.5, 0, 0, 0, 1],
    ],
    np.float32,
)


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
    """Return the likeliest lattices of each plane that has any, best first."""
    alike, groups = defaultdict(list), defaultdict[tuple[Shape, bool, int], list[int]](list)
    for index, kind in enumerate(zip(planes.shapes, wanted, strict=True)):
        alike[kind].append(index)
    for (shape, limits), members in alike.items():
        height, width = _canvas(shape)
        canvas = backend.transform_shape((height, width))
        groups[canvas, height * width < _THUMBNAIL, limits.multiples] += members
    found: dict[int, list[Lattice]] = {}
    for (canvas, is_small, _), members in groups.items():
        at_once = max(backend.transform_pixels() // (canvas[0] * canvas[1]), 1)
        for start in range(0, len(members), at_once):
            indices = sorted(members[start : start + at_once])
            part = planes.subset(indices)
            lags = _autocorrelations(backend, part, canvas, _passband(canvas, is_small))
            lattices = _lattices(backend, part, lags, [wanted[i] for i in indices])
            found |= {indices[row]: each for row, each in lattices.items()}
    return found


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


def _autocorrelations(backend: Backend, planes: Planes, canvas: Shape, band: Table) -> Array:
    """Return lags 0..reach down and -reach..reach across, in units of their spread."""
    xp, fft, passband = backend.xp, backend.fft, band.on(backend.xp)
    spectrum = fft.fft(
        fft.rfft(backend.on_canvas(backend.residuals(planes), canvas), axis=2)[..., : passband.shape[1]], axis=1
    )
    power = xp.abs(spectrum)
    power *= power
    # Flatten the picture's own spectrum, and cap its strong lines: text, fences, JPEG's grid.
    cells = power.reshape(len(planes), canvas[0] // 8, 8, -1)
    cells /= _local_mean(cells) + np.float32(1e-3)
    xp.minimum(cells, np.float32(12), out=cells)
    cells -= _local_mean(cells)
    down, across = (min(_REACH, side // 2 - 1) for side in canvas)
    rows = fft.ihfft(cells.reshape(power.shape) * passband, axis=1)[:, : down + 1]
    rows[..., 0] = rows[..., 0].real  # cuFFT leaves the result open otherwise
    lags = fft.irfft(rows, n=canvas[1], axis=2)
    lags = xp.concatenate([lags[..., -across:], lags[..., : across + 1]], axis=2)
    lags[:, : SHORTEST_EDGE - 3, across - SHORTEST_EDGE + 4 : across + SHORTEST_EDGE - 3] = 0
    sample = lags[:, :LONGEST_EDGE:3]
    ratios = np.array([_variance_ratio(shape, canvas) for shape in planes.shapes], np.float32).reshape(-1, 1, 1)
    lags /= xp.sqrt(
        (sample * sample).sum(axis=(1, 2), keepdims=True) * backend.upload(ratios / sample[0].size)
    ) + np.float32(1e-20)
    return lags


@lru_cache(1024)
def _variance_ratio(shape: Shape, canvas: Shape) -> float:
    """On a canvas that is larger than need be, more lags have little overlap. Scores must not rise for that."""

    def mean_overlap(side: int, length: int, farthest: int) -> float:
        lags = np.arange(min(farthest, length // 2))
        return float(np.mean(np.maximum(side - lags, 0) + np.maximum(side - length + lags, 0)))

    if canvas == _canvas(shape):
        return 1.0
    tight, padded = (
        math.prod(map(mean_overlap, shape, each, (LONGEST_EDGE, _REACH))) for each in (_canvas(shape), canvas)
    )
    return tight / padded


def _local_mean(cells: Array) -> Array:
    """Average (pictures, rows / 8, 8, columns) over 24x24 windows that step by 8."""
    xp = namespace(cells)
    down, across = _smoothers(cells.shape[1], cells.shape[3])
    return (down.on(xp) @ (cells.sum(axis=2) @ across.on(xp))).repeat(8, axis=2)[:, :, None, :]


@lru_cache(64)
def _smoothers(rows: int, columns: int) -> tuple[Table, Table]:
    """Return the matrices for that. Frequencies wrap around downward, and end across."""
    bands, cells = np.eye(rows), np.eye(columns // 8)
    down = sum(np.roll(bands, by, axis=0) for by in (-1, 0, 1))
    across = sum(cells.take(np.arange(len(cells)) + by, axis=1, mode="clip") for by in (-1, 0, 1))
    return Table(down, np.float32), Table(np.repeat(across, 8, axis=0) / 576, np.float32)


def _lattices(
    backend: Backend, planes: Planes, lags: Array, wanted: Sequence[LatticeLimits]
) -> dict[int, list[Lattice]]:
    """Guess bases from pairs of peaks, from single ones, and upright squares of every size. Refine the best."""
    xp, count, multiples = backend.xp, len(lags), _MULTIPLES.on(backend.xp)[: wanted[0].multiples]
    down, across = (min(side - 2, LONGEST_EDGE) // PEAK_CELL for side in (lags.shape[1], lags.shape[2] // 2))
    peaks = backend.lag_peaks(lags, down, 2 * across)
    peaks = _best(peaks[..., :2], peaks[..., 2], _PEAKS)
    paired = peaks.take(_PAIRS.on(xp) % peaks.shape[1], axis=1)
    single = (peaks @ _AS_BASES.on(xp)).reshape(count, -1, 2, 2)
    bases = xp.ascontiguousarray(xp.concatenate([paired, single, _UPRIGHT.on(xp)[None].repeat(count, axis=0)], axis=1))
    least_edges, least, _, stretches = (np.array(column) for column in zip(*wanted, strict=True))
    limits = planes.layout.columns.width, planes.layout.columns.height, SHORTEST_EDGE, least_edges, stretches**2
    bounds = backend.upload(np.stack(np.broadcast_arrays(*limits), axis=1, dtype=np.float32))
    scores = backend.climb_lattices(lags, bounds, bases, multiples[:24], 0)
    found: dict[int, list[Lattice]] = {}
    if not len(rows := np.flatnonzero(backend.download(scores.max(axis=1)) >= 0.88 * least)):
        return found
    chosen = backend.upload(rows)
    starts = backend.download(_best(bases.take(chosen, axis=0), scores.take(chosen, axis=0), _LISTED)).reshape(
        len(rows), -1, 2, 2
    )
    bases = backend.upload(np.take_along_axis(starts, _distinct_first(starts)[0][:, :_CLIMBED, None, None], axis=1))
    scores = backend.climb_lattices(lags.take(chosen, axis=0), bounds.take(chosen, axis=0), bases, multiples, 3)
    climbed = backend.download(
        _best(xp.concatenate([bases.reshape(len(rows), -1, 4), scores[..., None]], axis=2), scores, _CLIMBED)
    )
    ends = climbed[..., :4].reshape(len(rows), -1, 2, 2)
    is_kept = _distinct_first(ends)[1] & (climbed[..., 4] >= least[rows, None])
    for row, (*edges, score) in zip(rows[is_kept.nonzero()[0]].tolist(), climbed[is_kept].tolist(), strict=True):
        found.setdefault(row, []).append(Lattice(score, complex(*edges[:2]), complex(*edges[2:])))
    return found


def _best(values: Array, scores: Array, count: int) -> Array:
    """Keep so many of each row's values, the highest score first."""
    xp = namespace(values)
    places = xp.argsort(-scores, axis=1)[:, :count] + xp.arange(0, scores.size, scores.shape[1])[:, None]
    return values.reshape(scores.size, -1).take(places, axis=0)


def _distinct_first(bases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Tell which bases are new, up to the order and the sign of their edges. Also give an order with those first."""
    squares = (bases[..., 0] + 1j * bases[..., 1]) ** 2
    edges = [np.ascontiguousarray(squares[..., edge]) for edge in (0, 1)]

    def near(ours: int, theirs: int) -> np.ndarray:
        return np.abs(edges[ours][:, :, None] - edges[theirs][:, None]) < 0.025 * np.abs(edges[ours])[:, :, None]

    alike = near(0, 0) & near(1, 1) | near(0, 1) & near(1, 0)
    is_new = ~np.tril(alike, -1).any(axis=2)
    return np.argsort(~is_new, axis=1, kind="stable"), is_new
