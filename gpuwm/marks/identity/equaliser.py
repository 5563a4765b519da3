"""Soft bits from upright tiles. backends/reference/equaliser.py has the method."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuwm.arrays import Array, Table
from gpuwm.backends.base import Backend
from gpuwm.backends.reference.equaliser import patterns_table
from gpuwm.backends.reference.fourier import band_of
from gpuwm.backends.tables import PILOT
from gpuwm.marks.identity.tile import Tile


class Equalised(NamedTuple):
    soft: np.ndarray  # (tiles, 128) halves of log-likelihood ratios, positive for 0; the last is the pilot's
    matched: Array  # (tiles, BINS, 2): the band that best picks this mark out of more such tiles

    @property
    def sureness(self) -> np.ndarray:
        return np.abs(self.soft[:, :PILOT]).mean(axis=1)


def equalised(backend: Backend, tile: Tile, tiles: Array) -> Equalised:
    """`tiles` are float32, of any number of parts."""
    soft, matched = backend.equalise_tiles(tiles, patterns_of(tile))
    return Equalised(backend.download(soft), matched)


@lru_cache(4)
def patterns_of(tile: Tile) -> Table:
    return patterns_table(band_of(tile.patterns))
