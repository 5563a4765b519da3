"""Benchmarks on files: each kind beside Pillow, and the `embed` command from disk to disk, which sizes a machine."""

from __future__ import annotations

import io
import json
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from PIL import Image

from gpuwm.api import Watermarker
from gpuwm.backends.base import FOR_MARKING, Backend, wall_clock
from gpuwm.errors import GpuwmError
from gpuwm.execution.machine import backend_for_job, usable_cores
from gpuwm.measure.bench.workload import MARKS, Row, Workload, format_of, row
from gpuwm.measure.timing import Timing, in_turns, ratio

PILLOW = "Pillow"
_MOST_DISK = 1 << 30
# A script of its own, so that Pillow's time has none of our imports in it.
_PILLOW_WORKER = """
import os, sys
from PIL import Image
source, target, workers, index = sys.argv[1:]
for name in sorted(os.listdir(source))[int(index) :: int(workers)]:
    with Image.open(os.path.join(source, name)) as image:
        alike = {"quality": "keep", "progressive": "progressive" in image.info} if image.format == "JPEG" else {}
        image.save(os.path.join(target, name), "JPEG" if image.format == "MPO" else image.format, **alike)
"""


class _Work(NamedTuple):
    backend: str
    name: str
    run: Callable[[], Any]
    expected: Any = None


def in_memory(load: Workload, present: Sequence[Backend]) -> Iterator[Row]:
    for kind, files in load.kinds.items():
        marks = list(MARKS) if kind == load.main_kind else ["ID"]
        expected = {mark: load.marker("numpy", mark).embed(files, unmarked="copy") for mark in marks}
        has_id = [after != before for before, after in zip(files, expected["ID"], strict=True)]
        writing = [_Work(PILLOW, "decode and encode", partial(_resave_all, files))]
        reading = [_Work(PILLOW, "decode", partial(_decode_all, files))]
        for name in _contenders(load, present, kind):
            for mark in marks:
                embed = partial(load.marker(name, mark).embed, files, unmarked="copy")
                writing.append(_Work(name, f"embed {mark}", embed, expected[mark]))
            found = partial(_found, load.marker(name))
            reading.append(_Work(name, "read marked", partial(found, expected["ID"]), has_id))
            reading.append(_Work(name, "search unmarked", partial(found, files), [False] * len(files)))
        for works in (writing, reading):
            verdicts = [work.run() == work.expected for work in works]
            times = in_turns([partial(wall_clock, work.run) for work in works], load.budget)
            for work, verdict, own in zip(works, verdicts, times, strict=True):
                correct = None if work.backend == PILLOW else verdict
                more = {"time_over_pillow": ratio(own, times[0])}
                yield row(work.backend, work.name, Timing.of(own), load.pixels, correct, kind=kind, **more)


def _contenders(load: Workload, present: Sequence[Backend], kind: str) -> list[str]:
    """The reference is slow, so one kind is enough for it."""
    return [each.name for each in present if each.name != "numpy" or kind == load.main_kind or len(present) == 1]


def _pillow_seconds(scratch: Path) -> float | None:
    """Re-save the source on all cores. Give None where Pillow alone cannot, as with HEIC."""
    with tempfile.TemporaryDirectory(dir=scratch) as target:
        command = [sys.executable, "-c", _PILLOW_WORKER, str(scratch / "source"), target, str(usable_cores())]
        started = time.perf_counter()
        processes = [
            subprocess.Popen([*command, str(index)], stderr=subprocess.DEVNULL) for index in range(usable_cores())
        ]
        codes = [process.wait() for process in processes]
        return None if any(codes) else time.perf_counter() - started


def _resave_all(files: Sequence[bytes]) -> None:
    for data in files:
        image = Image.open(io.BytesIO(data))
        alike = {"quality": "keep", "progressive": "progressive" in image.info} if image.format == "JPEG" else {}
        image.save(io.BytesIO(), "JPEG" if image.format == "MPO" else image.format, **alike)


def _decode_all(files: Sequence[bytes]) -> None:
    for data in files:
        Image.open(io.BytesIO(data)).load()


def _found(reader: Watermarker, files: Sequence[bytes]) -> list[bool]:
    return [finding.id == reader.id_for() for finding in reader.extract(files)]


PICTURES, RECIPIENTS = 1_000_000, 40  # of the job that is foretold
_COPIES, _RUNS = 8, 3
_WIDE_SPREAD = 0.15  # between the quartiles of three runs, which is half their range
_BUSY = 0.7  # of the cores' time
_MOST_GROWTH = 32  # from one trial to the next


class _Run(NamedTuple):
    seconds: float  # of the job, without Python's own start
    core_seconds: float
    peak_bytes: int
    summary: dict[str, Any]


