"""What is served is the copy that `embed` makes, at lengths that were fixed before."""

import bz2
import gzip
import hashlib
import io
import json
import lzma
import random
import zipfile
import zlib

import google_crc32c
import h5py
import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import tfrecord
from archives import arrow, tarred, untarred, unzipped, zipped
from serving import Server
from support import KEY, PHOTOS, encoded, gpuwm, jpeg, mask, photo, pixels, png, put, saved, tree

from gpuwm import PictureError, Watermarker, backends, embed_dataset, extract_dataset, trace_leaks
from gpuwm.datasets.containers.compressed import zstd
from gpuwm.images.padding import OVERHEAD, padded
from gpuwm.pipeline.files import FileToMark, mark_files
from gpuwm.serve.layouts import fitted

FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "AVIF")
MEMBERS = {
    "0.jpg": jpeg(0),
    "0.txt": b"a caption " * 300,
    "1.png": encoded(photo(size=(128, 128)), "PNG"),
    "m.png": mask(),
}
TABLE = pa.table({"image": [jpeg(number) for number in range(6)], "text": ["long " * 999] * 6})


def described(members):
    return members | {"0.json": json.dumps({"md5": hashlib.md5(members["0.jpg"]).hexdigest()}).encode()}


def from_table(table):
    return {f"{row}.jpg": data for row, data in enumerate(table["image"].to_pylist())} | {
        "t.txt": str(table["text"][5]).encode()
    }


def from_parquet(data):
    return from_table(pq.read_table(io.BytesIO(data)))


def parquet(table):
    return saved(lambda file: pq.write_table(table, file, row_group_size=2))


def from_records(data):
    values = {}
    while data:
        record, length = data[12 : 12 + (size := int.from_bytes(data[:8], "little"))], size + 16
        assert tfrecord.TFRecordWriter.masked_crc(record) == data[length - 4 : length]
        example = tfrecord.example_pb2.Example.FromString(record)
        values[f"{len(values)}.jpg"], data = example.features.feature["image"].bytes_list.value[0], data[length:]
    return values


def records():
    framed = b""
    for number in range(3):
        record = tfrecord.TFRecordWriter.serialize_tf_example({"image": (jpeg(number), "byte")})
        length, crc = len(record).to_bytes(8, "little"), tfrecord.TFRecordWriter.masked_crc
        framed += length + crc(length) + record + crc(record)
    return framed


WITH_DIGESTS = TABLE.append_column("md5", pa.array([hashlib.md5(jpeg(number)).hexdigest() for number in range(6)]))
LAID_OUT = {
    "a.tar": (tarred(MEMBERS), untarred),
    "a.zip": (zipped(MEMBERS), unzipped),
    "stored.zip": (zipped(MEMBERS, zipfile.ZIP_STORED), unzipped),
    "a.parquet": (parquet(TABLE), from_parquet),
    "a.arrow": (
        arrow(pa.Table.from_batches(TABLE.to_batches(2))),
        lambda data: from_table(pa.ipc.open_stream(data).read_all()),
    ),
    "a.feather": (
        saved(lambda file: pyarrow.feather.write_feather(TABLE, file)),
        lambda data: from_table(pa.ipc.open_file(data).read_all()),
    ),
    "a.tfrecord": (records(), from_records),
}
CACHED = {
    "a.tgz": (tarred(MEMBERS, "gz"), lambda data: untarred(gzip.decompress(data))),
    "a.tar.xz": (tarred(MEMBERS, "xz"), lambda data: untarred(lzma.LZMADecompressor().decompress(data))),
    "a.tar.bz2": (tarred(MEMBERS, "bz2"), lambda data: untarred(bz2.decompress(data))),
    "a.tar.zst": (zstd().compress(tarred(MEMBERS)), lambda data: untarred(zstd().decompress(data))),
    "nested.zip": (zipped({"a.tar": tarred(MEMBERS)}), lambda data: untarred(unzipped(data)["a.tar"])),
    "digests.tar": (tarred(dict(sorted(described(MEMBERS).items()))), untarred),
    "digests.parquet": (parquet(WITH_DIGESTS), from_parquet),
}
LOOSE = {f"loose/a.{format.lower()}": encoded(photo(size=(160, 128)), format) for format in FORMATS}


@pytest.fixture(scope="module")
def served(tmp_path_factory, key_file):
    folder = tmp_path_factory.mktemp("served")
    texts = {"MD5SUMS": f"{hashlib.md5(LOOSE['loose/a.png']).hexdigest()}  loose/a.png\n".encode(), "empty": b""}
    texts |= {
        "sizes.csv": f"name,bytes\nloose/a.png,{len(LOOSE['loose/a.png'])}\n".encode(),
        "broken.jpg": jpeg(0)[:500],
    }
    put(folder / "src", {name: data for name, (data, _) in (LAID_OUT | CACHED).items()} | LOOSE | texts)
    (folder / "src/outside.txt").symlink_to(put(folder, {"private.txt": b"private"}) / "private.txt")
    embed_dataset(folder / "src", folder / "stored", Watermarker(KEY, label="alice"))
    server = Server(folder, key_file)
    grants = {label: server.grant(label) for label in ("alice", "bob")}
    with server.running():
        yield server, grants, {label: server.download(grant) for label, grant in grants.items()}


