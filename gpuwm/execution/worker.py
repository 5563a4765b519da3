"""What all jobs share in working through a unit. It knows nothing of who schedules it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, NamedTuple, TypeVar

from gpuwm import backends, causes
from gpuwm.backends.base import FOR_READING
from gpuwm.datasets.contents.classify import loose_content, pictures_in
from gpuwm.datasets.shares import Share
from gpuwm.datasets.stores.locations import Source
from gpuwm.datasets.stores.store import MANY_REQUESTS, Entry, Store
from gpuwm.errors import PictureError
from gpuwm.execution.plan import File, Unit
from gpuwm.execution.process import Crashed, Notify, Process
from gpuwm.execution.queues import Input, Output, QueueLimits, in_background

Job = TypeVar("Job")
Result = TypeVar("Result")
Subject = TypeVar("Subject")
Request = TypeVar("Request")
Answer = TypeVar("Answer")
# The most members and bytes in a batch. Each batch costs Python about a millisecond, and a GPU some fifty launches.
_ON_CPU, _ON_GPU = (512, 8 << 20), (256, 24 << 20)
_LOCAL_GROUP = 64, 4 << 20  # files and bytes; to hand a thread one local file would cost more than reading it
_MOST_NAMED = 20
_QUEUED_BYTES = 64 << 20  # that wait in each queue of a unit


class Allocation(NamedTuple):
    """A worker's share of the machine."""

    backend: str
    streams: int = 1  # threads that decode and mark
    device: int | None = None  # the GPU that its process keeps to, where it must choose one
    neighbours: int = 1  # workers on the same device, itself included
    is_exclusive: bool = False  # on Ray: the device takes no second process


class Progress(NamedTuple):
    pictures: int
    size: int


Item = tuple[Subject, Request | None, int]  # and its bytes. Without a request, it only keeps its place in the order


