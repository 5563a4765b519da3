"""Writing, checking and reading the message mark on batches of planes."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from gpuwm.arrays import Array, Table
from gpuwm.backends.base import Backend, Quantiser
from gpuwm.backends.planes import Planes, Shape
from gpuwm.backends.tables import DITHER_SHAPE, HEADER_BLOCKS, HEADER_CARRIERS, HEADER_FLAG
from gpuwm.coding.codes import pack
from gpuwm.errors import PictureError
from gpuwm.keys import Key, tag
from gpuwm.marks.keyed import keyed_bytes, keyed_order, keyed_words
from gpuwm.marks.message.header import OUTER, Header, UnreadableHeader, have_tags, header_words, parse_header
from gpuwm.marks.message.payload import Payload, body_size
from gpuwm.marks.message.scheme import Scheme
from gpuwm.marks.orientation import orient, restore

# From a payload to one symbol for each block, and back: tag, outer code, interleaving, repetition, mask. A keyed
# order lines the blocks up as slots. Copies of the header fill the first slots, and copies of the payload all the
# rest.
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
        count = len(self.blocks)
        split = header_slots(len(self.blocks))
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
    content = np.packbits(bits[:, -OUTER.k :], bitorder="little").tobytes()
    size = body_size(header.kind, header.length)
    payload = Payload(header.kind, header.length, content[:size])
    return payload, content[size : size + TAG_BYTES] == _tag(key, payload)


def _tag(key: Key, payload: Payload) -> bytes:
    content = payload.kind.encode() + payload.length.to_bytes(3, "big") + payload.body
    return tag(key, "message/payload-tag", content).to_bytes(TAG_BYTES, "big")


def word_count(header: Header) -> int:
    return -(-8 * (body_size(header.kind, header.length) + TAG_BYTES) // OUTER.k)


def _symbols(bits: np.ndarray, size: int) -> np.ndarray:
    return pack(np.pad(bits, (0, -len(bits) % size)).reshape(-1, size))


_MOST_CACHED_BLOCKS = 16384  # datasets repeat a few small sizes; keeping large ones would only hold memory


@dataclass(frozen=True)
class MessageReading:
    payload: Payload | None  # a damaged one is only a guess
    intact: bool = False
    changed: np.ndarray | None = None  # for each block, whether it disagrees with the payload
    problem: str | None = None


@lru_cache(256)
def check_fit(shape: Shape, payload: Payload, scheme: Scheme) -> None:
    room = capacity((shape[0] // 8) * (shape[1] // 8), scheme)
    if len(payload.body) > room:
        raise PictureError(
            f"the {payload.kind} takes {len(payload.body):,} bytes, but the capacity of this {shape[1]}x{shape[0]} "
            f"picture is {max(room, 0):,} bytes with {scheme.name} {','.join(map(str, scheme.parameters))}"
        )


class MessageMark:
    def __init__(self, key: Key, backend: Backend) -> None:
        self.key = key
        self.backend = backend
        self._dither = Table(keyed_bytes(key, "message/dither", *DITHER_SHAPE), np.uint8)
        self._cached_slots = lru_cache(128)(lambda count: Slots.of(key, count))
        self._header_slots = lru_cache(4096)(self._make_header_slots)  # a few kilobytes each
        self._cached_targets = lru_cache(128)(self._make_targets)
        self._header_symbols = lru_cache(64)(lambda header: frame_header(key, header))
        self._payload_symbols = lru_cache(8)(lambda payload, header: frame_payload(key, payload, header))

    def embed(self, planes: Planes, payload: Payload, headers: Sequence[Header]) -> Planes:
        targets = self._batch_targets(planes, [payload] * len(planes), headers)
        return self.backend.write_blocks(planes, self.quantiser(headers), targets, headers[0].scheme.by_syndrome)

    def holds(self, planes: Planes, payload: Payload, headers: Sequence[Header]) -> list[bool]:
        """Tell for each plane whether a blind reader gets the payload."""
        targets = self._batch_targets(planes, [payload] * len(planes), headers)
        results = self.backend.read_blocks(planes, self.quantiser(headers), targets)
        wrong = self._wrong_blocks(headers[0].scheme, *results, targets)
        held = [True] * len(planes)
        for index in np.flatnonzero(np.logical_or.reduceat(wrong, planes.table[:, -1])).tolist():
            held[index] = self._outvoted(wrong[planes.layout[index].blocks], headers[index])
        if doubtful := [index for index, sure in enumerate(held) if not sure]:
            for index, reading in zip(doubtful, self.read(planes.subset(doubtful), [0]), strict=True):
                held[index] = reading is not None and reading.intact and reading.payload == payload
        return held

    def read(self, planes: Planes, orientations: Sequence[int]) -> list[MessageReading | None]:
        readings: list[MessageReading | None] = [None] * len(planes)
        usable = [i for i, (height, width) in enumerate(planes.shapes) if (height // 8) * (width // 8) >= HEADER_BLOCKS]
        if not usable:
            return readings
        groups: dict[tuple[Scheme, int], dict[int, Header]] = defaultdict(dict)
        words = header_words(self.backend, planes.subset(usable), orientations, self._dither, self._header_slots)
        for at, orientation, word in itertools.compress(words, have_tags(self.key, [word for _, _, word in words])):
            try:
                header = parse_header(word)
                height, width = planes.shapes[usable[at]]
                if body_size(header.kind, header.length) > capacity(height // 8 * (width // 8), header.scheme):
                    raise UnreadableHeader("a message mark that claims more than the picture holds")
                groups[header.scheme, orientation].setdefault(usable[at], header)
            except UnreadableHeader as error:
                readings[usable[at]] = MessageReading(None, problem=str(error))
        for (_, orientation), headers in groups.items():
            upright = self._oriented(planes.subset(list(headers)), orientation)
            for index, reading in zip(
                headers, self._payloads(upright, list(headers.values()), orientation), strict=True
            ):
                readings[index] = reading
        return readings

    def _make_header_slots(self, count: int) -> np.ndarray:
        return np.stack([column[: header_slots(count)] for column in self._slots(count)], axis=1)

    def quantiser(self, headers: Sequence[Header]) -> Quantiser:
        steps = np.array([header.steps for header in headers], np.int32)
        return Quantiser(headers[0].scheme.code, self._dither, steps)

    def _payloads(self, planes: Planes, headers: list[Header], orientation: int) -> list[MessageReading]:
        backend = self.backend
        scheme = headers[0].scheme
        counts = _counts(planes)
        slots = {count: self._slots(count) for count in counts}
        flags = {count: backend.upload(each.flags()) for count, each in slots.items()}
        results = backend.read_blocks(
            planes, self.quantiser(headers), backend.xp.concatenate([flags[c] for c in counts])
        )

        tables = [np.stack(each, axis=1)[header_slots(count) :] for count, each in slots.items()]
        starts = dict(zip(slots, np.cumsum([0, *map(len, tables)]).tolist(), strict=False))
        ballots = []
        first_word = 0
        for plane, header, count in zip(planes.layout, headers, counts, strict=True):
            sizes = count - header_slots(count), symbol_count(header)
            ballots.append((plane.first_block, starts[count], *sizes, first_word, words := word_count(header)))
            first_word += words
        votes = backend.payload_votes(scheme.symbols(*results), scheme.bits, np.array(ballots), np.concatenate(tables))
        corrected = backend.download(backend.correct_words(votes)).tobytes()
        unframed = lru_cache(None)(partial(unframe_payload, self.key))  # a batch mostly has one message
        found = [
            unframed(header, corrected[16 * at : 16 * (at + size)])
            for header, (*_, at, size) in zip(headers, ballots, strict=True)
        ]

        targets = self._batch_targets(planes, [payload for payload, _ in found], headers)
        changed = self._wrong_blocks(scheme, *results, targets)
        return [
            MessageReading(
                payload,
                intact,
                restore(changed[plane.blocks].reshape(plane.grid).copy(), orientation),
                None if intact else f"a message mark whose {payload.kind} is damaged",
            )
            for plane, (payload, intact) in zip(planes.layout, found, strict=True)
        ]

    def _wrong_blocks(self, scheme: Scheme, words: Array, syndromes: Array, targets: Array) -> np.ndarray:
        packed = self.backend.wrong_blocks(words, syndromes if scheme.by_syndrome else words, targets)
        return np.unpackbits(self.backend.download(packed), count=len(targets), bitorder="little").view(bool)

    def _outvoted(self, wrong: np.ndarray, header: Header) -> bool:
        """Tell whether wrong blocks are so few among the copies of each symbol that no vote can be lost."""
        if not wrong.any():
            return True
        slots = np.flatnonzero(wrong[self._slots(len(wrong)).blocks])
        split = header_slots(len(wrong))
        count = symbol_count(header)
        in_header = np.bincount(slots[slots < split] % HEADER_BLOCKS, minlength=1).max()
        in_payload = np.bincount((slots[slots >= split] - split) % count, minlength=1).max()
        return bool(3 * in_header < split // HEADER_BLOCKS and 2 * in_payload < (len(wrong) - split) // count)

    def _oriented(self, planes: Planes, orientation: int) -> Planes:
        if orientation == 0:
            return planes
        turned = [orient(planes[index], orientation) for index in range(len(planes))]
        result = self.backend.empty([plane.shape for plane in turned])
        for index, plane in enumerate(turned):
            result[index][...] = plane
        return result

    def _batch_targets(self, planes: Planes, payloads: Sequence[Payload], headers: Sequence[Header]) -> Array:
        """Equal pictures share their targets, which are joined on the device."""
        uploaded: dict[tuple[int, int, int], Array] = {}
        parts = []
        for payload, header, count in zip(payloads, headers, _counts(planes), strict=True):
            if (which := (id(payload), id(header), count)) not in uploaded:
                uploaded[which] = self.backend.upload(self._targets(payload, header, count))
            parts.append(uploaded[which])
        return self.backend.xp.concatenate(parts)

    def _slots(self, count: int) -> Slots:
        return self._cached_slots(count) if count <= _MOST_CACHED_BLOCKS else Slots.of(self.key, count)

    def _targets(self, payload: Payload, header: Header, count: int) -> np.ndarray:
        return (self._cached_targets if count <= _MOST_CACHED_BLOCKS else self._make_targets)(payload, header, count)

    def _make_targets(self, payload: Payload, header: Header, count: int) -> np.ndarray:
        return self._slots(count).targets(header, self._header_symbols(header), self._payload_symbols(payload, header))


def _counts(planes: Planes) -> list[int]:
    return [(height // 8) * (width // 8) for height, width in planes.shapes]
