"""The owner's records: nothing is forgotten, and tasks of an array leave each other's alone."""

import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from archives import tarred, untarred, unzipped, zipped
from support import KEY, OTHER_KEY, causes, gpuwm, jpeg, manifest, mask, photos, put, tree

from gpuwm import GpuwmError, Watermarker, embed_dataset, extract_dataset
from gpuwm.datasets import blobs
from gpuwm.datasets.stores.local import LocalStore


def test_a_row_outlives_its_source(tmp_path):
    marker, source = Watermarker(KEY, label="bob"), tmp_path / "source"
    embed_dataset(put(source, {"a.tar": tarred({"0.jpg": jpeg(0), "1.jpg": jpeg(1)})}), tmp_path / "out", marker)
    put(tmp_path / "leak", untarred(tree(tmp_path / "out")["a.tar"]))
    embed_dataset(put(source, {"a.tar": tarred({"0.jpg": jpeg(0)})}), tmp_path / "out", marker)
    embed_dataset(source, tmp_path / "out", marker, exclude="a.tar")
    rows = extract_dataset(tmp_path / "leak", marker, manifests=tmp_path / "out")
    assert [(row["label"], row["source"]) for row in rows] == [("bob", "a.tar/0.jpg"), ("bob", "a.tar/1.jpg")]


def test_records_kept_apart_for_many_recipients_and_keys(tmp_path, key_file):
    source, labels = photos(tmp_path / "source", 2), {"ann": key_file, "b\x1b[2Jb": tmp_path / "other.key"}
    OTHER_KEY.save(tmp_path / "other.key")
    for number, (label, key) in enumerate(labels.items()):
        options = ["--key", key, "--label", label, "--manifest", tmp_path / f"records/2026/{number}"]
        gpuwm("embed", source, tmp_path / f"copies/{number}", *options)
        assert "2 were done before" in gpuwm("embed", source, tmp_path / f"copies/{number}", *options).stderr
        assert sorted(os.listdir(tmp_path / f"copies/{number}")) == ["0.jpg", "1.jpg"]
    assert "of another destination" in gpuwm("embed", source, tmp_path / "copies/0", *options, code=2).stderr
    (tmp_path / "records/2026/nobody").mkdir()
    keys = [word for key in labels.values() for word in ("--key", key)]
    run = gpuwm("extract", tmp_path / "copies", *keys, "--manifest", tmp_path / "records")
    assert "nobody: no records of pictures" in run.stderr and "ann: 2 pictures" in run.stderr
    assert "\x1b" not in run.stdout + run.stderr and "b\\x1b[2Jb: 2 pictures" in run.stderr


def test_tasks_read_only_their_own_parts(tmp_path, marker, monkeypatch):
    source, read, sound = photos(tmp_path / "source", 12), [], LocalStore.open
    for number in range(3):
        embed_dataset(source, tmp_path / "out", marker, shard=(number, 3))
    monkeypatch.setattr(LocalStore, "open", lambda store, name: read.append(name) or sound(store, name))
    embed_dataset(source, tmp_path / "out", marker, shard=(1, 3))
    assert {name.split("/")[2] for name in read if "/parts/" in name} == {"1-of-3"}


def test_tasks_that_redo_the_same_part_at_once_lose_no_row(tmp_path, marker):
    source = photos(tmp_path / "source", 40)
    embed_dataset(source, tmp_path / "out", marker, workers=1)
    for number in range(0, 40, 3):
        (source / f"{number}.jpg").write_bytes(jpeg(number + 1))
    with ThreadPoolExecutor(4) as pool:
        done = list(
            pool.map(lambda n: embed_dataset(source, tmp_path / "out", marker, shard=(n, 4), workers=1), range(4))
        )
    embed_dataset(source, tmp_path / "fresh", marker)
    assert sum(each.skipped for each in done) == 26 and sum(each.marked for each in done) == 40
    assert manifest(tmp_path / "out") == manifest(tmp_path / "fresh") and tree(tmp_path / "out") == tree(
        tmp_path / "fresh"
    )


def test_a_job_that_version_1_left_half_done_is_put_right(tmp_path, marker):
    source = put(tmp_path / "source", {"a.jpg": jpeg(0), "m.png": mask(), "z.zip": zipped({"0.jpg": jpeg(1)})})
    embed_dataset(source, tmp_path / "out", marker, only="*", skip="z.zip")
    for path in tmp_path.glob("out.records/.gpuwm/parts/*/*.sources"):
        fields = ("name", "size", "stamp", "target", "written", "written_size", "marked", "unmarked")
        old = [[each.get(name, 0) for name in fields] for each in json.loads(path.read_text())["sources"]]
        path.write_text(json.dumps({"version": 1, "sources": old}))
    shutil.copy(source / "a.jpg", source / "b.jpg")
    assert embed_dataset(source, tmp_path / "out", marker).skipped == 1
    assert causes(tmp_path / "out") == {"a.jpg": None, "b.jpg": None, "m.png": "data", "z.zip/0.jpg": None}
    assert tree(tmp_path / "out")["m.png"] == mask() and marker.extract(
        unzipped(tree(tmp_path / "out")["z.zip"])["0.jpg"]
    )


def test_one_picture_that_is_not_marked_is_told_as_it_is(tmp_path):
    put(tmp_path, {"one.png": b"words"})
    told = gpuwm("embed", "--public-key", "one.png", "two.png", cwd=tmp_path, code=1).stderr
    assert "one.png: not marked, and copied exactly: unsupported" in told and "manifest" not in told


def test_a_full_temporary_disk_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(blobs.tempfile, "TemporaryFile", lambda: open("/dev/full", "r+b"))  # noqa: SIM115
    with pytest.raises(GpuwmError, match=r"temporary file: No space.*TMPDIR"), LocalStore(str(tmp_path)).writing("a"):
        blobs.Spool(10).file.write(bytes(99))
