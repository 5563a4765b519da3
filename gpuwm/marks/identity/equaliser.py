"""Soft bits from a tile that has lost its high frequencies.

Shrinking and blurring smear each chip into its neighbours, so that the bits become one another's noise.
Here the bits that seem sure are rebuilt, passed through the filter that the picture seems to have met,
and taken away from the others, twice over.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from gpuwm.backends.tables import TILE
from gpuwm.marks.identity.tile import PILOT, Tile

_ROUNDS, _DAMPING, _TRUST = 2, 0.5, 1.2
_HIGHEST, _CELL = 22, 3  # in cycles a tile: the frequencies that count, and how finely the filter is estimated

_DOWN, _ACROSS = np.meshgrid(np.fft.fftfreq(TILE, 1 / TILE), np.arange(TILE // 2 + 1), indexing="ij")
# Half of the plane says it all. Multiples of 8 are the grid of some JPEG.
_USED = (np.hypot(_DOWN, _ACROSS) <= _HIGHEST) & ((_ACROSS > 0) | (_DOWN > 0)) & ((_DOWN % 8 > 0) | (_ACROSS % 8 > 0))
_CELLS = np.unique(np.abs(_DOWN[_USED]) // _CELL * TILE + _ACROSS[_USED] // _CELL, return_inverse=True)[1].repeat(2)


class Equaliser:
    def __init__(self, tile: Tile) -> None:
        self._patterns = _spectra(tile.pixels(256 * np.eye(PILOT + 1, dtype=np.int64)))
        self._powers = self._patterns**2

    def soft_bits(self, upright: np.ndarray, first_guess: np.ndarray) -> np.ndarray:
        seen = _spectra(upright[None])[0]
        beliefs = np.append(np.tanh(1.5 * first_guess / (first_guess.std() + 1e-9)), 1).astype(np.float32)
        for _ in range(_ROUNDS):
            rebuilt, doubt = beliefs @ self._patterns, (1 - beliefs**2) @ self._powers
            gain = np.maximum(_cell_mean(seen * rebuilt), 0) / (_cell_mean(rebuilt**2 + doubt) + np.float32(1e-9))
            rest = seen - gain * rebuilt
            weight = gain / (_cell_mean(rest**2) + np.float32(1e-9))
            soft = self._patterns @ (weight * rest) + beliefs * (self._powers @ (weight * gain))
            beliefs[:PILOT] += _DAMPING * (np.tanh(soft[:PILOT] / _TRUST) - beliefs[:PILOT])
        return soft[:PILOT]


@lru_cache(4)
def equaliser_of(tile: Tile) -> Equaliser:
    return Equaliser(tile)


def _spectra(tiles: np.ndarray) -> np.ndarray:
    """Return real and imaginary parts in turn."""
    return np.ascontiguousarray(np.fft.rfft2(tiles)[:, _USED], np.complex64).view(np.float32)


def _cell_mean(values: np.ndarray) -> np.ndarray:
    return (np.bincount(_CELLS, values) / np.bincount(_CELLS)).astype(np.float32)[_CELLS]
