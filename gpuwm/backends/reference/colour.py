"""Pixels to luma and back. See kernels/colour.h."""

from __future__ import annotations

import numpy as np


def luma(pixels: np.ndarray) -> np.ndarray:
    if pixels.shape[-1] <= 2:
        return pixels[..., 0]
    total = pixels[..., 0] * np.int32(19595)
    total += pixels[..., 1] * np.int32(38470)
    total += pixels[..., 2] * np.int32(7471)
    total += 32768
    total >>= 16
    return total.astype(np.uint8)


def recolour(pixels: np.ndarray, wanted: np.ndarray, exact: bool) -> np.ndarray:
    if pixels.shape[-1] <= 2:
        pixels[..., 0] = wanted
        return wanted
    _brighten(pixels, wanted)
    shown = luma(pixels)
    if not exact:
        return shown
    rows, columns = np.nonzero(shown != wanted)
    while len(rows):
        lagging, goal = pixels[rows, columns], wanted[rows, columns]
        _brighten(lagging, goal)
        pixels[rows, columns] = lagging
        missed = luma(lagging) != goal
        rows, columns = rows[missed], columns[missed]
    return wanted


def _brighten(pixels: np.ndarray, wanted: np.ndarray) -> None:
    amount = wanted.astype(np.int16) - luma(pixels)
    for channel in range(3):
        pixels[..., channel] = (pixels[..., channel] + amount).clip(0, 255)
