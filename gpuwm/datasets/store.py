"""A tree of files, on a local disk or behind an fsspec URL. Names are relative, with forward slashes."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import IO, NamedTuple

from gpuwm.errors import GpuwmError, describe

STATE = ".gpuwm"  # the folder of a destination's manifest; it is never part of a dataset


class Entry(NamedTuple):
    name: str
    size: int
    stamp: str  # changes when the file does
    problem: str = ""  # why a file or folder could not be looked at


class ReadError(GpuwmError):
    """One file cannot be read. Its text is the cause alone."""


class Store(ABC):
    def __init__(self, shown: str) -> None:
        self.shown = shown  # as the user wrote it

    @abstractmethod
    def locate(self, name: str) -> str:
        """Return a name that tells whether two stores mean the same place. It has no slash at its end."""

    @abstractmethod
    def entry(self, name: str) -> Entry | None:
        """Describe one file, or return None if there is no such file."""

    @abstractmethod
    def is_folder(self) -> bool: ...

    @abstractmethod
    def walk(self, folder: str = "", skip: str | None = None) -> Iterator[Entry]:
        """List all files under `folder`, in any order, without STATE folders or the place that `skip` locates."""

    @abstractmethod
    def open(self, name: str) -> IO[bytes]: ...

    @abstractmethod
    def writing(self, name: str) -> AbstractContextManager[IO[bytes]]:
        """The file appears, whole, when the block ends without an error."""

    @abstractmethod
    def remove(self, name: str) -> None: ...

    @abstractmethod
    def claim(self, share: str) -> AbstractContextManager[None]:
        """Prepare for a run that writes one share of a job, and clean up after it."""

    @abstractmethod
    def split(self) -> tuple[Store, str]:
        """Take the root for a file: return the store of its folder, and its name there."""

    def read(self, name: str) -> bytes:
        try:
            with self.open(name) as file:
                return file.read()
        except OSError as error:
            raise ReadError(describe(error)) from error

    def write(self, name: str, data: bytes) -> None:
        with self.writing(name) as file:
            file.write(data)

    def show(self, name: str) -> str:
        return f"{self.shown.rstrip('/')}/{name}" if self.shown else name

    def cannot_write(self, name: str, error: BaseException) -> GpuwmError:
        return GpuwmError(f"{self.show(name)}: cannot write: {describe(error)}")


def open_store(location: str | os.PathLike[str]) -> Store:
    text = os.fspath(location)
    if not text:
        raise GpuwmError("a path is empty")
    if "://" in text and not text.startswith("file://"):
        from gpuwm.datasets.remote import RemoteStore

        return RemoteStore(text)
    from gpuwm.datasets.local import LocalStore

    return LocalStore(text.removeprefix("file://"))


def open_source(location: str | os.PathLike[str]) -> tuple[Store, Entry | None]:
    """Return a folder's store; or for one file, the store of its folder and its entry."""
    store = open_store(location)
    folder, name = store.split()
    if name and (entry := folder.entry(name)):
        return folder, entry
    if not store.is_folder():
        raise GpuwmError(f"{store.shown}: no such file or folder")
    return store, None
