"""Zip and Zip64. Members that do not change are copied as they are packed.

The standard library's `zipfile` holds the whole directory in memory, and cannot copy a packed member.
"""

from __future__ import annotations

import bz2
import io
import lzma
import posixpath
import re
import stat
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any, NamedTuple

import deflate

from gpuwm.datasets.blobs import CHUNK, Blob, Held, RangeFile, Spool, announce_source, gathered
from gpuwm.datasets.containers.base import Allowance, Container, Damaged, Member, NotOpened, Replacement, Writer
from gpuwm.datasets.containers.compressed import Inflating, Unpacking, zstd

_LOCAL = struct.Struct("<4s5H3I2H")
_CENTRAL = struct.Struct("<4s6H3I5H2I")
_END = struct.Struct("<4s4H2IH")
_END64 = struct.Struct("<4sQ2H2I4Q")
_LOCATOR = struct.Struct("<4sIQI")
_STORED, _DEFLATE, _BZIP2, _LZMA, _ZSTD = 0, 8, 12, 14, 93
_ENCRYPTED, _DESCRIPTOR, _UTF8 = 1, 8, 0x800
_ZIP64, _UNICODE_PATH = 1, 0x7075  # extra fields
_WIDE = 0xFFFFFFFF  # a field with this value is in the Zip64 extra
_UNIX = 3
_OF_PYTORCH = re.compile(rb"^[^/]+/(data/0|\.data/\d+\.storage|\.data/serialization_id)$")


class _Record(NamedTuple):
    made_by: int
    needs: int
    flags: int
    method: int
    time: int
    date: int
    crc: int
    packed_size: int
    size: int
    internal: int
    external: int
    offset: int
    name: bytes
    extra: dict[int, bytes]
    comment: bytes


@dataclass(slots=True, eq=False)
class _ZipMember(Member):
    record: _Record = field(kw_only=True)
    local_extra: dict[int, bytes] = field(kw_only=True)


class Zip(Container):
    def __init__(self, blob: Blob, allowance: Allowance) -> None:
        super().__init__(blob, allowance)
        with blob.open() as file:
            self._start, self._length, self._comment = _find_directory(file, blob.size)
        packed = unpacked = 0
        suffixes: set[str] = set()
        for record in self._records():
            if record.flags & _ENCRYPTED:
                raise NotOpened("it is an encrypted zip")
            if record.method not in (_STORED, _DEFLATE, _BZIP2, _LZMA, _ZSTD):
                raise NotOpened(f"it is a zip with compression method {record.method}, which cannot be read")
            packed, unpacked = packed + record.packed_size, unpacked + record.size
            self.states_member_sizes |= bool(_OF_PYTORCH.search(record.name))
            if len(suffixes) < 8:
                suffixes.add(posixpath.splitext(_name(record))[1].lower())
        self.is_one_object = suffixes == {".npy"} or self.states_member_sizes
        allowance.spend(unpacked)
        if packed > blob.size:
            raise _damaged("its members overlap")

    def members(self) -> Iterator[_ZipMember]:
        with self.blob.open() as file:
            for record in self._records():
                signature, *_, name_size, extra_size = _LOCAL.unpack(_exactly(file, record.offset, _LOCAL.size))
                if signature != b"PK\3\4":
                    raise _damaged("a member's header is missing")
                start = record.offset + _LOCAL.size + name_size
                local_extra = _fields(_exactly(file, start, extra_size))
                window = RangeFile(lambda at, count: _exactly(file, at, count), record.packed_size, start + extra_size)
                packed = gathered(window, record.packed_size)  # type: ignore[arg-type]
                name = _name(record)
                blob = _unpacked(record, packed)
                link = None
                if record.made_by >> 8 == _UNIX and stat.S_ISLNK(record.external >> 16):
                    leads_to = blob.head.decode(errors="surrogateescape")
                    link = posixpath.normpath(posixpath.join(posixpath.dirname(name), leads_to))
                is_file = link is None and not (name.endswith("/") and not blob.size)
                yield _ZipMember(
                    name,
                    blob if is_file else None,
                    link,
                    places=(record.offset, start + extra_size),
                    record=record,
                    offset=start + extra_size,
                    stored=packed,
                    local_extra=local_extra,
                )

    def writer(self, target: IO[bytes]) -> _ZipWriter:
        return _ZipWriter(target, self._comment, self.keeps_lengths)

    def _records(self) -> Iterator[_Record]:
        with self.blob.open() as file:
            position = self._start
            while position < self._start + self._length:
                signature, *fields = _CENTRAL.unpack(_exactly(file, position, _CENTRAL.size))
                name_size, extra_size, comment_size, _, internal, external, offset = fields[9:]
                if signature != b"PK\1\2":
                    raise _damaged("its directory is broken")
                rest = _exactly(file, position + _CENTRAL.size, name_size + extra_size + comment_size)
                position += _CENTRAL.size + len(rest)
                extra = _fields(rest[name_size : name_size + extra_size])
                wide = io.BytesIO(extra.pop(_ZIP64, b""))
                size, packed_size, offset = (
                    int.from_bytes(_exactly(wide, wide.tell(), 8), "little") if value == _WIDE else value
                    for value in (fields[8], fields[7], offset)
                )
                yield _Record._make(
                    [
                        *fields[:7],
                        packed_size,
                        size,
                        internal,
                        external,
                        offset,
                        rest[:name_size],
                        extra,
                        rest[name_size + extra_size :],
                    ]
                )


