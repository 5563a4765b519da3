"""`gpuwm bench`: stages, arrays in memory, encoded pictures and files, on every backend that runs."""

from __future__ import annotations

import importlib.metadata
import platform
import re
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from gpuwm import backends
from gpuwm.backends.base import FOR_READING, Backend
from gpuwm.backends.jpeg import jpeg_library
from gpuwm.execution.machine import usable_cores
from gpuwm.execution.process import keep_freed_memory
from gpuwm.measure.bench import files, stages
from gpuwm.measure.bench.workload import Workload

_QUICK_SECONDS = 30  # after so long, each measurement that is left takes only its fewest runs


def run_benchmark(source: str | None, quick: bool) -> dict[str, Any]:
    """It says on standard error what it is measuring."""
    keep_freed_memory()  # as the workers of a real job do
    started = time.monotonic()
    load = Workload(source, quick)
    parts = {
        "encoded": files.in_memory,
        "jpeg": stages.time_jpeg,
        "arrays": stages.time_arrays,
        "resident": stages.time_resident,
        "stages": stages.time_stages,
    }
    _say(f"1 of {len(parts) + 1}: the embed command")
    report: dict[str, Any] = {"quick": quick, "sizing": files.measure(load)}  # before this process takes the GPU
    present = [
        backend
        for backend in map(backends.probe, backends.NAMES)
        if isinstance(backend, Backend) and not any(map(backend.fault_in, FOR_READING))
    ]
    report |= {"machine": _machine(present), "pictures": load.describe()}
    for number, (name, measure) in enumerate(parts.items(), 2):
        _say(f"{number} of {len(parts) + 1}: {name}, after {time.monotonic() - started:.0f} s")
        report[name] = []
        for row in measure(load, present):
            report[name].append(row)
            if quick and time.monotonic() - started > _QUICK_SECONDS:
                load.budget = 0
    wrong = (f"{row['backend']} {row['work']}" for name in parts for row in report[name] if row["correct"] is False)
    return report | {"wrong": list(dict.fromkeys(wrong))}


def _say(step: str) -> None:
    print(f"Measuring {step}", file=sys.stderr, flush=True)


def _machine(present: list[Backend]) -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())[0]
    versions = {name: importlib.metadata.version(name) for name in ("numpy", "scipy", "pillow")}
    return {
        "processor": processor,
        "cores": usable_cores(),
        "system": platform.platform(terse=True),
        "versions": {"python": platform.python_version(), **versions},
        "jpeg": "Pillow" if isinstance(jpeg_library(None), str) else "on its coefficients",
        "backends": {backend.name: backend.detail for backend in present},
    }
