"""A machine's cores and GPUs: which backend a job takes, and how they are shared out among worker processes."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from gpuwm import backends
from gpuwm.backends.base import FOR_MARKING, Backend, wall_clock
from gpuwm.backends.compiled import CompiledBackend
from gpuwm.backends.libraries import has_nvidia_driver
from gpuwm.errors import GpuwmError
from gpuwm.execution.process import Crashed, Notify, Process
from gpuwm.execution.worker import Allocation
from gpuwm.images.picture import saved
from gpuwm.keys import Key
from gpuwm.marks.message.scheme import Scheme
from gpuwm.pipeline.embedding import Embedder
from gpuwm.pipeline.files import FileToMark, mark_files
from gpuwm.pipeline.settings import AUTO, Settings

# Python's lock bounds what one process can feed a GPU. But each process has a context, and contexts take turns.
_MOST_PROCESSES_A_GPU, _CORES_A_PROCESS = 4, 2
_LEAST_GPU_STREAMS = 2  # while one waits for the device, the other prepares its batch


class Machine(NamedTuple):
    backend: str
    cores: int
    gpus: int = 0
    is_exclusive: bool = False  # a GPU takes one process only

    @property
    def processes_a_gpu(self) -> int:
        affordable = self.cores // (_CORES_A_PROCESS * self.gpus)
        return 1 if self.is_exclusive else max(min(affordable, _MOST_PROCESSES_A_GPU), 1)

    def allocations(self, files: int) -> list[Allocation]:
        """All cores get a stream, also where there are fewer files than processes, such as one large shard."""
        processes = min(self.gpus * self.processes_a_gpu if self.gpus else self.cores, files)
        if not self.gpus or not processes:
            return [Allocation(self.backend, self.cores // processes) for _ in range(processes)]
        streams = max(self.cores // processes, _LEAST_GPU_STREAMS)
        sharing = -(-processes // self.gpus)
        return [Allocation(self.backend, streams, index % self.gpus, sharing) for index in range(processes)]


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:  # a container's quota
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return min(cores, max(-(-int(quota) // int(period)), 1))
    except (OSError, ValueError):
        return cores


_PICTURES, _ROUNDS = 96, 2  # in a smaller batch, launches would count for too much
_AROUND_MARKING = 100e-6  # seconds to read, judge, write and record a file; see docs/performance.md


class BackendChoice(NamedTuple):
    machine: Machine
    reason: str = ""  # if there was a choice


def backend_for_job(
    wanted: str, workers: int | None, families: Sequence[str], core_seconds: float = math.inf
) -> Machine:
    """`core_seconds` is how long one core would take over the job. It logs a choice that `auto` had to make."""
    cores = workers or usable_cores()
    if wanted == "auto" and core_seconds / cores < 2 * backends.GPU_START_SECONDS:  # for the race, and for the workers
        return Machine(backends.on_cpu().name, cores)
    return _probed(wanted, cores, tuple(families))


@cache
def _probed(wanted: str, cores: int, families: tuple[str, ...]) -> Machine:
    if wanted not in ("auto", "cuda") or not has_nvidia_driver():
        return Probe().choose(wanted, cores, families).machine
    child = Process()
    try:
        child.become(Probe)
        machine, reason = child.call("choose", wanted, cores, families)
    except Crashed as ending:
        raise GpuwmError(f"trying the GPU crashed ({ending}); see 'gpuwm doctor', or use --backend native") from None
    finally:
        child.stop()
    if reason:
        logging.getLogger("gpuwm").info(reason)
    return machine


class Probe:
    def __init__(self, notify: Notify | None = None) -> None:
        pass

    def choose(self, wanted: str, cores: int, families: Sequence[str] = FOR_MARKING) -> BackendChoice:
        """A slow or busy GPU may lose to many cores, so `auto` compares what the whole machine would do."""
        backend = backends.select(wanted, families)
        machine = Machine(backend.name, cores, backend.devices, backend.is_exclusive)
        if wanted != "auto" or not backend.devices or not isinstance(backend, CompiledBackend):
            return BackendChoice(machine)
        cpu = backends.on_cpu()
        with_gpu = _files_a_second(backend, machine)
        without = cores / (min(wall_clock(_marking(cpu)) for _ in range(_ROUNDS)) / _PICTURES + _AROUND_MARKING)
        best = machine if with_gpu > without else Machine(cpu.name, cores)
        rates = f"{with_gpu:,.0f} small JPEGs a second on {backend.name}, and {without:,.0f} on {cpu.name}"
        return BackendChoice(best, f"Using {best.backend}: this machine should mark about {rates}.")


def _files_a_second(backend: CompiledBackend, machine: Machine) -> float:
    """The lesser of what the GPUs can take, and what their processes can feed them."""
    meters = [backend.metered(_marking(backend)) for _ in range(_ROUNDS)]
    on_host = min(meter.seconds - meter.waited for meter in meters) / _PICTURES + _AROUND_MARKING
    on_device = min(max(sum(meter.by_kernel().values()), meter.waited) for meter in meters) / _PICTURES
    return machine.gpus / max(on_host / machine.processes_a_gpu, on_device)


def _marking(backend: Backend) -> Callable[[], object]:
    clouds = Image.fromarray(np.random.default_rng(0).integers(40, 216, (24, 32, 3), np.uint8))
    file = FileToMark(saved(clouds.resize((512, 384), Image.Resampling.BICUBIC), "JPEG", quality=88), "", [""])
    embedder = Embedder(Key.public(), Settings(AUTO, "", None, Scheme(), 1.0, "keep", None), backend)
    return partial(mark_files, embedder, [file] * _PICTURES)
