"""Where in a picture the reader searches for the tile, and at which reduction."""

from __future__ import annotations

from typing import NamedTuple

from gpuwm.backends.planes import Plane, Shape
from gpuwm.marks.identity.lattice import LONGEST_EDGE
from gpuwm.marks.identity.writer import reduction

_LEAST_SIDE, _MOST_PIXELS = 40, 2_400_000  # after reducing
_PARTS = ((1, 1), (0, 0), (2, 0), (0, 2), (2, 2))  # in halves of the margin: the middle, then each corner


class Look(NamedTuple):
    factor: int
    shape: Shape
    left: int = 0
    top: int = 0
    least_edge: int = 0  # an earlier look has dealt with smaller tiles

    def within(self, plane: Plane) -> Plane:
        return plane.window(self.left, self.top, self.shape)

    @property
    def is_searchable(self) -> bool:
        pixels = self.shape[0] * self.shape[1]
        return min(self.shape) // self.factor >= _LEAST_SIDE and pixels <= _MOST_PIXELS * self.factor**2


def looks_at(shape: Shape) -> list[Look]:
    """The working size first; half of it for an enlarged detail; then finer, for a picture on a screen."""
    usual = reduction(shape)
    finer = (Look(-(-usual // divisor), shape) for divisor in (2, 4))
    looks = dict.fromkeys([Look(usual, shape), Look(2 * usual, shape, least_edge=LONGEST_EDGE // 3), *finer])
    return [look for look in looks if look.is_searchable]


def looks_at_parts(shape: Shape) -> list[Look]:
    """For a picture on a page, whose own pattern hides the tile's."""
    part = (shape[0] * 3 // 5, shape[1] * 3 // 5)
    factor, spare_height, spare_width = -(-reduction(part) // 2), shape[0] - part[0], shape[1] - part[1]
    looks = (Look(factor, part, spare_width * across // 2, spare_height * down // 2) for across, down in _PARTS)
    return [look for look in looks if look.is_searchable]
