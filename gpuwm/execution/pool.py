"""Running units on this machine: a process for each core, or a few with several streams for each GPU."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any, NamedTuple

from gpuwm.errors import GpuwmError
from gpuwm.execution.backend_probe import backend_for_job
from gpuwm.execution.crashes import Call
from gpuwm.execution.plan import Unit
from gpuwm.execution.process import Crashed, Process
from gpuwm.execution.worker import Allocation, Job, Progress, Result, Worker

GPU_STREAMS = 4  # threads in a process; with more, they would wait for Python's lock
_AHEAD = 8  # units for each worker that may finish before an earlier one


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:  # a container's quota
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return min(cores, max(-(-int(quota) // int(period)), 1))
    except (OSError, ValueError):
        return cores


def allocations(backend: str, devices: int, workers: int, files: int) -> list[Allocation]:
    """With fewer files than workers, such as one large shard, threads use the cores that are left."""
    processes = min(max(-(-workers // GPU_STREAMS), devices) if devices else workers, max(files, 1))
    streams, sharing = max(workers // processes, 2 if devices else 1), -(-processes // max(devices, 1))
    return [Allocation(backend, streams, index % devices if devices else None, sharing) for index in range(processes)]


class _Task(NamedTuple):
    """One unit, which a crash may have cut into several calls."""

    number: int
    calls: list[Call]  # the first is running
    results: list[Any]


class LocalPool:
    def __init__(self, backend: str, workers: int | None) -> None:
        if workers is not None and workers < 1:
            raise GpuwmError(f"workers must be 1 or more, not {workers}")
        self.workers = workers or usable_cores()
        self.backend, self._devices, _ = backend_for_job(backend)
        self._processes: list[Process] = []

    def __enter__(self) -> LocalPool:
        return self

    def __exit__(self, *_: object) -> None:
        while self._processes:
            self._processes.pop().stop()

    def run(
        self,
        factory: type[Worker[Job, Any, Any, Result]],
        job: Job,
        units: Iterable[Unit],
        files: int,
        progress: Callable[[Progress], None],
        ordered: bool,
    ) -> Iterator[Result]:
        places = allocations(self.backend, self._devices, self.workers, files) if files else []

        def start(allocation: Allocation) -> Process:
            self._processes.append(process := Process())
            process.become(factory, job, allocation)
            return process

        allocation_of = {start(allocation): allocation for allocation in places}
        idle = list(allocation_of)
        busy: dict[Process, _Task] = {}
        finished: dict[int, list[Result]] = {}
        numbered, given, due = enumerate(units), 0, 0
        while True:
            while idle and (not ordered or given - due < _AHEAD * len(places)) and (next_unit := next(numbered, None)):
                process, given = idle.pop(), given + 1
                busy[process] = _Task(next_unit[0], [Call(next_unit[1])], [])
                process.send("run", *busy[process].calls[0])
            if not busy:
                return
            ready = wait([process.connection for process in busy])
            for process in [process for process in busy if process.connection in ready]:
                task = busy[process]
                try:
                    kind, value = process.receive()
                except Crashed as ending:
                    task.calls[:1] = task.calls[0].after_crash(str(ending))
                    process.stop()
                    self._processes.remove(process)
                    fresh = start(allocation := allocation_of.pop(process))
                    allocation_of[fresh], busy[fresh] = allocation, busy.pop(process)
                    fresh.send("run", *task.calls[0])
                    continue
                if kind == "note":
                    progress(value)
                elif kind == "result":
                    task.results.append(value)
                    del task.calls[0]
                    if task.calls:
                        process.send("run", *task.calls[0])
                        continue
                    del busy[process]
                    finished[task.number if ordered else due] = task.results
                    idle.append(process)
                    while due in finished:
                        yield from finished.pop(due)
                        due += 1
