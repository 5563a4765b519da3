"""One JPEG: what its headers say, and the way through Pillow for one that no batch can mark on its coefficients.

That way decodes it, changes it in whole quantiser steps, and encodes it with the source's tables.
"""

from __future__ import annotations

import io
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from PIL import JpegImagePlugin

from gpuwm import backends
from gpuwm.backends.cuda_jpeg import decoded_jpegs
from gpuwm.backends.jpeg import JpegHeader, Purpose, jpeg_library
from gpuwm.backends.reference.dct import forward_dct, inverse_dct, to_blocks
from gpuwm.backends.tables import ZIGZAG
from gpuwm.images.jpeg.markers import ADOBE, SHORT_METADATA, Markers, is_busy
from gpuwm.images.limits import MOST_BYTES, MOST_PIXELS
from gpuwm.images.picture import FINE_STEP, LAST_RESORT, PixelPicture, Rounding, saved
from gpuwm.images.raster import Raster

_MOST_GROWTH, _SLACK = 1.2, 1000
_DITHERED = np.r_[0, ZIGZAG[:14]]
_PEEKED_SIDE = 1024
_BLOCKS_AT_ONCE = 2048  # their arrays stay in cache
_NOISE = 10  # sixteenths that rounding to pixels leaves in a coefficient


def baseline_jpegs(files: Sequence[bytes]) -> list[Jpeg | None]:
    """Open the commonest kind, with one call for all headers. Give None for any other file."""
    library = jpeg_library(None)
    if isinstance(library, str):
        return [None] * len(files)
    return [
        Jpeg(data, header)
        if header and header.height * header.width <= MOST_PIXELS and len(data) <= MOST_BYTES
        else None
        for data, header in zip(files, library.read_headers(files), strict=True)
    ]


class Jpeg(PixelPicture):
    """With a `header` it answers from that where it can, so that an ordinary file is never walked in Python."""

    format = "jpeg"
    lossy = has_trailer = True
    qualities = (0,)  # the source's tables decide
    end = 0  # of the picture in the file, if a batch has found that
    _carriers = 0

    def __init__(self, data: bytes, header: JpegHeader | None = None) -> None:
        self.data = data
        self.header = header
        self.shape = (header.height, header.width) if header else self.markers.shape  # which has checked the limits
        self.frames = 1

    @cached_property
    def markers(self) -> Markers:
        return Markers(self.data)

    def decode(self) -> Raster:
        return Raster.of(self._open())

    def read(self, out: np.ndarray) -> None:
        with decoded_jpegs(backends.on_cpu(), [self.data], [self.shape], [None], Purpose.READING) as batches:
            if batches:
                out[...] = batches[0][0].luma[0]
            else:
                super().read(out)

    def extras(self) -> list[bytes]:
        if self.end:
            self.markers.end = self.end
        return self.markers.extras()

    def is_plainly_a_photo(self) -> bool:
        header = self.header
        if header and is_busy(len(self.data) - header.scan_start, self.shape, header.step_sum):
            return True
        return self.markers.is_plainly_a_photo()

    def is_bare(self) -> bool:
        return self.end == len(self.data) and self.header is not None and self.header.longest_metadata <= SHORT_METADATA

    def has_transparency(self) -> bool:
        return False

    def has_grown(self, encoded: bytes) -> bool:
        return len(encoded) > _MOST_GROWTH * len(self.data) + _SLACK

    def around(self, scan: memoryview) -> bytes:
        """Return the tables and scans that a batch has encoded, with this file's metadata and trailer."""
        if self.end and self.header and self.header.metadata_end:
            return b"".join([self.data[: self.header.metadata_end], scan, self.data[self.end :]])
        if self.end:
            self.markers.end = self.end
        return self.markers.around(b"\xff\xd8" + scan)

    def peek(self) -> np.ndarray:
        (image := self._open()).draft(None, (_PEEKED_SIDE, _PEEKED_SIDE))
        return Raster.of(image).samples

    def apply(self, wanted: np.ndarray, shown: np.ndarray, rounding: Rounding, out: np.ndarray) -> None:
        self._carriers = max(self._carriers, rounding.carriers)
        if rounding.dither is not None:
            steps = [self._refined(step) for step in self.markers.luma_steps[: len(_DITHERED)]]
            wanted = _in_whole_steps(wanted, shown, 16 * np.array(steps).clip(1), rounding.dither.host)
        super().apply(wanted, shown, rounding, out)

    def coarsest_step(self, carriers: int) -> int:
        return max(self.markers.luma_steps[1 : carriers + 1])

    def _refined(self, step: int) -> int:
        """As a last resort, a coarse step is split, so that a mark can lie between its multiples."""
        return round(step / -(-step // FINE_STEP)) if self._effort == LAST_RESORT and step else step

    def _open(self) -> JpegImagePlugin.JpegImageFile:
        return JpegImagePlugin.JpegImageFile(io.BytesIO(self.data))

    def _encode(self, raster: Raster, quality: int) -> bytes:
        source = self._open()
        has_adobe = any(segment.marker == ADOBE for segment in self.markers.before_scans)
        as_rgb = (
            source.mode == "RGB" and has_adobe and source.info.get("adobe_transform") == 0 and "jfif" not in source.info
        )
        sampling = JpegImagePlugin.get_sampling(source)
        if sampling < 0:  # one that Pillow cannot write: take the nearest that it can
            sampling = 2 if source.mode == "RGB" and source.layer[0][1] * source.layer[0][2] >= 4 else 0
        tables = [list(source.quantization[component[3]]) for component in source.layer]
        for table in tables if as_rgb or source.mode == "CMYK" else tables[:1]:
            for at in (0, *ZIGZAG[: self._carriers]):
                table[at] = self._refined(table[at])
        fresh = saved(
            raster.image(),
            "JPEG",
            qtables=tables,
            subsampling=0 if as_rgb else sampling,
            progressive=self.markers.progressive,
            optimize=True,
            keep_rgb=as_rgb,
        )
        return self.markers.around(fresh, own_colour_transform=True)


def _in_whole_steps(wanted: np.ndarray, shown: np.ndarray, steps: np.ndarray, dither: np.ndarray) -> np.ndarray:
    """The twin of kernels/jpeg/block.h. A smaller change would round back to where it was."""
    result = wanted.copy()
    blocks, before = to_blocks(result), to_blocks(shown)
    columns = np.arange(blocks.shape[1])
    rows_at_once = max(_BLOCKS_AT_ONCE // max(len(columns), 1), 1)
    for top in range(0, len(blocks), rows_at_once):
        band = slice(top, top + rows_at_once)
        rows = np.arange(len(blocks))[band, None]
        change = forward_dct(blocks[band].astype(np.int16) - before[band])[:, _DITHERED]
        change = change.reshape(len(rows), len(columns), len(_DITHERED))
        keyed = dither[rows % 8, :15, columns % 8] + (193 * (columns >> 3) + 146 * (rows >> 3))[..., None] & 255
        threshold = np.where((np.abs(change) >= _NOISE) & (np.abs(change) < steps), keyed, 128)
        moves = np.zeros((len(rows), len(columns), 64), np.int32)
        moves[..., _DITHERED] = (256 * change + threshold * steps) // (256 * steps) * steps
        blocks[band] = (before[band] + inverse_dct(moves).reshape(before[band].shape)).clip(0, 255)
    return result
