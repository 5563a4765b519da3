"""Running units on Ray, which does the scheduling, the retries and the sharing out of GPUs."""

from __future__ import annotations

import itertools
import logging
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

from gpuwm.batch.plan import Unit
from gpuwm.batch.pool import GPU_LANES
from gpuwm.batch.worker import Job, Progress, Result, Seat, Worker
from gpuwm.errors import GpuwmError, describe, require

_RETRIES = 3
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
        resources = ray.cluster_resources()
        cores, gpus = max(int(resources.get("CPU", 0)), 1), int(resources.get("GPU", 0))
        if backend == "cuda" or (backend == "auto" and gpus):
            lanes = max(min(GPU_LANES, cores // max(gpus, 1)), 1)
            sharing = max(min(cores // max(gpus, 1) // lanes, 4), 1)
            self._seat, self._needs = (
                Seat(backend, max(lanes, 2), 0, sharing),
                {"num_cpus": lanes, "num_gpus": 1 / sharing},
            )
        else:
            self._seat, self._needs = Seat(backend), {"num_cpus": 1}
        if backend == "cuda" and not gpus:
            self.__exit__()
            raise GpuwmError(f"{address}: the cuda backend cannot run, because this Ray cluster has no GPU")
        self.backend, self.workers, self._most_in_flight = f"{backend} on Ray", workers or cores, workers

    def __enter__(self) -> RayPool:
        return self

    def __exit__(self, *_: object) -> None:
        if self._connected_here:
            self._ray.shutdown()

    def run(
        self,
        factory: type[Worker[Job, Any, Any, Result]],
        job: Job,
        units: Iterable[Unit],
        files: int,
        progress: Callable[[Progress], None],
        ordered: bool,
    ) -> Iterator[Result]:
        """Results come as they finish, whatever `ordered` says: a cluster should not wait for its slowest node."""
        ray, token, units = self._ray, secrets.token_hex(8), iter(units)
        task, shared = ray.remote(max_retries=_RETRIES, max_calls=0, **self._needs)(_run_unit), ray.put(job)
        flying: dict[Any, tuple[Unit, bool]] = {}

        def submit(unit: Unit, careful: bool) -> None:
            flying[task.remote(factory, shared, token, self._seat, unit, careful)] = unit, careful

        try:
            while True:
                # More than can run at once, so that an autoscaler sees the demand.
                room = self._most_in_flight or 4 * int(ray.cluster_resources().get("CPU", 1)) + 16
                for unit in itertools.islice(units, max(room - len(flying), 0)):
                    submit(unit, False)
                if not flying:
                    return
                (reference,), _ = ray.wait(list(flying))
                unit, careful = flying.pop(reference)
                try:
                    result, pictures = ray.get(reference)
                except ray.exceptions.RayTaskError as error:
                    raise GpuwmError(describe(error.cause)) from None
                except ray.exceptions.RayError as error:
                    if careful:
                        raise GpuwmError(f"Ray gave up at {unit[0].entry.name}: {describe(error)}") from None
                    submit(unit, True)
                    continue
                progress(Progress(pictures, sum(file.entry.size for file in unit)))
                yield result
        except (OSError, ray.exceptions.RayError) as error:
            raise GpuwmError(f"{self._address}: lost the connection to Ray: {describe(error)}") from None
        finally:
            with suppress(OSError, ray.exceptions.RayError):
                for reference in flying:
                    ray.cancel(reference, force=True)


def _run_unit(
    factory: type[Worker[Job, Any, Any, Result]], job: Job, token: str, seat: Seat, unit: Unit, careful: bool
) -> tuple[Result, int]:
    if _current.get("token") != token:
        notes: list[Progress] = []
        _current.update(token=token, notes=notes, worker=factory(job, seat, notes.append))
    _current["notes"].clear()
    return _current["worker"].run(unit, careful), sum(note.pictures for note in _current["notes"])
