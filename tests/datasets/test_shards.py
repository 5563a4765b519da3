"""WebDataset and Parquet, with the real libraries as readers."""

import io
import json
import subprocess
import tarfile

import datasets
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import webdataset
from archives import untarred, write_tar
from support import KEY, encoded, jpeg, manifest, photo, put, tree

from gpuwm import Watermarker, embed_dataset, extract_dataset

MEMBERS = {
    name: data
    for number in range(5)
    for name, data in ((f"{number:04}.jpg", jpeg(number)), (f"{number:04}.json", json.dumps({"n": number}).encode()))
}


@pytest.mark.parametrize("name", ["a.tar", "a.tar.gz"])
def test_webdataset_loads_a_marked_shard(tmp_path, marker, name):
    write_tar(tmp_path / "source" / name, MEMBERS)
    assert embed_dataset(tmp_path / "source", tmp_path / "out", marker).marked == 5
    assert list(untarred((tmp_path / "out" / name).read_bytes())) == list(MEMBERS)
    rows = manifest(tmp_path / "out")
    samples = list(webdataset.WebDataset(str(tmp_path / "out" / name), shardshuffle=False).decode("pil"))
    assert [sample["json"]["n"] for sample in samples] == list(range(5))
    ids = [rows[f"{name}/{sample['__key__']}.jpg"]["id"] for sample in samples]
    assert [marker.extract(sample["jpg"]).id for sample in samples] == ids
    assert [row["id"] for row in extract_dataset(tmp_path / "out", marker)] == ids


def test_converting_and_omitting_in_a_shard(tmp_path):
    long = "deep/" * 40 + "é.png"
    write_tar(
        tmp_path / "a.tar", {"0.jpg": b"broken", "0.txt": b"caption", long: encoded(photo(size=(128, 128)), "PNG")}
    )
    embed_dataset(tmp_path / "a.tar", tmp_path / "b.tar", Watermarker(KEY, format="webp"), unmarked="omit")
    assert list(untarred((tmp_path / "b.tar").read_bytes())) == ["0.txt", long.replace(".png", ".webp")]


@pytest.mark.parametrize("where", ["in a member", "between members", "gzip", "parquet"])
def test_a_truncated_shard_is_never_passed_off_as_whole(tmp_path, marker, where):
    path = tmp_path / "source" / {"gzip": "a.tgz", "parquet": "a.parquet"}.get(where, "a.tar")
    write_tar(path, MEMBERS)
    with tarfile.open(path) as archive:
        boundary = archive.getmembers()[4].offset
    if where == "parquet":
        pq.write_table(pa.table({"jpg": [jpeg(0)]}), path)
    path.write_bytes(path.read_bytes()[: boundary if where == "between members" else path.stat().st_size // 2])
    summary = embed_dataset(tmp_path / "source", tmp_path / "out", marker)
    assert (summary.marked, summary.unmarked, tree(tmp_path / "out")) == (0, 1, {})
    assert "truncated" in manifest(tmp_path / "out")[path.name]["reason"]
    assert "truncated" in list(extract_dataset(path, marker))[-1]["error"]


def test_datasets_loads_marked_parquet_and_maps_with_the_marker(tmp_path, marker):
    images = [{"bytes": jpeg(number), "path": f"{number}.jpg"} if number != 2 else None for number in range(6)]
    features = datasets.Features({"image": datasets.Image(), "label": datasets.ClassLabel(names=["a", "b"])})
    original = datasets.Dataset.from_dict({"image": images, "label": [0, 1] * 3}, features)
    original.to_parquet(tmp_path / "a.parquet", batch_size=4)
    assert embed_dataset(tmp_path / "a.parquet", tmp_path / "out", marker).marked == 5
    loaded = datasets.Dataset.from_parquet(str(tmp_path / "out/a.parquet"), cache_dir=tmp_path / "cache")
    assert loaded.features == features and list(loaded["label"]) == [0, 1] * 3
    ids = [row["image"] and marker.extract(row["image"]).id for row in loaded]
    assert ids == [image and marker.id_for(f"a.parquet/image/{number}") for number, image in enumerate(images)]

    def mark(row):
        return {"image": encoded(marker.embed(row["image"]), "PNG")}

    assert all(marker.extract(row["image"]) for row in original.select([0, 1]).map(mark, num_proc=2))


def test_parquet_keeps_schema_metadata_row_groups_and_other_columns(tmp_path, marker):
    columns = {
        "jpg": pa.array([jpeg(0), None, jpeg(1), b"not a picture"], pa.large_binary()),
        "views": pa.array([[{"bytes": jpeg(2), "path": None}], None, [], [None, {"bytes": jpeg(3), "path": "x"}]]),
        "digest": [b"\0\1", b"", None, b"z"],
        "when": pa.array([1, 2, 3, None], pa.timestamp("ns", "UTC")),
    }
    pq.write_table(
        pa.table(columns, metadata={"origin": "kept"}), tmp_path / "a.parquet", row_group_size=3, compression="zstd"
    )
    assert embed_dataset(tmp_path / "a.parquet", tmp_path / "b.parquet", marker).marked == 4
    before, after = (pq.ParquetFile(tmp_path / name) for name in ("a.parquet", "b.parquet"))
    assert after.schema_arrow.equals(before.schema_arrow, check_metadata=True) and after.schema.equals(before.schema)
    assert after.num_row_groups == 2 and after.metadata.row_group(0).column(0).compression == "ZSTD"
    assert after.read(["digest", "when"]).equals(before.read(["digest", "when"]))
    plain, nested = after.read()["jpg"].to_pylist(), after.read()["views"].to_pylist()
    assert plain[1::2] == [None, b"not a picture"] and nested[1:3] == [None, []] and nested[3][0] is None
    assert all(marker.extract([plain[0], plain[2], nested[0][0]["bytes"], nested[3][1]["bytes"]]))


def test_a_shard_is_known_by_its_content(tmp_path, marker):
    pq.write_table(pa.table({"jpg": [jpeg(0)]}), buffer := io.BytesIO())
    write_tar(tmp_path / "source" / "first", MEMBERS)
    (tmp_path / "source" / "second").write_bytes(buffer.getvalue())
    assert embed_dataset(tmp_path / "source", tmp_path / "out", marker).marked == 6


@pytest.mark.parametrize(
    "options", [["--format=gnu", "-g", "snapshot"], ["--format=pax", "-S"], ["--format=ustar"], ["-S"]]
)
def test_headers_that_gnu_tar_wrote_stay_but_for_the_sizes(tmp_path, marker, options):
    folder = put(tmp_path / "d", {f"{'long' * 20}/{'name' * 12}.jpg": jpeg(0), "é.jpg": jpeg(1), "0.cls": b"3"})
    with open(folder / "sparse.txt", "wb") as file:
        file.seek(1 << 20)
        file.write(b"end")
    (folder / "link.jpg").symlink_to("é.jpg")
    subprocess.run(["tar", *options, "-cf", "a.tar", "d"], cwd=tmp_path, check=True)
    assert embed_dataset(tmp_path / "a.tar", tmp_path / "b.tar", marker).marked == 2
    listings = [subprocess.check_output(["tar", "--full-time", "-tvf", tmp_path / name]) for name in ("a.tar", "b.tar")]
    before, after = ([line.split()[:2] + line.split()[3:] for line in each.splitlines()] for each in listings)
    assert before == after and listings[0] != listings[1]
    assert subprocess.check_output(["tar", "-xOf", tmp_path / "b.tar", "d/sparse.txt"]) == bytes(1 << 20) + b"end"
