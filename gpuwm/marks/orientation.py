"""The eight ways to turn and mirror a picture: bit 0 flips x, bit 1 flips y, and then bit 2 transposes."""

from __future__ import annotations

import numpy as np

from gpuwm.arrays import Array

ORIENTATIONS = range(8)


def orient(plane: Array, orientation: int) -> Array:
    flipped = plane[:: -1 if orientation & 2 else 1, :: -1 if orientation & 1 else 1]
    return flipped.T if orientation & 4 else flipped


def restore(plane: Array, orientation: int) -> Array:
    """Undo `orient`."""
    return orient(plane.T if orientation & 4 else plane, orientation & 3)


def axes(orientation: int) -> np.ndarray:
    """Return, as rows (x, y), where a step right and a step down in the oriented plane lead in the original."""
    steps = np.diag([-1 if orientation & 1 else 1, -1 if orientation & 2 else 1])
    return steps[::-1] if orientation & 4 else steps
