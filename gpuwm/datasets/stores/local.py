"""A folder on a local or mounted disk."""

from __future__ import annotations

import errno
import fcntl
import io
import os
import random
import shutil
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import IO, Any

from gpuwm.datasets.stores.store import (
    CHANGED,
    HISTORY,
    MANY_REQUESTS,
    PLAIN,
    STATE,
    Busy,
    Entry,
    ReadError,
    Store,
    Traits,
)
from gpuwm.errors import GpuwmError, describe

_BUFFER = 1 << 18
_MOST_KNOWN_FOLDERS = 64
_ON_THIS_MACHINE = ("ext2", "ext3", "ext4", "xfs", "btrfs", "zfs", "f2fs", "tmpfs", "ramfs", "overlay")
_unique_names = random.Random()  # the user's program may have seeded the shared one
os.register_at_fork(after_in_child=_unique_names.seed)


class LocalStore(Store):
    def __init__(self, shown: str, root: str | None = None) -> None:
        super().__init__(shown)
        self._root = root or os.path.realpath(shown or ".")
        self._scratch: str | None = None
        self._made_folders: set[str] = set()

    @cached_property
    def requests(self) -> int:
        """Any other file system, such as NFS, Lustre or a bucket behind FUSE, may wait for a network."""
        return 1 if _file_system_of(self._root) in _ON_THIS_MACHINE else MANY_REQUESTS

    def locate(self, name: str) -> str:
        return os.path.realpath(self._path(name)).rstrip("/")

    def entry(self, name: str) -> Entry | None:
        try:
            status = os.stat(self._path(name))
        except (FileNotFoundError, NotADirectoryError) as error:
            return Entry(name, 0, "", describe(error)) if os.path.islink(self._path(name)) else None
        except OSError as error:
            raise GpuwmError(f"{self.show(name)}: {describe(error)}") from error
        return _entry(name, status) if stat.S_ISREG(status.st_mode) else None

    def is_folder(self) -> bool:
        return os.path.isdir(self._root)

    def walk(self, folder: str = "", skip: str | None = None, with_state: set[str] | None = None) -> Iterator[Entry]:
        if not os.path.isdir(self._path(folder)):
            return
        pending: list[tuple[str, tuple[str, ...]]] = [(folder, (self.locate(folder),))]
        while pending:
            folder, trail = pending.pop()
            try:
                empty = len(trail) > 1
                with os.scandir(self._path(folder)) as children:
                    for child in children:
                        empty = False
                        name = f"{folder}/{child.name}" if folder else child.name
                        real = os.path.realpath(child) if child.is_symlink() else f"{trail[-1]}/{child.name}"
                        if child.name == STATE and with_state is not None:
                            with_state.add(folder)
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
                        elif child.name in HISTORY:
                            yield Entry(name, 0, "")
                        elif stat.S_ISDIR(status.st_mode) and not any(
                            f"{up}/".startswith(f"{real.rstrip('/')}/") for up in trail
                        ):
                            pending.append((name, (*trail, real)))
                if empty:
                    yield Entry(f"{folder}/", 0, "")
            except OSError as error:
                if len(trail) == 1:
                    raise GpuwmError(f"{self.show(folder)}: {describe(error)}") from error
                yield Entry(f"{folder}/", 0, "", describe(error))

    def children(self, folder: str = "") -> list[str]:
        try:
            with os.scandir(self._path(folder)) as children:
                return sorted(child.name for child in children if child.is_dir())
        except OSError as error:
            raise GpuwmError(f"{self.show(folder)}: {describe(error)}") from error

    def opener(self, name: str) -> Callable[[], IO[bytes]]:
        versions: set[tuple[int, int]] = set()
        return lambda: io.BufferedReader(_Source(self._path(name), versions), 1 << 16)

    def open(self, name: str) -> IO[bytes]:
        return io.BufferedReader(_Source(self._path(name), versions=None), 1 << 16)

    def read(self, name: str) -> bytes:
        try:
            descriptor = os.open(self._path(name), os.O_RDONLY)  # `open` makes twice the system calls
            try:
                version = _version(descriptor)
                size = version[0]
                data = os.read(descriptor, size + 1)
                while len(data) != size and (more := os.read(descriptor, max(size, _BUFFER))):
                    data += more
                if _version(descriptor) != version:
                    raise ReadError(CHANGED)
                return data
            finally:
                os.close(descriptor)
        except OSError as error:
            raise ReadError(describe(error)) from error

    def read_part(self, entry: Entry, start: int, size: int) -> bytes:
        with _reading():
            descriptor = os.open(self._path(entry.name), os.O_RDONLY | os.O_NONBLOCK)
            try:
                data = os.pread(descriptor, size, start)
                now = _entry(entry.name, os.fstat(descriptor))
            finally:
                os.close(descriptor)
        if len(data) != size or now[:3] != entry[:3]:
            raise ReadError(CHANGED)
        return data

    def write(self, name: str, data: bytes, traits: Traits = PLAIN) -> str:
        with _NewFile(self, name, traits) as descriptor:
            unwritten = memoryview(data)
            while unwritten:
                unwritten = unwritten[os.write(descriptor, unwritten) :]
            return str(os.fstat(descriptor).st_mtime_ns)

    @contextmanager
    def writing(self, name: str, traits: Traits = PLAIN) -> Iterator[IO[bytes]]:
        with _NewFile(self, name, traits) as descriptor, open(descriptor, "wb", _BUFFER, closefd=False) as file:
            yield file

    def append(self, name: str, data: bytes) -> None:
        """All of it or nothing. Only one process may write the file."""
        try:
            os.makedirs(os.path.dirname(self._path(name)), exist_ok=True)
            with open(self._path(name), "ab", buffering=0) as file:
                before = file.tell()
                if file.write(data) != len(data):
                    file.truncate(before)
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        except OSError as error:
            raise self.cannot_write(name, error) from error

    def make_folder(self, name: str) -> None:
        try:
            self._make_folder(self._path(name).rstrip("/"))
        except OSError as error:
            raise self.cannot_write(name, error) from error

    def remove(self, name: str) -> None:
        try:
            self._check_inside(self._path(name).rpartition("/")[0] or "/")
            os.unlink(self._path(name))
        except (FileNotFoundError, NotADirectoryError):
            pass
        except OSError as error:
            raise self.cannot_write(name, error) from error

    def remove_folder(self, name: str) -> None:
        with suppress(OSError):
            self._check_inside(self._path(name))
            os.rmdir(self._path(name))
            self._made_folders.clear()

    @contextmanager
    def claim(self, share: str, traceless: bool = False) -> Iterator[None]:
        """Unfinished files wait in a folder of this share's, which a lock keeps from a second such run."""
        self._made_folders.clear()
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
                raise Busy(f"{self.shown or '.'}: another gpuwm is writing there") from None
            except OSError:  # some network file systems have no locks
                pass
            shutil.rmtree(scratch, ignore_errors=True)
            self._scratch = scratch
            try:
                yield
            finally:
                self._scratch = None
                shutil.rmtree(scratch, ignore_errors=True)
                if traceless:
                    _remove_traces(os.path.join(self._root, STATE), f"{scratch}.lock")
        finally:
            os.close(lock)

    def split(self) -> tuple[Store, str]:
        folder, name = os.path.split(self.shown.rstrip("/") or self.shown)
        return LocalStore(folder), name

    def child(self, name: str) -> Store:
        return LocalStore(self.show(name))

    def sibling(self, suffix: str) -> Store | None:
        path = os.path.normpath(self.shown)
        if os.path.basename(path) in ("", ".", ".."):
            path = os.path.abspath(path)
        return None if os.path.ismount(path) else LocalStore(path + suffix)

    def _path(self, name: str) -> str:
        return f"{self._root.rstrip('/')}/{name}"

    def _check_inside(self, folder: str) -> None:
        if not f"{os.path.realpath(folder)}/".startswith(f"{self._root.rstrip('/')}/"):
            raise OSError(f"{folder} leads out of the destination")

    def _make_folder(self, folder: str) -> None:
        if folder not in self._made_folders:
            self._check_inside(folder)
            os.makedirs(folder, exist_ok=True)
            if len(self._made_folders) > _MOST_KNOWN_FOLDERS:
                self._made_folders.clear()
            self._made_folders.add(folder)


