"""The sharpest long, straight edge near each side of a plane. See kernels/steps/edges.h."""

from __future__ import annotations

import numpy as np

LINES, DEPTHS, SLOPES = 64, 128, 64
COVERED = 0.7  # of a side's length, in its middle
FULL_SCORE = 64 * LINES
_FAINT_STEP = 12  # levels; between flat areas, it scores a half
_SHIFTS = np.arange(-SLOPES, SLOPES + 1)[:, None] * (2 * np.arange(LINES) + 1 - LINES) + 32 >> 6


def straight_edges(plane: np.ndarray) -> list[list[int]]:
    """Return an `Edge` for the left, the right, the top and the bottom."""
    return [_left_edge(each) for each in (plane, plane[:, ::-1], plane.T, plane.T[:, ::-1])]


def _left_edge(plane: np.ndarray) -> list[int]:
    length, depth = plane.shape
    lines = length * (3 * LINES + 7 * (2 * np.arange(LINES) + 1)) // (20 * LINES)
    pixels = plane[lines].take(np.arange(-3, DEPTHS + SLOPES + 2), axis=1, mode="clip")
    steps = np.abs(np.diff(pixels.astype(np.int32)))
    # A step counts by how far it stands out from those beside it, so that texture scores little.
    sharpness = 64 * steps[:, 2:-2] // (steps[:, 2:-2] + steps[:, :-4] + steps[:, 4:] + _FAINT_STEP)
    sharpness[:, depth // 2 :] = 0
    padded = np.pad(sharpness, ((0, 0), (SLOPES, 0))).astype(np.uint8)
    stretches = np.lib.stride_tricks.sliding_window_view(padded, DEPTHS, axis=1)
    steepest = min(length // 9, SLOPES)  # 18 degrees
    sums = stretches[np.arange(LINES), SLOPES + _SHIFTS[SLOPES - steepest : SLOPES + steepest + 1]].sum(
        axis=1, dtype=np.int32
    )
    scores = sums.max(axis=0)
    best = int(scores.argmax())
    return [scores[best], best, int(sums[:, best].argmax()) - steepest if scores[best] else 0]