class _ZipWriter(Writer[_ZipMember]):
    def __init__(self, target: IO[bytes], comment: bytes, stores_new: bool) -> None:
        self._stores_new = stores_new
        self._target = target
        self._comment = comment
        self._directory = Spool(CHUNK)
        self._position = self._count = 0

    def add(self, member: _ZipMember, replacement: Replacement | None) -> None:
        if replacement is None:
            return
        record, packed = _replaced(member, replacement, self._stores_new)
        local_extra = dict(member.local_extra)
        had_unicode_path = record.name != member.record.name and local_extra.pop(_UNICODE_PATH, b"") != b""
        if had_unicode_path and _UNICODE_PATH in record.extra:
            local_extra[_UNICODE_PATH] = record.extra[_UNICODE_PATH]
        record = record._replace(offset=self._position, flags=record.flags & ~_DESCRIPTOR)
        self._target.write(header := _local_header(record, local_extra))
        announce_source(self._target, member.offset if packed is member.stored else None, packed.size)
        packed.copy_to(self._target)
        self._directory.file.write(_central_header(record))
        self._position += len(header) + packed.size
        self._count += 1

    def finish(self) -> None:
        self._directory.copy_to(self._target)
        self._target.write(_ending(self._count, self._directory.size, self._position, self._comment))


def _find_directory(file: IO[bytes], size: int) -> tuple[int, int, bytes]:
    """Return where it starts, its length, and the archive's comment."""
    tail_at = max(size - 0xFFFF - _END.size, 0)
    tail = _exactly(file, tail_at, size - tail_at)
    at = tail.rfind(b"PK\5\6", 0, max(len(tail) - _END.size + 4, 0))
    if at < 0:
        raise _damaged("it has no directory")
    _, disk, _, _, _, length, start, comment_size = _END.unpack_from(tail, at)
    end = tail_at + at
    if end >= _LOCATOR.size and (locator := _exactly(file, end - _LOCATOR.size, _LOCATOR.size)).startswith(b"PK\6\7"):
        end = _LOCATOR.unpack(locator)[2]
        _, _, _, _, disk, _, _, _, length, start = _END64.unpack(_exactly(file, end, _END64.size))
    if disk or start + length != end:
        raise NotOpened("it is part of a split zip, or its directory is not where it says")
    return start, length, tail[at + _END.size :][:comment_size]


def _unpacked(record: _Record, packed: Blob) -> Blob:
    def within_size(position: int) -> None:
        if position > record.size:
            raise _damaged(f"{_name(record)} is larger than it says")

    blob = packed
    if record.method != _STORED and packed.size:
        source = packed.open()
        with io.BufferedReader(Unpacking(_decompressor(record, source), source, within_size)) as stream:
            blob = gathered(stream, record.size)
    if (blob.size, _crc(blob)) != (record.size, record.crc):
        raise _damaged(f"{_name(record)} does not match its checksum")
    return blob


def _decompressor(record: _Record, source: IO[bytes]) -> Any:
    if record.method == _LZMA:  # it lacks the size that the .lzma format has after the same five properties
        (rewrapped := Spool()).file.write(source.read(9)[4:] + record.size.to_bytes(8, "little"))
        for chunk in iter(lambda: source.read(CHUNK), b""):
            rewrapped.file.write(chunk)
        return lzma.open(rewrapped.open(), format=lzma.FORMAT_ALONE)
    return Inflating(source) if record.method == _DEFLATE else (bz2 if record.method == _BZIP2 else zstd()).open(source)


def _replaced(member: _ZipMember, replacement: Replacement, stores_new: bool) -> tuple[_Record, Blob]:
    record, blob = member.record, replacement.blob
    if replacement.claimed != member.name:
        record = _renamed(record, member.name, replacement.claimed)
    if replacement.link is not None and replacement.link != member.link:
        leads_to = posixpath.relpath(f"/{replacement.link}", f"/{posixpath.dirname(member.name)}")
        blob = gathered(io.BytesIO(leads_to.encode(errors="surrogateescape")))
    if blob is None or blob is member.blob:
        assert member.stored is not None
        return record, member.stored
    packed, method = blob, _STORED
    if record.method != _STORED and not stores_new:
        packed = _deflated(blob)
        method = _DEFLATE
    fresh = record._replace(method=method, crc=_crc(blob), size=blob.size, packed_size=packed.size)
    return fresh._replace(needs=20, flags=record.flags & _UTF8), packed


