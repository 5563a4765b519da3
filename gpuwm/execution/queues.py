"""The bounded queues that join the stages of a job. They keep order."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from typing import NamedTuple, TypeVar

Input = TypeVar("Input")
Output = TypeVar("Output")


class QueueLimits(NamedTuple):
    group_entries: int  # that one thread takes at a time
    group_bytes: int
    groups: int  # in flight
    bytes: int  # in flight, unless one group is larger


def in_background(
    threads: Executor,
    work: Callable[[list[Input]], Iterable[Output]],
    entries: Iterable[Input],
    size_of: Callable[[Input], int],
    limits: QueueLimits,
) -> Iterator[Output]:
    """Yield what `work` makes of groups of entries, while it goes on with the next groups."""
    queue: deque[tuple[Future[Iterable[Output]], int]] = deque()
    queued_bytes = 0
    try:
        for group, size in _groups(entries, size_of, limits):
            queue.append((threads.submit(work, group), size))
            queued_bytes += size
            del group
            while len(queue) > limits.groups or queued_bytes > limits.bytes:
                queued_bytes -= queue[0][1]
                yield from queue.popleft()[0].result()
        while queue:
            yield from queue.popleft()[0].result()
    finally:  # nothing may still be written once its caller has given up
        wait([future for future, _ in queue if not future.cancel()])


def read_ahead(entries: Iterable[Input], size_of: Callable[[Input], int], limits: QueueLimits) -> Iterator[Input]:
    """Yield entries, while a thread makes the next group of them."""
    groups = _groups(entries, size_of, limits)
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next, groups, None)
        while group := coming.result():
            coming = thread.submit(next, groups, None)
            yield from group[0]


def _groups(
    entries: Iterable[Input], size_of: Callable[[Input], int], limits: QueueLimits
) -> Iterator[tuple[list[Input], int]]:
    """An entry without bytes, such as a folder, hardly counts."""
    group: list[Input] = []
    count = size = 0.0
    for entry in entries:
        group.append(entry)
        own = size_of(entry)
        count, size = count + (1 if own else 1 / 16), size + own
        if count >= limits.group_entries or size >= limits.group_bytes:
            yield group, int(size)
            group, count, size = [], 0, 0
    if group:
        yield group, int(size)
