"""Parquet files, by row group. Only the column chunks that change are encoded again, and they are read back."""

from __future__ import annotations

import copy
import io
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from gpuwm.datasets.containers import table_values, tables, thrift
from gpuwm.datasets.containers.base import Container, Member, NotOpened, Transform
from gpuwm.datasets.containers.parquet_chunks import (
    COLUMNS,
    GROUP_ROWS,
    METADATA,
    PATH,
    ROW_GROUPS,
    ROWS,
    Chunk,
    ChunkWriter,
    read_footer,
)
from gpuwm.datasets.containers.table_facts import as_lines
from gpuwm.datasets.containers.thrift import Struct


class Parquet(Container):
    holds_files = False

    def members(self) -> Iterator[Member]:
        for batch, first_row in tables.numbered(self.batches()):
            yield from tables.cells(batch, first_row)

    def as_text(self) -> Iterator[str]:
        return as_lines(self.batches())

    def batches(self) -> Iterator[Any]:
        with self.blob.open() as source:
            file, _ = self._open(source)
            for index in range(file.num_row_groups):
                yield from self._row_group(file, index).to_batches()

    def rewrite(self, target: IO[bytes], transform: Transform) -> None:
        with self.blob.open() as source, table_values.writing_explained("Parquet file"):
            file, footer = self._open(source)
            writer, first_row = ChunkWriter(target), 0
            for index, group in enumerate(footer[ROW_GROUPS].values):
                table = self._row_group(file, index)
                rewritten = [
                    tables.rewritten(*each, transform) for each in tables.numbered(table.to_batches(), first_row)
                ]
                chunks = [Chunk(source, fields) for fields in group[COLUMNS].values]
                if changed := sorted({column for each in rewritten for column in each.changed}):
                    wanted = pa.Table.from_batches([each.batch for each in rewritten], table.schema).select(changed)
                    del table, rewritten
                    _replace_chunks(chunks, wanted, changed, file, footer, index)
                writer.add_row_group(group, chunks)
                first_row += group[GROUP_ROWS]
            writer.finish(footer)

    def _open(self, source: IO[bytes]) -> tuple[Any, Struct]:
        with _reading_explained():
            file = pq.ParquetFile(source)
        return file, read_footer(source, self.blob.size)

    def _row_group(self, file: Any, index: int) -> Any:
        self.allowance.check(file.metadata.row_group(index).total_byte_size)
        with _reading_explained():
            return file.read_row_group(index, use_threads=False)


def _replace_chunks(
    chunks: list[Chunk], wanted: Any, columns: list[int], file: Any, footer: Struct, index: int
) -> None:
    """Put in new chunks for the leaves of some columns. A leaf that would change its type keeps its old chunk."""
    schema = file.schema_arrow
    counts = [_leaf_count(field.type) for field in schema]
    leaves = [sum(counts[:column]) + leaf for column in columns for leaf in range(counts[column])]
    encoded = _encoded(wanted, file.metadata.row_group(index).column(leaves[0]))
    fresh = pa.BufferReader(encoded)
    fresh_leaves = pq.read_metadata(fresh).schema
    (fresh_group,) = read_footer(fresh, encoded.size)[ROW_GROUPS].values
    for place, (leaf, fields) in enumerate(zip(leaves, fresh_group[COLUMNS].values, strict=True)):
        if _storage(fresh_leaves.column(place)) == _storage(file.schema.column(leaf)):
            fields[METADATA][PATH] = chunks[leaf].fields[METADATA][PATH]
            chunks[leaf] = Chunk(fresh, fields)
    if not table_values.are_equal(_read_back(chunks, leaves, footer, index), wanted):
        raise NotOpened("it is a Parquet file whose values would not be written back as they are")


def _encoded(table: Any, like: Any) -> Any:
    codec = like.compression.replace("UNCOMPRESSED", "NONE").removesuffix("_RAW").removesuffix("_HADOOP")
    pq.write_table(
        table_values.table_without_views(table),
        sink := pa.BufferOutputStream(),
        row_group_size=max(len(table), 1),
        compression=codec,
        use_dictionary=False,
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
