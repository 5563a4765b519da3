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

    def window(self, left: int, top: int, shape: Shape) -> Plane:
        """Part of this plane. It is not aligned, so only `reduce` and `warp` may read it."""
        return Plane(self.offset + top * self.stride + left, shape[1], shape[0], self.stride, 0)


class Layout(tuple[Plane, ...]):
    @cached_property
    def table(self) -> np.ndarray:
        return np.fromiter(itertools.chain.from_iterable(self), np.int64, 5 * len(self)).reshape(-1, 5)

    @cached_property
    def columns(self) -> Plane:
        """One plane whose fields are arrays."""
        return Plane(*self.table.T)

    @cached_property
    def shapes(self) -> list[Shape]:
        return [(plane.height, plane.width) for plane in self]


@lru_cache(32)  # a stack's parts ask for the same few again and again
def lay_out(shapes: tuple[Shape, ...]) -> tuple[Layout, int]:
    """Return the table for planes of these shapes, and the size of their buffer."""
    layout: list[Plane] = []
    size = blocks = stride = 0
    for height, width in shapes:
        layout.append(Plane(size, width, height, stride := width + -width % 8, blocks))
        size, blocks = size + stride * (height + -height % 8), blocks + (height // 8) * (width // 8)
    return Layout(layout), size + stride  # a spare row, for the view of a window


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
        return self.layout[-1].blocks.stop

    @property
    def table(self) -> np.ndarray:
        return self.layout.table

    def subset(self, indices: Sequence[int]) -> Planes:
        """Return some of the planes, in the same buffer."""
        if len(indices) == len(self) and list(indices) == list(range(len(self))):
            return self
        return self.parts([self.layout[index] for index in indices])

    def parts(self, planes: Sequence[Plane]) -> Planes:
        layout, blocks = [], 0
        for offset, width, height, stride, _ in planes:
            layout.append(Plane(offset, width, height, stride, blocks))
            blocks += (height // 8) * (width // 8)
        return Planes(self.data, Layout(layout))
