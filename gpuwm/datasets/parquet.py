"""Parquet files, by row group. A picture is any binary value that looks like one, however deeply nested."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from gpuwm.datasets.items import Item, ShardError, Transform
from gpuwm.errors import describe
from gpuwm.images import sniff

# Takes binary values, the name of each, and the file name that each claims; returns the values to write.
Visit = Callable[[Any, list[str], list[str | None], bool], Any]
_SCHEMA_KEY = b"ARROW:schema"


def pictures(source: IO[bytes]) -> Iterator[Item]:
    for table, first_row in _row_groups(_open(source), only_binary=True):
        columns: list[Iterator[Item]] = []

        def collect(
            values: Any, names: list[str], claimed: list[str | None], nullable: bool, columns: list = columns
        ) -> Any:
            columns.append(_items(values, names, claimed))
            return values

        _visit_table(table, first_row, collect)
        for items in columns:
            yield from items


def rewrite(source: IO[bytes], target: IO[bytes], transform: Transform) -> None:
    def replace(values: Any, names: list[str], claimed: list[str | None], nullable: bool) -> Any:
        left_out = None if nullable else b""
        marked = {
            item.context: new.data if new else left_out for item, new in transform(_items(values, names, claimed))
        }
        if not marked:
            return values
        return pa.array([marked[i] if i in marked else values[i].as_py() for i in range(len(values))], values.type)

    file = _open(source)
    metadata = dict(file.metadata.metadata or {})
    with pq.ParquetWriter(target, file.schema_arrow, store_schema=_SCHEMA_KEY in metadata, **_options(file)) as writer:
        if metadata and _SCHEMA_KEY not in metadata:
            writer.add_key_value_metadata(metadata)
        for table, first_row in _row_groups(file, only_binary=False):
            writer.write_table(_visit_table(table, first_row, replace), row_group_size=max(len(table), 1))


def _open(source: IO[bytes]) -> Any:
    with _damage_explained():
        return pq.ParquetFile(source)


def _row_groups(file: Any, only_binary: bool) -> Iterator[tuple[Any, int]]:
    columns = [field.name for field in file.schema_arrow if _holds_binary(field.type)] if only_binary else None
    first_row = 0
    for index in range(file.num_row_groups):
        with _damage_explained():
            table = file.read_row_group(index, columns, use_threads=False)
        yield table, first_row
        first_row += file.metadata.row_group(index).num_rows


def _options(file: Any) -> dict[str, Any]:
    """Write as the source was written."""
    leaves = [file.schema.column(index) for index in range(len(file.schema))]
    options = {
        "version": file.metadata.format_version,
        "use_deprecated_int96_timestamps": any(leaf.physical_type == "INT96" for leaf in leaves),
        "use_compliant_nested_type": not any(".list.item" in leaf.path for leaf in leaves),
    }
    if file.num_row_groups:
        chunks = [file.metadata.row_group(0).column(index) for index in range(len(leaves))]
        codecs = {chunk.path_in_schema: chunk.compression.replace("UNCOMPRESSED", "NONE") for chunk in chunks}
        options["compression"] = {
            path: codec.removesuffix("_RAW").removesuffix("_HADOOP") for path, codec in codecs.items()
        }
    return options


def _items(values: Any, names: list[str], claimed: list[str | None]) -> Iterator[Item]:
    for index, value in enumerate(values):
        if (data := value.as_py()) is not None and sniff.is_picture(claimed[index] or "", data[: sniff.HEAD_BYTES]):
            yield Item(names[index], data, len(data), index)


def _visit_table(table: Any, first_row: int, visit: Visit) -> Any:
    for index, field in enumerate(table.schema):
        if _holds_binary(field.type):
            chunks, row = [], first_row
            for chunk in table.column(index).chunks:
                names = [f"{field.name}/{number}" for number in range(row, row + len(chunk))]
                chunks.append(_visit(chunk, names, [None] * len(chunk), field.nullable, visit))
                row += len(chunk)
            table = table.set_column(index, field, pa.chunked_array(chunks, field.type))
    return table


def _visit(array: Any, names: list[str], claimed: list[str | None], nullable: bool, visit: Visit) -> Any:
    kind = array.type
    if not _holds_binary(kind):
        return array
    if pa.types.is_dictionary(kind):
        return _visit(array.dictionary_decode(), names, claimed, nullable, visit).dictionary_encode().cast(kind)
    if pa.types.is_struct(kind):
        if (path := kind.get_field_index("path")) >= 0 and "string" in str(kind[path].type):
            claimed = array.field(path).to_pylist()
        children = [
            _visit(
                array.field(i),
                names if f.name == "bytes" else [f"{n}/{f.name}" for n in names],
                claimed,
                f.nullable,
                visit,
            )
            for i, f in enumerate(kind)
        ]
        return pa.StructArray.from_arrays(children, fields=list(kind), mask=array.is_null())
    if _is_list(kind):
        if pa.types.is_fixed_size_list(kind):
            lengths = [kind.list_size] * len(array)
            values = array.values.slice(array.offset * kind.list_size, len(array) * kind.list_size)
        else:
            lengths, values = array.value_lengths().fill_null(0).to_pylist(), array.flatten()
        names = [f"{name}/{place}" for name, length in zip(names, lengths, strict=True) for place in range(length)]
        values = _visit(values, names, [None] * len(names), kind.value_field.nullable, visit)
        if pa.types.is_fixed_size_list(kind):
            return type(array).from_arrays(values, type=kind, mask=array.is_null())
        offsets = pa.array([0, *itertools.accumulate(lengths)], array.offsets.type)
        return type(array).from_arrays(offsets, values, type=kind, mask=array.is_null())
    return visit(array, names, claimed, nullable)


def _is_list(kind: Any) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def _holds_binary(kind: Any) -> bool:
    if pa.types.is_struct(kind):
        return any(_holds_binary(field.type) for field in kind)
    if _is_list(kind) or pa.types.is_dictionary(kind):
        return _holds_binary(kind.value_type)
    return pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_binary_view(kind)


@contextmanager
def _damage_explained() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise ShardError(f"the Parquet file is truncated or damaged ({' '.join(describe(error).split())})") from None
