"""Time all that `embed` does for a member of a tar except marking it, on one core.

    python scripts/host_time.py SHARD.tar

The job runs in this process, with a marker that hands each picture back as it is. The copy goes to /dev/shm.
"""

import os
import sys
import tarfile
import tempfile
import time

from gpuwm import Key, Watermarker, embed_dataset
from gpuwm.execution.pool import LocalPool
from gpuwm.execution.worker import Allocation
from gpuwm.jobs.embed.worker import EmbedWorker
from gpuwm.pipeline.annotations import PHOTO
from gpuwm.pipeline.embedding import Marked
from gpuwm.pipeline.files import FileResult


def run_here(pool, factory, job, plan, progress, ordered):
    worker = factory(job, Allocation(pool.backend), progress)
    return (worker.run(unit, False) for unit in plan.units(1))


def unchanged(worker, files):
    return [FileResult(PHOTO, [Marked(1, 40.0, 1, file.data, 1)]) for file in files]


def main(shard):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    LocalPool.run, EmbedWorker.process = run_here, unchanged
    with tarfile.open(shard) as archive:
        members = len(archive.getnames())
    seconds = []
    for _ in range(7):
        with tempfile.TemporaryDirectory(dir="/dev/shm") as copy:
            start = time.perf_counter()
            embed_dataset(shard, copy, Watermarker(Key.public()))
            seconds.append(time.perf_counter() - start)
    best, median = (1e6 * each / members for each in (min(seconds), sorted(seconds)[3]))
    size = os.path.getsize(shard) // members
    print(f"{members:,} members of {size:,} bytes: {median:.0f} µs each, and at best {best:.0f}")


if __name__ == "__main__":
    main(sys.argv[1])
