"""The 8x8 DCT as two integer matrix products. float64 holds them exactly, and has the fast product."""

from __future__ import annotations

import numpy as np

from gpuwm.backends.tables import DCT

_FIXED_ONE = 65536  # see kernels/steps/pieces.h


def to_blocks(plane: np.ndarray) -> np.ndarray:
    """Return a (rows, columns, 8, 8) view of the whole blocks."""
    rows, columns = plane.shape[0] // 8, plane.shape[1] // 8
    return plane[: 8 * rows, : 8 * columns].reshape(rows, 8, columns, 8).swapaxes(1, 2)


def forward_dct(blocks: np.ndarray) -> np.ndarray:
    """Turn (count, 8, 8) levels into (count, 64) coefficients, in sixteenths."""
    along_rows = _rounded_shift(blocks.reshape(-1, 8).astype(np.float64) @ DCT.T, 8)
    return _rounded_shift(DCT @ along_rows.reshape(-1, 8, 8), 12).astype(np.int32).reshape(-1, 64)


def inverse_dct(coefficients: np.ndarray) -> np.ndarray:
    along_columns = _rounded_shift(DCT.T @ coefficients.reshape(-1, 8, 8).astype(np.float64), 8)
    return _rounded_shift(along_columns.reshape(-1, 8) @ DCT, 20).astype(np.int16).reshape(-1, 8, 8)


def transform_blocks(values: np.ndarray, columns: int, is_inverse: bool) -> np.ndarray:
    """The same for floats, which are rounded to float32 after each pass. See `Backend.transform_blocks`."""

    def one_pass(lines: np.ndarray, cosines: np.ndarray, bits: int) -> np.ndarray:
        return _rounded_shift(np.trunc(lines, dtype=np.float64) @ cosines, bits).astype(np.float32)

    fixed = values * _FIXED_ONE
    if is_inverse:
        down = one_pass(fixed.reshape(-1, columns, 8, 8).swapaxes(2, 3), DCT, bits=8).swapaxes(2, 3)
        return (one_pass(down, DCT, bits=20).swapaxes(1, 2) * (16 / _FIXED_ONE)).ravel()
    across = one_pass(fixed.reshape(-1, 8, columns, 8), DCT.T, bits=8).transpose(0, 2, 3, 1)
    return (one_pass(across, DCT.T, bits=12).swapaxes(2, 3) / (16 * _FIXED_ONE)).ravel()


def _rounded_shift(values: np.ndarray, bits: int) -> np.ndarray:
    values *= 2.0**-bits
    values += 0.5
    return np.floor(values, out=values)
