"""A folder on a local or mounted disk."""

from __future__ import annotations

import errno
import fcntl
import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

from gpuwm.datasets.store import STATE, Entry, Store
from gpuwm.errors import GpuwmError, describe


class LocalStore(Store):
    def __init__(self, shown: str, root: str | None = None) -> None:
        super().__init__(shown)
        self._root = root or os.path.realpath(shown or ".")
        self._scratch = self._root
        self._last_folder = ""

    def locate(self, name: str) -> str:
        return os.path.realpath(self._path(name)).rstrip("/")

    def entry(self, name: str) -> Entry | None:
        try:
            status = os.stat(self._path(name))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise GpuwmError(f"{self.show(name)}: {describe(error)}") from error
        return _entry(name, status) if stat.S_ISREG(status.st_mode) else None

    def is_folder(self) -> bool:
        return os.path.isdir(self._root)

    def walk(self, folder: str = "", skip: str | None = None) -> Iterator[Entry]:
        if not os.path.isdir(self._path(folder)):
            return
        pending: list[tuple[str, tuple[str, ...]]] = [(folder, (self.locate(folder),))]
        while pending:
            folder, trail = pending.pop()
            try:
                with os.scandir(self._path(folder)) as children:
                    for child in children:
                        name = f"{folder}/{child.name}" if folder else child.name
                        real = os.path.realpath(child) if child.is_symlink() else f"{trail[-1]}/{child.name}"
                        if child.name == STATE or (skip is not None and f"{real}/".startswith(f"{skip}/")):
                            continue
                        try:
                            status = child.stat()
                        except OSError as error:
                            if error.errno != errno.ELOOP:
                                yield Entry(name, 0, "", describe(error))
                            continue
                        if stat.S_ISREG(status.st_mode):
                            yield _entry(name, status)
                        elif stat.S_ISDIR(status.st_mode) and not any(
                            f"{up}/".startswith(f"{real.rstrip('/')}/") for up in trail
                        ):
                            pending.append((name, (*trail, real)))
            except OSError as error:
                if len(trail) == 1:
                    raise GpuwmError(f"{self.show(folder)}: {describe(error)}") from error
                yield Entry(f"{folder}/", 0, "", describe(error))

    def open(self, name: str) -> IO[bytes]:
        return open(self._path(name), "rb")

    @contextmanager
    def writing(self, name: str) -> Iterator[IO[bytes]]:
        temporary = os.path.join(self._scratch, f".{secrets.token_hex(8)}.part")
        try:
            self._make_folder(os.path.dirname(self._path(name)))
            with open(temporary, "xb") as file:
                yield file
            os.replace(temporary, self._path(name))
        except BaseException as error:
            with suppress(OSError):
                os.unlink(temporary)
            if isinstance(error, OSError):
                raise self.cannot_write(name, error) from error
            raise

    def remove(self, name: str) -> None:
        try:
            os.unlink(self._path(name))
        except FileNotFoundError:
            pass
        except OSError as error:
            raise self.cannot_write(name, error) from error

    @contextmanager
    def claim(self, share: str) -> Iterator[None]:
        """Unfinished files wait in a folder of this share's, which a lock keeps from a second such run."""
        scratch = os.path.join(self._root, STATE, "unfinished", share)
        try:
            os.makedirs(os.path.dirname(scratch), exist_ok=True)
            lock = os.open(f"{scratch}.lock", os.O_WRONLY | os.O_CREAT, 0o666)
        except OSError as error:
            raise GpuwmError(f"{self.shown or '.'}: cannot write there: {describe(error)}") from error
        try:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise GpuwmError(f"{self.shown or '.'}: another gpuwm is writing there") from None
            except OSError:  # some network file systems have no locks
                pass
            shutil.rmtree(scratch, ignore_errors=True)
            try:
                os.makedirs(scratch, exist_ok=True)
            except OSError as error:
                raise self.cannot_write(STATE, error) from error
            self._scratch = scratch
            try:
                yield
            finally:
                self._scratch = self._root
                shutil.rmtree(scratch, ignore_errors=True)
        finally:
            os.close(lock)

    def split(self) -> tuple[Store, str]:
        folder, name = os.path.split(self.shown)
        return LocalStore(folder), name

    def _path(self, name: str) -> str:
        return os.path.join(self._root, name)

    def _make_folder(self, folder: str) -> None:
        if folder != self._last_folder:
            if not f"{os.path.realpath(folder)}/".startswith(f"{self._root.rstrip('/')}/"):
                raise OSError(f"{folder} leads out of the destination")
            os.makedirs(folder, exist_ok=True)
            self._last_folder = folder


def _entry(name: str, status: os.stat_result) -> Entry:
    return Entry(name, status.st_size, str(status.st_mtime_ns))
