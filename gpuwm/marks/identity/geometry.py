"""Where a tile lies in a found picture. A point or a step is the complex number x + iy."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuwm.backends.planes import Shape
from gpuwm.backends.tables import MESH, TILE
from gpuwm.marks.orientation import ORIENTATIONS, axes

LARGEST_VIEW = 1024  # pixels a side, after straightening
_TURNED_AXES = [[complex(*step) for step in axes(orientation)] for orientation in ORIENTATIONS]
_LEAST_DEPTH = 0.05  # a view may reach past the horizon
_SLIVER = 0.01  # of a tile; so little of a picture is not worth a row of patches
_FARTHEST = 130_000  # pixels, so that the kernel's products fit in 32 bits


@dataclass(frozen=True)
class Geometry:
    """What was done to a picture since it was marked."""

    scale: float  # of the width, against the working size at which it was marked
    aspect: float  # the height's scale over the width's
    rotation: float  # degrees anticlockwise, after any mirroring
    mirrored: bool
    offset: tuple[float, float]  # of the top left corner within the tile, in working pixels


class View(NamedTuple):
    """A way to look at a picture: where the view's corner lies in it, and where a step right or down leads."""

    right: complex
    down: complex
    origin: complex = 0j

    @staticmethod
    @lru_cache(64)
    def reduced(factor: int) -> View:
        return View(complex(factor, 0), complex(0, factor))

    @staticmethod
    def straightened(right_edge: complex, down_edge: complex, shape: Shape, largest: int) -> tuple[View, Shape]:
        """Return the view in which the tile is square and 64 pixels again, and the size that it needs."""
        right = right_edge / TILE
        down = down_edge / TILE
        height, width = shape
        area = abs(_cross(right, down))
        across = _view_side((width * abs(down.imag) + height * abs(down.real)) / area, largest)
        along = _view_side((width * abs(right.imag) + height * abs(right.real)) / area, largest)
        return View(right, down, (complex(width, height) - across * right - along * down) / 2), (along, across)

    @property
    def period(self) -> float:
        """The tile's longer edge in the picture."""
        return TILE * max(abs(self.right), abs(self.down))

    @property
    def corner(self) -> complex:
        """Where the picture's top left corner lies in the view."""
        return self._in_view(0j)

    def moved(self, by: complex) -> View:
        return View(self.right, self.down, self.origin + by)

    def through(self, frame: View) -> View:
        """Return the view of the picture, if this one looks at what `frame` shows of it."""
        return View(frame._step(self.right), frame._step(self.down), frame.origin + frame._step(self.origin))

    def upright(self, orientation: int, shift: complex) -> View:
        """Return the view that has the tile upright at its corner, if this one shows it so turned and shifted."""
        right, down = _TURNED_AXES[orientation]
        return View(self._step(right), self._step(down), self.origin + self._step(shift))

    def covering(self, shape: Shape, middle: complex) -> tuple[View, Shape, complex]:
        """Move by whole tiles, to show all of a picture or the most around `middle`. Also say where that then lies."""
        corners = [self._in_view(complex(x, y)) / TILE for x in (0, shape[1]) for y in (0, shape[0])]
        start = self._in_view(middle) / TILE
        left, columns = _covering_tiles([corner.real for corner in corners], start.real)
        top, rows = _covering_tiles([corner.imag for corner in corners], start.imag)
        first = complex(left, top)
        return self.moved(self._step(TILE * first)), (TILE * rows, TILE * columns), TILE * (start - first)

    def _step(self, step: complex) -> complex:
        return step.real * self.right + step.imag * self.down

    def _in_view(self, point: complex) -> complex:
        offset = point - self.origin
        return complex(_cross(offset, self.down), _cross(self.right, offset)) / _cross(self.right, self.down)


