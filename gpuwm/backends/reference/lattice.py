"""Finding the tile's lattice in a plane's autocorrelation. See kernels/steps/lattice.h.

A basis is the tile's two edges, as rows (x, y) in pixels.
"""

from __future__ import annotations

import numpy as np

from gpuwm.arrays import Table
from gpuwm.backends.reference.pilot import vertex

SHORTEST_EDGE, LONGEST_EDGE = 15, 170
LAG_REACH = 288  # the longest lag that counts
SPECTRUM_CELL, CLIMBED = 8, 4
_LOUDEST_LINE = 12  # times the mean power around it
_PEAK_CELL, _PEAKS, _PAIRED = 12, 20, 14
_NEAR_ENOUGH = 0.88  # of the least score; climbing adds the rest at most
_NUDGES = np.array([(a, b) for a in (0, 1, -1) for b in (0, 1, -1)], np.float32)

_STEPS = np.array([(i, j) for i in range(6) for j in range(-5, 6) if (i, j) > (0, 0)])
_MULTIPLES = _STEPS[np.argsort(np.hypot(*_STEPS.T), kind="stable")][:48].astype(np.float32)
_SQUARES = np.geomspace(SHORTEST_EDGE, LONGEST_EDGE, 400).astype(np.float32)
GUESSES = Table(np.concatenate([_MULTIPLES, _SQUARES], axis=None), np.float32)
# From one peak (x, y) to a basis: as an edge, twice an edge, a diagonal, or the diagonal of an upright rectangle.
_AS_BASES = np.array(
    [
        [1, 0, 0, 1, 0.5, 0, 0, 0.5, 0.5, 0.5, 0.5, -0.5, 1, 0, 0, 0],
        [0, 1, -1, 0, 0, 0.5, -0.5, 0, -0.5, 0.5, 0.5, 0.5, 0, 0, 0, 1],
    ],
    np.float32,
)


def flatten(spectra: np.ndarray, passband: np.ndarray) -> np.ndarray:
    """Take out a picture's own spectrum, and cap its strong lines: text, fences, JPEG's grid."""
    power = np.abs(spectra) ** 2
    capped = np.minimum(power / (_local_mean(power) + np.float32(1e-3)), _LOUDEST_LINE)
    return (capped - _local_mean(capped)) * passband


def _local_mean(power: np.ndarray) -> np.ndarray:
    """Over 3x3 cells. Frequencies wrap around downward, and end across."""
    count, height, _ = power.shape
    cells = power.reshape(count, height // SPECTRUM_CELL, SPECTRUM_CELL, -1, SPECTRUM_CELL).mean(axis=(2, 4))
    for axis, mode in ((1, "wrap"), (2, "clip")):
        near = np.arange(cells.shape[axis]) + np.array([[-1], [0], [1]])
        cells = cells.take(near, axis, mode=mode).mean(axis)
    return cells.repeat(SPECTRUM_CELL, 1).repeat(SPECTRUM_CELL, 2)


def best_lattices(wrapped: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return four rows of a basis and its score, given lags from 0 down that wrap around across, and `Bounds`."""
    reach, blank = min(LAG_REACH, wrapped.shape[1] // 2 - 1), SHORTEST_EDGE - 3
    lags = np.hstack([wrapped[:, -reach:], wrapped[:, : reach + 1]])
    lags[:blank, reach - blank + 1 : reach + blank] = 0
    variance_ratio, least_score, multiples = bounds[2], bounds[4], _MULTIPLES[: int(bounds[5])]
    lags /= np.sqrt(np.mean(lags[:LONGEST_EDGE:3] ** 2) * variance_ratio) + np.float32(1e-20)

    peaks = _peaks(lags)
    pairs = peaks[np.transpose(np.triu_indices(_PAIRED, 1))]
    # Upright squares of every size show only over many multiples.
    squares = _SQUARES[:, None, None] * np.eye(2, dtype=np.float32) * (2 * len(multiples) >= len(_MULTIPLES))
    guesses = np.concatenate([pairs, (peaks @ _AS_BASES).reshape(-1, 2, 2), squares])
    scores = _scores(lags, bounds, guesses, multiples[: len(_MULTIPLES) // 2])
    if scores.max() < _NEAR_ENOUGH * least_score:
        return np.zeros((CLIMBED, 5), np.float32)
    bases = np.zeros((CLIMBED, 2, 2), np.float32)
    for basis in bases:
        basis[...] = guesses[scores.argmax()] * (scores.max() > 0)
        scores[are_alike(guesses, basis)] = 0
    for size in (0.25, 0.1, 0.04):
        for axis in (0, 1):
            trials = bases[:, None].repeat(len(_NUDGES), axis=1)
            trials[..., axis] += np.float32(size) * _NUDGES
            bases = trials[np.arange(CLIMBED), _scores(lags, bounds, trials, multiples).argmax(axis=1)]
    return np.c_[bases.reshape(CLIMBED, 4), _scores(lags, bounds, bases, multiples)]


def are_alike(bases: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Up to the order and the sign of their edges."""
    ours, theirs = ((each[..., 0] + 1j * each[..., 1]) ** 2 for each in (bases, others))
    straight, crossed = (np.abs(ours - each) < 0.025 * np.abs(ours) for each in (theirs, theirs[..., ::-1]))
    return np.asarray(straight.all(axis=-1) | crossed.all(axis=-1))


def _peaks(lags: np.ndarray) -> np.ndarray:
    """Return x and y of the highest, of which each square of lags has one at most."""
    middle, values = lags.shape[1] // 2, np.concatenate([lags[1:2, ::-1], lags])  # from lag -1
    down, half = (min(side - 2, LONGEST_EDGE) // _PEAK_CELL for side in (len(lags), middle))
    left = middle - half * _PEAK_CELL
    squares = lags[: down * _PEAK_CELL, left : 2 * middle - left].reshape(down, _PEAK_CELL, 2 * half, _PEAK_CELL)
    y, x = np.divmod(squares.swapaxes(1, 2).reshape(down, 2 * half, -1).argmax(axis=2), _PEAK_CELL)
    y, x = y + _PEAK_CELL * np.arange(down)[:, None], x + _PEAK_CELL * np.arange(2 * half) + left
    best, west, east, north, south = (
        values[y + 1 + dy, x + dx] for dy, dx in ((0, 0), (0, -1), (0, 1), (-1, 0), (1, 0))
    )
    is_peak = (best > 0) & (best >= np.maximum.reduce([west, east, north, south])) & ((y > 0) | (x > middle))
    places = np.dstack([x - middle + vertex(west, best, east), y + vertex(north, best, south)])[is_peak]
    highest = places[np.argsort(-best[is_peak], kind="stable")[:_PEAKS]]
    return np.pad(highest, ((0, _PEAKS - len(highest)), (0, 0))).astype(np.float32)


def _scores(lags: np.ndarray, bounds: np.ndarray, bases: np.ndarray, multiples: np.ndarray) -> np.ndarray:
    width, height, _, least_edge, _, _, most_stretch = bounds
    shorter, longer = np.moveaxis(np.sort((bases**2).sum(axis=-1), axis=-1), -1, 0)
    is_fair = (longer < most_stretch**2 * shorter) & (bases.prod(axis=-2).sum(axis=-1) ** 2 < 0.4 * shorter * longer)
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
    return scores * (is_fair & (shorter >= SHORTEST_EDGE**2) & (longer >= least_edge**2))