class _NewFile:
    """A descriptor of a temporary file, which takes its name if the block ends without an error."""

    def __init__(self, store: LocalStore, name: str, traits: Traits) -> None:
        self._store = store
        self._name = name
        self._traits = traits
        self._path = store._path(name)
        # Processes that share a folder wait for each other's lock on it.
        self._folder = store._root if store._scratch is None else f"{store._scratch}/{os.getpid()}"
        self._temporary = f"{self._folder}/.{_unique_names.getrandbits(64):x}.part"

    def __enter__(self) -> int:
        try:
            self._store._make_folder(self._path.rpartition("/")[0] or "/")
            self._store._make_folder(self._folder)
            mode = 0o666 | self._traits.run_bits
            self._descriptor = os.open(self._temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        except OSError as error:
            raise self._store.cannot_write(self._name, error) from error
        return self._descriptor

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        try:
            os.close(self._descriptor)
            if error is None:
                return (_move_if_new if self._traits.only_if_new else os.replace)(self._temporary, self._path)
        except OSError as later:
            error = error or later
        with suppress(OSError):
            os.unlink(self._temporary)
        if isinstance(error, OSError):
            raise self._store.cannot_write(self._name, error) from error


class _Source(io.FileIO):
    """A fault in reading is this file's, and must not pass for one in writing its copy."""

    def __init__(self, path: str, versions: set[tuple[int, int]] | None) -> None:
        """`versions` gathers what all readings of the file have met, of which there must be just one."""
        self._versions = versions
        with _reading():
            super().__init__(path)

    def readinto(self, buffer: Any) -> int | None:
        try:
            count = super().readinto(buffer)
            self._check_version()
        except OSError as error:
            raise ReadError(describe(error)) from error
        return count

    def readall(self) -> bytes:
        with _reading():
            data = super().readall()
            self._check_version()
        return data

    def _check_version(self) -> None:
        if self._versions is not None:
            self._versions.add(_version(self.fileno()))
            if len(self._versions) > 1:
                raise ReadError(CHANGED)


def _remove_traces(state: str, own_lock: str) -> None:
    """Remove locks that no run holds, and then empty folders. Another share may still be at work."""
    for folder, _, files in os.walk(state, topdown=False):
        for path in (os.path.join(folder, name) for name in files if name.endswith(".lock")):
            with suppress(OSError), open(path) as lock:
                if path != own_lock:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                shutil.rmtree(path.removesuffix(".lock"), ignore_errors=True)
                os.unlink(path)
        if not folder.startswith(f"{state}/unfinished/"):
            with suppress(OSError):
                os.rmdir(folder)


def _version(descriptor: int) -> tuple[int, int]:
    status = os.fstat(descriptor)
    return status.st_size, status.st_mtime_ns


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ReadError(describe(error)) from error


def _file_system_of(path: str) -> str:
    try:
        with open("/proc/self/mounts", errors="surrogateescape") as lines:
            kinds = {place.replace("\\040", " ").rstrip("/"): kind for _, place, kind, *_ in map(str.split, lines)}
    except OSError:
        return ""
    return kinds.get(max((each for each in kinds if f"{path}/".startswith(f"{each}/")), key=len, default=""), "")


def _move_if_new(temporary: str, path: str) -> None:
    try:
        os.link(temporary, path)
    except OSError:  # it is there, or the file system has no links
        if not os.path.exists(path):
            return os.replace(temporary, path)
    os.unlink(temporary)


def _entry(name: str, status: os.stat_result) -> Entry:
    return Entry(name, status.st_size, str(status.st_mtime_ns), run_bits=status.st_mode & 0o111)
