"""Bytes that can be read more than once, wherever they lie."""

from __future__ import annotations

import hashlib
import io
import os
import sys
import tempfile
import weakref
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from typing import IO, Any, cast

import deflate

from gpuwm.datasets.stores.store import Entry, ReadError, Store
from gpuwm.errors import GpuwmError, describe

HEAD_BYTES = 4096
IN_MEMORY = 8 << 20
CHUNK = 1 << 20
_CHUNKS_IN_STEP = 4  # that are written without threads, and that may then wait for them


class Blob(ABC):
    size: int
    _sha256 = ""

    @abstractmethod
    def open(self) -> IO[bytes]: ...

    @cached_property
    def head(self) -> bytes:
        with self.open() as file:
            return file.read(HEAD_BYTES)

    def read(self) -> bytes:
        with self.open() as file:
            return file.read()

    def chunks(self) -> Iterator[bytes]:
        with self.open() as file:
            yield from iter(lambda: file.read(CHUNK), b"")

    def crc32(self) -> str | None:
        """None for what is too large to hold."""
        return None

    def sha256(self) -> str:
        if not self._sha256:
            digest = hashlib.sha256()
            for chunk in self.chunks():
                digest.update(chunk)
            self._sha256 = digest.hexdigest()
        return self._sha256

    def copy_to(self, target: IO[bytes]) -> None:
        for chunk in self.chunks():
            target.write(chunk)


class Held(Blob):
    def __init__(self, data: bytes) -> None:
        self.data = data
        self.size = len(data)
        self._crc32 = ""

    @property
    def head(self) -> bytes:
        return self.data[:HEAD_BYTES]

    def crc32(self) -> str:
        self._crc32 = self._crc32 or f"{deflate.crc32(self.data):08x}"
        return self._crc32

    def sha256(self) -> str:
        self._sha256 = self._sha256 or hashlib.sha256(self.data).hexdigest()
        return self._sha256

    def copy_to(self, target: IO[bytes]) -> None:
        target.write(self.data)

    def open(self) -> IO[bytes]:
        return io.BytesIO(self.data)

    def read(self) -> bytes:
        return self.data

    def chunks(self) -> Iterator[bytes]:
        return iter([self.data])


class Stored(Blob):
    def __init__(self, store: Store, entry: Entry) -> None:
        self._open = store.opener(entry.name)
        self.size = entry.size

    def open(self) -> IO[bytes]:
        return self._open()


class Outline(io.RawIOBase):
    """A target that notes where a file's bytes come from, and need not keep them."""

    def expect_source(self, offset: int, size: int) -> None:
        """The next bytes are those of the source at this place."""
        raise NotImplementedError


def announce_source(target: IO[bytes], offset: int | None, size: int) -> None:
    """For a container's writer, before it copies bytes of its own source."""
    if offset is not None and isinstance(target, _Hashing) and isinstance(target.target, Outline):
        target.flush()
        target.target.expect_source(offset, size)


class Written(Blob):
    """Stands for a file that goes to `target` through `file`, and is hashed on the way. It cannot be read."""

    def __init__(self, target: IO[bytes]) -> None:
        self._hashing = _Hashing(target)
        self.file = cast(IO[bytes], self._hashing)

    @property
    def size(self) -> int:  # type: ignore[override]
        return self._hashing.size

    def open(self) -> IO[bytes]:
        raise NotImplementedError

    def sha256(self) -> str:
        return self._hashing.digest.hexdigest()

    def close(self) -> None:
        self.file.close()


