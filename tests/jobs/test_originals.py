"""No original, history or key is passed on without a row, and what refers to the pictures is updated."""

import base64
import gzip
import hashlib
import io
import json
import os
import pickle
import subprocess
import tarfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
from archives import tarred, untarred, unzipped, zipped
from support import KEY, causes, encoded, gpuwm, jpeg, manifest, mask, opened, photo, put, saved, tree

from gpuwm import Watermarker, embed_dataset

STACK = np.stack([photo(name, (64, 64)) for name in ("astronaut", "coffee")])
EMBEDDINGS = np.random.default_rng(0).normal(size=(30, 77, 64)).astype(np.float32)
PNG = encoded(photo(size=(128, 128)), "PNG")


UNOPENED = {
    "a.npy": saved(np.save, STACK),
    "planar.npy": saved(np.save, STACK.transpose(0, 3, 1, 2) / 255),
    "grey.npy": saved(np.save, STACK[..., 0]),
    "a.npz": saved(np.savez_compressed, images=STACK, labels=[1, 2]),
    "a.mat": saved(scipy.io.savemat, {"X": STACK}, do_compression=True),
    "batch_1": pickle.dumps({"labels": [1, 2], "data": STACK[:, :32, :32].reshape(2, -1)}, 2),
    "a.pkl": pickle.dumps(STACK),
    "idx3-ubyte.gz": gzip.compress(np.array([0x803, 2, 64, 64], ">u4").tobytes() + STACK[..., 0].tobytes()),
    "a.sqlite": b"SQLite format 3\0" + bytes(200),
    "a.mp4": b"\0\0\0\x18ftypisom" + bytes(99),
    "a.7z": b"7z\xbc\xaf\x27\x1c" + bytes(99),
    "a.lance": bytes(99) + b"LANC",
    "a.pdf": encoded(photo(size=(64, 64)), "PDF"),
    "a.tsv": b"1\t" * 700_000 + base64.urlsafe_b64encode(jpeg(0)),
    "a.json": json.dumps({"imageData": base64.b64encode(jpeg(0)).decode()}).replace("/", "\\/").encode("utf-16"),
    "unknown": b"header" * 99 + PNG,
    "frames.mjpeg": jpeg(0) + jpeg(1),
    "frames.png": PNG + PNG,
    "z/.zarray": json.dumps({"shape": [9, 64, 64, 3], "dtype": "|u1"}).encode(),
    "z/0.0.0.0": STACK.tobytes(),
}
SILENT = {
    "embeddings.npy": saved(np.save, EMBEDDINGS),
    "masks.npy": saved(np.save, STACK[..., 0] >> 6),
    "boxes.mat": saved(scipy.io.savemat, {"boxes": np.ones((99, 4))}),
    "labels.pkl": pickle.dumps({"boxes": [(300, 200, 3), (50, 60, 70, 3)], "features": EMBEDDINGS}),
    "words.txt": b"see /9j/ and so on, " * 50_000,
    "labels.md5": hashlib.md5(b"[]").hexdigest().encode() + b"  labels.json\n",
    "labels.json": b"[]",
}


@pytest.mark.parametrize("policy", ["copy", "omit"])
def test_what_is_not_opened_is_told_and_labels_pass(tmp_path, marker, policy):
    embed_dataset(put(tmp_path / "source", UNOPENED | SILENT), tmp_path / "out", marker, unmarked=policy)
    assert causes(tmp_path / "out") == dict.fromkeys(UNOPENED, "container")
    assert tree(tmp_path / "out") == (SILENT | UNOPENED if policy == "copy" else SILENT)


def test_pictures_hidden_in_columns(tmp_path, marker):
    columns = {
        "text": [base64.b64encode(PNG).decode(), "plain"],
        "clip": [UNOPENED["a.mp4"], None],
        "pixels": STACK.tolist(),
    }
    columns |= {"image": [each.tobytes() for each in STACK], "image_embedding": EMBEDDINGS.reshape(30, -1)[:2].tolist()}
    pq.write_table(pa.table(columns), tmp_path / "a.parquet")
    embed_dataset(tmp_path / "a.parquet", tmp_path / "out", marker, unmarked="omit")
    assert set(causes(tmp_path / "out").values()) == {"container"}
    left = dict.fromkeys(columns, [None] * 2) | {"text": [None, "plain"], "image_embedding": columns["image_embedding"]}
    assert pq.read_table(tmp_path / "out/a.parquet").to_pydict() == left


