"""Finding a folded tile's shift, quarter turns, mirroring and polarity from its pilot, and undoing them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuwm.arrays import Array, Table
from gpuwm.backends.base import Backend
from gpuwm.backends.reference.fourier import ACROSS, DOWN, band_of
from gpuwm.backends.reference.pilot import pilots_table, ring_means
from gpuwm.backends.tables import TILE
from gpuwm.marks.identity.geometry import View
from gpuwm.marks.identity.tile import Tile

_KEPT_CYCLES = 0.55  # a pixel of the tile's edge: a little past Nyquist's limit


class Alignment(NamedTuple):
    strength: float  # of the pilot, in standard deviations
    orientation: int
    shift: complex
    polarity: int


def align(backend: Backend, tile: Tile, tiles: Array, views: Sequence[View]) -> list[Alignment]:
    """`tiles` are int32, of any number of parts."""
    hints = np.array([_hints(view) for view in views], np.float32)
    found = backend.download(backend.align_tiles(tiles, _pilots(tile), hints)).tolist()
    return [Alignment(abs(peak), int(turn), complex(x, y), -1 if peak < 0 else 1) for peak, turn, x, y in found]


def upright(backend: Backend, tiles: Array, alignments: Sequence[Alignment]) -> Array:
    """Return tiles of four parts in floats, as they were written."""
    _, orientations, shifts, polarities = (np.array(column) for column in zip(*alignments, strict=True))
    angles = (2 * np.pi / TILE * (shifts.real[:, None] * ACROSS + shifts.imag[:, None] * DOWN)).astype(np.float32)
    gains = np.stack([np.cos(angles), np.sin(angles)], axis=2) * polarities.astype(np.float32)[:, None, None]
    return backend.upright_tiles(tiles, gains, orientations.astype(np.int32))


@lru_cache(4)
def pilot_bands(tile: Tile) -> np.ndarray:
    """For each orientation, with its rings nearly evened out, as those of the tiles are."""
    bands = band_of(tile.pilots)
    usual = ring_means(np.abs(bands).mean(axis=0))
    return (bands / (usual + 0.5 * usual.max())).astype(np.complex64)


@lru_cache(4)
def _pilots(tile: Tile) -> Table:
    return pilots_table(pilot_bands(tile))


@lru_cache(64)  # most pictures are looked at as they lie
def _hints(view: View) -> tuple[float, float, float]:
    corner = view.corner
    return _KEPT_CYCLES * view.period, corner.real % TILE, corner.imag % TILE
