"""Finding the tile's size, shape and angle without the key.

A repeated tile shows as a lattice of peaks in the autocorrelation of the whitened plane.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuwm.arrays import Array, Table
from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Planes, Shape
from gpuwm.backends.reference.lattice import LAG_REACH, LONGEST_EDGE, are_alike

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
    groups, canvases = defaultdict[tuple[Shape, bool], list[int]](list), dict[Shape, tuple[Shape, bool]]()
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