def transfer_limits(requests: int, queues: int = 1) -> QueueLimits:
    """For one of so many queues of reads or writes."""
    files, size = _LOCAL_GROUP if requests == 1 else (1, 0)
    return QueueLimits(files, size // queues, max(requests // queues, 1), _QUEUED_BYTES // queues)


class Worker(ABC, Generic[Job, Request, Answer, Result]):
    """It turns a unit into a Result, and on the way each picture's Request into an Answer.

    Several units may run at once, each on a thread. They share the threads for I/O and the streams.
    """

    families: Sequence[str] = FOR_READING  # of the kernels that it needs

    @staticmethod
    def core_seconds(job: Any, size: int) -> float:
        """Roughly how long one core takes over so many bytes. Searching strangers is the slowest kind of reading."""
        return size / 20e6

    def __init__(self, job: Job, allocation: Allocation, notify: Notify) -> None:
        self.job = job
        self._notify = notify
        if allocation.device is not None:
            backends.confine_to(allocation.device)
        self.backend = backends.select(allocation.backend, self.families)
        self.sharing = allocation.streams * allocation.neighbours
        self._streams = ThreadPoolExecutor(allocation.streams)
        self.transfers = ThreadPoolExecutor(2 * MANY_REQUESTS)  # it starts only those that it needs
        members, size = _ON_GPU if self.backend.devices else _ON_CPU
        self._batch_limits = QueueLimits(members, size, allocation.streams, allocation.streams * _QUEUED_BYTES)
        self._isolated: Process | None = None
        self._isolate = False

    @abstractmethod
    def process(self, requests: list[Request]) -> list[Answer | PictureError]:
        """All decoding of pictures happens here."""

    def work(self, unit: Unit) -> Result:
        raise NotImplementedError

    def run(self, unit: Unit, isolate: bool) -> Result:
        """`isolate` is for a unit that has killed a worker. It runs alone, and decodes in a process that may die."""
        self._isolate = isolate
        try:
            return self.work(unit)
        finally:
            if self._isolated:
                self._isolated.stop()
                self._isolated = None

    def transferred(
        self,
        transfer: Callable[[Input], Output],
        entries: Iterable[Input],
        size_of: Callable[[Input], int],
        requests: int,
    ) -> Iterator[Output]:
        """Read ahead, with so many requests in flight."""
        limits = transfer_limits(requests)
        return in_background(self.transfers, lambda some: list(map(transfer, some)), entries, size_of, limits)

    def answers(
        self, items: Iterable[Item[Subject, Request]]
    ) -> Generator[tuple[Subject, Answer | PictureError | None], None, None]:
        """Process the requests in batches, on the streams."""
        limits = self._batch_limits._replace(groups=0) if self._isolate else self._batch_limits
        return in_background(self._streams, self._answered, items, lambda item: item[2], limits)

    def on_stream(self, work: Callable[[], Output]) -> Output:
        """Each thread that marks keeps memory on the device, so only the streams' own threads do."""

        def run() -> Output:
            with self.backend.stream():
                return work()

        return self._streams.submit(run).result()

    def _answered(self, batch: list[Item[Subject, Request]]) -> list[tuple[Subject, Answer | PictureError | None]]:
        if not (requests := [request for _, request, _ in batch if request is not None]):
            return [(subject, None) for subject, _, _ in batch]
        with self.backend.stream():
            answers = iter(self._one_by_one(requests) if self._isolate else self.process(requests))
        self._notify(Progress(len(requests), sum(size for _, request, size in batch if request is not None)))
        return [(subject, None if request is None else next(answers)) for subject, request, _ in batch]

    def _one_by_one(self, requests: list[Request]) -> list[Answer | PictureError]:
        """On the CPU, since a GPU may take no second process."""
        answers = []
        on_cpu = backends.on_cpu() if self.backend.devices else self.backend
        for request in requests:
            if self._isolated is None:
                self._isolated = Process()
                self._isolated.become(type(self), self.job, Allocation(on_cpu.name))
            try:
                answers += self._isolated.call("process", [request])
            except Crashed as ending:
                self._isolated.stop()
                self._isolated = None
                answers.append(PictureError(f"it crashed the decoder, or ran out of memory ({ending})"))
        return answers


class SourcePicture(NamedTuple):
    origin: int  # the number of its source
    name: str
    error: PictureError | None

    @property
    def is_not_searched(self) -> bool:
        return self.error is not None and self.error.cause == causes.CONTAINER


def not_searched(files: Sequence[str]) -> str:
    more = f", and {len(files) - _MOST_NAMED:,} more" if len(files) > _MOST_NAMED else ""
    return f"Not searched, though they may hold pictures ({len(files):,}): {'; '.join(files[:_MOST_NAMED])}{more}."


def numbered_entries(sources: Sequence[Source], out: Store | None, share: Share) -> Iterator[Entry]:
    """Each name starts with the number of its source and a slash. What a job writes to `out` is not listed."""
    for number, source in enumerate(sources):
        inner = out is not None and out.locate("").startswith(f"{source.store.locate('')}/")
        for entry in source.entries(skip=out.locate("") if out and inner else None):
            if share.has(entry.name):
                yield entry._replace(name=f"{number:09}/{entry.name}")


def loaded_files(
    worker: Worker[Any, Any, Any, Any], stores: Sequence[Store], unit: Unit, tells_of_rest: bool = False
) -> Iterator[tuple[File, Iterator[Item[SourcePicture, bytes]]]]:
    """Read ahead, and give each file with its pictures."""

    def load(file: File) -> tuple[File, Iterator[Item[SourcePicture, bytes]]]:
        number, _, name = file.entry.name.partition("/")
        entry = file.entry._replace(name=name)
        content = PictureError(file.unopened) if file.unopened else loose_content(stores[int(number)], entry)
        return file, _items(int(number), pictures_in(name, content, tells_of_rest))

    return worker.transferred(load, unit, lambda file: file.entry.size, max(store.requests for store in stores))


def picture_items(
    worker: Worker[Any, Any, Any, Any], stores: Sequence[Store], unit: Unit, tells_of_rest: bool = False
) -> Iterator[Item[SourcePicture, bytes]]:
    return (item for _, items in loaded_files(worker, stores, unit, tells_of_rest) for item in items)


def _items(origin: int, pictures: Iterable[tuple[str, bytes | PictureError]]) -> Iterator[Item[SourcePicture, bytes]]:
    for name, picture in pictures:
        if isinstance(picture, PictureError):
            yield SourcePicture(origin, name, picture), None, 0
        else:
            yield SourcePicture(origin, name, None), picture, len(picture)
