"""Parquet files, by row group. Only the column chunks that change are encoded again, and they are read back."""

from __future__ import annotations

import bisect
import copy
import io
import itertools
import struct
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import IO, Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from gpuwm.datasets.blobs import CHUNK, Blob, Spool, announce_source
from gpuwm.datasets.containers import tables
from gpuwm.datasets.containers.base import Damaged, NotOpened, read_varint, varint_bytes
from gpuwm.datasets.containers.tables import TableContainer, TableWriter

TRUE, FALSE, BYTE, I16, I32, I64, DOUBLE, BINARY, LIST, SET, MAP, STRUCT, UUID = range(1, 14)
_FIXED_SIZES = {BYTE: 1, DOUBLE: 8, UUID: 16, TRUE: 1, FALSE: 1}  # a boolean takes a byte only in a list


class Items(NamedTuple):
    kind: int
    values: list[Any]


class Struct(dict[int, Any]):
    """Values by field number."""

    def __init__(self) -> None:
        self.kinds: dict[int, int] = {}

    def put(self, number: int, kind: int, value: Any) -> None:
        self.kinds[number], self[number] = kind, value


def read_struct(data: bytes, position: int = 0) -> tuple[Struct, int]:
    """Return it, and where it ends. May raise ValueError or IndexError."""
    fields = Struct()
    number = 0
    while header := data[position]:
        step, kind = divmod(header, 16)
        number, position = (number + step, position + 1) if step else _read(data, position + 1, I16)
        value, position = (None, position) if kind in (TRUE, FALSE) else _read(data, position, kind)
        fields.put(number, kind, value)
    return fields, position + 1


def struct_bytes(fields: Struct) -> bytes:
    parts = []
    last = 0
    for number in sorted(fields):
        kind = fields.kinds[number]
        step = number - last
        parts.append(bytes([step << 4 | kind]) if 0 < step < 16 else bytes([kind]) + _bytes(number, I16))
        if kind not in (TRUE, FALSE):
            parts.append(_bytes(fields[number], kind))
        last = number
    return b"".join([*parts, b"\0"])


def _read(data: bytes, position: int, kind: int) -> tuple[Any, int]:
    if kind in (I16, I32, I64):
        zigzag, position = read_varint(data, position)
        return zigzag >> 1 ^ -(zigzag & 1), position
    if kind == STRUCT:
        return read_struct(data, position)
    if kind in (LIST, SET):
        count, item_kind = divmod(data[position], 16)
        count, position = read_varint(data, position + 1) if count == 15 else (count, position + 1)
        items = Items(item_kind, [])
        for _ in range(min(count, len(data))):
            value, position = _read(data, position, item_kind)
            items.values.append(value)
        return items, position
    if kind != BINARY and kind not in _FIXED_SIZES:
        raise ValueError(f"a field is of Thrift type {kind}")
    size, position = read_varint(data, position) if kind == BINARY else (_FIXED_SIZES[kind], position)
    return data[position : position + size], position + size


def _bytes(value: Any, kind: int) -> bytes:
    if kind in (I16, I32, I64):
        return varint_bytes(value << 1 ^ value >> 63)
    if kind == STRUCT:
        return struct_bytes(value)
    if kind in (LIST, SET):
        count = len(value.values)
        header = bytes([min(count, 15) << 4 | value.kind]) + (varint_bytes(count) if count >= 15 else b"")
        return header + b"".join(_bytes(each, value.kind) for each in value.values)
    return varint_bytes(len(value)) + value if kind == BINARY else value


_MAGIC = b"PAR1"
ROWS, ROW_GROUPS, _ENCRYPTION = 3, 4, 8  # of the footer
COLUMNS, _UNPACKED_BYTES, GROUP_ROWS, _GROUP_OFFSET, _PACKED_BYTES = 1, 2, 3, 5, 6  # of a row group
SORTING, SORTED_LEAF = 4, 1  # of a row group, and of each column in that
_FILE_PATH, _CHUNK_OFFSET, METADATA = 1, 2, 3  # of a chunk
_OFFSET_INDEX, _COLUMN_INDEX = 4, 6  # of a chunk; the next field has the index's length
PATH, _UNPACKED_SIZE, _PACKED_SIZE = 3, 6, 7  # of its metadata, and so are these:
_DATA_PAGE, _INDEX_PAGE, _DICTIONARY_PAGE, _BLOOM = 9, 10, 11, 14
_LONGEST_BLOOM_HEADER = 256


class Chunk(NamedTuple):
    file: IO[bytes]
    fields: Struct


def read_footer(file: IO[bytes], size: int) -> Struct:
    try:
        (length,) = struct.unpack("<I", _read_at(file, size - 8, 4))
        footer = read_struct(_read_at(file, size - 8 - length, length))[0]
    except (ValueError, IndexError, RecursionError) as error:
        raise NotOpened(f"it is a Parquet file with a footer of an unknown form ({error})") from None
    if _ENCRYPTION in footer:
        raise NotOpened("it is a Parquet file with encrypted columns")
    if any(chunk.get(_FILE_PATH) for group in footer[ROW_GROUPS].values for chunk in group[COLUMNS].values):
        raise NotOpened("it is a Parquet file whose columns lie in other files")
    return footer


