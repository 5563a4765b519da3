"""Looking for the pilot near its own place, two tiles by two at a time.

A bend that leaves the frame as it is smears the lattice away, and the fold with it. But it only shifts each small
window a little, and a known pattern shows there at a strength at which an autocorrelation shows nothing.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuwm.arrays import Array, Table
from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Planes
from gpuwm.backends.tables import TILE
from gpuwm.marks.identity import thresholds
from gpuwm.marks.identity.align import pilot_bands
from gpuwm.marks.identity.tile import Tile

_REACH = 5  # pixels
_MOST_MISSING = TILE // 4  # of a last patch
_MOST_TILES = 12  # a side


class LocalPilot(NamedTuple):
    strength: float
    middle: complex  # of its window
    shift: complex


def find_local_pilots(backend: Backend, tile: Tile, residuals: Planes) -> dict[int, LocalPilot]:
    """Return the strongest window of each plane that has any."""
    if not (rows := [row for row, shape in enumerate(residuals.shapes) if min(shape) >= 2 * TILE]):
        return {}
    planes = residuals.subset(rows)
    down, across = np.minimum((np.max(planes.shapes, axis=0) + _MOST_MISSING) // TILE, _MOST_TILES).tolist()
    pilots = _pilot(tile).on(backend.xp)[None].repeat(len(rows), axis=0)
    strengths = _window_strengths(backend, backend.match_patches(planes, (down, across), pilots, _REACH))
    flat = strengths.reshape(len(rows), -1)
    heights, places = backend.download_all(flat.max(axis=1), flat.argmax(axis=1))
    found = {}
    for at in np.flatnonzero(heights >= thresholds.LOCAL_PILOT):
        top, left, shift = np.unravel_index(places[at], strengths.shape[1:])
        y, x = divmod(int(shift), 2 * _REACH + 1)
        middle = TILE * complex(left + 1, top + 1)
        found[rows[at]] = LocalPilot(float(heights[at]), middle, complex(x - _REACH, y - _REACH))
    return found


def _window_strengths(backend: Backend, matches: Array) -> Array:
    """Return (planes, rows, columns, shifts) matches, in standard deviations."""
    xp, spreads = backend.xp, matches[..., -1:]
    evened = 1 / (spreads + spreads.max(axis=(1, 2), keepdims=True) / 6 + np.float32(1e-6))  # an empty patch stays so
    variances = _two_by_two((spreads * evened) * (spreads * evened))
    return _two_by_two(matches[..., :-1] * evened) / xp.sqrt(xp.maximum(variances, 1))


def _two_by_two(values: Array) -> Array:
    values = values[:, 1:] + values[:, :-1]
    return values[:, :, 1:] + values[:, :, :-1]


@lru_cache(4)
def _pilot(tile: Tile) -> Table:
    return Table(pilot_bands(tile)[0].view(np.float32).reshape(-1, 2), np.float32)
