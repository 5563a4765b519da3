"""A tile's band: the frequencies that its chips reach, in half of the plane. See kernels/steps/fourier.h."""

from __future__ import annotations

import numpy as np

from gpuwm.arrays import Table
from gpuwm.backends.tables import TILE

HIGHEST, BINS = 22, 1024
ACROSS = (np.arange(1, BINS + 1) + HIGHEST) // (2 * HIGHEST + 1)  # in cycles a tile, for each bin
DOWN = np.arange(1, BINS + 1) - ACROSS * (2 * HIGHEST + 1)
RADII = np.hypot(DOWN, ACROSS)


def _fourier() -> Table:
    """The kernels leave a spectrum transposed, with the bits of both indices reversed."""
    reversed_bits = np.array([int(f"{at:06b}"[::-1], 2) for at in range(TILE)])
    places = reversed_bits[np.stack([ACROSS, DOWN, -ACROSS, -DOWN], axis=1)].reshape(-1, 2)
    is_in_band = np.zeros((TILE, TILE))
    is_in_band[tuple(places.T)] = 1
    cosines = np.cos(2 * np.pi * np.arange(TILE) / TILE)
    return Table(np.concatenate([cosines, is_in_band, places], axis=None), np.float32)


FOURIER = _fourier()


def band_of(tiles: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.fft.rfft2(tiles.astype(np.float32))[..., DOWN, ACROSS])


def tiles_of(bands: np.ndarray) -> np.ndarray:
    spectra = np.zeros((*bands.shape[:-1], TILE, TILE // 2 + 1), np.complex64)
    spectra[..., DOWN, ACROSS] = bands
    spectra[..., -DOWN[:HIGHEST], 0] = bands[..., :HIGHEST].conj()
    return np.fft.irfft2(spectra)
