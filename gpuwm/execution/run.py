"""What all jobs share: a pool to run on, and a progress bar."""

from __future__ import annotations

import importlib.util
import sqlite3
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

from gpuwm.datasets.shares import Share
from gpuwm.datasets.stores.store import Entry
from gpuwm.errors import GpuwmError, require
from gpuwm.execution.plan import Plan
from gpuwm.execution.pool import LocalPool
from gpuwm.execution.progress_log import ProgressLog
from gpuwm.execution.worker import Job, Progress, Result, Worker

if TYPE_CHECKING:
    from gpuwm.execution.ray_pool import RayPool


class Runner(NamedTuple):
    """For a job of several passes, each over files of its own."""

    backend: str
    workers: int | None
    ray: str | None
    progress: bool

    def run(self, entries: Iterable[Entry], worker: type[Worker[Job, Any, Any, Result]], job: Job) -> Iterator[Result]:
        with closing(Plan(entries, Share())) as plan, open_pool(self.backend, self.workers, self.ray) as pool:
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
    show: bool,
    ordered: bool,
) -> Iterator[Result]:
    """Yield each unit's result. The bar counts source bytes, since nobody knows how many pictures a shard holds."""
    files, size = plan.remaining
    if isinstance(pool, LocalPool) and not _has("pyarrow") and (names := plan.named(".parquet")):
        require("pyarrow", "parquet", f"{names[0]}: Parquet")
    with _progress(size, show and files > 0) as advance:
        yield from pool.run(factory, job, plan, advance, ordered)


@contextmanager
def _progress(size: int, show: bool) -> Iterator[Callable[[Progress], None]]:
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
