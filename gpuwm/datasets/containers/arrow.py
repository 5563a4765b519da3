"""Arrow streams, as Hugging Face's `save_to_disk` writes them, and Arrow files (Feather), batch by batch."""

from __future__ import annotations

from collections.abc import Iterator
from typing import IO, Any

import pyarrow as pa

from gpuwm.datasets.blobs import Blob, Spool
from gpuwm.datasets.containers import table_values, tables
from gpuwm.datasets.containers.base import Container, Member, NotOpened, Transform
from gpuwm.datasets.containers.table_facts import as_lines

_FRAMES = {b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}
_SEARCHED = 1 << 20  # bytes, for the first packed buffer
_KIND = "Arrow file"


class Arrow(Container):
    holds_files = False

    @property
    def _is_file(self) -> bool:
        return self.blob.head.startswith(b"ARROW1")

    def members(self) -> Iterator[Member]:
        for batch, first_row in tables.numbered(self.batches()):
            yield from tables.cells(batch, first_row)

    def as_text(self) -> Iterator[str]:
        return as_lines(self.batches())

    def batches(self) -> Iterator[Any]:
        with self.blob.open() as source:
            yield from (batch for batch, _ in self._read(self._reader(source)))

    def rewrite(self, target: IO[bytes], transform: Transform) -> None:
        """The result waits on disk until it has been read back."""
        options = pa.ipc.IpcWriteOptions(
            compression=self._compression(), use_threads=False, emit_dictionary_deltas=True
        )
        written, changed, first_row = Spool(), set[int](), 0
        with self.blob.open() as source, table_values.writing_explained(_KIND):
            reader = self._reader(source)
            footer = {"metadata": reader.metadata} if getattr(reader, "metadata", None) else {}
            new = pa.ipc.new_file if self._is_file else pa.ipc.new_stream
            with new(written.file, reader.schema, options=options, **footer) as writer:
                for batch, metadata in self._read(reader):
                    result = tables.rewritten(batch, first_row, transform)
                    writer.write_batch(table_values.compacted(result.batch), custom_metadata=metadata)
                    changed |= result.changed
                    first_row += len(batch)
            if changed and not self._is_kept_in(written, changed):
                raise NotOpened("it is an Arrow file whose values would not be written back as they are")
        written.copy_to(target)

    def _is_kept_in(self, written: Blob, changed: set[int]) -> bool:
        with self.blob.open() as source, written.open() as result:
            before, after = self._reader(source), self._reader(result)
            if not before.schema.equals(after.schema, check_metadata=True):
                return False
            kept = [column for column in range(len(before.schema)) if column not in changed]
            return all(
                old_metadata == new_metadata and table_values.are_equal(old.select(kept), new.select(kept))
                for (old, old_metadata), (new, new_metadata) in zip(self._read(before), self._read(after), strict=True)
            )

    def _reader(self, source: IO[bytes]) -> Any:
        with table_values.reading_explained(_KIND):
            options = pa.ipc.IpcReadOptions(use_threads=False)
            return (pa.ipc.open_file if self._is_file else pa.ipc.open_stream)(source, options=options)

    def _read(self, reader: Any) -> Iterator[tuple[Any, Any]]:
        """Yield each batch with its metadata."""
        number = 0
        while not self._is_file or number < reader.num_record_batches:
            with table_values.reading_explained(_KIND):
                try:
                    batch, metadata = (
                        reader.get_batch_with_custom_metadata(number)
                        if self._is_file
                        else reader.read_next_batch_with_custom_metadata()
                    )
                except StopIteration:
                    return
                batch.validate(full=True)  # the format is read in place, so a wrong offset would crash
            self.allowance.check(batch.get_total_buffer_size())
            yield batch, metadata
            number += 1

    def _compression(self) -> str | None:
        """PyArrow does not tell. A packed buffer is its size in eight bytes, and then a frame of its codec."""
        with self.blob.open() as source:
            start = source.read(_SEARCHED)
        for frame, codec in _FRAMES.items():
            at = start.find(frame)
            if at >= 8 and at % 8 == 0 and start[at - 3 : at] == bytes(3):
                return codec
        return None