def test_history_and_keys_never_go_out(tmp_path, marker, key_file):
    key = key_file.read_bytes()
    inner = {
        "a.jpg": jpeg(0),
        "x/.git/lfs/objects/ab": jpeg(0),
        "k.png": key,
        "k.gz": gzip.compress(key.decode().encode("utf-16")),
    }
    files = {"a.tar": tarred({"b.zip": zipped(inner)}), "sub/.hg/store/a.jpg.i": jpeg(1), "notes": bytes(9999) + key}
    summary = embed_dataset(put(tmp_path / "source", files), tmp_path / "out", marker, skip="*")
    assert list(tree(tmp_path / "out")) == ["a.tar"] and len(summary.keys_left_out) == 2
    assert unzipped(untarred(tree(tmp_path / "out")["a.tar"])["b.zip"]) == {"a.jpg": jpeg(0)}
    assert causes(tmp_path / "out")["notes"] == "secret"


def test_copies_inside_a_picture_are_counted_and_under_omit_taken_out(tmp_path, marker, key_file):
    large = photo(size=(400, 300))
    files = {
        "stereo.jpg": encoded(large, "MPO", save_all=True, append_images=[large]),
        "motion.jpg": encoded(large, "JPEG") + UNOPENED["a.mp4"],
        "portrait.jpg": encoded(
            large, "JPEG", xmp=b'<a GImage:Data="' + base64.b64encode(encoded(large, "JPEG")) + b'"/>'
        ),
        "moving.webp": encoded(large, "WEBP", save_all=True, append_images=[large.rotate(9), large.rotate(20)]),
        "thumbnail.jpg": encoded(large, "JPEG", exif=b"Exif\0\0" + encoded(photo(size=(160, 120)), "JPEG")),
    }
    source = put(tmp_path / "source", files)
    assert "further unmarked" in gpuwm("embed", source, tmp_path / "out", "--key", key_file, code=1).stderr
    assert [manifest(tmp_path / "out")[name]["unmarked_inside"] for name in files] == [1, 1, 1, 2, 0]
    assert embed_dataset(source, tmp_path / "strict", marker, unmarked="omit").unmarked_inside == 0
    written = tree(tmp_path / "strict")
    assert set(written) == set(files) - {"moving.webp"} and all(marker.extract(list(written.values())))
    for name in ("stereo.jpg", "motion.jpg", "portrait.jpg"):
        assert (
            written[name].count(b"\xff\xd8\xff") == 1
            and written[name].endswith(b"\xff\xd9")
            and b"/9j/" not in written[name]
        )


def test_checksum_lists_are_updated(tmp_path, marker):
    source = put(
        tmp_path / "source", {"data/a b.png": PNG, "data/s.tar": tarred({"0.jpg": jpeg(0)}), "data/n.txt": b"n"}
    )
    subprocess.run("sha256sum data/* > SHA256SUMS; md5sum --tag data/* > sums", shell=True, cwd=source, check=True)
    assert embed_dataset(source, tmp_path / "out", Watermarker(KEY, format="jpeg")).unmarked == 0
    subprocess.run("sha256sum -c SHA256SUMS && md5sum -c sums", shell=True, cwd=tmp_path / "out", check=True)
    for number in range(2):
        embed_dataset(source, tmp_path / "split", marker, shard=(number, 2))
    assert causes(tmp_path / "split")["sums"] == "stale" and tree(tmp_path / "split")["sums"] == tree(source)["sums"]
    assert embed_dataset(source, tmp_path / "split", marker).unmarked == 0
    subprocess.run("md5sum -c sums", shell=True, cwd=tmp_path / "split", check=True)


def test_indexes_and_logs_of_what_changed_are_left_out(tmp_path, marker):
    pq.write_table(pa.table({"jpg": [jpeg(0)]}), pictures := io.BytesIO())
    pq.write_table(pa.table({"n": [1]}), labels := io.BytesIO())
    stale = dict.fromkeys(("t/_delta_log/0.json", "t/_metadata", "t/.a.parquet.crc", "indexes/s.idx"), b"0 512\n")
    true = {"l/b.parquet": labels.getvalue(), "l/_delta_log/0.json": b"{}", "words.idx": b"0 512\n"}
    inner = {"0.jpg": jpeg(0), "MD5SUMS": hashlib.md5(jpeg(0)).hexdigest().encode() + b"  0.jpg\n"}
    files = stale | true | {"t/a.parquet": pictures.getvalue(), "s.tar": tarred(inner)}
    embed_dataset(put(tmp_path / "source", files), tmp_path / "out", marker)
    assert {name for name, cause in causes(tmp_path / "out").items() if cause == "stale"} == set(stale)
    assert set(tree(tmp_path / "out")) == set(files) - set(stale)


