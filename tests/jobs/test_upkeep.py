"""A copy that is kept up through changes and accidents loses no row, and no file whose source exists."""

import json
import os
import random
import resource
import shutil
import signal
import subprocess
import time

import pytest
from archives import tarred
from support import COMMAND, KEY, gpuwm, jpeg, manifest, photos, put, state, tree

from gpuwm import GpuwmError, GpuwmWarning, Watermarker, embed_copies, embed_dataset, verify_copy


def every_row(copy):
    paths = [*state(copy).rglob("*.jsonl"), *state(copy).rglob("*.retired")]
    rows = (json.loads(line) for path in paths for line in path.read_text().splitlines())
    return {(row["source"], row["id"], row["source_sha256"]) for row in rows if row["id"]}


def change(source, dice):
    for path in dice.sample(sorted(source.glob("*/*.jpg")), 3):
        path.unlink()
    put(source, {f"{dice.choice('abc')}/{dice.randrange(150)}.jpg": jpeg(dice.randrange(97)) for _ in range(100)})
    put(source, {"shard.tar": tarred({f"{number}.jpg": jpeg(dice.randrange(97)) for number in range(5)})})


def killed(command, copy):
    """Tell whether the kill landed after the first new file, and before the end."""
    before = {path: path.stat().st_mtime_ns for path in copy.glob("*/*.jpg")}
    job = subprocess.Popen(command, stderr=subprocess.DEVNULL, start_new_session=True)
    while job.poll() is None and set(copy.glob("*/*.jpg")) <= set(before):
        time.sleep(0.001)
    if job.poll() is None:
        os.killpg(job.pid, signal.SIGKILL)
    return job.wait() == -signal.SIGKILL


def small_disk():
    resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))


@pytest.mark.parametrize("seed", range(2))
def test_accidents_lose_nothing(tmp_path, monkeypatch, key_file, marker, seed):
    monkeypatch.chdir(tmp_path)  # from a checkout, the command would be the unbuilt one, which writes other bytes
    dice = random.Random(seed)
    source = photos(tmp_path / "source/a", 12).parent
    disk = photos(tmp_path / "disk", 4)
    (source / "linked").symlink_to(disk)
    copy = tmp_path / "copy"
    command = [*COMMAND, "embed", source, copy, "--key", key_file, "--prune"]
    embed_dataset(source, copy, marker)
    kills = 0
    for accident in dice.sample(["kill", "kill", "kill", "away", "full", "none"], 6):
        rows = every_row(copy)
        files = set(tree(copy))
        change(source, dice)
        if accident == "kill":
            kills += killed(command, copy)
        elif accident == "away":
            disk.rename(tmp_path / "elsewhere")
            assert subprocess.run(command, capture_output=True).returncode != 0
            (tmp_path / "elsewhere").rename(disk)
        else:
            run = subprocess.run(command, capture_output=True, preexec_fn=small_disk if accident == "full" else None)
            assert run.returncode == (2 if accident == "full" else 0), run.stderr
        assert every_row(copy) >= rows
        assert {name for name in files if (source / name).exists()} <= set(tree(copy))
    assert kills
    embed_dataset(source, copy, marker, prune=True)
    embed_dataset(source, tmp_path / "fresh", marker)
    assert tree(copy) == tree(tmp_path / "fresh") and manifest(copy) == manifest(tmp_path / "fresh")


def test_nothing_is_pruned_after_a_listing_with_a_gap(tmp_path, marker):
    source = photos(tmp_path / "source", 8)
    (source / "linked").symlink_to(photos(tmp_path / "disk", 2))
    embed_dataset(source, tmp_path / "copy", marker)
    files = tree(tmp_path / "copy")
    (tmp_path / "disk").rename(tmp_path / "elsewhere")
    (source / "0.jpg").unlink()  # it may have moved to the disk that is away
    with pytest.warns(GpuwmWarning, match="deletes nothing"):
        assert embed_dataset(source, tmp_path / "copy", marker, prune=True).pruned == 0
    assert tree(tmp_path / "copy") == files


def test_a_large_prune_needs_its_number(tmp_path, marker):
    source = photos(tmp_path / "source", 10)
    embed_dataset(source, tmp_path / "copy", marker)
    for number in range(7):
        (source / f"{number}.jpg").unlink()
    with pytest.raises(GpuwmError, match="--max-delete"):
        embed_dataset(source, tmp_path / "copy", marker, prune=True)
    assert len(tree(tmp_path / "copy")) == 10
    assert embed_dataset(source, tmp_path / "copy", marker, prune=True, max_delete=7).pruned == 7


def test_the_owners_own_file_is_not_overwritten(tmp_path, marker):
    source = photos(tmp_path / "source", 1)
    embed_dataset(source, tmp_path / "copy", marker)
    put(tmp_path, {"copy/terms.txt": b"for this recipient", "source/terms.txt": b"for all"})
    with pytest.raises(GpuwmError, match=r"terms\.txt"):
        embed_dataset(source, tmp_path / "copy", marker)
    assert (tmp_path / "copy/terms.txt").read_bytes() == b"for this recipient"


def test_every_one_of_many_recipients_gets_their_own(tmp_path, marker):
    labels = [f"r{number}" for number in range(35)]
    embed_copies(photos(tmp_path / "source", 1), tmp_path / "copies", marker, labels)
    found = marker.extract([tmp_path / "copies" / label / "0.jpg" for label in labels])
    assert [each.id for each in found] == [Watermarker(KEY, label=label).id_for("0.jpg") for label in labels]


def test_a_release_name_stands_for_its_bytes(tmp_path, marker):
    source = put(photos(tmp_path / "source", 1), {"note.txt": b"one"})
    embed_dataset(source, tmp_path / "copy", marker, release="first")
    put(source, {"note.txt": b"two"})
    with pytest.raises(GpuwmError, match="first"):
        embed_dataset(source, tmp_path / "copy", marker, release="first", checksum=True)
    embed_dataset(source, tmp_path / "copy", marker, release="second", checksum=True)
    assert not verify_copy(tmp_path / "copy", marker, release="first")


def test_records_within_an_older_copy_move_beside_it(tmp_path, key_file):
    source = photos(tmp_path / "source", 2)
    gpuwm("embed", source, tmp_path / "copy", "--key", key_file)
    rows = manifest(tmp_path / "copy")
    shutil.move(tmp_path / "copy.records/.gpuwm", tmp_path / "copy/.gpuwm")
    shutil.rmtree(tmp_path / "copy.records")
    assert "2 were done before" in gpuwm("embed", source, tmp_path / "copy", "--key", key_file).stderr
    assert not (tmp_path / "copy/.gpuwm").exists() and manifest(tmp_path / "copy") == rows


def test_small_pictures_of_one_holder_never_go_to_another():
    files = Watermarker(KEY, label="alice").embed([jpeg(number) for number in range(60)], list(range(60)))
    results = Watermarker(KEY, label="bob").embed(files, unmarked="return")
    assert not any(isinstance(each, bytes) for each in results)
