"""Whatever else a table holds, marking changes its pictures alone."""

import datetime
import decimal
import random

import polars
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from support import causes, jpeg

from gpuwm import embed_dataset

ROWS = 5
PLAIN = [
    (pa.int8(), lambda r: r.randint(-128, 127)),
    (pa.uint32(), lambda r: r.getrandbits(32)),
    (pa.uint64(), lambda r: r.getrandbits(64)),
    (pa.float32(), lambda r: r.random()),
    (pa.bool_(), lambda r: r.random() < 0.5),
    (pa.string(), lambda r: r.choice(["", "é", "a cat"])),
    (pa.large_string(), lambda r: "x" * r.randint(0, 40)),
    (pa.binary(4), lambda r: r.randbytes(4)),
    (pa.date32(), lambda r: datetime.date(r.choice([1, 1503, 2024, 9999]), 12, 31)),
    (pa.timestamp("us"), lambda r: datetime.datetime(r.choice([1503, 2024, 9999]), 12, 31)),
    (pa.timestamp("ms", "UTC"), lambda r: r.getrandbits(40)),
    (pa.duration("ns"), lambda r: r.getrandbits(50)),
    (pa.decimal128(20, 3), lambda r: decimal.Decimal(r.getrandbits(50)) / 1000),
]
WRITERS = {
    "pyarrow.parquet": lambda table, path, r: pq.write_table(
        table,
        path,
        row_group_size=r.choice([2, 9]),
        compression=r.choice(["none", "snappy", "zstd"]),
        data_page_version=r.choice(["1.0", "2.0"]),
        use_dictionary=r.random() < 0.5,
        write_page_index=r.random() < 0.5,
    ),
    "pyarrow.feather": lambda table, path, r: pa.feather.write_feather(table, path, chunksize=r.choice([2, 9])),
    "polars.parquet": lambda table, path, r: polars.from_arrow(table).write_parquet(path, row_group_size=3),
    "polars.arrow": lambda table, path, r: polars.from_arrow(table).write_ipc(path),
}


def random_type(r, depth=2):
    kind = r.choice(["plain", "plain", "list", "struct"]) if depth else "plain"
    if kind == "plain":
        arrow_type, make = r.choice(PLAIN)
    elif kind == "list":
        inner, item = random_type(r, depth - 1)
        arrow_type, make = pa.list_(inner), lambda r: [item(r) for _ in range(r.randint(0, 3))]
    else:
        (a, first), (b, second) = random_type(r, depth - 1), random_type(r, depth - 1)
        arrow_type, make = pa.struct({"a": a, "b": b}), lambda r: {"a": first(r), "b": second(r)}
    return arrow_type, lambda r: None if r.random() < 0.2 else make(r)


def read(path):
    return pq.read_table(path) if path.suffix == ".parquet" else pa.feather.read_table(path)


@pytest.mark.parametrize("writer", WRITERS)
def test_all_but_the_pictures_is_equal(tmp_path, marker, writer):
    (tmp_path / "source").mkdir()
    for seed in range(12):
        r = random.Random(seed)
        types = [random_type(r) for _ in range(5)]
        columns = [(f"c{n}", pa.array([make(r) for _ in range(ROWS)], each)) for n, (each, make) in enumerate(types)]
        files = [None if row == seed else jpeg(row) for row in range(ROWS)]
        columns.insert(r.randint(0, 5), ("image", pa.array([{"bytes": each, "n": 7} for each in files])))
        table = pa.table(dict(columns), metadata={"licence": "CC-BY"})
        WRITERS[writer](table, tmp_path / "source" / f"{seed}.{writer}", r)
    embed_dataset(tmp_path / "source", tmp_path / "out", marker, workers=1)
    assert set(causes(tmp_path / "out").values()) == {None}
    for path in (tmp_path / "source").iterdir():
        before, after = read(path), read(tmp_path / "out" / path.name)
        assert after.schema.equals(before.schema, check_metadata=True)
        assert after.drop_columns("image").equals(before.drop_columns("image"))
        for old, new in zip(before["image"].to_pylist(), after["image"].to_pylist(), strict=True):
            assert new["n"] == 7 and (new["bytes"] is None) == (old["bytes"] is None)
            assert old["bytes"] is None or (marker.extract(new["bytes"]).found and new["bytes"] != old["bytes"])
