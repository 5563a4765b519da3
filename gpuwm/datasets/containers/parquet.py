"""Parquet files, by row group. Only the column chunks that change are encoded again, and they are read back."""

from __future__ import annotations

import bisect
import copy
import io
import itertools
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from gpuwm.datasets.blobs import Blob
from gpuwm.datasets.containers import table_values, thrift
from gpuwm.datasets.containers.base import NotOpened
from gpuwm.datasets.containers.parquet_chunks import (
    COLUMNS,
    GROUP_ROWS,
    METADATA,
    PATH,
    ROW_GROUPS,
    ROWS,
    SORTED_LEAF,
    SORTING,
    Chunk,
    ChunkWriter,
    read_footer,
)
from gpuwm.datasets.containers.tables import TableContainer, TableWriter
from gpuwm.datasets.containers.thrift import Struct

_PAGE_BYTES = 1 << 20  # as PyArrow aims for


class Parquet(TableContainer):
    def row_groups(self, first: int = 0) -> Iterator[tuple[list[Any], int]]:
        with self.blob.open() as source:
            file, _ = _opened(source, self.blob.size)
            for index in range(first, file.num_row_groups):
                self.allowance.check(file.metadata.row_group(index).total_byte_size)
                with _reading_explained():
                    batches = file.read_row_group(index, use_threads=False).to_batches()
                yield batches, index

    def groups_from(self, row: int) -> tuple[int, Iterator[tuple[list[Any], int]]]:
        if not row:
            return 0, self.row_groups()
        with self.blob.open() as source, _reading_explained():
            metadata = pq.read_metadata(source)
        counts = (metadata.row_group(index).num_rows for index in range(metadata.num_row_groups))
        starts = list(itertools.accumulate(counts, initial=0))
        first = bisect.bisect_right(starts, row) - 1
        return starts[first], self.row_groups(first)

    def writer(self, target: IO[bytes]) -> TableWriter:
        return _ParquetWriter(self.blob, target, self.keeps_lengths)


class _ParquetWriter(TableWriter):
    kind = "Parquet file"

    def __init__(self, blob: Blob, target: IO[bytes], is_plain: bool) -> None:
        super().__init__()
        self._source, self._is_plain = blob.open(), is_plain
        self._chunks = ChunkWriter(target, self._source)
        try:
            with table_values.writing_explained(self.kind):
                self._file, self._footer = _opened(self._source, blob.size)
        except BaseException:
            self.close()
            raise

    def write_group(self, batches: list[Any], changed_columns: set[int], metadata: int) -> None:
        group = self._footer[ROW_GROUPS].values[metadata]
        chunks = [Chunk(self._source, fields) for fields in group[COLUMNS].values]
        if changed := sorted(changed_columns):
            wanted = pa.Table.from_batches(batches).select(changed)
            leaves = _replace_chunks(chunks, wanted, changed, self._file, self._footer, metadata, self._is_plain)
            if order := group.get(SORTING):  # it holds only up to the first column that changed
                still_true = itertools.takewhile(lambda column: column[SORTED_LEAF] not in leaves, order.values)
                group[SORTING] = thrift.Items(thrift.STRUCT, list(still_true))
        self._chunks.add_row_group(group, chunks)

    def finish(self) -> None:
        with table_values.writing_explained(self.kind):
            self._chunks.finish(self._footer)

    def close(self) -> None:
        self._source.close()


def _opened(source: IO[bytes], size: int) -> tuple[Any, Struct]:
    with _reading_explained():
        file = pq.ParquetFile(source)
    with table_values.writing_explained("Parquet file"):
        return file, read_footer(source, size)


def _replace_chunks(
    chunks: list[Chunk], wanted: Any, columns: list[int], file: Any, footer: Struct, index: int, is_plain: bool
) -> list[int]:
    """Put in new chunks for the leaves of some columns, and return those. One that would change its type stays."""
    schema = file.schema_arrow
    counts = [_leaf_count(field.type) for field in schema]
    leaves = [sum(counts[:column]) + leaf for column in columns for leaf in range(counts[column])]
    encoded = _encoded(wanted, file.metadata.row_group(index).column(leaves[0]), is_plain)
    fresh = pa.BufferReader(encoded)
    fresh_leaves = pq.read_metadata(fresh).schema
    (fresh_group,) = read_footer(fresh, encoded.size)[ROW_GROUPS].values
    for place, (leaf, fields) in enumerate(zip(leaves, fresh_group[COLUMNS].values, strict=True)):
        if _storage(fresh_leaves.column(place)) == _storage(file.schema.column(leaf)):
            fields[METADATA][PATH] = chunks[leaf].fields[METADATA][PATH]
            chunks[leaf] = Chunk(fresh, fields)
    if not table_values.are_equal(_read_back(chunks, leaves, footer, index), wanted):
        raise NotOpened("it is a Parquet file whose values would not be written back as they are")
    return leaves


def _encoded(table: Any, like: Any, is_plain: bool) -> Any:
    """Plain chunks are not compressed, and have no statistics, which would quote their values."""
    codec = like.compression.replace("UNCOMPRESSED", "NONE").removesuffix("_RAW").removesuffix("_HADOOP")
    pq.write_table(
        table_values.table_without_views(table),
        sink := pa.BufferOutputStream(),
        row_group_size=max(len(table), 1),
        compression="NONE" if is_plain else codec,
        write_statistics=not is_plain,
        use_dictionary=False,
        write_batch_size=min(
            max(_PAGE_BYTES * len(table) // max(table.nbytes, 1), 1), 1024
        ),  # a page ends only between
        store_schema=False,
        write_page_index=like.has_offset_index,
    )
    return sink.getvalue()


def _read_back(chunks: list[Chunk], leaves: list[int], footer: Struct, index: int) -> Any:
    """Read some leaves from a file of this one row group, under the source's own schema."""
    alone, group = copy.copy(footer), copy.copy(footer[ROW_GROUPS].values[index])
    alone[ROWS], alone[ROW_GROUPS] = group[GROUP_ROWS], thrift.Items(thrift.STRUCT, [group])
    writer = ChunkWriter(buffer := io.BytesIO())
    writer.add_row_group(
        group, [Chunk(file, thrift.read_struct(thrift.struct_bytes(fields))[0]) for file, fields in chunks]
    )
    writer.finish(alone)
    reader = pq.ParquetFile(pa.py_buffer(buffer.getbuffer())).reader
    return reader.read_row_groups([0], column_indices=leaves, use_threads=False)


def _storage(leaf: Any) -> tuple[object, ...]:
    logical = str(leaf.logical_type) if leaf.physical_type != "BYTE_ARRAY" else None
    is_same_number = leaf.physical_type.startswith("INT") and (logical == "None" or "isSigned=true" in str(logical))
    return (
        leaf.physical_type,
        leaf.length,
        leaf.max_definition_level,
        leaf.max_repetition_level,
        is_same_number or logical,
    )


def _leaf_count(kind: Any) -> int:
    kind = getattr(kind, "storage_type", kind)
    return sum(_leaf_count(kind.field(index).type) for index in range(kind.num_fields)) or 1


def _reading_explained() -> AbstractContextManager[None]:
    return table_values.reading_explained("Parquet file")
