import hashlib
import json
import os
import random
import shutil
import signal
import subprocess
import time

import pytest
from archives import write_tar, zipped
from PIL import Image
from support import COMMAND, KEY, OTHER_KEY, PHOTOS, encoded, gpuwm, jpeg, photo, put, tree

from gpuwm import (
    GpuwmError,
    GpuwmWarning,
    Key,
    Watermarker,
    embed_copies,
    embed_dataset,
    extract_dataset,
    trace_leaks,
    verify_copies,
    verify_copy,
)

ALICE, BOB = (Watermarker(KEY, label=label) for label in ("alice", "bob"))


@pytest.fixture
def source(tmp_path):
    return put(tmp_path / "src", {"cat/0.jpg": jpeg(0), "dog/1.jpg": jpeg(1), "dog/2.jpg": jpeg(2)})


def test_prune_deletes_only_what_gpuwm_wrote_and_keeps_the_rows(source, tmp_path):
    embed_dataset(source, copy := tmp_path / "copy", ALICE)
    leaked = put(tmp_path / "leak", {"a.jpg": (copy / "cat/0.jpg").read_bytes()})
    shutil.rmtree(source / "cat")
    (source / "dog/1.jpg").unlink()
    put(copy, {"notes.txt": b"mine", "dog/1.jpg": b"also mine"})
    assert embed_dataset(source, copy, ALICE).left_over == 2
    with pytest.warns(GpuwmWarning, match="not what gpuwm wrote"):
        assert embed_dataset(source, copy, ALICE, prune=True, dry_run=True).pruned == 1 and len(tree(copy)) == 4
    with pytest.warns(GpuwmWarning, match="dog/1.jpg: its source is gone"):
        done = embed_dataset(source, copy, ALICE, prune=True)
    assert (done.pruned, done.left_over) == (1, 1) and not (copy / "cat").exists()
    assert sorted(tree(copy)) == ["dog/1.jpg", "dog/2.jpg", "notes.txt"]
    assert [each["source"] for each in extract_dataset(leaked, ALICE, manifests=copy)] == ["cat/0.jpg"]


def test_prune_deletes_nothing_for_an_empty_source_and_each_share_only_its_own(source, tmp_path):
    embed_dataset(source, copy := tmp_path / "copy", ALICE)
    shutil.rmtree(source), source.mkdir()
    with pytest.raises(GpuwmError, match=r"no pictures any more.*--max-delete 3"):
        embed_dataset(source, copy, ALICE, prune=True)
    put(source, {"new.jpg": jpeg(3)})
    assert sum(embed_dataset(source, copy, ALICE, prune=True, shard=(at, 2)).pruned for at in range(2)) == 3
    assert list(tree(copy)) == ["new.jpg"] and verify_copy(copy, ALICE)


def test_releases_are_listed_verified_and_never_change(source, tmp_path, key_file):
    def give(name, code=0):
        command = ["embed", "src", "copies", "--key", key_file, "--label", "alice", "--label", "bob"]
        return gpuwm(*command, "--manifest", "records", "--prune", "--release", name, code=code, cwd=tmp_path)

    give("jan")
    january = tree(tmp_path / "copies/bob")
    (source / "cat/0.jpg").unlink()
    put(source, {"dog/1.jpg": jpeg(5), "#new.jpg": jpeg(6)})
    assert "recorded already" in give("jan", code=2).stderr
    give("feb")
    listed = [json.loads(line) for line in gpuwm("releases", tmp_path / "records", "--json").stdout.splitlines()]
    counts = sorted((each["label"], each["name"], each["added"], each["changed"], each["removed"]) for each in listed)
    assert counts[2:] == [("bob", "feb", 1, 1, 1), ("bob", "jan", 3, 0, 0)]
    records = tmp_path / "records/bob"
    assert gpuwm("releases", records, "--changes", "feb").stdout == "/#new.jpg\ndog/1.jpg\n"
    assert gpuwm("releases", records, "--removed", "feb").stdout == "cat/0.jpg\n"

    write_tar(tmp_path / "sent.tar", {f"bob/{name}": data for name, data in january.items()})
    put(tmp_path, {"sent.zip": zipped(january)})
    for packed in ("sent.tar", "sent.zip"):
        assert verify_copy(tmp_path / packed, BOB, manifest=records, release="jan")
        assert not verify_copy(tmp_path / packed, BOB, manifest=records, release="feb")
    assert all(verify_copies(tmp_path / "copies", ALICE, manifest=tmp_path / "records").values())


