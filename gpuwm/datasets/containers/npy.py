"""NumPy's .npy, as a container of the pictures along its leading axes. Its header stays, and nothing is unpickled."""

from __future__ import annotations

import math
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, NamedTuple

import numpy as np

from gpuwm.datasets.blobs import CHUNK, Blob, Held, temporary_disk
from gpuwm.datasets.containers.base import Allowance, Container, Damaged, Member, NotOpened, Replacement, Writer
from gpuwm.datasets.shapes import picture_axes
from gpuwm.errors import PictureError
from gpuwm.images import limits, samples

MAGIC = b"\x93NUMPY"
_FLOAT_SLACK = 0.002  # of the range; scaling leaves a little beyond its ends


class NpyHeader(NamedTuple):
    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype
    length: int


def read_header(file: IO[bytes]) -> NpyHeader:
    """May raise ValueError."""
    version = np.lib.format.read_magic(file)
    try:
        read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        return NpyHeader(*read(file), file.tell())
    except Exception as error:  # the tokeniser has errors of its own
        raise ValueError("the header is damaged") from error


@dataclass(slots=True, eq=False)
class _ArrayMember(Member):
    values: np.ndarray = field(kw_only=True)  # as they are stored


class Npy(Container):
    holds_files, holds_samples = False, True

    def __init__(self, blob: Blob, allowance: Allowance) -> None:
        super().__init__(blob, allowance)
        with blob.open() as file:
            self.header = header = read_header(file)
        if header.dtype.kind not in "uif" or not (axes := picture_axes(header.shape)):
            raise NotOpened("it is an array whose pictures are flattened, or lie in records or objects")
        spare = blob.size - header.length - math.prod(header.shape) * header.dtype.itemsize
        if spare < 0:
            raise Damaged("the array is truncated")
        if spare:
            raise NotOpened("it is an array of pictures that more bytes follow")
        self.axes, self.leading, self._picture_shape = axes, header.shape[: -len(axes)], header.shape[-len(axes) :]
        try:
            limits.check_shape((self._picture_shape[axes.index("h")], self._picture_shape[axes.index("w")]))
        except PictureError as error:
            raise NotOpened(f"it is an array of pictures past a limit ({error})") from None

    def members(self) -> Iterator[_ArrayMember]:
        for row, values in enumerate(self._by_columns() if self.header.is_fortran else self._by_rows()):
            if (levels := _levels(_channels_last(values, self.axes))) is None:
                what = "a picture whose numbers lie neither from 0 to 1 nor from 0 to 255"
                yield _ArrayMember(str(row), Held(values.tobytes()), row=row, unopened=what, values=values)
            else:
                yield _ArrayMember(str(row), Held(samples.packed(levels)), row=row, values=values)

    def writer(self, target: IO[bytes]) -> _NpyWriter:
        with self.blob.open() as file:
            target.write(file.read(self.header.length))
        return _NpyWriter(target, self)

    def _by_rows(self) -> Iterator[np.ndarray]:
        size = math.prod(self._picture_shape) * self.header.dtype.itemsize
        with self.blob.open() as file:
            file.read(self.header.length)
            for _ in range(math.prod(self.leading)):
                if len(data := file.read(size)) < size:
                    raise Damaged("the array is truncated")
                yield np.frombuffer(data, self.header.dtype).reshape(self._picture_shape)

    def _by_columns(self) -> Iterator[np.ndarray]:
        """In Fortran's order each picture is strewn over all of the file, so that is mapped from a copy."""
        with temporary_disk(), tempfile.TemporaryFile() as file:
            self.blob.copy_to(file)
            file.flush()
            array = np.memmap(file, self.header.dtype, "r", self.header.length, self.header.shape, "F")
        return (np.array(array[index]) for index in np.ndindex(self.leading))


class _NpyWriter(Writer[_ArrayMember]):
    has_fixed_layout = False

    def __init__(self, target: IO[bytes], source: Npy) -> None:
        self._target, self._axes, self._indices = target, source.axes, np.ndindex(source.leading)
        self._spare: IO[bytes] | None = None
        if source.header.is_fortran:
            with temporary_disk():
                self._spare = tempfile.TemporaryFile()  # noqa: SIM115 (see `close`)
                self._array = np.memmap(self._spare, source.header.dtype, "w+", 0, source.header.shape, "F")

    def add(self, member: _ArrayMember, replacement: Replacement | None) -> None:
        """A picture that is left out turns black, so that the others keep their places beside their labels."""
        values = member.values
        if replacement is None or replacement.blob is None:
            values = np.zeros_like(values)
        elif replacement.blob is not member.blob:
            values = values.copy()
            _set_levels(_channels_last(values, self._axes), samples.unpacked(replacement.blob.read()))
        if self._spare:
            self._array[next(self._indices)] = values
        else:
            self._target.write(values.tobytes())

    def finish(self) -> None:
        if self._spare:
            self._array.flush()
            self._spare.seek(0)
            shutil.copyfileobj(self._spare, self._target, CHUNK)

    def close(self) -> None:
        if self._spare:
            self._spare.close()


def _channels_last(values: np.ndarray, axes: str) -> np.ndarray:
    """Return a view."""
    return values[..., None] if axes == "hw" else values.transpose(1, 2, 0) if axes == "chw" else values


def _levels(values: np.ndarray) -> np.ndarray | None:
    if values.dtype == np.uint8:
        return values
    if values.dtype.kind != "f":
        fits = values.min() >= 0 and (high := int(values.max())) <= 0xFFFF
        return values.astype(np.uint8 if high <= 0xFF else np.uint16) if fits else None
    levels = values.astype(np.float32) * _scale(values)
    fits = levels.min() >= -255 * _FLOAT_SLACK and levels.max() <= 255 * (1 + _FLOAT_SLACK)
    return np.rint(levels).clip(0, 255).astype(np.uint8) if fits else None


def _set_levels(values: np.ndarray, levels: np.ndarray) -> None:
    """A value whose level stays keeps all of its digits."""
    has_changed = levels != _levels(values)
    if values.dtype.kind == "f":
        values[has_changed] = levels[has_changed] / _scale(values)
    else:
        values[has_changed] = np.minimum(levels[has_changed].astype(np.int64), min(np.iinfo(values.dtype).max, 0xFFFF))


def _scale(values: np.ndarray) -> int:
    return 255 if values.max() <= 1 + _FLOAT_SLACK else 1
