"""What embedding and extracting share in working through a unit. It knows nothing of who schedules it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

from gpuwm import backends
from gpuwm.batch.lanes import Lanes
from gpuwm.batch.plan import File, Unit
from gpuwm.batch.process import Crashed, Notify, Process
from gpuwm.datasets.items import Item
from gpuwm.datasets.shards import SNIFFED_BYTES, has_shard_name, shard_module
from gpuwm.datasets.store import ReadError, Store
from gpuwm.errors import PictureError, describe
from gpuwm.images import limits, sniff

_READ_WHOLE = 32 << 20
_NOTIFY_EVERY = 32  # pictures


class Seat(NamedTuple):
    """A worker's share of the machine."""

    backend: str
    lanes: int = 1
    device: int = 0
    neighbours: int = 1  # workers on the same device, itself included


class Progress(NamedTuple):
    pictures: int
    size: int


class Loose(NamedTuple):
    """The context of a file that is not a picture."""

    shard: ModuleType | None
    content: bytes | None  # of a side file that is small enough to hold


class Worker(ABC):
    def __init__(self, job: Any, seat: Seat, notify: Notify) -> None:
        self.job, self._seat, self._notify = job, seat, notify
        self.backend = backends.select(seat.backend)
        self.sharing = seat.lanes * seat.neighbours
        self._lanes = Lanes(self.backend, seat.lanes, seat.device)
        self._isolated: Process | None = None
        self._careful = False

    @abstractmethod
    def process(self, sources: list[bytes], names: list[str]) -> list[Any]:
        """Return a result or a PictureError for each encoded picture."""

    @abstractmethod
    def work(self, unit: Unit) -> Any: ...

    def run(self, unit: Unit, careful: bool) -> Any:
        """`careful` is for a unit that has killed a worker: each picture then goes to a process that may die."""
        self._careful = careful
        try:
            return self.work(unit)
        finally:
            if self._isolated:
                self._isolated.stop()
                self._isolated = None

    def results(self, items: Iterable[Item]) -> Iterator[tuple[Item, Any]]:
        lanes = Lanes(self.backend, 1, self._seat.device) if self._careful else self._lanes
        pictures = size = 0
        for item, result in lanes.map(self._one_by_one if self._careful else self.process, items):
            yield item, result
            pictures, size = pictures + (result is not None), size + item.size
            if pictures >= _NOTIFY_EVERY:
                self._notify(Progress(pictures, size))
                pictures = size = 0
        self._notify(Progress(pictures, size))

    def _one_by_one(self, sources: list[bytes], names: list[str]) -> list[Any]:
        results = []
        for source, name in zip(sources, names, strict=True):
            if self._isolated is None:
                self._isolated = Process()
                self._isolated.become(type(self), self.job, self._seat)
            try:
                results += self._isolated.call("process", [source], [name])
            except Crashed as ending:
                self._isolated.stop()
                self._isolated = None
                results.append(PictureError(f"it crashed the decoder, or ran out of memory ({ending})"))
        return results


def loose_item(store: Store, file: File) -> Item:
    """Read a file far enough to know what it is. A file that cannot be read counts as a picture, to be reported."""
    name, size, _, problem = file.entry
    try:
        if problem:
            raise ReadError(problem)
        whole = size <= _READ_WHOLE and not has_shard_name(name)
        content = store.read(name) if whole else _head(store, name)
        if sniff.format_of(content) is None and (shard := shard_module(name, content[:SNIFFED_BYTES])):
            return Item(name, None, 0, (file, Loose(shard, None)))
        if not sniff.is_picture(name, content):
            return Item(name, None, size, (file, Loose(None, content if whole else None)))
        limits.check_bytes(size)
        return Item(name, content if whole else store.read(name), size, (file, None))
    except ReadError as error:
        return Item(name, PictureError(f"it cannot be read: {error}", temporary=True), size, (file, None))
    except PictureError as error:
        return Item(name, error, size, (file, None))


def _head(store: Store, name: str) -> bytes:
    try:
        with store.open(name) as file:
            return file.read(SNIFFED_BYTES)
    except OSError as error:
        raise ReadError(describe(error)) from error
