"""The bounded queues that join the stages of a job. They keep order."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import closing
from typing import Generic, NamedTuple, TypeVar

Input = TypeVar("Input")
Output = TypeVar("Output")


class QueueLimits(NamedTuple):
    group_entries: int  # that one thread takes at a time
    group_bytes: int
    groups: int  # in flight
    bytes: int  # in flight, unless one group is larger


class Queue(Generic[Input, Output]):
    """Threads work on groups of what is added, while its owner goes on."""

    def __init__(self, threads: Executor, work: Callable[[list[Input]], list[Output]], limits: QueueLimits) -> None:
        self._threads = threads
        self._work = work
        self._limits = limits
        self._group = _Group[Input]()
        self._flying: deque[tuple[Future[list[Output]], int]] = deque()

    def add(self, entry: Input, size: int) -> list[Output]:
        """Return what had to be waited for, to keep within the limits."""
        if not self._group.is_full_with(entry, size, self._limits):
            return []
        self._submit()
        outputs = []
        while len(self._flying) > self._limits.groups or sum(size for _, size in self._flying) > self._limits.bytes:
            outputs += self._flying.popleft()[0].result()
        return outputs

    def drain(self) -> Iterator[Output]:
        if self._group.entries:
            self._submit()
        while self._flying:
            yield from self._flying.popleft()[0].result()

    def close(self) -> None:
        """Nothing may still be written once its owner has given up."""
        wait([future for future, _ in self._flying if not future.cancel()])

    def _submit(self) -> None:
        self._flying.append((self._threads.submit(self._work, self._group.entries), self._group.size))
        self._group = _Group()


class _Group(Generic[Input]):
    def __init__(self) -> None:
        self.entries: list[Input] = []
        self.size = 0
        self._count = 0.0

    def is_full_with(self, entry: Input, size: int, limits: QueueLimits) -> bool:
        """An entry without bytes, such as a folder, hardly counts."""
        self.entries.append(entry)
        self.size += size
        self._count += 1 if size else 1 / 16
        return self._count >= limits.group_entries or self.size >= limits.group_bytes


def in_background(
    threads: Executor,
    work: Callable[[list[Input]], list[Output]],
    entries: Iterable[Input],
    size_of: Callable[[Input], int],
    limits: QueueLimits,
) -> Generator[Output, None, None]:
    """Yield what `work` makes of groups of entries, while it goes on with the next groups."""
    with closing(Queue(threads, work, limits)) as queue:
        for entry in entries:
            yield from queue.add(entry, size_of(entry))
        yield from queue.drain()


def read_ahead(entries: Iterable[Input], size_of: Callable[[Input], int], limits: QueueLimits) -> Iterator[Input]:
    """Yield entries, while a thread makes the next group of them."""
    rest = iter(entries)

    def next_group() -> list[Input]:
        group = _Group[Input]()
        for entry in rest:
            if group.is_full_with(entry, size_of(entry), limits):
                break
        return group.entries

    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next_group)
        while group := coming.result():
            coming = thread.submit(next_group)
            yield from group
