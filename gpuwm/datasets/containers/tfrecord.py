"""TFRecord files. The byte strings of an Example or a SequenceExample are its members; any other record is one."""

from __future__ import annotations

import itertools
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, NamedTuple

import numpy as np

from gpuwm.datasets.blobs import Held
from gpuwm.datasets.containers.base import Container, Damaged, Member, Replacement, Writer, read_varint, varint_bytes
from gpuwm.datasets.references.changes import Exchange
from gpuwm.datasets.references.scan import with_new_facts
from gpuwm.datasets.shapes import LEAST_VALUES, are_pixels, holds_pixels
from gpuwm.images import sniff

_LONGEST_RECORD = 2**31 - 1
_FRAME = 16  # bytes around a record: its length, and two checksums
_BYTES, _FLOATS = 1, 2  # the fields of a Feature; the third is integers
_VARINT, _FIXED64, _DELIMITED, _FIXED32 = 0, 1, 2, 5


class _Value(NamedTuple):
    feature: str
    kind: int
    span: slice
    lengths: tuple[slice, ...]  # where the lengths of it, and of the messages around it, are written


@dataclass(slots=True, eq=False)
class _RecordMember(Member):
    record: bytes = field(kw_only=True)
    value: _Value | None = field(default=None, kw_only=True)


def has_header(head: bytes) -> bool:
    return len(head) >= 16 and head[4:8] == bytes(4) and head[8:12] == _checksum(head[:8])


class TfRecord(Container):
    holds_files = False

    def members(self) -> Iterator[_RecordMember]:
        end = 0
        for row, record in enumerate(self._records()):
            start = end
            end = end + _FRAME + len(record)
            places = start, start + _FRAME - 4, len(record), end - start
            try:
                values = list(_values(record))
            except ValueError:
                yield _RecordMember(
                    f"record/{row}",
                    Held(record),
                    row=row,
                    places=places,
                    record=record,
                    value=_Value("", _BYTES, slice(0, len(record)), ()),
                )
                continue
            yield _RecordMember(str(row), None, row=row, places=places, record=record)
            for feature, group in itertools.groupby(values, lambda value: value.feature):
                several = list(group)
                for place, value in enumerate(several):
                    name = f"{feature}/{row}" + (f"/{place}" if len(several) > 1 else "")
                    content = record[value.span]
                    if value.kind == _BYTES:
                        blob = Held(content)
                        offset = start + _FRAME - 4 + value.span.start
                        yield _RecordMember(name, blob, row=row, offset=offset, stored=blob, record=record, value=value)
                    elif len(content) >= LEAST_VALUES and _are_pixels(feature, content, value.kind):
                        yield _RecordMember(
                            name, Held(content), row=row, unopened="an array of pixels", record=record, value=value
                        )

    def writer(self, target: IO[bytes]) -> _RecordWriter:
        return _RecordWriter(target)

    def _records(self) -> Iterator[bytes]:
        with self.blob.open() as file:
            while start := file.read(12):
                length = int.from_bytes(start[:8], "little")
                if start[8:] != _checksum(start[:8]) or length > min(self.blob.size, _LONGEST_RECORD):
                    raise Damaged("the TFRecord is truncated or damaged (a length does not match its checksum)")
                self.allowance.check(length)
                record = file.read(length)
                if file.read(4) != _checksum(record):
                    raise Damaged("the TFRecord is truncated or damaged (a record does not match its checksum)")
                yield record


class _RecordWriter(Writer[_RecordMember]):
    def __init__(self, target: IO[bytes]) -> None:
        self._target = target
        self._of_this_record: list[tuple[_RecordMember, Replacement | None]] = []

    def add(self, member: _RecordMember, replacement: Replacement | None) -> None:
        if self._of_this_record and self._of_this_record[0][0].row != member.row:
            self._write_record()
        self._of_this_record.append((member, replacement))

    def finish(self) -> None:
        if self._of_this_record:
            self._write_record()

    def _write_record(self) -> None:
        record, has_new_facts = _rewritten(self._of_this_record)
        self._of_this_record = []
        self.has_fixed_layout &= not has_new_facts
        length = struct.pack("<Q", len(record))
        self._target.write(b"".join([length, _checksum(length), record, _checksum(record)]))


def _rewritten(pairs: list[tuple[_RecordMember, Replacement | None]]) -> tuple[bytes, bool]:
    """Also tell whether a feature that describes a picture has changed."""
    record = pairs[0][0].record
    edits: list[tuple[_Value, bytes]] = []
    for member, replacement in pairs:
        if member.value and (replacement is None or replacement.blob is not member.blob):
            edits.append((member.value, replacement.blob.read() if replacement and replacement.blob else b""))
    replaced = len(edits)
    exchanged = [(record[value.span], content) for value, content in edits if content]
    if exchanged:
        for member, replacement in pairs:
            if (value := member.value) and replacement and replacement.blob is member.blob and value.kind == _BYTES:
                old = record[value.span]
                if (fresh := _described(value.feature, old, exchanged)) != old:
                    edits.append((value, fresh))
    return _spliced(record, edits), len(edits) > replaced


