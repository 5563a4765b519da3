"""Nobody is named wrongly, and where nobody is named there is a reason."""

import hashlib
import shutil

import numpy as np
import pytest
from archives import zipped
from PIL import Image, ImageDraw, ImageOps
from support import KEY, OTHER_KEY, encoded, gpuwm, opened, photo, put

from gpuwm import GpuwmWarning, Watermarker, embed_dataset, trace_leaks
from gpuwm.jobs.trace import job, search
from gpuwm.measure.samples import scene
from gpuwm.measure.trace_page import in_words

ORIGINAL = encoded(photo("coffee"), "JPEG")
LABELS = ["alice", "bob"]


def levels(image):
    return np.asarray(image, np.float32)


def copy_of(label, name="a.jpg", original=ORIGINAL, key=KEY, **settings):
    return opened(Watermarker(key, label=label, **settings).embed(original, name))


@pytest.fixture
def traced(tmp_path):
    def run(*leaks, files=None, **options):
        for folder in ("leak", "source"):
            shutil.rmtree(tmp_path / folder, ignore_errors=True)
        images = (
            each if isinstance(each, Image.Image) else Image.fromarray(each.clip(0, 255).round().astype("u1"))
            for each in leaks
        )
        put(tmp_path / "leak", {f"{n}.png": encoded(each, "PNG", compress_level=1) for n, each in enumerate(images)})
        put(tmp_path / "source", files or {"a.jpg": ORIGINAL})
        return trace_leaks(
            tmp_path / "leak", tmp_path / "source", Watermarker(KEY), workers=1, **{"labels": LABELS} | options
        )

    return run


@pytest.mark.parametrize("name", ["", "a.jpg", "source/x/a.jpg"])
def test_other_spellings_are_found_even_without_an_id(traced, name):
    marked = levels(copy_of("bob", name)) - levels(copy_of("bob", name, fingerprint=False)) + levels(opened(ORIGINAL))
    verdict = traced(marked, files={"x/a.jpg": ORIGINAL})
    assert verdict.named == ["bob"] and (verdict.pictures[0].marked_as, verdict.pictures[0].id) == (name, None)


def test_a_manifest_gives_the_old_name(traced, tmp_path):
    embed_dataset(put(tmp_path / "old", {"train/7.jpg": ORIGINAL}), tmp_path / "bob", Watermarker(KEY, label="bob"))
    verdict = traced(
        Image.open(tmp_path / "bob/train/7.jpg"),
        files={"z.zip": zipped({"a.jpg": ORIGINAL})},
        manifests=tmp_path / "bob",
    )
    assert (
        verdict.named == ["bob"]
        and verdict.pictures[0].marked_as == "train/7.jpg"
        and not verdict.pictures[0].disagreement
    )


def test_two_holders_leak_one_picture_that_the_source_has_many_times(traced):
    files = {f"{number}.jpg": ORIGINAL for number in range(12)}
    verdict = traced(copy_of("alice", "9.jpg"), copy_of("bob", "9.jpg"), files=files)
    assert [(each.source, each.labels, each.disagreement) for each in verdict.pictures] == [
        ("9.jpg", [each], None) for each in LABELS
    ]


def test_a_cut_out_on_white(traced):
    cut_out, alpha = photo(), Image.new("L", photo().size)
    ImageDraw.Draw(alpha).ellipse((90, 40, 400, 470), fill=255)
    cut_out.putalpha(alpha)
    original = encoded(cut_out, "PNG")
    leak = Image.alpha_composite(Image.new("RGBA", alpha.size, "white"), copy_of("bob", "a.png", original)).convert(
        "RGB"
    )
    assert traced(opened(encoded(leak, "JPEG")), files={"a.png": original}).named == ["bob"]


def test_a_moved_id_in_a_small_crop_does_not_count_beside_fingerprints(traced):
    other = encoded(photo(), "JPEG")
    framed = copy_of("alice", "b.jpg", other, fingerprint=False).crop((100, 100, 260, 260))
    assert traced(copy_of("bob"), framed, files={"a.jpg": ORIGINAL, "b.jpg": other}).named == ["bob"]


def test_a_preview_laid_into_another_copy_is_told(traced):
    large = encoded(photo("coffee", (3000, 2000)), "JPEG")
    own, other = (copy_of(label, original=large) for label in ("bob", "alice"))
    ours, theirs = (
        levels(each.resize((750, 500), Image.LANCZOS).resize(own.size, Image.BICUBIC)) for each in (own, other)
    )
    mixed, honest = traced(levels(own) - ours + theirs, own, files={"a.jpg": large}).pictures
    assert sorted(mixed.parts.values()) == LABELS and "several copies" in mixed.disagreement
    assert (honest.labels, honest.disagreement) == (["bob"], None)


def test_an_edited_manifest(traced, tmp_path):
    source = put(tmp_path / "old", {"a.jpg": ORIGINAL})
    embed_dataset(source, tmp_path / "bob", Watermarker(KEY, label="bob", id=7, fingerprint=False))
    settings, leak = tmp_path / "bob.records/.gpuwm/job.json", Image.open(tmp_path / "bob/a.jpg")
    settings.write_text(settings.read_text().replace("bob", "eve"))
    with pytest.warns(GpuwmWarning, match="eve was altered"):
        assert not traced(leak, manifests=tmp_path / "bob")
    settings.write_text(settings.read_text().replace("binding", "gone"))
    assert "the key cannot vouch" in " ".join(traced(leak, manifests=tmp_path / "bob").warnings)


