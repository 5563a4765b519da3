"""Finding a picture that lies in perspective on a plain fill, as augmentation leaves it, and making it a rectangle."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Planes, Shape
from gpuwm.backends.tables import MESH
from gpuwm.marks.identity.geometry import View

_LEAST_SIDE, _MOST_SIDE = 128, 2048
_FILL_NOISE = 6  # levels
_LINES = 24  # rows, and as many columns, along which the edges are looked for
_ON_EDGE, _LEAST_ON_EDGE = 1.2, 0.5  # pixels, and the share of lines that must meet an edge so nearly
_LEAST_SKEW, _MOST_SKEW = 0.01, 0.5  # of the shorter side. With less, an affine map has served already.


class Outline(NamedTuple):
    """Its corners, as x + iy."""

    top_left: complex
    top_right: complex
    bottom_left: complex
    bottom_right: complex

    @property
    def skew(self) -> complex:
        """Zero for a parallelogram."""
        return self.top_left - self.top_right - self.bottom_left + self.bottom_right

    def nearest_view(self, shape: Shape) -> View:
        right = (self.top_right - self.top_left + self.skew / 2) / shape[1]
        down = (self.bottom_left - self.top_left + self.skew / 2) / shape[0]
        return View(right, down, self.top_left - self.skew / 4)

    def points(self, across: np.ndarray, down: np.ndarray) -> np.ndarray:
        """Map the unit square onto it, in perspective."""
        sides = np.array([self.top_right - self.bottom_right, self.bottom_left - self.bottom_right])
        by_across, by_down = np.linalg.solve([sides.real, sides.imag], [self.skew.real, self.skew.imag])
        right = (1 + by_across) * self.top_right - self.top_left
        below = (1 + by_down) * self.bottom_left - self.top_left
        return (self.top_left + across * right + down * below) / (1 + across * by_across + down * by_down)


def find_outlines(backend: Backend, planes: Planes) -> dict[int, Outline]:
    offsets, widths, heights, strides, _ = planes.table.T
    last_rows = offsets + (heights - 1) * strides
    places = np.stack([offsets, offsets + widths - 1, last_rows, last_rows + widths - 1], axis=1)
    corners = backend.download(planes.data.take(backend.upload(places)))
    fits = (np.minimum(widths, heights) >= _LEAST_SIDE) & (np.maximum(widths, heights) <= _MOST_SIDE)
    rows = np.flatnonzero(fits & (np.ptp(corners, axis=1) <= _FILL_NOISE / 2)).tolist()
    return {row: found for row in rows if (found := _outline(backend, planes, row, int(corners[row, 0])))}


def rectified(backend: Backend, planes: Planes, outlines: Sequence[Outline]) -> Planes:
    """Stretch each outline over all of its plane."""
    side = -(-max(map(max, planes.shapes)) // MESH) + 1
    meshes = np.zeros((len(planes), side, side, 2), np.int32)
    for mesh, outline, (height, width) in zip(meshes, outlines, planes.shapes, strict=True):
        across, down = ((np.arange(0, length + MESH, MESH) + 0.5) / length for length in (width, height))
        points = outline.points(across[None], down[:, None])
        places = np.dstack([points.real, points.imag]).clip(-_MOST_SIDE, 2 * _MOST_SIDE) - 0.5
        mesh[: len(down), : len(across)] = np.rint(256 * places)
    return backend.warp(planes, meshes, planes.shapes)


def _outline(backend: Backend, planes: Planes, row: int, fill: int) -> Outline | None:
    edges = []
    for plane in (planes[row], planes[row].T):
        chosen = slice(len(plane) // 5, len(plane) * 4 // 5, len(plane) * 3 // 5 // _LINES)
        lines = backend.download(backend.xp.ascontiguousarray(plane[chosen]))
        contrasts, places = np.abs(lines.astype(int) - fill), np.arange(len(plane))[chosen] + 0.5
        near = _straight_line(places, _fill_lengths(contrasts))
        far = near and _straight_line(places, lines.shape[1] - _fill_lengths(contrasts[:, ::-1]))
        if not (near and far):
            return None
        edges.append((near, far))
    sides, ends = edges
    outline = Outline(*(_crossing(side, end) for end in ends for side in sides))
    diagonal = outline.bottom_right - outline.top_left
    shorter = min(diagonal.real, diagonal.imag)
    is_plausible = shorter >= _LEAST_SIDE / 2 and _LEAST_SKEW <= abs(outline.skew) / shorter <= _MOST_SKEW
    return outline if is_plausible and _is_convex(outline) else None


class _Line(NamedTuple):
    start: float
    slope: float


def _fill_lengths(contrasts: np.ndarray) -> np.ndarray:
    """Resampling softens an edge, so it is taken to lie where half of the contrast is reached."""
    firsts = (contrasts > _FILL_NOISE).argmax(axis=1)
    near = np.take_along_axis(contrasts, np.minimum(firsts[:, None] + np.arange(3), contrasts.shape[1] - 1), axis=1)
    return firsts + (2 * near >= near.max(axis=1, keepdims=True)).argmax(axis=1)


def _straight_line(places: np.ndarray, values: np.ndarray) -> _Line | None:
    """Where the picture itself looks like the fill, values lie far off, so start from medians."""
    first, second = np.triu_indices(len(places), len(places) // 4)
    slope = np.median((values[second] - values[first]) / (places[second] - places[first]))
    offsets = values - slope * places
    is_on_edge = np.abs(offsets - np.median(offsets)) < _ON_EDGE
    if is_on_edge.mean() < _LEAST_ON_EDGE or abs(slope) > 0.5:
        return None
    return _Line(*np.polynomial.polynomial.polyfit(places[is_on_edge], values[is_on_edge], 1).tolist())


def _crossing(side: _Line, end: _Line) -> complex:
    """A side gives x from y, and an end gives y from x."""
    x = (side.start + side.slope * end.start) / (1 - side.slope * end.slope)
    return complex(x, end.start + end.slope * x)


def _is_convex(outline: Outline) -> bool:
    around = np.array([outline.top_left, outline.top_right, outline.bottom_right, outline.bottom_left])
    edges = np.roll(around, -1) - around
    return bool(((edges.conj() * np.roll(edges, -1)).imag > 0).all())
