"""Arrow streams, as Hugging Face's `save_to_disk` writes them, and Arrow files (Feather), batch by batch."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc

from gpuwm.datasets.blobs import Blob, Spool
from gpuwm.datasets.containers import tables
from gpuwm.datasets.containers.base import NotOpened
from gpuwm.datasets.containers.tables import TableContainer, TableWriter

_FRAMES = {b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}
_SEARCHED = 1 << 20  # bytes, for the first packed buffer
_KIND = "Arrow file"


class Arrow(TableContainer):
    @property
    def is_file(self) -> bool:
        return self.blob.head.startswith(b"ARROW1")

    def row_groups(self) -> Iterator[tuple[list[Any], Any]]:
        with self.blob.open() as source:
            yield from (([batch], metadata) for batch, metadata in self.read(self.reader(source)))

    def writer(self, target: IO[bytes]) -> TableWriter:
        return _ArrowWriter(self, target)

    def reader(self, source: IO[bytes]) -> Any:
        with tables.reading_explained(_KIND):
            options = pa.ipc.IpcReadOptions(use_threads=False)
            return (pa.ipc.open_file if self.is_file else pa.ipc.open_stream)(source, options=options)

    def read(self, reader: Any) -> Iterator[tuple[Any, Any]]:
        """Yield each batch with its metadata."""
        number = 0
        while not self.is_file or number < reader.num_record_batches:
            with tables.reading_explained(_KIND):
                try:
                    batch, metadata = (
                        reader.get_batch_with_custom_metadata(number)
                        if self.is_file
                        else reader.read_next_batch_with_custom_metadata()
                    )
                except StopIteration:
                    return
                batch.validate(full=True)  # the format is read in place, so a wrong offset would crash
            self.allowance.check(batch.get_total_buffer_size())
            yield batch, metadata
            number += 1


class _ArrowWriter(TableWriter):
    """The result waits on disk until it has been read back."""

    kind = _KIND

    def __init__(self, table: Arrow, target: IO[bytes]) -> None:
        super().__init__()
        self._table = table
        self._target = target
        self._written = Spool()
        self._changed = set[int]()
        self._dictionaries: dict[int, Any] = {}  # by column, as written so far
        codec = None if table.keeps_lengths else _compression(table.blob)
        options = pa.ipc.IpcWriteOptions(compression=codec, use_threads=False, emit_dictionary_deltas=True)
        with table.blob.open() as source, tables.writing_explained(_KIND):
            reader = table.reader(source)
            if table.is_file and not hasattr(reader, "metadata") and _has_footer_metadata(source, table.blob.size):
                raise NotOpened("it is an Arrow file whose footer has metadata, which needs a newer PyArrow", True)
            footer = {"metadata": reader.metadata} if getattr(reader, "metadata", None) else {}
            new = pa.ipc.new_file if table.is_file else pa.ipc.new_stream
            self._batches = new(self._written.file, reader.schema, options=options, **footer)

    def write_group(self, batches: list[Any], changed_columns: set[int], metadata: Any) -> None:
        self.has_fixed_layout &= not re.search(r"view|dictionary<values=\w*binary|run_end", str(batches[0].schema))
        self._batches.write_batch(self._with_grown_dictionaries(tables.compacted(batches[0])), custom_metadata=metadata)
        self._changed |= changed_columns

    def finish(self) -> None:
        with tables.writing_explained(_KIND):
            self._batches.close()
            if self._changed and not self._is_all_else_kept():
                raise NotOpened("it is an Arrow file whose values would not be written back as they are")
        self._written.copy_to(self._target)

    def close(self) -> None:
        with suppress(pa.ArrowException):  # it is closed already, or the fault that ends it is on its way up
            self._batches.close()

    def _with_grown_dictionaries(self, batch: Any) -> Any:
        """A file may only add to a column's dictionary, where a stream may replace it."""
        for index, column in enumerate(batch.columns if self._table.is_file else ()):
            if not pa.types.is_dictionary(kind := column.type):
                continue
            known = self._dictionaries.setdefault(index, column.dictionary)
            if not column.dictionary.slice(0, len(known)).equals(known):
                indices = pc.add(column.indices.cast(pa.int64()), len(known)).cast(kind.index_type)
                words = pa.concat_arrays([known, column.dictionary])
                column = pa.DictionaryArray.from_arrays(indices, words, ordered=kind.ordered)
                batch = batch.set_column(index, batch.schema[index], column)
            self._dictionaries[index] = column.dictionary
        return batch

    def _is_all_else_kept(self) -> bool:
        table = self._table
        with table.blob.open() as source, self._written.open() as result:
            before, after = table.reader(source), table.reader(result)
            if not before.schema.equals(after.schema, check_metadata=True):
                return False
            kept = [column for column in range(len(before.schema)) if column not in self._changed]
            return all(
                old_metadata == new_metadata and tables.are_equal(old.select(kept), new.select(kept))
                for (old, old_metadata), (new, new_metadata) in zip(table.read(before), table.read(after), strict=True)
            )


def _has_footer_metadata(source: IO[bytes], size: int) -> bool:
    """The footer is a FlatBuffers table, whose fifth field that is. Its length and six letters end the file."""
    source.seek(size - 10)
    source.seek(size - 10 - (length := int.from_bytes(source.read(4), "little")))
    footer = source.read(length)
    (table,) = struct.unpack_from("<I", footer)
    fields = table - struct.unpack_from("<i", footer, table)[0]
    if struct.unpack_from("<H", footer, fields)[0] < 14 or not (at := struct.unpack_from("<H", footer, fields + 12)[0]):
        return False
    return bool(struct.unpack_from("<I", footer, table + at + struct.unpack_from("<I", footer, table + at)[0])[0])


def _compression(blob: Blob) -> str | None:
    """PyArrow does not tell. A packed buffer is its size in eight bytes, and then a frame of its codec."""
    with blob.open() as source:
        start = source.read(_SEARCHED)
    for frame, codec in _FRAMES.items():
        at = start.find(frame)
        if at >= 8 and at % 8 == 0 and start[at - 3 : at] == bytes(3):
            return codec
    return None
