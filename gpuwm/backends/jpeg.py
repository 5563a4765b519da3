"""Baseline JPEG for a whole batch: the interface, and the CPU's way through kernels/jpeg/batch.h."""

from __future__ import annotations

import ctypes
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gpuwm.arrays import Table
from gpuwm.backends.declarations import declared_kernels, inlined_source
from gpuwm.backends.libraries import cpu_levels, load_library
from gpuwm.backends.planes import Planes, lay_out
from gpuwm.errors import GpuwmError

MOST_CHANGED = 32  # coefficients of a luma block
NO_DITHER = Table([0], np.uint8)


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
    coarsest_steps: list[int]


class JpegLibrary:
    def __init__(self, level: str) -> None:
        self.loaded = load_library("jpeg", level)
        self._entries = declared_kernels(inlined_source(["jpeg/batch.h"]))
        for name, parameters in self._entries.items():
            getattr(self.loaded, name).argtypes = [each.ctype for each in parameters]
        self._idle: list[int] = []

    def call(self, name: str, *arguments: Any) -> None:
        for parameter, argument in zip(self._entries[name], arguments, strict=True):
            parameter.check(name, argument, np.ndarray)
        if getattr(self.loaded, name)(*(each if isinstance(each, int) else each.ctypes.data for each in arguments)):
            raise MemoryError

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
        fields = len(JpegHeader._fields)
        table = np.zeros((len(files), fields + MOST_CHANGED), np.int64)
        with self.workspace() as handle:
            self.call("jpeg_read_headers", handle, len(files), sources_of(files), table)
        return [JpegHeader._make([*row[1:fields], row[fields:]]) if row[0] else None for row in table.tolist()]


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
    """The coefficients of a batch of files, on the backend's device. A member is a file's place in the batch."""

    luma: Planes  # as a viewer shows the sources
    ends: list[int]  # of each picture in its file; 0 for one that is damaged or unusual, of which nothing else holds

    def __init__(self, library: JpegLibrary, handle: int, files: Sequence[bytes]) -> None:
        self._library, self._handle, self._files = library, handle, files

    @abstractmethod
    def requantise(
        self, members: Sequence[int], wanted: Planes, shown: Planes, carriers: int, dither: Table | None, out: Planes
    ) -> None:
        """Move luma's DC and first ACs from the shown planes toward the wanted, and render the result into `out`."""

    @abstractmethod
    def restore(self, members: Sequence[int]) -> None:
        """Go back to the sources' coefficients. From then on they are kept, so that this is quick."""

    @abstractmethod
    def encode(self, members: Sequence[int], optimise: bool) -> list[memoryview]:
        """Return each one's tables and scan, to its end marker. They last until the next call."""

    def _written(self, entry: str, members: Sequence[int], *arguments: Any) -> list[memoryview]:
        table = np.zeros(len(members) + 1, np.int64)
        self._library.call(entry, self._handle, len(members), np.array(members, np.int64), *arguments, table)
        *ends, address = table.tolist()
        output = memoryview((ctypes.c_char * ends[-1]).from_address(address))
        return [output[start + len(b"\xff\xd8") : end] for start, end in zip([0, *ends], ends, strict=False)]


class HostJpegs(DecodedJpegs):
    def __init__(
        self, library: JpegLibrary, handle: int, files: Sequence[bytes], headers: Sequence[JpegHeader]
    ) -> None:
        super().__init__(library, handle, files)
        layout, size = lay_out(tuple((header.height, header.width) for header in headers))
        self.luma, ends = Planes(np.empty(size, np.uint8), layout), np.zeros(len(files), np.int64)
        library.call("jpeg_decode_batch", handle, len(files), sources_of(files), layout.table, self.luma.data, ends)
        self.ends = ends.tolist()

    def requantise(
        self, members: Sequence[int], wanted: Planes, shown: Planes, carriers: int, dither: Table | None, out: Planes
    ) -> None:
        change = wanted.table, wanted.data, shown.table, shown.data
        rounding = carriers, int(dither is not None), (dither or NO_DITHER).host
        chosen = len(members), np.array(members, np.int64)
        self._library.call("jpeg_requantise_batch", self._handle, *chosen, *change, *rounding, out.table, out.data)

    def restore(self, members: Sequence[int]) -> None:
        self._library.call("jpeg_restore_batch", self._handle, len(members), np.array(members, np.int64))

    def encode(self, members: Sequence[int], optimise: bool) -> list[memoryview]:
        return self._written("jpeg_encode_batch", members, int(optimise))
