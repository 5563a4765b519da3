"""Where a tile lies in a found picture."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuwm.backends.planes import Shape
from gpuwm.backends.tables import TILE
from gpuwm.marks.orientation import axes

_LARGEST_VIEW = 1024  # pixels a side, after straightening


@dataclass(frozen=True)
class Geometry:
    """What was done to a picture since it was marked."""

    scale: float  # of the width, against the working size at which it was marked
    aspect: float  # the height's scale over the width's
    rotation: float  # degrees anticlockwise, after any mirroring
    mirrored: bool
    offset: tuple[float, float]  # of the top left corner within the tile, in working pixels


class View(NamedTuple):
    """A way to look at a picture: view point p shows picture point origin + p @ steps, as rows (x, y)."""

    steps: np.ndarray
    origin: np.ndarray

    @classmethod
    def reduced(cls, factor: int) -> View:
        return cls(factor * np.eye(2), np.zeros(2))

    @classmethod
    def straightened(cls, basis: np.ndarray, shape: Shape) -> tuple[View, Shape]:
        """Return the view in which the tile is square and 64 pixels again, and the size that it needs."""
        steps, extent = basis.astype(float) / TILE, np.array(shape[::-1])
        size = np.clip(extent @ np.abs(np.linalg.inv(steps)), 8, _LARGEST_VIEW) // 8 * 8
        return cls(steps, extent / 2 - size / 2 @ steps), (int(size[1]), int(size[0]))

    def warp(self, factor: int) -> np.ndarray:
        """Return the kernel's six coefficients for a source that is the picture reduced by `factor`."""
        first = (self.origin + self.steps.sum(axis=0) / 2) / factor - 0.5  # pixels are sampled at their centres
        return np.rint(np.c_[self.steps.T / factor, first].ravel() * 65536).astype(np.int64)

    def geometry(self, orientation: int, shift: np.ndarray) -> Geometry:
        right, down = axes(orientation) @ self.steps
        corner = -self.origin @ np.linalg.inv(self.steps)
        x, y = (round(float(value), 1) % TILE for value in (corner - shift) @ axes(orientation).T)
        return Geometry(
            scale=round(float(np.hypot(*right)), 3),
            aspect=round(float(np.hypot(*down) / np.hypot(*right)), 3),
            rotation=round(float(np.degrees(np.arctan2(down[0], down[1]))), 1) + 0.0,
            mirrored=bool(right[0] * down[1] < right[1] * down[0]),
            offset=(round(x, 1), round(y, 1)),
        )
