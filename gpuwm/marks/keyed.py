"""Keyed arrays. They come from `keys.stream` alone, so that they never change with a library."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from gpuwm.keys import Key, stream, tags


def keyed_bytes(key: Key, purpose: str, *shape: int) -> np.ndarray:
    return np.frombuffer(stream(key, purpose, int(np.prod(shape))), np.uint8).reshape(shape)


def keyed_words(key: Key, purpose: str, count: int) -> np.ndarray:
    return np.frombuffer(stream(key, purpose, 4 * count), "<u4")


def keyed_tags(key: Key, purpose: str, messages: Iterable[bytes]) -> np.ndarray:
    return np.frombuffer(tags(key, purpose, messages), ">u8").astype(np.uint64)


def keyed_order(key: Key, purpose: str, count: int) -> np.ndarray:
    """Return 0..count-1 sorted by a keyed word each, and by themselves where words tie."""
    ranked = keyed_words(key, purpose, count).astype(np.uint64) << 32 | np.arange(count, dtype=np.uint64)
    return np.sort(ranked).astype(np.int32)


def to_bits(value: int, count: int) -> np.ndarray:
    """Return the bits of an integer, lowest first."""
    octets = np.frombuffer(value.to_bytes(-(-count // 8), "little"), np.uint8)
    return np.unpackbits(octets, count=count, bitorder="little")


def from_bits(bits: np.ndarray) -> int:
    return int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little")


def decoded_words(words: np.ndarray) -> list[int | None]:
    """Return the rows of `Backend.correct_words` as numbers, or None where decoding failed."""
    return [None if high >> 63 else low | high << 64 for low, high in words.tolist()]
