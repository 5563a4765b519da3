"""Finding a picture that lies in perspective on a plain fill, as augmentation leaves it, and making it a rectangle."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpuwm.arrays import Array
from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Planes, Shape
from gpuwm.backends.tables import MESH
from gpuwm.marks.identity.geometry import View

_LEAST_SIDE, _MOST_SIDE = 128, 2048
_FILL_NOISE = 6  # levels
_LINES = 24  # rows, and as many columns, along which the edges are looked for
_PAIRS = np.triu_indices(_LINES, _LINES // 4)  # of lines that are far enough apart to give a slope
_ON_EDGE, _LEAST_ON_EDGE = 1.2, 0.5  # pixels, and the share of lines that must meet an edge so nearly
_LEAST_SKEW, _MOST_SKEW = 0.025, 0.5  # of the shorter side. With less, tracking has served already.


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
    if not rows:
        return {}
    edges = [edge for row in rows for edge in _edge_points(backend, planes[row], int(corners[row, 0]))]
    lines = _straight_lines(*map(np.array, zip(*edges, strict=True)))
    outlines = (_outline(*lines[start : start + 4]) for start in range(0, len(lines), 4))
    return {row: outline for row, outline in zip(rows, outlines, strict=True) if outline}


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


class _Line(NamedTuple):
    start: float
    slope: float


def _edge_points(backend: Backend, plane: Array, fill: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield for the left, right, top and bottom edge some places along it, and where the fill ends there."""
    for turned in (plane, plane.T):
        step = len(turned) * 3 // 5 // _LINES
        first = (len(turned) - step * _LINES) // 2
        lines = backend.download(backend.xp.ascontiguousarray(turned[first : first + step * _LINES : step]))
        contrasts, places = np.abs(lines.astype(np.int16) - fill), first + step * np.arange(_LINES) + 0.5
        near, far = _fill_lengths(np.concatenate([contrasts, contrasts[:, ::-1]])).reshape(2, -1)
        yield places, near
        yield places, lines.shape[1] - far


def _fill_lengths(contrasts: np.ndarray) -> np.ndarray:
    """Resampling softens an edge, so it is taken to lie where half of the contrast is reached."""
    firsts = (contrasts > _FILL_NOISE).argmax(axis=1)
    near = contrasts[np.arange(len(firsts))[:, None], np.minimum(firsts[:, None] + (0, 1, 2), contrasts.shape[1] - 1)]
    return firsts + (2 * near >= near.max(axis=1, keepdims=True)).argmax(axis=1)


def _straight_lines(places: np.ndarray, values: np.ndarray) -> list[_Line | None]:
    """Fit one to each row. Where the picture itself looks like the fill, values lie far off, so start from medians."""
    first, second = _PAIRS
    rough_slopes = np.median((values[:, second] - values[:, first]) / (places[:, second] - places[:, first]), axis=1)
    offsets = values - rough_slopes[:, None] * places
    is_on_edge = np.abs(offsets - np.median(offsets, axis=1, keepdims=True)) < _ON_EDGE
    is_straight = (is_on_edge.mean(axis=1) >= _LEAST_ON_EDGE) & (np.abs(rough_slopes) <= 0.5)
    weights = is_on_edge / np.maximum(is_on_edge.sum(axis=1, keepdims=True), 1)
    mean_places, mean_values = (weights * places).sum(axis=1), (weights * values).sum(axis=1)
    centred = places - mean_places[:, None]
    slopes = (weights * centred * values).sum(axis=1) / ((weights * centred**2).sum(axis=1) + 1e-9)
    lines = map(_Line, (mean_values - slopes * mean_places).tolist(), slopes.tolist())
    return [line if holds else None for line, holds in zip(lines, is_straight, strict=True)]


def _outline(left: _Line | None, right: _Line | None, top: _Line | None, bottom: _Line | None) -> Outline | None:
    if not (left and right and top and bottom):
        return None
    outline = Outline(*(_crossing(side, end) for end in (top, bottom) for side in (left, right)))
    diagonal = outline.bottom_right - outline.top_left
    shorter = min(diagonal.real, diagonal.imag)
    is_plausible = shorter >= _LEAST_SIDE / 2 and _LEAST_SKEW <= abs(outline.skew) / shorter <= _MOST_SKEW
    return outline if is_plausible and _is_convex(outline) else None


def _crossing(side: _Line, end: _Line) -> complex:
    """A side gives x from y, and an end gives y from x."""
    x = (side.start + side.slope * end.start) / (1 - side.slope * end.slope)
    return complex(x, end.start + end.slope * x)


def _is_convex(outline: Outline) -> bool:
    around = np.array([outline.top_left, outline.top_right, outline.bottom_right, outline.bottom_left])
    edges = np.roll(around, -1) - around
    return bool(((edges.conj() * np.roll(edges, -1)).imag > 0).all())
