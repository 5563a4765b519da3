"""Time all that `embed` does for a member of a tar except marking it, in all and for each thread.

    python scripts/host_time.py SHARD.tar

The job runs in this process with four streams, and a marker that hands each picture back as it is. The copy goes to
/dev/shm.
"""

import os
import statistics
import sys
import tarfile
import tempfile
import threading
import time

from gpuwm import Key, Watermarker, embed_dataset
from gpuwm.execution.pool import LocalPool
from gpuwm.execution.worker import Allocation
from gpuwm.jobs.embed.worker import EmbedWorker
from gpuwm.pipeline.embedding import Marked
from gpuwm.pipeline.files import PHOTO, FileResult

thread_seconds = []


def run_here(pool, factory, job, plan, progress, ordered):
    worker = factory(job, Allocation(pool.backend, streams=4), progress)
    results = [worker.run(unit, False) for unit in plan.units(1)]
    worker._streams.shutdown()
    return results


def timed_run(thread, run=threading.Thread.run):
    run(thread)
    thread_seconds.append(time.thread_time())


def unchanged(worker, files):
    return [FileResult(PHOTO, [Marked(1, 40.0, 1, file.data, 1)]) for file in files]


def main(shard):
    LocalPool.run, EmbedWorker.process, threading.Thread.run = run_here, unchanged, timed_run
    with tarfile.open(shard) as archive:
        members = len(archive.getnames())
    runs = []
    for _ in range(7):
        with tempfile.TemporaryDirectory(dir="/dev/shm") as copy:
            thread_seconds.clear()
            start = time.thread_time()
            embed_dataset(shard, copy, Watermarker(Key.public()))
            runs.append([time.thread_time() - start, *sorted(thread_seconds, reverse=True)])
    own, *others = (1e6 * statistics.median(column) / members for column in zip(*runs, strict=False))
    print(f"{members:,} members of {os.path.getsize(shard) // members:,} bytes: {own + sum(others):.0f} µs each.")
    print(f"The thread that reads takes {own:.0f}, and the others {', '.join(f'{each:.0f}' for each in others)}.")


if __name__ == "__main__":
    main(sys.argv[1])
