"""Tar archives and WebDataset shards, streamed member by member. Headers are copied as bytes, with the size patched.

`tarfile` would write each header anew, and misreads some, such as those of GNU's incremental archives. It serves only
for sparse files, and for a member that is renamed.
"""

from __future__ import annotations

import io
import posixpath
import tarfile
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import IO

from gpuwm.datasets.blobs import Blob, Spool, announce_source, gathered
from gpuwm.datasets.containers.base import Container, Damaged, Member, NotOpened, Replacement, Writer, damage_explained

_BLOCK = tarfile.BLOCKSIZE
_ZEROS = bytes(_BLOCK)
_LONGEST_HEADER = 1 << 20  # of long names and PAX attributes, together
_NAME = slice(100)
_SIZE = slice(124, 136)
_CHECKSUM = slice(148, 156)
_TYPE = slice(156, 157)
_LINK, _MAGIC, _PREFIX = slice(157, 257), slice(257, 263), slice(345, 500)
_END_BLOCKS, _LEFTOVER = 2, "(bytes after its end)"  # no reader sees those, but they may hold anything
_LARGEST_OCTAL = 8**11 - 1
_LONG_FIELDS = {b"L": b"path", b"K": b"linkpath"}
_WITHOUT_CONTENT = (b"1", b"2", b"3", b"4", b"5", b"6")
_NO_FILES = (b"g", b"D", b"V")  # global attributes, and GNU's folder listing and volume label


@dataclass(slots=True, eq=False)
class _TarMember(Member):
    gap: int = field(kw_only=True)  # zero blocks before it, as between archives that were joined
    header: bytes = field(kw_only=True)  # with the long names and attributes before it
    has_plain_size: bool = field(kw_only=True)


def has_header(head: bytes) -> bool:
    """The oldest kind has nothing but its checksum."""
    return head[257:262] == b"ustar" or (len(head) >= _BLOCK and _has_checksum(head[:_BLOCK]))


class Tar(Container):
    def members(self) -> Iterator[_TarMember]:
        with self.blob.open() as file, _damage_explained():
            gap = 0
            while block := file.read(_BLOCK):
                start = file.tell() - len(block)
                if block == _ZEROS[: len(block)]:
                    gap += 1
                    continue
                if gap >= _END_BLOCKS and not (len(block) == _BLOCK and _has_checksum(block)):
                    (rest := Spool()).file.write(block)
                    gathered(file).copy_to(rest.file)
                    yield _TarMember(_LEFTOVER, rest, gap=gap, header=b"", stored=rest, has_plain_size=False)
                    return
                member = self._member(file, block, gap)
                member.offset = start + len(member.header)
                member.places = start, member.offset
                yield member
                gap = 0
            if not gap:
                raise EOFError("it has no end marker")

    def writer(self, target: IO[bytes]) -> _TarWriter:
        return _TarWriter(target)

    def _member(self, file: IO[bytes], block: bytes, gap: int) -> _TarMember:
        header, attributes = _whole_header(file, block)
        block = header[-_BLOCK:]
        kind = block[_TYPE]
        if kind == b"M":
            raise NotOpened("it is one volume of a tar that spans several")
        name = _text(attributes.get(b"GNU.sparse.name") or attributes.get(b"path") or _stored_name(block))
        if kind in _WITHOUT_CONTENT or (kind == b"\0" and name.endswith("/")):
            name = name.rstrip("/")
            link = _link(kind, name, _text(attributes.get(b"linkpath") or _until_zero(block[_LINK])))
            return _TarMember(name, None, link, gap=gap, header=header, stored=None, has_plain_size=True)

        is_sparse = kind == b"S" or (bool(attributes) and any(key.startswith(b"GNU.sparse.") for key in attributes))
        header += _sparse_map(file, block) if kind == b"S" else b""
        size = int(attributes[b"size"]) if b"size" in attributes else _number(block[_SIZE])
        if size < 0:
            raise ValueError(f"a header claims {size:,} bytes")
        self.allowance.check(size)
        stored = gathered(file, size)
        if stored.size < size or len(file.read(-size % _BLOCK)) < -size % _BLOCK:
            raise EOFError(f"it ends within {name}")
        blob = None if kind in _NO_FILES else self._expanded(header, stored) if is_sparse else stored
        has_plain_size = not is_sparse and b"size" not in attributes
        return _TarMember(name, blob, gap=gap, header=header, stored=stored, has_plain_size=has_plain_size)

    def _expanded(self, header: bytes, stored: Blob) -> Blob:
        (alone := Spool()).file.write(header)
        stored.copy_to(alone.file)
        alone.file.write(3 * _ZEROS)
        with tarfile.TarFile(fileobj=alone.open()) as archive:
            info = archive.next()
            if info is None or (content := archive.extractfile(info)) is None:
                raise ValueError("a sparse file has no content")
            self.allowance.spend(info.size)
            return gathered(content, info.size)


class _TarWriter(Writer[_TarMember]):
    def __init__(self, target: IO[bytes]) -> None:
        self._target = target
        self._written = 0
        self._has_ended = False

    def add(self, member: _TarMember, replacement: Replacement | None) -> None:
        for _ in range(member.gap):
            self._written += self._target.write(_ZEROS)
        if replacement is None:
            return
        if not member.header and replacement.blob:
            replacement.blob.copy_to(self._target)
            self._has_ended = True
            return
        header, stored = _replaced(member, replacement)
        size = stored.size if stored else 0
        self._target.write(header)
        if stored:
            announce_source(self._target, member.offset if stored is member.stored else None, size)
            stored.copy_to(self._target)
            self._target.write(_ZEROS[: -size % _BLOCK])
        self._written += len(header) + size + -size % _BLOCK

    def finish(self) -> None:
        if not self._has_ended:
            self._target.write(bytes(2 * _BLOCK + -(self._written + 2 * _BLOCK) % tarfile.RECORDSIZE))


