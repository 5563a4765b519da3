"""Searching an autocorrelation for the tile's lattice. See kernels/steps/lattice.h."""

from __future__ import annotations

import numpy as np

from gpuwm.arrays import Array
from gpuwm.backends.tables import PEAK_CELL

_NUDGES = np.array([(a, b) for a in (0, -1, 1) for b in (0, -1, 1)], np.float32)


def vertex(before: Array, peak: Array, after: Array) -> Array:
    """Return where the parabola through three samples has its top, from the middle one."""
    return 0.5 * (before - after) / (before - 2 * peak + after - 1e-9)


def lag_peaks(lags: np.ndarray, down: int, across: int) -> np.ndarray:
    middle, values = lags.shape[1] // 2, np.concatenate([lags[1:2, ::-1], lags])  # from lag -1
    left = middle - across // 2 * PEAK_CELL
    squares = lags[: down * PEAK_CELL, left : left + across * PEAK_CELL].reshape(down, PEAK_CELL, across, PEAK_CELL)
    y, x = np.divmod(squares.transpose(0, 2, 1, 3).reshape(down, across, -1).argmax(axis=2), PEAK_CELL)
    y, x = y + PEAK_CELL * np.arange(down)[:, None], x + PEAK_CELL * np.arange(across) + left
    best, west, east, north, south = (
        values[y + 1 + dy, x + dx] for dy, dx in ((0, 0), (0, -1), (0, 1), (-1, 0), (1, 0))
    )
    is_peak = (best > 0) & (best >= np.maximum.reduce([west, east, north, south])) & ((y > 0) | (x > middle))
    peaks = np.dstack([x - middle + vertex(west, best, east), y + vertex(north, best, south), best])
    return np.where(is_peak[..., None], peaks, 0).reshape(-1, 3).astype(np.float32)


def climb(lags: np.ndarray, bounds: np.ndarray, bases: np.ndarray, multiples: np.ndarray, steps: int) -> np.ndarray:
    """Move `bases` uphill, and return their scores."""
    for step in range(steps):
        for axis in (0, 1):
            trials = bases[:, None].repeat(len(_NUDGES), axis=1)
            trials[..., axis] += np.float32(0.25 * 0.4**step) * _NUDGES
            bases[...] = trials[np.arange(len(bases)), _scores(lags, bounds, trials, multiples).argmax(axis=1)]
    return _scores(lags, bounds, bases, multiples)


def _scores(lags: np.ndarray, bounds: np.ndarray, bases: np.ndarray, multiples: np.ndarray) -> np.ndarray:
    width, height, shortest, least_longer, most_stretch = bounds
    shorter, longer = np.moveaxis(np.sort((bases**2).sum(axis=-1), axis=-1), -1, 0)
    is_fair = (longer < most_stretch * shorter) & (bases.prod(axis=-2).sum(axis=-1) ** 2 < 0.4 * shorter * longer)
    x, y = (bases[..., axis] @ multiples.T for axis in (0, 1))
    x, y = np.where(y < 0, -x, x), np.abs(y)
    inside = (np.abs(x) < min(lags.shape[1] // 2 - 1, width)) & (y < min(len(lags) - 2, height))
    overlap = (1 - np.abs(x) / width) * (1 - y / height) * inside
    (left, x), (top, y) = np.divmod(x * inside + lags.shape[1] // 2, 1), np.divmod(y * inside, 1)
    at = (top * lags.shape[1] + left).astype(np.intp)
    a, b, c, d = (lags.ravel()[step:].take(at) for step in (0, 1, lags.shape[1], lags.shape[1] + 1))
    above = a + (b - a) * x
    terms = (above + (c + (d - c) * x - above) * y) * overlap
    scores = (terms.sum(axis=-1) - terms.max(axis=-1, initial=0)) / np.sqrt((overlap**2).sum(axis=-1) + 1e-6)
    return scores * (is_fair & (shorter >= shortest**2) & (longer >= least_longer**2))
