"""A served file as parts that are the same for every recipient, and how each picture is brought to its length."""

from __future__ import annotations

import base64
import dataclasses
import json
import struct
import zlib
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

from gpuwm.datasets.blobs import CHUNK, Outline, Spool
from gpuwm.datasets.containers import npy, tfrecord
from gpuwm.datasets.containers.base import varint_bytes
from gpuwm.datasets.records.files import check_version
from gpuwm.datasets.references.text import digests_of
from gpuwm.errors import PictureError
from gpuwm.images import inside, sniff
from gpuwm.images.formats import open_picture
from gpuwm.images.padding import OVERHEAD, padded, with_seal
from gpuwm.keys import Key, stream
from gpuwm.pipeline.embedding import Embedder, MarkNotHeld
from gpuwm.pipeline.files import FileResult, FileToMark, mark_files
from gpuwm.pipeline.settings import LEAST_STRENGTH, MOST_STRENGTH

VERSION = 1
PAGE = 1 << 20  # bytes of output that are worked on together, unless one picture has more
_LEAST_REFERRED = 1024  # fewer bytes cost less in the layout than a read of the source does
VERBATIM = "verbatim"
DEFLATED = "deflated"
IN_ROW = "row"


class Slot(NamedTuple):
    """The place of one picture."""

    size: int
    name: str  # that its ID comes from
    how: str  # its original is stored
    start: int  # an offset in the source, or a row
    stored_size: int
    sha256: str  # of its original
    is_sealed: bool


class SourceBytes(NamedTuple):
    size: int
    start: int


class FixedBytes(NamedTuple):
    size: int
    data: bytes


Part = Slot | SourceBytes | FixedBytes


class LayoutPage(NamedTuple):
    start: int  # in the served file
    offset: int  # in the layout's file
    size: int


def placeholder(key: Key, slot: Slot, trial: bytes) -> bytes:
    """It stands for a picture while a container is written, and says so. It packs much as the picture does."""
    description = json.dumps(slot).encode()
    start = _sign(key) + struct.pack("<I", len(description)) + description
    return with_seal(start + trial[: max(slot.size - len(start) - 16, 0)], slot.size)


def room_for(slot: Slot) -> int:
    return len(json.dumps(slot)) + 64


def is_placeholder(key: Key, data: bytes) -> bool:
    return data.startswith(_sign(key))


class LayoutWriter(Outline):
    """Takes a file with placeholders in it, and keeps its parts in pages that can each be read alone."""

    def __init__(self, key: Key) -> None:
        self._sign = _sign(key)
        self._pending = bytearray()
        self._skipped = 0
        self._parts: list[Part] = []
        self._pages = list[LayoutPage]()
        self._packed = Spool()
        self._page_start = 0
        self._end = 0
        self.head = b""
        self.size = 0

    def writable(self) -> bool:
        return True

    def expect_source(self, offset: int, size: int) -> None:
        if size >= _LEAST_REFERRED:
            self._take_fixed(len(self._pending))
            for start in range(0, size, PAGE):
                self._add(SourceBytes(min(PAGE, size - start), offset + start))
            self._skipped = size

    def write(self, data: Any) -> int:
        self.head += bytes(data[: 16 - len(self.head)])
        self.size += len(data)
        self._pending += data[self._skipped :]
        self._skipped = max(self._skipped - len(data), 0)
        while self._take_slot():
            pass
        return len(data)

    def write_to(self, target: IO[bytes]) -> None:
        self._take_fixed(len(self._pending))
        self._end_page()
        index = json.dumps({"version": VERSION, "pages": self._pages}).encode()
        target.write(struct.pack("<Q", len(index)) + index)
        self._packed.copy_to(target)

    def digest(self) -> str:
        self._take_fixed(len(self._pending))
        self._end_page()
        return digests_of(self._packed.chunks(), ["sha256"])["sha256"].hex()

    def _take_slot(self) -> bool:
        pending, sign = self._pending, self._sign
        if (at := pending.find(sign)) < 0:
            self._take_fixed(len(pending) - len(sign) if len(pending) > PAGE else 0)
            return False
        start = at + len(sign) + 4
        if len(pending) < start or len(pending) < (end := start + int.from_bytes(pending[start - 4 : start], "little")):
            return False
        try:
            slot = Slot(*json.loads(pending[start:end]))
        except (ValueError, TypeError):  # a compressor let only some of it through, so this layout is not used
            self._take_fixed(start)
            return True
        self._take_fixed(at)
        self._add(slot)
        self._skipped = max(slot.size - len(pending), 0)
        del pending[: slot.size]
        return True

    def _take_fixed(self, count: int) -> None:
        for start in range(0, count, PAGE):
            self._add(FixedBytes(size := min(PAGE, count - start), bytes(self._pending[start : start + size])))
        del self._pending[:count]

    def _add(self, part: Part) -> None:
        self._parts.append(part)
        self._end += part.size
        if self._end - self._page_start >= PAGE:
            self._end_page()

    def _end_page(self) -> None:
        if self._parts:
            rows = [
                [p.size, base64.b64encode(p.data).decode()] if isinstance(p, FixedBytes) else p for p in self._parts
            ]
            packed = zlib.compress(json.dumps(rows).encode(), 1)
            self._pages.append(LayoutPage(self._page_start, self._packed.size, len(packed)))
            self._packed.file.write(packed)
        self._parts = []
        self._page_start = self._end


