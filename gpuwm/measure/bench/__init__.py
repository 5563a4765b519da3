"""`gpuwm bench`: stages, arrays in memory, encoded pictures and files, on every backend that runs."""

from __future__ import annotations

import importlib.metadata
import platform
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from tqdm import tqdm

from gpuwm import backends
from gpuwm.backends.base import Backend
from gpuwm.execution.layout import usable_cores
from gpuwm.execution.process import keep_freed_memory
from gpuwm.images.jpeg.coefficients import library
from gpuwm.measure.bench import arrays, files, jpeg, resident, stages
from gpuwm.measure.bench.workload import Workload


def run_benchmark(source: str | None, quick: bool, progress: bool) -> dict[str, Any]:
    keep_freed_memory()  # as the workers of a real job do
    load = Workload(source, quick)
    present = [backend for backend in map(backends.probe, backends.NAMES) if isinstance(backend, Backend)]
    parts = {
        "stages": stages.measure,
        "arrays": arrays.measure,
        "resident": resident.measure,
        "jpeg": jpeg.measure,
        "encoded": files.in_memory,
        "files": files.on_disk,
    }
    report: dict[str, Any] = {"quick": quick, "machine": _machine(present), "pictures": load.describe()}
    with tqdm(unit=" measurements", disable=None if progress else True, leave=False) as bar:
        for name, measure in parts.items():
            bar.set_description(name)
            report[name] = []
            for row in measure(load, present):
                report[name].append(row)
                bar.update()
    wrong = (f"{row['backend']} {row['work']}" for name in parts for row in report[name] if row["correct"] is False)
    return report | {"wrong": list(dict.fromkeys(wrong))}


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
        "jpeg": "Pillow" if isinstance(library(), str) else "on its coefficients",
        "backends": {backend.name: backend.detail for backend in present},
    }
