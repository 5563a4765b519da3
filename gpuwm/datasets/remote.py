"""Any fsspec URL. Credentials and endpoints come from where the file system's own library looks for them."""

from __future__ import annotations

import io
import posixpath
import re
import secrets
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import IO, Any, TypeVar

import fsspec

from gpuwm.datasets.store import STATE, Entry, ReadError, Store
from gpuwm.errors import GpuwmError, describe, require

Result = TypeVar("Result")
PAUSES = (0.2, 1, 3, 10, 20)  # seconds before each new try, on top of the library's own retries
_PERMANENT = (FileNotFoundError, PermissionError, IsADirectoryError, NotImplementedError, ValueError)
_WHOLE_ON_PUT = {"s3", "gs", "gcs", "abfs", "az"}  # an object appears only when its upload is complete
_BLOCK = 8 << 20


class RemoteStore(Store):
    def __init__(self, url: str) -> None:
        super().__init__(re.sub(r"(?<=://)[^/@]*:[^/@]*@", "", url))  # a password is not for messages
        self._url = url
        if url.startswith(("s3://", "s3a://")):
            require("s3fs", "s3", "an s3:// URL")
        try:
            self._fs, root = fsspec.core.url_to_fs(url, use_listings_cache=False)
        except Exception as error:
            raise GpuwmError(f"{self.shown}: {describe(error)}") from error
        self._root = root.rstrip("/")
        self._protocols = (self._fs.protocol,) if isinstance(self._fs.protocol, str) else tuple(self._fs.protocol)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return RemoteStore, (self._url,)

    def locate(self, name: str) -> str:
        return f"{self._protocols[0]}://{self._path(name)}"

    def entry(self, name: str) -> Entry | None:
        with self._explained(name), suppress(FileNotFoundError):
            details = _retried(lambda: self._fs.info(self._path(name)))
            return _entry(name, details) if details["type"] == "file" else None
        return None

    def is_folder(self) -> bool:
        with self._explained(""), suppress(FileNotFoundError):
            return _retried(lambda: self._fs.info(self._root))["type"] == "directory"
        return False

    def walk(self, folder: str = "", skip: str | None = None) -> Iterator[Entry]:
        with self._explained(folder), suppress(FileNotFoundError):
            for details in self._listing(self._path(folder)):
                name = details["name"][len(self._root) :].lstrip("/")
                parts = name[len(folder) :].split("/")
                if details["type"] != "file" or not parts[-1] or STATE in parts:
                    continue
                if skip is None or not f"{self.locate(name)}/".startswith(f"{skip}/"):
                    unsafe = {"", ".", ".."} & set(name.split("/"))
                    yield Entry(name, 0, "", "its name is not a plain path") if unsafe else _entry(name, details)

    def open(self, name: str) -> IO[bytes]:
        return io.BufferedReader(_Reader(lambda: self._fs.open(self._path(name), "rb", block_size=_BLOCK)))

    def read(self, name: str) -> bytes:
        return _reading(lambda: self._fs.cat_file(self._path(name)))

    def write(self, name: str, data: bytes) -> None:
        self._put(name, lambda path: self._fs.pipe_file(path, data))

    @contextmanager
    def writing(self, name: str) -> Iterator[IO[bytes]]:
        """The file is finished on local disk first, so that a failed upload can be repeated."""
        try:
            with tempfile.NamedTemporaryFile(prefix="gpuwm-") as spool:
                yield spool
                spool.flush()
                self._put(name, lambda path: self._fs.put_file(spool.name, path))
        except OSError as error:
            raise GpuwmError(f"{tempfile.gettempdir()}: cannot hold {name} for upload: {describe(error)}") from error

    def remove(self, name: str) -> None:
        with self._explained(name), suppress(FileNotFoundError):
            _retried(lambda: self._fs.rm_file(self._path(name)))

    def claim(self, share: str) -> AbstractContextManager[None]:
        return nullcontext()

    def split(self) -> tuple[Store, str]:
        first, chain, rest = self._url.partition("::")
        scheme, _, path = first.partition("://")
        if "/" not in path and not chain:
            return self, ""
        folder, name = posixpath.split(path)
        return RemoteStore(f"{scheme}://{folder}{chain}{rest}"), name

    def _path(self, name: str) -> str:
        return f"{self._root}/{name}" if name and self._root else name or self._root

    def _put(self, name: str, upload: Callable[[str], None]) -> None:
        path = self._path(name)
        temporary = self._path(f"{STATE}/unfinished/{secrets.token_hex(8)}")

        def through_temporary() -> None:
            for each in (temporary, path):
                self._fs.makedirs(posixpath.dirname(each), exist_ok=True)
            upload(temporary)
            self._fs.mv(temporary, path)

        try:
            _retried((lambda: upload(path)) if _WHOLE_ON_PUT.intersection(self._protocols) else through_temporary)
        except Exception as error:
            raise self.cannot_write(name, error) from error

    def _listing(self, path: str) -> Iterator[dict[str, Any]]:
        if "s3" not in self._protocols:
            yield from _retried(lambda: self._fs.find(path, detail=True)).values()
            return
        # A page at a time, since `find` would hold a whole bucket in memory.
        bucket, _, prefix = path.partition("/")
        request = {"Bucket": bucket, "Prefix": f"{prefix}/" if prefix else ""}
        while True:
            page = _retried(lambda: self._fs.call_s3("list_objects_v2", **request))
            for each in page.get("Contents", []):
                yield {
                    "name": f"{bucket}/{each['Key']}",
                    "type": "file",
                    "size": each["Size"],
                    "ETag": each.get("ETag"),
                }
            if not page.get("IsTruncated"):
                return
            request["ContinuationToken"] = page["NextContinuationToken"]

    @contextmanager
    def _explained(self, name: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise GpuwmError(f"{self.show(name)}: {describe(error)}") from error


class _Reader(io.RawIOBase):
    """Opens the file again after an error, and goes on from where it was."""

    def __init__(self, opener: Callable[[], Any]) -> None:
        self._opener, self._position = opener, 0
        self._file: Any = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        end = self._use(lambda file: file.seek(0, io.SEEK_END)) if whence == io.SEEK_END else 0
        self._position = offset + (self._position if whence == io.SEEK_CUR else end)
        return self._position

    def readinto(self, buffer: Any) -> int:
        def read(file: Any) -> bytes:
            if file.tell() != self._position:
                file.seek(self._position)
            return file.read(len(buffer))

        data = self._use(read)
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        super().close()

    def _use(self, action: Callable[[Any], Result]) -> Result:
        def attempt() -> Result:
            file, self._file = self._file or self._opener(), None
            result = action(file)
            self._file = file
            return result

        return _reading(attempt)


def _retried(action: Callable[[], Result]) -> Result:
    for pause in PAUSES:
        try:
            return action()
        except Exception as error:  # each library has errors of its own for a dropped connection
            if isinstance(error, _PERMANENT) or "Credentials" in type(error).__name__:
                raise
            time.sleep(pause)
    return action()


def _reading(action: Callable[[], Result]) -> Result:
    """A missing file is that file's problem. A store that stays out of reach is the job's."""
    try:
        return _retried(action)
    except _PERMANENT as error:
        raise ReadError(describe(error)) from error
    except Exception as error:
        raise GpuwmError(f"the store does not answer: {describe(error)}; run the same command to go on") from error


def _entry(name: str, details: dict[str, Any]) -> Entry:
    stamps = (details.get(field) for field in ("ETag", "etag", "generation", "mtime", "last_modified", "created"))
    return Entry(name, details.get("size") or 0, str(next(filter(None, stamps), "")))
