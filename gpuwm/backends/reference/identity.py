"""The ID mark's planes: whitening, the texture mask, the change, and resampling. See kernels/identity.h."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuwm.arrays import Table
from gpuwm.backends.planes import Shape
from gpuwm.backends.reference.fingerprint import between
from gpuwm.backends.tables import MESH, OUTSIDE, SLOPE_WEIGHTS, TILE, WEIGHTS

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


def residuals(plane: np.ndarray) -> np.ndarray:
    def divergence(padded: np.ndarray) -> np.ndarray:
        slopes = np.diff(padded[1:-1])
        weighed = slopes[1:-1, 1:-1] * SLOPE_WEIGHTS.take(binomial3(np.abs(slopes))) >> 9
        return -np.diff(weighed)

    padded = np.pad(plane, 2, "edge").astype(np.int16)
    return (divergence(padded) + divergence(padded.T).T + 4 * OUTSIDE + 2 >> 2).clip(0, 255)


def fold(values: np.ndarray, period: int = TILE) -> np.ndarray:
    padded = np.pad(values, [(0, -side % period) for side in values.shape])
    rows = padded.reshape(-1, period, padded.shape[1]).sum(axis=0, dtype=values.dtype)
    return rows.reshape(period, -1, period).sum(axis=1, dtype=values.dtype)


def fold_parts(values: np.ndarray, parts: int) -> np.ndarray:
    if parts == 1:
        return fold(values)[None]
    y, x = ((side + TILE) // (2 * TILE) * TILE for side in values.shape)
    quarters = values[:y, :x], values[:y, x:], values[y:, :x], values[y:, x:]
    return np.stack([fold(each) if each.size else np.zeros((TILE, TILE), values.dtype) for each in quarters])


def survey(plane: np.ndarray, gain_table: Table, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fill `gains`, and return the folded tile and the sums."""
    values, energies, weights = whiten(plane)
    activity = np.minimum(_sum_squares(energies, 2) >> 3, 255).astype(np.int32)
    light = _sum_squares(plane[: values.shape[0] : 2, : values.shape[1] : 2].astype(np.int32), 2) >> 2

    def around(quads: np.ndarray, reach: int, join: np.ufunc) -> np.ndarray:
        for side in gains.shape:
            quads = join.reduce([quads.take(np.arange(side) + step, 0, mode="clip") for step in range(-reach, reach)]).T
        return quads

    masking = np.minimum(around(activity, 1, np.add) >> 2, 3 * around(activity, 2, np.minimum) + 4)
    gains[...] = gain_table.host[around(light, 1, np.add) >> 6, masking]
    middles = gains[1 : len(activity) : 2, 1 : activity.shape[1] : 2].astype(np.int64)
    sums = [fold(middles * middles, 8), fold(middles * (_sum_squares(weights, 4) >> 4), 8)]
    return fold(values), np.stack(sums, axis=-1).reshape(64, 2)


def working_change(shape: Shape, tile: np.ndarray, nodes: np.ndarray, gains: np.ndarray) -> np.ndarray:
    pattern = _repeated(tile, np.arange(shape[0]), np.arange(shape[1])) + (between(nodes, shape) >> 4)
    return pattern * (between(gains, shape) >> 4) >> 10


def add_tile(
    plane: np.ndarray, sizing: list[int], tile: np.ndarray, nodes: np.ndarray, gains: np.ndarray
) -> np.ndarray:
    height, width = plane.shape
    factor, fine_share = sizing
    shape = (height // factor + 2, width // factor + 2)
    across = np.arange(width)
    change = working_change(shape, tile, nodes, gains)
    if factor > 1:
        change = _enlarge(change.T, factor, across).T.copy()
    marked = np.empty((height, width), np.uint8)
    for start in range(0, height, _ROWS_AT_ONCE):
        rows = np.arange(start, min(start + _ROWS_AT_ONCE, height))
        part = _enlarge(change, factor, rows) if factor > 1 else change[rows, :width]
        if fine_share and factor > 1:
            nearest = gains[(_taps(rows, factor)[0] + 2) // 4][:, (_taps(across, factor)[0] + 2) // 4]
            part += _repeated(tile, rows, across) * (nearest.astype(np.int32) * fine_share >> 8) >> 10
        marked[rows] = (plane[rows] + (part + 8 >> 4)).clip(0, 255)
    return marked


def reduce(plane: np.ndarray, factor: int) -> np.ndarray:
    height, width = plane.shape[0] // factor, plane.shape[1] // factor
    rows = plane[: height * factor, : width * factor].reshape(height, factor, width * factor).sum(1, dtype=np.int32)
    return (np.add.reduce([rows[:, dx::factor] for dx in range(factor)]) + factor**2 // 2) // factor**2


def warp(plane: np.ndarray, mesh: np.ndarray, shape: Shape) -> np.ndarray:
    for side in shape:
        cell, step = np.divmod(np.arange(side, dtype=np.int32), MESH)
        mesh = (mesh[cell] + ((mesh[cell + 1] - mesh[cell]) * step[:, None, None] >> 5)).swapaxes(0, 1)
    x, y = mesh[..., 0], mesh[..., 1]
    height, width = plane.shape
    inside = (x >= 0) & (x >> 8 < width - 1) & (y >= 0) & (y >> 8 < height - 1)
    at = ((y >> 8) * width + (x >> 8)) * inside
    pixels = plane.astype(np.int32).ravel()
    a, b, c, d = (pixels[step:].take(at) for step in (0, 1, width, width + 1))
    upper, lower = a * 256 + (b - a) * (x & 255), c * 256 + (d - c) * (x & 255)
    return np.where(inside, upper * 256 + (lower - upper) * (y & 255) + 32768 >> 16, OUTSIDE)


def _repeated(tile: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return tile.take(columns % TILE, axis=1).take(rows % TILE, axis=0)


def _taps(places: np.ndarray, factor: int) -> tuple[np.ndarray, np.ndarray]:
    return np.divmod(np.maximum(2 * places + 1 - factor, 0), 2 * factor)


def _enlarge(values: np.ndarray, factor: int, rows: np.ndarray) -> np.ndarray:
    index, remainder = _taps(rows, factor)
    fraction = (remainder * 128 // factor).astype(np.int32)[:, None]
    return values[index] + ((values[index + 1] - values[index]) * fraction + 128 >> 8)


def _sum_squares(values: np.ndarray, side: int) -> np.ndarray:
    rows = np.add.reduce([values[dy::side] for dy in range(side)], dtype=values.dtype)
    return np.add.reduce([rows[:, dx::side] for dx in range(side)], dtype=values.dtype)
