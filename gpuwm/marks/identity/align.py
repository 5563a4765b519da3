"""Finding a folded tile's shift, quarter turns and mirroring from its pilot, and undoing them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuwm.backends.base import Backend
from gpuwm.backends.tables import TILE
from gpuwm.bch.arrays import Array, Table
from gpuwm.marks.identity.lattice import vertex
from gpuwm.marks.identity.tile import Tile
from gpuwm.marks.orientation import ORIENTATIONS, orient

_ORIENTED = Table([orient(np.arange(TILE * TILE).reshape(TILE, TILE), each).ravel() for each in ORIENTATIONS])
_DOWN, _ACROSS = (Table(2j * np.pi * axis(TILE), np.complex64) for axis in (np.fft.fftfreq, np.fft.rfftfreq))


class Alignment(NamedTuple):
    chips: np.ndarray  # (tiles, 64, 14)
    tiles: Array  # upright, and still on the device
    orientations: np.ndarray
    shifts: np.ndarray  # (tiles, 2) as x, y


def align(backend: Backend, tile: Tile, tiles: Array) -> Alignment:
    # Embedding comes here too, and SciPy's faster FFT would not repay its import.
    xp, fft, rows = backend.xp, backend.xp.fft, backend.xp.arange(len(tiles))
    spectra = fft.rfft2(tiles.astype(np.float32))
    # A few strong lines, such as a JPEG's grid, would otherwise choose the peak.
    sizes = xp.abs(spectra)
    ceiling = 5 * sizes.mean(axis=(1, 2), keepdims=True) + np.float32(1e-6)
    capped = spectra * (ceiling / xp.maximum(sizes, ceiling))
    matches = fft.irfft2(capped[:, None] * tile.pilot_spectra.on(xp))
    best = matches.reshape(len(tiles), -1).argmax(axis=1)
    orientations, y, x = best // TILE**2, best // TILE % TILE, best % TILE
    dx = x + vertex(*(matches[rows, orientations, y, (x + step) % TILE] for step in (-1, 0, 1)))
    dy = y + vertex(*(matches[rows, orientations, (y + step) % TILE, x] for step in (-1, 0, 1)))
    ramp = xp.exp(dy[:, None] * _DOWN.on(xp))[:, :, None] * xp.exp(dx[:, None] * _ACROSS.on(xp))[:, None, :]
    upright = fft.irfft2(spectra * ramp).reshape(len(tiles), -1)[rows[:, None], _ORIENTED[orientations]]
    found = backend.download(xp.stack([orientations.astype(np.float64), dx, dy], axis=1))
    return Alignment(
        backend.download(tile.chips(upright)), upright.reshape(tiles.shape), found[:, 0].astype(int), found[:, 1:]
    )
