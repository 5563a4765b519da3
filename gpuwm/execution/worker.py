"""What all jobs share in working through a unit. It knows nothing of who schedules it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Generic, NamedTuple, TypeVar

from gpuwm import backends
from gpuwm.errors import PictureError
from gpuwm.execution.plan import Unit
from gpuwm.execution.process import Crashed, Notify, Process
from gpuwm.execution.streams import Answer, Item, Request, Streams, Subject

Job = TypeVar("Job")
Result = TypeVar("Result")
_NOTIFY_EVERY = 32  # pictures


class Allocation(NamedTuple):
    """A worker's share of the machine."""

    backend: str
    streams: int = 1
    device: int | None = None  # the GPU that its process keeps to, where it must choose one
    neighbours: int = 1  # workers on the same device, itself included


class Progress(NamedTuple):
    pictures: int
    size: int


class Worker(ABC, Generic[Job, Request, Answer, Result]):
    """It turns a unit into a Result, and on the way each picture's Request into an Answer."""

    def __init__(self, job: Job, allocation: Allocation, notify: Notify) -> None:
        self.job, self._allocation, self._notify = job, allocation._replace(device=None), notify
        if allocation.device is not None:
            backends.confine_to(allocation.device)
        self.backend = backends.select(allocation.backend)
        self.sharing = allocation.streams * allocation.neighbours
        self._streams = Streams(self.backend, allocation.streams)
        self._isolated: Process | None = None
        self._isolate = False

    @abstractmethod
    def process(self, requests: list[Request]) -> list[Answer | PictureError]:
        """All decoding of pictures happens here."""

    @abstractmethod
    def work(self, unit: Unit) -> Result: ...

    def run(self, unit: Unit, isolate: bool) -> Result:
        """`isolate` is for a unit that has killed a worker: each picture then goes to a process that may die."""
        self._isolate = isolate
        try:
            return self.work(unit)
        finally:
            if self._isolated:
                self._isolated.stop()
                self._isolated = None

    def answers(
        self, items: Iterable[Item[Subject, Request]]
    ) -> Iterator[tuple[Subject, Answer | PictureError | None]]:
        streams = Streams(self.backend, 1) if self._isolate else self._streams
        pictures = size = 0
        for item, answer in streams.map(self._one_by_one if self._isolate else self.process, items):
            yield item.subject, answer
            if answer is not None:
                pictures, size = pictures + 1, size + item.size
            if pictures >= _NOTIFY_EVERY:
                self._notify(Progress(pictures, size))
                pictures = size = 0
        if pictures:
            self._notify(Progress(pictures, size))

    def _one_by_one(self, requests: list[Request]) -> list[Answer | PictureError]:
        answers = []
        for request in requests:
            if self._isolated is None:
                self._isolated = Process()
                self._isolated.become(type(self), self.job, self._allocation)
            try:
                answers += self._isolated.call("process", [request])
            except Crashed as ending:
                self._isolated.stop()
                self._isolated = None
                answers.append(PictureError(f"it crashed the decoder, or ran out of memory ({ending})"))
        return answers
