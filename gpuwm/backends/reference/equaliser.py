"""Soft bits from upright tiles that have met some filter. See kernels/steps/equaliser.h.

Shrinking and blurring smear each chip into its neighbours, so that the bits become one another's noise.
Here the bits that seem sure are rebuilt, passed through the filter that the picture seems to have met,
and taken away from the others, a few times over.
"""

from __future__ import annotations

import numpy as np

from gpuwm.arrays import Table
from gpuwm.backends.reference.fourier import ACROSS, BINS, DOWN, HIGHEST, RADII
from gpuwm.backends.tables import PILOT, SLOTS

_ROUNDS, _TRUST = 3, 1.1
_CELL = 3  # in cycles a tile: how finely the filter is estimated
IS_USED = (RADII <= HIGHEST) & ((DOWN % 8 > 0) | (ACROSS % 8 > 0))  # multiples of 8 are the grid of some JPEG


def _tents() -> np.ndarray:
    """Return each real and imaginary part's share in each cell of the filter."""
    nodes = np.arange(HIGHEST // _CELL + 2)
    down, across = (np.maximum(1 - np.abs(np.abs(axis)[:, None] / _CELL - nodes), 0) for axis in (DOWN, ACROSS))
    shares = down[:, :, None] * across[:, None] * IS_USED[:, None, None]
    return shares.reshape(BINS, -1).repeat(2, axis=0).astype(np.float32)


_FROM_CELLS = _tents().T
_TO_CELLS = _FROM_CELLS.T / (_FROM_CELLS.sum(axis=1) + np.float32(1e-9))


def patterns_table(bands: np.ndarray) -> Table:
    """Return `Patterns`, from each slot's band."""
    values = np.ascontiguousarray(bands * IS_USED, np.complex64).view(np.float32)
    return Table(np.concatenate([values, values.T, values**2 @ _TO_CELLS, IS_USED], axis=None), np.float32)


def slot_bands(patterns: Table) -> np.ndarray:
    return patterns.host[: SLOTS * 2 * BINS].view(np.complex64).reshape(SLOTS, BINS)


def equalise(bands: np.ndarray, table: Table) -> tuple[np.ndarray, np.ndarray]:
    patterns = slot_bands(table).view(np.float32)
    powers = patterns**2
    cell_powers = powers @ _TO_CELLS
    seen = (bands * IS_USED).view(np.float32)
    seen = seen / _root_mean_squares(seen)
    soft = seen @ patterns.T
    soft[:, PILOT] = 0
    beliefs = _beliefs(soft / _root_mean_squares(soft))
    for _ in range(_ROUNDS):
        rebuilt = beliefs @ patterns
        doubt = (1 - beliefs**2) @ cell_powers
        expected = rebuilt**2 @ _TO_CELLS + doubt + np.float32(1e-12)
        gain = np.maximum((seen * rebuilt) @ _TO_CELLS / expected, 0) @ _FROM_CELLS
        rest = seen - gain * rebuilt
        weight = gain / (rest**2 @ _TO_CELLS @ _FROM_CELLS + np.float32(1e-4))
        soft = (weight * rest) @ patterns.T + beliefs * ((weight * gain) @ powers.T)
        beliefs = _beliefs(soft / _TRUST)
    return soft, (weight * (beliefs @ patterns)).view(np.complex64)


def _beliefs(soft: np.ndarray) -> np.ndarray:
    beliefs = np.tanh(soft)
    beliefs[:, PILOT] = 1
    return beliefs


def _root_mean_squares(rows: np.ndarray) -> np.ndarray:
    return np.sqrt((rows**2).mean(axis=1, keepdims=True)) + np.float32(1e-12)
