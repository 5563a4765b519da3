"""What is not known is told, and what refers to pictures is updated or found stale."""

import base64
import gzip
import hashlib
import io
import json
import wave

import numpy as np
import pytest
from archives import tarred, untarred
from support import KEY, causes, encoded, gpuwm, jpeg, photo, png, put, saved, tree

from gpuwm import Watermarker, embed_dataset

NOISE = np.random.default_rng(0).bytes(30_000)


def sound():
    with wave.open(buffer := io.BytesIO(), "wb") as file:
        file.setparams((1, 2, 8000, 0, "NONE", ""))
        file.writeframes(NOISE)
    return buffer.getvalue()


def test_unknown_files_fail_only_a_strict_job(tmp_path, key_file):
    unknown = {"a.bin": NOISE, "b.txt": base64.b64encode(NOISE * 9)}
    known = {"a.wav": sound(), "tiny.bin": NOISE[:40], "a.csv.gz": gzip.compress(b"a,b\n" * 9000)}
    source = put(
        tmp_path / "source", unknown | known | {"0.jpg": jpeg(0), "a.tar": tarred({"1.jpg": jpeg(1), "1.x": NOISE})}
    )

    def embed(name, *options, code=0):
        return gpuwm("embed", source, tmp_path / name, "--key", key_file, *options, code=code).stderr

    assert "a.bin" in embed("plain", "--no-strict")
    assert causes(tmp_path / "plain") == {"0.jpg": None, "a.tar/1.jpg": None} | dict.fromkeys(
        [*unknown, "a.tar/1.x"], "unknown"
    )
    embed("plain", "--strict", code=1)
    embed("plain", "--strict", "--skip", "*.bin", "--skip", "b.txt", "--skip", "*.x")
    assert "3 left out" in embed("omit", "--strict", "--unmarked", "omit", code=1)
    assert set(copy := tree(tmp_path / "omit")) == {*known, "0.jpg", "a.tar"} and list(untarred(copy["a.tar"])) == [
        "1.jpg"
    ]


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("a.pcx", encoded(photo(size=(128, 128)), "PCX")),
        ("a.dcm", bytes(128) + b"DICM" + NOISE),
        ("b.jpg", b"version https://git-lfs.github.com/spec/v1\noid sha256:" + b"0" * 64 + b"\nsize 99999\n"),
    ],
    ids=["pillow", "dicom", "lfs"],
)
def test_evidence_of_pictures_is_a_fault(tmp_path, marker, name, data):
    summary = embed_dataset(put(tmp_path / "source", {name: data}), tmp_path / "out", marker)
    assert summary.unmarked == 1 and tree(tmp_path / "out") == {name: data}
    assert causes(tmp_path / "out")[name] in ("container", "unmarkable")


def test_speckled_classes_are_an_annotation(tmp_path, marker):
    classes = np.random.default_rng(0).integers(0, 20, (256, 256), np.uint8) * 10
    embed_dataset(put(tmp_path / "source", {"a.png": png(classes)}), tmp_path / "out", marker)
    assert causes(tmp_path / "out") == {"a.png": "data"}


def test_a_column_of_digests_is_updated(tmp_path, marker):
    def table(files):
        lines = (f"{name},{hashlib.sha256(files[name]).hexdigest()}\r\n" for name in ("0.jpg", "1.jpg"))
        return f"file_name,sha256\r\n{''.join(lines)}".encode()

    files = {"0.jpg": jpeg(0), "1.jpg": jpeg(1)}
    embed_dataset(put(tmp_path / "source", files | {"metadata.csv": table(files)}), tmp_path / "out", marker)
    copy = tree(tmp_path / "out")
    assert copy["metadata.csv"] == table(copy) != table(files)


def test_offsets_and_world_files_go_stale(tmp_path):
    shard = tarred({"0.jpg": jpeg(0), "1.jpg": jpeg(1)})
    index = json.dumps(
        {
            "shard": "a.tar",
            "filesize": len(shard),
            "files": {"1.jpg": {"offset": shard.index(jpeg(1)), "size": len(jpeg(1))}},
        }
    )
    files = {"a.tar": shard, "a.json": index.encode(), "map.jpg": jpeg(2), "map.jgw": b"1\n0\n0\n-1\n5\n4\n"}
    files["boxes.npy"] = saved(np.save, np.ones((9, 4)))
    embed_dataset(put(tmp_path / "source", files), tmp_path / "out", Watermarker(KEY, format="png"))
    assert {name for name, cause in causes(tmp_path / "out").items() if cause} == {"a.json", "map.jgw"}