class Perspective(NamedTuple):
    """From a rectified copy to the picture: (origin + x right + y down) / (1 + x tilt.real + y tilt.imag)."""

    shape: Shape  # of the copy
    origin: complex
    right: complex
    down: complex
    tilt: complex

    @staticmethod
    def onto(
        shape: Shape, top_left: complex, top_right: complex, bottom_left: complex, bottom_right: complex
    ) -> Perspective:
        skew = top_left - top_right - bottom_left + bottom_right
        up, left = top_right - bottom_right, bottom_left - bottom_right
        by_x, by_y = _cross(skew, left) / _cross(up, left), _cross(up, skew) / _cross(up, left)
        right, down = (1 + by_x) * top_right - top_left, (1 + by_y) * bottom_left - top_left
        height, width = shape
        return Perspective(shape, top_left, right / width, down / height, complex(by_x / width, by_y / height))

    @staticmethod
    def tilted(shape: Shape, tilt: complex) -> Perspective:
        """It leaves the middle as it is. The tilt is how far the depth differs at the right and the bottom edge."""
        middle = complex(shape[1], shape[0]) / 2
        slope = complex(tilt.real / middle.real, tilt.imag / middle.imag)
        depth = 1 - tilt.real - tilt.imag  # at the top left corner
        right = (1 + middle * slope.real) / depth
        down = (1j + middle * slope.imag) / depth
        return Perspective(shape, middle - middle / depth, right, down, slope / depth)

    @property
    def in_the_middle(self) -> View:
        """The affine map that agrees with it there."""
        middle = complex(self.shape[1], self.shape[0]) / 2
        here, right, below = self.points(middle + np.array([0, 1, 1j])).tolist()
        view = View(right - here, below - here)
        return view.moved(here - view._step(middle))

    def enlarged(self, factor: int) -> Perspective:
        return Perspective(self.shape, self.origin * factor, self.right * factor, self.down * factor, self.tilt)

    def points(self, places: np.ndarray) -> np.ndarray:
        depths = np.maximum(1 + places.real * self.tilt.real + places.imag * self.tilt.imag, _LEAST_DEPTH)
        return (self.origin + places.real * self.right + places.imag * self.down) / depths


@lru_cache(64)  # most pictures are read as they were written
def geometry_of(upright: View) -> Geometry:
    right, down, corner = upright.right, upright.down, upright.corner
    x, y = (round(round(value, 1) % TILE, 1) for value in (corner.real, corner.imag))
    return Geometry(
        scale=round(abs(right), 3),
        aspect=round(abs(down) / abs(right), 3),
        rotation=round(math.degrees(math.atan2(down.real, down.imag)), 1) + 0.0,
        mirrored=_cross(right, down) < 0,
        offset=(x, y),
    )


def meshes_of(
    views: Sequence[View],
    perspectives: Sequence[Perspective | None],
    factors: Sequence[int],
    shapes: Sequence[Shape],
    moves: Sequence[np.ndarray] = (),
) -> np.ndarray:
    """Return the kernel's meshes, for sources that are the pictures reduced by `factors`.

    `moves` has for each view a grid of (x, y), by which its nodes are moved.
    """
    side = -(-max(map(max, shapes)) // MESH) + 1
    nodes = MESH * np.indices((side, side)).T + 0.5  # pixels are sampled at their centres
    points = np.repeat(nodes[None], len(views), axis=0) if moves else nodes[None]
    for own, move in zip(points, moves, strict=False):
        own[: move.shape[0], : move.shape[1]] += move
    maps = np.array(views).view(float).reshape(-1, 3, 2)
    places = points.reshape(len(points), -1, 2) @ maps[:, :2]
    places += maps[:, 2:]
    for own, perspective in zip(places.view(complex), perspectives, strict=True):
        if perspective:
            own[...] = perspective.points(own)
    places *= 256 / np.array(factors)[:, None, None]
    places -= 128
    places.clip(-256 * _FARTHEST, 256 * _FARTHEST, out=places)
    return np.rint(places).astype(np.int32).reshape(-1, side, side, 2)


def _cross(first: complex, second: complex) -> float:
    return first.real * second.imag - first.imag * second.real


def _view_side(needed: float, largest: int) -> int:
    return int(min(max(needed, 8), largest)) // 8 * 8


def _covering_tiles(corners: list[float], start: float) -> tuple[int, int]:
    """Along one axis, return the first tile and their count."""
    reach = LARGEST_VIEW / TILE / 2 - 1
    first = math.floor(max(min(corners) + _SLIVER, start - reach))
    return first, max(math.ceil(min(max(corners) - _SLIVER, start + reach)) - first, 1)
