"""Answering one request."""

from __future__ import annotations

import asyncio
import hashlib
import mimetypes
import posixpath
import ssl
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import aclosing
from dataclasses import dataclass
from email.utils import formatdate
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network, ip_address
from urllib.parse import unquote, unquote_plus

from aiohttp import web

from gpuwm.datasets.records.deliveries import DownloadLog
from gpuwm.datasets.records.grants import Grant
from gpuwm.errors import GpuwmError
from gpuwm.keys import Key
from gpuwm.serve import s3
from gpuwm.serve.access import Access
from gpuwm.serve.catalog import Catalog, ServedFile, opens
from gpuwm.serve.downloads import Downloads
from gpuwm.serve.layouts import PAGE
from gpuwm.serve.s3 import Refusal
from gpuwm.serve.worker import Failure

STALLED_SECONDS = 60  # in which a client must take one more piece
_PREPARING_SECONDS = 10
_EVERY_ANSWER = {"Cache-Control": "private, no-store", "X-Content-Type-Options": "nosniff", "Server": "gpuwm"}
_OF_A_LISTING = {"list-type", "prefix", "delimiter", "marker", "start-after", "continuation-token", "max-keys"}
_OF_A_LISTING |= {"encoding-type", "fetch-owner"}
_OF_A_BUCKET = {"location": "LocationConstraint", "versioning": "VersioningConfiguration"}
_NOT_OFFERED = {"acl", "attributes", "legal-hold", "retention", "tagging", "torrent", "uploadId"}
_SAFE_TYPES = ("image/", "text/plain", "application/json")  # anything else might run as a page of this origin


@dataclass(frozen=True, kw_only=True)
class Listening:
    host: str
    port: int
    bucket: str
    tls: ssl.SSLContext | None
    most_connections: int
    most_a_recipient: int
    cache_bytes: int
    rescan_seconds: float
    proxies: Sequence[IPv4Network | IPv6Network]  # whose X-Forwarded-Host and X-Forwarded-For are trusted


class _Outdated(Refusal):
    pass


