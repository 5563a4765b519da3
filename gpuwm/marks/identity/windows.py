"""Where in a picture the reader searches for a lattice, and at which reduction."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

from gpuwm.backends.planes import Shape
from gpuwm.marks.identity import thresholds
from gpuwm.marks.identity.lattice import LatticeLimits
from gpuwm.marks.identity.writer import reduction

LEAST_SIDE, _MOST_PIXELS = 40, 400_000  # after reducing
_SMALL = 120_000  # pixels. A larger picture is searched at half its working size, which is quicker and no worse.
_WINDOW = 176  # so small a part is near enough to affine, even in strong perspective
_NEAREST_WINDOWS = 0.45  # of their side; nearer ones show little that is new


class SearchWindow(NamedTuple):
    factor: int
    shape: Shape
    wanted: LatticeLimits
    left: int = 0
    top: int = 0


@lru_cache(256)
def whole(shape: Shape) -> list[SearchWindow]:
    if shape[0] * shape[1] < _SMALL:
        return _searchable([SearchWindow(1, shape, LatticeLimits(0, thresholds.LATTICE_IF_SMALL))])
    return _searchable([_middle(shape, 2 * reduction(shape))])


@lru_cache(256)
def other_sizes(shape: Shape) -> list[SearchWindow]:
    """Coarser for an enlarged detail, and finer for a part of a screen or of a large picture."""
    if shape[0] * shape[1] < _SMALL:
        return _searchable([SearchWindow(2, shape, LatticeLimits(40, thresholds.LATTICE))])
    usual = reduction(shape)
    factors = dict.fromkeys((usual, -(-usual // 2), -(-usual // 4))) if usual > 1 else ()
    return _searchable([_middle(shape, factor) for factor in factors])


@lru_cache(256)
def small_windows(shape: Shape) -> list[SearchWindow]:
    if min(shape) < _WINDOW or max(shape) < 1.5 * _WINDOW:
        return []
    usual, wanted = reduction(shape), LatticeLimits(20, thresholds.LATTICE_IN_WINDOW, multiples=6, most_stretch=1.6)
    height, width = (min(side, _WINDOW * usual) for side in shape)
    tops, lefts = _places(shape[0], height), _places(shape[1], width)
    return _searchable([SearchWindow(2 * usual, (height, width), wanted, left, top) for top in tops for left in lefts])


def parts(shape: Shape, share: int) -> list[SearchWindow]:
    """Nine halves or thirds."""
    part = (shape[0] // share, shape[1] // share)
    factor, spare = max(-(-reduction(shape) // 2), reduction(part)), (shape[0] - part[0], shape[1] - part[1])
    wanted, places = LatticeLimits(0, thresholds.LATTICE), (1, 0, 2)
    return _searchable(
        [SearchWindow(factor, part, wanted, spare[1] * x // 2, spare[0] * y // 2) for y in places for x in places]
    )


def _places(length: int, window: int) -> list[int]:
    """Out to the edges, since the tile shows best in a calm sky or background."""
    spare = length - window
    return sorted({0, spare, *([spare // 2] if spare // 2 >= _NEAREST_WINDOWS * window else [])})


def _middle(shape: Shape, factor: int) -> SearchWindow:
    """As much as is worth its time, and as near to a square as the picture allows."""
    most = _MOST_PIXELS * factor**2
    shorter = min(*shape, int(most**0.5))
    height, width = (
        shorter if side == min(shape) and shape[0] * shape[1] > most else min(side, most // shorter) for side in shape
    )
    wanted = LatticeLimits(0, thresholds.LATTICE)
    return SearchWindow(factor, (height, width), wanted, (shape[1] - width) // 2, (shape[0] - height) // 2)


def _searchable(windows: list[SearchWindow]) -> list[SearchWindow]:
    return [window for window in windows if min(window.shape) // window.factor >= LEAST_SIDE]
