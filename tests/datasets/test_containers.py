"""Archives, tables and records are opened by content, at any depth, and read back by independent libraries."""

import gzip
import hashlib
import io
import lzma
import os
import signal
import subprocess
import tarfile
import time
import tracemalloc
import zipfile
from contextlib import closing

import datasets
import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import tfrecord
from archives import arrow, tarred, untarred, unzipped, zipped
from support import COMMAND, KEY, causes, encoded, gpuwm, jpeg, manifest, photo, put, tree

from gpuwm import GpuwmError, Watermarker, embed_dataset, extract_dataset
from gpuwm.datasets.blobs import Held
from gpuwm.datasets.containers import open_container
from gpuwm.datasets.containers.base import Allowance, Damaged, Member, NotOpened, Replacement
from gpuwm.datasets.containers.compressed import zstd
from gpuwm.datasets.contents.classify import classify

SAMPLES = {"0.jpg": jpeg(0), "0.cls": b"3", "sub/1.jpg": jpeg(1)}


def records(path, pictures):
    writer = tfrecord.TFRecordWriter(str(path))
    for number, picture in enumerate(pictures):
        digest = hashlib.sha256(picture).hexdigest().encode()
        writer.write({"image/encoded": (picture, "byte"), "image/key/sha256": (digest, "byte"), "n": (number, "int")})
    writer.close()
    return path.read_bytes()


