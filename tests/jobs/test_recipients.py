"""Copies for many recipients, and checking a copy."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from archives import tarred, untarred, zipped
from support import KEY, OTHER_KEY, ROOT, causes, encoded, gpuwm, jpeg, manifest, mask, photo, put, state, tree

from gpuwm import GpuwmError, GpuwmWarning, Key, Watermarker, embed_copies, embed_dataset, extract_dataset, verify_copy
from gpuwm.datasets.labels import read_labels
from gpuwm.execution.run import ProgressLog
from gpuwm.execution.worker import Progress
from gpuwm.measure.samples import sample

SMALL = photo(size=(200, 160))


@pytest.fixture
def source(tmp_path):
    members = {"0.jpg": jpeg(3), "0.cls": b"1", "1.jpg": jpeg(4), "1.cls": b"0", "in.zip": zipped({"2.jpg": jpeg(5)})}
    files = {
        "cat/0.jpg": jpeg(0),
        "cat/1.jpg": jpeg(1),
        "dog/2.png": encoded(SMALL, "PNG"),
        "classes.txt": b"cat\ndog\n",
    }
    return put(tmp_path / "source", files | {"a.tar": tarred(members)})


@pytest.mark.parametrize("settings", [{}, {"format": "webp"}, {"message": "hello"}])
def test_each_copy_is_what_a_run_of_its_own_gives(tmp_path, source, settings):
    kinds = {"coarse": {"quality": 20}, "progressive": {"progressive": True}}
    put(source, {f"{name}.jpg": encoded(SMALL, "JPEG", **options) for name, options in kinds.items()})
    put(source, {"a.webp": encoded(SMALL, "WEBP"), "masks/9.png": mask(), "broken.jpg": jpeg(0)[:300]})
    marker = Watermarker(KEY, **settings)
    embed_dataset(source, tmp_path / "copies/b", Watermarker(KEY, label="b", **settings), shard="0/2")
    done = embed_copies(source, tmp_path / "copies", marker, ["a", "b", "c"])
    assert list(done) == ["a", "b", "c"] and done["b"].skipped > 0 == done["c"].skipped
    for label in done:
        alone = embed_dataset(source, tmp_path / label, Watermarker(KEY, label=label, **settings))
        assert tree(tmp_path / label) == tree(tmp_path / "copies" / label)
        assert manifest(tmp_path / label) == manifest(tmp_path / "copies" / label)
        assert (alone.marked, alone.bytes_out) == (done[label].marked, done[label].bytes_out)
        assert verify_copy(tmp_path / "copies" / label, marker, deep=True)


@pytest.mark.parametrize(
    "labels", [["../a"], ["a/b"], [".gpuwm"], [""], ["Bob", "bob"], ["Zoë", "Zoe\u0308"], ["x" * 256]]
)
def test_labels_that_name_no_folder_of_their_own_are_refused(tmp_path, source, marker, labels):
    with pytest.raises(GpuwmError, match="folder"):
        embed_copies(source, tmp_path / "copies", marker, ["first", *labels])
    assert not (tmp_path / "copies").exists()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_list_as_people_save_it(tmp_path, encoding, newline):
    (tmp_path / "list").write_bytes(newline.join(["alice", "", " Zoe\u0308 Lab\xa0\t", "bob"]).encode(encoding))
    assert read_labels(tmp_path / "list") == ["alice", "Zoë Lab", "bob"]


def test_other_holders_pictures_are_not_passed_on(tmp_path, source):
    embed_dataset(source, source / "for-alice", Watermarker(KEY, label="alice"))
    shutil.copy(source / "for-alice/cat/0.jpg", source / "stray.jpg")
    done = embed_dataset(source, tmp_path / "bob", Watermarker(KEY, label="bob"))
    assert set(tree(tmp_path / "bob")) == set(tree(source / "for-alice"))
    assert causes(tmp_path / "bob")["stray.jpg"] == "foreign" and done.unmarked == 6
    assert not embed_dataset(
        source, tmp_path / "bob", Watermarker(KEY, label="bob"), exclude=["/for-alice/", "stray.jpg"]
    ).unmarked


def test_verify_names_each_difference(tmp_path, source, marker):
    embed_copies(source, tmp_path / "copies", marker, ["alice", "bob"], manifest=tmp_path / "records")
    copy, bobs = (tmp_path / "copies/alice").rename(tmp_path / "moved"), tree(tmp_path / "copies/bob")
    assert verify_copy(copy, manifest=tmp_path / "records/alice")
    members = untarred(tree(copy)["a.tar"]) | {
        "0.cls": b"2",
        "new.txt": b"",
        "in.zip": untarred(bobs["a.tar"])["in.zip"],
    }
    del members["1.cls"]
    (copy / "dog/2.png").unlink()
    put(
        copy, {"a.tar": tarred(members), "cat/1.jpg": bobs["cat/1.jpg"], "classes.txt": b"dog\ncat\n", "x.jpg": jpeg(9)}
    )
    expected = {
        "a.tar": ("changed", None),
        "a.tar/0.cls": ("changed", None),
        "a.tar/1.cls": ("missing", None),
        "a.tar/in.zip": ("changed", None),
        "a.tar/in.zip/2.jpg": ("changed", "bob"),
        "a.tar/new.txt": ("extra", None),
        "cat/1.jpg": ("changed", "bob"),
        "classes.txt": ("changed", None),
        "dog/2.png": ("missing", None),
        "x.jpg": ("extra", None),
    }
    for shards in ([None], ["0/2", "1/2"]):
        checks = [verify_copy(copy, marker, manifest=tmp_path / "records/alice", shard=each) for each in shards]
        assert {each.path: (each.kind, each.label) for check in checks for each in check.differences} == expected


def test_a_copy_is_whole_only_when_every_share_is_done(tmp_path, source, marker):
    for number in range(2):
        embed_dataset(source, tmp_path / "out", marker, shard=(number, 2))
        assert bool(verify_copy(tmp_path / "out")) == (number == 1)


def test_an_old_manifest_is_checked_as_far_as_it_goes(tmp_path):
    copy = shutil.copytree(next((ROOT / "tests/version1/dataset").rglob(".gpuwm")).parent, tmp_path / "copy")
    marker = Watermarker(Key.load(ROOT / "tests/version1/test.key"))
    assert (check := verify_copy(copy, marker)) and check.finished is None and "without a digest" in check.unchecked[0]
    name = next(row["path"] for row in manifest(copy).values() if row["id"] and "shard" not in row)
    data = (copy / name).read_bytes()
    (copy / name).write_bytes(data[:-20] + bytes([data[-20] ^ 1]) + data[-19:])
    assert [each[:2] for each in verify_copy(copy, marker).differences] == [(name, "changed")]


def test_the_command_for_programs(tmp_path, source, key_file):
    (tmp_path / "list").write_text("alice\nbob\n")
    run = gpuwm("embed", source, tmp_path / "copies", "--key", key_file, "--labels", tmp_path / "list", "--json")
    rows = [json.loads(line) for line in run.stdout.splitlines()]
    assert [(row["label"], row["marked"]) for row in rows] == [("alice", 6), ("bob", 6)]
    assert rows[1]["bytes_out"] == sum(map(len, tree(tmp_path / "copies/bob").values()))
    assert json.loads(gpuwm("verify", tmp_path / "copies/bob", "--json").stdout)["ok"]
    assert "COMPREPLY" in gpuwm(env=os.environ | {"_GPUWM_COMPLETE": "bash_source"}).stdout


def test_one_pattern_for_a_folder_of_masks(tmp_path, key_file):
    files = {f"fine/train/{city}/0_ids.png": mask() for city in ("bonn", "jena", "ulm")}
    source = put(tmp_path / "source", files | {"left/bonn/0.png": encoded(SMALL, "PNG")})
    told = gpuwm("embed", source, tmp_path / "out", "--key", key_file, code=1).stderr
    assert told.count("--skip") == 1 and "--skip 'fine/train/**/*.png'" in told
    assert (
        "Marked 2 of 4" in gpuwm("embed", source, tmp_path / "out", "--key", key_file, "--mark", "ulm/", code=1).stderr
    )
    assert [each.name for each in sample(source, 9)] == ["left/bonn/0.png"]


def test_a_manifest_of_another_key_is_told(tmp_path, source, marker):
    embed_dataset(source, tmp_path / "out", marker)
    with pytest.warns(GpuwmWarning, match="another key"):
        extract_dataset(tmp_path / "out", Watermarker(OTHER_KEY), manifests=tmp_path / "out")


@pytest.mark.filterwarnings("error::gpuwm.GpuwmWarning")
@pytest.mark.parametrize("settings", [{}, {"id": "c0ffee"}, {"id": "c0ffee", "fingerprint": False}])
def test_extract_tells_of_an_edited_label(tmp_path, source, marker, settings):
    embed_dataset(source, out := tmp_path / "out", Watermarker(KEY, label="bob", **settings))
    assert {row["label"] for row in extract_dataset(out, marker, manifests=out)} == {"bob"}
    for part in state(out).rglob("*.jsonl"):
        part.write_text(part.read_text().replace('"bob"', '"eve"'))
    with pytest.warns(GpuwmWarning, match="cannot vouch that ID .* went to eve") as told:
        list(extract_dataset(out, marker, manifests=out))
    assert len(told) == 1


@pytest.mark.parametrize(("name", "text"), [(7, "7"), (Path("a/b.jpg"), "a/b.jpg"), (np.array(7), "7")])
def test_names_of_other_types(marker, name, text):
    assert marker.embed(jpeg(0), name) == marker.embed([jpeg(0)], [name])[0] == marker.embed(jpeg(0), text)


def test_a_log_line_every_half_minute(capsys):
    log = ProgressLog(4_000_000, iter([0, 10, 40, 50]).__next__)
    for _ in range(3):
        log.advance(Progress(100, 1_000_000))
    assert capsys.readouterr().err == "50%: 200 pictures, 5 a second, 0.1 MB/s, 0:00:40 left\n"