def _described(feature: str, text: bytes, exchanged: list[tuple[bytes, bytes]]) -> bytes:
    """Keep true a feature that gives a picture's digest or its format."""
    before, after = (sniff.format_of(each[: sniff.HEAD_BYTES]) for each in exchanged[0])
    if feature == "image/format" and after and before != after:
        return after.upper().encode() if text.isupper() else after.encode()
    if len(text) > 256:
        return text
    pairs = [Exchange(Held(old), Held(new)) for old, new in exchanged]
    return with_new_facts(text.decode("latin-1"), pairs, feature).encode("latin-1")


def _are_pixels(feature: str, packed: bytes, kind: int) -> bool:
    if kind == _FLOATS:
        numbers = np.frombuffer(packed, "<f4", len(packed) // 4)
    else:  # right for varints of one or two bytes, and pixels take no more
        octets = np.frombuffer(b"\0" + packed, np.uint8).astype(np.int32)
        before = octets[:-1]
        last = octets[1:]
        numbers = np.where(before < 128, last, before - 128 + 128 * last)[last < 128]
    return holds_pixels(feature, len(numbers)) or are_pixels(numbers)


def _spliced(record: bytes, edits: list[tuple[_Value, bytes]]) -> bytes:
    """Put values in, and correct every length around them. All other bytes stay."""
    pieces = {value.span.start: (value.span.stop, content) for value, content in edits}
    growth: dict[tuple[int, int], int] = {}
    parents: dict[tuple[int, int], tuple[slice, ...]] = {}

    def grow(lengths: tuple[slice, ...], by: int) -> None:
        if lengths:
            place = lengths[-1].start, lengths[-1].stop
            growth[place] = growth.get(place, 0) + by
            parents[place] = lengths[:-1]

    for value, content in edits:
        grow(value.lengths, len(content) - (value.span.stop - value.span.start))
    while growth:
        start, stop = place = max(growth)  # a message's length comes before all that it holds
        by = growth.pop(place)
        written = varint_bytes(read_varint(record, start)[0] + by)
        pieces[start] = stop, written
        grow(parents[place], by + len(written) - (stop - start))
    parts = []
    position = 0
    for start, (stop, content) in sorted(pieces.items()):
        parts += [record[position:start], content]
        position = stop
    return b"".join([*parts, record[position:]])


def _values(record: bytes) -> Iterator[_Value]:
    """Raise ValueError for what is no Example."""

    def inside(span: slice, around: tuple[slice, ...], most: int) -> Iterator[tuple[int, slice, tuple[slice, ...]]]:
        for number, length, body in _fields(record, span):
            if length is None or not 1 <= number <= most:
                raise ValueError("not an Example")
            yield number, body, (*around, length)

    for part, features, outer in inside(slice(0, len(record)), (), 2):  # features or context; feature lists
        for _, entry, middle in inside(features, outer, 1):
            fields = {number: (body, lengths) for number, body, lengths in inside(entry, middle, 2)}
            name = record[fields[1][0]].decode() if 1 in fields else ""
            held = [fields[2]] if 2 in fields else []
            if part == 2 and held:
                held = [(body, lengths) for _, body, lengths in inside(*held[0], 1)]
            for feature, inner in held:
                for kind, values, lengths in inside(feature, inner, 3):
                    for _, length, body in _fields(record, values):
                        if length is not None and body.stop > body.start:
                            yield _Value(name, kind, body, (*lengths, length))


def _fields(record: bytes, span: slice) -> Iterator[tuple[int, slice | None, slice]]:
    """Yield each field's number, where its length is written if it has one, and its body."""
    position = span.start
    while position < span.stop:
        key, start = read_varint(record, position)
        length = None
        if key & 7 == _DELIMITED:
            size, after = read_varint(record, start)
            length = slice(start, after)
            start = after
            position = after + size
        elif key & 7 in (_VARINT, _FIXED64, _FIXED32):
            position = (
                read_varint(record, start)[1] if key & 7 == _VARINT else start + (8 if key & 7 == _FIXED64 else 4)
            )
        else:
            raise ValueError("not a protocol buffer")
        if position > span.stop:
            raise ValueError("a field runs past its message")
        yield key >> 3, length, slice(start, position)


def _checksum(data: bytes) -> bytes:
    import google_crc32c  # only a file that may be a TFRecord pays for it

    crc = google_crc32c.value(data)
    return (((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF).to_bytes(4, "little")
