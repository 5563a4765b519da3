"""The real command on files and folders."""

import json
import os
import resource
import signal
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image
from support import KEY, encoded, gpuwm, jpeg, manifest, opened, photo, photos, tree

from gpuwm import Watermarker, backends
from gpuwm.marks.message.payload import Payload


def rows(run):
    return [json.loads(line) for line in run.stdout.splitlines()]


def test_a_folder_round_trip(tmp_path, key_file):
    source = photos(tmp_path / "source" / "sub", 3).parent
    (source / "notes.txt").write_text("a side file")
    (source / "my.key").write_bytes(key_file.read_bytes())
    before = tree(source)
    for label in ("alice", "bob"):
        run = gpuwm("embed", source, tmp_path / "new" / label, "--key", key_file, "--label", label)
        assert "Marked 3 of 3" in run.stderr and "my.key: a key file" in run.stderr and not run.stdout
    assert tree(source) == before and set(tree(tmp_path / "new/bob")) == set(before) - {"my.key"}
    assert not any(
        KEY.secret.hex().encode() in path.read_bytes() for path in (tmp_path / "new").rglob("*") if path.is_file()
    )

    manifests = ["--manifest", tmp_path / "new/alice", "--manifest", tmp_path / "new/bob"]
    run = gpuwm(
        "extract",
        tmp_path / "new/bob/sub/1.jpg",
        source / "sub/1.jpg",
        "--json",
        *manifests,
        code=1,
        env=os.environ | {"GPUWM_KEY_FILE": str(key_file)},
    )
    found, missing = rows(run)
    assert (found["id"], found["label"], found["source"]) == (
        manifest(tmp_path / "new/bob")["sub/1.jpg"]["id"],
        "bob",
        "sub/1.jpg",
    )
    assert (missing["found"], missing["id"], missing["message"]) == (False, None, None)


def test_one_picture_with_the_public_key(tmp_path):
    photo().save(tmp_path / "a.png")
    assert "public key" in gpuwm("embed", "--public-key", "a.png", "b.jpg", "--message", "hello", cwd=tmp_path).stderr
    assert Image.open(tmp_path / "b.jpg").format == "JPEG"
    assert gpuwm("extract", "b.jpg", cwd=tmp_path).stdout.startswith('b.jpg: message "hello"')
    gpuwm("embed", "--public-key", "a.png", "folder", cwd=tmp_path)
    assert list(tree(tmp_path / "folder")) == ["a.png"]


@pytest.mark.parametrize("policy", ["copy", "omit"])
def test_bad_files_get_a_row_and_the_job_goes_on(tmp_path, policy):
    source = photos(tmp_path / "source", 1)
    bad = {
        "empty.jpg": b"",
        "cut.jpg": jpeg(1)[:3000],
        "words.png": b"words",
        "tiny.png": encoded(photo(size=(9, 9)), "PNG"),
    }
    for name, data in bad.items():
        (source / name).write_bytes(data)
    (source / "dangling.jpg").symlink_to("nowhere")
    gpuwm("embed", "--public-key", source, tmp_path / "out", "--unmarked", policy, code=1)
    reasons = {name: row["reason"] for name, row in manifest(tmp_path / "out").items()}
    for name, cause in {
        "empty.jpg": "empty",
        "cut.jpg": "truncated",
        "words.png": "unsupported",
        "tiny.png": "too small",
        "dangling.jpg": "cannot be read",
    }.items():
        assert cause in reasons[name]
    written = tree(tmp_path / "out")
    assert written.pop("0.jpg") and written == (bad if policy == "copy" else {})


def test_odd_names_and_symlink_loops(tmp_path):
    source, names = (
        tmp_path / "source",
        ["with space.JPG", "new\nline.jpg", os.fsdecode(b"\xff\xfe.jpg"), "no suffix", "lies.png", "\x1b[2J.jpg"],
    )
    source.mkdir()
    for name in names:
        (source / name).write_bytes(jpeg(0))
    (source / "loop").symlink_to(source)
    (source / "self").symlink_to("self")
    gpuwm("embed", "--public-key", source, tmp_path / "out")
    assert set(manifest(tmp_path / "out")) == set(tree(tmp_path / "out")) == set(names)
    text = gpuwm("extract", tmp_path / "out", "--manifest", tmp_path / "out").stdout
    assert len(text.splitlines()) == len(names) and "\x1b" not in text


def test_converted_names_never_collide(tmp_path):
    source = photos(tmp_path / "source", 1)
    for suffix in ("png", "bmp", "webp"):
        photo("coffee", (160, 120)).save(source / f"0.{suffix}")
    gpuwm("embed", "--public-key", source, tmp_path / "out", "--format", "jpeg", "--quality", "85")
    written = tree(tmp_path / "out")
    assert {row["path"] for row in manifest(tmp_path / "out").values()} == set(written) and len(written) == 4
    assert {opened(data).format for data in written.values()} == {"JPEG"}


