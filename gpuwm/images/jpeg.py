"""One JPEG: its segments, what its headers say, and the way through Pillow for those that the backends do not take."""

from __future__ import annotations

import io
import re
import struct
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from PIL import JpegImagePlugin

from gpuwm import backends
from gpuwm.backends.cuda_jpeg import decoded_jpegs
from gpuwm.backends.jpeg import JpegHeader, Purpose, jpeg_library
from gpuwm.backends.reference.dct import forward_dct, inverse_dct, to_blocks
from gpuwm.backends.tables import ZIGZAG
from gpuwm.errors import PictureError
from gpuwm.images import limits
from gpuwm.images.limits import MOST_BYTES, MOST_PIXELS
from gpuwm.images.picture import FINE_STEP, LAST_RESORT, PixelPicture, Rounding, saved, truncated
from gpuwm.images.raster import Raster

DHT, SOS, DQT, DRI, EOI, APP1, APP2, ADOBE, COMMENT = 0xC4, 0xDA, 0xDB, 0xDD, 0xD9, 0xE1, 0xE2, 0xEE, 0xFE
_FRAMES = {*range(0xC0, 0xD0)} - {DHT, 0xC8, 0xCC}
_SEQUENTIAL = (0xC0, 0xC1, 0xC9)
_PROGRESSIVE = (0xC2, 0xCA)
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")
_BUSY = 3.6  # bits a pixel, times the root of the mean quantiser step, which makes it much the same at any quality
_EXPOSURE_TIME = re.compile(rb"\x82\x9a\0\x05\0\0\0\x01|\x9a\x82\x05\0\x01\0\0\0")
SHORT_METADATA = 32  # bytes; too few to hold a picture or to point at one
_MOST_SEGMENTS = 100_000
_MOST_DIFFERENCE = 8  # levels, on average at an eighth of the size; the strongest mark makes 3


class Segment(NamedTuple):
    marker: int
    start: int
    end: int


