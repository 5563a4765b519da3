"""Archives and tables as unusual tools write them."""

import hashlib
import io
import json
import struct
import tarfile
import zipfile
import zlib

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import tfrecord
from archives import tarred, untarred, unzipped, zipped
from support import PHOTOS, causes, encoded, jpeg, photo, put, saved, tree

from gpuwm import embed_dataset
from gpuwm.datasets.containers import arrow, parquet

FACES = np.stack([photo(name, (40, 40)).convert("L") for name in PHOTOS]).reshape(len(PHOTOS), -1)
FEATURES = np.random.default_rng(0).integers(0, 256, FACES.shape)
CURVES = np.rint(127 + 100 * np.sin(np.arange(FACES.size) / 2000)).astype(int).reshape(FACES.shape)


def test_names_in_a_zip_from_windows(tmp_path, marker):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("holdout\\0.jpg", jpeg(0))
        archive.writestr("train\\1.jpg", jpeg(1))
        named, info = "тест/2.jpg".encode(), zipfile.ZipInfo("____/2.jpg")
        info.extra = struct.pack("<2HBI", 0x7075, 5 + len(named), 1, zlib.crc32(b"____/2.jpg")) + named
        archive.writestr(info, jpeg(2))
    embed_dataset(
        put(tmp_path / "source", {"a.zip": buffer.getvalue()}), tmp_path / "out", marker, exclude=["holdout/", "тест/"]
    )
    assert list(unzipped(tree(tmp_path / "out")["a.zip"])) == ["train\\1.jpg"]


def test_links_before_a_target_that_is_left_out_are_named(tmp_path, marker):
    links = {
        "annexed.jpg": ".git/annex/0.jpg",
        "first.jpg": "second.jpg",
        "second.jpg": "gone/1.jpg",
        "fine.jpg": "2.jpg",
    }
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        for name, content in (links | {".git/annex/0.jpg": jpeg(0), "gone/1.jpg": jpeg(1), "2.jpg": jpeg(2)}).items():
            info = tarfile.TarInfo(name)
            if name in links:
                info.type, info.linkname, content = tarfile.SYMTYPE, content, b""
            info.size = len(content)
            archive.addfile(info, io.BytesIO(content))
    embed_dataset(tmp_path / "a.tar", tmp_path / "out", marker, exclude="gone/")
    stale = {name.removeprefix("a.tar/") for name, cause in causes(tmp_path / "out").items() if cause == "stale"}
    assert stale == set(links) - {"fine.jpg"}


def record(values, kind, path):
    writer = tfrecord.TFRecordWriter(str(path))
    writer.write({"camera/rgb": (values, kind)})
    writer.close()
    return path.read_bytes()


@pytest.mark.parametrize(("rows", "are_pixels"), [(FACES, True), (FEATURES, False), (CURVES, False)])
def test_pixels_are_known_under_any_name(tmp_path, marker, rows, are_pixels):
    def parquet(columns):
        return saved(lambda file: pq.write_table(pa.table(columns), file))

    files = {
        "a.csv": "".join(f"3,{','.join(map(str, row))}\n" for row in rows).encode(),
        "a.json": json.dumps({"x": (rows / 255).round(3).tolist()}).encode(),
        "lists.parquet": parquet({"x": rows.tolist()}),
        "texts.parquet": parquet({"x": [" ".join(map(str, row)) for row in rows]}),
        "wide.parquet": parquet({f"c{at}": column for at, column in enumerate(rows.T)}),
        "bytes": record(rows.astype(np.uint8).tobytes(), "byte", tmp_path / "t"),
        "integers": record(rows.ravel().tolist(), "int", tmp_path / "t"),
        "floats": record((rows.ravel() / 255).tolist(), "float", tmp_path / "t"),
    }
    embed_dataset(put(tmp_path / "source", files), tmp_path / "out", marker)
    told = {name.partition("/")[0] for name, cause in causes(tmp_path / "out").items() if cause == "container"}
    assert told == (set(files) if are_pixels else set())


