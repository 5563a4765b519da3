"""DFTs of tiles on the host, by matrix products over the tile's band alone."""

from __future__ import annotations

import numpy as np

from gpuwm.backends.tables import TILE

_HIGHEST = 20  # cycles a tile; no chip reaches further
_DOWN = np.exp(-2j * np.pi * np.outer(np.arange(-_HIGHEST, _HIGHEST + 1), np.arange(TILE)) / TILE).astype(np.complex64)
BOTH_HALVES = np.r_[1, [2] * _HIGHEST]  # across, the other half mirrors the one that is kept
_ACROSS = np.ascontiguousarray(_DOWN[_HIGHEST:].T).view(np.float32)  # real and imaginary parts alternate
_DOWN_BACK, _ACROSS_BACK = _DOWN.conj().T, (_ACROSS * BOTH_HALVES.repeat(2)).T.astype(np.float32)


def spectra_of(tiles: np.ndarray) -> np.ndarray:
    """Return complex numbers by tile, vertical and horizontal frequency."""
    return _DOWN @ (tiles.astype(np.float32) @ _ACROSS).view(np.complex64)


def highest_correlation(spectrum: np.ndarray, patterns: np.ndarray) -> float:
    """`patterns` are conjugate spectra, by both frequencies, real or imaginary part, and pattern."""
    by_pattern = (patterns[:, :, 0] + np.complex64(1j) * patterns[:, :, 1]).transpose(2, 0, 1)
    return float(np.abs((_DOWN_BACK @ (spectrum * by_pattern)).view(np.float32) @ _ACROSS_BACK).max())
