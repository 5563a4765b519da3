"""DFTs of tiles by matrix products, over the tile's band alone. On a GPU they need no plan."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpuwm.arrays import Array, Table
from gpuwm.backends.tables import TILE

_HIGHEST = 20  # cycles a tile; no chip reaches further
_WAVES = np.exp(-2j * np.pi * np.outer(np.arange(-_HIGHEST, _HIGHEST + 1), np.arange(TILE)) / TILE)
_HALF = _WAVES[_HIGHEST:]  # across, the other half mirrors this one
BOTH_HALVES = np.r_[1, [2] * _HIGHEST]
_DOWN, _DOWN_BACK = Table(_WAVES, np.complex64), Table(_WAVES.conj().T, np.complex64)
_PARTS = np.stack([_HALF.real, _HALF.imag], axis=1)  # real and imaginary parts alternate, as they lie in memory
_ACROSS = Table(_PARTS.reshape(-1, TILE).T, np.float32)
_ACROSS_BACK = Table((_PARTS * BOTH_HALVES[:, None, None]).reshape(-1, TILE), np.float32)


def spectra_of(xp: Any, tiles: Array) -> Array:
    """Return complex numbers by tile, vertical and horizontal frequency."""
    return _DOWN.on(xp) @ (tiles.astype(np.float32) @ _ACROSS.on(xp)).view(np.complex64)


def highest_correlations(xp: Any, spectra: Array, patterns: Array) -> Array:
    """`patterns` are conjugate spectra, by both frequencies, real or imaginary part, and pattern."""
    by_pattern = (patterns[:, :, 0] + np.complex64(1j) * patterns[:, :, 1]).transpose(2, 0, 1)
    columns = (_DOWN_BACK.on(xp) @ (spectra[:, None] * by_pattern)).view(np.float32)
    matches = columns.reshape(-1, columns.shape[-1]) @ _ACROSS_BACK.on(xp)
    return xp.abs(matches.reshape(len(spectra), -1)).max(axis=1)
