"""gzip, zlib, xz, bzip2 and Zstandard, around a container or around one file."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import posixpath
import re
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from types import ModuleType
from typing import IO, Any, NamedTuple

from gpuwm.datasets.blobs import CHUNK, Blob, gathered
from gpuwm.datasets.containers.base import (
    Allowance,
    Container,
    Member,
    NotOpened,
    Replacement,
    Writer,
    damage_explained,
)
from gpuwm.errors import GpuwmError, require


class Codec(NamedTuple):
    signature: re.Pattern[bytes]
    reader: Callable[[IO[bytes]], Any]
    writer: Callable[[IO[bytes]], Any]  # quick, since pictures hardly shrink


def zstd() -> ModuleType:
    try:
        return require("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd", "formats", "Zstandard")
    except GpuwmError as error:
        raise NotOpened(str(error), temporary=True) from None


_CODECS = (
    Codec(re.compile(rb"\x1f\x8b\x08[\0-\x1f]"), gzip.open, lambda file: gzip.GzipFile("", "wb", 1, file, mtime=0)),
    Codec(re.compile(rb"\xfd7zXZ\0"), lambda file: _XzStreams(file), partial(lzma.LZMAFile, mode="wb", preset=0)),
    Codec(re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"), bz2.open, partial(bz2.BZ2File, mode="wb")),
    Codec(
        re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18\x04\0\0\0"),  # pzstd starts with a skippable frame
        lambda file: zstd().open(file),
        lambda file: zstd().open(file, "wb"),
    ),
)


_ZLIB = Codec(
    re.compile(rb"\x78[\x01\x5e\x9c\xda]"), lambda file: Inflating(file, zlib.MAX_WBITS), lambda file: _ZlibWriter(file)
)


def codec_of(blob: Blob, allowance: Allowance) -> Codec | None:
    if _ZLIB.signature.match(blob.head):
        return _ZLIB if _is_one_zlib_stream(blob, allowance) else None
    return next((codec for codec in _CODECS if codec.signature.match(blob.head)), None)


def _is_one_zlib_stream(blob: Blob, allowance: Allowance) -> bool:
    """Its signature is two bytes, with which any file may start. So only its checksum tells."""
    with blob.open() as file:
        stream = Inflating(file, zlib.MAX_WBITS)
        size = 0
        try:
            while chunk := stream.read(CHUNK):
                allowance.check(size := size + len(chunk))
        except (zlib.error, EOFError):
            return False
        return not stream.unused and not file.read(1)


class Unpacking(io.RawIOBase):
    """A decompressor's output, whose faults are the container's damage. `reached` hears how far it has come."""

    def __init__(self, stream: Any, source: IO[bytes], reached: Callable[[int], None]) -> None:
        self._stream = stream
        self._source = source
        self._reached = reached
        self._position = 0

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        try:
            data = self._stream.read(len(buffer))
        except GpuwmError:
            raise
        except Exception as error:  # each codec has errors of its own
            with damage_explained("compressed data", type(error)):
                raise
        buffer[: len(data)] = data
        self._position += len(data)
        self._reached(self._position)
        return len(data)

    def close(self) -> None:
        self._source.close()
        super().close()


class Unpacked(Blob):
    """It can be read forward only, and its size is known only at its end."""

    def __init__(self, packed: Blob, codec: Codec, allowance: Allowance) -> None:
        self._packed = packed
        self._codec = codec
        self._allowance = allowance
        self._farthest = 0
        self.size = sys.maxsize

    def open(self) -> IO[bytes]:
        source = self._packed.open()
        return io.BufferedReader(Unpacking(self._codec.reader(source), source, self._reached), 1 << 16)

    def whole(self) -> Blob:
        with self.open() as file:
            return gathered(file)

    def _reached(self, position: int) -> None:
        self._allowance.spend(max(position - self._farthest, 0))
        self._farthest = max(self._farthest, position)


class Compressed(Container):
    def __init__(self, inner: Container, codec: Codec) -> None:
        super().__init__(inner.blob, inner.allowance)
        self._inner = inner
        self._codec = codec
        self.holds_files = inner.holds_files
        self.is_one_object = inner.is_one_object
        self.states_member_sizes = inner.states_member_sizes

    def members(self) -> Iterator[Member]:
        return self._inner.members()

    def as_text(self) -> Iterator[str]:
        return self._inner.as_text()

    def write_from_text(self, pieces: Iterable[str], target: IO[bytes]) -> None:
        with self._codec.writer(target) as packer:
            self._inner.write_from_text(pieces, packer)

    def members_to_rewrite(self) -> Iterator[Member]:
        return self._inner.members_to_rewrite()

    def writer(self, target: IO[bytes]) -> Writer[Any]:
        packer = self._codec.writer(target)
        self._inner.keeps_lengths = self.keeps_lengths
        return _PackingWriter(self._inner.writer(packer), packer)


class _PackingWriter(Writer[Member]):
    has_fixed_layout = False

    def __init__(self, inner: Writer[Any], packer: IO[bytes]) -> None:
        self._inner = inner
        self._packer = packer

    def add(self, member: Member, replacement: Replacement | None) -> None:
        self._inner.add(member, replacement)

    def finish(self) -> None:
        self._inner.finish()
        self._packer.close()
        self.emptied = self._inner.emptied

    def close(self) -> None:
        self._inner.close()
        self._packer.close()


class OneFile(Container):
    """The `a.jpg` in `a.jpg.gz`. It has no name of its own."""

    is_one_object = True

    def __init__(self, blob: Blob, allowance: Allowance, outer_name: str) -> None:
        super().__init__(blob, allowance)
        self._name = re.sub(r"(?i)(?<=.)\.(gz|gzip|xz|bz2|zstd?)$", "", posixpath.basename(outer_name)) or "content"

    def members(self) -> Iterator[Member]:
        yield Member("", self.blob, file_name=self._name)

    def writer(self, target: IO[bytes]) -> Writer[Member]:
        return _OneFileWriter(target)


class _OneFileWriter(Writer[Member]):
    def __init__(self, target: IO[bytes]) -> None:
        self._target = target
        self._content: Blob | None = None

    def add(self, member: Member, replacement: Replacement | None) -> None:
        self.emptied = replacement is None
        self._content = replacement.blob if replacement else None

    def finish(self) -> None:
        if self._content:
            self._content.copy_to(self._target)


class Inflating:
    """Raw Deflate or a zlib stream, which the standard library offers as no file."""

    def __init__(self, source: IO[bytes], window_bits: int = -zlib.MAX_WBITS) -> None:
        self._source = source
        self._inflater = zlib.decompressobj(window_bits)

    @property
    def unused(self) -> bytes:
        return self._inflater.unused_data

    def read(self, count: int) -> bytes:
        while not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._source.read(1 << 16)
            if data := self._inflater.decompress(packed, count):
                return data
            if not packed and not self._inflater.eof:
                raise EOFError("it ends too soon")
        return b""


class _ZlibWriter(io.RawIOBase):
    def __init__(self, target: IO[bytes]) -> None:
        self._target = target
        self._deflater = zlib.compressobj(1)

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._target.write(self._deflater.compress(data))
        return memoryview(data).nbytes

    def close(self) -> None:
        if not self.closed:
            super().close()
            self._target.write(self._deflater.flush())


class _XzStreams:
    """`lzma.open` takes the zeros that may pad a stream for the start of another."""

    def __init__(self, source: IO[bytes]) -> None:
        self._source = source
        self._decoder = lzma.LZMADecompressor(lzma.FORMAT_XZ)

    def read(self, count: int) -> bytes:
        while True:
            if self._decoder.eof:
                packed = self._decoder.unused_data.lstrip(b"\0")
                while not packed and (more := self._source.read(1 << 16)):
                    packed = more.lstrip(b"\0")
                if not packed:
                    return b""
                self._decoder = lzma.LZMADecompressor(lzma.FORMAT_XZ)
            elif not self._decoder.needs_input:
                packed = b""
            elif not (packed := self._source.read(1 << 16)):
                raise EOFError("it ends too soon")
            if data := self._decoder.decompress(packed, count):
                return data