def test_a_worn_picture_of_the_named_holder_is_no_conflict(traced, tmp_path):
    files = {"a.jpg": ORIGINAL, "b.jpg": (other := encoded(photo(), "JPEG", quality=95))}
    plain = levels(opened(other))
    worn = plain + 0.2 * (levels(copy_of("bob", "b.jpg", other, fingerprint=False)) - plain)
    embed_dataset(put(tmp_path / "all", files), tmp_path / "bob", Watermarker(KEY, label="bob"))
    (alone,) = traced(worn, files=files, manifests=tmp_path / "bob").pictures
    assert alone.id is None and "not their fingerprint" in alone.disagreement
    for manifests in (tmp_path / "bob", ()):
        verdict = traced(copy_of("bob"), worn, files=files, manifests=manifests)
        assert verdict.named == ["bob"] and not any(each.disagreement for each in verdict.pictures)


def test_a_thumbnail_is_not_called_forged(traced):
    small = encoded(ImageOps.fit(photo("rocket"), (72, 72)), "JPEG", quality=75)
    assert traced(copy_of("bob", original=small), files={"a.jpg": small}).pictures[0].disagreement is None


def test_each_way_to_name_nobody_has_its_reason(traced):
    marked = Watermarker(KEY, label="bob").embed(ORIGINAL, "a.jpg")
    verdicts = {
        "the label 'bob', not 'Bob '": traced(opened(marked), labels=["Bob "]),
        "no suspect's": traced(opened(marked), labels=["eve"]),
        "itself marked": traced(opened(marked), files={"a.jpg": marked}),
        "the originals themselves": traced(opened(ORIGINAL)),
        "another key": traced(copy_of("bob", key=OTHER_KEY)),
        "--source holds": traced(photo()),
    }
    for words, verdict in verdicts.items():
        assert not verdict and words in verdict.reasons[0]


def test_among_many_strangers_a_leak_gets_the_same_care_wherever_it_lies(traced, monkeypatch):
    monkeypatch.setattr(search, "_ROUND_LEAKS", 2)
    monkeypatch.setattr(job, "_FEW_LEAKS", 1)
    files = {f"{number}.jpg": encoded(scene(number), "JPEG") for number in range(6)} | {"a.jpg": ORIGINAL}
    without_id = levels(copy_of("bob")) - levels(copy_of("bob", fingerprint=False)) + levels(opened(ORIGINAL))
    crop, strangers = without_id[60:, 150:], [photo("rocket"), photo("astronaut"), photo("chelsea")]
    verdict = traced(crop, *strangers, crop, files=files)
    assert [each.labels for each in verdict.pictures] == [["bob"], [], [], [], ["bob"]]
    assert not verdict.inputs["thorough"] and traced(crop, crop, thorough=True).inputs["thorough"]


@pytest.mark.parametrize("share", [1, 0.7])
def test_half_size_previews_in_another_copy_are_told_in_the_first_line(traced, share):
    large = encoded(photo("coffee", (1200, 800)), "JPEG")
    own, other = (copy_of(label, original=large) for label in ("bob", "alice"))
    ours, theirs = (levels(each.resize((600, 400)).resize(own.size)) for each in (own, other))
    tiles = [levels(copy_of(label, original=large, fingerprint=False)) for label in ("bob", "alice")]
    verdict = traced(levels(own) + share * (theirs - ours + tiles[0] - tiles[1]), files={"a.jpg": large})
    first_line = in_words(verdict)[0]
    assert sorted(verdict.named) == LABELS or "material from two copies: alice, bob" in first_line
    assert "alice" in verdict.named and "does not count" not in "".join(in_words(verdict))


def test_an_exact_file_of_one_of_ten_identical_originals_with_a_chosen_id(traced, tmp_path):
    files = dict.fromkeys((f"{number}.jpg" for number in range(10)), encoded(photo("coffee", (144, 108)), "JPEG"))
    for number, label in enumerate(LABELS):
        embed_dataset(
            put(tmp_path / "all", files), tmp_path / "copies" / label, Watermarker(KEY, label=label, id=number)
        )
    for name in files:
        verdict = traced(Image.open(tmp_path / "copies/bob" / name), files=files, manifests=tmp_path / "copies")
        assert verdict.named == ["bob"] and (verdict.pictures[0].source, verdict.pictures[0].disagreement) == (
            name,
            None,
        )


def test_a_holder_without_a_fingerprint_is_named_beside_one_with(traced, tmp_path):
    source, copies = put(tmp_path / "all", {"a.jpg": ORIGINAL}), tmp_path / "copies"
    for label in LABELS:
        embed_dataset(source, copies / label, Watermarker(KEY, label=label, fingerprint=label == "bob"))
    alices, bobs = (Image.open(copies / label / "a.jpg") for label in LABELS)
    verdict = traced(alices, bobs, manifests=copies)
    assert {each.label: each.evidence for each in verdict.recipients} == {"alice": "id", "bob": "fingerprint"}
    assert [(each.labels, each.disagreement) for each in verdict.pictures] == [(["alice"], None), (["bob"], None)]
    moved = levels(bobs) - levels(copy_of("bob", fingerprint=False)) + levels(alices)
    assert traced(moved, bobs, manifests=copies).named == ["bob"]


def test_the_report_says_how_it_was_made(tmp_path, key_file):
    label = "Institute " * 12 + "Ltd"
    put(
        tmp_path,
        {"source/a.jpg": ORIGINAL, "leak.jpg": (leak := Watermarker(KEY, label=label).embed(ORIGINAL, "a.jpg"))},
    )
    gpuwm(
        "trace", "leak.jpg", "--source", "source", "--key", key_file, "--label", label, "--out", "report", cwd=tmp_path
    )
    page = (tmp_path / "report/report.html").read_text()
    for part in (
        hashlib.sha256(leak).hexdigest(),
        KEY.fingerprint,
        "gpuwm trace leak.jpg --source source",
        f">{label}</td>",
    ):
        assert part in page
    assert KEY.secret.hex() not in page
