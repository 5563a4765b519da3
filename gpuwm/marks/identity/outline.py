"""Finding the four straight edges of a picture that lies in perspective, on a plain fill or on clutter."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Planes, Shape
from gpuwm.backends.reference.edges import COVERED, FULL_SCORE
from gpuwm.marks.identity import thresholds
from gpuwm.marks.identity.geometry import Perspective

_LEAST_SIDE = 128  # of a plane; what lies within a smaller one has too few repeats of the tile
_LEAST_SPAN = 0.3  # of the plane's sides, for each of the outline's


class _Line(NamedTuple):
    """A left or right edge gives x from y, and a top or bottom one y from x."""

    start: float
    slope: float


def find_outlines(backend: Backend, planes: Planes) -> dict[int, Perspective]:
    """Each maps all of its plane onto what the outline holds."""
    rows = [row for row, shape in enumerate(planes.shapes) if min(shape) >= _LEAST_SIDE]
    if not rows:
        return {}
    edges = backend.download(backend.straight_edges(planes.subset(rows)))
    # One edge may be lost where the picture looks like its surroundings. The best line there is still a fair guess.
    is_sharp = np.sort(edges[..., 0], axis=1)[:, 1] >= thresholds.OUTLINE * FULL_SCORE
    outlines = {rows[at]: _outline(edges[at].tolist(), planes.shapes[rows[at]]) for at in np.flatnonzero(is_sharp)}
    return {row: outline for row, outline in outlines.items() if outline}


def _outline(edges: list[list[int]], shape: Shape) -> Perspective | None:
    height, width = shape
    left, right = _lines(edges[:2], height, width)
    top, bottom = _lines(edges[2:], width, height)
    if max(abs(left.slope), abs(right.slope)) * max(abs(top.slope), abs(bottom.slope)) > 0.5:
        return None
    top_left, top_right, bottom_left, bottom_right = (
        _crossing(side, end) for end in (top, bottom) for side in (left, right)
    )
    across = min((top_right - top_left).real, (bottom_right - bottom_left).real) / width
    down = min((bottom_left - top_left).imag, (bottom_right - top_right).imag) / height
    if min(across, down) < _LEAST_SPAN:
        return None
    return Perspective.onto(shape, top_left, top_right, bottom_left, bottom_right)


def _lines(opposite_edges: list[list[int]], length: int, depth: int) -> tuple[_Line, _Line]:
    near, far = (_Line(middle - slope / COVERED, 2 * slope / (COVERED * length)) for _, middle, slope in opposite_edges)
    return near, _Line(depth - far.start, -far.slope)


def _crossing(side: _Line, end: _Line) -> complex:
    x = (side.start + side.slope * end.start) / (1 - side.slope * end.slope)
    return complex(x, end.start + end.slope * x)
