"""Random side files and arrays: only what is proven changes."""

import hashlib
import json

import numpy as np
import pytest
from support import PHOTOS, jpeg, manifest, photo, put, saved, tree

from gpuwm import embed_dataset


@pytest.mark.parametrize("seed", range(4))
def test_only_true_sizes_and_digests_change(tmp_path, marker, seed):
    dice = np.random.default_rng(seed)
    pictures = {f"{number}.jpg": jpeg(number + seed) for number in range(20)}
    sizes = [len(data) for data in pictures.values()]
    numbers = dice.integers(min(sizes), max(sizes), (400, 3)).tolist()
    numbers[7][1] = sizes[0]  # by chance
    labels = {
        "boxes.csv": ("area,x,y\n" + "".join(f"{a},{b},{c}\n" for a, b, c in numbers)).encode(),
        "areas.json": json.dumps([{"id": a, "area": b} for a, b, _ in numbers]).encode(),
    }

    def listing(files):
        rows = [
            {"file": name, "size": len(files[name]), "md5": hashlib.md5(files[name]).hexdigest(), "area": row[0]}
            for name, row in zip(pictures, numbers, strict=False)
        ]
        return json.dumps(rows).encode()

    embed_dataset(
        put(tmp_path / "source", pictures | labels | {"files.json": listing(pictures)}), tmp_path / "out", marker
    )
    copy = tree(tmp_path / "out")
    assert {name: copy[name] for name in labels} == labels
    assert copy["files.json"] == listing(copy) != listing(pictures)


def test_an_array_is_marked_gently_or_reported_unchanged(tmp_path, marker):
    dice = np.random.default_rng(0)
    pixels = np.stack([np.asarray(photo(name, (144, 128))) for name in PHOTOS]) / 255
    arrays = {}
    for number in range(30):
        kind = np.dtype(dice.choice(["u1", "u2", "i2", ">u2", "f2", "f4", "f8"]))
        ranges = (
            [(0, 1), (0, 255), (-1, 1), (-2, 2.6)]
            if kind.kind == "f"
            else [(0, 255), (0, min(4095, np.iinfo(kind).max))]
        )
        black, white = ranges[dice.integers(len(ranges))]
        axes = [(0, 1, 2, 3), (0, 3, 1, 2), (1, 2, 3, 0)][dice.integers(3)]
        arrays[f"{number}.npy"] = (black + (white - black) * pixels).transpose(axes).astype(kind), white - black
    source = put(tmp_path / "source", {name: saved(np.save, array) for name, (array, _) in arrays.items()})
    assert embed_dataset(source, tmp_path / "out", marker, mark="*").marked > 20
    rows = manifest(tmp_path / "out")
    for name, (before, span) in arrays.items():
        after = np.load(tmp_path / "out" / name)
        assert (after.dtype, after.shape) == (before.dtype, before.shape)
        error = np.mean(((after.astype(float) - before) / span) ** 2)
        own = [row for source, row in rows.items() if source.partition("/")[0] == name]
        assert 0 < error < 10**-3.35 if any(row["id"] for row in own) else error == 0 and own, name