@pytest.mark.parametrize("name", [*LAID_OUT, *CACHED, *LOOSE])
def test_the_pixels_are_those_of_embed_and_ranges_add_up(served, name):
    server, grants, copies = served
    unpack = (LAID_OUT | CACHED).get(name, (None, lambda data: {"0.jpg": data}))[1]
    ours, stored, others = (
        unpack(data := copies["alice"][name]),
        unpack(tree(server.folder / "stored")[name]),
        copies["bob"][name],
    )
    assert list(ours) == list(stored) and len(others) == len(data) and others != data
    for member in ours.keys() - {"0.json"}:
        is_picture = member.endswith(("jpg", "1.png"))
        assert (
            np.array_equal(pixels(ours[member]), pixels(stored[member]))
            if is_picture
            else ours[member] == stored[member]
        )
    dice = random.Random(name)
    for start, end in (sorted(dice.sample(range(len(data)), 2)) for _ in range(4)):
        assert server.get(grants["alice"], name, Range=f"bytes={start}-{end}")[:2] == (206, data[start : end + 1])


def test_only_some_containers_need_the_cache(served):
    assert f"{len(CACHED)} files must be made whole" in served[0].log


def test_what_other_files_state_is_true_or_left_out(served):
    server, _, copies = served
    for copy in copies.values():
        assert (members := untarred(copy["digests.tar"])) == described(members)
        rows = pq.read_table(io.BytesIO(copy["digests.parquet"])).to_pylist()
        assert all(hashlib.md5(row["image"]).hexdigest() == row["md5"] for row in rows)
        assert (
            copy["sizes.csv"].decode() == f"name,bytes\nloose/a.png,{len(copy['loose/a.png'])}\n"
            and copy["empty"] == b""
        )
        assert not {"MD5SUMS", "broken.jpg", "outside.txt"} & copy.keys()
    assert "MD5SUMS" in server.log and "outside.txt" in server.log


def test_a_member_is_looked_up_and_traced_with_no_row_for_its_recipient(served, tmp_path, marker):
    server, _, copies = served
    leak, records = put(tmp_path, {"x.jpg": unzipped(copies["bob"]["a.zip"])["0.jpg"]}), server.folder / "records"
    assert [(row["label"], row["source"]) for row in extract_dataset(leak, marker, manifests=records)] == [
        ("bob", "a.zip/0.jpg")
    ]
    assert trace_leaks(leak, server.folder / "src", marker, manifests=records).named == ["bob"]
    assert not any(
        b"bob" in line and b"0.jpg" in line
        for path in records.rglob("*.jsonl")
        for line in path.read_bytes().splitlines()
    )


def test_shares_prepare_and_the_server_takes_that_up(tmp_path, key_file):
    server = Server(put(tmp_path, {f"src/{number}.jpg": jpeg(number) for number in range(6)}), key_file)
    for share in ("0/2", "1/2"):
        gpuwm("serve", tmp_path / "src", *server.owner, "--prepare", "--shard", share, "--format", "png")
    before, alice = sorted(tmp_path.rglob("*.sources")), server.grant("alice")
    with server.running("--format", "png"):
        assert list(server.download(alice)) == [f"{number}.png" for number in range(6)]
    assert sorted(tmp_path.rglob("*.sources")) == before


@pytest.mark.parametrize("sealed", [False, True])
@pytest.mark.parametrize("format", FORMATS)
def test_padding_changes_no_pixel(marker, format, sealed):
    data = marker.embed(encoded(photo(size=(160, 128)), format))
    for spare in (OVERHEAD, 70_000):
        longer = padded(data, len(data) + spare, sealed)
        assert (
            len(longer) == len(data) + spare and np.array_equal(pixels(longer), pixels(data)) and marker.extract(longer)
        )
        assert not sealed or zlib.crc32(longer) == google_crc32c.value(longer) == 0


def test_a_picture_that_overflows_is_marked_more_faintly_or_fails(marker):
    file = FileToMark(encoded(photo(), "JPEG"), "a", ["alice"])
    embedder = marker._embedder_on(backends.on_cpu())
    (result,) = mark_files(embedder, [file])
    fainter = fitted(embedder, file, result, length := len(result.copy(0).data) - 200, False, False)
    assert len(fainter) == length and marker.extract(fainter).id == Watermarker(KEY, label="alice").id_for("a")
    with pytest.raises(PictureError, match="does not fit"):
        fitted(embedder, file, result, length // 2, False, False)


def test_small_pictures_and_arrays_are_served(tmp_path, key_file):
    pictures = np.stack([photo(name, (40, 32)) for name in PHOTOS])
    with h5py.File(packed := io.BytesIO(), "w") as file:
        file.create_dataset("x", data=pictures, compression="gzip")
    files = {"a.png": png(pictures[0]), "b.npy": saved(np.save, pictures), "d.h5": packed.getvalue()}
    put(tmp_path / "src", files | {"c.npz": saved(np.savez_compressed, x=pictures)})
    readers = {
        "a.png": pixels,
        "b.npy": lambda data: np.load(io.BytesIO(data)),
        "c.npz": lambda data: np.load(io.BytesIO(data))["x"],
        "d.h5": lambda data: h5py.File(io.BytesIO(data))["x"][:],
    }
    embed_dataset(tmp_path / "src", tmp_path / "bob", Watermarker(KEY, label="bob", small=True), mark="*")
    server = Server(tmp_path, key_file)
    grant = server.grant("bob")
    with server.running("--small", "--mark", "*"):
        served = server.download(grant)
    for name, read in readers.items():
        assert np.array_equal(read(served[name]), read((tmp_path / "bob" / name).read_bytes())), name
