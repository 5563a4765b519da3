"""What all jobs share in working through a unit. It knows nothing of who schedules it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Generic, NamedTuple, TypeVar

from gpuwm import backends
from gpuwm.batch.lanes import Answer, Item, Lanes, Request, Subject
from gpuwm.batch.plan import Unit
from gpuwm.batch.process import Crashed, Notify, Process
from gpuwm.errors import PictureError

Job = TypeVar("Job")
Result = TypeVar("Result")
_NOTIFY_EVERY = 32  # pictures


class Seat(NamedTuple):
    """A worker's share of the machine."""

    backend: str
    lanes: int = 1
    device: int | None = None  # the GPU that its process keeps to, where it must choose one
    neighbours: int = 1  # workers on the same device, itself included


class Progress(NamedTuple):
    pictures: int
    size: int


class Worker(ABC, Generic[Job, Request, Answer, Result]):
    """It turns a unit into a Result, and on the way each picture's Request into an Answer."""

    def __init__(self, job: Job, seat: Seat, notify: Notify) -> None:
        self.job, self._seat, self._notify = job, seat._replace(device=None), notify
        if seat.device is not None:
            backends.confine_to(seat.device)
        self.backend = backends.select(seat.backend)
        self.sharing = seat.lanes * seat.neighbours
        self._lanes = Lanes(self.backend, seat.lanes)
        self._isolated: Process | None = None
        self._careful = False

    @abstractmethod
    def process(self, requests: list[Request]) -> list[Answer | PictureError]:
        """All decoding of pictures happens here."""

    @abstractmethod
    def work(self, unit: Unit) -> Result: ...

    def run(self, unit: Unit, careful: bool) -> Result:
        """`careful` is for a unit that has killed a worker: each picture then goes to a process that may die."""
        self._careful = careful
        try:
            return self.work(unit)
        finally:
            if self._isolated:
                self._isolated.stop()
                self._isolated = None

    def answers(
        self, items: Iterable[Item[Subject, Request]]
    ) -> Iterator[tuple[Subject, Answer | PictureError | None]]:
        lanes = Lanes(self.backend, 1) if self._careful else self._lanes
        pictures = size = 0
        for item, answer in lanes.map(self._one_by_one if self._careful else self.process, items):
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
                self._isolated.become(type(self), self.job, self._seat)
            try:
                answers += self._isolated.call("process", [request])
            except Crashed as ending:
                self._isolated.stop()
                self._isolated = None
                answers.append(PictureError(f"it crashed the decoder, or ran out of memory ({ending})"))
        return answers