def measure(load: Workload) -> dict[str, Any]:
    """A million pictures do not feel the workers' start. So that is timed on a few files, and taken off every run."""
    seconds = 2 if load.quick else 8
    mean_bytes = load.describe()["bytes"]
    most = max(_MOST_DISK // mean_bytes, _COPIES)
    backend = backend_for_job("auto", None, FOR_MARKING).backend
    with tempfile.TemporaryDirectory(prefix="gpuwm-bench-") as name:
        scratch = Path(name)
        few = min(usable_cores(), most // 2)
        _fill(scratch, load, few)
        start = min((_embed(scratch, backend, copies=1) for _ in range(2)), key=lambda run: run.seconds)
        pillow_start = _pillow_seconds(scratch)
        count = few
        spent = 0.0
        while spent < seconds / 2 and count < most:
            count = min(round(count * min(seconds / max(spent, 1e-3), _MOST_GROWTH)), most)
            _fill(scratch, load, count)
            single = [_embed(scratch, backend, copies=1)]
            spent = single[0].seconds - start.seconds
        single += [_embed(scratch, backend, copies=1) for _ in range(_RUNS - 1)]
        pillow = _pillow_seconds(scratch)
        bare_copying = count / wall_clock(lambda: shutil.copytree(scratch / "source", scratch / "bare"))
        fewer = max(2 * count // _COPIES, 2 * few)
        _fill(scratch, load, fewer)
        several = _embed(scratch, backend, copies=_COPIES)
    timing = Timing.of([_after_start(run, start) for run in single])
    summary = single[0].summary
    rate = (count - few) / timing.seconds
    copies_rate = (_COPIES * fewer - few) / _after_start(several, start)
    busy = statistics.median((run.core_seconds - start.core_seconds) / _after_start(run, start) for run in single)
    busy /= usable_cores()
    return {
        "backend": summary["backend"],
        "files": count,
        "files_a_second": round(rate, 1),
        "pillow_files_a_second": pillow
        and pillow_start
        and round((count - few) / max(pillow - pillow_start, pillow / 100), 1),
        "start_seconds": round(start.seconds, 2),
        "spread": timing.spread,
        "copies_a_second": round(copies_rate, 1),
        "hours": round(PICTURES * RECIPIENTS / copies_rate / 3600, 2),
        "terabytes": round(PICTURES * RECIPIENTS * mean_bytes * summary["bytes_out"] / summary["bytes_in"] / 1e12, 3),
        "peak_bytes": max(run.peak_bytes for run in [*single, several]),
        "cores_busy": round(busy, 2),
        "bound": _bound(summary["backend"], rate, bare_copying, busy),
    }


def in_words(report: dict[str, Any]) -> Iterator[str]:
    sizing = report["sizing"]
    pictures = report["pictures"]
    yield (
        f"This machine marks {sizing['files_a_second']:,.0f} files a second from disk to disk, on {sizing['backend']}, "
        f"for {' and '.join(pictures['formats']).upper()} files of {pictures['megapixels']:.2g} MP and "
        f"{pictures['bytes'] // 1000:,} kB."
    )
    yield (
        f"A million such pictures for {RECIPIENTS} recipients take {sizing['hours']:,.1f} hours and "
        f"{sizing['terabytes']:,.2f} TB, at {sizing['copies_a_second']:,.0f} copies a second."
    )
    yield (
        f"A job takes {sizing['start_seconds']:.1f} s more to start. "
        f"Peak memory was {sizing['peak_bytes'] / 1e6:,.0f} MB. The speed is bound by {sizing['bound']}."
    )
    if sizing["spread"] > _WIDE_SPREAD:
        yield (
            f"Do not trust these figures: the runs differ by {2 * sizing['spread']:.0%}. "
            "Measure again on a quiet machine, or with --thorough."
        )


def _after_start(run: _Run, start: _Run) -> float:
    """Where the start drowns the work, this stays positive, and the spread of the runs tells."""
    return max(run.seconds - start.seconds, run.seconds / 100)


def _bound(backend: str, rate: float, bare_copying: float, busy: float) -> str:
    if busy >= _BUSY:
        return "the CPU cores, which feed the GPU" if backend == "cuda" else "the CPU cores"
    if rate > bare_copying / 2:
        return "the disk under TMPDIR"
    return "the GPU" if backend == "cuda" else "other programs, which take the cores"


def _fill(scratch: Path, load: Workload, count: int) -> None:
    shutil.rmtree(source := scratch / "source", ignore_errors=True)
    source.mkdir()
    for index in range(count):
        data = load.files[index % len(load.files)]
        (source / f"{index}.{format_of(data)}").write_bytes(data)


def _embed(scratch: Path, backend: str, copies: int) -> _Run:
    options = [
        "--json",
        "--public-key",
        f"--records={scratch}/records",
        f"--backend={backend}",
        *(f"--label={number}" for number in range(copies)),
    ]
    command = [sys.executable, "-m", "gpuwm", "embed", str(scratch / "source"), str(scratch / "out"), *options]
    peaks: dict[int, int] = {}
    before = os.times()
    with open(scratch / "output", "w+") as output, open(scratch / "errors", "w+") as errors:
        with subprocess.Popen(command, stdout=output, stderr=errors) as process:
            while process.poll() is None:
                _note_peaks(process.pid, peaks)
                time.sleep(0.02)
        after = os.times()
    if process.returncode not in (0, 1):
        raise GpuwmError(f"the timed job failed: {(scratch / 'errors').read_text().strip().splitlines()[-1:]}")
    shutil.rmtree(scratch / "out")
    shutil.rmtree(scratch / "records")
    used = after.children_user + after.children_system - before.children_user - before.children_system
    summary = json.loads((scratch / "output").read_text().splitlines()[0])
    return _Run(summary["seconds"], used, sum(peaks.values()), summary)


def _note_peaks(process: int, peaks: dict[int, int]) -> None:
    """The most resident memory of a process and of each child. Pages that they share count for each."""
    with suppress(OSError, IndexError):  # it has just ended
        peaks[process] = 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{process}/status").read_text())[0])
        for child in Path(f"/proc/{process}/task/{process}/children").read_text().split():
            _note_peaks(int(child), peaks)
