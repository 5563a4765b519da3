"""NumPy's .npy, as a container of pictures. Its header stays, and nothing is unpickled.

Axes and range are worked out once for the whole array. Unless both are plain or stated, it is not opened for marking.
"""

from __future__ import annotations

import math
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import IO, Any, NamedTuple

import numpy as np

from gpuwm.datasets.blobs import CHUNK, Blob, Held, temporary_disk
from gpuwm.datasets.containers.base import Allowance, Container, Damaged, Member, NotOpened, Replacement, Writer
from gpuwm.datasets.patterns import ArrayFormat
from gpuwm.datasets.shapes import guessed_axes, likely_axes, roughness
from gpuwm.errors import PictureError
from gpuwm.images import limits, samples, sniff

MAGIC = b"\x93NUMPY"
_OVERSHOOT = 0.25  # of the range; more than a cubic resize leaves at the hardest edge
_LEAST_USED = 0.25  # of a range that is only inferred; depth in metres is no dark picture from 0 to 255
# Of `roughness`. Busy photos of 16 pixels have 0.4, and their two sides are within a factor of three.
_ROUGHEST, _MOST_UNEVEN = 0.65, 4
_SAMPLED_BYTES = 4 * CHUNK
_LEAST_KEPT = 0.99  # of levels, on the way into the stored type and back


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
    holds_files = False
    holds_samples = True

    def __init__(self, blob: Blob, allowance: Allowance, stated: ArrayFormat | None) -> None:
        """With nothing `stated` it is only read, and then the best guess will do."""
        super().__init__(blob, allowance)
        with blob.open() as file:
            self.header = header = read_header(file)
        if header.dtype.kind not in "uif":
            raise NotOpened("it is an array whose pictures lie in records or objects")
        if header.dtype.itemsize == 1 and sniff.format_of(blob.head[header.length :]):
            raise NotOpened("it is an array of encoded pictures")
        spare = blob.size - header.length - math.prod(header.shape) * header.dtype.itemsize
        if spare < 0:
            raise Damaged("the array is truncated")
        if spare:
            raise NotOpened("it is an array of pictures that more bytes follow")
        self.axes = (stated and stated.axes) or self._inferred_axes(may_guess=stated is None)
        self._letters, self._sides = _spelt_out(self.axes, header.shape)
        if header.is_fortran and "," in self.axes:
            raise NotOpened("it is an array of flat rows in Fortran's order")
        self._order = [at for letter in "nhwc" for at, own in enumerate(self._letters) if own == letter]
        try:
            limits.check_shape((self._sides[self._letters.index("h")], self._sides[self._letters.index("w")]))
        except PictureError as error:
            raise NotOpened(f"it is an array of pictures past a limit ({error})") from None
        self.range = self._checked_range(stated)
        self.is_in_order = not header.is_fortran and "n" not in self._letters.lstrip("n")

    @property
    def assumed(self) -> str:
        return f"axes {self.axes}, values from {self.range[0]:g} to {self.range[1]:g}"

    def members(self) -> Iterator[_ArrayMember]:
        for row, values in enumerate(self._in_order() if self.is_in_order else self._strewn()):
            yield _ArrayMember(str(row), Held(samples.packed(self._levels(values))), row=row, values=values)

    def writer(self, target: IO[bytes]) -> _NpyWriter:
        with self.blob.open() as file:
            target.write(file.read(self.header.length))
        return _NpyWriter(target, self)

    def pictures_of(self, array: np.ndarray) -> Iterator[np.ndarray]:
        """Yield views of all of the array, each as height, width and channels."""
        view = array.reshape(self._sides).transpose(self._order)
        view = view if "c" in self._letters else view[..., None]
        return (view[index] for index in np.ndindex(view.shape[:-3]))

    def as_stored(self, picture: np.ndarray) -> bytes:
        own = [letter for letter in self._letters if letter != "n"]
        return picture.transpose(["hwc".index(letter) for letter in own] + [2] * ("c" not in own)).tobytes()

    def with_levels(self, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Each value moves as its level does, and keeps its further digits. One beyond the range stays."""
        if self._has_own_levels:
            return np.minimum(levels.astype(np.int64), min(np.iinfo(values.dtype).max, 0xFFFF)).astype(values.dtype)
        black, white = self.range
        moves = levels.astype(np.int32) - self._levels(values)
        is_moved = (moves != 0) & (values >= black) & (values <= white)
        wanted = (values.astype(np.float64) + moves * ((white - black) / 255)).clip(black, white)
        new = np.where(is_moved, wanted if values.dtype.kind == "f" else np.rint(wanted), values).astype(values.dtype)
        if (
            is_moved.any() and (self._levels(new) == levels)[is_moved].mean() < _LEAST_KEPT
        ):  # or its PSNR would be another
            raise NotOpened(f"it is an array whose type, {values.dtype}, is too coarse for a mark in that range")
        return new

    @property
    def _has_own_levels(self) -> bool:
        return self.header.dtype.kind != "f" and self.range in ((0, 0xFF), (0, 0xFFFF))

    def _levels(self, values: np.ndarray) -> np.ndarray:
        black, white = self.range
        if self._has_own_levels:
            return values.astype(np.uint8 if white == 0xFF else np.uint16, copy=False)
        levels = np.nan_to_num((values.astype(np.float64) - black) * (255 / (white - black)))
        return np.rint(levels).clip(0, 255).astype(np.uint8)

    def _inferred_axes(self, may_guess: bool) -> str:
        shape = self.header.shape
        likely = likely_axes(shape)
        if likely and self._looks_right(likely):
            return likely
        guess = next(filter(self._looks_right, guessed_axes(shape)), None)
        if may_guess and (best := guess or likely):
            return best
        hint = f"--axes {guess} states them" if guess else "--axes states them"
        raise NotOpened(f"it is an array of shape {shape} whose axes are not plain ({hint})")

    def _looks_right(self, axes: str) -> bool:
        """Pixels are like their neighbours, and about as much so along both sides."""
        letters, sides = _spelt_out(axes, self.header.shape)
        height = letters.index("h")
        width = letters.index("w")
        if min(sides[height], sides[width]) < 16 or ("c" in letters and sides[letters.index("c")] > 4):
            return False
        outer = -1 if self.header.is_fortran else 0
        count = max(_SAMPLED_BYTES * sides[outer] // self.blob.size, 2)
        size = min(count, sides[outer]) * math.prod(sides) // sides[outer] * self.header.dtype.itemsize
        sides[outer] = -1
        with self.blob.open() as file:
            file.read(self.header.length)
            start = np.frombuffer(file.read(size), self.header.dtype).reshape(sides, order="F" if outer else "C")
        start = np.nan_to_num(start[tuple(slice(256) for _ in sides)].astype(np.float32), posinf=0, neginf=0)
        least, most = sorted(roughness(start, axis) for axis in (height, width))
        may_be_counted_last = (
            axes == "nhw" and self.header.shape[0] == sides[1] != sides[2] and roughness(start, 0) < 2 * least
        )
        return most < _ROUGHEST and most <= _MOST_UNEVEN * least + 0.05 and not may_be_counted_last

    def _checked_range(self, stated: ArrayFormat | None) -> tuple[float, float]:
        dtype = self.header.dtype
        given = stated and stated.range
        if dtype == np.uint8 and not given:
            return 0, 255
        with self.blob.open() as file:
            file.read(self.header.length)
            parts = (np.frombuffer(chunk, dtype) for chunk in iter(lambda: file.read(CHUNK * dtype.itemsize), b""))
            ends = np.array([(part.min(), part.max()) for part in parts], float)
        low, high = ends.min(), ends.max()
        if dtype.kind != "f" and given in (None, (0, 0xFF), (0, 0xFFFF)) and low >= 0 and high <= 0xFFFF:
            return 0, 0xFF if high <= 0xFF else 0xFFFF
        for black, white in [given] if given else [(0, 1), (0, 255)] + [(-1, 1)] * (stated is None):
            slack = _OVERSHOOT * (white - black)
            is_used = given or high > black + _LEAST_USED * (white - black)
            is_centred = not given and low < -0.5 * high  # as when its mean was taken off
            if is_used and black - slack < low and high < white + slack and not (is_centred and black == 0):
                return black, white
        if stated is None and np.isfinite(high - low) and high > low:
            return low, high
        why = "do not fit --range" if given else "have no plain range (--range BLACK:WHITE states it)"
        raise NotOpened(f"it is an array whose values, from {low:.3g} to {high:.3g}, {why}")

    def _in_order(self) -> Iterator[np.ndarray]:
        counted = self._letters.count("n")
        sides = self._sides[counted:]
        size = math.prod(sides) * self.header.dtype.itemsize
        order = [at - counted for at in self._order[counted:]]
        with self.blob.open() as file:
            file.read(self.header.length)
            for _ in range(math.prod(self._sides[:counted])):
                if len(data := file.read(size)) < size:
                    raise Damaged("the array is truncated")
                yield np.atleast_3d(np.frombuffer(data, self.header.dtype).reshape(sides).transpose(order))

    def _strewn(self) -> Iterator[np.ndarray]:
        """Each picture lies all over the file, so that is mapped from a copy."""
        with temporary_disk(), tempfile.TemporaryFile() as file:
            self.blob.copy_to(file)
            file.flush()
            array = _mapped(file, self.header, "r", self.header.length)
        return map(np.array, self.pictures_of(array))


class _NpyWriter(Writer[_ArrayMember]):
    has_fixed_layout = False

    def __init__(self, target: IO[bytes], source: Npy) -> None:
        self._target = target
        self._source = source
        self._spare: IO[bytes] | None = None
        if not source.is_in_order:
            with temporary_disk():
                self._spare = tempfile.TemporaryFile()  # noqa: SIM115 (see `close`)
                os.posix_fallocate(
                    self._spare.fileno(), 0, source.blob.size - source.header.length
                )  # a full disk fails here
                self._array = _mapped(self._spare, source.header, "r+", 0)
            self._places = source.pictures_of(self._array)

    def add(self, member: _ArrayMember, replacement: Replacement | None) -> None:
        """A picture that is left out turns black, so that the others keep their places beside their labels."""
        values = member.values
        if replacement is None or replacement.blob is None:
            values = np.full_like(values, self._source.range[0])
        elif replacement.blob is not member.blob:
            values = self._source.with_levels(values, samples.unpacked(replacement.blob.read()))
        if self._spare:
            next(self._places)[...] = values
        else:
            self._target.write(self._source.as_stored(values))

    def finish(self) -> None:
        if self._spare:
            self._array.flush()
            self._spare.seek(0)
            shutil.copyfileobj(self._spare, self._target, CHUNK)

    def close(self) -> None:
        if self._spare:
            self._spare.close()


def _mapped(file: IO[bytes], header: NpyHeader, mode: Any, offset: int) -> np.memmap:
    return np.memmap(file, header.dtype, mode, offset, header.shape, "F" if header.is_fortran else "C")


def _spelt_out(axes: str, shape: Sequence[int]) -> tuple[str, list[int]]:
    """Return a letter and a length for each axis, with flat ones taken apart."""
    groups = axes.split(",") if "," in axes else list(axes)
    sides = [
        [int(each) for each in re.findall(r"\d+", group)] or [side] for group, side in zip(groups, shape, strict=False)
    ]
    letters = re.sub(r"[\d,]", "", axes)
    flat = [side for own in sides for side in own]
    if len(groups) != len(shape) or list(map(math.prod, sides)) != list(shape):
        raise NotOpened(f"it is an array of shape {tuple(shape)}, which --axes {axes} does not fit")
    return letters, flat