class Markers:
    def __init__(self, data: bytes) -> None:
        self.data = data
        self.segments: list[Segment] = []
        self._walk(2, until=SOS)
        self.before_scans = list(self.segments)  # up to the header of the first
        frame = next((segment for segment in self.segments if segment.marker in _FRAMES), None)
        if frame is None or self.segments[-1].marker != SOS or self.segments[-1].end > len(data):
            raise truncated()
        precision, height, width, self.components = struct.unpack_from(">BHHB", data, frame.start + 4)
        self.shape = (height, width)
        self.progressive = frame.marker in _PROGRESSIVE
        self._luma_table = data[frame.start + 12]
        limits.check_shape(self.shape)
        if frame.marker not in _SEQUENTIAL + _PROGRESSIVE:
            raise PictureError("lossless and hierarchical JPEG are not supported; convert it to PNG")
        if precision != 8:
            raise PictureError(f"{precision}-bit JPEG is not supported; convert it to 16-bit PNG")
        if self.progressive or data[self.segments[-1].start + 4] < self.components:
            _ = self.end  # counts the scans

    @cached_property
    def end(self) -> int:
        """Where the first picture ends. Further frames, a gain map or a video may follow."""
        self._walk(self.segments[-1].end, until=EOI)
        return self.segments[-1].end if self.segments[-1].marker == EOI else len(self.data)

    @cached_property
    def luma_steps(self) -> tuple[int, ...]:
        """The first component's quantiser steps, in zigzag order."""
        for body in (self._body(segment) for segment in self.segments if segment.marker == DQT):
            while body:
                wide, number = divmod(body[0], 16)
                if number == self._luma_table:
                    return struct.unpack_from(">64H" if wide else "64B", body, 1)
                body = body[129 if wide else 65 :]
        raise PictureError("the JPEG has no quantisation table")

    def extras(self) -> list[bytes]:
        """Return the metadata that is long enough to hold a picture or to point at one, and then the trailer."""
        end = self.end
        long = (each for each in self.segments if _is_metadata(each.marker) and each.end - each.start > SHORT_METADATA)
        return [*(self.data[each.start : each.end] for each in long), self.data[end:]]

    def is_plainly_a_photo(self) -> bool:
        """Tell from the headers alone: a camera made it, or it is far busier than flat regions could be."""
        first_scan = next(each.end for each in self.segments if each.marker == SOS)
        if is_busy(len(self.data) - first_scan, self.shape, sum(self.luma_steps)):
            return True
        exif = (self._body(each) for each in self.segments if each.marker == APP1)
        return any(body.startswith(b"Exif") and _EXPOSURE_TIME.search(body) for body in exif)

    def around(self, fresh: bytes, own_colour_transform: bool = False) -> bytes:
        """Return the tables and scans of `fresh` with this file's metadata and trailer.

        With `own_colour_transform`, `fresh` comes from an encoder that wrote segments of its own, and
        its Adobe segment, which says how colours are coded, replaces ours.
        """
        end = self.end
        kept = [segment for segment in self.before_scans if _is_metadata(segment.marker)]
        # A decoder settles the colours at the first scan, so what it met later must stay later.
        late = [self._whole(each) for each in self.segments[len(self.before_scans) :] if _is_metadata(each.marker)]
        scans: list[bytes | memoryview] = [memoryview(fresh)[2:]]
        if own_colour_transform:
            kept = [segment for segment in kept if segment.marker != ADOBE]
            theirs = Markers(fresh).before_scans
            scans = [fresh[s.start : s.end] for s in theirs if s.marker == ADOBE or not _is_metadata(s.marker)]
            scans.append(fresh[theirs[-1].end :])
        if late:
            scans[-1:] = [scans[-1][:-2], *late, scans[-1][-2:]]
        parts = list(map(self._whole, kept))
        size = 2 + sum(map(len, parts)) + sum(map(len, scans))
        position = 2
        for index, segment in enumerate(kept):
            if segment.marker == APP2 and parts[index][4:8] == b"MPF\0":
                parts[index] = moved_index(parts[index], size, (size - position) - (end - segment.start))
            position += len(parts[index])
        result = b"".join([b"\xff\xd8", *parts, *scans, self.data[end:]])
        if self._is_unusual():
            _check_alike(self.data, result)
        return result

    def _is_unusual(self) -> bool:
        """Anything but segments that follow each other, and then one scan, or those of a progressive file."""
        head = self.before_scans
        later = {each.marker for each in self.segments[len(self.before_scans) :]}
        is_known = all(_is_metadata(each.marker) or each.marker in (DHT, DQT, DRI, SOS, *_FRAMES) for each in head)
        has_gaps = [each.start for each in head] != [2, *(each.end for each in head[:-1])]
        has_empty = any(each.end - each.start == 4 for each in head)
        return (
            not is_known or has_gaps or has_empty or not later <= ({DHT, DRI, SOS, EOI} if self.progressive else {EOI})
        )

    def _whole(self, segment: Segment) -> bytes:
        """Decoders differ on a length of 0 or 1, which is less than its own two bytes."""
        body = self._body(segment)
        return struct.pack(">BBH", 0xFF, segment.marker, len(body) + 2) + body

    def _body(self, segment: Segment) -> bytes:
        return self.data[segment.start + 4 : segment.end]

    def _walk(self, position: int, until: int) -> None:
        data = self.data
        scans = 1
        while match := _MARKER.search(data, position):
            start = match.start()
            marker = data[start + 1]
            position = start + 2 + (0 if marker == EOI else max(int.from_bytes(data[start + 2 : start + 4], "big"), 2))
            self.segments.append(Segment(marker, start, position))
            if marker in (until, EOI):
                return
            if marker == SOS:
                limits.check_scans(scans := scans + 1)
            if len(self.segments) > _MOST_SEGMENTS:
                raise PictureError(f"it has more than {_MOST_SEGMENTS:,} JPEG segments")


