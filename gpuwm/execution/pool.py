"""Running units on this machine. Each worker has the next unit in hand while it finishes this one."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from multiprocessing.connection import wait
from typing import Any, NamedTuple

from gpuwm.backends.base import FOR_MARKING
from gpuwm.datasets.container_kinds import has_container_name
from gpuwm.errors import GpuwmError
from gpuwm.execution.machine import backend_for_job
from gpuwm.execution.plan import Plan, Unit
from gpuwm.execution.process import Crashed, Process
from gpuwm.execution.worker import Allocation, Job, Progress, Result, Worker


class Call(NamedTuple):
    unit: Unit
    isolate: bool = False  # see `Worker.run`

    def after_crash(self, ending: str) -> list[Call]:
        """First the pictures are decoded apart. If it still dies, that was in the library of some container."""
        if not self.isolate:
            return [Call(self.unit, isolate=True)]
        if len(self.unit) > 1:
            return [Call([file], isolate=True) for file in self.unit]
        (file,) = self.unit
        if file.unopened:
            raise GpuwmError(f"a worker died again and again ({ending}) at {file.entry.name}")
        reason = f"it crashed the library that reads it, or ran out of memory ({ending})"
        return [Call([file._replace(unopened=reason)], isolate=True)]


_AHEAD = 8  # units for each worker that may finish before an earlier one
_UNITS_ON_CPU, _UNITS_ON_GPU = 2, 4  # at once in a worker


class _Task(NamedTuple):
    """One unit, which a crash may have cut into several calls."""

    number: int
    calls: list[Call]  # they run one after another
    results: list[Any]


class _WorkerProcess:
    def __init__(self, factory: type[Worker[Any, Any, Any, Any]], job: object, allocation: Allocation) -> None:
        self._recipe = (factory, job, allocation)
        self.tasks = dict[int, _Task]()
        self._room = _UNITS_ON_CPU if allocation.device is None else _UNITS_ON_GPU
        self._launch()

    @property
    def load(self) -> int:
        return sum(map(self._weight, self.tasks.values()))

    def take(self, task: _Task) -> bool:
        """Start its next call, if there is room."""
        if self.load + self._weight(task) > self._room:
            return False
        self.tasks[task.number] = task
        self.process.start(task.number, "run", *task.calls[0])
        return True

    def replace_after_crash(self, ending: str) -> list[_Task]:
        """Return its tasks, each with the calls that will find the file to blame."""
        lost = list(self.tasks.values())
        self.tasks = {}
        for task in lost:
            task.calls[:1] = task.calls[0].after_crash(ending)
        self.process.stop()
        self._launch()
        return lost

    def _launch(self) -> None:
        self.process = Process()
        self.process.become(*self._recipe)

    def _weight(self, task: _Task) -> int:
        """A container may be long, so none waits behind another while a core has nothing to do."""
        unit, isolate = task.calls[0]
        return self._room if isolate else _UNITS_ON_CPU if has_container_name(unit[0].entry.name) else 1


class LocalPool:
    def __init__(self, backend: str, workers: int | None) -> None:
        if workers is not None and workers < 1:
            raise GpuwmError(f"workers must be 1 or more, not {workers}")
        self._wanted = backend
        self._cores = workers
        # One that was asked for and cannot run is refused before anything is written.
        self.backend = backend_for_job(backend, workers, FOR_MARKING, core_seconds=0).backend
        self._workers: list[_WorkerProcess] = []

    def __enter__(self) -> LocalPool:
        return self

    def __exit__(self, *_: object) -> None:
        while self._workers:
            self._workers.pop().process.stop()

    def run(
        self,
        factory: type[Worker[Job, Any, Any, Result]],
        job: Job,
        plan: Plan,
        progress: Callable[[Progress], None],
        ordered: bool,
    ) -> Iterator[Result]:
        workers = self._workers
        files, size = plan.remaining
        machine = backend_for_job(self._wanted, self._cores, factory.families, factory.core_seconds(job, size))
        self.backend = machine.backend
        for allocation in machine.allocations(files):
            workers.append(_WorkerProcess(factory, job, allocation))
        if not workers:
            return
        fresh = (_Task(number, [Call(unit)], []) for number, unit in enumerate(plan.units(len(workers))))
        waiting: deque[_Task] = deque()
        finished: dict[int, list[Result]] = {}
        due = 0
        while True:
            while task := waiting.popleft() if waiting else next(fresh, None):
                is_too_early = ordered and task.number - due >= _AHEAD * len(workers)
                if is_too_early or not min(workers, key=lambda worker: worker.load).take(task):
                    waiting.appendleft(task)
                    break
            if not (busy := {worker.process.connection: worker for worker in workers if worker.tasks}):
                return
            for worker in map(busy.__getitem__, wait(list(busy))):  # type: ignore[arg-type]
                for task in _hear(worker, progress):
                    if task.calls:
                        waiting.appendleft(task)
                        continue
                    finished[task.number if ordered else due] = task.results
                    while due in finished:
                        yield from finished.pop(due)
                        due += 1


def _hear(worker: _WorkerProcess, progress: Callable[[Progress], None]) -> list[_Task]:
    """Take one message. Return the tasks that no longer run."""
    try:
        kind, value = worker.process.receive()
    except Crashed as ending:
        return worker.replace_after_crash(str(ending))
    if kind == "note":
        progress(value)
    if kind != "result":
        return []
    task = worker.tasks.pop(value[0])
    task.results.append(value[1])
    del task.calls[0]
    return [task]
