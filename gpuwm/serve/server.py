"""Listening, keeping up with the source and the grants, and stopping."""

from __future__ import annotations

import asyncio
import logging
import signal
import ssl
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

from aiohttp import web

from gpuwm.datasets.records.deliveries import DownloadLog
from gpuwm.datasets.stores.store import Busy
from gpuwm.errors import GpuwmError, GpuwmWarning, describe, own_fault
from gpuwm.execution.machine import Machine
from gpuwm.serve.access import Access
from gpuwm.serve.catalog import Catalog, ServedFile
from gpuwm.serve.downloads import Cache, Downloads
from gpuwm.serve.handler import Handler, Listening, plain
from gpuwm.serve.marking import MarkingPool
from gpuwm.serve.prepare import Preparation
from gpuwm.serve.worker import Failure

_LONGEST_LINE, _MOST_HEADERS, _IDLE_SECONDS = 8190, 64, 75  # bytes of the request line, and of each header
_GRACE_SECONDS = 20  # for downloads to end after SIGTERM; Kubernetes kills after 30
_TICK = 0.5  # seconds between looks at the grants
_SCANNING_SHARE = 0.1  # of the time, at most, goes into listing the source


class _LimitedServer(web.Server):
    most_connections: int
    count = 0

    def connection_made(self, handler: Any, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        self.count += 1
        if self.count > self.most_connections:
            transport.abort()

    def connection_lost(self, handler: Any, exc: BaseException | None = None) -> None:
        super().connection_lost(handler, exc)
        self.count -= 1


class Service:
    def __init__(
        self, preparation: Preparation, machine: Machine, listening: Listening, say: Callable[[str], None]
    ) -> None:
        self._preparation = preparation
        self._job = preparation.job
        self._machine = machine
        self._listening = listening
        self._say = say
        self._access = Access(preparation.manifest.store, self._job.key)
        self._log = DownloadLog(preparation.manifest.store)
        self._has_changed = threading.Event()
        self._last_said = ""

    async def run(self, catalog: Catalog, release: str | None) -> None:
        """Until SIGTERM or SIGINT."""
        loop = asyncio.get_running_loop()
        listening = self._listening
        stop = asyncio.Event()
        for each in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(each, stop.set)
        with ExitStack() as stack:
            self._pool = MarkingPool(self._job, self._machine)
            stack.callback(self._pool.stop)
            self._cache = Cache(self._pool, listening.cache_bytes)
            stack.callback(self._cache.close)
            stack.callback(self._log.flush, is_last=True)
            downloads = Downloads(self._pool, self._cache, self._job)
            self._handler = Handler(self._job.key, listening, self._access, downloads, self._log, self._report)
            self._handler.release = (release, catalog) if release else None
            self._handler.catalog = catalog
            runner = await self._listen()
            threading.Thread(target=self._follow_source, daemon=True).start()
            upkeep = asyncio.create_task(self._keep_records())
            await stop.wait()
            await runner.cleanup()
            upkeep.cancel()

    async def _listen(self) -> web.ServerRunner:
        listening = self._listening
        silent = logging.Logger("bad requests", logging.CRITICAL)
        self._server = _LimitedServer(
            self._answer,
            handler_cancellation=True,
            logger=silent,
            access_log=None,
            keepalive_timeout=_IDLE_SECONDS,
            max_line_size=_LONGEST_LINE,
            max_field_size=_LONGEST_LINE,
            max_headers=_MOST_HEADERS,
            auto_decompress=False,
        )
        self._server.most_connections = listening.most_connections
        await (runner := web.ServerRunner(self._server, shutdown_timeout=_GRACE_SECONDS / 2)).setup()  # it waits twice
        try:
            await web.TCPSite(runner, listening.host, listening.port, ssl_context=listening.tls, backlog=1024).start()
        except OSError as error:
            raise GpuwmError(f"cannot listen at {listening.host}, port {listening.port}: {describe(error)}") from None
        host, port = runner.addresses[0][:2]
        address = f"http{'s' * bool(listening.tls)}://{f'[{host}]' if ':' in host else host}:{port}"
        self._say(f"Serving {self._handler.catalog.count:,} files at {address}/{listening.bucket}/")
        return runner

    async def _answer(self, request: web.BaseRequest) -> web.StreamResponse:
        if request.raw_path == "/-/health":
            if not self._access.is_current:
                return plain(b"no records\n", 503, "text/plain")
            if not self._pool.is_well:
                return plain(b"a worker is stuck\n", 503, "text/plain")
            return plain(b"ok\n", 200, "text/plain")
        if request.raw_path == "/-/metrics":
            return plain(self._metrics().encode(), kind="text/plain; version=0.0.4")
        try:
            return await self._handler(request)
        except Exception as error:
            self._tell(str(own_fault(error)))
            raise

    def _metrics(self) -> str:
        """They name no recipient and no file, so they need no grant."""
        handler = self._handler
        values = {
            "sent_bytes_total": handler.bytes_sent,
            "batches_total": self._pool.batches,
            "pieces_total": self._pool.pieces,
            "downloads": sum(handler.active.values()),
            "connections": self._server.count,
            "files": handler.catalog.count,
            "cache_bytes": self._cache.size,
        }
        lines = ["# TYPE gpuwm_requests_total counter"]
        lines += [
            f'gpuwm_requests_total{{status="{status}"}} {count}' for status, count in sorted(handler.statuses.items())
        ]
        for name, value in values.items():
            lines += [
                f"# TYPE gpuwm_{name} {'counter' if name.endswith('_total') else 'gauge'}",
                f"gpuwm_{name} {value}",
            ]
        return "\n".join([*lines, ""])

    async def _keep_records(self) -> None:
        while True:
            self._pool.replace_frozen()
            is_logging = await self._succeeds(self._log.flush)  # if that fails for long, no more is served
            await self._succeeds(partial(self._access.refresh, is_logging))
            await asyncio.sleep(_TICK)

    async def _succeeds(self, work: Callable[[], None]) -> bool:
        try:
            await asyncio.to_thread(work)
        except GpuwmError as error:
            self._tell(str(error))
            return False
        return True

    def _follow_source(self) -> None:
        listing_seconds = 0.0
        unmarked = None
        while True:
            time.sleep(_TICK)
            self._has_changed.wait(
                min(max(self._listening.rescan_seconds, listing_seconds / _SCANNING_SHARE), threading.TIMEOUT_MAX)
            )
            self._has_changed.clear()
            time.sleep(listing_seconds)  # a file that goes on failing must not keep it scanning
            try:
                with suppress(Busy):  # a replica is at it
                    done, self._handler.catalog = self._preparation.run(is_in_background=True)
                    if unmarked not in (None, done.unmarked):
                        self._tell(f"{done.unmarked:,} files are now not marked; the rows in {done.manifest} say why")
                    unmarked = done.unmarked
                    listing_seconds = listing_seconds if done.pixels else done.seconds
            except Exception as error:
                self._tell(str(error if isinstance(error, GpuwmError) else own_fault(error)))

    def _report(self, file: ServedFile, failure: Failure) -> None:
        if failure.is_outdated:
            self._has_changed.set()
        self._tell(f"{file.source.name}: {failure.reason}")

    def _tell(self, text: str) -> None:
        if text != self._last_said:
            self._last_said = text
            with suppress(OSError):  # its disk may be full
                warnings.warn(text, GpuwmWarning, stacklevel=1)


def tls_context(certificate: str, private_key: str | None) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, private_key, password=lambda: "")
    except OSError as error:
        raise GpuwmError(f"{certificate}: cannot load the certificate and its key: {describe(error)}") from None
    return context