def read_pages(file: IO[bytes], where: str) -> list[LayoutPage]:
    (length,) = struct.unpack("<Q", file.read(8))
    index = json.loads(file.read(min(length, 1 << 30)))
    check_version(index["version"], where, VERSION)
    return [LayoutPage(start, 8 + length + offset, size) for start, offset, size in index["pages"]]


def parts_of(packed_page: bytes) -> Iterator[Part]:
    for row in json.loads(zlib.decompress(packed_page)):
        if len(row) > 2:
            yield Slot(*row)
        else:
            yield FixedBytes(row[0], base64.b64decode(row[1])) if isinstance(row[1], str) else SourceBytes(*row)


def _sign(key: Key) -> bytes:
    """No file of a dataset can hold it by design."""
    return stream(key, "serve/placeholder", 16)


# Over the trial's size. Between recipients a JPEG varies by about 1 %. Any other lossy encoder may have to take its
# next quality for one of them, which costs up to half as much again.
_SLACK = {"jpeg": 0.02, "png": 0.02, "bmp": 0.0}
_LOSSY_SLACK, _OTHER_SLACK, _LEAST_SLACK, _CONTAINER_SLACK = 0.55, 0.04, 64, 4096  # shares, and bytes
# A fainter mark packs better; a stronger one holds at a lower quality.
_OTHER_STRENGTHS = (0.85, 1.1, 0.7, 1.25, 0.95, 1.5, 0.5)
_EMPTY_GZIP = b"\x1f\x8b\x08\x04\0\0\0\0\0\xff", b"\x03\0" + bytes(8)  # a member, around its extra field
_LONGEST_EXTRA, _LONGEST_XZ = 60_000, 1024
_PADDED_BEFORE_FOOTER = {b"PAR1": 8, b"ARRO": 10}  # the footer's length stands so far from the end


def length_for(trial: bytes) -> int:
    slack = _SLACK.get(sniff.format_of(trial[: sniff.HEAD_BYTES]) or "")
    if slack is None:
        picture = open_picture(trial)
        slack = _LOSSY_SLACK if picture.lossy and picture.format != "gif" else _OTHER_SLACK
    return len(trial) + int(slack * len(trial)) + _LEAST_SLACK + OVERHEAD


def fitted(
    embedder: Embedder, file: FileToMark, result: FileResult, length: int, is_sealed: bool, strips: bool
) -> bytes:
    """One that is too long is marked again at other strengths.

    `strips` takes out further frames. May raise PictureError.
    """
    for factor in (1, *_OTHER_STRENGTHS):
        if factor != 1:
            strength = min(max(embedder.settings.strength * factor, LEAST_STRENGTH), MOST_STRENGTH)
            other = Embedder(embedder.key, dataclasses.replace(embedder.settings, strength=strength), embedder.backend)
            (result,) = mark_files(other, [file])
        if isinstance(marked := result.copy(0), MarkNotHeld):
            continue
        if isinstance(marked, PictureError):
            raise marked
        data = (
            inside.without_copies(marked.data)
            if strips and (result.unmarked_inside or result.is_signed)
            else marked.data
        )
        data = data if result.unmarked_inside else data or marked.data  # a broken signature may stay
        if data is not None and len(data) + OVERHEAD <= length:
            return padded(data, length, is_sealed)
    raise PictureError(f"marked for this recipient, it does not fit its {length:,} bytes")


