"""Folding residuals with regard to the direction of the texture at each place.

Grass and fur are loud in some directions and quiet in others. Each window of 16x16 pixels is weighed by its own
spectrum, so that the quiet ones count more. That gains about 5 % of signal, at many times the cost of a plain fold.
"""

from __future__ import annotations

import itertools

import numpy as np

from gpuwm.arrays import Array, Table
from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Planes
from gpuwm.backends.tables import TILE
from gpuwm.marks.identity.tracking import quarters_of

_CELL = 8  # a window is two by two of these, and the next starts one further on
_HIGHEST = 7  # cycles a window
_FLOOR, _EXPONENT = np.float32(0.1), np.float32(-0.7)  # a spectrum from so few pixels is not to be trusted in full
_QUADRANTS = list(itertools.product((0, 1), repeat=2))

_ALL = (np.mgrid[-_HIGHEST : _HIGHEST + 1, -_HIGHEST : _HIGHEST + 1].reshape(2, -1).T).astype(float)
_FREQUENCIES = np.array([each for each in _ALL if tuple(each) > (0, 0) and np.hypot(*each) <= _HIGHEST])


def _waves(down: int, across: int) -> Table:
    """Return one quadrant's share in the cosine and the sine of each frequency, under a sine window."""
    places = np.mgrid[:_CELL, :_CELL].reshape(2, -1).T + _CELL * np.array([down, across]) + 0.5
    window = np.sin(np.pi * places / (2 * _CELL)).prod(axis=1, keepdims=True)
    angles = np.pi / _CELL * places @ _FREQUENCIES.T
    return Table(window * np.hstack([np.cos(angles), np.sin(angles)]), np.float32)


def _smoothing() -> Table:
    """From squared cosines and sines to the mean power around each. A frequency and its opposite are one."""
    gaps = (_FREQUENCIES[:, None] + sign * _FREQUENCIES for sign in (1, -1))
    nearness = np.tile(sum(np.exp(-(gap**2).sum(axis=2) / 2) for gap in gaps), (2, 2))
    return Table(nearness / nearness.sum(axis=0), np.float32)


_WAVES, _SMOOTHING = [_waves(*quadrant) for quadrant in _QUADRANTS], _smoothing()


def folded_by_texture(backend: Backend, residuals: Planes) -> Array:
    """Return (planes, 4, 64, 64) floats: a tile for each quarter."""
    return backend.xp.stack([_folded(backend, residuals.subset([row])) for row in range(len(residuals))])


def _folded(backend: Backend, plane: Planes) -> Array:
    xp, tiny = backend.xp, np.float32(1e-6)
    height, width = (-(-side // TILE) * TILE for side in plane.shapes[0])
    rows, columns = height // _CELL, width // _CELL
    canvas = backend.on_canvas(plane, (height, width)).reshape(rows, _CELL, columns, _CELL)
    cells = xp.zeros((rows + 2, columns + 2, _CELL**2), np.float32)
    cells[1:-1, 1:-1] = canvas.transpose(0, 2, 1, 3).reshape(rows, columns, -1)
    parts = [(slice(down, down + rows + 1), slice(across, across + columns + 1)) for down, across in _QUADRANTS]

    spectra = sum(cells[part].reshape(-1, _CELL**2) @ waves.on(xp) for part, waves in zip(parts, _WAVES, strict=True))
    powers = (spectra * spectra) @ _SMOOTHING.on(xp)
    shares = powers / (powers.sum(axis=1, keepdims=True) + tiny)  # residuals are weighed by loudness already
    usual = shares.sum(axis=0) / (shares.sum() + tiny)
    weighed = spectra * (shares / (usual + tiny) + _FLOOR) ** _EXPONENT

    cells = xp.zeros(cells.shape, np.float32)
    for part, waves in zip(parts, _WAVES, strict=True):
        cells[part] += (weighed @ waves.on(xp).T).reshape(rows + 1, columns + 1, -1)
    across = TILE // _CELL
    repeats = cells[1:-1, 1:-1].reshape(-1, across, width // TILE, across, _CELL, _CELL).transpose(0, 2, 1, 4, 3, 5)
    in_quarter = quarters_of((height // TILE, width // TILE)) == np.arange(4)[:, None]
    return (backend.upload(in_quarter.astype(np.float32)) @ repeats.reshape(-1, TILE**2)).reshape(4, TILE, TILE)