def is_busy(scan_bytes: int, shape: tuple[int, int], step_sum: int) -> bool:
    return bool(8 * scan_bytes / (shape[0] * shape[1]) * (step_sum / 64) ** 0.5 > _BUSY)


def _check_alike(source: bytes, result: bytes) -> None:
    """Pillow's own libjpeg must see much the same in both."""
    before, after = map(_thumbnail, (source, result))
    is_alike = after is not None and (
        before is None or (before.shape == after.shape and np.abs(before - after).mean() <= _MOST_DIFFERENCE)
    )
    if not is_alike:
        raise PictureError("its structure is unusual, and written again it does not decode alike; save it anew")


def _thumbnail(data: bytes) -> np.ndarray | None:
    from PIL import JpegImagePlugin  # ordinary files need none of Pillow

    try:
        (image := JpegImagePlugin.JpegImageFile(io.BytesIO(data))).draft(None, (1, 1))
        return np.asarray(image, np.int16)
    except (OSError, SyntaxError, ValueError):
        return None


def _is_metadata(marker: int) -> bool:
    return 0xE0 <= marker <= 0xEF or marker == COMMENT


def moved_index(segment: bytes, first_size: int, shift: int) -> bytes:
    """Correct a Multi-Picture index, whose offsets count from its own TIFF header."""
    index = bytearray(segment[8:])
    order = "<" if segment[8:10] == b"II" else ">"
    try:
        (directory,) = struct.unpack_from(order + "I", index, 4)
        for entry in range(*struct.unpack_from(order + "H", index, directory)):
            tag, _, length, start = struct.unpack_from(order + "HHII", index, directory + 2 + 12 * entry)
            if tag == 0xB002:
                for at in range(start, start + length, 16):
                    size, offset = struct.unpack_from(order + "II", index, at + 4)
                    moved = (first_size, 0) if at == start else (size, offset and offset + shift)
                    struct.pack_into(order + "II", index, at + 4, *moved)
    except struct.error:  # an index that was already broken stays as it was
        return segment
    return segment[:8] + index


# One JPEG: what its headers say, and the way through Pillow for one that no batch can mark on its coefficients. That
# way decodes it, changes it in whole quantiser steps, and encodes it with the source's tables.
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
    _carriers = _effort = 0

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
        steps = self.markers.luma_steps[1 : carriers + 1]
        return max(map(self._refined, steps) if self._is_rgb else steps)

    def _refined(self, step: int) -> int:
        """As a last resort, a coarse step is split, so that a mark can lie between its multiples."""
        is_refined = self._effort == LAST_RESORT or self._is_rgb  # no step is luma's own there
        return round(step / -(-step // FINE_STEP)) if is_refined and step else step

    @cached_property
    def _is_rgb(self) -> bool:
        """As libjpeg tells it."""
        source = self._open()
        if source.mode != "RGB" or "jfif" in source.info:
            return False
        if any(segment.marker == ADOBE for segment in self.markers.before_scans):
            return bool(source.info.get("adobe_transform") == 0)
        return bytes(each[0] for each in source.layer) == b"RGB"

    def _open(self) -> JpegImagePlugin.JpegImageFile:
        return JpegImagePlugin.JpegImageFile(io.BytesIO(self.data))

    def _encode(self, raster: Raster, quality: int) -> bytes:
        source = self._open()
        as_rgb = self._is_rgb
        sampling = JpegImagePlugin.get_sampling(source)
        if sampling < 0:  # one that Pillow cannot write: take the nearest that it can
            sampling = 2 if source.mode == "RGB" and source.layer[0][1] * source.layer[0][2] >= 4 else 0
        tables = [list(source.quantization[component[3]]) for component in source.layer]
        for at, (_, across, down, _) in enumerate(source.layer if as_rgb and self._effort == LAST_RESORT else ()):
            if (across, down) != source.layer[0][1:3]:  # it is written at full size, where its own steps are too coarse
                tables[at] = [max(step // 4, 1) for step in tables[at]]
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
