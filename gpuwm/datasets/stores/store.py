"""A tree of files, on a local disk or behind an fsspec URL. Names are relative, with forward slashes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import IO, Any, NamedTuple

from gpuwm.errors import GpuwmError, describe

STATE = ".gpuwm"  # the folder of a destination's manifest; it is never part of a dataset
HISTORY = frozenset([".git", ".hg", ".svn", ".bzr", ".jj", ".sl", "_darcs", ".pijul", ".dvc", ".oxen", ".datalad"])
# One stream from S3 waits some 20 ms for each small object, so this many move 2,400 a second in each process.
MANY_REQUESTS = 48
CHANGED = "it has changed since it was listed, or while it was being read"


class Entry(NamedTuple):
    name: str
    size: int
    stamp: str  # changes when the file does
    problem: str = ""  # why a file or folder could not be looked at
    run_bits: int = 0

    @property
    def is_empty_folder(self) -> bool:
        return self.name.endswith("/") and not self.problem


class ReadError(GpuwmError):
    """One file cannot be read. Its text is the cause alone."""


class Busy(GpuwmError):
    """Another process has claimed the store."""


class Traits(NamedTuple):
    """What a file has besides its name and bytes."""

    run_bits: int = 0
    headers: Mapping[str, Any] = {}  # of an object, under S3's names
    only_if_new: bool = False  # a file that is already there stays as it is


PLAIN = Traits()


class Store(ABC):
    keeps_headers = False

    def __init__(self, shown: str) -> None:
        self.shown = shown  # as the user wrote it

    @property
    @abstractmethod
    def requests(self) -> int:
        """How many should be in flight at once. It is 1 where they take next to no time."""

    @abstractmethod
    def locate(self, name: str) -> str:
        """Return a name that tells whether two stores mean the same place. It has no slash at its end."""

    @abstractmethod
    def entry(self, name: str) -> Entry | None:
        """Describe one file. Return None only if there is surely no such file."""

    @abstractmethod
    def is_folder(self) -> bool: ...

    @abstractmethod
    def walk(self, folder: str = "", skip: str | None = None, with_state: set[str] | None = None) -> Iterator[Entry]:
        """List all files and empty folders under `folder`, in any order.

        STATE folders and the place that `skip` locates are passed over. Version history is one entry, at its root.
        The folders that have a STATE folder are added to `with_state`.
        """

    @abstractmethod
    def children(self, folder: str = "") -> list[str]:
        """Name the folders that lie directly in `folder`."""

    @abstractmethod
    def opener(self, name: str) -> Callable[[], IO[bytes]]:
        """Return a way to open one version of a file as often as needed. Its faults are ReadErrors."""

    @abstractmethod
    def writing(self, name: str, traits: Traits = PLAIN) -> AbstractContextManager[IO[bytes]]:
        """The file appears, whole, when the block ends without an error."""

    @abstractmethod
    def make_folder(self, name: str) -> None: ...

    @abstractmethod
    def remove(self, name: str) -> None: ...

    @abstractmethod
    def remove_folder(self, name: str) -> None:
        """Only if it is empty."""

    @abstractmethod
    def claim(self, share: str, traceless: bool = False) -> AbstractContextManager[None]:
        """Prepare for a run that writes one share of a job, and clean up after it: if `traceless`, even its lock."""

    @abstractmethod
    def split(self) -> tuple[Store, str]:
        """Take the root for a file: return the store of its folder, and its name there."""

    @abstractmethod
    def child(self, name: str) -> Store: ...

    @abstractmethod
    def sibling(self, suffix: str) -> Store | None:
        """Return the folder whose name has this suffix too. Beside a bucket or a mount point there is no sure place."""

    def open(self, name: str) -> IO[bytes]:
        return self.opener(name)()

    def read(self, name: str) -> bytes:
        with self.open(name) as file:
            return file.read()

    def read_part(self, entry: Entry, start: int, size: int) -> bytes:
        """Raise ReadError unless the file is still as it was listed."""
        with self.open(entry.name) as file:
            file.seek(start)
            data = file.read(size)
        if len(data) != size or (now := self.entry(entry.name)) is None or now[:3] != entry[:3]:
            raise ReadError(CHANGED)
        return data

    def write(self, name: str, data: bytes, traits: Traits = PLAIN) -> str:
        """Return the stamp that the file has now."""
        with self.writing(name, traits) as file:
            file.write(data)
        return self.stamp(name)

    def stamp(self, name: str) -> str:
        return entry.stamp if (entry := self.entry(name)) else ""

    def headers(self, name: str) -> dict[str, Any]:
        return {}

    def show(self, name: str) -> str:
        return f"{self.shown.rstrip('/')}/{name}" if self.shown else name

    def cannot_write(self, name: str, error: BaseException) -> GpuwmError:
        return GpuwmError(f"{self.show(name)}: cannot write: {describe(error)}")
