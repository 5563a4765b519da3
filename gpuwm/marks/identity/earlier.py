"""Telling, before marking, whether a folded tile may hold our pilot already, at any shift and turn.

The correlation is a DFT by matrix products, over the tile's band alone. That is several times quicker than an FFT of
so few points, and on a GPU it needs no plan.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from gpuwm.arrays import Array, Table
from gpuwm.backends.base import Backend
from gpuwm.backends.tables import TILE
from gpuwm.marks.identity.tile import Tile

_LEAST_PILOT = 5.0  # in standard deviations; a mark that just decodes has 6
_HIGHEST = 20  # cycles a tile
_WAVES = np.exp(-2j * np.pi * np.outer(np.arange(-_HIGHEST, _HIGHEST + 1), np.arange(TILE)) / TILE)
_HALF = _WAVES[_HIGHEST:]  # across, the other half mirrors this one
_DOWN, _DOWN_BACK = Table(_WAVES, np.complex64), Table(_WAVES.conj().T, np.complex64)
# Real and imaginary parts alternate, as they lie in memory.
_PARTS = np.stack([_HALF.real, _HALF.imag], axis=1)
_ACROSS = Table(_PARTS.reshape(-1, TILE).T, np.float32)
_ACROSS_BACK = Table((_PARTS * np.r_[1, [2] * _HIGHEST][:, None, None]).reshape(-1, TILE), np.float32)


def rows_with_pilot(backend: Backend, tile: Tile, tiles: Array, rows: list[int]) -> list[int]:
    xp, patterns = backend.xp, _pilot_spectra(tile)
    shifts = len(patterns.host) * TILE * TILE
    at_once = max(backend.transform_pixels() // (4 * shifts), 1)
    found = []
    for start in range(0, len(rows), at_once):
        chosen = rows[start : start + at_once]
        across = (backend.taken(tiles, chosen).astype(np.float32) @ _ACROSS.on(xp)).view(np.complex64)
        products = (_DOWN.on(xp) @ across)[:, None] * patterns.on(xp)
        columns = (_DOWN_BACK.on(xp) @ products).view(np.float32)
        matches = (columns.reshape(-1, columns.shape[-1]) @ _ACROSS_BACK.on(xp)).reshape(len(chosen), shifts)
        matches *= matches
        greatest, total = backend.download(matches.max(axis=1)), backend.download(matches.sum(axis=1))
        found += [row for row, shows in zip(chosen, greatest >= _LEAST_PILOT**2 / shifts * total, strict=True) if shows]
    return found


@lru_cache(4)
def _pilot_spectra(tile: Tile) -> Table:
    return Table((_WAVES @ tile.pilots.host @ _HALF.T).conj() / TILE**2, np.complex64)
