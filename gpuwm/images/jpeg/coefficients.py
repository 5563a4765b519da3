"""A JPEG through kernels/jpeg: only luma coefficients change, so no generation is lost."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from ctypes import c_char_p, c_int64, c_void_p
from functools import cache, cached_property
from typing import Any

import numpy as np

from gpuwm.backends.jpeg import JpegHeader, JpegLibrary, jpeg_library
from gpuwm.errors import PictureError
from gpuwm.images import limits
from gpuwm.images.jpeg.markers import SHORT_METADATA, Markers, is_busy
from gpuwm.images.jpeg.pixels import PillowJpeg
from gpuwm.images.picture import LAST_RESORT, Picture, Rounding

_DAMAGED, _UNSUPPORTED, _NO_MEMORY = 1, 2, 3
MOST_GROWTH_UNOPTIMISED = 1.12  # past this, the slower optimised Huffman tables are worth their time
EXACT_PASSES = 4  # in saturated colours some channels clip, so luma follows only part of the way in each
_PLANE = [c_void_p, c_int64]
_ARGUMENTS = {
    "jpeg_free": [],
    "jpeg_message": [],
    "jpeg_restore": [],
    "jpeg_decode": [c_char_p, c_int64, c_int64, c_int64, *_PLANE],
    "jpeg_load": [c_char_p, c_int64, c_int64, c_int64, c_void_p],
    "jpeg_render": _PLANE,
    "jpeg_requantise": [*_PLANE, *_PLANE, c_void_p, c_int64],
    "jpeg_encode": [c_int64, c_void_p, c_void_p],
}


class _Unsupported(PictureError):
    """libjpeg gave up. Pillow's may be newer, or may manage on pixels."""


@cache
def library(level: str | None = None) -> JpegLibrary | str:
    """Return the native JPEG library, ready for single files too, or the reason why there is none."""
    if isinstance(found := jpeg_library(level), str):
        return found
    loaded = found.loaded
    for name, arguments in _ARGUMENTS.items():
        getattr(loaded, name).argtypes = [c_void_p, *arguments]
    loaded.jpeg_new.argtypes = [c_int64]
    loaded.jpeg_new.restype, loaded.jpeg_message.restype = c_void_p, c_char_p
    return found


def open_jpeg(data: bytes) -> Picture:
    native = library()
    return PillowJpeg(data) if isinstance(native, str) else Jpeg(data, native)


def baseline_jpegs(files: Sequence[bytes]) -> list[Jpeg | None]:
    """Open the commonest kind, with one call for all headers. Give None for any other file."""
    if isinstance(native := library(), str):
        return [None] * len(files)
    return [
        Jpeg(data, native, header) if header and limits.allow(len(data), header.height, header.width) else None
        for data, header in zip(files, native.read_headers(files), strict=True)
    ]


