"""Any fsspec URL. Credentials and endpoints come from where the file system's own library looks for them."""

from __future__ import annotations

import ftplib
import io
import mimetypes
import posixpath
import secrets
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import IO, Any, TypeVar
from urllib.parse import quote, unquote, urlsplit

import fsspec

from gpuwm.datasets.stores.store import CHANGED, MANY_REQUESTS, PLAIN, STATE, Entry, ReadError, Store, Traits
from gpuwm.errors import GpuwmError, describe, require, without_secrets

Result = TypeVar("Result")
PAUSES = (0.2, 1, 3, 10, 20)  # seconds before each new try, on top of the library's own retries
_PERMANENT = (ftplib.error_perm, FileNotFoundError, PermissionError, IsADirectoryError, NotImplementedError, ValueError)
_BAD_CREDENTIALS = (
    "ExpiredToken",
    "InvalidToken",
    "TokenRefreshRequired",
    "InvalidAccessKeyId",
    "SignatureDoesNotMatch",
    "RequestTimeTooSkewed",
)
_WHOLE_ON_PUT = {"s3", "gs", "gcs", "abfs", "az"}  # an object appears only when its upload is complete
_BLOCK = 8 << 20
_PARTS_AT_ONCE = 10  # of one upload, as s3fs has it
_FEW_CONNECTIONS = 2  # OpenSSH starts to refuse at ten logins at once, and there may be many workers
# Each library has its own name for what changes with a file. `ukey` would cost a request for each file.
_STAMPS = (
    "ETag",
    "etag",
    "generation",
    "xet_hash",
    "blob_id",
    "mtime",
    "last_modified",
    "Last-Modified",
    "modify",
    "created",
)
_CONTENT_TYPES = ("ContentType", "contentType", "mimetype")
_S3_HEADERS = ("ContentType", "ContentEncoding", "ContentLanguage", "ContentDisposition", "CacheControl", "Metadata")


