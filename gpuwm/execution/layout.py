"""How a machine's cores and GPUs are shared out among worker processes."""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

from gpuwm.execution.worker import Allocation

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
        streams, sharing = max(self.cores // processes, _LEAST_GPU_STREAMS), -(-processes // self.gpus)
        return [Allocation(self.backend, streams, index % self.gpus, sharing) for index in range(processes)]


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:  # a container's quota
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return min(cores, max(-(-int(quota) // int(period)), 1))
    except (OSError, ValueError):
        return cores
