"""Reading a picture that lies where it was marked, but is out of focus.

A lens spreads each point over a disc. That turns the sign of every other ring of frequencies, so the pilot's peak
splits, and the equaliser drops those rings. Where the pilot matches some disc, that disc's signs are undone first.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from gpuwm.arrays import Array, Table
from gpuwm.backends.base import Backend
from gpuwm.backends.reference.equaliser import IS_USED
from gpuwm.backends.reference.fourier import RADII, tiles_of
from gpuwm.marks.identity.decoding import pilot_bands
from gpuwm.marks.identity.tile import Tile

_DISC_RADII = np.r_[0, np.geomspace(2.3, 8, 13)]  # pixels. A smaller disc turns no ring that has chips
_ANGLES = np.linspace(0, np.pi, 32, endpoint=False)[:, None, None]
_PHASES = 2 * np.pi / 64 * _DISC_RADII[:, None] * RADII
_RESPONSES = 2 * (np.cos(_PHASES * np.cos(_ANGLES)) * np.sin(_ANGLES) ** 2).mean(axis=0)  # 2 J1(x) / x


@lru_cache(4)
def _defocused_pilots(tile: Tile) -> Table:
    bands = pilot_bands(tile)[0] * IS_USED * np.sign(_RESPONSES) * np.sqrt(np.abs(_RESPONSES))
    pilots = tiles_of(bands).reshape(len(bands), -1)
    return Table((pilots / np.linalg.norm(pilots, axis=1, keepdims=True)).T.copy(), np.float32)


def pilots_by_disc(backend: Backend, tile: Tile, tiles: Array) -> np.ndarray:
    """Return the strength of the pilot in its own place, for each int32 tile of four parts and each disc."""
    whole = tiles.sum(axis=1).reshape(len(tiles), -1).astype(np.float32)
    spreads = backend.xp.sqrt((whole * whole).mean(axis=1, keepdims=True)) + np.float32(1e-6)
    return backend.download(whole @ _defocused_pilots(tile).on(backend.xp) / spreads)


def refocused(backend: Backend, tiles: Array, discs: np.ndarray) -> Array:
    signs = np.sign(_RESPONSES[discs]).astype(np.float32)
    gains = np.stack([signs, np.zeros_like(signs)], axis=2)
    return backend.upright_tiles(tiles, gains, np.zeros(len(discs), np.int32))
