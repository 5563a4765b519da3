"""Adding up the copies of a message's bits. See kernels/steps/votes.h."""

from __future__ import annotations

import numpy as np

from gpuwm.backends.tables import HEADER_BASIS, HEADER_BLOCKS, HEADER_CARRIERS, HEADER_SCALES
from gpuwm.bch.codes import unpack


def header_votes(pixels: np.ndarray, walk: np.ndarray, slots: np.ndarray, dither: np.ndarray) -> np.ndarray:
    origin, down, right, width, first, count = walk
    blocks, masks = slots[first : first + count].T
    rows, columns = np.divmod(blocks.astype(np.int64), width)
    within = np.array([down, right]) @ np.indices((8, 8)).reshape(2, 64)
    carriers = pixels[(origin + 8 * (rows * down + columns * right))[:, None] + within] @ HEADER_BASIS.host >> 8
    phases = dither[rows % 64, :HEADER_CARRIERS, columns % 64].astype(np.int32)
    cell = carriers * HEADER_SCALES.host[:, None, None] + (phases << 13) >> 12
    soft = 128 - np.abs((cell + 128 & 511) - 256)  # +128 at the centre of a 0, -128 of a 1
    signs = 1 - 2 * unpack(masks, HEADER_CARRIERS).view(np.int8)
    return (soft * signs).reshape(len(cell), -1, HEADER_BLOCKS * HEADER_CARRIERS).sum(axis=1, dtype=np.int32)


def payload_votes(symbols: np.ndarray, bits: int, ballot: np.ndarray, slots: np.ndarray) -> np.ndarray:
    first_block, first_slot, count, period, _, words = ballot
    blocks, masks = slots[first_slot : first_slot + count].T
    votes = np.zeros((-(-count // period) * period, bits), np.int8)
    votes[:count] = 1 - 2 * unpack(symbols[first_block + blocks] ^ masks, bits).view(np.int8)
    summed = votes.reshape(-1, period * bits).sum(axis=0, dtype=np.int32)
    return np.pad(summed[: 127 * words].reshape(127, words).T, ((0, 0), (0, 1)))
