"""Writing, checking and reading the message mark on batches of planes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gpuwm.backends.base import Backend, Quantiser
from gpuwm.backends.planes import Planes, Shape
from gpuwm.backends.tables import DITHER_SHAPE, HEADER_FLAG
from gpuwm.bch.arrays import Table
from gpuwm.errors import PictureError
from gpuwm.keys import Key
from gpuwm.marks.keyed import keyed_bytes
from gpuwm.marks.message import framing
from gpuwm.marks.message.framing import HEADER_BLOCKS, Slots
from gpuwm.marks.message.header import Header, UnreadableHeader, parse_header
from gpuwm.marks.message.payload import Payload, body_size
from gpuwm.marks.message.probe import header_words
from gpuwm.marks.message.scheme import Scheme
from gpuwm.marks.orientation import orient, restore

_MOST_CACHED_BLOCKS = 16384  # datasets repeat a few small sizes; keeping large ones would only hold memory


@dataclass(frozen=True)
class MessageReading:
    payload: Payload | None  # a damaged one is only a guess
    intact: bool = False
    changed: np.ndarray | None = None  # for each block, whether it disagrees with the payload
    problem: str | None = None


def check_fit(shape: Shape, payload: Payload, scheme: Scheme) -> None:
    room = framing.capacity((shape[0] // 8) * (shape[1] // 8), scheme)
    if len(payload.body) > room:
        raise PictureError(
            f"the {payload.kind} takes {len(payload.body):,} bytes, but the capacity of this {shape[1]}x{shape[0]} "
            f"picture is {max(room, 0):,} bytes with {scheme.name} {','.join(map(str, scheme.parameters))}"
        )


class MessageMark:
    def __init__(self, key: Key, backend: Backend) -> None:
        self.key, self.backend = key, backend
        self._dither = Table(keyed_bytes(key, "message/dither", *DITHER_SHAPE), np.uint8)
        self._cached_slots = lru_cache(128)(lambda count: Slots.of(key, count))
        self._cached_targets = lru_cache(128)(self._make_targets)
        self._header_symbols = lru_cache(64)(lambda header: framing.frame_header(key, header))
        self._payload_symbols = lru_cache(8)(lambda payload, header: framing.frame_payload(key, payload, header))

    def embed(self, planes: Planes, payload: Payload, headers: Sequence[Header]) -> Planes:
        targets = self.backend.upload(self._batch_targets(planes, payload, headers))
        return self.backend.write_blocks(planes, self.quantiser(headers), targets, headers[0].scheme.by_syndrome)

    def holds(self, planes: Planes, payload: Payload, headers: Sequence[Header]) -> list[bool]:
        """Tell for each plane whether a blind reader gets the payload."""
        targets = self._batch_targets(planes, payload, headers)
        words, syndromes = self._read_blocks(planes, headers, targets)
        wrong = _disagree(headers[0].scheme, words, syndromes, targets)
        pairs = zip(planes.layout, headers, strict=True)
        held = [self._outvoted(wrong[plane.blocks], header) for plane, header in pairs]
        if doubtful := [index for index, sure in enumerate(held) if not sure]:
            for index, reading in zip(doubtful, self.read(planes.subset(doubtful), [0]), strict=True):
                held[index] = reading is not None and reading.intact and reading.payload == payload
        return held

    def read(self, planes: Planes, orientations: Sequence[int]) -> list[MessageReading | None]:
        readings: list[MessageReading | None] = [None] * len(planes)
        usable = [i for i, plane in enumerate(planes.layout) if plane.grid[0] * plane.grid[1] >= HEADER_BLOCKS]
        views = [(index, orientation) for index in usable for orientation in orientations]
        candidates = header_words(self.backend, planes, views, self._dither, self._slots) if views else []
        groups: dict[tuple[Scheme, int], dict[int, Header]] = defaultdict(dict)
        for (index, orientation), words in zip(views, candidates, strict=True):
            try:
                if header := next(filter(None, (parse_header(self.key, word) for word in words)), None):
                    groups[header.scheme, orientation][index] = header
            except UnreadableHeader as error:
                readings[index] = MessageReading(None, problem=str(error))
        for (_, orientation), headers in groups.items():
            upright = self._oriented(planes.subset(list(headers)), orientation)
            for index, reading in zip(
                headers, self._payloads(upright, list(headers.values()), orientation), strict=True
            ):
                readings[index] = reading
        return readings

    def quantiser(self, headers: Sequence[Header]) -> Quantiser:
        steps = np.array([header.steps for header in headers], np.int32)
        return Quantiser(headers[0].scheme.code, self._dither, steps)

    def _payloads(self, planes: Planes, headers: list[Header], orientation: int) -> list[MessageReading]:
        backend, scheme = self.backend, headers[0].scheme
        flags = np.zeros(planes.block_count, np.int32)
        slots = [self._slots(plane.grid[0] * plane.grid[1]) for plane in planes.layout]
        for plane, each in zip(planes.layout, slots, strict=True):
            flags[plane.first_block + each.blocks[: framing.header_slots(len(each.blocks))]] = HEADER_FLAG
        results = backend.read_blocks(planes, self.quantiser(headers), backend.upload(flags))
        words, syndromes, symbols = backend.download(backend.xp.stack([*results, scheme.symbols(*results)]))

        readings = []
        for plane, header, each in zip(planes.layout, headers, slots, strict=True):
            if body_size(header.kind, header.length) > framing.capacity(len(each.blocks), scheme):
                readings.append(MessageReading(None, problem="a message mark that claims more than the picture holds"))
                continue
            payload, intact = framing.unframe_payload(self.key, header, each.vote(header, symbols[plane.blocks]))
            targets = self._targets(payload, header, len(each.blocks))
            changed = _disagree(scheme, words[plane.blocks], syndromes[plane.blocks], targets).reshape(plane.grid)
            problem = None if intact else f"a message mark whose {header.kind} is damaged"
            readings.append(MessageReading(payload, intact, restore(changed, orientation), problem))
        return readings

    def _read_blocks(self, planes: Planes, headers: Sequence[Header], targets: np.ndarray) -> np.ndarray:
        results = self.backend.read_blocks(planes, self.quantiser(headers), self.backend.upload(targets))
        return self.backend.download(self.backend.xp.stack(results))

    def _outvoted(self, wrong: np.ndarray, header: Header) -> bool:
        """Tell whether wrong blocks are so few among the copies of each symbol that no vote can be lost."""
        if not wrong.any():
            return True
        slots = np.flatnonzero(wrong[self._slots(len(wrong)).blocks])
        split, count = framing.header_slots(len(wrong)), framing.symbol_count(header)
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

    def _batch_targets(self, planes: Planes, payload: Payload, headers: Sequence[Header]) -> np.ndarray:
        pairs = zip(planes.layout, headers, strict=True)
        return np.concatenate(
            [self._targets(payload, header, plane.grid[0] * plane.grid[1]) for plane, header in pairs]
        )

    def _slots(self, count: int) -> Slots:
        return self._cached_slots(count) if count <= _MOST_CACHED_BLOCKS else Slots.of(self.key, count)

    def _targets(self, payload: Payload, header: Header, count: int) -> np.ndarray:
        return (self._cached_targets if count <= _MOST_CACHED_BLOCKS else self._make_targets)(payload, header, count)

    def _make_targets(self, payload: Payload, header: Header, count: int) -> np.ndarray:
        return self._slots(count).targets(header, self._header_symbols(header), self._payload_symbols(payload, header))


def _disagree(scheme: Scheme, words: np.ndarray, syndromes: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return np.where(targets < 0, (words ^ targets) & 255, (syndromes if scheme.by_syndrome else words) ^ targets) != 0
