"""Each kind of file beside Pillow: in memory on one core, and from disk to disk on all."""

from __future__ import annotations

import io
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from PIL import Image

from gpuwm.api import Watermarker
from gpuwm.backends.base import Backend, wall_clock
from gpuwm.errors import GpuwmError
from gpuwm.execution.layout import usable_cores
from gpuwm.jobs.embed.job import embed_dataset
from gpuwm.measure.bench.workload import MARKS, Row, Workload, row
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
                correct, more = None if work.backend == PILLOW else verdict, {"time_over_pillow": ratio(own, times[0])}
                yield row(work.backend, work.name, Timing.of(own), load.pixels, correct, kind=kind, **more)


def on_disk(load: Workload, present: Sequence[Backend]) -> Iterator[Row]:
    cores = usable_cores()
    for kind in [load.main_kind] if load.quick else load.kinds:
        for name in _contenders(load, present, kind):
            scaling = not load.quick and kind == load.main_kind and name == present[0].name
            for workers in sorted({1, cores} if scaling else {cores}):
                yield from _jobs(load, kind, name, workers)


def _contenders(load: Workload, present: Sequence[Backend], kind: str) -> list[str]:
    """The reference is slow, so one kind is enough for it."""
    return [each.name for each in present if each.name != "numpy" or kind == load.main_kind or len(present) == 1]


def _jobs(load: Workload, kind: str, name: str, workers: int) -> Iterator[Row]:
    """Each run starts new workers. What the same job takes for one file for each is therefore taken off."""
    marker, files, suffix = load.marker(name), load.kinds[kind], ".png" if kind == "png" else ".jpg"
    pace = max(wall_clock(lambda: marker.embed(files, unmarked="copy")), wall_clock(lambda: _resave_all(files)))
    seconds = 0.4 if load.quick else 8
    repeats = max(min(round(seconds * workers / pace), _MOST_DISK // sum(map(len, files))), 1)
    with tempfile.TemporaryDirectory(prefix="gpuwm-bench-") as scratch:
        source, target = Path(scratch, "source"), Path(scratch, "target")
        source.mkdir()
        jobs = (
            partial(_pillow_job, source, target, workers),
            partial(embed_dataset, source, target, marker, workers=workers),
        )
        runs = [partial(_from_scratch, target, job) for job in jobs]
        for index in range(workers):
            (source / f"first{index}{suffix}").write_bytes(files[index % len(files)])
        starts = [min(run(), run()) for run in runs]
        for index, data in enumerate(files * repeats):
            (source / f"{index}{suffix}").write_bytes(data)
        times = [
            [max(each - start, each / 100) for each in own]
            for own, start in zip(in_turns(runs, 0), starts, strict=True)
        ]
        expected = load.marker("numpy").embed(files[0], f"0{suffix}", unmarked="copy")
        correct = (target / f"0{suffix}").read_bytes() == expected
    count = repeats * len(files)
    for (who, work, verdict), own in zip([(PILLOW, "re-save", None), (name, "embed ID", correct)], times, strict=True):
        timing = Timing.of(own)
        speed = {"files_a_second": round(count / timing.seconds, 1), "speed_over_pillow": ratio(times[0], own)}
        yield row(who, work, timing, repeats * load.pixels, verdict, kind=kind, workers=workers, files=count, **speed)


def _pillow_job(source: Path, target: Path, workers: int) -> None:
    target.mkdir()
    command = [sys.executable, "-c", _PILLOW_WORKER, str(source), str(target), str(workers)]
    processes = [subprocess.Popen([*command, str(index)]) for index in range(workers)]
    if any([process.wait() for process in processes]):  # noqa: C419 (wait for all)
        raise GpuwmError(f"{target}: Pillow's re-save failed")


def _from_scratch(target: Path, job: Callable[[], object]) -> float:
    shutil.rmtree(target, ignore_errors=True)
    return wall_clock(job)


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
