"""Whole copies of the containers that have no fixed layout, such as a compressed tar, within a size on disk."""

from __future__ import annotations

import asyncio
import os
import secrets
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from gpuwm.serve.catalog import ServedFile
from gpuwm.serve.marking import MarkingPool
from gpuwm.serve.s3 import Refusal
from gpuwm.serve.worker import Failure


@dataclass
class _Copy:
    path: str
    size: int
    made: asyncio.Task[Failure | None]
    readers: int = 0


class Cache:
    def __init__(self, pool: MarkingPool, most_bytes: int) -> None:
        self._pool, self._most_bytes, self._folder = pool, most_bytes, tempfile.TemporaryDirectory(prefix="gpuwm-")
        self._copies: dict[tuple[str, str], _Copy] = {}  # the latest last

    @property
    def size(self) -> int:
        return sum(each.size for each in self._copies.values())

    def close(self) -> None:
        self._folder.cleanup()

    @asynccontextmanager
    async def copy_of(self, label: str, file: ServedFile) -> AsyncIterator[str | Failure]:
        """Give its path. It is finished even if the client goes, since that will come again."""
        if (copy := self._copies.pop((label, file.content), None)) is None:
            self._make_room(file.size)
            path = os.path.join(self._folder.name, secrets.token_hex(8))
            copy = _Copy(path, file.size, asyncio.create_task(self._pool.whole(label, file, path)))
        self._copies[label, file.content] = copy
        copy.readers += 1
        try:
            failure = await asyncio.shield(copy.made)
            yield failure or copy.path
        finally:
            copy.readers -= 1
            if copy.made.done() and copy.made.result() and not copy.readers:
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