def test_a_sample_keeps_a_true_checksum_of_its_picture(tmp_path, marker):
    def sidecar(picture):
        return json.dumps({"sha256": hashlib.sha256(picture).hexdigest(), "of the download": "0" * 64}).encode()

    files = {"0.json": sidecar(PNG), "0.png": PNG}
    assert not embed_dataset(
        put(tmp_path / "source", files | {"a.tar": tarred(files)}), tmp_path / "out", marker
    ).unmarked
    for after in (tree(tmp_path / "out"), untarred(tree(tmp_path / "out")["a.tar"])):
        assert after["0.json"] == sidecar(after["0.png"]) != files["0.json"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_converting_keeps_names_right_or_says_that_it_cannot(tmp_path, encoding):
    table = 'file_name;text\r\n"é 1.png";"two\nlines"\r\nm.png;mask\r\ngone.png;left out\r\n'
    files = {"t/é 1.png": PNG, "t/m.png": mask(), "t/gone.png": PNG, "t/metadata.csv": table.encode(encoding)}
    files |= {"t/metadata.jsonl": json.dumps({"file_name": "é 1.png", "n": 1.50}).encode(), "t/b.png": PNG}
    files |= {"coco.json": b'{"file_name": "b.png"}', "urls.txt": b"http://example.com/b.png"}
    embed_dataset(put(tmp_path / "source", files), tmp_path / "out", Watermarker(KEY, format="jpeg"), exclude="gone.*")
    after = tree(tmp_path / "out")
    assert after["t/metadata.csv"] == table.replace("1.png", "1.jpg").replace("gone.png;left out\r\n", "").encode(
        encoding
    )
    assert json.loads(after["t/metadata.jsonl"])["file_name"] == "é 1.jpg"
    assert (after["coco.json"], after["urls.txt"]) == (b'{"file_name": "b.jpg"}', files["urls.txt"])
    assert "stale" not in causes(tmp_path / "out").values()


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("metadata.jsonl", '{"text": "a", "file_name": "x/é.png"}\n', '{"text": "a", "file_name": "x/é.jpg"}\n'),
        ("metadata.jsonl", r'{"file_name":"x\/\u00e9.png","n":1.50}', r'{"file_name":"x\/\u00e9.jpg","n":1.50}'),
        ("metadata.jsonl", r'{"file_names":["x/\u00E9.png","b.png"]}', r'{"file_names":["x/\u00E9.jpg","b.jpg"]}'),
        ("metadata.csv", "file_name|text\nb.png|a, b\n", "file_name|text\nb.jpg|a, b\n"),
        (
            "metadata.csv",
            "url,file_name\nhttp://a.example/b.png?,b.png",
            "url,file_name\nhttp://a.example/b.png?,b.jpg",
        ),
    ],
)
def test_names_are_corrected_however_the_table_is_spelt(tmp_path, name, text, expected):
    files = {"x/é.png": PNG, "b.png": PNG, name: text.encode()}
    report = embed_dataset(put(tmp_path / "source", files), tmp_path / "out", Watermarker(KEY, format="jpeg"))
    assert tree(tmp_path / "out")[name].decode() == expected and not report.unmarked


def test_a_name_within_a_longer_value_is_updated(tmp_path):
    files = {"a.png": PNG, "b.png": PNG, "metadata.csv": b"file_name,pair\na.png,['b.png']\n"}
    embed_dataset(put(tmp_path / "source", files), tmp_path / "out", Watermarker(KEY, format="jpeg"))
    assert tree(tmp_path / "out")["metadata.csv"] == b"file_name,pair\na.jpg,['b.jpg']\n"


def test_converting_keeps_roles_and_links_in_a_shard(tmp_path):
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        for name, content in {
            "ahead.jpg": "2.jpg",
            "0.jpg": jpeg(0),
            "0.png": mask(),
            "2.jpg": jpeg(2),
            "3.jpg": "0.jpg",
        }.items():
            member = tarfile.TarInfo(name)
            if isinstance(content, str):
                member.type, member.linkname, content = (
                    tarfile.SYMTYPE if "a" in name else tarfile.LNKTYPE,
                    content,
                    b"",
                )
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    embed_dataset(tmp_path / "a.tar", tmp_path / "b.tar", Watermarker(KEY, format="png"))
    after = untarred((tmp_path / "b.tar").read_bytes())
    assert after.pop("0.png") == mask() and set(after) == {f"{stem}.jpg.png" for stem in ("ahead", 0, 2, 3)}
    assert {opened(data).format for data in after.values()} == {"PNG"} and after["3.jpg.png"] == after["0.jpg.png"]


def test_empty_folders_and_run_bits_stay(tmp_path, marker):
    source = put(tmp_path / "source", {"cat/0.jpg": jpeg(0), "eel/0.jpg": b"broken", "run.sh": b"#!/bin/sh\n"})
    (source / "dog/young").mkdir(parents=True)
    (source / "run.sh").chmod(0o755)
    embed_dataset(source, tmp_path / "out", marker, unmarked="omit")
    assert (tmp_path / "out/dog/young").is_dir() and (tmp_path / "out/eel").is_dir()
    assert [os.stat(tmp_path / "out" / name).st_mode & 0o100 for name in ("run.sh", "cat/0.jpg")] == [0o100, 0]
