"""Pictures that are on the device already: where the time goes, and what crosses the bus."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpuwm.backends.base import Backend
from gpuwm.backends.compiled import CompiledBackend
from gpuwm.measure.bench.workload import MARKS, Row, Workload, row
from gpuwm.measure.timing import timed

_SIDE, _METERED_RUNS = 512, 3


def measure(load: Workload, present: Sequence[Backend]) -> Iterator[Row]:
    for backend in present:
        if isinstance(backend, CompiledBackend):
            count = 4 if not backend.devices else 64 if load.quick else 256
            for name, (work, pixels) in _works(load, backend, count).items():
                yield _measured(backend, name, work, pixels, load.budget)


def _works(load: Workload, backend: Backend, count: int) -> dict[str, tuple[Callable[[], Any], int]]:
    stack, works = backend.upload(load.stack(_SIDE, count)), {}
    for mark in MARKS:
        marker = load.marker(backend.name, mark)
        embed = partial(marker.embed, stack, unmarked="copy")
        works[f"embed {mark}"], works[f"read {mark}"] = embed, partial(marker.extract, embed())
    marker = load.marker(backend.name)
    works["search unmarked"] = partial(marker.extract, stack)
    sizes = np.random.default_rng(0).integers(_SIDE // 2, 3 * _SIDE // 2, (max(count // 4, 2), 2)).tolist()
    larger = load.stack(3 * _SIDE // 2, len(sizes))
    mixed = [backend.upload(each[:height, :width].copy()) for each, (height, width) in zip(larger, sizes, strict=True)]
    listed = partial(marker.embed, mixed, unmarked="copy"), sum(height * width for height, width in sizes)
    return {name: (work, count * _SIDE**2) for name, work in works.items()} | {"embed ID, mixed list": listed}


def _measured(backend: CompiledBackend, name: str, work: Callable[[], Any], pixels: int, budget: float) -> Row:
    timing = timed(work, budget, backend.stopwatch)
    meters = [backend.metered(work) for _ in range(_METERED_RUNS)]
    kernels = meters[-1].by_kernel()
    costs = {
        "host_seconds": statistics.median(each.seconds - each.waited for each in meters),
        "kernel_seconds": sum(kernels.values()),
        "launches": len(meters[-1].launches),
        "bytes_up": meters[-1].bytes_up,
        "bytes_down": meters[-1].bytes_down,
    }
    return row(backend.name, name, timing, pixels, None, **costs, kernels=kernels)