class ChunkWriter:
    def __init__(self, target: IO[bytes], source: IO[bytes] | None = None) -> None:
        self._target = target
        self._source = source
        self._position = 0
        self._indexes = Spool(CHUNK)  # they follow all row groups
        self._index_places: list[tuple[Struct, int]] = []
        self._write(_MAGIC)

    def add_row_group(self, group: Struct, chunks: list[Chunk]) -> None:
        """`group` and the chunks' fields are corrected in place."""
        start = self._position
        for chunk in chunks:
            self._add_chunk(chunk)
        group[COLUMNS] = Items(STRUCT, [chunk.fields for chunk in chunks])
        group[_UNPACKED_BYTES] = sum(chunk.fields[METADATA][_UNPACKED_SIZE] for chunk in chunks)
        for number, value in ((_GROUP_OFFSET, start), (_PACKED_BYTES, self._position - start)):
            if number in group:
                group[number] = value

    def finish(self, footer: Struct) -> None:
        for fields, number in self._index_places:
            fields[number] += self._position
        self._indexes.copy_to(self._target)
        encoded = struct_bytes(footer)
        self._write(encoded + struct.pack("<I", len(encoded)) + _MAGIC)

    def _add_chunk(self, chunk: Chunk) -> None:
        file, fields = chunk
        metadata = fields[METADATA]
        pages = [number for number in (_DATA_PAGE, _INDEX_PAGE, _DICTIONARY_PAGE) if metadata.get(number, 0) > 0]
        start = min((metadata[number] for number in pages), default=0)
        shift = self._position - start
        announce_source(self._target, start if file is self._source else None, metadata[_PACKED_SIZE])
        for offset in range(0, metadata[_PACKED_SIZE], CHUNK):
            self._write(_read_at(file, start + offset, min(CHUNK, metadata[_PACKED_SIZE] - offset)))
        for number in pages:
            metadata[number] += shift
        if fields.get(_CHUNK_OFFSET):
            fields[_CHUNK_OFFSET] += shift

        if _COLUMN_INDEX in fields:
            self._add_index(fields, _COLUMN_INDEX, _read_at(file, fields[_COLUMN_INDEX], fields[_COLUMN_INDEX + 1]))
        if _OFFSET_INDEX in fields:
            index = read_struct(_read_at(file, fields[_OFFSET_INDEX], fields[_OFFSET_INDEX + 1]))[0]
            for page in index[1].values:
                page[1] += shift
            self._add_index(fields, _OFFSET_INDEX, struct_bytes(index))
        if _BLOOM in metadata:
            file.seek(metadata[_BLOOM])
            header, header_size = read_struct(file.read(_LONGEST_BLOOM_HEADER))
            self._add_index(metadata, _BLOOM, _read_at(file, metadata[_BLOOM], header_size + header[1]))

    def _add_index(self, fields: Struct, number: int, content: bytes) -> None:
        fields[number] = self._indexes.size
        fields.put(number + 1, I32, len(content))
        self._indexes.file.write(content)
        self._index_places.append((fields, number))

    def _write(self, data: bytes) -> None:
        self._target.write(data)
        self._position += len(data)


def _read_at(file: IO[bytes], position: int, count: int) -> bytes:
    if position >= 0 and count >= 0:
        file.seek(position)
        if len(data := file.read(count)) == count:
            return data
    raise Damaged("the Parquet file is truncated or damaged (its footer points outside it)")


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
        self._source = blob.open()
        self._is_plain = is_plain
        self._chunks = ChunkWriter(target, self._source)
        try:
            with tables.writing_explained(self.kind):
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
                group[SORTING] = Items(STRUCT, list(still_true))
        self._chunks.add_row_group(group, chunks)

    def finish(self) -> None:
        with tables.writing_explained(self.kind):
            self._chunks.finish(self._footer)

    def close(self) -> None:
        self._source.close()


def _opened(source: IO[bytes], size: int) -> tuple[Any, Struct]:
    with _reading_explained():
        file = pq.ParquetFile(source)
    with tables.writing_explained("Parquet file"):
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
    if not tables.are_equal(_read_back(chunks, leaves, footer, index), wanted):
        raise NotOpened("it is a Parquet file whose values would not be written back as they are")
    return leaves


def _encoded(table: Any, like: Any, is_plain: bool) -> Any:
    """Plain chunks are not compressed, and have no statistics, which would quote their values."""
    codec = like.compression.replace("UNCOMPRESSED", "NONE").removesuffix("_RAW").removesuffix("_HADOOP")
    codec = "LZ4" if codec == "UNKNOWN" else codec  # PyArrow has no name for the older LZ4, which it reads
    pq.write_table(
        tables.table_without_views(table),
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
    alone = copy.copy(footer)
    group = copy.copy(footer[ROW_GROUPS].values[index])
    alone[ROWS] = group[GROUP_ROWS]
    alone[ROW_GROUPS] = Items(STRUCT, [group])
    writer = ChunkWriter(buffer := io.BytesIO())
    writer.add_row_group(group, [Chunk(file, read_struct(struct_bytes(fields))[0]) for file, fields in chunks])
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
    return tables.reading_explained("Parquet file")