class Jpeg(Picture):
    """With a `header` it answers from that where it can, so that an ordinary file is never walked in Python."""

    format = "jpeg"
    lossy = has_trailer = True
    short_way = True
    end = 0  # of the picture in the file, once a batch has decoded it
    _handle = None
    _fallback: PillowJpeg | None = None  # while it is loaded through Pillow

    def __init__(self, data: bytes, native: JpegLibrary, header: JpegHeader | None = None) -> None:
        self.data, self._native, self.header = data, native.loaded, header
        super().__init__(data, (header.height, header.width) if header else self.markers.shape)

    @cached_property
    def markers(self) -> Markers:
        return Markers(self.data)

    @cached_property
    def _through_pillow(self) -> PillowJpeg:
        return PillowJpeg(self.data)

    def is_plainly_a_photo(self) -> bool:
        header = self.header
        if header and is_busy(len(self.data) - header.scan_start, self.shape, header.step_sum):
            return True
        return self.markers.is_plainly_a_photo()

    def is_bare(self) -> bool:
        return self.end == len(self.data) and self.header is not None and self.header.longest_metadata <= SHORT_METADATA

    def read(self, out: np.ndarray) -> None:
        try:
            self._start("jpeg_decode", *self._plane(out))
        except _Unsupported:
            PillowJpeg(self.data).read(out)
        finally:
            self._free()

    def extras(self) -> list[bytes]:
        if self.end:
            self.markers.end = self.end
        return self.markers.extras()

    def peek(self) -> np.ndarray:
        return self._through_pillow.peek()

    def load(self, out: np.ndarray, effort: int) -> None:
        self._effort, self._fallback = effort, None
        if effort == LAST_RESORT:
            return self._fall_back(out, effort)
        try:
            if not self._restore():
                self._start("jpeg_load", ctypes.byref(end := c_int64()))
                if end.value:
                    self.markers.end = end.value
                self._restore()
            self._call("jpeg_render", *self._plane(out))
        except _Unsupported:
            self._fall_back(out, effort)

    def apply(self, wanted: np.ndarray, shown: np.ndarray, rounding: Rounding, out: np.ndarray) -> None:
        if self._fallback:
            return self._fallback.apply(wanted, shown, rounding, out)
        for _ in range(EXACT_PASSES if rounding.exact and self._effort else 1):
            thresholds = None if rounding.dither is None else rounding.dither.host.ctypes.data
            self._call("jpeg_requantise", *self._plane(wanted), *self._plane(shown), thresholds, rounding.carriers)
            self._call("jpeg_render", *self._plane(out))
            shown = out

    def settle(self, out: np.ndarray) -> float | None:
        return self._fallback.settle(out) if self._fallback else None

    def encode(self) -> bytes:
        if self._fallback:
            return self._fallback.encode()
        encoded = self._encode(False)
        return encoded if len(encoded) <= MOST_GROWTH_UNOPTIMISED * len(self.data) else self._encode(True)

    def around(self, scan: memoryview) -> bytes:
        """Return the tables and scan that a batch has encoded, with this file's metadata and trailer."""
        if self.header and self.header.metadata_end:
            return b"".join([self.data[: self.header.metadata_end], scan, self.data[self.end :]])
        self.markers.end = self.end
        return self.markers.around(b"\xff\xd8" + scan)

    def coarsest_step(self, carriers: int) -> int:
        return self.header.coarsest_steps[carriers] if self.header else max(self.markers.luma_steps[1 : carriers + 1])

    def unload(self) -> None:
        self._fallback = None
        if through_pillow := vars(self).get("_through_pillow"):
            through_pillow.is_reused = self.is_reused
            through_pillow.unload()
        if self._handle and not self.is_reused:
            self._free()

    def _free(self) -> None:
        if handle := self._handle:
            self._handle = None
            self._native.jpeg_free(handle)

    __del__ = _free

    def _restore(self) -> bool:
        """Go back to the source's coefficients, and keep them from now on. Tell whether that could be done."""
        return bool(self.is_reused and self._handle and self._native.jpeg_restore(self._handle))

    def _fall_back(self, out: np.ndarray, effort: int) -> None:
        self._free()
        self._fallback = self._through_pillow
        self._fallback.is_reused = self.is_reused
        self._fallback.load(out, effort)

    def _encode(self, optimise: bool) -> bytes:
        output, size = c_void_p(), c_int64()
        self._call("jpeg_encode", optimise, ctypes.byref(output), ctypes.byref(size))
        return self.markers.around(ctypes.string_at(output, size.value))

    def _start(self, name: str, *arguments: Any) -> None:
        self._free()
        self._handle = self._native.jpeg_new(self.short_way)
        if not self._handle:
            raise MemoryError
        self._call(name, self.data, len(self.data), self.shape[1], self.shape[0], *arguments)

    def _call(self, name: str, *arguments: Any) -> None:
        if not self._handle:
            raise ValueError("the picture is not loaded")
        status = getattr(self._native, name)(self._handle, *arguments)
        if status == _NO_MEMORY:
            raise MemoryError
        if status:
            message = self._native.jpeg_message(self._handle).decode(errors="replace")
            if status == _DAMAGED:
                raise PictureError(f"the file is truncated or damaged ({message})")
            raise _Unsupported(f"libjpeg cannot handle it ({message})")

    def _plane(self, plane: np.ndarray) -> tuple[int, int]:
        if plane.shape != self.shape or plane.dtype != np.uint8 or plane.strides[1] != 1:
            raise ValueError(f"a plane of {plane.shape} does not fit a picture of {self.shape}")
        return plane.ctypes.data, plane.strides[0]