class RemoteStore(Store):
    def __init__(self, url: str, query: str = "") -> None:
        """`query` signs an HTTP URL. It goes into requests, and like a password into no name or message."""
        if url.startswith(("http://", "https://")) and "?" in url:
            url, _, query = url.partition("?")
        super().__init__(without_secrets(url))
        self._url = url
        self._query = query
        if url.startswith(("s3://", "s3a://")):
            require("s3fs", "s3", "an s3:// URL")
        try:
            self._first_fs, root = _connect(url)
        except Exception as error:
            raise GpuwmError(f"{self.shown}: {self._hidden(error)}") from error
        self._root = root.rstrip("/")
        self._of_this_thread = threading.local()
        self._of_this_thread.fs = self._first_fs
        self._protocols = (self._fs.protocol,) if isinstance(self._fs.protocol, str) else tuple(self._fs.protocol)
        self.keeps_headers = "s3" in self._protocols or "gs" in self._protocols

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return RemoteStore, (self._url, self._query)

    @property
    def requests(self) -> int:
        return MANY_REQUESTS if self._first_fs.async_impl else _FEW_CONNECTIONS

    @property
    def _fs(self) -> Any:
        """Threads can share a library that is asynchronous within. With any other, such as FTP, each connects anew."""
        if self._first_fs.async_impl:
            return self._first_fs
        if not hasattr(self._of_this_thread, "fs"):
            self._of_this_thread.fs = _connect(self._url, skip_instance_cache=True)[0]
        return self._of_this_thread.fs

    def locate(self, name: str) -> str:
        path = self._path(name).removesuffix(f"?{self._query}")
        server = urlsplit(self.shown).netloc.rpartition("@")[2] if hasattr(self._first_fs, "host") else ""
        return f"{self._protocols[0]}://{server}{path}"

    def entry(self, name: str) -> Entry | None:
        with self._explained(name), suppress(FileNotFoundError):
            details = self._retried(lambda: self._fs.info(self._path(name)))
            return _entry(name, details) if details["type"] == "file" else None
        return None

    def is_folder(self) -> bool:
        with self._explained(""), suppress(FileNotFoundError):
            return self._retried(lambda: self._fs.info(self._root))["type"] == "directory"
        return False

    def walk(self, folder: str = "", skip: str | None = None, with_state: set[str] | None = None) -> Iterator[Entry]:
        with self._explained(folder):
            for details in self._listing(self._path(folder)):
                name = details["name"][len(self._root) :].lstrip("/")
                parts = name[len(folder) :].split("/")
                if STATE in parts and with_state is not None:
                    with_state.add(f"/{name}".partition(f"/{STATE}/")[0][1:])
                if details["type"] != "file" or not parts[-1] or STATE in parts:
                    continue
                if skip is None or not f"{self.locate(name)}/".startswith(f"{skip}/"):
                    unsafe = {"", ".", ".."} & set(name.split("/"))
                    yield Entry(name, 0, "", "its name is not a plain path") if unsafe else _entry(name, details)

    def children(self, folder: str = "") -> list[str]:
        with self._explained(folder), suppress(FileNotFoundError):
            listed = self._retried(lambda: self._fs.ls(self._path(folder), detail=True))
            names = {each["name"].rstrip("/") for each in listed if each["type"] == "directory"} - {self._path(folder)}
            return sorted(map(posixpath.basename, names))
        return []

    def opener(self, name: str) -> Callable[[], IO[bytes]]:
        stamps: set[str] = set()

        def same_version() -> Any:
            file = self._fs.open(self._path(name), "rb", block_size=_BLOCK)
            stamps.add(_stamp(getattr(file, "details", {})))
            if len(stamps) > 1:
                raise ReadError(CHANGED)
            return file

        return lambda: io.BufferedReader(_Reader(same_version, self._reading), 1 << 16)

    def read(self, name: str) -> bytes:
        return self._reading(lambda: self._fs.cat_file(self._path(name)))

    def read_part(self, entry: Entry, start: int, size: int) -> bytes:
        data = self._reading(lambda: self._fs.cat_file(self._path(entry.name), start=start, end=start + size))
        if len(data) != size or (now := self.entry(entry.name)) is None or now[:3] != entry[:3]:
            raise ReadError(CHANGED)
        return data

    def headers(self, name: str) -> dict[str, Any]:
        if "s3" in self._protocols:
            bucket, _, key = self._path(name).partition("/")
            head = self._reading(lambda: self._fs.call_s3("head_object", Bucket=bucket, Key=key, **self._fs.req_kw))
            return {field: head[field] for field in _S3_HEADERS if head.get(field)}
        details = self._reading(lambda: self._fs.info(self._path(name)))
        kind = next(filter(None, map(details.get, _CONTENT_TYPES)), None)
        return {"ContentType": kind} if kind else {}

    def write(self, name: str, data: bytes, traits: Traits = PLAIN) -> str:
        answer = self._put(name, traits, lambda path, options: self._fs.pipe_file(path, data, **options))
        return (isinstance(answer, dict) and answer.get("ETag")) or self.stamp(name)

    @contextmanager
    def writing(self, name: str, traits: Traits = PLAIN) -> Iterator[IO[bytes]]:
        """The file is finished on local disk first, so that a failed upload can be repeated."""
        try:
            with tempfile.NamedTemporaryFile(prefix="gpuwm-") as spool:
                yield spool
                spool.flush()
                self._put(name, traits, lambda path, options: self._fs.put_file(spool.name, path, **options))
        except OSError as error:
            raise GpuwmError(f"{tempfile.gettempdir()}: cannot hold {name} for upload: {describe(error)}") from error

    def make_folder(self, name: str) -> None:
        if not _WHOLE_ON_PUT.intersection(self._protocols):  # object stores have no folders
            with self._explained(name):
                self._retried(lambda: self._make_folders(self._path(name)))

    def _make_folders(self, path: str) -> None:
        """FTP and SFTP look first and make then, so they fail where another worker makes a level in between."""
        for _ in path.split("/"):
            with suppress(ftplib.error_perm, OSError):
                return self._fs.makedirs(path, exist_ok=True)
            self._fs.invalidate_cache()
        return self._fs.makedirs(path, exist_ok=True)

    def remove(self, name: str) -> None:
        with self._explained(name), suppress(FileNotFoundError):
            self._retried(lambda: self._fs.rm_file(self._path(name)))

    def remove_folder(self, name: str) -> None:
        if not _WHOLE_ON_PUT.intersection(self._protocols):
            with suppress(Exception):  # each library has its own error for a folder that is not empty
                if not self._fs.ls(self._path(name)):
                    self._fs.rmdir(self._path(name))

    def claim(self, share: str, traceless: bool = False) -> AbstractContextManager[None]:
        return nullcontext()

    def split(self) -> tuple[Store, str]:
        first, chain, rest = self._url.partition("::")
        scheme, _, path = first.partition("://")
        path = path.rstrip("/")
        if "/" not in path and not chain:
            return self, ""
        folder, name = posixpath.split(path)
        return RemoteStore(f"{scheme}://{folder}{chain}{rest}", self._query), unquote(name) if self._is_http else name

    def child(self, name: str) -> Store:
        first, chain, rest = self._url.partition("::")
        return RemoteStore(f"{first.rstrip('/')}/{name}{chain}{rest}", self._query)

    def sibling(self, suffix: str) -> Store | None:
        if "::" in self._url or self._is_http or not urlsplit(self.shown).path.strip("/"):
            return None
        return RemoteStore(self._url.rstrip("/") + suffix)

    @property
    def _is_http(self) -> bool:
        return "http" in self._protocols

    def _path(self, name: str) -> str:
        name = quote(name, safe="/!$&'()*+,;=:@") if self._is_http else name
        path = f"{self._root}/{name}" if name and self._root else name or self._root
        return f"{path}?{self._query}" if self._query else path

    def _hidden(self, error: BaseException) -> str:
        """HTTP libraries quote the whole URL in their errors."""
        return without_secrets(describe(error))

    def _put(self, name: str, traits: Traits, send: Callable[[str, dict[str, Any]], Any]) -> Any:
        if traits.only_if_new and self.entry(name):
            return None
        path = self._path(name)
        kind = traits.headers.get("ContentType") or mimetypes.guess_type(name)[0]
        if "s3" in self._protocols:
            options = {"max_concurrency": _PARTS_AT_ONCE, **traits.headers, **({"ContentType": kind} if kind else {})}
        else:
            options = {"content_type": kind} if kind and self.keeps_headers else {}

        temporary = self._path(f"{STATE}/unfinished/{secrets.token_hex(8)}")

        def upload() -> Any:
            if _WHOLE_ON_PUT.intersection(self._protocols):
                return send(path, options)
            for each in (temporary, path):
                self._make_folders(posixpath.dirname(each))
            send(temporary, options)
            return self._fs.mv(temporary, path)

        try:
            return self._retried(upload)
        except Exception as error:
            raise self.cannot_write(name, error) from error

    def _listing(self, path: str) -> Iterator[dict[str, Any]]:
        if "s3" not in self._protocols:
            try:
                self._retried(lambda: self._fs.info(path))
            except FileNotFoundError:
                return
            if _WHOLE_ON_PUT.intersection(self._protocols):
                yield from self._retried(lambda: self._fs.find(path, detail=True)).values()
            else:
                yield from self._below(path)
            return
        # A page at a time, since `find` would hold a whole bucket in memory.
        bucket, _, prefix = path.partition("/")
        request = {"Bucket": bucket, "Prefix": f"{prefix}/" if prefix else "", **self._fs.req_kw}  # who pays
        while True:
            page = self._retried(lambda: self._fs.call_s3("list_objects_v2", **request))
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

    def _below(self, folder: str) -> Iterator[dict[str, Any]]:
        """`find` would pass over a folder that it cannot list, and its files would seem to be gone."""
        listed = self._retried(lambda: self._fs.ls(folder, detail=True))
        if not listed and "ftp" in self._protocols:  # its `ls` hides a refusal
            self._fs.ftp.dir(folder or "/", str)
        for details in listed:
            if details["type"] != "directory":
                yield details
            elif details["name"].rstrip("/") != folder.rstrip("/"):
                yield from self._below(details["name"])

    def _retried(self, action: Callable[[], Result]) -> Result:
        for pause in PAUSES:
            try:
                return action()
            except Exception as error:  # each library has errors of its own for a dropped connection
                if type(error).__name__ == "FileExpired":
                    raise ReadError(CHANGED) from error
                if code := _refusal_of_credentials(error):
                    raise GpuwmError(
                        f"the store refuses the credentials ({code}); renew them, and run again"
                    ) from error
                if isinstance(error, (*_PERMANENT, ReadError)) or "Credentials" in type(error).__name__:
                    raise
                vars(self._of_this_thread).clear()  # the next try connects anew
                time.sleep(pause)
        return action()

    def _reading(self, action: Callable[[], Result]) -> Result:
        """A missing file is that file's problem. A store that stays out of reach is the job's."""
        try:
            return self._retried(action)
        except (*_PERMANENT, ReadError) as error:
            raise ReadError(self._hidden(error)) from error
        except GpuwmError:
            raise
        except Exception as error:
            raise GpuwmError(
                f"the store does not answer: {self._hidden(error)}; run the same command to go on"
            ) from error

    @contextmanager
    def _explained(self, name: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise GpuwmError(f"{self.show(name)}: {self._hidden(error)}") from error


class _Reader(io.RawIOBase):
    """Opens the file again after an error, and goes on from where it was."""

    def __init__(self, opener: Callable[[], Any], reading: Callable[[Callable[[], Any]], Any]) -> None:
        self._opener = opener
        self._reading = reading
        self._position = 0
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
            file = self._file or self._opener()
            self._file = None
            result = action(file)
            self._file = file
            return result

        return self._reading(attempt)


def _connect(url: str, **options: Any) -> tuple[Any, str]:
    if not url.startswith(("sftp://", "ssh://")):  # that library has no such cache, and hands all options to paramiko
        options["use_listings_cache"] = False
    if url.startswith(("s3://", "s3a://")):  # botocore would keep all but ten requests waiting
        users_own = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
        options["config_kwargs"] = {"max_pool_connections": 2 * MANY_REQUESTS, **users_own}
        options["max_concurrency"] = 1  # or it reads a large object in ranges, which nothing holds to one version
    return fsspec.core.url_to_fs(url, **options)


def _refusal_of_credentials(error: BaseException | None) -> str | None:
    """s3fs raises the same PermissionError as for one forbidden object, from botocore's error."""
    while error is not None:
        response = getattr(error, "response", None)
        if isinstance(response, dict) and (code := response.get("Error", {}).get("Code")) in _BAD_CREDENTIALS:
            return str(code)
        error = error.__cause__ or error.__context__
    return None


def _stamp(details: dict[str, Any]) -> str:
    return str(next(filter(None, map(details.get, _STAMPS)), ""))


def _entry(name: str, details: dict[str, Any]) -> Entry:
    return Entry(name, details.get("size") or 0, _stamp(details))