def _renamed(record: _Record, old: str, new: str) -> _Record:
    """Only the suffix changes. The rest keeps its bytes, in whatever code page they are."""
    same = next(
        (at for at, (was, now) in enumerate(zip(old, new, strict=False)) if was != now), min(len(old), len(new))
    )
    old_end, new_end = old[same:].encode(), new[same:].encode()
    name = record.name.removesuffix(old_end) + new_end
    extra = dict(record.extra)
    if unicode_path := extra.get(_UNICODE_PATH):
        extra[_UNICODE_PATH] = (
            b"\1" + struct.pack("<I", zlib.crc32(name)) + unicode_path[5:].removesuffix(old_end) + new_end
        )
    return record._replace(name=name, extra=extra)


def _deflated(blob: Blob) -> Blob:
    if isinstance(blob, Held):  # libdeflate is faster, but cannot stream
        return Held(bytes(deflate.deflate_compress(blob.data, 1)))
    packed = Spool()
    deflater = zlib.compressobj(1, wbits=-15)
    for chunk in blob.chunks():
        packed.file.write(deflater.compress(chunk))
    packed.file.write(deflater.flush())
    return packed


def _local_header(record: _Record, extra: dict[int, bytes]) -> bytes:
    sizes = [record.packed_size, record.size]
    extra = {tag: body for tag, body in extra.items() if tag != _ZIP64}
    if max(sizes) >= _WIDE:
        sizes = [_WIDE, _WIDE]
        extra[_ZIP64] = struct.pack("<2Q", record.size, record.packed_size)
    joined = _joined(extra)
    needs = max(record.needs, 45 * (_ZIP64 in extra))
    return _LOCAL.pack(b"PK\3\4", needs, *record[2:7], *sizes, len(record.name), len(joined)) + record.name + joined


def _central_header(record: _Record) -> bytes:
    values = (record.size, record.packed_size, record.offset)
    wide = b"".join(value.to_bytes(8, "little") for value in values if value >= _WIDE)
    extra = _joined(({_ZIP64: wide} if wide else {}) | record.extra)
    size, packed_size, offset = (min(value, _WIDE) for value in values)
    lengths = len(record.name), len(extra), len(record.comment)
    versions = record.made_by, max(record.needs, 45 * bool(wide))
    fixed = _CENTRAL.pack(b"PK\1\2", *versions, *record[2:7], packed_size, size, *lengths, 0, *record[9:11], offset)
    return fixed + record.name + extra + record.comment


def _ending(count: int, length: int, start: int, comment: bytes) -> bytes:
    wide = b""
    if count >= 0xFFFF or max(length, start) >= _WIDE:
        wide = _END64.pack(b"PK\6\6", _END64.size - 12, 45, 45, 0, 0, count, count, length, start)
        wide += _LOCATOR.pack(b"PK\6\7", 0, start + length, 1)
    count = min(count, 0xFFFF)
    return (
        wide + _END.pack(b"PK\5\6", 0, 0, count, count, min(length, _WIDE), min(start, _WIDE), len(comment)) + comment
    )


def _name(record: _Record) -> str:
    """Many tools write UTF-8 without saying so, and text in code page 437 is hardly ever valid as that."""
    stored = record.name
    unicode_path = record.extra.get(_UNICODE_PATH, b"")
    if unicode_path[:5] == b"\1" + struct.pack("<I", zlib.crc32(stored)) and unicode_path[5:]:  # APPNOTE 4.6.9
        stored = unicode_path[5:]
    try:
        return stored.decode().replace("\\", "/")  # as some tools on Windows part folders
    except UnicodeDecodeError:  # in a code page of two bytes, such as Shift JIS, the second may look like a backslash
        return re.sub(rb"(?<![\x80-\xff])\\", b"/", stored).decode("cp437")


def _fields(extra: bytes) -> dict[int, bytes]:
    fields = {}
    position = 0
    while position + 4 <= len(extra):
        tag, size = struct.unpack_from("<2H", extra, position)
        fields[tag] = extra[position + 4 : position + 4 + size]
        position = position + 4 + size
    return fields


def _joined(fields: dict[int, bytes]) -> bytes:
    return b"".join(struct.pack("<2H", tag, len(body)) + body for tag, body in fields.items())[:0xFFFF]


def _crc(blob: Blob) -> int:
    crc = 0
    for chunk in blob.chunks():
        crc = zlib.crc32(chunk, crc)
    return crc


def _exactly(file: IO[bytes], position: int, count: int) -> bytes:
    if position < 1 << 48:
        file.seek(position)
        if len(data := file.read(count)) == count:
            return data
    raise _damaged("it ends too soon")


def _damaged(cause: str) -> Damaged:
    return Damaged(f"the zip is truncated or damaged ({cause})")
