"""Whitening a plane by the texture at each place. See kernels/steps/texture.h.

Grass and fur are loud in some directions and quiet in others. Every window of 5x5 pixels is sorted into a class by its
direction, and multiplied by that class's inverse covariance, which turns down what is usual there.
"""

from __future__ import annotations

import numpy as np

from gpuwm.backends.tables import OUTSIDE

WINDOW, TEXTURES = 5, 7  # six directions, and windows that have none
REGION = 60
QUIETEST = 0.3  # variance; rounding and the mark itself leave so much
_EXPONENT = -0.75  # the inverse variance, times the writer's gain, which rises with texture
_DIRECTIONS = np.array([(16, 0), (8, 14), (-8, 14), (-16, 0), (-8, -14), (8, -14)])  # of twice the angle, times 16
_ROWS_AT_ONCE = 64


def textures_of(windows: np.ndarray) -> np.ndarray:
    """Return the class of each of (windows, 5, 5) int32. A direction must hold about a third of its slopes' power."""
    falling = windows[:, 1:, 1:] - windows[:, :-1, :-1]
    rising = windows[:, :-1, 1:] - windows[:, 1:, :-1]
    across, down = falling + rising, falling - rising
    across_squared, down_squared, both = (each.sum(axis=(1, 2)) for each in (across**2, down**2, across * down))
    merits = np.c_[across_squared - down_squared, 2 * both] @ _DIRECTIONS.T
    has_direction = merits.max(axis=1) > 11 * (across_squared + down_squared) // 2
    return np.where(has_direction, merits.argmax(axis=1), TEXTURES - 1)


def residuals(plane: np.ndarray, inverses: np.ndarray) -> np.ndarray:
    padded = np.pad(plane, WINDOW - 1, "reflect")
    sums = np.zeros(padded.shape, np.float32)
    for top in range(0, len(padded) - WINDOW + 1, _ROWS_AT_ONCE):
        stripe = padded[top : top + _ROWS_AT_ONCE + WINDOW - 1].astype(np.int32)
        windows = np.lib.stride_tricks.sliding_window_view(stripe, (WINDOW, WINDOW))
        down, across = windows.shape[:2]
        scores = _scores(windows.reshape(-1, WINDOW, WINDOW), inverses).reshape(windows.shape)
        for y, x in np.ndindex(WINDOW, WINDOW):
            sums[top + y : top + y + down, x : x + across] += scores[..., y, x]
    return np.rint(OUTSIDE + 2 * sums[WINDOW - 1 : 1 - WINDOW, WINDOW - 1 : 1 - WINDOW]).clip(0, 255)


def _scores(windows: np.ndarray, inverses: np.ndarray) -> np.ndarray:
    textures = textures_of(windows)
    values = (windows - windows[:, WINDOW // 2, WINDOW // 2, None, None]).reshape(len(windows), -1).astype(np.float32)
    scores = np.empty_like(values)
    for texture, inverse in enumerate(inverses):
        scores[textures == texture] = values[textures == texture] @ inverse
    return scores * ((scores * values).mean(axis=1, keepdims=True) + QUIETEST) ** _EXPONENT
