"""Where in a picture the reader searches for the tile, and at which reduction."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

from gpuwm.backends.planes import Shape, Window
from gpuwm.marks.identity.lattice import LatticeLimits
from gpuwm.marks.identity.writer import reduction

_LEAST_SIDE, _MOST_PIXELS = 40, 400_000  # after reducing
_SMALL = 120_000  # pixels. A larger picture is first searched at half its working size, which is quicker and no worse.
_WINDOW = 176  # so small a part is near enough to affine, even in strong perspective
_WINDOW_PLACES = (0, 0.5, 1)  # out to the edges, since the tile shows best in a calm sky or background
_USUAL, _IN_SMALL, _IN_WINDOW = (
    LatticeLimits(0, 5.0),
    LatticeLimits(0, 3.5),
    LatticeLimits(20, 3.6, multiples=6, most_stretch=1.6),
)


class SearchWindow(NamedTuple):
    factor: int
    shape: Shape
    left: int = 0
    top: int = 0
    wanted: LatticeLimits = _USUAL
    spreads: bool = False  # whether what it finds is followed over all of the picture

    def within(self, picture: int) -> Window:
        return Window(picture, self.left, self.top, *self.shape)

    @property
    def is_searchable(self) -> bool:
        return min(self.shape) // self.factor >= _LEAST_SIDE


@lru_cache(256)
def rounds_of(shape: Shape) -> list[list[SearchWindow]]:
    """All of it first, then small windows for a warped picture, and then finer, for a part of a screen or of a large
    picture."""
    usual = reduction(shape)
    height, width = (min(side, _WINDOW * usual) for side in shape)
    tops, lefts = ({round(at * spare) for at in _WINDOW_PLACES} for spare in (shape[0] - height, shape[1] - width))
    windows = [
        SearchWindow(2 * usual, (height, width), left, top, _IN_WINDOW, True)
        for top in sorted(tops)
        for left in sorted(lefts)
    ]
    if shape[0] * shape[1] < _SMALL:
        halved = SearchWindow(2, shape, wanted=_USUAL._replace(least_edge=40))
        has_room = min(shape) >= _WINDOW and max(shape) >= 1.5 * _WINDOW
        return _searchable([[SearchWindow(1, shape, wanted=_IN_SMALL)], [halved], windows if has_room else []])
    finer = [[_middle(shape, factor)] for factor in dict.fromkeys((usual, -(-usual // 2), -(-usual // 4))) if usual > 1]
    return _searchable([[_middle(shape, 2 * usual)], windows, *finer])


def rounds_of_parts(shape: Shape) -> list[list[SearchWindow]]:
    """For a collage, or a picture on a page whose own pattern hides the tile's: halves, and then thirds."""
    rounds = []
    for share in (2, 3):
        part = (shape[0] // share, shape[1] // share)
        factor, spare = -(-reduction(shape) // 2), (shape[0] - part[0], shape[1] - part[1])
        factor = max(factor, reduction(part))
        rounds.append(
            [SearchWindow(factor, part, spare[1] * x // 2, spare[0] * y // 2) for y in (1, 0, 2) for x in (1, 0, 2)]
        )
    return _searchable(rounds)


def _middle(shape: Shape, factor: int) -> SearchWindow:
    """As much as is worth its time, and as near to a square as the picture allows."""
    most = _MOST_PIXELS * factor**2
    shorter = min(*shape, int(most**0.5))
    height, width = (
        shorter if side == min(shape) and shape[0] * shape[1] > most else min(side, most // shorter) for side in shape
    )
    return SearchWindow(factor, (height, width), (shape[1] - width) // 2, (shape[0] - height) // 2)


def _searchable(rounds: list[list[SearchWindow]]) -> list[list[SearchWindow]]:
    return [kept for windows in rounds if (kept := [window for window in windows if window.is_searchable])]
