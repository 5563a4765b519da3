"""However a job is split, stopped or crashed, it ends with the same bytes and one row for each picture."""

import os
import signal
import subprocess
import time
from functools import partial

import pytest
from support import COMMAND, KEY, OTHER_KEY, gpuwm, jpeg, manifest, photos, state, tree

from gpuwm import GpuwmError, Watermarker, embed_dataset, extract_dataset


def alive(group):
    listing = subprocess.check_output(["ps", "-A", "-o", "pgid=,stat="], text=True).splitlines()
    return [line for line in listing if int(line.split()[0]) == group and "Z" not in line]


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_job_leaves_no_worker_and_is_finished_by_the_same_command(tmp_path, key_file, marker, ending):
    source, target = photos(tmp_path / "source", 600), tmp_path / "out"
    arguments = ["embed", source, target, "--key", key_file]
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a shell's background job ignores it
    job = subprocess.Popen([*COMMAND, *arguments], stderr=subprocess.DEVNULL, start_new_session=True, preexec_fn=heed)
    while job.poll() is None and not list(state(target).glob("parts/*/*.jsonl")):
        time.sleep(0.005)
    job.send_signal(ending)
    assert job.wait(60) == (130 if ending == signal.SIGINT else -9)
    deadline = time.monotonic() + 30
    while alive(job.pid):
        assert time.monotonic() < deadline
    assert len(manifest(target)) < 600
    assert "were done before" in gpuwm(*arguments).stderr
    sources = tree(source)
    assert tree(target) == dict(zip(sources, marker.embed(list(sources.values()), list(sources)), strict=True))
    assert set(manifest(target)) == set(sources)


def test_new_changed_and_lost_files_are_done_again(tmp_path, marker):
    source, target = photos(tmp_path / "source", 30), tmp_path / "out"
    embed_dataset(source, target, marker)
    (source / "new.jpg").write_bytes(jpeg(50))
    (source / "1.jpg").write_bytes(jpeg(51))
    (target / "2.jpg").unlink()
    summary = embed_dataset(source, target, marker)
    assert (summary.marked, summary.skipped) == (31, 28)
    embed_dataset(source, tmp_path / "fresh", marker)
    assert tree(target) == tree(tmp_path / "fresh") and manifest(target) == manifest(tmp_path / "fresh")


@pytest.mark.parametrize(
    ("other", "complaint"),
    [
        (Watermarker(OTHER_KEY), "another key"),
        (Watermarker(KEY, label="bob"), "label '', not 'bob'"),
        (Watermarker(KEY, strength=2), "strength 1.0, not 2.0"),
    ],
)
def test_other_settings_are_refused_by_name(tmp_path, marker, other, complaint):
    embed_dataset(source := photos(tmp_path / "source", 1), tmp_path / "out", marker)
    with pytest.raises(GpuwmError, match=complaint):
        embed_dataset(source, tmp_path / "out", other)


def test_three_shares_make_the_whole(tmp_path, marker):
    embed_dataset(source := photos(tmp_path / "source", 20), tmp_path / "whole", marker)
    counts = [embed_dataset(source, tmp_path / "split", marker, shard=(number, 3)).marked for number in range(3)]
    assert sum(counts) == 20 and min(counts) > 0
    assert tree(tmp_path / "split") == tree(tmp_path / "whole") and manifest(tmp_path / "split") == manifest(
        tmp_path / "whole"
    )


def test_a_file_that_kills_its_worker_gets_a_row(tmp_path, key_file):
    (tmp_path / "sitecustomize.py").write_text(
        "import signal\n"
        "from gpuwm.images.jpeg import Jpeg\n"
        "sound = Jpeg.__init__\n"
        "def opened(self, data, *rest):\n"
        "    signal.raise_signal(signal.SIGSEGV) if data.endswith(b'boom') else sound(self, data, *rest)\n"
        "Jpeg.__init__ = opened\n"
    )
    source = photos(tmp_path / "source", 14)
    (source / "1.jpg").write_bytes(jpeg(1) + b"boom")
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    gpuwm("embed", source, tmp_path / "out", "--key", key_file, "--workers", 1, code=1, env=environment)
    reasons = {name: row["reason"] for name, row in manifest(tmp_path / "out").items()}
    assert "crashed the decoder" in reasons.pop("1.jpg") and list(reasons.values()) == [None] * 13
    assert "13 of 14" in gpuwm("extract", tmp_path / "out", "--key", key_file, code=1, env=environment).stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_manifest_that_was_saved_again_still_names_the_source(tmp_path, marker, encoding):
    embed_dataset(photos(tmp_path / "source", 2), tmp_path / "out", marker)
    lines = [line for path in tmp_path.rglob("*.jsonl") for line in path.read_text().splitlines()]
    (tmp_path / "rows.jsonl").write_bytes("\r\n".join(lines).encode(encoding))
    assert [row["source"] for row in extract_dataset(tmp_path / "out", marker, manifests=tmp_path / "rows.jsonl")] == [
        "0.jpg",
        "1.jpg",
    ]
