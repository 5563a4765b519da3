"""Records with `.sources` 4 and 5, and all that came with each. The files in sources4/ and sources5/ never change."""

import json
import os
import shutil
from pathlib import Path

import pytest
from serving import Server
from support import gpuwm, manifest, state, tree

from gpuwm import Key, Watermarker, embed_dataset, extract_dataset, trace_leaks, verify_copy

KEY_FILE = Path(__file__).parent / "version1/test.key"
MARKER = Watermarker(Key.load(KEY_FILE), label="alice", small=True)


@pytest.fixture(params=["sources4", "sources5"])
def stored(request, tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parent / request.param, tmp_path, dirs_exist_ok=True)
    for path in (tmp_path / "source").iterdir():
        os.utime(path, (1e9, 1e9))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_copy_and_its_releases_stand(stored):
    files = tree("copy")
    assert verify_copy("copy", MARKER, manifest="records", release="second", deep=True)
    assert not verify_copy("copy", MARKER, manifest="records", release="first")
    os.rename("records", "copy.records")  # elsewhere, they are tied to the place of their copy
    assert embed_dataset("source", "copy", MARKER, release="third").skipped == 3
    assert tree("copy") == files
    assert gpuwm("releases", "copy", "--removed", "second").stdout == "1.jpg\n"


def test_leaks_name_their_holders(stored):
    rows = extract_dataset(["leaks/served.jpg", "leaks/taken-down.jpg"], MARKER, manifests=["records", "served"])
    assert [(row["label"], row["source"]) for row in rows] == [("bob", "0.jpg"), ("alice", "1.jpg")]
    verdict = trace_leaks("leaks/tiny.png", "source", MARKER, labels=["alice", "bob"], index=stored / "index")
    assert verdict.named == ["alice"]


def test_downloads_are_accounted_for(stored):
    lines = gpuwm("holders", "0.jpg", "--records", "records", "--records", "served", "--json").stdout.splitlines()
    assert {(row["label"], row["downloads"]) for row in map(json.loads, lines)} == {("alice", 0), ("bob", 1)}


def test_a_grant_and_its_secrets_still_open(stored):
    shutil.rmtree("records")
    os.rename("served", "records")
    Path("records/.gpuwm/serve/source.json").unlink(missing_ok=True)  # as the server asks, once a source has moved
    grant = json.loads(Path("bob.json").read_text())
    with Server(stored, KEY_FILE).running("--small", source=stored / "source") as server:
        files = server.download(grant)
    assert set(files) == set(tree("source"))
    assert MARKER.extract(files["0.jpg"]).id == Watermarker(Key.load(KEY_FILE), label="bob").id_for("0.jpg")


@pytest.mark.parametrize("stored", ["sources4"], indirect=True)
def test_a_killed_run_is_finished(stored):
    marker = Watermarker(Key.load(KEY_FILE), label="carol")
    assert tree("killed") and not manifest("killed")
    embed_dataset("source", "killed", marker, exclude=["tiny.png", "a.tar"])
    assert verify_copy("killed", marker) and not list(state("killed").glob("pending/*"))
