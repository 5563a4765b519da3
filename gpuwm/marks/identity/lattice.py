"""Finding the tile's size, shape and angle without the key.

A repeated tile shows as a lattice of peaks in the autocorrelation of the whitened plane. A basis is the
tile's two edges, as rows (x, y) in pixels.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Planes, Shape
from gpuwm.bch.arrays import Array, Table, namespace

SHORTEST_EDGE, LONGEST_EDGE = 15, 170
_REACH = 288  # the longest lag that is kept
_PEAKS, _REFINED = 28, 6
_WORTH_REFINING = 5.0
_CANVAS_SIDES = sorted({odd << shift for odd in (1, 3, 5, 9, 15, 25, 45) for shift in range(4, 17)})  # quick FFTs

_MULTIPLES = np.array([(i, j) for i in range(6) for j in range(-5, 6) if (i, j) > (0, 0)], np.float32)
_MULTIPLES = _MULTIPLES[np.argsort(np.hypot(*_MULTIPLES.T), kind="stable")][:48]
_UPRIGHT = np.geomspace(SHORTEST_EDGE, LONGEST_EDGE, 400, dtype=np.float32)[:, None, None] * np.eye(2, dtype=np.float32)
_NUDGES = np.array([(a, b) for a in (0, -1, 1) for b in (0, -1, 1)], np.float32)


class Lattice(NamedTuple):
    score: float  # in standard deviations of an unmarked autocorrelation
    basis: np.ndarray


def find_lattices(backend: Backend, planes: Planes, least_edges: Sequence[int]) -> list[list[Lattice]]:
    """Return the likeliest lattices of each plane, best first, among those with an edge that long."""
    groups = defaultdict(list)
    for index, shape in enumerate(planes.shapes):
        groups[_canvas(shape)].append(index)
    found: list[list[Lattice]] = [[] for _ in range(len(planes))]
    for canvas, members in groups.items():
        at_once = max(backend.batch_pixels() // (8 * canvas[0] * canvas[1]), 1)
        for start in range(0, len(members), at_once):
            indices = members[start : start + at_once]
            lags = backend.download(_autocorrelations(backend, planes.subset(indices), canvas))
            for index, plane_lags in zip(indices, lags, strict=True):
                found[index] = _Lags(plane_lags, planes.shapes[index]).lattices(least_edges[index])
    return found


def _canvas(shape: Shape) -> Shape:
    height, width = (next(size for size in _CANVAS_SIDES if size >= side + min(side // 3, 32)) for side in shape)
    return height, width


@lru_cache(64)
def _passband(canvas: Shape) -> Table:
    """Where a tile has its energy. A small plane may be a thumbnail, whose tile reaches higher."""
    top = 0.48 if canvas[0] * canvas[1] < 150_000 else 0.36
    columns = -(-int(top * canvas[1]) // 8) * 8
    frequency = np.hypot(np.fft.fftfreq(canvas[0])[:, None], np.arange(columns) / canvas[1])
    return Table((frequency > 0.04) & (frequency < top), np.float32)


def _autocorrelations(backend: Backend, planes: Planes, canvas: Shape) -> Array:
    """Return lags 0..reach down and -reach..reach across; the other half is their mirror image."""
    xp, fft, passband = backend.xp, backend.fft, _passband(canvas).on(backend.xp)
    spectrum = fft.fft(fft.rfft(backend.whiten(planes, canvas), axis=2)[..., : passband.shape[1]], axis=1)
    power = xp.abs(spectrum)
    power *= power
    # Flatten the picture's own spectrum, and cap its strong lines: text, fences, JPEG's grid.
    cells = power.reshape(len(planes), canvas[0] // 8, 8, -1)
    cells /= _local_mean(cells) + np.float32(1e-3)
    xp.minimum(cells, np.float32(12), out=cells)
    cells -= _local_mean(cells)
    down, across = (min(_REACH, side // 2 - 1) for side in canvas)
    rows = fft.ihfft(cells.reshape(power.shape) * passband, axis=1)[:, : down + 1]
    lags = fft.irfft(rows, n=canvas[1], axis=2)
    return xp.concatenate([lags[..., -across:], lags[..., : across + 1]], axis=2)


def _local_mean(cells: Array) -> Array:
    """Average (pictures, rows / 8, 8, columns) over 24x24 windows that step by 8."""
    xp = namespace(cells)
    sums = cells.sum(axis=2).reshape(*cells.shape[:2], -1, 8) @ xp.full(8, 1 / 576, np.float32)
    sums = sums + xp.roll(sums, 1, axis=1) + xp.roll(sums, -1, axis=1)
    sums = xp.concatenate([sums[..., :1], sums, sums[..., -1:]], axis=2)
    return (sums[..., :-2] + sums[..., 1:-1] + sums[..., 2:]).repeat(8, axis=2)[:, :, None, :]


class _Lags:
    def __init__(self, values: np.ndarray, shape: Shape) -> None:
        self.down, self.across, self.shape = values.shape[0] - 1, values.shape[1] // 2, shape
        self.values = np.concatenate([values[1:2, ::-1], values])  # from lag -1, so that row 0 has neighbours
        self.values[: SHORTEST_EDGE - 2, self.across - SHORTEST_EDGE + 4 : self.across + SHORTEST_EDGE - 3] = 0
        self.values /= self.values[:LONGEST_EDGE:3].std() + 1e-20

    def lattices(self, least_edge: int) -> list[Lattice]:
        bases = np.concatenate([_bases_through(self._peaks()), _UPRIGHT])
        bases = bases[np.hypot(bases[..., 0], bases[..., 1]).max(axis=1) >= least_edge]
        scores = self._score(bases, _MULTIPLES[:30], smooth=False)
        best = np.argsort(-scores)[:48]
        if not len(best := best[scores[best] >= _WORTH_REFINING]):
            return []
        bases = self._refine(_distinct(bases[best], _REFINED))
        bases = _distinct(bases[np.argsort(-self._score(bases, _MULTIPLES))], _REFINED)
        return [
            Lattice(float(score), basis) for score, basis in zip(self._score(bases, _MULTIPLES), bases, strict=True)
        ]

    def _peaks(self) -> np.ndarray:
        values, left = self.values, max(self.across - LONGEST_EDGE, 1)
        near = values[1 : min(LONGEST_EDGE, self.down), left:-left]
        y, x = np.divmod(np.flatnonzero(near > 2.6), near.shape[1])
        y, x = y + 1, x + left
        around = values[y[:, None, None] + np.arange(-1, 2)[:, None], x[:, None, None] + np.arange(-1, 2)]
        height = around[:, 1, 1]
        usable = (height >= around.max(axis=(1, 2))) & ((y > 1) | (x > self.across))
        best = np.flatnonzero(usable)[np.argsort(-height[usable])[:_PEAKS]]
        dx, dy = vertex(*around[best, 1, :].T), vertex(*around[best, :, 1].T)
        return np.stack([x[best] - self.across + dx, y[best] - 1 + dy], axis=1).astype(np.float32)

    def _refine(self, bases: np.ndarray) -> np.ndarray:
        """Climb in shrinking steps, moving the x and the y of both edges in turn."""
        for step in (0.25, 0.1, 0.04):
            for axis in (0, 1):
                trials = bases[:, None].repeat(len(_NUDGES), axis=1)
                trials[..., axis] += step * _NUDGES
                bases = trials[np.arange(len(bases)), self._score(trials, _MULTIPLES).argmax(axis=1)]
        return bases

    def _score(self, bases: np.ndarray, multiples: np.ndarray, smooth: bool = True) -> np.ndarray:
        """Sum the lags at the lattice's points, each weighed by how much of the plane overlaps there."""
        x, y = (bases[..., axis].reshape(-1, 2) @ multiples.T for axis in (0, 1))
        x, y = np.where(y < 0, -x, x), np.abs(y)
        reach = np.abs(x)
        inside = (reach < min(self.across - 1, self.shape[1])) & (y < min(self.down - 1, self.shape[0]))
        overlap = (1 - reach / self.shape[1]) * (1 - y / self.shape[0]) * inside
        x, y = x * inside + self.across, y * inside + 1
        flat, stride = self.values.ravel(), self.values.shape[1]
        if smooth:
            left, top = np.floor(x), np.floor(y)
            at, x, y = (top * stride + left).astype(np.intp), x - left, y - top
            a, b, c, d = (flat[step:].take(at) for step in (0, 1, stride, stride + 1))
            upper = a + (b - a) * x
            values = upper + (c + (d - c) * x - upper) * y
        else:
            values = flat.take((np.rint(y) * stride + np.rint(x)).astype(np.intp))
        scores = np.einsum("ij,ij->i", values, overlap) / np.sqrt(np.einsum("ij,ij->i", overlap, overlap) + 1e-6)
        return scores.reshape(bases.shape[:-2])


