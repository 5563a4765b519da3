"""JPEGs beside Pillow: in memory on one core, and from disk to disk on all."""

from __future__ import annotations

import io
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from PIL import Image

from gpuwm.backends.base import Backend, wall_clock
from gpuwm.batch.embed import embed_dataset
from gpuwm.batch.pool import usable_cores
from gpuwm.errors import GpuwmError
from gpuwm.measure.bench.workload import MARKS, Row, Workload, row
from gpuwm.measure.timing import timed

PILLOW = "Pillow"
_MOST_DISK = 1 << 30
# A script of its own, so that Pillow's time has none of our imports in it.
_PILLOW_WORKER = """
import os, sys
from PIL import Image
source, target, workers, index = sys.argv[1:]
for name in sorted(os.listdir(source))[int(index) :: int(workers)]:
    with Image.open(os.path.join(source, name)) as image:
        image.save(os.path.join(target, name), "JPEG", quality="keep" if image.format == "JPEG" else 95)
"""


def in_memory(load: Workload, present: Sequence[Backend]) -> Iterator[Row]:
    jpegs = load.jpegs
    resave = timed(partial(_resave_all, jpegs), load.budget)
    decode = timed(lambda: [Image.open(io.BytesIO(data)).load() for data in jpegs], load.budget)
    yield row(PILLOW, "decode and encode", resave, load.pixels, None, time_over_pillow=1.0)
    yield row(PILLOW, "decode", decode, load.pixels, None, time_over_pillow=1.0)

    expected = {mark: load.marker("numpy", mark).embed(jpegs, unmarked="copy") for mark in MARKS}
    has_id = [after != before for before, after in zip(jpegs, expected["ID"], strict=True)]
    for backend in present:
        reader = load.marker(backend.name)
        works: list[tuple[str, Callable[[], Any], Any]] = [
            (f"embed {mark}", partial(load.marker(backend.name, mark).embed, jpegs, unmarked="copy"), expected[mark])
            for mark in MARKS
        ]
        works.append(("read marked", partial(_found, reader, expected["ID"]), has_id))
        works.append(("search unmarked", partial(_found, reader, jpegs), [False] * len(jpegs)))
        for name, work, result in works:
            correct, timing = work() == result, timed(work, load.budget, warm=True)
            ratio = timing.seconds / (resave if name.startswith("embed") else decode).seconds
            yield row(backend.name, name, timing, load.pixels, correct, time_over_pillow=round(ratio, 2))


def on_disk(load: Workload, present: Sequence[Backend]) -> Iterator[Row]:
    cores = usable_cores()
    for name in (PILLOW, *(backend.name for backend in present)):
        scaling = not load.quick and name in (PILLOW, present[0].name)
        for workers in sorted({1, cores} if scaling else {cores}):
            yield _job(load, name, workers)


def _job(load: Workload, name: str, workers: int) -> Row:
    """Each run starts its workers afresh, so it gets enough files to last a while."""
    marker = None if name == PILLOW else load.marker(name)
    pace = wall_clock(lambda: marker.embed(load.jpegs, unmarked="copy") if marker else _resave_all(load.jpegs))
    seconds = 1.2 if load.quick else 10
    rounds = max(min(round(seconds * workers / pace), _MOST_DISK // sum(map(len, load.jpegs))), 1)
    with tempfile.TemporaryDirectory(prefix="gpuwm-bench-") as scratch:
        source, target = Path(scratch, "source"), Path(scratch, "target")
        source.mkdir()
        for index, data in enumerate(load.jpegs * rounds):
            (source / f"{index}.jpg").write_bytes(data)

        def job() -> None:
            if marker:
                embed_dataset(source, target, marker, workers=workers)
            else:
                _pillow_job(source, target, workers)

        timing = timed(job, 0, partial(_from_scratch, target), warm=True)
        expected = load.marker("numpy").embed(load.jpegs[0], "0.jpg", unmarked="copy")
        correct = (target / "0.jpg").read_bytes() == expected if marker else None
    count = rounds * len(load.jpegs)
    more = {"workers": workers, "files": count, "files_a_second": round(count / timing.seconds, 1)}
    return row(name, "embed ID" if marker else "re-save", timing, rounds * load.pixels, correct, **more)


def _pillow_job(source: Path, target: Path, workers: int) -> None:
    target.mkdir()
    command = [sys.executable, "-c", _PILLOW_WORKER, str(source), str(target), str(workers)]
    processes = [subprocess.Popen([*command, str(index)]) for index in range(workers)]
    if any([process.wait() for process in processes]):  # noqa: C419 (wait for all)
        raise GpuwmError(f"{target}: Pillow's re-save failed")


def _from_scratch(target: Path, job: Callable[[], object]) -> float:
    shutil.rmtree(target, ignore_errors=True)
    return wall_clock(job)


def _resave_all(jpegs: Sequence[bytes]) -> None:
    for data in jpegs:
        image = Image.open(io.BytesIO(data))
        image.save(io.BytesIO(), "JPEG", quality="keep" if image.format == "JPEG" else 95)


def _found(reader: Any, jpegs: Sequence[bytes]) -> list[bool]:
    return [finding.id == reader.id_for() for finding in reader.extract(jpegs)]