def test_a_destination_in_the_source_never_marks_twice(tmp_path):
    source = photos(tmp_path / "source", 2)
    before = tree(source)
    assert "is the source" in gpuwm("embed", "--public-key", source, source, code=2).stderr
    assert "overwrite the source" in gpuwm("embed", "--public-key", source / "0.jpg", source, code=2).stderr
    gpuwm("embed", "--public-key", source / "0.jpg", source / "0.jpg", code=2)
    for _ in range(2):
        gpuwm("embed", "--public-key", source, source / "out")
    assert set(tree(source)) == {*before, "out/0.jpg", "out/1.jpg"} and tree(source).items() >= before.items()


def test_files_that_gpuwm_did_not_write_are_not_replaced(tmp_path):
    source, target = photos(tmp_path / "source", 1), photos(tmp_path / "target", 1)
    assert "did not write it" in gpuwm("embed", "--public-key", source, target, code=2).stderr


def test_a_full_disk_leaves_no_half_written_file(tmp_path):
    def small_files():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))

    run = gpuwm(
        "embed",
        "--public-key",
        photos(tmp_path / "source", 2),
        tmp_path / "out",
        code=2,
        preexec_fn=small_files,
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
    )
    assert "cannot write" in run.stderr and not tree(tmp_path / "out") and not manifest(tmp_path / "out")


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["missing", "out"], "missing: no such file"),
        (["source", "source/0.jpg/out"], "cannot write"),
        (["source", "out", "--key", "missing.key"], "missing.key: cannot read"),
        (["source", "out", "--id", "xyz"], "hex digits"),
        (["source", "out", "--strength", "nan"], "strength must be"),
        (["source", "out", "--shard", "3/3"], "I from 0 to N-1"),
        (["source", "out", "--logo", "source"], "cannot read the logo"),
    ],
)
def test_a_job_that_cannot_be_done(tmp_path, arguments, complaint):
    photos(tmp_path / "source", 1)
    assert complaint in gpuwm("embed", "--public-key", *arguments, cwd=tmp_path, code=2).stderr


@pytest.mark.skipif(not isinstance(backends.probe("cuda"), str), reason="this machine has a GPU")
def test_a_backend_that_cannot_run_says_what_to_install(tmp_path):
    assert (
        "pip install"
        in gpuwm(
            "embed", "--public-key", photos(tmp_path / "source", 1), tmp_path / "out", "--backend", "cuda", code=2
        ).stderr
    )


def test_what_a_picture_carries_cannot_steer_the_terminal_or_leave_the_folder(tmp_path, key_file, monkeypatch):
    source = tmp_path / "found"
    source.mkdir()
    Watermarker(KEY, message="\x1b]0;title\x07\nfake line").embed(photo()).save(source / "text.png")
    Watermarker(KEY, logo=np.eye(20, dtype=bool)).embed(photo()).save(source / "logo.png")
    of_file = Payload.of_file
    monkeypatch.setattr(Payload, "of_file", lambda content: of_file(content, "../../escaped"))
    Watermarker(KEY, message=b"content").embed(photo()).save(source / "file.png")
    run = gpuwm("extract", source, "--key", key_file, "--out", tmp_path / "a" / "out")
    assert len(run.stdout.splitlines()) == 3 and "\x1b" not in run.stdout
    written = tree(tmp_path / "a")
    assert written["out/file.png.file.escaped"] == b"content" and "out/text.png.changes.png" in written
    assert np.array_equal(np.asarray(opened(written["out/logo.png.logo.png"])), np.eye(20, dtype=bool))
    assert len(tree(tmp_path)) == len(written) + 3


def test_help_is_light_and_has_an_example_for_each_command():
    imports = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "gpuwm", "--help"], capture_output=True, text=True
    )
    assert " click" in imports.stderr
    assert not [name for name in ("numpy", "scipy", "cupy", "pyarrow", "ray") if f" {name}\n" in imports.stderr]
    for command in ("keygen", "embed", "extract", "trace", "verify", "releases", "eval", "bench", "doctor", "demo"):
        assert f"  gpuwm {command}" in gpuwm(command, "--help").stdout.partition("Example")[2]


def test_doctor_and_demo(tmp_path):
    assert "the reference" in gpuwm("doctor").stdout
    said = gpuwm("demo", cwd=tmp_path).stdout
    assert "repost.jpg: ID" in said and "the copy of alice, by its fingerprint" in said
    assert Image.open(tmp_path / "gpuwm-demo" / "comparison.png").width > 1900
