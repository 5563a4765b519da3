"""Telling, before marking, whether a folded tile may hold our pilot already, at any shift and turn."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from gpuwm.arrays import Table
from gpuwm.backends.base import Backend
from gpuwm.backends.tables import TILE
from gpuwm.backends.tile_spectra import BOTH_HALVES, spectra_of
from gpuwm.marks.identity.tile import Tile

_LEAST_PILOT = 5.0  # in standard deviations; a mark that just decodes has 6


def have_pilot(cpu: Backend, tile: Tile, tiles: np.ndarray) -> np.ndarray:
    pilots, power = _pilot_spectra(tile)
    spectra = spectra_of(tiles)
    variances = spectra.view(np.float32).reshape(len(tiles), -1) ** 2 @ power  # of the correlations, by Parseval
    return cpu.pilot_peaks(spectra, pilots) ** 2 >= _LEAST_PILOT**2 * variances


@lru_cache(4)
def _pilot_spectra(tile: Tile) -> tuple[Table, np.ndarray]:
    """Return them as `pilot_peaks` takes them, and their mean power for each real number of a spectrum."""
    spectra = spectra_of(tile.pilots.host).conj().transpose(1, 2, 0) / TILE**2
    power = (np.abs(spectra) ** 2).mean(axis=2) * BOTH_HALVES
    parts = np.ascontiguousarray(np.stack([spectra.real, spectra.imag], axis=2))
    return Table(parts, np.float32), power.repeat(2).astype(np.float32)
