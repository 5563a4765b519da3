import json
import shutil
import sys

import numpy as np
import pytest
from archives import zipped
from PIL import Image, ImageFilter, ImageOps
from support import KEY, OTHER_KEY, PHOTOS, ROOT, encoded, gpuwm, manifest, opened, photo, put, state

from gpuwm import GpuwmError, Key, Watermarker, backends, embed_dataset, trace_leaks
from gpuwm.datasets.stores.store import Entry
from gpuwm.marks.identity.tile import Tile
from gpuwm.measure import edits
from gpuwm.measure.samples import scene
from gpuwm.tracing import bounds, index, likeness
from gpuwm.tracing.evidence import Comparer
from gpuwm.tracing.scoring import Scores
from gpuwm.tracing.suspects import Holder

LABELS = ["alice", "bob", "carol"]
ORIGINALS = {f"{name}.jpg": encoded(photo(name), "JPEG", quality=75 if name == "coffee" else 92) for name in PHOTOS}
NAMES = sorted(ORIGINALS)


def copy_of(label, name, **settings):
    return opened(Watermarker(KEY, label=label, **settings).embed(ORIGINALS[name], name))


def levels(image):
    return np.asarray(image, float)


def picture(values):
    return Image.fromarray(np.rint(values).clip(0, 255).astype(np.uint8))


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return put(tmp_path_factory.mktemp("trace") / "source", ORIGINALS)


@pytest.fixture
def traced(source, tmp_path):
    def run(images, key=KEY, **options):
        shutil.rmtree(tmp_path / "leak", ignore_errors=True)
        leak = put(tmp_path / "leak", {f"{number:02}.png": encoded(each, "PNG") for number, each in enumerate(images)})
        options = options if "manifests" in options else {"labels": LABELS} | options
        return trace_leaks(leak, source, Watermarker(key), index=source.parent / "index", **options)

    return run


def test_disguised_pictures_are_matched_and_each_names_its_holder(traced):
    disguises = [
        lambda image: edits.captioned(ImageOps.mirror(edits.cropped(image, 0.5))),
        lambda image: edits.recoded(edits.on_a_screen(image), "JPEG", 80),
        lambda image: edits.recoded(edits.HARDER_EDITS["perspective, strong"](edits.unfolded(image)), "JPEG", 85),
        lambda image: ImageOps.fit(image, (128, 128)).rotate(90),
        lambda image: ImageOps.invert(edits.cropped(image, 0.7)),
        lambda image: image.filter(ImageFilter.GaussianBlur(2.5)),
        edits.HARDER_EDITS["bend"],
    ]
    names = [NAMES[number % 3] for number in range(len(disguises))]
    verdict = traced([disguise(copy_of("bob", name)) for disguise, name in zip(disguises, names, strict=True)])
    assert [(each.source, each.labels, each.disagreement) for each in verdict.pictures] == [
        (n, ["bob"], None) for n in names
    ]
    assert verdict.named == ["bob"] and verdict.recipients[0].evidence == "fingerprint"


def test_holders_who_average_their_copies_are_both_named(traced):
    mixed = [picture((levels(copy_of("alice", name)) + levels(copy_of("carol", name))) / 2) for name in NAMES[:2]]
    assert sorted(traced(mixed).named) == ["alice", "carol"]


def test_originals_strangers_and_a_wrong_key_name_nobody(traced):
    verdict = traced([opened(ORIGINALS[NAMES[0]]), scene(3), Image.new("L", (1, 1)), Image.new("L", (900, 3), 9)])
    assert (
        not verdict
        and [(each.source, each.error) for each in verdict.pictures] == [(NAMES[0], None)] + [(None, None)] * 3
    )
    assert not traced([copy_of("alice", NAMES[0])], OTHER_KEY)


