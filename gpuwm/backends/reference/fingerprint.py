"""The fingerprint's signs and nodes. See kernels/fingerprint.h."""

from __future__ import annotations

import numpy as np

from gpuwm.backends.planes import Shape

VERSION = 1
FINE, COARSE = 0, 1
SPACINGS = (4, 16)  # of each layer's signs, in working pixels
SHARES = (5, 3)  # of a node's level
_SIGNS_A_CALL = 128


def philox(counter: tuple[np.ndarray | int, ...], seeds: np.ndarray) -> np.ndarray:
    """Philox4x32-10. The four words of the counter and the uint64 seeds broadcast; the last axis has the output."""
    a, b, c, d = (np.asarray(word, np.uint32) for word in counter)
    low_key = seeds.astype(np.uint32)
    high_key = (seeds >> np.uint64(32)).astype(np.uint32)
    for _ in range(10):
        first, second = a * np.uint64(0xD2511F53), c * np.uint64(0xCD9E8D57)
        a = (second >> np.uint64(32)).astype(np.uint32) ^ b ^ low_key
        b = second.astype(np.uint32)
        c = (first >> np.uint64(32)).astype(np.uint32) ^ d ^ high_key
        d = first.astype(np.uint32)
        low_key, high_key = low_key + np.uint32(0x9E3779B9), high_key + np.uint32(0xBB67AE85)
    return np.stack([a, b, c, d], axis=-1)


def sign_bits(seeds: np.ndarray, layer: int, rows: range, columns: range) -> np.ndarray:
    """Return (seeds, rows, columns) uint8 bits, of which 0 is plus."""
    first = columns.start // _SIGNS_A_CALL
    calls = np.arange(first, -(-columns.stop // _SIGNS_A_CALL))
    words = philox((calls, np.array(rows)[:, None], np.array([layer]), VERSION), seeds[:, None, None])
    bits = np.unpackbits(words.astype("<u4").view(np.uint8).reshape(len(seeds), len(rows), -1), -1, bitorder="little")
    return bits[..., columns.start - first * _SIGNS_A_CALL : columns.stop - first * _SIGNS_A_CALL]


def is_common(shape: Shape) -> np.ndarray:
    """Tell which signs of the fine layer are the same in every holder's copy."""
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    return columns % 8 == 3 * rows % 8


def nodes(own: int, common: int, level: int, shape: Shape) -> np.ndarray:
    seeds = np.array([own, common], np.uint64)
    rows, columns = shape
    ours, shared = 1 - 2 * sign_bits(seeds, FINE, range(rows), range(columns)).astype(np.int32)
    coarse = 1 - 2 * sign_bits(seeds[:1], COARSE, range(rows // 4 + 2), range(columns // 4 + 2))[0].astype(np.int32)
    summed = 16 * SHARES[FINE] * np.where(is_common(shape), shared, ours) + SHARES[COARSE] * between(coarse, shape)
    return (summed * int(level) >> 4).astype(np.int16)


def between(values: np.ndarray, shape: Shape) -> np.ndarray:
    """Enlarge four times, bilinearly, with each value at the corner of its square. The result is in sixteenths."""
    values = values.astype(np.int32)
    for side in shape:
        index, step = np.divmod(np.arange(side, dtype=np.int32), 4)
        values = (4 * values[index] + step[:, None] * (values[index + 1] - values[index])).T
    return values
