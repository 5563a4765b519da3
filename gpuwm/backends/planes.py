"""A batch of luma planes of mixed sizes, in one buffer with a table of offsets."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gpuwm.arrays import Array

Shape = tuple[int, int]  # height, width
HEAD, REST_LINE, CLIPS_LINE, HEAD_DEPTH, HEAD_RUN = 15, 16, 17, 18, 16  # see kernels/head_layout.h
_READ_AHEAD = 64  # elements that a vector may load past the one that it needs


class Plane(NamedTuple):
    """One row of the table; the twin of `Plane` in kernels/common.h."""

    offset: int
    width: int
    height: int
    stride: int
    first_block: int

    @property
    def grid(self) -> Shape:
        """Rows and columns of whole 8x8 blocks."""
        return self.height // 8, self.width // 8

    @property
    def blocks(self) -> slice:
        """Where this plane lies in an array with one element for each block of the batch."""
        return slice(self.first_block, self.first_block + (self.height // 8) * (self.width // 8))


class Window(NamedTuple):
    """Part of one plane of a batch."""

    row: int
    left: int
    top: int
    height: int
    width: int


class Layout(Sequence[Plane]):
    """It lives in a table, since a search has thousands of planes and looks at few of them."""

    def __init__(self, offsets: np.ndarray, widths: np.ndarray, heights: np.ndarray, strides: np.ndarray) -> None:
        self.blocks = blocks = (heights >> 3) * (widths >> 3)
        self.table = np.empty((len(offsets), len(Plane._fields)), np.int64)
        self.table.T[:] = offsets, widths, heights, strides, blocks.cumsum() - blocks
        self.columns = Plane(*self.table.T)  # one plane whose fields are arrays
        self.block_count = int(blocks.sum())

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, index: int) -> Plane:  # type: ignore[override]
        return self._planes[index]

    @cached_property
    def _planes(self) -> list[Plane]:
        return list(map(Plane._make, self.table.tolist()))

    @cached_property
    def shapes(self) -> list[Shape]:
        return list(zip(self.table[:, 2].tolist(), self.table[:, 1].tolist(), strict=True))


@lru_cache(32)  # a stack's parts ask for the same few again and again
def lay_out(shapes: tuple[Shape, ...]) -> tuple[Layout, int]:
    """Return the table for planes of these shapes, and the size of their buffer."""
    heights, widths = _columns(shapes, 2)
    strides = widths + -widths % 8
    sizes = strides * (heights + -heights % 8)
    spare_row = int(strides[-1]) + _READ_AHEAD if shapes else 0  # for the view of a window
    return Layout(sizes.cumsum() - sizes, widths, heights, strides), int(sizes.sum()) + spare_row


def _columns(rows: Sequence[tuple[int, ...]], count: int) -> np.ndarray:
    return np.fromiter(itertools.chain.from_iterable(rows), np.int64, count * len(rows)).reshape(-1, count).T


@dataclass(frozen=True)
class Planes:
    data: Array
    layout: Layout

    def __len__(self) -> int:
        return len(self.layout)

    def __getitem__(self, index: int) -> Array:
        offset, width, height, stride, _ = self.layout[index]
        return self.data[offset : offset + height * stride].reshape(height, stride)[:, :width]

    @property
    def shapes(self) -> list[Shape]:
        return self.layout.shapes

    @property
    def block_count(self) -> int:
        return self.layout.block_count

    @property
    def table(self) -> np.ndarray:
        return self.layout.table

    def subset(self, indices: Sequence[int]) -> Planes:
        """Return some of the planes, in the same buffer."""
        if len(indices) == len(self) and list(indices) == list(range(len(self))):
            return self
        offsets, widths, heights, strides, _ = self.table.take(np.array(indices, np.int64), axis=0).T
        return Planes(self.data, Layout(offsets, widths, heights, strides))

    def windows(self, windows: Sequence[tuple[int, ...]]) -> Planes:
        """Take rows of `Window`. They lie unaligned in the same buffer, so only `reduce` and `warp` may read them."""
        rows, lefts, tops, heights, widths = _columns(windows, len(Window._fields))
        offsets, _, _, strides, _ = self.table.take(rows, axis=0).T
        return Planes(self.data, Layout(offsets + tops * strides + lefts, widths, heights, strides))


class Heads(NamedTuple):
    """What the ID needs of the luma blocks of some JPEGs; see kernels/head_layout.h."""

    planes: Planes  # int16. Sizes are in pixels, and strides in blocks.
    quantisations: np.ndarray  # int32, with a row of `Quantisation` (kernels/heads.h) for each picture

    def subset(self, indices: Sequence[int]) -> Heads:
        return Heads(self.planes.subset(indices), self.quantisations[indices])

    def lines(self, index: int, data: np.ndarray) -> np.ndarray:
        """Return a picture's part of a buffer like this one, by block row, line and block column."""
        offset, _, height, stride, _ = self.planes.layout[index]
        return data[offset:][: stored_head_rows(height) * HEAD_DEPTH * stride].reshape(-1, HEAD_DEPTH, stride)


def stored_head_rows(height: Array) -> Array:
    return (height + 31) // 32 * 4


def lay_out_heads(shapes: Sequence[Shape]) -> tuple[Layout, int]:
    heights, widths = _columns(shapes, 2)
    strides = -(-widths // (8 * HEAD_RUN)) * HEAD_RUN
    return with_spare_runs(widths, heights, strides, stored_head_rows(heights) * HEAD_DEPTH)


def with_spare_runs(widths: Array, heights: Array, strides: Array, rows: Array) -> tuple[Layout, int]:
    """Lay out so many rows of each plane, for kernels that load a block's neighbours without asking if it has any."""
    sizes = strides * rows
    return Layout(HEAD_RUN + sizes.cumsum() - sizes, widths, heights, strides), int(
        sizes.sum()
    ) + HEAD_RUN + _READ_AHEAD


def quantisations_of(steps: np.ndarray) -> np.ndarray:
    steps = steps[:, :HEAD].clip(1, 2047)
    return np.concatenate([steps, ((1 << 16) + steps // 2) // steps], axis=1, dtype=np.int32)
