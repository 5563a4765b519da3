"""Build `trace`'s index of a million made-up entries, and time a crawl's look-ups in it.

    python scripts/large_index.py PHOTOS [ENTRIES]

Each entry has codes of the photos with a fifth of their bits turned. It needs 3 GB in TMPDIR.
"""

import multiprocessing
import os
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image

from gpuwm.datasets.stores.store import Entry
from gpuwm.measure import edits
from gpuwm.tracing import likeness
from gpuwm.tracing.index import Index, IndexEntry

AT_ONCE, FEATURES, LOOKED_UP = 1000, 96, 1024


def build(path, real, count):
    random, index, start = np.random.default_rng(0), Index(path), time.perf_counter()
    pool = np.concatenate([each.features for each in real])
    turns = np.packbits(random.random((1 << 20, 8 * likeness.CODE_BYTES)) < 0.2, axis=1)
    for first in range(0, count, AT_ONCE):
        features = pool[random.integers(len(pool), size=(AT_ONCE, FEATURES))]
        features ^= turns[random.integers(len(turns), size=features.shape[:2])]
        wholes = random.integers(0, 256, (AT_ONCE, 2, likeness.CODE_BYTES), np.uint8)
        for number, own, whole in zip(range(first, count), features, wholes, strict=False):
            described = real[number] if number < len(real) else likeness.Likeness(whole, own, whole[:0])
            index.add(Entry(f"{number}.jpg", 1, "made up"), [IndexEntry(f"{number}.jpg", f"{number:064x}", described)])
    index.flush()
    print(f"Built in {time.perf_counter() - start:.0f} s: {os.path.getsize(path) / 1e9:.1f} GB, with {peak():.0f} MB.")


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main(folder, count=1_000_000):
    photos = [Image.open(path).convert("L") for path in sorted(Path(folder).glob("*.[jJ][pP]*[gG]"))]
    with tempfile.TemporaryDirectory() as scratch:
        real = [likeness.of_source(np.asarray(photo)) for photo in photos]
        builder = multiprocessing.get_context("spawn").Process(
            target=build, args=(f"{scratch}/index", real, int(count))
        )
        builder.start()
        builder.join()
        crops = [likeness.of_leak(np.asarray(edits.cropped(photo, 0.5)), thorough=False) for photo in photos]
        leaks, start = [crops[number % len(crops)] for number in range(LOOKED_UP)], time.perf_counter()
        found = Index(f"{scratch}/index").candidates(leaks, [False] * len(leaks))
        each = 1e3 * (time.perf_counter() - start) / len(leaks)
    hits = sum(f"{number}.jpg" in [one.name for one in own] for number, own in enumerate(found[: len(photos)]))
    print(
        f"{each:.0f} ms a picture, with {peak():.0f} MB. It shortlists the original of {hits} of {len(photos)} crops."
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
