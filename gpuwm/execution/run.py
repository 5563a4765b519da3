"""What all jobs share: a pool to run on, and a progress bar."""

from __future__ import annotations

import datetime
import importlib.util
import logging
import sqlite3
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

from gpuwm.datasets.stores.store import Entry
from gpuwm.errors import GpuwmError, require
from gpuwm.execution.plan import Plan
from gpuwm.execution.pool import LocalPool
from gpuwm.execution.worker import Job, Progress, Result, Worker

if TYPE_CHECKING:
    from gpuwm.execution.ray_pool import RayPool

_SECONDS = 30
_log = logging.getLogger("gpuwm.jobs")

Watcher = bool | Callable[[int, int], object]  # True shows a bar; a function gets the bytes done and in all


class ProgressLog:
    def __init__(self, size: int, clock: Callable[[], float] = time.monotonic) -> None:
        self._size = size
        self._clock = clock
        self._started = self._logged = clock()
        self._pictures = self._bytes = 0

    def advance(self, step: Progress) -> None:
        self._pictures += step.pictures
        self._bytes = min(self._bytes + step.size, self._size)
        if (now := self._clock()) - self._logged < _SECONDS or not self._bytes:
            return
        self._logged = now
        seconds = now - self._started
        left = datetime.timedelta(seconds=round(seconds * (self._size - self._bytes) / self._bytes))
        pictures = f"{self._pictures:,} pictures, {self._pictures / seconds:,.0f} a second, " if self._pictures else ""
        rate = self._bytes / seconds / 1e6
        print(f"{self._bytes / self._size:.0%}: {pictures}{rate:,.1f} MB/s, {left} left", file=sys.stderr, flush=True)


class Runner(NamedTuple):
    """For a job of several passes, each over files of its own."""

    backend: str
    workers: int | None
    ray: str | None
    progress: Watcher

    def run(self, entries: Iterable[Entry], worker: type[Worker[Job, Any, Any, Result]], job: Job) -> Iterator[Result]:
        with closing(Plan(entries)) as plan, open_pool(self.backend, self.workers, self.ray) as pool:
            yield from run_plan(pool, plan, worker, job, self.progress, ordered=True)


def open_pool(backend: str, workers: int | None, ray: str | None) -> LocalPool | RayPool:
    if ray is None:
        return LocalPool(backend, workers)
    from gpuwm.execution.ray_pool import RayPool

    return RayPool(backend, workers, ray)


def run_plan(
    pool: LocalPool | RayPool,
    plan: Plan,
    factory: type[Worker[Job, Any, Any, Result]],
    job: Job,
    progress: Watcher,
    ordered: bool,
) -> Iterator[Result]:
    """Yield each unit's result. The bar counts source bytes, since nobody knows how many pictures a shard holds."""
    files, size = plan.remaining
    if isinstance(pool, LocalPool) and not _has("pyarrow") and (names := plan.named(".parquet")):
        require("pyarrow", "parquet", f"{names[0]}: Parquet")
    work = factory.__name__.removesuffix("Worker").lower()
    started = time.monotonic()
    _log.info("%s: starting on %d files of %d bytes", work, files, size)
    with _progress(size, files > 0 and progress) as advance:
        yield from pool.run(factory, job, plan, advance, ordered)
    _log.info("%s: done after %.1f s", work, time.monotonic() - started)


@contextmanager
def _progress(size: int, show: Watcher) -> Iterator[Callable[[Progress], None]]:
    if callable(show):
        done = 0

        def tell(step: Progress) -> None:
            nonlocal done
            done = min(done + step.size, size)
            show(done, size)

        yield tell
        show(size, size)
        return
    if not (show and sys.stderr):
        yield lambda step: None
        return
    if not sys.stderr.isatty():
        yield ProgressLog(size).advance
        return
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # its thread would keep workers from being forked

    pictures = 0
    with Bar(total=size, unit="B", unit_scale=True, leave=False, dynamic_ncols=True, miniters=1) as bar:

        def advance(step: Progress) -> None:
            nonlocal pictures
            pictures += step.pictures
            bar.set_postfix_str(f"{pictures:,} pictures", refresh=False)
            bar.update(min(step.size, size - bar.n))

        yield advance


@contextmanager
def listing_errors_explained() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise GpuwmError(f"{tempfile.gettempdir()}: cannot keep the file listing ({error}); set TMPDIR") from error


def _has(module: str) -> bool:
    return importlib.util.find_spec(module) is not None
