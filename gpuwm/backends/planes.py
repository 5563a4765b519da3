"""A batch of luma planes of mixed sizes, in one buffer with a table of offsets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuwm.bch.arrays import Array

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


def lay_out(shapes: Sequence[Shape]) -> tuple[list[Plane], int]:
    """Return the table for planes of these shapes, and the size of their buffer."""
    layout: list[Plane] = []
    size = 0
    for height, width in shapes:
        layout.append(Plane(size, width, height, width + -width % 8, layout[-1].blocks.stop if layout else 0))
        size += layout[-1].stride * (height + -height % 8)
    return layout, size + (layout[-1].stride if layout else 0)  # a spare row, for the view of a window


@dataclass(frozen=True)
class Planes:
    data: Array
    layout: list[Plane]

    def __len__(self) -> int:
        return len(self.layout)

    def __getitem__(self, index: int) -> Array:
        offset, width, height, stride, _ = self.layout[index]
        return self.data[offset : offset + height * stride].reshape(height, stride)[:, :width]

    @property
    def shapes(self) -> list[Shape]:
        return [(plane.height, plane.width) for plane in self.layout]

    @property
    def block_count(self) -> int:
        return self.layout[-1].blocks.stop

    @property
    def table(self) -> np.ndarray:
        return np.array(self.layout, np.int64)

    def subset(self, indices: Sequence[int]) -> Planes:
        """Return some of the planes, in the same buffer."""
        return self.parts([self.layout[index] for index in indices])

    def parts(self, planes: Sequence[Plane]) -> Planes:
        layout: list[Plane] = []
        for plane in planes:
            layout.append(Plane(*plane[:4], layout[-1].blocks.stop if layout else 0))
        return Planes(self.data, layout)
