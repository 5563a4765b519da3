"""The bytes of one download, made a little ahead of the client, or whole in a cache."""

from __future__ import annotations

import asyncio
import bisect
import itertools
import os
import secrets
import tempfile
from collections import Counter, deque
from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import lru_cache

from gpuwm.datasets.stores.store import CHANGED
from gpuwm.errors import GpuwmError
from gpuwm.jobs.embed.options import EmbedJob
from gpuwm.serve.catalog import CACHED, LAID_OUT, PICTURE, ServedFile
from gpuwm.serve.layouts import PAGE, LayoutPage, read_pages
from gpuwm.serve.marking import MarkingPool
from gpuwm.serve.prepare import layout_file, opened_layout
from gpuwm.serve.s3 import Refusal
from gpuwm.serve.worker import Failure, Piece


@dataclass
class _Copy:
    path: str
    size: int
    made: asyncio.Task[Failure | None]
    readers: int = 0

    def is_spoilt(self) -> bool:
        """Others may sweep TMPDIR."""
        return self.made.done() and not (os.access(self.path, os.R_OK) and os.path.getsize(self.path) == self.size)


class Cache:
    def __init__(self, pool: MarkingPool, most_bytes: int) -> None:
        self._pool = pool
        self._most_bytes = most_bytes
        self._folder = tempfile.TemporaryDirectory(prefix="gpuwm-")
        self._copies: dict[tuple[str, str], _Copy] = {}  # the latest last

    @property
    def size(self) -> int:
        return sum(each.size for each in self._copies.values())

    def close(self) -> None:
        self._folder.cleanup()

    @asynccontextmanager
    async def copy_of(self, label: str, file: ServedFile) -> AsyncIterator[str | Failure]:
        """Give its path. It is finished even if the client goes, since that will come again."""
        if (label, file.content) in self._copies and self._copies[label, file.content].is_spoilt():
            self._remove((label, file.content))
        copy = self._copies.pop((label, file.content), None)
        if copy is None:
            self._make_room(file.size)
            os.makedirs(self._folder.name, 0o700, exist_ok=True)
            path = os.path.join(self._folder.name, secrets.token_hex(8))
            copy = _Copy(path, file.size, asyncio.create_task(self._pool.whole(label, file, path)))
        self._copies[label, file.content] = copy
        copy.readers += 1
        try:
            failure = await asyncio.shield(copy.made)
            yield failure or copy.path
        finally:
            copy.readers -= 1
            if copy.made.done() and copy.made.result() and self._copies.get((label, file.content)) is copy:
                self._remove((label, file.content))

    def _make_room(self, size: int) -> None:
        for name, copy in list(self._copies.items()):
            if self.size + size > self._most_bytes and not copy.readers and copy.made.done():
                self._remove(name)
        if self.size + size > self._most_bytes:
            raise Refusal(503, "SlowDown", "The server's cache has no room for this file now.")

    def _remove(self, name: tuple[str, str]) -> None:
        if os.path.exists(path := self._copies.pop(name).path):
            os.unlink(path)


_MOST_AHEAD, _MOST_AHEAD_A_RECIPIENT = 16, 64  # pieces, beyond the one that each download is waiting for


class Downloads:
    def __init__(self, pool: MarkingPool, cache: Cache, job: EmbedJob) -> None:
        self._pool = pool
        self._cache = cache
        self._source = job.source
        self._manifest = job.copies[0].manifest
        self._ahead: Counter[str] = Counter()
        self._pages = lru_cache(256)(self._read_pages)

    async def chunks(self, label: str, file: ServedFile, wanted: range) -> AsyncGenerator[bytes | Failure, None]:
        # Their bytes may not come from the source, whose takedown must count.
        if file.prepared.kind in (CACHED, LAID_OUT):
            now = await asyncio.to_thread(self._source.entry, file.source.name)
            if now is None or now[:3] != file.source[:3]:
                yield Failure(CHANGED, is_outdated=True)
                return
        if file.prepared.kind == CACHED:
            async with self._cache.copy_of(label, file) as path:
                if isinstance(path, Failure):
                    yield path
                    return
                with open(path, "rb", buffering=0) as copy:
                    for start in range(wanted.start, wanted.stop, PAGE):
                        size = min(PAGE, wanted.stop - start)
                        data = await asyncio.to_thread(os.pread, copy.fileno(), size, start)
                        yield data if len(data) == size else Failure("its copy in the cache was cut short")
            return
        try:
            pages = await asyncio.to_thread(self._pages, file.prepared.layout) if file.prepared.kind == LAID_OUT else []
        except GpuwmError as error:
            yield Failure(str(error), is_outdated=True)
            return
        pieces = _pieces(label, file, wanted, pages)
        ahead: deque[asyncio.Future[bytes | Failure]] = deque()
        try:
            for sent in itertools.count():  # a client that stalls at once has cost little
                while len(ahead) <= min(2 * sent, _MOST_AHEAD) and (
                    not ahead or self._ahead[label] < _MOST_AHEAD_A_RECIPIENT
                ):
                    if (piece := next(pieces, None)) is None:
                        break
                    ahead.append(self._pool.piece(piece))
                    self._ahead[label] += 1
                if not ahead:
                    return
                self._ahead[label] -= 1
                yield await ahead.popleft()
        finally:
            self._ahead[label] -= len(ahead)
            for future in ahead:
                future.cancel()

    def _read_pages(self, digest: str) -> list[LayoutPage]:
        with opened_layout(self._manifest, digest) as file:
            return read_pages(file, self._manifest.store.show(layout_file(self._manifest, digest)))


def _pieces(label: str, file: ServedFile, wanted: range, pages: list[LayoutPage]) -> Iterator[Piece]:
    if pages:
        first = bisect.bisect_right(pages, wanted.start, key=lambda page: page.start) - 1
        for number in range(first, bisect.bisect_left(pages, wanted.stop, key=lambda page: page.start)):
            end = pages[number + 1].start if number + 1 < len(pages) else file.size
            yield Piece(label, file, max(pages[number].start, wanted.start), min(end, wanted.stop), pages[number])
    else:
        step = file.size if file.prepared.kind == PICTURE else PAGE
        yield from (Piece(label, file, start, min(start + step, wanted.stop)) for start in wanted[::step])
