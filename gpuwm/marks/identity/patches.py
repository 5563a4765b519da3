"""Showing pictures as their leads see them, and cutting such views into patches of one tile each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from gpuwm.arrays import Array
from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Planes, Shape
from gpuwm.backends.tables import MESH, TILE
from gpuwm.marks.identity.geometry import View, meshes_of
from gpuwm.marks.identity.leads import Lead, Patchwork

_LONGEST_STEP = 1.25  # of a warp, in its source's pixels; a longer one would alias them


def averaging(view: View, shape: Shape) -> int:
    """Return the factor by which a picture is reduced before it is seen through a view."""
    return max(min(math.ceil(min(abs(view.right), abs(view.down)) / _LONGEST_STEP), min(shape) // 8), 1)


def lay_patches(lead: Lead, picture: Shape) -> complex:
    """Give an upright lead a patchwork over as much of its picture as fits. Return where its middle lies in that."""
    height, width = lead.perspective.shape if lead.perspective else picture
    middle = complex(width, height) / 2 if lead.middle is None else lead.middle
    lead.view, shape, start = lead.view.covering((height, width), middle)
    rows, columns = np.indices((shape[0] // TILE, shape[1] // TILE)).reshape(2, -1)
    distances = np.abs(TILE * (columns + 0.5 + 1j * (rows + 0.5)) - start)
    weights = lead.polarity * np.clip((lead.radius - distances) / TILE + 0.75, 0, 1)
    lead.patchwork = Patchwork(shape, weights, np.zeros((shape[0] // MESH + 1, shape[1] // MESH + 1, 2)))
    return start


class Patches:
    """The patches of several leads, in one grid that has room for each."""

    def __init__(self, backend: Backend, leads: Sequence[Lead], factors: Sequence[int]) -> None:
        self._backend, self._patchworks = backend, [lead.patchwork for lead in leads if lead.patchwork]
        self._shapes = [each.shape for each in self._patchworks]
        views, perspectives = [lead.view for lead in leads], [lead.perspective for lead in leads]
        moves = [each.node_moves for each in self._patchworks]
        self._meshes = meshes_of(views, perspectives, factors, self._shapes, moves)
        rows, columns = (np.max(self._shapes, axis=0) // TILE).tolist()
        self.grid = rows, columns

    def warped(self, sources: Planes) -> Planes:
        return self._backend.warp(sources, self._meshes, self._shapes)

    def cut(self, warped: Planes) -> Array:
        """Return (leads, patches, 64, 64) floats, around mid-grey."""
        rows, columns = self.grid
        canvases = self._backend.on_canvas(warped, (rows * TILE, columns * TILE))
        patches = canvases.reshape(-1, rows, TILE, columns, TILE).transpose(0, 1, 3, 2, 4)
        return self._backend.xp.ascontiguousarray(patches).reshape(-1, rows * columns, TILE, TILE)

    def quarter_weights(self) -> np.ndarray:
        """Return (leads, 4, patches): each patch counts in the quarter that it lies in."""
        weights = np.zeros((len(self._shapes), 4, *self.grid), np.float32)
        for own, each in zip(weights, self._patchworks, strict=True):
            own[_quarters(each.shape)] = each.weights / (np.abs(each.weights).max() + 1e-9)
        return weights.reshape(len(weights), 4, -1)

    def folded(self, patches: Array) -> Array:
        """Return the weighted sum of each quarter's patches."""
        flat = patches.reshape(*patches.shape[:2], -1)
        return (self._backend.upload(self.quarter_weights()) @ flat).reshape(-1, 4, TILE, TILE)


@lru_cache(256)
def _quarters(shape: Shape) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the quarter, the row and the column of each patch."""
    down, across = shape[0] // TILE, shape[1] // TILE
    rows, columns = np.indices((down, across)).reshape(2, -1)
    return 2 * (2 * rows >= down) + (2 * columns >= across), rows, columns