def test_western_text_and_bytes_after_the_end_of_a_tar_are_no_fault(tmp_path, marker):
    members = {"0.jpg": jpeg(0), "0.txt": "Un café très serré, à côté. ".encode("cp1252") * 400}
    source = put(tmp_path / "source", {"a.tar": tarred(members) + b"left over " * 70})
    done = embed_dataset(source, tmp_path / "out", marker, strict=True)
    after = tree(tmp_path / "out")["a.tar"]
    assert (done.marked, done.unmarked) == (1, 0) and after.endswith(b"left over " * 70)
    assert untarred(after)["0.txt"] == members["0.txt"]


def test_a_dictionary_that_two_batches_share(tmp_path, marker):
    columns = {"image": pa.array([jpeg(0), jpeg(1)]), "kind": pa.array([b"cat", b"dog"]), "word": pa.array(["a", "b"])}
    table = pa.table({name: each.dictionary_encode() for name, each in columns.items()})
    with pa.ipc.new_file(tmp_path / "a.feather", table.schema) as writer:
        writer.write_table(table, max_chunksize=1)
    assert embed_dataset(tmp_path / "a.feather", tmp_path / "out", marker).marked == 2
    after = pa.ipc.open_file(data := tree(tmp_path / "out")["a.feather"]).read_all()
    assert all(marker.extract(after["image"].to_pylist())) and jpeg(0) not in data and jpeg(1) not in data
    assert after.drop(["image"]).to_pylist() == table.drop(["image"]).to_pylist()


def test_an_arrow_footer_keeps_its_metadata_or_the_file_is_not_opened(tmp_path, marker):
    table, has_it = pa.table({"image": [jpeg(0)]}), hasattr(pa.ipc.RecordBatchFileReader, "metadata")
    for metadata in [{}, {"metadata": {"licence": "CC-BY"}}][: 1 + has_it]:
        with pa.ipc.new_file(buffer := io.BytesIO(), table.schema, **metadata) as writer:
            writer.write_table(table)
        assert arrow._has_footer_metadata(buffer, buffer.tell()) == bool(metadata)
    embed_dataset(put(tmp_path / "source", {"a.arrow": buffer.getvalue()}), tmp_path / "out", marker)
    assert (b"CC-BY" in tree(tmp_path / "out")["a.arrow"]) == has_it


def test_parquet_drops_an_order_that_is_gone_and_keeps_pages_small(tmp_path, marker):
    pictures = sorted(encoded(photo(PHOTOS[at % 4], (500 + at, 500)), "BMP") for at in range(8))
    order = [pq.SortingColumn(0), pq.SortingColumn(1), pq.SortingColumn(2)]
    table = pa.table({"n": [1] * 8, "image": pictures, "m": range(8)})
    pq.write_table(table, tmp_path / "a.parquet", sorting_columns=order, write_page_index=True, write_batch_size=1)
    embed_dataset(tmp_path / "a.parquet", tmp_path / "b.parquet", marker)
    assert pq.read_metadata(tmp_path / "b.parquet").row_group(0).sorting_columns == (order[0],)
    data = (tmp_path / "b.parquet").read_bytes()
    chunk = parquet.read_footer(io.BytesIO(data), len(data))[4].values[0][1].values[1]
    assert len(parquet.read_struct(data, chunk[4])[0][1].values) >= 4


def test_a_zip_with_its_own_checksums_keeps_its_order(tmp_path, marker):
    def listed(picture):
        return {"MD5SUMS": f"{hashlib.md5(picture).hexdigest()}  0.jpg\n".encode(), "0.jpg": picture}

    assert not embed_dataset(
        put(tmp_path / "source", {"a.zip": zipped(listed(jpeg(0)))}), tmp_path / "out", marker
    ).unmarked
    after = unzipped(tree(tmp_path / "out")["a.zip"])
    assert list(after.items()) == list(listed(after["0.jpg"]).items())
