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
from gpuwm.backends.planes import Planes, Window
from gpuwm.backends.tables import TILE
from gpuwm.marks.identity.align import pilot_spectra
from gpuwm.marks.identity.tile import Tile

WINDOW = 2 * TILE
_REACH = 5  # pixels
_SHIFTS = np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1].reshape(2, -1)[::-1].T  # x, y
_LONGEST_SIDE = 12 * TILE
_LEAST_STRENGTH = 4.3  # in standard deviations; chance gives about 3.3


class LocalPilot(NamedTuple):
    strength: float
    left: int  # of its window
    top: int
    shift: complex


def find_local_pilots(backend: Backend, tile: Tile, residuals: Planes) -> dict[int, LocalPilot]:
    """Return the strongest window of each plane that has any."""
    rows = [row for row, shape in enumerate(residuals.shapes) if min(shape) >= WINDOW]
    at_once = max(backend.transform_pixels() // _LONGEST_SIDE**2, 1)
    found = {}
    for start in range(0, len(rows), at_once):
        chosen = rows[start : start + at_once]
        strengths = _window_strengths(backend, tile, residuals.subset(chosen))
        flat = strengths.reshape(len(chosen), -1)
        bests = backend.download(backend.xp.stack([flat.max(axis=1), flat.argmax(axis=1).astype(np.float32)], axis=1))
        for row, (strength, place) in zip(chosen, bests.tolist(), strict=True):
            if strength >= _LEAST_STRENGTH:
                down, across, shift = np.unravel_index(int(place), strengths.shape[1:])
                found[row] = LocalPilot(strength, TILE * int(across), TILE * int(down), complex(*_SHIFTS[shift]))
    return found


def _window_strengths(backend: Backend, tile: Tile, residuals: Planes) -> Array:
    """Return (planes, rows, columns, shifts) matches, in standard deviations."""
    xp, tiny = backend.xp, np.float32(1e-6)
    sides = np.minimum(residuals.shapes, _LONGEST_SIDE).tolist()
    parts = residuals.windows([Window(row, 0, 0, height, width) for row, (height, width) in enumerate(sides)])
    rows, columns = (-(-max(sides) // TILE) for sides in zip(*parts.shapes, strict=True))
    canvases = backend.on_canvas(parts, (rows * TILE, columns * TILE))
    patches = canvases.reshape(-1, rows, TILE, columns, TILE).transpose(0, 1, 3, 2, 4).reshape(-1, TILE * TILE)
    matches = (patches @ _shifted_pilots(tile).on(xp)).reshape(len(parts), rows, columns, -1)
    norms = xp.sqrt((patches * patches).sum(axis=1)).reshape(len(parts), rows, columns, 1)
    evened = 1 / (norms + norms.max(axis=(1, 2), keepdims=True) / 6 + tiny)  # an empty patch stays empty
    matches, variances = matches * evened, (norms * evened) * (norms * evened)
    unit = _total(matches * matches) / (len(_SHIFTS) * _total(variances) + tiny)
    return _two_by_two(matches) / xp.sqrt(unit * xp.maximum(_two_by_two(variances), 1) + tiny * tiny)


def _total(values: Array) -> Array:
    return values.sum(axis=(1, 2, 3), keepdims=True)


def _two_by_two(values: Array) -> Array:
    values = values[:, 1:] + values[:, :-1]
    return values[:, :, 1:] + values[:, :, :-1]


@lru_cache(4)
def _shifted_pilots(tile: Tile) -> Table:
    pilot = np.fft.irfft2(pilot_spectra(tile).host[0].conj())
    pilot /= np.linalg.norm(pilot)
    return Table(np.stack([np.roll(pilot, (y, x), (0, 1)).ravel() for x, y in _SHIFTS], axis=1), np.float32)