def test_an_output_that_is_not_the_one_written_is_mended(source, tmp_path):
    embed_dataset(source, copy := tmp_path / "copy", ALICE, manifest=tmp_path / "records")
    whole, path = tree(copy), copy / "cat/0.jpg"
    for keeps_time in (False, True):
        before = path.stat()
        path.write_bytes(whole["cat/0.jpg"][::-1])
        if keeps_time:
            os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        assert embed_dataset(source, copy, ALICE, manifest=tmp_path / "records", checksum=keeps_time).mended == 1
        assert tree(copy) == whole


def test_copies_never_nest_or_share_their_records(source, tmp_path):
    embed_copies(source, copies := tmp_path / "copies", ALICE, ["alice", "bob"], manifest=tmp_path / "records")
    with pytest.raises(GpuwmError, match="must not lie in another"):
        embed_dataset(source, copies, Watermarker(KEY, label="carol"), manifest=tmp_path / "carol")
    with pytest.raises(GpuwmError, match="must not lie in another"):
        embed_copies(source, copies / "bob", ALICE, ["carol", "dora"], manifest=tmp_path / "others")
    with pytest.raises(GpuwmError, match="records of another destination"):
        embed_dataset(source, tmp_path / "second", BOB, manifest=tmp_path / "records/bob")


def test_verify_finds_records_in_a_copy_and_rows_that_are_lost(source, tmp_path):
    embed_dataset(source, copy := tmp_path / "copy", ALICE, manifest=(records := tmp_path / "records"))
    shutil.copytree(records, copy / "dog/old")
    assert "records" in [each.kind for each in verify_copy(copy, ALICE, manifest=records).differences]
    shutil.rmtree(copy / "dog/old")
    next(records.rglob("*.jsonl")).write_text("")
    assert not verify_copy(copy, ALICE, manifest=records)
    embed_dataset(source, copy, ALICE, manifest=records, checksum=True)
    assert verify_copy(copy, ALICE, manifest=records)


def test_small_pictures_of_another_holder_are_left_out(tmp_path):
    crops = {
        f"{name}{left}.jpg": encoded(
            photo(name).crop((left, 20, left + 250, 270)).resize((128, 128)), "JPEG", quality=85
        )
        for name in PHOTOS
        for left in range(0, 200, 40)
    }
    assert embed_dataset(put(tmp_path / "src", crops), tmp_path / "alice", ALICE, unmarked="omit").marked > 15
    shutil.rmtree(tmp_path / "alice.records")
    embed_dataset(tmp_path / "alice", tmp_path / "bob", BOB)
    assert not tree(tmp_path / "bob")


def test_a_leak_of_an_original_that_is_gone_says_which_is_needed(source, tmp_path):
    embed_dataset(source, copy := tmp_path / "copy", BOB, release="jan")
    leak = put(tmp_path / "leak", {"a.jpg": (copy / "cat/0.jpg").read_bytes()})
    shutil.copytree(source, tmp_path / "january")
    put(source, {"cat/0.jpg": jpeg(7)})
    embed_dataset(source, copy, BOB, release="feb")
    verdict = trace_leaks(leak, source, BOB, manifests=copy)
    (needed,) = verdict.pictures[0].needs
    assert (needed.source, needed.release) == ("cat/0.jpg", "jan") and not verdict.pictures[0].disagreement
    assert needed.source_sha256 == hashlib.sha256(jpeg(0)).hexdigest()
    assert trace_leaks(leak, [source, tmp_path / "january"], [Watermarker(OTHER_KEY), BOB], labels="bob").named == [
        "bob"
    ]


def test_a_leak_without_its_id_is_traced_under_an_earlier_name(tmp_path):
    source = put(tmp_path / "src", {"old.jpg": encoded(photo(), "JPEG")})
    embed_dataset(source, copy := tmp_path / "copy", BOB)
    leak = put(tmp_path / "leak", {"a.png": encoded(Image.open(copy / "old.jpg").resize((90, 90)), "PNG")})
    (source / "old.jpg").rename(source / "new.jpg")
    verdict = trace_leaks(leak, source, BOB, manifests=copy)
    assert verdict.named == ["bob"] and (verdict.pictures[0].id, verdict.pictures[0].marked_as) == (None, "old.jpg")