def test_one_source_counts_once_however_often_it_leaked(traced):
    tiny = ImageOps.fit(copy_of("alice", NAMES[0]), (48, 48))
    assert traced([tiny] * 20).recipients[0].score == pytest.approx(traced([tiny]).recipients[0].score, abs=0.01)


def test_an_id_that_was_copied_convicts_nobody(traced):
    def tile(label, name):
        return levels(copy_of(label, name, fingerprint=False)) - levels(opened(ORIGINALS[name]))

    name = NAMES[0]
    framed = picture(levels(copy_of("bob", name)) - tile("bob", name) + 1.3 * tile("alice", name))
    verdict = traced([framed])
    assert verdict.pictures[0].id == Watermarker(KEY, label="alice").id_for(name) and verdict.named == ["bob"]
    assert verdict.pictures[0].disagreement == "it has the ID of alice, but the fingerprint of bob"
    unsuspected = traced([framed], labels=["alice"])
    assert not unsuspected and "not their fingerprint" in unsuspected.pictures[0].disagreement

    other = levels(opened(ORIGINALS["rocket.jpg"]))
    other[:, :512] += 1.5 * tile("alice", name)[: len(other)]
    verdict = traced([picture(other)])
    assert not verdict and f"a copy of {name}, but shows rocket.jpg" in verdict.pictures[0].disagreement


def test_copies_without_a_fingerprint_are_traced_by_their_tiles(traced):
    shrunk = [ImageOps.fit(copy_of("carol", name, fingerprint=False), (128, 128)) for name in NAMES]
    verdict = traced(shrunk)
    assert verdict.named == ["carol"] and verdict.recipients[0].evidence == "id"


@pytest.mark.parametrize("fingerprint", [True, False])
def test_fixed_ids_are_known_from_manifests(traced, source, tmp_path, fingerprint):
    for label, mark_id in (("dora", 1), ("emil", 2), ("emil's twin", 2)):
        embed_dataset(
            source, tmp_path / "copies" / label, Watermarker(KEY, id=mark_id, label=label, fingerprint=fingerprint)
        )
    assert manifest(tmp_path / "copies" / "dora")[NAMES[0]]["fingerprint"] == (2 if fingerprint else None)
    leaks = [edits.cropped(Image.open(tmp_path / "copies" / "dora" / name), 0.6) for name in NAMES[:2]]
    verdict = traced(leaks, manifests=tmp_path / "copies")
    assert verdict.named == ["dora"] and any("forged" in each for each in verdict.warnings) != fingerprint
    twins = traced([Image.open(tmp_path / "copies/emil" / NAMES[0])], manifests=tmp_path / "copies")
    assert twins.named == ["emil" if fingerprint else "emil or emil's twin"] and not twins.pictures[0].disagreement
    assert traced(leaks[:1], manifests=sorted(state(tmp_path / "copies" / "dora").rglob("*.jsonl"))).named == ["dora"]


def test_the_stored_fingerprint_is_traced(tmp_path):
    stored, marker = ROOT / "tests" / "fingerprint1", Watermarker(Key.load(ROOT / "tests" / "version1" / "test.key"))
    verdict = trace_leaks(stored / "copy.png", stored / "original.png", marker, labels=LABELS)
    assert (verdict.named, verdict.recipients[0].evidence) == (["alice"], "fingerprint")


@pytest.mark.parametrize("fingerprint", [True, False])
def test_innocents_pass_a_loose_threshold_no_more_often_than_the_bound_says(fingerprint):
    backend, count = backends.select("auto"), 4000
    holders = [Holder(str(number), number if number % 2 else None) for number in range(count)]
    scores = Scores(KEY, holders, 2 * len(NAMES))
    for name in NAMES:
        original = Comparer(backend, Tile(KEY), np.asarray(opened(ORIGINALS[name]).convert("L")))
        leak = np.asarray(edits.resized(copy_of("alice", name, fingerprint=fingerprint), 0.6).convert("L"))
        scores.add(name, [original.examine(leak)] * 2, [None] * 2)
    chances = 5 * np.exp(-(np.array([each.score for each in scores.standings()]) ** 2) / 2)
    for risk in (0.5, 0.1, 0.01):
        assert (chances < risk).mean() <= risk
    assert (chances < 0.5).mean() > 0.01  # so the scores are not simply small


