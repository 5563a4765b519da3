"""Arrow streams, as Hugging Face's `save_to_disk` writes them, and Arrow files (Feather), batch by batch."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import IO, Any

import pyarrow as pa

from gpuwm.datasets.containers import tables
from gpuwm.datasets.containers.base import Container, Member, Transform, damage_explained

_FRAMES = {b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}


class Arrow(Container):
    holds_files = False

    @property
    def _is_file(self) -> bool:
        return self.blob.head.startswith(b"ARROW1")

    def members(self) -> Iterator[Member]:
        with self.blob.open() as source:
            for batch, _, first_row in self._batches(self._reader(source)):
                yield from tables.cells(batch, first_row)

    def rewrite(self, target: IO[bytes], transform: Transform) -> None:
        options = pa.ipc.IpcWriteOptions(
            compression=self._compression(), use_threads=False, emit_dictionary_deltas=True
        )
        with self.blob.open() as source, damage_explained("Arrow file", pa.ArrowException):
            reader = self._reader(source)
            with (pa.ipc.new_file if self._is_file else pa.ipc.new_stream)(
                target, reader.schema, options=options
            ) as writer:
                for batch, metadata, first_row in self._batches(reader):
                    writer.write_batch(tables.rewritten(batch, first_row, transform), custom_metadata=metadata)

    def _reader(self, source: IO[bytes]) -> Any:
        with _damage_explained():
            options = pa.ipc.IpcReadOptions(use_threads=False)
            return (pa.ipc.open_file if self._is_file else pa.ipc.open_stream)(source, options=options)

    def _batches(self, reader: Any) -> Iterator[tuple[Any, Any, int]]:
        first_row = number = 0
        while not self._is_file or number < reader.num_record_batches:
            with _damage_explained():
                try:
                    batch, metadata = (
                        reader.get_batch_with_custom_metadata(number)
                        if self._is_file
                        else reader.read_next_batch_with_custom_metadata()
                    )
                except StopIteration:
                    return
                batch.validate(full=True)  # the format is read in place, so a wrong offset would crash
            self.allowance.check(batch.nbytes)
            yield batch, metadata, first_row
            first_row, number = first_row + len(batch), number + 1

    def _compression(self) -> str | None:
        """PyArrow does not tell. A packed buffer is its size in eight bytes, and then a frame of its codec."""
        with self.blob.open() as source, _damage_explained():
            source.read(8 if self._is_file else 0)
            for message in pa.ipc.MessageReader.open_stream(source):
                if message.type != "schema" and message.body is not None and message.body.size >= 12:
                    return _FRAMES.get(message.body[8:12].to_pybytes())
        return None


def _damage_explained() -> AbstractContextManager[None]:
    return damage_explained("Arrow file", pa.ArrowException, OSError, UnicodeError, MemoryError, OverflowError)
