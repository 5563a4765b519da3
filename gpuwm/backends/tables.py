"""The constants of the fixed-point arithmetic, as kernels/*.h has them."""

from __future__ import annotations

import numpy as np

from gpuwm.arrays import Table

TILE, FREQUENCIES = 64, 14
CHIPS = 64 * FREQUENCIES
PILOT_CHIPS = 134
SLOTS, PILOT = 128, 127  # a slot for each bit, and then one for the pilot
UNIT = 4096  # a chip of the mean size at its frequency
MESH = 32
HEADER_BLOCKS = 16  # for one copy of a message's header
HEADER_STEPS = (24, 48, 72, 112, 176)  # in quarter levels; the reader tries each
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


def _weights(least: int, count: int) -> np.ndarray:
    """Near 32767 (least / (energy + least))^1.5, with a float's bits standing in for its logarithm."""
    logarithms = np.arange(least, least + count, dtype=np.float32).view(np.int32)
    return (np.float32(32767).view(np.int32) - 3 * (logarithms - logarithms[0] >> 1)).view(np.float32).astype(np.int32)


# A pixel counts less the busier its surroundings are.
WEIGHTS, SLOPE_WEIGHTS = _weights(10, 2048), _weights(32, 4096)


def basis(count: int) -> np.ndarray:
    """Return the first `count` AC basis pictures as rows of 64 integers, scaled by 2^12."""
    return np.floor(np.kron(DCT, DCT)[ZIGZAG[:count]] / 4096 + 0.5)


def reciprocal(step: np.ndarray) -> np.ndarray:
    return ((1 << 20) + step // 2) // step


HEADER_BASIS = Table(basis(HEADER_CARRIERS).T)
HEADER_SCALES = Table(reciprocal(4 * np.array(HEADER_STEPS)))
