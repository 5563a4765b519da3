"""The ID mark's planes: whitening, the texture mask, the change, and resampling. See kernels/identity.h."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuwm.backends.planes import Shape
from gpuwm.backends.reference.fingerprint import between
from gpuwm.backends.tables import OUTSIDE, TILE, WEIGHTS
from gpuwm.bch.arrays import Table

_ROWS_AT_ONCE = 256


class Whitened(NamedTuple):
    values: np.ndarray  # for each pixel of the whole blocks
    energies: np.ndarray  # for each 2x2 cell
    weights: np.ndarray


def binomial3(values: np.ndarray) -> np.ndarray:
    """Blur by 1 2 1 both ways, without dividing. The result is one pixel smaller all round."""
    values = values[:-2] + 2 * values[1:-1] + values[2:]
    return values[:, :-2] + 2 * values[:, 1:-1] + values[:, 2:]


def band(padded: np.ndarray) -> np.ndarray:
    """Return (x + B3 x) / 2 - B5 x in sixteenths, two pixels smaller all round. 16-bit sums may wrap."""
    sum3 = binomial3(padded)
    return 128 * padded[2:-2, 2:-2] + 8 * sum3[1:-1, 1:-1] - binomial3(sum3) >> 4


def whiten(plane: np.ndarray) -> Whitened:
    whole = plane[: plane.shape[0] // 8 * 8, : plane.shape[1] // 8 * 8]
    values = band(np.pad(whole, 2, "edge").astype(np.int16))
    energies = _sum_squares(np.abs(values), 2) >> 2
    weights = WEIGHTS.take(binomial3(np.pad(energies, 1, "edge")) >> 4)
    return Whitened(values * weights.repeat(2, 1).repeat(2, 0) >> 12, energies, weights)


def fold(values: np.ndarray, period: int = TILE) -> np.ndarray:
    padded = np.pad(values, [(0, -side % period) for side in values.shape])
    rows = padded.reshape(-1, period, padded.shape[1]).sum(axis=0, dtype=values.dtype)
    return rows.reshape(period, -1, period).sum(axis=1, dtype=values.dtype)


def survey(plane: np.ndarray, gain_table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    values, energies, weights = whiten(plane)
    activity = np.minimum(_sum_squares(energies, 4) >> 5, 255)
    around = np.pad(activity, 1, "edge")
    around = np.minimum.reduce([around[:-2], around[1:-1], around[2:]])
    calmest = np.minimum.reduce([around[:, :-2], around[:, 1:-1], around[:, 2:]])
    gains = gain_table[np.minimum(activity, 2 * calmest + 7)]
    wide = gains.astype(np.int64)
    sums = [fold(wide * wide, 8), fold(wide * (_sum_squares(weights, 4) >> 4), 8)]
    return fold(values), gains.ravel(), np.stack(sums, axis=-1).reshape(64, 2)


def add_tile(plane: np.ndarray, factor: int, tile: np.ndarray, nodes: np.ndarray, gains: np.ndarray) -> np.ndarray:
    height, width = plane.shape
    y, x = np.arange(height // factor + 2), np.arange(width // factor + 2)
    spread = gains.take(x // 8, axis=1, mode="clip").take(y // 8, axis=0, mode="clip")
    pattern = tile.take(x % TILE, axis=1).take(y % TILE, axis=0) + (between(nodes, spread.shape) >> 4)
    change = pattern * spread >> 10
    if factor > 1:
        change = _enlarge(change.T, factor, np.arange(width)).T.copy()
    marked = np.empty((height, width), np.uint8)
    for start in range(0, height, _ROWS_AT_ONCE):
        rows = slice(start, min(start + _ROWS_AT_ONCE, height))
        part = _enlarge(change, factor, np.arange(height)[rows]) if factor > 1 else change[rows, :width]
        marked[rows] = (plane[rows] + (part + 8 >> 4)).clip(0, 255)
    return marked


def reduce(plane: np.ndarray, factor: int) -> np.ndarray:
    height, width = plane.shape[0] // factor, plane.shape[1] // factor
    rows = plane[: height * factor, : width * factor].reshape(height, factor, width * factor).sum(1, dtype=np.int32)
    return (np.add.reduce([rows[:, dx::factor] for dx in range(factor)]) + factor**2 // 2) // factor**2


def warp(plane: np.ndarray, coefficients: np.ndarray, shape: Shape) -> np.ndarray:
    xx, xy, x0, yx, yy, y0 = coefficients
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    x, y = ((a * columns + (b * rows + c) >> 8).astype(np.int32) for a, b, c in ((xx, xy, x0), (yx, yy, y0)))
    height, width = plane.shape
    inside = (x >= 0) & (x >> 8 < width - 1) & (y >= 0) & (y >> 8 < height - 1)
    at, pixels = ((y >> 8) * width + (x >> 8)) * inside, plane.astype(np.int32).ravel()
    a, b, c, d = (pixels[step:].take(at) for step in (0, 1, width, width + 1))
    upper, lower = a * 256 + (b - a) * (x & 255), c * 256 + (d - c) * (x & 255)
    return np.where(inside, upper * 256 + (lower - upper) * (y & 255) + 32768 >> 16, OUTSIDE)


def _enlarge(values: np.ndarray, factor: int, rows: np.ndarray) -> np.ndarray:
    index, remainder = np.divmod(np.maximum(2 * rows + 1 - factor, 0), 2 * factor)
    fraction = (remainder * 128 // factor).astype(np.int32)[:, None]
    return values[index] + ((values[index + 1] - values[index]) * fraction + 128 >> 8)


def _sum_squares(values: np.ndarray, side: int) -> np.ndarray:
    rows = np.add.reduce([values[dy::side] for dy in range(side)], dtype=values.dtype)
    return np.add.reduce([rows[:, dx::side] for dx in range(side)], dtype=values.dtype)
