"""Running units on Ray, which does the scheduling, the retries and the sharing out of GPUs."""

from __future__ import annotations

import itertools
import logging
import math
import os
import secrets
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from gpuwm.errors import GpuwmError, GpuwmWarning, describe, require
from gpuwm.execution.machine import Machine
from gpuwm.execution.plan import Plan, Unit
from gpuwm.execution.pool import Call
from gpuwm.execution.process import Crashed, Process
from gpuwm.execution.worker import Allocation, Job, Progress, Result, Worker

_RETRIES, _GPU_WAIT = 3, 600
_current: dict[str, Any] = {}  # in a Ray worker: its last job's worker, which keeps keyed tables and kernels


class RayPool:
    def __init__(self, backend: str, workers: int | None, address: str) -> None:
        self._ray = ray = require("ray", "ray", "--ray")
        self._address = address
        self._connected_here = not ray.is_initialized()
        if self._connected_here:
            try:
                ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
            except Exception as error:
                raise GpuwmError(f"{address}: cannot reach Ray: {describe(error)}") from error
        if backend == "cuda" and not ray.cluster_resources().get("GPU") and not self._gets_a_gpu():
            self.__exit__()
            raise GpuwmError(f"{address}: the cuda backend cannot run, because this Ray cluster has no GPU")
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        self._allocation, self._needs = task_size(backend, nodes)
        at_once = sum(min(node.get(each, 0) // amount for each, amount in self._needs.items()) for node in nodes)
        self.backend = f"{backend} on Ray"
        self._most_in_flight = workers
        self._workers = workers or max(int(at_once), 1)

    def _gets_a_gpu(self) -> bool:
        """A cluster that has scaled to zero starts a node once something asks for one."""
        try:
            seconds = float(os.environ.get("GPUWM_GPU_WAIT", _GPU_WAIT))
        except ValueError:
            raise GpuwmError("GPUWM_GPU_WAIT must be a number of seconds") from None
        text = f"{self._address}: Ray has no GPU now; waiting up to {seconds:g} s for one (set by GPUWM_GPU_WAIT)"
        warnings.warn(text, GpuwmWarning, stacklevel=2)
        asking = self._ray.remote(num_gpus=0.01, num_cpus=0)(lambda: None).remote()
        ready, _ = self._ray.wait([asking], timeout=max(seconds, 0))
        self._ray.cancel(asking)
        return bool(ready)

    def __enter__(self) -> RayPool:
        return self

    def __exit__(self, *_: object) -> None:
        if self._connected_here:
            self._ray.shutdown()

    def run(
        self,
        factory: type[Worker[Job, Any, Any, Result]],
        job: Job,
        plan: Plan,
        progress: Callable[[Progress], None],
        ordered: bool,
    ) -> Iterator[Result]:
        """Results come as they finish, whatever `ordered` says: a cluster should not wait for its slowest node."""
        ray = self._ray
        token = secrets.token_hex(8)
        units = plan.units(self._workers)
        needs = {"num_cpus": self._needs.get("CPU", 0), "num_gpus": self._needs.get("GPU", 0)}
        task = ray.remote(max_retries=_RETRIES, max_calls=0, **needs)(_run_unit)
        shared = ray.put(job)
        flying: dict[Any, tuple[Unit, bool]] = {}

        def submit(unit: Unit, isolate: bool) -> None:
            flying[task.remote(factory, shared, token, self._allocation, unit, isolate)] = unit, isolate

        try:
            while True:
                # More than can run at once, so that an autoscaler sees the demand.
                room = self._most_in_flight or 4 * int(ray.cluster_resources().get("CPU", 1)) + 16
                for unit in itertools.islice(units, max(room - len(flying), 0)):
                    submit(unit, False)
                if not flying:
                    return
                (reference,), _ = ray.wait(list(flying))
                unit, isolate = flying.pop(reference)
                try:
                    result, pictures = ray.get(reference)
                except ray.exceptions.RayTaskError as error:
                    raise GpuwmError(describe(error.cause)) from None
                except ray.exceptions.RayError:
                    for call in Call(unit, isolate).after_crash("its Ray worker died"):
                        submit(*call)
                    continue
                progress(Progress(pictures, sum(file.entry.size for file in unit)))
                yield result
        except (OSError, ray.exceptions.RayError) as error:
            raise GpuwmError(f"{self._address}: lost the connection to Ray: {describe(error)}") from None
        finally:
            with suppress(OSError, ray.exceptions.RayError):
                for reference in flying:
                    ray.cancel(reference, force=True)


def task_size(backend: str, nodes: Sequence[dict[str, float]]) -> tuple[Allocation, dict[str, float]]:
    """Return what a task gets, and what it asks Ray for. It fits the node with the fewest cores for each GPU."""
    cores_a_gpu = [int(node.get("CPU", 0) // node["GPU"]) for node in nodes if node.get("GPU")]
    if backend not in ("cuda", "auto") or not cores_a_gpu:
        return Allocation(backend), {"CPU": 1}
    machine = Machine(backend, min(cores_a_gpu), gpus=1, is_exclusive=os.environ.get("GPUWM_GPU_EXCLUSIVE") == "1")
    tasks = machine.processes_a_gpu
    needs = {"CPU": machine.cores // tasks, "GPU": math.floor(1000 / tasks) / 1000}
    allocation = machine.allocations(files=tasks)[0]._replace(device=None, is_exclusive=machine.is_exclusive)
    return allocation, {name: amount for name, amount in needs.items() if amount}


def _run_unit(
    factory: type[Worker[Job, Any, Any, Result]],
    job: Job,
    token: str,
    allocation: Allocation,
    unit: Unit,
    isolate: bool,
) -> tuple[Result, int]:
    if gpus := os.environ.get("CUDA_VISIBLE_DEVICES"):
        return _run_on_gpu(factory, job, (token, gpus), allocation, unit, isolate)
    if _current.get("token") != token:
        notes: list[Progress] = []
        _current.update(token=token, notes=notes, worker=factory(job, allocation, notes.append))
    _current["notes"].clear()
    return _current["worker"].run(unit, isolate), sum(note.pictures for note in _current["notes"])


def _run_on_gpu(
    factory: type[Worker[Job, Any, Any, Result]],
    job: Job,
    which: tuple[str, str],
    allocation: Allocation,
    unit: Unit,
    isolate: bool,
) -> tuple[Result, int]:
    """Ray may give a worker that it reuses another GPU, but CUDA looks only once. So a child does the work."""
    if _current.get("which") != which:
        if "child" in _current:
            _current.pop("child").stop()
        _current.update(which=which, child=Process())
        _current["child"].become(factory, job, allocation)
    _current["child"].start(0, "run", unit, isolate)
    pictures = 0
    try:
        while (answer := _current["child"].receive())[0] != "result":
            pictures += answer[1].pictures if answer[0] == "note" else 0
    except Crashed:
        os._exit(1)  # for Ray, as if this worker had run the decoder itself
    except GpuwmError:
        del _current["which"]
        raise
    if allocation.is_exclusive:  # Ray may give this GPU to another of its workers next
        _current.pop("child").stop()
        del _current["which"]
    return answer[1][1], pictures