@pytest.mark.parametrize(
    ("pack", "unpack"),
    [
        (zipped, unzipped),
        *(
            (lambda m, method=method: zipped(m, method), unzipped)
            for method in (0, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
        ),
        *((lambda m, kind=kind: tarred(m, kind), untarred) for kind in ("gz", "xz", "bz2")),
        (lambda m: zstd().compress(tarred(m)), lambda data: untarred(zstd().decompress(data))),
        (lambda m: gzip.compress(zipped(m)), lambda data: unzipped(gzip.decompress(data))),
    ],
)
def test_an_archive_without_a_suffix_inside_another(tmp_path, marker, pack, unpack):
    put(tmp_path / "source", {"outer": pack({"inner": pack(SAMPLES), "readme": b"words"})})
    assert embed_dataset(tmp_path / "source", tmp_path / "out", marker).marked == 2
    outer = unpack(tree(tmp_path / "out")["outer"])
    inner = unpack(outer["inner"])
    assert list(inner) == list(SAMPLES) and (inner["0.cls"], outer["readme"]) == (b"3", b"words")
    ids = [marker.id_for(f"outer/inner/{name}") for name in ("0.jpg", "sub/1.jpg")]
    assert [marker.extract(inner[name]).id for name in ("0.jpg", "sub/1.jpg")] == ids
    assert [row["id"] for row in extract_dataset(tmp_path / "out", marker)] == ids


def test_what_holds_no_picture_is_copied_byte_for_byte(tmp_path, marker):
    pq.write_table(pa.table({"label": [1, 2], "text": ["a", "b"]}), table := io.BytesIO())
    np.savez_compressed(arrays := io.BytesIO(), x=np.random.default_rng(0).normal(size=(40, 512)))
    files = {"a.zip": zipped({"a.txt": b"a"}), "b.tar.xz": tarred({"b": b"b"}, "xz"), "c.parquet": table.getvalue()}
    files |= {"d.json.gz": gzip.compress(b"[1, 2]"), "e.npz": arrays.getvalue(), "empty.tar": tarred({})}
    summary = embed_dataset(put(tmp_path / "source", files), tmp_path / "out", marker, unmarked="omit")
    assert tree(tmp_path / "out") == files and summary.unmarked == 0


def test_one_compressed_picture(tmp_path, marker):
    embed_dataset(put(tmp_path / "source", {"a.jpg.xz": lzma.compress(jpeg(0))}), tmp_path / "out", marker)
    assert marker.extract(lzma.decompress(tree(tmp_path / "out")["a.jpg.xz"])).id == marker.id_for("a.jpg.xz")


def test_zip64_and_what_else_a_zip_has(tmp_path, marker):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.comment = b"kept"
        with archive.open(zipfile.ZipInfo("größe.jpg", (2001, 2, 3, 4, 5, 6)), "w", force_zip64=True) as member:
            member.write(jpeg(0))
        archive.writestr("../../escaped.jpg", jpeg(1))
        for number in range(66_000):
            archive.writestr(f"{number}/", b"")
    embed_dataset(tmp_path / "a.zip", tmp_path / "deep/out", marker)
    with zipfile.ZipFile(tmp_path / "deep/out/a.zip") as archive:
        assert (len(archive.infolist()), archive.comment) == (66_002, b"kept")
        assert archive.getinfo("größe.jpg").date_time == (2001, 2, 3, 4, 5, 6) and marker.extract(
            archive.read("größe.jpg")
        )
    assert set(tree(tmp_path)) == {"a.zip", "deep/out/a.zip"}


def rewrite(container, target, replace):
    with closing(container.writer(target)) as writer:
        for member in container.members_to_rewrite():
            writer.add(member, replace(member))
        writer.finish()


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_memory_does_not_grow_with_the_members(pack):
    def peak(count):
        blob = Held(pack({f"{number:090}": b"" for number in range(count)}))
        tracemalloc.start()
        with open(os.devnull, "wb") as nowhere:
            container = open_container("a", blob, Allowance(blob.size), 0)
            rewrite(container, nowhere, Replacement.keeping)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(20_000) < peak(2_000) + (3 << 20)  # the directory's spool holds a megabyte, and a copy of that


@pytest.mark.parametrize("packed", [False, True])
def test_tfrecords_keep_their_labels_and_true_checksums(tmp_path, marker, packed):
    plain = records(tmp_path / "plain", [jpeg(0), jpeg(1)])
    embed_dataset(put(tmp_path / "source", {"t": gzip.compress(plain) if packed else plain}), tmp_path / "out", marker)
    read = list(tfrecord.tfrecord_loader(str(tmp_path / "out/t"), None, compression_type="gzip" if packed else None))
    assert [int(each["n"][0]) for each in read] == [0, 1]
    for number, each in enumerate(read):
        assert marker.extract(bytes(each["image/encoded"])).id == marker.id_for(f"t/image/encoded/{number}")
        assert bytes(each["image/key/sha256"]).decode() == hashlib.sha256(each["image/encoded"]).hexdigest()
    assert [row["found"] for row in extract_dataset(tmp_path / "out", marker)] == [True, True]


@pytest.mark.parametrize("kind", ["saved", "parquet"])
def test_datasets_loads_what_is_left_after_omit(tmp_path, marker, kind):
    images = [{"bytes": data, "path": f"{n}.jpg"} for n, data in enumerate([jpeg(0), jpeg(1)[:900], jpeg(2)])]
    original = datasets.Dataset.from_dict({"image": images}, datasets.Features({"image": datasets.Image()}))
    (tmp_path / "source").mkdir()
    original.save_to_disk(tmp_path / "source") if kind == "saved" else original.to_parquet(
        tmp_path / "source/a.parquet"
    )
    assert embed_dataset(tmp_path / "source", tmp_path / "out", marker, unmarked="omit").unmarked == 1
    if kind == "saved":
        loaded = datasets.load_from_disk(tmp_path / "out")
    else:
        loaded = datasets.Dataset.from_parquet(str(tmp_path / "out/a.parquet"), cache_dir=tmp_path / "cache")
    assert [row["image"] and marker.extract(row["image"]).found for row in loaded] == [True, None, True]


NESTED = {
    "map": pa.array([[("front", jpeg(0))], None, []], pa.map_(pa.string(), pa.binary())),
    "large": pa.array([None, [None, jpeg(1)], []], pa.large_list(pa.large_binary())),
    "fixed": pa.array([[b"x", jpeg(2)], [b"y", None], [b"", b""]], pa.list_(pa.binary(), 2)),
    "deep": pa.array([{"a": [{"b": jpeg(3), "n": 1}]}, None, {"a": None}]),
    "coded": pa.array([jpeg(4), None, b"z"]).dictionary_encode(),
    "views": pa.array([[jpeg(5)], None, []], pa.list_view(pa.binary())),
    "opaque": pa.ExtensionArray.from_storage(pa.opaque(pa.binary(), "picture", "x"), pa.array([None, jpeg(6), b""])),
}


@pytest.mark.parametrize("kind", ["parquet", "feather", "stream"])
def test_every_nested_type(tmp_path, marker, kind):
    def without_pictures(value):
        if isinstance(value, dict):
            return {name: without_pictures(each) for name, each in value.items()}
        if isinstance(value, list | tuple):
            return list(map(without_pictures, value))
        return "picture" if isinstance(value, bytes) and len(value) > 100 else value

    table = pa.table(NESTED)
    write, read = {
        "parquet": (pq.write_table, pq.read_table),
        "feather": (pyarrow.feather.write_feather, pyarrow.feather.read_table),
        "stream": (lambda t, path: path.write_bytes(arrow(t)), lambda path: pa.ipc.open_stream(path).read_all()),
    }[kind]
    write(table, tmp_path / "a")
    assert embed_dataset(tmp_path / "a", tmp_path / "out", marker).marked == len(NESTED)
    before, after = read(tmp_path / "a"), read(tmp_path / "out/a")
    assert after.schema == before.schema and without_pictures(after.to_pylist()) == without_pictures(before.to_pylist())
    assert [row["found"] for row in extract_dataset(tmp_path / "out", marker)] == [True] * len(NESTED)


def test_parquet_keeps_its_page_index_order_digests_and_names(tmp_path):
    png = encoded(photo(size=(128, 128)), "PNG")
    table = pa.table({"n": [1], "image": [{"bytes": png, "path": "a.png"}], "md5": [hashlib.md5(png).hexdigest()]})
    pq.write_table(table, tmp_path / "a.parquet", write_page_index=True, sorting_columns=[pq.SortingColumn(0)])
    embed_dataset(tmp_path / "a.parquet", tmp_path / "b.parquet", Watermarker(KEY, format="jpeg"))
    group, (row,) = (
        pq.read_metadata(tmp_path / "b.parquet").row_group(0),
        pq.read_table(tmp_path / "b.parquet").to_pylist(),
    )
    assert group.column(0).has_column_index and group.sorting_columns == (pq.SortingColumn(0),)
    assert (row["image"]["path"], row["md5"]) == ("a.jpg", hashlib.md5(row["image"]["bytes"]).hexdigest())


def test_braces(tmp_path, marker):
    put(tmp_path / "source", {f"{split}/s-{n:03}.tar": tarred(SAMPLES) for split in "ab" for n in range(3)})
    embed_dataset(tmp_path / "source/{a,b}/s-{000..001}.tar", tmp_path / "out", marker)
    assert sorted(tree(tmp_path / "out")) == [f"{split}/s-00{n}.tar" for split in "ab" for n in range(2)]
    assert len(list(extract_dataset(tmp_path / "out/a/s-{000..001}.tar", marker))) == 4
    with pytest.raises(GpuwmError, match=r"s-003\.tar: no such file"):
        embed_dataset(tmp_path / "source/a/s-{000..003}.tar", tmp_path / "more", marker)
    with pytest.raises(GpuwmError, match="limit"):
        embed_dataset(tmp_path / "s-{0..99999999999}.tar", tmp_path / "more", marker)


def test_past_a_limit_nothing_is_unpacked_or_written(tmp_path, marker):
    nested = zipped(SAMPLES)
    for _ in range(4):
        nested = zipped({"a.zip": nested})
    huge = tarfile.TarInfo("zeros")
    huge.size = 1 << 40
    files = {"deep.zip": nested, "bomb.tgz": gzip.compress(huge.tobuf())}
    embed_dataset(put(tmp_path / "source", files), tmp_path / "out", marker)
    assert causes(tmp_path / "out") == {"bomb.tgz": "limit", "deep.zip" + "/a.zip" * 4: "limit"}
    assert list(tree(tmp_path / "out")) == ["deep.zip"] and jpeg(0)[-50:] not in tree(tmp_path / "out")["deep.zip"]


@pytest.mark.parametrize("kind", ["zip", "tar", "tgz", "tfrecord", "npy", "pickle"])
def test_mutated_containers_end_in_our_own_errors(tmp_path, kind):
    from gpuwm.datasets.containers.tfrecord import _checksum

    small = {"a.jpg": jpeg(0)[:300], "b/c.txt": b"words" * 20}
    np.save(array := io.BytesIO(), np.zeros((30, 30, 3), np.uint8) if kind == "npy" else np.array([{"a": np.eye(3)}]))
    sound = {"zip": zipped(small), "tar": tarred(small)[:3584], "tgz": tarred(small, "gz")}.get(
        kind, array.getvalue()[:600]
    )
    sound = records(tmp_path / "t", [small["a.jpg"]])[12:-4] if kind == "tfrecord" else sound
    random, opened = np.random.default_rng(0), 0
    for _ in range(1500):
        data = bytearray(sound[: random.integers(len(sound)) if random.random() < 0.1 else None] or b"\0")
        for at in random.integers(len(data), size=random.integers(1, 4)):
            data[at] = random.choice([0, 255, random.integers(256)])
        if kind == "tfrecord":  # with right checksums, so that the parser is reached
            data = (length := len(data).to_bytes(8, "little")) + _checksum(length) + data + _checksum(bytes(data))
        try:
            container = classify(Member("a", Held(bytes(data))), Allowance(0), 0).container
            if container:
                rewrite(container, io.BytesIO(), lambda each: Replacement(each.claimed, each.blob and Held(b"new")))
            opened += 1
        except (Damaged, NotOpened):
            pass
    assert opened > 50


@pytest.mark.parametrize("kind", ["zip", "tfrecord"])
def test_a_kill_inside_a_container_loses_nothing(tmp_path, key_file, marker, kind):
    pictures = [jpeg(number) for number in range(400)]
    data = (
        zipped({f"{n}.jpg": each for n, each in enumerate(pictures)})
        if kind == "zip"
        else records(tmp_path / "t", pictures)
    )
    arguments = ["embed", put(tmp_path / "source", {f"a.{kind}": data}), tmp_path / "out", "--key", key_file]
    job = subprocess.Popen([*COMMAND, *arguments], stderr=subprocess.DEVNULL, start_new_session=True)
    while job.poll() is None and not any(
        path.stat().st_size > 99_999 for path in tmp_path.glob("out/.gpuwm/**/.*.part")
    ):
        time.sleep(0.002)
    os.killpg(job.pid, signal.SIGKILL)
    assert job.wait() == -9 and not tree(tmp_path / "out")
    gpuwm(*arguments)
    embed_dataset(tmp_path / "source", tmp_path / "straight", marker)
    assert tree(tmp_path / "out") == tree(tmp_path / "straight") and len(manifest(tmp_path / "out")) == 400
