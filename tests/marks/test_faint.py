"""IDs that no word gives, and edits that the quick stages miss."""

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from support import KEY, PHOTOS, photo, png, put

from gpuwm import Watermarker, embed_dataset, extract_dataset
from gpuwm.marks.identity.tile import data_bits, derive_ids
from gpuwm.tracing.listed import best_matches


def listed_ids(count):
    return derive_ids(KEY, ["alice"] * count, [b"%d" % number for number in range(count)])


@pytest.mark.parametrize("signal", [0, 3], ids=["noise", "another ID"])
def test_the_bound_holds_at_a_loose_threshold(signal):
    dice = np.random.default_rng(signal)
    others = dice.integers(0, 2**64, 2000, np.uint64)
    soft = signal * (1 - 2.0 * data_bits(KEY, others)) + dice.standard_t(3, (2000, 106))
    bounds = np.array([match.bound_if_derived for match in best_matches(KEY, soft, [listed_ids(50)])])
    assert 0 < (bounds < 0.5).mean() < 0.5 and (bounds < 0.02).mean() < 0.02


def test_a_chosen_id_gets_nothing_from_its_neighbour():
    (match,) = best_matches(KEY, 1 - 2.0 * data_bits(KEY, [4]), [np.array([5], np.uint64)])
    assert match.bound_if_derived < 1e-6 < 1e-3 < match.bound_if_chosen


def test_a_faint_id_is_found_in_a_long_list():
    ids = listed_ids(50_000)
    soft = 1.3 * (1 - 2.0 * data_bits(KEY, ids[-7:])) + np.random.default_rng(0).standard_normal((7, 106))
    matches = best_matches(KEY, soft, [ids[:9], ids[9:]])
    assert [match.id for match in matches] == ids[-7:].tolist()


def test_records_and_labels_decide_what_the_tag_cannot(tmp_path):
    marker = Watermarker(KEY, label="alice")
    source = put(tmp_path / "source", {f"{name}.png": png(np.asarray(photo(name))) for name in PHOTOS})
    embed_dataset(source, tmp_path / "copy", marker)
    dice = np.random.default_rng(0)
    for path in (tmp_path / "copy").iterdir():
        pixels = np.asarray(Image.open(path).convert("L"))
        for sigma in (25, 32, 40, 50):
            noisy = (pixels + dice.normal(0, sigma, pixels.shape)).clip(0, 255).astype(np.uint8)
            put(tmp_path / "leak", {f"{sigma}/{path.name}": png(noisy)})
    blind = [row["id"] for row in extract_dataset(tmp_path / "leak", marker)]
    for records in ({"manifests": tmp_path / "copy"}, {"labels": ["bob", "alice"]}):
        rows = list(extract_dataset(tmp_path / "leak", marker, **records))
        assert [row["id"] if row["decided_by"] == "tag" else None for row in rows] == blind
        decided = [row for row in rows if row["decided_by"] == "records"]
        assert decided and all(row["path"].endswith(f"/{row['source']}") for row in decided)
        assert all(row["label"] == "alice" and row["confidence"] >= 1 - 1e-9 for row in decided)
    assert [row["id"] for row in extract_dataset(tmp_path / "leak", marker, labels="bob")] == blind


@pytest.mark.parametrize("radius", [3.5, 5])
def test_a_picture_out_of_focus(marker, radius):
    disc = np.hypot(*np.mgrid[-6:7, -6:7]) <= radius
    marked = marker.embed(np.asarray(photo("camera")), "a")
    blurred = ndimage.convolve(marked.astype(float), disc / disc.sum()).round().astype(np.uint8)
    assert marker.extract(blurred).id == marker.id_for("a")


def test_a_strong_tilt_of_which_two_edges_show(marker):
    marked = marker.embed(photo("coffee"), "a")
    tilted = marked.transform(
        marked.size, Image.Transform.PERSPECTIVE, (0.9, -0.15, -20, -0.14, 0.8, 10, -4e-4, -5e-4), 3
    )
    assert marker.extract(tilted).id == marker.id_for("a")
