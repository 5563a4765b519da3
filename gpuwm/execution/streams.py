"""Feeding a stream of items to a backend in batches, and getting the results back in order."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Generic, TypeVar

from gpuwm.backends.base import Backend

if TYPE_CHECKING:
    from concurrent.futures import Future

Subject = TypeVar("Subject")
Request = TypeVar("Request")
Answer = TypeVar("Answer")
_ON_CPU, _ON_GPU = (48, 6 << 20), (96, 24 << 20)  # the most pictures and bytes in a batch
_MOST_ITEMS = 1024


class Item(Generic[Subject, Request]):
    """Without a request, it only keeps its place in the order."""

    __slots__ = ("request", "size", "subject")

    def __init__(self, subject: Subject, request: Request | None, size: int) -> None:
        self.subject, self.request, self.size = subject, request, size


class Streams:
    """Each stream has a thread of its own: while one waits for the device, the others decode and encode."""

    def __init__(self, backend: Backend, count: int) -> None:
        self._backend, self.count = backend, count
        self._threads = None
        if count > 1:
            from concurrent.futures import ThreadPoolExecutor

            self._threads = ThreadPoolExecutor(count)

    def map(
        self, work: Callable[[list[Request]], list[Answer]], items: Iterable[Item[Subject, Request]]
    ) -> Iterator[tuple[Item[Subject, Request], Answer | None]]:
        def run(batch: list[Item[Subject, Request]]) -> list[tuple[Item[Subject, Request], Answer | None]]:
            requests = [item.request for item in batch if item.request is not None]
            with self._backend.stream():
                answers = iter(work(requests) if requests else ())
            return [(item, None if item.request is None else next(answers)) for item in batch]

        queue: deque[Future[list[tuple[Item[Subject, Request], Answer | None]]]] = deque()
        for batch in self._batches(items):
            if self._threads is None:
                yield from run(batch)
                continue
            queue.append(self._threads.submit(run, batch))
            if len(queue) > self.count:
                yield from queue.popleft().result()
        while queue:
            yield from queue.popleft().result()

    def _batches(self, items: Iterable[Item[Subject, Request]]) -> Iterator[list[Item[Subject, Request]]]:
        most_pictures, most_bytes = _ON_GPU if self._backend.devices else _ON_CPU
        batch: list[Item[Subject, Request]] = []
        pictures = size = 0
        for item in items:
            batch.append(item)
            pictures, size = pictures + (item.request is not None), size + item.size
            if pictures >= most_pictures or size >= most_bytes or len(batch) >= _MOST_ITEMS:
                yield batch
                batch, pictures, size = [], 0, 0
        if batch:
            yield batch