def vertex(before: Array, peak: Array, after: Array) -> Array:
    """Return where the parabola through three samples has its top, from the middle one."""
    return 0.5 * (before - after) / (before - 2 * peak + after - 1e-9)


def _bases_through(peaks: np.ndarray) -> np.ndarray:
    """Guess bases from pairs of peaks at right angles, and from single ones as an edge or a diagonal."""
    turned, lengths = peaks[:, ::-1] * np.array([-1, 1], np.float32), np.hypot(*peaks.T)
    square = np.abs(peaks @ peaks.T) < 0.12 * np.outer(lengths, lengths)
    first, second = np.nonzero(np.triu(square))
    edges = np.stack([peaks, turned], axis=1)
    diagonals = np.stack([peaks + turned, peaks - turned], axis=1) / 2
    stretched = np.abs(peaks)[:, :, None] * np.eye(2, dtype=np.float32)
    bases = np.concatenate([np.stack([peaks[first], peaks[second]], axis=1), edges, edges / 2, diagonals, stretched])
    sides = np.sort(np.hypot(bases[..., 0], bases[..., 1]), axis=1)
    return bases[(sides[:, 0] >= SHORTEST_EDGE) & (sides[:, 1] < 2.6 * sides[:, 0])]


def _distinct(bases: np.ndarray, count: int) -> np.ndarray:
    """Keep the first of those bases that are alike up to the order and the sign of their edges."""
    squares = (bases[..., 0] + 1j * bases[..., 1]) ** 2
    gaps = np.abs(squares[:, None, :, None] - squares[None, :, None, :]).min(axis=3)
    alike = (gaps < 0.025 * np.abs(squares)[:, None, :]).all(axis=2)
    return bases[~np.tril(alike, -1).any(axis=1)][:count]