def _whole_header(file: IO[bytes], block: bytes) -> tuple[bytes, dict[bytes, bytes]]:
    """Read on to a member's own block. Return all of those bytes, and what the ones before it say."""
    before = b""
    attributes = dict[bytes, bytes]()
    while True:
        if len(block) < _BLOCK or not _has_checksum(block):
            raise Damaged("the tar is truncated or damaged (a header does not match its checksum)")
        kind = block[_TYPE]
        if kind not in (b"L", b"K", b"x", b"X"):
            return before + block, attributes
        size = _number(block[_SIZE])
        if not 0 <= size <= _LONGEST_HEADER - len(before):
            raise ValueError(f"a header claims {size:,} bytes")
        body = file.read(size + -size % _BLOCK)
        attributes.update(
            {_LONG_FIELDS[kind]: _until_zero(body)} if kind in _LONG_FIELDS else _pax_records(body[:size])
        )
        before = before + block + body
        block = file.read(_BLOCK)


def _pax_records(body: bytes) -> dict[bytes, bytes]:
    """Each is "LENGTH KEY=VALUE" and a new line, all of which the length counts."""
    records = {}
    start = 0
    while start < len(body) and body[start]:
        space = body.index(b" ", start)
        end = start + int(body[start:space])
        if not space < end <= len(body):
            raise ValueError("a PAX record has a wrong length")
        key, _, value = body[space + 1 : end - 1].partition(b"=")
        records[key], start = value, end
    return records


def _sparse_map(file: IO[bytes], block: bytes) -> bytes:
    blocks = b""
    has_more = block[482]
    while has_more:
        if len(blocks) > _LONGEST_HEADER or len(block := file.read(_BLOCK)) < _BLOCK:
            raise EOFError("a sparse file's map does not end")
        blocks = blocks + block
        has_more = block[504]
    return blocks


def _replaced(member: _TarMember, replacement: Replacement) -> tuple[bytes, Blob | None]:
    blob = replacement.blob
    has_same_names = replacement.claimed == member.name and replacement.link in (None, member.link)
    if has_same_names and blob is member.blob:
        return member.header, member.stored
    if has_same_names and blob and member.has_plain_size and blob.size <= _LARGEST_OCTAL:
        block = bytearray(member.header[-_BLOCK:])
        block[_SIZE] = b"%011o\0" % blob.size
        block[_CHECKSUM] = b"%06o\0 " % _checksum(block)
        return member.header[:-_BLOCK] + block, blob
    with _damage_explained():
        return _new_header(member, replacement), blob


def _new_header(member: _TarMember, replacement: Replacement) -> bytes:
    start = member.header + (member.stored.head if member.stored else b"") + 3 * _ZEROS
    info = tarfile.TarFile(fileobj=io.BytesIO(start), encoding="utf-8").next()
    assert info is not None
    info.name = replacement.claimed
    info.size = replacement.blob.size if replacement.blob else 0
    if replacement.link not in (None, member.link):
        info.linkname = posixpath.join(posixpath.dirname(info.linkname), posixpath.basename(replacement.link or ""))
    outdated = ("path", "linkpath", "size", "GNU.sparse.")
    info.pax_headers = {key: value for key, value in info.pax_headers.items() if not key.startswith(outdated)}
    info.type = tarfile.REGTYPE if info.issparse() else info.type
    return info.tobuf(tarfile.PAX_FORMAT, "utf-8")


def _stored_name(block: bytes) -> bytes:
    """Only POSIX has a prefix. GNU keeps times there."""
    prefix = _until_zero(block[_PREFIX]) if block[_MAGIC] == b"ustar\0" else b""
    return prefix + b"/" + _until_zero(block[_NAME]) if prefix else _until_zero(block[_NAME])


def _link(kind: bytes, name: str, target: str) -> str | None:
    if kind == tarfile.SYMTYPE:
        return posixpath.normpath(posixpath.join(posixpath.dirname(name), target))
    return posixpath.normpath(target) if kind == tarfile.LNKTYPE else None


def _has_checksum(block: bytes) -> bool:
    try:
        stated = int(block[_CHECKSUM].strip(b" \0"), 8)
    except ValueError:
        return False
    checksum = _checksum(block)
    return stated == checksum or stated == checksum - 256 * sum(octet >> 7 for octet in block)  # Sun's is signed


def _checksum(block: bytes | bytearray) -> int:
    """The sum of the bytes, with spaces for the checksum's own. The low half of Adler-32 is one more than a sum."""
    halves = (zlib.adler32(block[:256]) & 0xFFFF) + (zlib.adler32(block[256:]) & 0xFFFF) - 2
    return halves - sum(block[_CHECKSUM]) + 8 * ord(" ")


def _number(stored: bytes) -> int:
    if stored[0] & 0x80:  # base 256
        return int.from_bytes(stored[1:], "big") if stored[0] == 0x80 else -1
    return int(_until_zero(stored).strip() or b"0", 8)


def _until_zero(stored: bytes) -> bytes:
    return stored.partition(b"\0")[0]


def _text(name: bytes) -> str:
    return name.decode(errors="surrogateescape")


def _damage_explained() -> AbstractContextManager[None]:
    return damage_explained("tar", tarfile.TarError, EOFError, ValueError, IndexError)
