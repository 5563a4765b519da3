"""The bytes of one download, made a little ahead of the client."""

from __future__ import annotations

import asyncio
import bisect
import itertools
from collections import Counter, deque
from collections.abc import AsyncGenerator, Iterator
from functools import lru_cache

from gpuwm.datasets.records.manifest import Manifest
from gpuwm.serve.cache import Cache
from gpuwm.serve.catalog import ServedFile
from gpuwm.serve.layouts import PAGE, LayoutPage, read_pages
from gpuwm.serve.marking import MarkingPool
from gpuwm.serve.trial import CACHED, LAID_OUT, PICTURE, layout_file
from gpuwm.serve.worker import Failure, Piece

_MOST_AHEAD, _MOST_AHEAD_A_RECIPIENT = 16, 64  # pieces, beyond the one that each download is waiting for


class Downloads:
    def __init__(self, pool: MarkingPool, cache: Cache, manifest: Manifest) -> None:
        self._pool, self._cache, self._manifest, self._ahead = pool, cache, manifest, Counter[str]()
        self._pages = lru_cache(256)(self._read_pages)

    async def chunks(self, label: str, file: ServedFile, wanted: range) -> AsyncGenerator[bytes | Failure, None]:
        if file.prepared.kind == CACHED:
            async with self._cache.copy_of(label, file) as path:
                for start in range(wanted.start, wanted.stop, PAGE):
                    size = min(PAGE, wanted.stop - start)
                    yield path if isinstance(path, Failure) else await asyncio.to_thread(_read, path, start, size)
            return
        is_laid_out = file.prepared.kind == LAID_OUT
        pieces = _pieces(
            label, file, wanted, await asyncio.to_thread(self._pages, file.prepared.layout) if is_laid_out else []
        )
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
        with self._manifest.store.open(name := layout_file(self._manifest, digest)) as file:
            return read_pages(file, self._manifest.store.show(name))


def _pieces(label: str, file: ServedFile, wanted: range, pages: list[LayoutPage]) -> Iterator[Piece]:
    if pages:
        first = bisect.bisect_right(pages, wanted.start, key=lambda page: page.start) - 1
        for number in range(first, bisect.bisect_left(pages, wanted.stop, key=lambda page: page.start)):
            end = pages[number + 1].start if number + 1 < len(pages) else file.size
            yield Piece(label, file, max(pages[number].start, wanted.start), min(end, wanted.stop), pages[number])
    else:
        step = file.size if file.prepared.kind == PICTURE else PAGE
        yield from (Piece(label, file, start, min(start + step, wanted.stop)) for start in wanted[::step])


def _read(path: str, start: int, size: int) -> bytes:
    with open(path, "rb") as file:
        file.seek(start)
        return file.read(size)
