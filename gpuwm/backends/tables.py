"""The constants of the fixed-point arithmetic, as kernels/*.h has them."""

from __future__ import annotations

import numpy as np

TILE = 64
CARRIERS, HEADER_CARRIERS = 31, 8
HEADER_FLAG = -(2**31)  # makes a block's target negative
HEADROOM_ATTEMPTS = 12
DITHER_SHAPE = (64, 32, 64)  # block row, carrier, block column
OUTSIDE = 128

ZIGZAG = np.array(
    sorted(range(1, 64), key=lambda at: (at // 8 + at % 8, at // 8 if (at // 8 + at % 8) % 2 else at % 8))[:CARRIERS]
)

# No product lies near a half, so these round alike with any libm.
DCT = np.rint(2048 * np.cos(np.outer(np.arange(8), 2 * np.arange(8) + 1) * np.pi / 16))
DCT[0] = DCT[4, 0]

# Near 32767 (10 / (energy + 10))^1.5, with a float's bits standing in for its logarithm: a pixel counts less
# the busier its surroundings are.
_LOGARITHMS = np.arange(10, 2058, dtype=np.float32).view(np.int32)
WEIGHTS = (np.float32(32767).view(np.int32) - 3 * (_LOGARITHMS - _LOGARITHMS[0] >> 1)).view(np.float32).astype(np.int32)


def basis(count: int) -> np.ndarray:
    """Return the first `count` AC basis pictures as rows of 64 integers, scaled by 2^12."""
    return np.floor(np.kron(DCT, DCT)[ZIGZAG[:count]] / 4096 + 0.5)


def reciprocal(step: np.ndarray) -> np.ndarray:
    return ((1 << 20) + step // 2) // step