def test_chernoff_is_a_bound_and_is_exact_at_the_end():
    weights = np.random.default_rng(0).uniform(0.5, 1, 14)
    sums = np.sort((1 - 2 * (np.arange(1 << 14)[:, None] >> np.arange(14) & 1)) @ weights)[::-1]
    bound = np.exp(bounds.chernoff(sums, bounds.cumulants(weights))) * len(sums)
    assert (bound >= np.arange(1, len(sums) + 1) - 1e-6).all() and bound[0] == pytest.approx(1)


def test_the_index_is_updated_and_searched_in_segments(tmp_path, monkeypatch):
    monkeypatch.setattr(index, "_SEGMENT", 2)
    lumas = {name: np.asarray(opened(data).convert("L")) for name, data in ORIGINALS.items()}
    entries = [Entry(name, 1, "old") for name in NAMES]
    kept = index.Index(str(tmp_path / "index"))
    for entry in list(kept.outdated(entries)):
        kept.add(
            entry, [index.IndexEntry(entry.name, entry.name.encode().hex(), likeness.of_source(lumas[entry.name]))]
        )
    kept.close()
    kept, changed = index.Index(str(tmp_path / "index")), entries[1]._replace(stamp="new")
    assert list(kept.outdated([entries[0], changed, entries[3]])) == [changed]
    assert sorted(kept.names()) == [NAMES[0], NAMES[3]]
    found = kept.candidates([likeness.of_leak(lumas[name][40:, 90:][:, ::-1].copy()) for name in NAMES], [True] * 4)
    assert [name in [each.name for each in row] for name, row in zip(NAMES, found, strict=True)] == [
        True,
        False,
        False,
        True,
    ]


def test_the_command(tmp_path, key_file):
    put(tmp_path, {"source/all.zip": zipped(ORIGINALS), "notes.txt": b"mine, and no database at all"})
    label = "<b>eve\x1b"
    leak = Watermarker(KEY, label=label).embed(ORIGINALS[NAMES[0]], f"all.zip/{NAMES[0]}")
    put(tmp_path, {"leak.zip": zipped({"a.jpg": leak, "b.jpg": leak[:20]})})
    command, here = ["trace", "leak.zip", "--source", "source", "--key", key_file], {"cwd": tmp_path}
    said = gpuwm(*command, "--label", label, "--out", "report", **here).stdout
    assert "the copy of <b>eve\\x1b" in said and "b.jpg: it cannot be read" in said
    page = (tmp_path / "report" / "report.html").read_text()
    assert "&lt;b&gt;eve" in page and "<b>" not in page and page.count("<img") == 2
    verdict = json.loads(gpuwm(*command, "--label", "bob", "--json", code=1, **here).stdout)
    assert [each["source"] for each in verdict["pictures"]] == [f"all.zip/{NAMES[0]}", None]
    assert "--labels or --records" in gpuwm(*command, code=2, **here).stderr
    assert "notes.txt: cannot keep" in gpuwm(*command, "--label", "a", "--index", "notes.txt", code=2, **here).stderr
    assert "never written to" in gpuwm(*command, "--label", "a", "--index", "source/i", code=2, **here).stderr
    assert (tmp_path / "notes.txt").read_bytes() == b"mine, and no database at all"


def test_without_the_extra_it_says_what_to_install(source, marker, monkeypatch):
    monkeypatch.setitem(sys.modules, "faiss", None)
    with pytest.raises(GpuwmError, match=r"pip install '.\[trace\]'"):
        trace_leaks(source, source, marker, labels="alice")