def test_each_redacted_report_names_one_recipient_and_their_delivery(source, tmp_path, key_file):
    embed_copies(source, copies := tmp_path / "copies", ALICE, ["alice", "bob", "bobby"], release="jan")
    leaked = {"from-alice.jpg": copies / "alice/cat/0.jpg", "from-bob.jpg": copies / "bob/dog/1.jpg"}
    put(tmp_path / "leak", {name: path.read_bytes() for name, path in leaked.items()})
    command = ["trace", "leak", "--source", "src", "--key", key_file, "--manifest", "copies"]
    gpuwm(*command, "--out", "report", "--redact", cwd=tmp_path)
    for folder in ("1", "2"):
        files = tree(tmp_path / "report" / folder)
        report = json.loads(files["report.json"])
        ((label,), (handover,)) = [each["label"] for each in report["recipients"]], report["pictures"][0]["handovers"]
        assert handover["release"] == "jan" and handover["date"].encode() in files["report.html"]
        assert handover["sha256"] == hashlib.sha256(leaked[f"from-{label}.jpg"].read_bytes()).hexdigest()
        text = (
            files["report.json"] + files["report.html"].split(b"<img")[0] + files["report.html"].split(b"</figure>")[-1]
        )
        assert not any(other.encode() in text for other in {"alice", "bob", "bobby"} - {label})


def test_a_key_from_text_labels_for_extract_and_repeated_options(source, tmp_path, key_file):
    assert Key.from_text(f" {key_file.read_text()}\r\n") == KEY
    put(tmp_path / "found", {"a.jpg": BOB.embed(jpeg(0), "a.jpg")})
    command = ["extract", tmp_path / "found", "--label", "alice", "--label", "bob", "--json"]
    run = gpuwm(*command, "--workers", 1, "--workers", 2, env=os.environ | {"GPUWM_KEY": key_file.read_text()})
    assert json.loads(run.stdout)["label"] == "bob" and "--workers was given 2 times" in run.stderr


@pytest.mark.parametrize("seed", [0, 1])
def test_a_dataset_that_changes_at_random_with_kills(tmp_path, key_file, seed):
    dice, source, copy, records = random.Random(seed), tmp_path / "src", tmp_path / "copy", tmp_path / "records"
    files, numbers = {}, iter(range(1000))

    def picture():
        number = next(numbers)
        left, top = dice.randrange(150), dice.randrange(60)
        return encoded(photo(PHOTOS[number % 3]).crop((left, top, left + 256, top + 224)), "JPEG")

    def change():
        for name in dice.sample(sorted(files), min(len(files), 4)):
            data, fate = files.pop(name), dice.choice(["withdrawn", "moved", "replaced"])
            if fate != "withdrawn":
                files[name if fate == "replaced" else f"{dice.choice('abc')}/{next(numbers)}.jpg"] = (
                    picture() if fate == "replaced" else data
                )
        files.update({f"{dice.choice('abcd')}/{next(numbers)}.jpg": picture() for _ in range(8)})
        shard = {f"{at}.jpg": data for at, data in enumerate(dice.sample(list(files.values()), 2))}
        shutil.rmtree(source, ignore_errors=True)
        write_tar(put(source, files) / f"shard-{dice.randrange(2)}.tar", shard)

    for release in ("r0", "r1", "r2"):
        change()
        command = [
            *COMMAND,
            "embed",
            source,
            copy,
            "--key",
            key_file,
            "--label",
            "bob",
            "--manifest",
            records,
            "--prune",
        ]
        before = tree(copy) if copy.exists() else {}
        with subprocess.Popen(command, start_new_session=True, stderr=subprocess.DEVNULL) as run:
            wanted = dice.randrange(1, 6)
            while (
                run.poll() is None
                and len({str(p.relative_to(copy)) for p in copy.rglob("*.jpg")} ^ set(before)) <= wanted
            ):
                time.sleep(0.001)
            if run.poll() is None:
                os.killpg(run.pid, signal.SIGKILL)
        change()
        embed_dataset(source, copy, BOB, manifest=records, prune=True, release=release)
        embed_dataset(source, tmp_path / "fresh" / release, BOB)
        assert tree(copy) == tree(tmp_path / "fresh" / release)
        shutil.copytree(copy, tmp_path / "sent" / release), shutil.copytree(source, tmp_path / "kept" / release)
    for sent in sorted((tmp_path / "sent").iterdir()):
        assert verify_copy(sent, BOB, manifest=records, release=sent.name)
        leak, originals = dice.choice(sorted(sent.rglob("*.jpg"))), sorted((tmp_path / "kept").iterdir())
        verdict = trace_leaks(leak, originals, ALICE, manifests=records, labels="alice")
        assert verdict.named == ["bob"] and sent.name in [each.release for each in verdict.pictures[0].handovers]
