"""Soft bits from upright tiles that have met some filter.

Shrinking and blurring smear each chip into its neighbours, so that the bits become one another's noise.
Here the bits that seem sure are rebuilt, passed through the filter that the picture seems to have met,
and taken away from the others, a few times over.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuwm.arrays import Array, Table, root_mean_squares
from gpuwm.backends.base import Backend
from gpuwm.backends.tables import PILOT, SLOTS, TILE
from gpuwm.marks.identity.tile import Tile

_ROUNDS, _TRUST = 3, 1.1
_HIGHEST, _CELL = 22, 3  # in cycles a tile: the frequencies that count, and how finely the filter is estimated
_SPECTRUM = (TILE, TILE // 2 + 1)

_DOWN, _ACROSS = np.meshgrid(np.fft.fftfreq(TILE, 1 / TILE), np.arange(TILE // 2 + 1), indexing="ij")
# Half of the plane says it all. Multiples of 8 are the grid of some JPEG.
_USED = (np.hypot(_DOWN, _ACROSS) <= _HIGHEST) & ((_ACROSS > 0) | (_DOWN > 0)) & ((_DOWN % 8 > 0) | (_ACROSS % 8 > 0))
_BINS = Table(np.flatnonzero(_USED))
# Undoes that, but for column 0, half of which would not be Hermitian. The last place stands for zero.
_SPREAD = Table(np.where((_USED & (_ACROSS > 0)).ravel(), np.cumsum(_USED) - 1, _USED.sum()))


def _tents() -> np.ndarray:
    """Return each real and imaginary part's share in each cell of the filter."""
    down, across = (
        np.maximum(1 - np.abs(np.abs(axis[_USED])[:, None] / _CELL - np.arange(_HIGHEST // _CELL + 2)), 0)
        for axis in (_DOWN, _ACROSS)
    )
    shares = (down[:, :, None] * across[:, None]).reshape(len(down), -1).repeat(2, axis=0)
    return shares[:, shares.any(axis=0)]


_TO_CELLS, _FROM_CELLS = Table(_tents() / _tents().sum(axis=0), np.float32), Table(_tents().T, np.float32)
_IS_BIT = Table(np.arange(SLOTS) != PILOT, np.float32)
_PILOT_IS_CERTAIN = Table(np.where(_IS_BIT.host, 0, np.inf), np.float32)


class Equalised(NamedTuple):
    soft: Array  # (tiles, 128) halves of log-likelihood ratios, positive for 0; the last is the pilot's
    matched: Array  # (tiles, 64, 33): the spectrum that best picks this mark out of more such tiles


class Equaliser:
    def __init__(self, tile: Tile) -> None:
        patterns = np.ascontiguousarray(np.fft.rfft2(tile.patterns)[:, _USED], np.complex64).view(np.float32)
        self._patterns, self._powers = Table(patterns, np.float32), Table(patterns**2, np.float32)
        self._cell_powers = Table(patterns**2 @ _TO_CELLS.host, np.float32)

    def equalised(self, backend: Backend, tiles: Array) -> Equalised:
        xp = backend.xp
        patterns, powers, certain = self._patterns.on(xp), self._powers.on(xp), _PILOT_IS_CERTAIN.on(xp)
        to_cells, from_cells = _TO_CELLS.on(xp), _FROM_CELLS.on(xp)
        seen = backend.tile_fft.rfft2(tiles).reshape(len(tiles), -1).take(_BINS.on(xp), axis=1)
        seen = xp.ascontiguousarray(seen).view(np.float32)
        seen = seen / root_mean_squares(seen)
        soft = seen @ patterns.T * _IS_BIT.on(xp)
        beliefs = xp.tanh(soft / root_mean_squares(soft) + certain)
        for _ in range(_ROUNDS):
            rebuilt, doubt = beliefs @ patterns, (1 - beliefs * beliefs) @ self._cell_powers.on(xp)
            expected = (rebuilt * rebuilt) @ to_cells + doubt + np.float32(1e-12)
            gain = xp.maximum((seen * rebuilt) @ to_cells / expected, 0) @ from_cells
            rest = seen - gain * rebuilt
            weight = gain / ((rest * rest) @ to_cells @ from_cells + np.float32(1e-4))
            soft = (weight * rest) @ patterns.T + beliefs * ((weight * gain) @ powers.T)
            beliefs = xp.tanh(soft / _TRUST + certain)
        matched = xp.concatenate([weight * (beliefs @ patterns), xp.zeros((len(tiles), 2), np.float32)], axis=1)
        return Equalised(soft, matched.view(np.complex64).take(_SPREAD.on(xp), axis=1).reshape(-1, *_SPECTRUM))


@lru_cache(4)
def equaliser_of(tile: Tile) -> Equaliser:
    return Equaliser(tile)
