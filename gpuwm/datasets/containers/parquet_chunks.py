"""Writing a Parquet file from the column chunks of others, as bytes. The numbers are fields of parquet.thrift."""

from __future__ import annotations

import struct
from typing import IO, NamedTuple

from gpuwm.datasets.blobs import CHUNK, Spool, announce_source
from gpuwm.datasets.containers import thrift
from gpuwm.datasets.containers.base import Damaged, NotOpened
from gpuwm.datasets.containers.thrift import Struct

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
        (length,) = struct.unpack("<I", _read(file, size - 8, 4))
        footer = thrift.read_struct(_read(file, size - 8 - length, length))[0]
    except (ValueError, IndexError, RecursionError) as error:
        raise NotOpened(f"it is a Parquet file with a footer of an unknown form ({error})") from None
    if _ENCRYPTION in footer:
        raise NotOpened("it is a Parquet file with encrypted columns")
    if any(chunk.get(_FILE_PATH) for group in footer[ROW_GROUPS].values for chunk in group[COLUMNS].values):
        raise NotOpened("it is a Parquet file whose columns lie in other files")
    return footer


class ChunkWriter:
    def __init__(self, target: IO[bytes], source: IO[bytes] | None = None) -> None:
        self._target, self._source, self._position = target, source, 0
        self._indexes = Spool(CHUNK)  # they follow all row groups
        self._index_places: list[tuple[Struct, int]] = []
        self._write(_MAGIC)

    def add_row_group(self, group: Struct, chunks: list[Chunk]) -> None:
        """`group` and the chunks' fields are corrected in place."""
        start = self._position
        for chunk in chunks:
            self._add_chunk(chunk)
        group[COLUMNS] = thrift.Items(thrift.STRUCT, [chunk.fields for chunk in chunks])
        group[_UNPACKED_BYTES] = sum(chunk.fields[METADATA][_UNPACKED_SIZE] for chunk in chunks)
        for number, value in ((_GROUP_OFFSET, start), (_PACKED_BYTES, self._position - start)):
            if number in group:
                group[number] = value

    def finish(self, footer: Struct) -> None:
        for fields, number in self._index_places:
            fields[number] += self._position
        self._indexes.copy_to(self._target)
        encoded = thrift.struct_bytes(footer)
        self._write(encoded + struct.pack("<I", len(encoded)) + _MAGIC)

    def _add_chunk(self, chunk: Chunk) -> None:
        file, fields = chunk
        metadata = fields[METADATA]
        pages = [number for number in (_DATA_PAGE, _INDEX_PAGE, _DICTIONARY_PAGE) if metadata.get(number, 0) > 0]
        start = min((metadata[number] for number in pages), default=0)
        shift = self._position - start
        announce_source(self._target, start if file is self._source else None, metadata[_PACKED_SIZE])
        for offset in range(0, metadata[_PACKED_SIZE], CHUNK):
            self._write(_read(file, start + offset, min(CHUNK, metadata[_PACKED_SIZE] - offset)))
        for number in pages:
            metadata[number] += shift
        if fields.get(_CHUNK_OFFSET):
            fields[_CHUNK_OFFSET] += shift

        if _COLUMN_INDEX in fields:
            self._add_index(fields, _COLUMN_INDEX, _read(file, fields[_COLUMN_INDEX], fields[_COLUMN_INDEX + 1]))
        if _OFFSET_INDEX in fields:
            index = thrift.read_struct(_read(file, fields[_OFFSET_INDEX], fields[_OFFSET_INDEX + 1]))[0]
            for page in index[1].values:
                page[1] += shift
            self._add_index(fields, _OFFSET_INDEX, thrift.struct_bytes(index))
        if _BLOOM in metadata:
            file.seek(metadata[_BLOOM])
            header, header_size = thrift.read_struct(file.read(_LONGEST_BLOOM_HEADER))
            self._add_index(metadata, _BLOOM, _read(file, metadata[_BLOOM], header_size + header[1]))

    def _add_index(self, fields: Struct, number: int, content: bytes) -> None:
        fields[number] = self._indexes.size
        fields.put(number + 1, thrift.I32, len(content))
        self._indexes.file.write(content)
        self._index_places.append((fields, number))

    def _write(self, data: bytes) -> None:
        self._target.write(data)
        self._position += len(data)


def _read(file: IO[bytes], position: int, count: int) -> bytes:
    if position >= 0 and count >= 0:
        file.seek(position)
        if len(data := file.read(count)) == count:
            return data
    raise Damaged("the Parquet file is truncated or damaged (its footer points outside it)")