def container_length_for(head: bytes, trial_size: int) -> int:
    """For a container whose bytes differ throughout. An array, or a plain zip or TFRecord, has one length anyway."""
    if head.startswith((b"PK", npy.MAGIC)) or tfrecord.has_header(head):
        return trial_size
    return trial_size + (int(_SLACK["jpeg"] * trial_size) + _CONTAINER_SLACK) // 512 * 512


def pad_container(file: IO[bytes], length: int) -> None:
    """May raise PictureError."""
    spare = length - (size := file.seek(0, 2))
    if spare and spare < 64:
        raise PictureError(f"marked for this recipient, it does not fit its {length:,} bytes")
    file.seek(0)
    head = file.read(4)
    footer = b""
    if head.startswith(b"BZh"):
        return _pad_bzip2(file, size, spare)
    if distance := _PADDED_BEFORE_FOOTER.get(head):
        file.seek(size - distance)
        start = file.seek(size - distance - int.from_bytes(file.read(4), "little"))
        footer = file.read()
        file.seek(start)
    else:
        file.seek(size)
    while spare and head.startswith(b"\x1f\x8b"):  # zeros would do for gzip itself, but not for every library
        start_of_member, end = _EMPTY_GZIP
        step = spare if spare <= _LONGEST_EXTRA + 64 else _LONGEST_EXTRA
        spare -= file.write(
            start_of_member + struct.pack("<H2sH", step - 22, b"PD", step - 26) + bytes(step - 26) + end
        )
    while spare and head == b"\xfd7zX":  # Python stumbles over the zeros that the format allows
        spare -= file.write(_empty_xz(spare if spare <= _LONGEST_XZ else min(_LONGEST_XZ, spare - 64)))
    if spare and head == b"\x28\xb5\x2f\xfd":
        spare -= file.write(struct.pack("<2I", 0x184D2A50, spare - 8))  # a skippable frame
    file.truncate(file.tell() + spare)
    file.seek(spare, 1)
    file.write(footer)


def _empty_xz(size: int) -> bytes:
    """A stream whose one block is empty, and has a padded header. Like that of any stream, `size` divides by four."""

    def with_crc(data: bytes) -> bytes:
        return data + struct.pack("<I", zlib.crc32(data))

    header_size = size - 36 if size - 36 < 128 else size - 40  # a longer one takes more room in the index
    index = b"\0\1" + varint_bytes(header_size + 1) + b"\0"
    if size - 36 >= 128 > header_size + 1:
        return _empty_xz(64) + _empty_xz(size - 64)
    index = with_crc(index + bytes(-len(index) % 4))
    block = with_crc(bytes([header_size // 4 - 1, 0, 0x21, 1, 0]).ljust(header_size - 4, b"\0")) + bytes(4)
    footer = struct.pack("<I2x", len(index) // 4 - 1)
    return b"\xfd7zXZ\0" + with_crc(bytes(2)) + block + index + struct.pack("<I", zlib.crc32(footer)) + footer + b"YZ"


def _pad_bzip2(file: IO[bytes], size: int, spare: int) -> None:
    """Nothing may follow its streams. So the first code length of its first block goes up and down, again and again."""
    file.seek(0)
    start = file.read(1 << 15)
    bits = f"{int.from_bytes(start, 'big'):0{8 * len(start)}b}"
    at = 137  # past the headers of the stream and the block
    at += 16 + 16 * bits[at : at + 16].count("1") + 3  # the map of symbols, and the count of tables
    selectors = int(bits[at : at + 15], 2)
    at += 15
    for _ in range(selectors):
        at = bits.index("0", at) + 1
    steps = "10111011" if int(bits[at : at + 5], 2) < 10 else "11101110"
    place, offset = divmod(at + 5, 8)
    for end in range(size, place, -CHUNK):
        chunk_start = file.seek(max(end - CHUNK, place))
        chunk = file.read(end - chunk_start)
        file.seek(chunk_start + spare)
        file.write(chunk)
    if spare:
        own = bits[8 * place : 8 * place + 8]
        first = own[:offset] + steps[: 8 - offset]
        middle = steps[8 - offset :] + steps[: 8 - offset]
        last = steps[8 - offset :] + own[offset:]
        file.seek(place)
        file.write(bytes([int(first, 2)]) + bytes([int(middle, 2)]) * (spare - 1) + bytes([int(last, 2)]))
