"""Another grey for a noisy colour picture.

A mark moves all channels alike, so any mix of them whose weights sum to 1 shows it in full. Luma leans on green. Where
each channel has noise of its own, an even mix has a quarter less of it.
"""

from __future__ import annotations

import numpy as np

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_SAMPLE = 128  # pixels a side
_WORTH_READING = 0.85  # of luma's power; even noise gives 0.75, and a clean photo seldom under 0.9
_RIDGE = 0.01  # so that a channel which compression has emptied is not trusted without limit


def quietest_mix(samples: np.ndarray) -> np.ndarray | None:
    """Return weights for (height, width, 3) uint8, if they leave clearly less detail than luma's."""
    top, left = (max(side - _SAMPLE, 0) // 2 for side in samples.shape[:2])
    middle = samples[top : top + _SAMPLE, left : left + _SAMPLE].astype(np.float32)
    if min(middle.shape[:2]) < 8:
        return None
    around = middle[:-4, 2:-2] + middle[4:, 2:-2] + middle[2:-2, :-4] + middle[2:-2, 4:]
    detail = (4 * middle[2:-2, 2:-2] - around).reshape(-1, 3)
    covariance = detail.T @ detail
    usual = _LUMA @ covariance @ _LUMA
    weights = np.linalg.solve(covariance + (_RIDGE * usual + 1) * np.eye(3), np.ones(3))
    weights /= weights.sum()
    return weights.astype(np.float32) if weights @ covariance @ weights < _WORTH_READING * usual else None
