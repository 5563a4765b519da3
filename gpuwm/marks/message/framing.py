"""From a payload to one symbol for each block, and back: tag, outer code, interleaving, repetition, mask.

A keyed order lines the blocks up as slots. Copies of the header fill the first slots, and copies of the
payload all the rest.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuwm.backends.tables import HEADER_BLOCKS, HEADER_CARRIERS, HEADER_FLAG
from gpuwm.bch.codes import pack
from gpuwm.keys import Key, tag
from gpuwm.marks.keyed import keyed_order, keyed_words
from gpuwm.marks.message.header import OUTER, Header
from gpuwm.marks.message.payload import Payload, body_size
from gpuwm.marks.message.scheme import Scheme

MOST_HEADER_COPIES = 7
TAG_BYTES = 8


def header_slots(blocks: int) -> int:
    return HEADER_BLOCKS * min(max(blocks // 128, 1), MOST_HEADER_COPIES)


def capacity(blocks: int, scheme: Scheme) -> int:
    """Return the most payload bytes that so many blocks hold, or a negative number if not even the tag fits."""
    return (blocks - header_slots(blocks)) * scheme.bits // OUTER.n * OUTER.k // 8 - TAG_BYTES


def symbol_count(header: Header) -> int:
    return -(-word_count(header) * OUTER.n // header.scheme.bits)


class Slots(NamedTuple):
    blocks: np.ndarray  # the block of each slot
    masks: np.ndarray

    @classmethod
    def of(cls, key: Key, count: int) -> Slots:
        return cls(keyed_order(key, "message/order", count), keyed_words(key, "message/mask", count).view("<i4"))

    def targets(self, header: Header, header_symbols: np.ndarray, symbols: np.ndarray) -> np.ndarray:
        """Return what each block must be given."""
        count, split = len(self.blocks), header_slots(len(self.blocks))
        masked = (np.resize(symbols, count - split) ^ self.masks[split:]) & ((1 << header.scheme.bits) - 1)
        targets = np.empty(count, np.int32)
        targets[self.blocks[:split]] = (np.resize(header_symbols, split) ^ self.masks[:split]) & 255 | HEADER_FLAG
        targets[self.blocks[split:]] = header.scheme.targets(masked)
        return targets

    def flags(self) -> np.ndarray:
        """Return as much of the targets as a reader knows before it has the payload."""
        flags = np.zeros(len(self.blocks), np.int32)
        flags[self.blocks[: header_slots(len(flags))]] = HEADER_FLAG
        return flags


def frame_header(key: Key, header: Header) -> np.ndarray:
    return _symbols(header.word(key), HEADER_CARRIERS)


def frame_payload(key: Key, payload: Payload, header: Header) -> np.ndarray:
    bits = np.unpackbits(np.frombuffer(payload.body + _tag(key, payload), np.uint8), bitorder="little")
    data = np.pad(bits, (0, -len(bits) % OUTER.k)).reshape(-1, OUTER.k)
    return _symbols(OUTER.encode(data).T.ravel(), header.scheme.bits)  # transposed: a block's bits go to many words


def unframe_payload(key: Key, header: Header, words: bytes) -> tuple[Payload, bool]:
    """Return the best guess at the payload in corrected words of 16 bytes each, and whether its tag matched."""
    bits = np.unpackbits(np.frombuffer(words, np.uint8).reshape(-1, 16), axis=1, count=OUTER.n, bitorder="little")
    content, size = np.packbits(bits[:, -OUTER.k :], bitorder="little").tobytes(), body_size(header.kind, header.length)
    payload = Payload(header.kind, header.length, content[:size])
    return payload, content[size : size + TAG_BYTES] == _tag(key, payload)


def _tag(key: Key, payload: Payload) -> bytes:
    content = payload.kind.encode() + payload.length.to_bytes(3, "big") + payload.body
    return tag(key, "message/payload-tag", content).to_bytes(TAG_BYTES, "big")


def word_count(header: Header) -> int:
    return -(-8 * (body_size(header.kind, header.length) + TAG_BYTES) // OUTER.k)


def _symbols(bits: np.ndarray, size: int) -> np.ndarray:
    return pack(np.pad(bits, (0, -len(bits) % size)).reshape(-1, size))
