"""Telling, before marking, whether a folded tile may hold our pilot already, at any shift and turn."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from gpuwm.arrays import Array, Table
from gpuwm.backends.base import Backend
from gpuwm.backends.tables import TILE
from gpuwm.backends.tile_spectra import BOTH_HALVES, spectra_of
from gpuwm.marks.identity.tile import Tile

_LEAST_PILOT = 5.0  # in standard deviations; a mark that just decodes has 6


def rows_with_pilot(backend: Backend, tile: Tile, tiles: Array, rows: list[int]) -> list[int]:
    pilots, power = _pilot_spectra(tile)
    spectra = spectra_of(backend.xp, backend.taken(tiles, rows))
    squares = spectra.view(np.float32).reshape(len(rows), -1) ** 2
    variances = squares @ power.on(backend.xp)  # of the correlations, by Parseval's theorem
    shows = backend.download(backend.pilot_peaks(spectra, pilots) ** 2 >= _LEAST_PILOT**2 * variances)
    return [row for row, is_shown in zip(rows, shows, strict=True) if is_shown]


@lru_cache(4)
def _pilot_spectra(tile: Tile) -> tuple[Table, Table]:
    """Return them as `pilot_peaks` takes them, and their mean power for each real number of a spectrum."""
    spectra = spectra_of(np, tile.pilots.host).conj().transpose(1, 2, 0) / TILE**2
    power = (np.abs(spectra) ** 2).mean(axis=2) * BOTH_HALVES
    parts = np.ascontiguousarray(np.stack([spectra.real, spectra.imag], axis=2))
    return Table(parts, np.float32), Table(power.repeat(2), np.float32)
