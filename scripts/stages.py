"""Measure each stage of the search: its time on strangers, and the edits that only it recovers.

    python scripts/stages.py PHOTOS [--count 40] [--thresholds]

With --thresholds, also move each of gpuwm/marks/identity/thresholds.py down and up by a tenth.
"""

import argparse
import io
import time
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageOps

from gpuwm import Key, Watermarker, backends
from gpuwm.marks.identity import lattice, reader, thresholds
from gpuwm.marks.identity.reader import SearchBatch
from gpuwm.marks.identity.tile import Scan, Tile
from gpuwm.measure import edits

KEY, BACKEND, AT_ONCE = Key.public(), backends.on_cpu(), 20
TILE = Tile(KEY)


def among_text(image, share):
    """Lines of text repeat far more strongly than the tile."""
    page = Image.new("RGB", (round(image.width / share), round(image.height / share)), "white")
    for top in range(0, page.height, 17):
        ImageDraw.Draw(page).text((3, top), "the same words on every line " * 20, "black", font_size=12)
    page.paste(edits.resized(image, 0.8), (page.width // 9, page.height // 8))
    return page


MORE_EDITS = {
    "on half of a page of text": partial(among_text, share=0.6),
    "on a third of one": partial(among_text, share=0.42),
    "on a quarter of one": partial(among_text, share=0.25),
    "a detail enlarged 2.8 times": lambda image: edits.resized(edits.cropped(image, 0.09), 2.8),
    "in a corner of a large screen": lambda image: ImageOps.expand(edits.resized(image, 0.7), (500, 300, 900, 600)),
}


def searched(lumas, left_out=None):
    """Return which stage read each picture, or None, and the seconds of each stage."""
    readers, seconds = [], Counter()
    for start in range(0, len(lumas), AT_ONCE):
        planes = BACKEND.pack(lumas[start : start + AT_ONCE])
        batch, own = SearchBatch(BACKEND, TILE, planes, [Scan(KEY) for _ in range(len(planes))]), [None] * len(planes)
        for number, stage in enumerate(reader.STAGES):
            began = time.process_time()
            if stage.name != left_out:
                reader.run_stages(batch, range(len(planes)), slice(number, number + 1))
            seconds[stage.name] += time.process_time() - began
            own = [
                name or (stage.name if state.readings else None) for name, state in zip(own, batch.states, strict=True)
            ]
        readers += own
    return readers, seconds


def read_count(lumas):
    return sum(map(bool, searched(lumas)[0]))


def luma_of(image):
    return np.asarray(image.convert("L"))


def report_stages(strangers, names, edited, readers):
    seconds = searched(strangers)[1]
    print(f"{'stage':12} {'ms a stranger':>13} {'read first':>10}  lost without it")
    for stage in reader.STAGES:
        # Only a picture that got so far can be lost.
        later = [each.name for each in reader.STAGES[reader.STAGES.index(stage) :]]
        rows = [row for row, name in enumerate(readers) if name in later]
        again = searched([edited[row] for row in rows], stage.name)[0]
        lost = Counter(names[row] for row, name in zip(rows, again, strict=True) if name is None)
        listed = "; ".join(f"{name} {count}" for name, count in lost.most_common(4))
        cost = 1e3 * seconds[stage.name] / len(strangers)
        print(f"{stage.name:12} {cost:13.2f} {readers.count(stage.name):10}  {lost.total()}: {listed}", flush=True)


def report_thresholds(strangers, doubtful):
    read, cost = read_count(doubtful), searched(strangers)[1].total()
    print(f"\n{'threshold':20} {'value':>6} {'pictures won':>13} {'ms more a stranger':>19}")
    for name in filter(str.isupper, dir(thresholds)):
        usual = getattr(thresholds, name)
        for value in (0.9 * usual, 1.1 * usual, usual):
            setattr(thresholds, name, value)
            for cached in (lattice.whole, lattice.other_sizes, lattice.small_windows):
                cached.cache_clear()
            if value != usual:
                more = 1e3 * (searched(strangers)[1].total() - cost) / len(strangers)
                print(f"{name:20} {value:6.2f} {read_count(doubtful) - read:+13} {more:+19.2f}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("photos", type=Path)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--thresholds", action="store_true")
    options = parser.parse_args()
    paths = sorted(path for path in options.photos.rglob("*") if path.suffix.lower() in (".jpg", ".jpeg", ".png"))
    paths = paths[:: max(len(paths) // options.count, 1)][: options.count]
    originals = [Image.open(path).convert("RGB") for path in paths]
    strangers = [
        luma_of(edits.recoded(edits.fitted(edits.cropped(each, area), 448), "JPEG", 75))
        for each in originals
        for area in (1, 0.8, 0.6)
    ]
    files = Watermarker(KEY).embed([path.read_bytes() for path in paths], [path.name for path in paths])
    marked = [Image.open(io.BytesIO(file)).convert("RGB") for file in files]
    chosen = {**edits.EDITS, **edits.HARDER_EDITS, **MORE_EDITS}
    names = [name for name in chosen for _ in marked]
    edited = [luma_of(edit(each)) for edit in chosen.values() for each in marked]
    readers = searched(edited)[0]
    print(f"{sum(map(bool, readers))} of {len(edited)} edited pictures are read, beside {len(strangers)} strangers.")
    report_stages(strangers, names, edited, readers)
    if options.thresholds:
        is_easy = [name in ("in place", "shifted", "lattice") for name in readers]
        report_thresholds(strangers, [luma for row, luma in enumerate(edited) if not is_easy[row] or row % 8 == 0])


if __name__ == "__main__":
    main()
