"""What release 1 stored must open in every later one. The files in version1/ never change."""

import json
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import manifest, photo, tree

from gpuwm import GpuwmError, Key, Watermarker, embed_dataset, extract_dataset, verify_copy
from gpuwm.coding.codes import PAPER_CODES
from gpuwm.marks.message.scheme import SCHEMES

STORED = Path(__file__).parent / "version1"
KEY = Key.load(STORED / "test.key")
IDS = {name: row["id"] for name, row in manifest(STORED / "dataset").items()}


def read(name, backend="auto"):
    return Watermarker(KEY, backend=backend).extract((STORED / name).read_bytes())


@pytest.mark.parametrize("backend", ["auto", "numpy"])
@pytest.mark.parametrize("code", PAPER_CODES)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_messages(scheme, code, backend):
    assert read(f"{scheme}-{'-'.join(map(str, code))}.png", backend).message == "version 1 ✓"


def test_a_file_a_logo_and_both_marks():
    assert (read("file.png").file_name, read("file.png").file) == ("terms.bin", bytes(range(40)))
    assert np.array_equal(read("logo.png").logo, np.tri(12, 20, dtype=bool))
    assert (read("both.jpg").id, read("both.jpg").message) == ("0123456789abcdef", "version 1 ✓")


def test_ids_and_their_manifest():
    marker = Watermarker(KEY, label="alice")
    assert {name: marker.id_for(name) for name in ("large.jpg", "small.png")} == IDS
    rows = extract_dataset([STORED / "dataset", STORED / "edited.jpg"], marker, manifests=STORED / "dataset")
    assert [(row["label"], row["source"]) for row in rows] == [("alice", name) for name in (*sorted(IDS), "large.jpg")]


def test_a_stored_job_goes_on(tmp_path):
    shutil.copytree(STORED / "dataset", tmp_path / "out")
    (tmp_path / "source").mkdir()
    for name in ("small.png", "new.png"):
        shutil.copy(STORED / "logo.png", tmp_path / "source" / name)
    embed_dataset(tmp_path / "source", tmp_path / "out", Watermarker(KEY, label="alice"))
    assert set(manifest(tmp_path / "out")) == {*IDS, "new.png"}


def test_records_with_sources_of_version_3_take_a_release(tmp_path):
    shutil.copytree(STORED.parent / "sources3", tmp_path, dirs_exist_ok=True)
    source, copy, marker = tmp_path / "source", tmp_path / "copy", Watermarker(KEY, label="alice")
    for path in source.rglob("*.*"):
        os.utime(path, (1e9, 1e9))
    files, rows = tree(copy), manifest(copy)
    assert embed_dataset(source, copy, marker, release="first").skipped == 3
    assert (tree(copy), manifest(copy)) == (files, rows)
    (source / "a/0.jpg").unlink()
    assert embed_dataset(source, copy, marker, release="second", prune=True).pruned == 1
    assert verify_copy(copy, marker, release="second") and not verify_copy(copy, marker, release="first")
    found = extract_dataset(STORED.parent / "sources3" / "copy", marker, manifests=copy)
    assert sorted(row["source"] for row in found) == sorted(rows)


def test_a_pickled_marker():
    marker = pickle.loads((STORED.parent / "pickles" / "marker1.pickle").read_bytes())
    finding = marker.extract(marker.embed(photo(), "small.png"))
    assert (finding.id, finding.message) == (IDS["small.png"], "pickled")


def test_a_newer_manifest_is_named(tmp_path):
    row = manifest(STORED / "dataset")["small.png"] | {"version": 2}
    (tmp_path / "rows.jsonl").write_text(json.dumps(row))
    with pytest.raises(GpuwmError, match="version 2 is newer"):
        list(extract_dataset(STORED / "dataset", Watermarker(KEY), manifests=tmp_path / "rows.jsonl"))
