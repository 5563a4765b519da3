"""JPEG for a whole batch: the interface, and the CPU's way through kernels/jpeg/batch.h."""

from __future__ import annotations

import ctypes
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gpuwm.arrays import Array, Table
from gpuwm.backends.base import Backend
from gpuwm.backends.declarations import check_arguments
from gpuwm.backends.libraries import Library, cpu_levels
from gpuwm.backends.planes import Heads, Planes, Shape, lay_out_heads, quantisations_of
from gpuwm.errors import GpuwmError, PictureError

MOST_CHANGED = 32  # coefficients of a luma block
NO_DITHER = Table([0], np.uint8)
_DAMAGED, _NO_MEMORY = 1, 3  # see `Status` in kernels/jpeg/jpeg.cpp
_LONGEST_MESSAGE = 200


class Purpose(IntEnum):
    """What a batch is decoded for. The first two give luma, and the last gives heads."""

    READING = 0  # what is left of a damaged file is taken too, and nothing can be changed
    PIXELS = 1
    HEADS = 2


class JpegHeader(NamedTuple):
    """The twin of `JpegHeader` in kernels/jpeg/batch.h."""

    fits_device: int
    height: int
    width: int
    metadata_end: int
    longest_metadata: int
    scan_start: int
    segments: int
    step_sum: int


class JpegLibrary(Library):
    def __init__(self, level: str) -> None:
        super().__init__("jpeg", level, ["jpeg/batch.h"])
        self._idle: list[int] = []

    def call(self, name: str, *arguments: Any) -> None:
        check_arguments(name, self.entries[name], arguments, np.ndarray)
        status = self.status_of(name, arguments)
        if status == _NO_MEMORY:
            raise MemoryError
        if status:
            text = np.zeros(_LONGEST_MESSAGE, np.uint8)
            self.call("jpeg_last_message", arguments[0], text)
            message = text.tobytes().partition(b"\0")[0].decode(errors="replace")
            what = "the file is truncated or damaged" if status == _DAMAGED else "libjpeg cannot handle it"
            raise PictureError(f"{what} ({message})")

    @contextmanager
    def workspace(self) -> Iterator[int]:
        """Lend a `JpegBatch`, with the memory that it has kept."""
        try:
            handle = self._idle.pop()
        except IndexError:
            self.call("jpeg_new_batch", made := np.zeros(1, np.int64))
            handle = int(made[0])
        try:
            yield handle
        finally:
            self.call("jpeg_end_batch", handle)
            self._idle.append(handle)

    def read_headers(self, files: Sequence[bytes]) -> list[JpegHeader | None]:
        """Return None for all but baseline files of grey or YCbCr, with one scan and full-size luma."""
        table = np.zeros((len(files), 1 + len(JpegHeader._fields)), np.int64)
        with self.workspace() as handle:
            self.call("jpeg_read_headers", handle, len(files), sources_of(files), table)
        return [JpegHeader._make(row[1:]) if row[0] else None for row in table.tolist()]


@cache
def jpeg_library(level: str | None) -> JpegLibrary | str:
    """Return the native JPEG library, or the reason why there is none."""
    try:
        return JpegLibrary(level or cpu_levels()[-1])
    except GpuwmError as error:
        return str(error)


def sources_of(files: Sequence[bytes]) -> np.ndarray:
    """Return the address and the size of each. They last as long as the files do."""
    addresses = np.frombuffer(bytes((ctypes.c_char_p * len(files))(*files)), np.int64)
    return np.column_stack([addresses, np.fromiter(map(len, files), np.int64, len(files))])


