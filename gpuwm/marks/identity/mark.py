"""Writing, checking and reading the ID mark on batches of planes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Planes
from gpuwm.bch.arrays import Array
from gpuwm.keys import Key
from gpuwm.marks.identity import writer
from gpuwm.marks.identity.geometry import View
from gpuwm.marks.identity.reader import Attempt, Reader
from gpuwm.marks.identity.tile import CHIPS_A_BIT, PILOT, PILOT_CHIPS, UNIT, Tile
from gpuwm.marks.identity.word import Scan, codewords
from gpuwm.marks.keyed import keyed_bytes

_LEAST_PILOT = PILOT_CHIPS * UNIT // 2  # near five standard deviations, which a turned copy needs
_CLEAR = CHIPS_A_BIT * UNIT * 3 // 4  # a mean margin at which two wrong bits do no harm
_RIVAL_PILOT = 5.0  # chance reaches 4.5 at some shift, and a mark that just decodes has 6


class IdMark:
    def __init__(self, key: Key, backend: Backend) -> None:
        self.key, self.backend, self.tile = key, backend, Tile(key)
        # For rounding the change to a JPEG's quantiser steps, by block row, coefficient and block column.
        self.dither = np.tile(keyed_bytes(key, "id/rounding", 8, 16, 8), 2)

    def words(self, ids: Sequence[int]) -> np.ndarray:
        return codewords(self.key, ids)

    def embed(
        self, planes: Planes, words: np.ndarray, seeds: np.ndarray, pushes: Sequence[writer.Push]
    ) -> writer.Written:
        return writer.embed(self.backend, self.tile, planes, words, seeds, pushes)

    def earlier_ids(self, tiles: Array, suspect: Array) -> list[int | None]:
        """Return the ID that each picture already had under this key, unless it was resized since."""
        reader, backend = self.reader(len(tiles), _RIVAL_PILOT), self.backend
        if suspects := np.flatnonzero(backend.download(suspect)).tolist():
            chosen = tiles.take(backend.upload(np.array(suspects)), axis=0)
            reader.read_tiles(chosen, [Attempt(picture, View.reduced(1)) for picture in suspects])
        return [reading.id if reading else None for reading in reader.readings]

    def shortfalls(self, planes: Planes, words: np.ndarray, reach: Array) -> list[np.ndarray | None]:
        """Return None where the reader's first and plainest attempt gets the word, and else a correction."""
        working, _ = writer.to_working_size(self.backend, planes)
        sums = self.tile.plain_sums(self.tile.chips(self.backend.fold(working)))
        sums, reach = self.backend.download(self.backend.xp.stack([sums, reach]))
        margins = sums * writer.symbols_of(words)
        errors, clear = (margins[:, :PILOT] <= 0).sum(axis=1), margins[:, :PILOT].sum(axis=1) >= PILOT * _CLEAR
        held = (margins[:, PILOT] >= _LEAST_PILOT) & ((errors == 0) | clear & (errors <= 2))
        return [None if holds else writer.corrections(margins[i], reach[i]) for i, holds in enumerate(held)]

    def reader(self, count: int, floor: float = -np.inf) -> Reader:
        return Reader(self.backend, self.tile, [Scan(self.key) for _ in range(count)], floor)