class Handler:
    def __init__(
        self,
        key: Key,
        listening: Listening,
        access: Access,
        downloads: Downloads,
        log: DownloadLog,
        report: Callable[[ServedFile, Failure], None],
    ) -> None:
        self._key = key
        self._listening = listening
        self._bucket = listening.bucket
        self._access = access
        self._downloads = downloads
        self._log = log
        self._report = report
        self.catalog: Catalog
        self.release: tuple[str, Catalog] | None = None  # its name, and the state that it names
        self.active: Counter[str] = Counter()
        self.statuses: Counter[int] = Counter()
        self.bytes_sent = 0

    async def __call__(self, request: web.BaseRequest) -> web.StreamResponse:
        try:
            response = await self._answer_afresh(request)
        except Refusal as refusal:
            response = plain(refusal.as_xml(), refusal.status)
            response.headers.update({**refusal.headers, **({"Retry-After": "2"} if refusal.status == 503 else {})})
            if request.can_read_body:
                response.force_close()
        self.statuses[response.status] += 1
        return response

    async def _answer_afresh(self, request: web.BaseRequest) -> web.StreamResponse:
        """A file that has just changed is answered for once it is prepared again, if that is soon."""
        deadline = time.monotonic() + _PREPARING_SECONDS
        while True:
            catalog = self.catalog
            try:
                return await self._answer(request)
            except _Outdated:
                while self.catalog is catalog:
                    if time.monotonic() > deadline:
                        raise
                    await asyncio.sleep(0.1)

    async def _answer(self, request: web.BaseRequest) -> web.StreamResponse:
        host, address = self._client_of(request)
        asked = _parsed(request, host)
        if request.method not in ("GET", "HEAD"):
            raise Refusal(405, "MethodNotAllowed", "This bucket is read-only.", {"Allow": "GET, HEAD"})
        grant = await self._access.grant_of(s3.access_key_of(asked, self._key))
        query = dict(asked.query)
        bucket, _, name = asked.path[1:].partition("/")
        # A host may have the bucket's name by chance. Only where no file can be meant is its path read as the bucket's.
        if host.startswith(f"{self._bucket}.") and (bucket != self._bucket or self._has_files_from(bucket)):
            bucket = self._bucket
            name = asked.path[1:]
        if asked.path == "/" and not bucket:
            return plain(s3.list_of_buckets(self._bucket))
        if bucket != self._bucket:
            raise Refusal(404, "NoSuchBucket", "There is no such bucket.")
        if not name:
            return self._about_the_bucket(query, grant)
        if not _NOT_OFFERED.isdisjoint(query):
            raise Refusal(501, "NotImplemented", "This server only lists and reads.")
        if not opens(grant.only, name) or (file := self.catalog.get(name)) is None:
            raise Refusal(404, "NoSuchKey", "There is no such file.")
        return await self._file(request, grant, file, query.get("partNumber"), address)

    def _has_files_from(self, name: str) -> bool:
        return bool(self.catalog.get(name) or self.catalog.page(f"{name}/", "", "", most=1).files)

    def _client_of(self, request: web.BaseRequest) -> tuple[str, str | None]:
        """Return the host that it asked for, and its address."""
        host = request.headers.get("Host", "")
        address = request.remote
        if address and any(ip_address(address) in proxy for proxy in self._listening.proxies):
            host = request.headers.get("X-Forwarded-Host", host).rpartition(",")[2].strip()
            address = request.headers.getall("X-Forwarded-For", [address])[-1].rpartition(",")[2].strip()
        return host, address

    def _about_the_bucket(self, query: dict[str, str], grant: Grant) -> web.Response:
        others = [name for name in query if name not in _OF_A_LISTING and not name.lower().startswith("x-")]
        if not others:
            return plain(s3.listing(self.catalog, self._bucket, query, self._key, grant))
        if others[0] not in _OF_A_BUCKET:
            raise Refusal(501, "NotImplemented", "This server only lists and reads.")
        return plain(s3.document(_OF_A_BUCKET[others[0]]))

    async def _file(
        self, request: web.BaseRequest, grant: Grant, file: ServedFile, part_number: str | None, address: str | None
    ) -> web.StreamResponse:
        label = grant.label
        etag = file.etag(self._key, label)
        date = file.prepared.date
        headers = _EVERY_ANSWER | {"ETag": etag, "Last-Modified": _http_date(date), "Accept-Ranges": "bytes"}
        if s3.is_not_modified(request.headers, etag, date):
            return web.Response(status=304, headers=headers)
        if part_number not in (None, "1"):
            raise Refusal(416, "InvalidPartNumber", "Each file is of one part.")
        if part_number:
            headers["x-amz-mp-parts-count"] = "1"
        if part := range(file.size) if part_number else s3.wanted_range(request.headers, file.size, etag, date):
            headers["Content-Range"] = f"bytes {part.start}-{part.stop - 1}/{file.size}"
        wanted = part or range(file.size)
        headers |= {"Content-Type": _type_of(posixpath.splitext(file.name)[1]), "Content-Length": str(len(wanted))}
        response = web.StreamResponse(status=206 if part else 200, headers=headers)
        if request.method == "HEAD":
            return response
        if self.active[label] >= self._listening.most_a_recipient:
            raise Refusal(
                503, "SlowDown", f"A recipient may have {self._listening.most_a_recipient} downloads at once."
            )
        self.active[label] += 1
        sent = 0
        digest = hashlib.sha256() if len(wanted) == file.size else None
        try:
            async with aclosing(self._downloads.chunks(label, file, wanted)) as chunks:
                async for chunk in chunks:
                    if isinstance(chunk, Failure):
                        self._report(file, chunk)
                        raise _refusal_for(chunk)
                    await self._access.grant_of(grant.access_key)
                    await response.prepare(request)
                    sent += len(chunk)
                    if digest:
                        digest.update(chunk)
                    await _write(request, response, chunk)
        except (Refusal, GpuwmError, OSError) as error:
            if not isinstance(error, Refusal | ConnectionError):
                self._report(file, Failure(str(error)))
            if not response.prepared and not isinstance(error, ConnectionError):
                raise error if isinstance(error, Refusal) else _refusal_for(Failure("")) from None
            _abort(request)  # only that tells the client that the rest will not come
        finally:
            self.active[label] -= 1
            self.bytes_sent += sent
            if response.prepared or not wanted:
                self._log.add(
                    label=label,
                    access_key=grant.access_key,
                    address=address,
                    name=file.name,
                    etag=etag.strip('"'),
                    start=wanted.start,
                    bytes=sent,
                    size=file.size,
                    sha256=digest.hexdigest() if digest and sent == file.size else None,
                    prepared=file.sha256,
                    release=self._release_of(file),
                )
        return response

    def _release_of(self, file: ServedFile) -> str | None:
        """A file that has changed since the server started is of none."""
        if self.release is None:
            return None
        name, catalog = self.release
        released = file if catalog is self.catalog else catalog.get(file.name)
        return name if released and released.content == file.content else None


def plain(body: bytes, status: int = 200, kind: str = "application/xml") -> web.Response:
    return web.Response(
        body=body, status=status, headers=_EVERY_ANSWER | {"Content-Type": kind, "x-amz-bucket-region": "us-east-1"}
    )


async def _write(request: web.BaseRequest, response: web.StreamResponse, chunk: bytes) -> None:
    timer = asyncio.get_running_loop().call_later(STALLED_SECONDS * (1 + len(chunk) // PAGE), _abort, request)
    try:
        await response.write(chunk)
    finally:
        timer.cancel()


def _abort(request: web.BaseRequest) -> None:
    if request.transport:
        request.transport.abort()


def _parsed(request: web.BaseRequest, host: str) -> s3.Request:
    path, _, query = request.raw_path.partition("?")
    pairs = (each.partition("=") for each in query.split("&") if each)
    try:
        if not path.startswith("/") or not request.raw_path.isascii():
            raise ValueError
        fields = [(unquote(name, errors="strict"), unquote_plus(value, errors="strict")) for name, _, value in pairs]
        headers = [
            ("host", host),
            *((name.lower(), value) for name, value in request.headers.items() if name.lower() != "host"),
        ]
        return s3.Request(request.method, unquote(path, errors="strict"), fields, headers)
    except ValueError:
        raise Refusal(400, "InvalidURI", "The path or the query is not percent-encoded UTF-8.") from None


def _refusal_for(failure: Failure) -> Refusal:
    if failure.is_outdated:
        return _Outdated(503, "SlowDown", "The file has just changed. Try again.")
    return Refusal(500, "InternalError", "The file could not be made. The server's owner has been told.")


@lru_cache(256)
def _type_of(suffix: str) -> str:
    kind = mimetypes.types_map.get(suffix.lower(), "")
    return kind if kind.startswith(_SAFE_TYPES) and "svg" not in kind else "application/octet-stream"


@lru_cache(256)
def _http_date(seconds: int) -> str:
    return formatdate(seconds, usegmt=True)
