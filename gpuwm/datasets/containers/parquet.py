"""Parquet files, by row group, written as the source was."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from gpuwm.datasets.containers import tables
from gpuwm.datasets.containers.base import Container, Member, Transform, damage_explained

_SCHEMA_KEY = b"ARROW:schema"


class Parquet(Container):
    holds_files = False

    def members(self) -> Iterator[Member]:
        with self.blob.open() as source:
            for group in self._row_groups(_open(source)):
                for batch, first_row in group:
                    yield from tables.cells(batch, first_row)

    def rewrite(self, target: IO[bytes], transform: Transform) -> None:
        with self.blob.open() as source, damage_explained("Parquet file", pa.ArrowException):
            file = _open(source)
            metadata, schema = dict(file.metadata.metadata or {}), file.schema_arrow
            with pq.ParquetWriter(target, schema, store_schema=_SCHEMA_KEY in metadata, **_options(file)) as writer:
                if metadata and _SCHEMA_KEY not in metadata:
                    writer.add_key_value_metadata(metadata)
                for group in self._row_groups(file):
                    batches = [tables.rewritten(batch, first_row, transform) for batch, first_row in group]
                    table = pa.Table.from_batches(batches, schema)
                    writer.write_table(table, row_group_size=max(len(table), 1))

    def _row_groups(self, file: Any) -> Iterator[list[tuple[Any, int]]]:
        first_row = 0
        for index in range(file.num_row_groups):
            self.allowance.check(file.metadata.row_group(index).total_byte_size)
            with _damage_explained():
                batches = file.read_row_group(index, use_threads=False).to_batches()
            group = []
            for batch in batches:
                group.append((batch, first_row))
                first_row += len(batch)
            yield group


def _open(source: IO[bytes]) -> Any:
    with _damage_explained():
        return pq.ParquetFile(source)


def _options(file: Any) -> dict[str, Any]:
    leaves = [file.schema.column(index) for index in range(len(file.schema))]
    options = {
        "version": file.metadata.format_version,
        "use_deprecated_int96_timestamps": any(leaf.physical_type == "INT96" for leaf in leaves),
        "use_compliant_nested_type": not any(".list.item" in leaf.path for leaf in leaves),
    }
    if file.num_row_groups:
        first = file.metadata.row_group(0)
        chunks = [first.column(index) for index in range(len(leaves))]
        codecs = {chunk.path_in_schema: chunk.compression.replace("UNCOMPRESSED", "NONE") for chunk in chunks}
        options["compression"] = {
            path: codec.removesuffix("_RAW").removesuffix("_HADOOP") for path, codec in codecs.items()
        }
        options["write_page_index"] = any(chunk.has_offset_index or chunk.has_column_index for chunk in chunks)
        options["sorting_columns"] = first.sorting_columns or None
    return options


def _damage_explained() -> AbstractContextManager[None]:
    return damage_explained("Parquet file", pa.ArrowException, OSError, UnicodeError)
