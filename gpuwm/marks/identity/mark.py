"""Writing, checking and reading the ID mark on batches of planes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Planes
from gpuwm.bch.arrays import Array
from gpuwm.keys import Key
from gpuwm.marks.identity import writer
from gpuwm.marks.identity.reader import LEAST_PILOT, Reader
from gpuwm.marks.identity.tile import Tile
from gpuwm.marks.identity.word import Scan, codewords
from gpuwm.marks.keyed import keyed_bytes

_LEAST_SIGNAL = 3.0  # a mark that barely reads as written would not outlast any edit


class IdMark:
    def __init__(self, key: Key, backend: Backend) -> None:
        self.key, self.backend, self.tile = key, backend, Tile(key)
        # For rounding the change to a JPEG's quantiser steps, by block row, coefficient and block column.
        self.dither = np.tile(keyed_bytes(key, "id/rounding", 8, 16, 8), 2)

    def embed(self, planes: Planes, ids: Sequence[int], pushes: Sequence[writer.Push]) -> tuple[Planes, Array]:
        """Return the marked planes, and the tiles that `earlier_ids` takes."""
        return writer.embed(self.backend, self.tile, planes, codewords(self.key, ids), pushes)

    def earlier_ids(self, tiles: Array) -> list[int | None]:
        """Return the ID that each picture already had under this key, unless it was resized since."""
        reader = self.reader(len(tiles))
        reader.read_tiles(tiles, [1] * len(tiles))
        return [reading.id if reading else None for reading in reader.readings]

    def holds(self, planes: Planes, ids: Sequence[int]) -> list[bool]:
        """Tell for each plane whether the reader's first and plainest attempt gets the ID, with room to spare."""
        working, _ = writer.to_working_size(self.backend, planes)
        chips = self.backend.download(self.tile.chips(self.backend.fold(working)))
        margins = self.tile.soft_bits(chips) * (1 - 2.0 * codewords(self.key, ids))
        errors, clear = (margins <= 0).sum(axis=1), margins.mean(axis=1) >= _LEAST_SIGNAL * margins.std(axis=1)
        return list((self.tile.pilot_strength(chips) >= LEAST_PILOT) & ((errors == 0) | clear & (errors <= 2)))

    def reader(self, count: int) -> Reader:
        return Reader(self.backend, self.tile, [Scan(self.key) for _ in range(count)])
