"""Time an .npz of 50,000 small pictures through `embed` and `trace`, and find how many pictures a leak needs.

    python scripts/small_leaks.py PHOTOS

The pictures are squares of half a photo or more, shrunk, so that hundreds come from one photo and look alike.
"""

import itertools
import math
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from gpuwm import Key, Watermarker, embed_copies, trace_leaks
from gpuwm.measure import edits, metrics

KEY, SUSPECTS, POOLED = Key.generate(), ["alice", "bob", *map(str, range(98))], 40
LEAKS = {
    "as it is": lambda image: image,
    "JPEG 75": lambda image: edits.recoded(image, "JPEG", 75),
    "JPEG 50": lambda image: edits.recoded(image, "JPEG", 50),
    "enlarged, JPEG 90": lambda image: edits.recoded(image.resize((224, 224)), "JPEG", 90),
    "mirrored and shifted": lambda image: ImageOps.mirror(image).crop((-2, 2, image.width - 2, image.height + 2)),
}


def thumbnails(photos, count, side):
    random, made = np.random.default_rng(side), []
    for photo in itertools.islice(itertools.cycle(photos), count):
        reach = int(min(photo.size) * random.uniform(0.5, 1))
        left, top = (int(random.integers(whole - reach + 1)) for whole in photo.size)
        made.append(photo.resize((side, side), box=(left, top, left + reach, top + reach)))
    return np.stack(made)


def marked(folder, pictures):
    (folder / "source").mkdir(parents=True)
    np.savez(folder / "source/data.npz", x=pictures, y=np.arange(len(pictures)))
    embed_copies(folder / "source", folder / "copies", Watermarker(KEY, small=True), SUSPECTS[:2], mark="data.npz")
    return np.load(folder / "copies/bob/data.npz")["x"]


def traced(folder, copy, count, leak):
    """Also count the leaks that were matched to their own originals."""
    rows = np.random.default_rng(0).permutation(len(copy))[:count]
    with tempfile.TemporaryDirectory() as leaks:
        for number, row in enumerate(rows):
            LEAKS[leak](Image.fromarray(copy[row])).save(f"{leaks}/{number:03}.png")
        verdict = trace_leaks(leaks, folder / "source", Watermarker(KEY), labels=SUSPECTS, index=folder / "index")
    return verdict, sum(
        each.source == f"data.npz/x.npy/{row}" for each, row in zip(verdict.pictures, rows, strict=True)
    )


def main(photos_folder, scratch):
    photos = [
        edits.fitted(Image.open(path).convert("RGB"), 256) for path in sorted(photos_folder.glob("*.[jJ][pP]*[gG]"))
    ]
    pictures, start = thumbnails(photos, 50_000, 32), time.perf_counter()
    copy = marked(scratch / "large", pictures)
    print(f"Marked 50,000 for two holders in {time.perf_counter() - start:.0f} s.")
    for which in ("first", "next"):
        start = time.perf_counter()
        verdict, matched = traced(scratch / "large", copy, 100, "as it is")
        print(f"The {which} trace took {time.perf_counter() - start:.0f} s, matched {matched}, named {verdict.named}.")
    print(f"Pictures needed, from the score of {POOLED} among 2,000, which grows with the root of their count:")
    for side in (16, 28, 32, 64):
        copy = marked(scratch / str(side), pictures := thumbnails(photos, 2000, side))
        print(f"{side} pixels, {np.mean(list(map(metrics.psnr, pictures, copy))):.1f} dB", flush=True)
        for leak in LEAKS:
            verdict, matched = traced(scratch / str(side), copy, POOLED, leak)
            score = next(each.score for each in verdict.recipients if each.label == "bob")
            needed = math.ceil(POOLED * (verdict.threshold / max(score, 0.1)) ** 2)
            print(f"  {leak}: {needed} ({matched} matched, named {verdict.named})", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1]), Path(temporary))
