"""The orthonormal 8x8 DCT of every block of NumPy or CuPy arrays.

It is the marks' own transform, whose cosines have 12 bits: a coefficient of 8-bit pixels is off by less than 0.5.
"""

from __future__ import annotations

import numpy as np

from gpuwm import backends
from gpuwm.arrays import Array
from gpuwm.errors import GpuwmError


def forward(planes: Array) -> Array:
    """Turn (..., H, W) values into (..., H/8, W/8, 8, 8) coefficients in float32, on the same device."""
    backend, values = backends.holding(planes, np.float32)
    if values.ndim < 2 or values.shape[-2] % 8 or values.shape[-1] % 8:
        raise GpuwmError(f"the last two sides must be multiples of 8, but the shape is {values.shape}")
    *leading, height, width = values.shape
    coefficients = backend.transform_blocks(values.reshape(-1), width // 8, is_inverse=False)
    return coefficients.reshape(*leading, height // 8, width // 8, 8, 8)


def inverse(coefficients: Array) -> Array:
    """Undo `forward`. The values are float32, and are neither rounded nor clipped."""
    backend, values = backends.holding(coefficients, np.float32)
    if values.ndim < 4 or values.shape[-2:] != (8, 8):
        raise GpuwmError(f"the shape must be (..., rows, columns, 8, 8), not {values.shape}")
    *leading, rows, columns, _, _ = values.shape
    return backend.transform_blocks(values.reshape(-1), columns, is_inverse=True).reshape(
        *leading, 8 * rows, 8 * columns
    )
