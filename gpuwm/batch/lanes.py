"""Feeding a stream of items to a backend in batches, and getting the results back in order."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from gpuwm.backends.base import Backend
from gpuwm.datasets.items import Item

Work = Callable[[list[bytes], list[str]], list[Any]]
_ON_CPU, _ON_GPU = (24, 4 << 20), (96, 24 << 20)  # the most pictures and bytes in a batch
_MOST_ITEMS = 1024


class Lanes:
    """A lane is a thread with a stream of its own: while one waits for the device, the others decode and encode."""

    def __init__(self, backend: Backend, count: int, device: int) -> None:
        self._backend, self._device, self.count = backend, device, count
        self._threads = ThreadPoolExecutor(count) if count > 1 else None

    def map(self, work: Work, items: Iterable[Item]) -> Iterator[tuple[Item, Any]]:
        """Yield each item with its result. An item that holds no picture has what it holds for a result."""
        queue: deque[Future[list[tuple[Item, Any]]]] = deque()
        for batch in self._batches(items):
            if self._threads is None:
                yield from self._run(work, batch)
                continue
            queue.append(self._threads.submit(self._run, work, batch))
            if len(queue) > self.count:
                yield from queue.popleft().result()
        while queue:
            yield from queue.popleft().result()

    def _run(self, work: Work, batch: list[Item]) -> list[tuple[Item, Any]]:
        pictures = [(item.picture, item.name) for item in batch if isinstance(item.picture, bytes)]
        with self._backend.lane(self._device):
            results = iter(work([data for data, _ in pictures], [name for _, name in pictures]) if pictures else ())
        return [(item, next(results) if isinstance(item.picture, bytes) else item.picture) for item in batch]

    def _batches(self, items: Iterable[Item]) -> Iterator[list[Item]]:
        most_pictures, most_bytes = _ON_GPU if self._backend.devices else _ON_CPU
        batch: list[Item] = []
        pictures = size = 0
        for item in items:
            batch.append(item)
            pictures, size = pictures + (item.picture is not None), size + item.size
            if pictures >= most_pictures or size >= most_bytes or len(batch) >= _MOST_ITEMS:
                yield batch
                batch, pictures, size = [], 0, 0
        if batch:
            yield batch