class _Hashing(io.BufferedIOBase):
    """Past its first chunks, a file is hashed on one thread and written on another, while its maker goes on.

    A `BufferedWriter` would cost the maker a second copy of each chunk, since it uses its buffer again.
    """

    def __init__(self, target: IO[bytes]) -> None:
        self.target = target
        self.digest = hashlib.sha256()
        self.size = 0
        self._flushed = 0
        self._pieces: list[bytes] = []
        self._steps: list[Callable[[Any], object]] = [target.write, self.digest.update]
        self._threads: list[ThreadPoolExecutor] = []
        self._pending: deque[Future[Any]] = deque()

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        piece = bytes(data)
        self._pieces.append(piece)
        self.size += len(piece)
        if self.size - self._flushed >= CHUNK:
            self.flush()
        return len(piece)

    def flush(self) -> None:
        chunk = b"".join(self._pieces)
        self._pieces.clear()
        self._flushed = self.size
        if not chunk:
            return
        if self.size <= _CHUNKS_IN_STEP * CHUNK or isinstance(self.target, Outline):
            for step in self._steps:
                step(chunk)
            return
        self._threads = self._threads or [ThreadPoolExecutor(1) for _ in self._steps]
        self._pending += [thread.submit(step, chunk) for thread, step in zip(self._threads, self._steps, strict=True)]
        while len(self._pending) > _CHUNKS_IN_STEP * len(self._steps):
            self._pending.popleft().result()

    def close(self) -> None:
        try:
            super().close()
        finally:
            for thread in self._threads:
                thread.shutdown()
        while self._pending:
            self._pending.popleft().result()


class Spool(Blob):
    """Written once, through `file`. What outgrows memory goes to a nameless file in TMPDIR."""

    def __init__(self, in_memory: int = IN_MEMORY) -> None:
        self._overflow = _Overflow(in_memory)
        self.file = cast(IO[bytes], self._overflow)

    @property
    def size(self) -> int:  # type: ignore[override]
        return self._overflow.tell()

    def open(self) -> IO[bytes]:
        return io.BufferedReader(RangeFile(self.read_at, self.size), 1 << 16)

    def read_at(self, position: int, count: int) -> bytes:
        return self._overflow.read_at(position, count)


class _Overflow(io.RawIOBase):
    def __init__(self, in_memory: int) -> None:
        self._in_memory = in_memory
        self._on_disk = 0
        self._descriptor = -1
        self._pending = bytearray()

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._on_disk + len(self._pending)

    def write(self, data: Any) -> int:
        before = len(self._pending)
        self._pending += data if type(data) is bytes else memoryview(data)
        if (after := len(self._pending)) > (self._in_memory if self._descriptor < 0 else CHUNK):
            self._to_disk()
        return after - before

    def read_at(self, position: int, count: int) -> bytes:
        if self._descriptor < 0:
            return bytes(memoryview(self._pending)[position : position + count])
        self._to_disk()
        with temporary_disk():
            return os.pread(self._descriptor, count, position)

    def _to_disk(self) -> None:
        with temporary_disk():
            if self._descriptor < 0:
                with tempfile.TemporaryFile() as file:
                    self._descriptor = os.dup(file.fileno())
                weakref.finalize(self, os.close, self._descriptor)
            while self._pending:
                written = os.write(self._descriptor, self._pending)
                self._on_disk += written
                del self._pending[:written]


class RangeFile(io.RawIOBase):
    """A seekable file over a function that reads at a position."""

    def __init__(self, read_at: Callable[[int, int], bytes], size: int, start: int = 0) -> None:
        self._read_at = read_at
        self._size = size
        self._start = start
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(offset + (0, self._position, self._size)[whence], 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = self._read_at(self._start + self._position, max(min(len(buffer), self._size - self._position), 0))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def gathered(file: IO[bytes], size: int | None = None) -> Blob:
    """Take so many bytes of a stream, or as many as it has."""
    if size is not None and size <= IN_MEMORY:
        return Held(file.read(size))
    spool = Spool()
    left = sys.maxsize if size is None else size
    while chunk := file.read(min(left, CHUNK)):
        left -= spool.file.write(chunk)
    return spool


def digest_of(store: Store, entry: Entry) -> str:
    """May raise ReadError."""
    if entry.problem:
        raise ReadError(entry.problem)
    return (Held(store.read(entry.name)) if entry.size <= CHUNK else Stored(store, entry)).sha256()


@contextmanager
def temporary_disk() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise GpuwmError(
            f"{tempfile.gettempdir()}: cannot keep a temporary file: {describe(error)}; set TMPDIR"
        ) from error