class DecodedJpegs(ABC):
    """The coefficients of a batch of files. A member is a file's place in it. Planes are on the backend's device."""

    luma: Planes  # as a viewer shows the sources, unless the purpose is heads
    heads: Heads  # of the sources, if it is

    def __init__(self, backend: Backend, library: JpegLibrary, handle: int, shapes: Sequence[Shape]) -> None:
        self._backend = backend
        self._library = library
        self._handle = handle
        self._shapes = shapes
        self._table = np.zeros((len(shapes), 3 + MOST_CHANGED), np.int64)  # of `DecodedJpeg`
        self.is_loaded, self.ends, self.has_heads = self._table.T[:3]
        self.steps = self._table[:, 3:]

    @abstractmethod
    def set_heads(self, members: Sequence[int], heads: Array) -> None:
        """Give them the heads in a buffer that is laid out as that of the sources."""

    @abstractmethod
    def render(self, members: Sequence[int]) -> Planes:
        """Return the luma that a viewer would now show."""

    @abstractmethod
    def requantise(
        self, members: Sequence[int], wanted: Planes, shown: Planes, carriers: int, dither: Table | None
    ) -> Planes:
        """Move luma's DC and first ACs from the shown planes toward the wanted, and render the result."""

    @abstractmethod
    def restore(self, members: Sequence[int]) -> None:
        """Undo `requantise`. From then on the sources' coefficients are kept, so that this is quick."""

    @abstractmethod
    def encode(self, members: Sequence[int], optimise: bool) -> list[memoryview]:
        """Return each one's tables and scans, to its end marker. They last until the next call."""

    def _call(self, entry: str, members: Sequence[int], *arguments: Any) -> None:
        self._library.call(entry, self._handle, len(members), np.array(members, np.int64), *arguments)

    def _written(self, entry: str, members: Sequence[int], *arguments: Any) -> list[memoryview]:
        table = np.zeros(len(members) + 1, np.int64)
        self._call(entry, members, *arguments, table)
        *ends, address = table.tolist()
        output = memoryview((ctypes.c_char * ends[-1]).from_address(address))
        return [output[start + len(b"\xff\xd8") : end] for start, end in zip([0, *ends], ends, strict=False)]


class HostJpegs(DecodedJpegs):
    """Any file that libjpeg can handle, for any backend. A damaged one raises PictureError, unless it is only read."""

    short_way = True  # without it libjpeg does all, which the tests compare with

    def __init__(
        self,
        backend: Backend,
        library: JpegLibrary,
        handle: int,
        files: Sequence[bytes],
        shapes: Sequence[Shape],
        purpose: Purpose,
    ) -> None:
        super().__init__(backend, library, handle, shapes)
        self._files = files  # the library reads them again
        self._heads_in_use: dict[int, np.ndarray] = {}
        how = len(files), sources_of(files), int(purpose), int(self.short_way)
        if purpose is Purpose.HEADS:
            layout, size = lay_out_heads(shapes)
            heads = backend.pinned(2 * size).view(np.int16)
            library.call("jpeg_decode_batch", handle, *how, layout.table, np.empty(0, np.uint8), heads, self._table)
            self.heads = Heads(Planes(backend.upload(heads), layout), quantisations_of(self.steps))
        else:
            luma = backend.staged(shapes)
            library.call("jpeg_decode_batch", handle, *how, luma.table, luma.data, np.empty(0, np.int16), self._table)
            self.luma = backend.to_device(luma)

    def set_heads(self, members: Sequence[int], heads: Array) -> None:
        on_host = self._backend.download(heads)
        self._heads_in_use.update(dict.fromkeys(members, on_host))
        self._call("jpeg_set_heads_batch", members, self.heads.planes.table[members], on_host)

    def render(self, members: Sequence[int]) -> Planes:
        out = self._backend.staged([self._shapes[member] for member in members])
        self._call("jpeg_render_batch", members, out.table, out.data)
        return self._backend.to_device(out)

    def requantise(
        self, members: Sequence[int], wanted: Planes, shown: Planes, carriers: int, dither: Table | None
    ) -> Planes:
        out = self._backend.staged(wanted.shapes)
        after, before = self._backend.download_all(wanted.data, shown.data)
        change = wanted.table, after, shown.table, before
        rounding = carriers, int(dither is not None), (dither or NO_DITHER).host
        self._call("jpeg_requantise_batch", members, *change, *rounding, out.table, out.data)
        return self._backend.to_device(out)

    def restore(self, members: Sequence[int]) -> None:
        self._call("jpeg_restore_batch", members)

    def encode(self, members: Sequence[int], optimise: bool) -> list[memoryview]:
        return self._written("jpeg_encode_batch", members, int(optimise))
