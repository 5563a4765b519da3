"""Where a tile lies in a found picture."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from gpuwm.backends.planes import Shape
from gpuwm.backends.tables import MESH, TILE
from gpuwm.marks.orientation import axes

_LARGEST_VIEW = 1024  # pixels a side, after straightening
_NODES = MESH * np.indices((_LARGEST_VIEW // MESH + 1,) * 2).T + 0.5  # pixels are sampled at their centres
_FARTHEST = 130_000  # pixels, so that the kernel's products fit in 32 bits


@dataclass(frozen=True)
class Geometry:
    """What was done to a picture since it was marked."""

    scale: float  # of the width, against the working size at which it was marked
    aspect: float  # the height's scale over the width's
    rotation: float  # degrees anticlockwise, after any mirroring
    mirrored: bool
    offset: tuple[float, float]  # of the top left corner within the tile, in working pixels


@dataclass(frozen=True, eq=False)
class View:
    """A way to look at a picture: view point p shows picture point origin + p @ steps, as rows (x, y)."""

    steps: np.ndarray
    origin: np.ndarray

    @staticmethod
    @cache
    def reduced(factor: int) -> View:
        return View(factor * np.eye(2), np.zeros(2))

    @staticmethod
    def straightened(basis: np.ndarray, shape: Shape) -> tuple[View, Shape]:
        """Return the view in which the tile is square and 64 pixels again, and the size that it needs."""
        steps, extent = basis.astype(float) / TILE, np.array(shape[::-1])
        size = np.minimum(np.maximum(extent @ np.abs(_inverse(steps)), 8), _LARGEST_VIEW) // 8 * 8
        return View(steps, extent / 2 - size / 2 @ steps), (int(size[1]), int(size[0]))

    @cached_property
    def period(self) -> float:
        """The tile's longer edge in the picture."""
        return TILE * float(np.hypot(*self.steps.T).max())

    @cached_property
    def corner(self) -> np.ndarray:
        """Where the picture's top left corner lies in the view."""
        return -self.origin @ _inverse(self.steps)

    def moved(self, by: np.ndarray) -> View:
        return View(self.steps, self.origin + by)

    def upright(self, orientation: int, shift: np.ndarray) -> View:
        """Return the view that has the tile upright at its corner, if this one shows it so turned and shifted."""
        return View(axes(orientation) @ self.steps, self.origin + shift @ self.steps)

    def covering(self, shape: Shape, middle: np.ndarray) -> tuple[View, Shape, np.ndarray]:
        """Move by whole tiles, to show all of a picture or the most around `middle`. Also say where that then lies."""
        corners = np.array([(0, 0), (shape[1], 0), (0, shape[0]), shape[::-1], middle])
        *points, start = (corners - self.origin) @ _inverse(self.steps) / TILE
        reach = _LARGEST_VIEW / TILE / 2 - 1
        first = np.floor(np.maximum(np.min(points, axis=0) + 0.2, start - reach))
        across, down = TILE * np.maximum(np.ceil(np.minimum(np.max(points, axis=0) - 0.2, start + reach)) - first, 1)
        return self.moved(TILE * first @ self.steps), (int(down), int(across)), TILE * (start - first)

    def mesh(self, factor: int, shape: Shape, moves: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the kernel's mesh for a source that is the picture reduced by `factor`."""
        grid = -(-shape[0] // MESH) + 1, -(-shape[1] // MESH) + 1
        points = _NODES[: grid[0], : grid[1]].reshape(-1, 2) + moves
        places = ((self.origin + points @ self.steps) / factor - 0.5).clip(-_FARTHEST, _FARTHEST)
        return np.rint(256 * places).reshape(*grid, 2)

    @cached_property
    def geometry(self) -> Geometry:
        """Of an upright view."""
        right, down = self.steps
        x, y = (round(float(value), 1) % TILE for value in self.corner)
        return Geometry(
            scale=round(float(np.hypot(*right)), 3),
            aspect=round(float(np.hypot(*down) / np.hypot(*right)), 3),
            rotation=round(float(np.degrees(np.arctan2(down[0], down[1]))), 1) + 0.0,
            mirrored=bool(right[0] * down[1] < right[1] * down[0]),
            offset=(round(x, 1), round(y, 1)),
        )


def _inverse(steps: np.ndarray) -> np.ndarray:
    (a, b), (c, d) = steps.tolist()
    return np.array(((d, -b), (-c, a))) / (a * d - b * c)
