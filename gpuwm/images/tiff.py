"""TIFF: the first page's pixels are replaced, and all else in the file is accounted for."""

from __future__ import annotations

import contextlib
import io
import struct
from collections.abc import Iterable, Mapping, Sequence

import deflate
import numpy as np
from PIL import Image, TiffImagePlugin
from PIL.TiffImagePlugin import BITSPERSAMPLE as BITS
from PIL.TiffImagePlugin import (
    COLORMAP,
    COMPRESSION,
    EXTRASAMPLES,
    FILLORDER,
    IMAGELENGTH,
    IMAGEWIDTH,
    JPEGTABLES,
    PREDICTOR,
    ROWSPERSTRIP,
    SAMPLEFORMAT,
    TILELENGTH,
    TILEWIDTH,
)
from PIL.TiffImagePlugin import IMAGELENGTH as HEIGHT
from PIL.TiffImagePlugin import IMAGEWIDTH as WIDTH
from PIL.TiffImagePlugin import PHOTOMETRIC_INTERPRETATION as PHOTOMETRIC
from PIL.TiffImagePlugin import PLANAR_CONFIGURATION as PLANAR
from PIL.TiffImagePlugin import SAMPLESPERPIXEL as SAMPLES

from gpuwm.errors import PictureError
from gpuwm.images import limits
from gpuwm.images.picture import PixelPicture, saved, truncated
from gpuwm.images.raster import CMYK, GREY, RGB, Raster

STRIP_OFFSETS, STRIP_SIZES, TILE_OFFSETS, TILE_SIZES = 273, 279, 324, 325
Value = Sequence[int] | None  # bytes are written as they are, and None removes the tag
_FORMATS = {1: "B", 2: "B", 3: "H", 4: "I", 7: "B", 8: "h", 9: "i", 13: "I", 16: "Q", 18: "Q"}
_UNDEFINED, _SHORT, _LONG = 7, 3, 4
_TYPE_SIZES = {3: 2, 4: 4, 5: 8, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 16: 8, 17: 8, 18: 8}  # others take a byte
_GDAL_FRAMES = b"BLOCK_LEADER=SIZE_AS_UINT4"  # each tile then follows its size, and its last four bytes are repeated


class Directory:
    def __init__(self, data: bytes, position: int | None = None) -> None:
        self.data = data
        self.order = "<" if data[:2] == b"II" else ">"
        big = 43 in data[2:4]
        self._offset, self._count = (struct.Struct(self.order + code) for code in ("QQ" if big else "IH"))
        self._entry = struct.Struct(self.order + ("HHQ8s" if big else "HHI4s"))
        try:
            self.position: int = position or self._offset.unpack_from(data, self._offset.size)[0]
            entries, self.next = self._at(self.position)
        except (struct.error, OverflowError):
            raise truncated() from None
        self.entries = {entry[0]: entry for entry in self._entry.iter_unpack(entries)}

    def values(self, tag: int, default: tuple[int, ...] = ()) -> tuple[int, ...]:
        if tag not in self.entries:
            return default
        _, kind, count, field = self.entries[tag]
        if kind not in _FORMATS or count > len(self.data):
            raise PictureError(f"TIFF tag {tag} is damaged")
        layout = struct.Struct(f"{self.order}{count}{_FORMATS[kind]}")
        if layout.size <= len(field):
            return layout.unpack_from(field) or default
        return layout.unpack_from(self.data, *self._offset.unpack(field))

    def value(self, tag: int, default: int = 0) -> int:
        return self.values(tag, (default,))[0]

    def count_pages(self) -> int:
        seen = set()
        following = self.next
        while following and following not in seen:
            seen.add(following)
            limits.check_frames(len(seen) + 1)
            try:
                following = self._at(following)[1]
            except (struct.error, OverflowError):  # a broken link ends the chain, as it does for decoders
                return len(seen)
        return len(seen) + 1

    def extents(self) -> list[tuple[int, int]]:
        """Return where each strip or tile starts, and its size."""
        offsets = self.values(TILE_OFFSETS) or self.values(STRIP_OFFSETS)
        return list(zip(offsets, self.values(TILE_SIZES) or self.values(STRIP_SIZES), strict=False))

    def place_of(self, tag: int) -> tuple[int, int]:
        """Return where a tag's values start and their size, or zeros if they lie in its entry."""
        _, kind, count, field = self.entries[tag]
        size = count * _TYPE_SIZES.get(kind, 1)
        return (self._offset.unpack(field)[0], size) if size > len(field) else (0, 0)

    @property
    def size(self) -> int:
        return self._count.size + len(self.entries) * self._entry.size + self._offset.size

    def with_tags(self, changes: Mapping[int, Value]) -> bytes:
        return self._written(bytearray(self.data), changes, in_place=False)

    def with_strips(self, changes: Mapping[int, Value], strips: Sequence[bytes]) -> bytes:
        """Erase the old strips or tiles, which would give the picture away, and put the new ones in their place.

        They keep their order, and the directory stays on its side of them.
        """
        extents = self.extents()
        margin = 4 if _GDAL_FRAMES in self.data[:1024] else 0
        framed = [(start - margin, size + 2 * margin) for start, size in extents if size]
        output = bytearray(self.data)
        gaps = merged(framed, len(self.data))
        for start, end in gaps:
            output[start:end] = bytes(end - start)
        comes_first = bool(gaps) and self.position < gaps[0][0]
        if gaps and gaps[-1][1] == len(output):
            del output[gaps.pop()[0] :]
        offsets = []
        for strip in strips:
            if margin:
                strip = struct.pack("<I", len(strip)) + strip + strip[-margin:]
            while gaps and gaps[0][1] - gaps[0][0] < len(strip):
                del gaps[0]
            gap = gaps[0] if gaps else [len(output), 0]
            offsets.append(gap[0] + margin)
            output[gap[0] : gap[0] + len(strip)] = strip
            gap[0] += len(strip)
        tags = (TILE_OFFSETS, TILE_SIZES) if TILE_OFFSETS in self.entries else (STRIP_OFFSETS, STRIP_SIZES)
        placed = dict(zip(tags, (offsets, list(map(len, strips))), strict=True))
        return self._written(output, {**changes, **placed}, in_place=comes_first or max(offsets) < self.position)

    def _written(self, output: bytearray, changes: Mapping[int, Value], in_place: bool) -> bytes:
        entries = {tag: entry for tag, entry in self.entries.items() if tag not in changes}
        for tag, values in changes.items():
            if values is None:
                continue
            kind = _UNDEFINED if isinstance(values, bytes) else _SHORT if max(values) < 1 << 16 else _LONG
            field = struct.pack(f"{self.order}{len(values)}{_FORMATS[kind]}", *values)
            if len(field) > self._offset.size:
                start, room = self.place_of(tag) if in_place and tag in self.entries else (0, 0)
                if room < len(field) or start + room > len(output):
                    output += bytes(len(output) % 2)
                    start = len(output)
                output[start : start + len(field)] = field
                field = self._offset.pack(start)
            entries[tag] = tag, kind, len(values), field
        table = self._count.pack(len(entries)) + b"".join(self._entry.pack(*entries[tag]) for tag in sorted(entries))
        table += self._offset.pack(self.next)
        start = self.position
        if in_place and len(table) > self.size and self.position < min(self.extents())[0]:
            raise PictureError("it would need more tags than its directory has room for; try --format png")
        if not in_place or len(table) > self.size:
            output += bytes(len(output) % 2)
            start = len(output)
        self._offset.pack_into(output, self._offset.size, start)
        output[start : start + len(table)] = table
        return bytes(output)

    def _at(self, position: int) -> tuple[bytes, int]:
        start = position + self._count.size
        end = start + self._entry.size * self._count.unpack_from(self.data, position)[0]
        following = 0 if end == len(self.data) else self._offset.unpack_from(self.data, end)[0]
        return self.data[start:end], following


def merged(extents: Iterable[tuple[int, int]], limit: int) -> list[list[int]]:
    gaps: list[list[int]] = []
    for start, size in sorted(extent for extent in extents if 8 <= extent[0] < limit):
        if gaps and start <= gaps[-1][1]:
            gaps[-1][1] = max(gaps[-1][1], min(start + size, limit))
        else:
            gaps.append([start, min(start + size, limit)])
    return gaps


_SUB_DIRECTORIES = 330
_METADATA_DIRECTORIES = (34665, 34853, 40965)  # Exif, GPS, interoperability
_OPAQUE_TYPES = (1, 7)
_ICC, _XMP, _PHOTOSHOP_RESOURCES, _MAKER_NOTE = 34675, 700, 34377, 37500
_USUAL_SIZES = {_ICC: 1 << 23, _XMP: 1 << 30, _PHOTOSHOP_RESOURCES: 1 << 17, _MAKER_NOTE: 1 << 17}
_MOST_DIRECTORIES, _BETWEEN_PARTS = 4096, 16


def hidden_parts(first: Directory, least_bytes: int, least_side: int) -> int:
    """Count pictures in sub-directories, large opaque tags such as layers, and bytes that no directory points at."""
    data = first.data
    count = 0
    waiting = [(first.position, False)]
    covered = [(8, 8)]
    seen: set[int] = set()
    while waiting and len(seen) < _MOST_DIRECTORIES:
        position, is_below = waiting.pop()
        if position in seen or not 0 < position < len(data):
            continue
        seen.add(position)
        with contextlib.suppress(PictureError):  # what a damaged directory points at is then unaccounted for
            directory = Directory(data, position)
            places = {tag: directory.place_of(tag) for tag in directory.entries}
            covered += [(position, directory.size), *places.values(), *directory.extents()]
            count += is_below and max(directory.value(IMAGEWIDTH), directory.value(IMAGELENGTH)) >= least_side
            count += sum(
                directory.entries[tag][1] in _OPAQUE_TYPES and size >= max(least_bytes, _USUAL_SIZES.get(tag, 0))
                for tag, (_, size) in places.items()
            )
            waiting.append((directory.next, is_below))
            waiting += [(each, True) for each in directory.values(_SUB_DIRECTORIES)]
            waiting += [(directory.value(tag), False) for tag in _METADATA_DIRECTORIES]
    spans = merged(covered, len(data))
    between = zip((end for _, end in spans), [*(start for start, _ in spans[1:]), len(data)], strict=True)
    stray = sum(end - start - data.count(0, start, end) for start, end in between if end - start > _BETWEEN_PARTS)
    return count + (stray >= least_bytes)


# The pixels of a TIFF's first page. Pillow narrows 16-bit colour, drops extra samples and turns the picture upright.
# Plain samples are therefore shown to it as a wider grey picture, in both directions, and it serves only as the codec.
_SUBFILE_TYPE, _ORIENTATION, _SUBSAMPLING, _DNG_VERSION = 254, 274, 530, 50706
_NO_DATA = 42113
_GEO_TAGS = (33550, 33922, 34264, 34735, 50844)  # scale, tie points, transformation, keys, RPC
_OLD_JPEG_TAGS = range(512, 522)
_WHITE_IS_ZERO, _PREMULTIPLIED, _DEFLATE, _JPEG = 0, 1, 8, 7
_COLOURS = {_WHITE_IS_ZERO: GREY, 1: GREY, 2: RGB, 5: CMYK}
_PHOTOMETRIC = {GREY: 1, RGB: 2, CMYK: 5}
_LOSSLESS = {1: "raw", 5: "tiff_lzw", 8: "tiff_adobe_deflate", 32946: "tiff_adobe_deflate", 32773: "packbits"}
_LOSSLESS |= {34925: "lzma", 50000: "zstd"}
_MOST_SAMPLES = 16
_DEFLATE_LEVEL = 3


class Tiff(PixelPicture):
    format = "tiff"
    qualities = (85, 92, 97)

    def __init__(self, data: bytes) -> None:
        self._tags = tags = Directory(data)
        super().__init__(data, (tags.value(HEIGHT), tags.value(WIDTH)), tags.count_pages())
        if _DNG_VERSION in tags.entries or tags.value(_SUBFILE_TYPE) & 1 or data[8:10] == b"CR":
            raise PictureError("camera raw files, and others whose first page is a preview, are not supported")
        if tags.value(SAMPLEFORMAT, 1) != 1 or tags.value(BITS, 1) not in (1, 2, 4, 8, 16):
            raise PictureError("only unsigned samples of 1, 2, 4, 8 or 16 bits are supported in TIFF")
        if not 1 <= tags.value(SAMPLES, 1) <= _MOST_SAMPLES:
            raise PictureError(f"it has {tags.value(SAMPLES)} samples a pixel, where the limit is {_MOST_SAMPLES}")
        self._compression = tags.value(COMPRESSION, 1)
        self.lossy = self._compression in (6, _JPEG)
        self.has_coordinates = any(tag in tags.entries for tag in _GEO_TAGS)
        self._extra_is_alpha = tags.value(EXTRASAMPLES) == 2
        self._plain = (
            self._compression in _LOSSLESS
            and set(tags.values(BITS)) in ({8}, {16})
            and tags.value(SAMPLES, 1) >= _COLOURS.get(tags.value(PHOTOMETRIC, -1), _MOST_SAMPLES + 1)
        )

    def decode(self) -> Raster:
        tags = self._tags
        if any(start >= len(self.data) for start, size in tags.extents() if size):
            raise truncated()
        if not self._plain:
            return Raster.of(self._open({}))
        count = tags.value(SAMPLES, 1)
        colours = _COLOURS[tags.value(PHOTOMETRIC)]
        if tags.value(PLANAR, 1) == 1 or count == 1:
            samples = self._as_grey(count, {})
        else:
            places = [tag for tag in (STRIP_OFFSETS, STRIP_SIZES, TILE_OFFSETS, TILE_SIZES) if tag in tags.entries]
            planes = {tag: np.reshape(tags.values(tag), (count, -1)).tolist() for tag in places}
            samples = np.dstack([self._as_grey(1, {tag: planes[tag][i] for tag in places}) for i in range(count)])

        def within_alpha(changed: np.ndarray) -> None:
            np.minimum(changed[..., :colours], changed[..., colours, None], out=changed[..., :colours])

        premultiplied = count > colours and tags.value(EXTRASAMPLES) == _PREMULTIPLIED
        return Raster(self._positive(samples), colours, within_alpha if premultiplied else None, self._no_data)

    def load(self, out: np.ndarray, effort: int) -> None:
        if self._no_data is not None and not self._plain:
            raise PictureError("it has a no-data value, which its palette or compression would not keep in place")
        super().load(out, effort)

    @property
    def _no_data(self) -> int | None:
        """GDAL's, as text."""
        try:
            value = float(bytes(self._tags.values(_NO_DATA)).strip(b" \0"))
        except ValueError:
            return None
        most = (1 << self._tags.value(BITS, 1)) - 1
        if not (value.is_integer() and 0 <= value <= most):
            return None
        return most - int(value) if self._tags.value(PHOTOMETRIC) == _WHITE_IS_ZERO else int(value)

    def hidden_parts(self, least_bytes: int, least_side: int) -> int:
        return hidden_parts(self._tags, least_bytes, least_side)

    def _encode(self, raster: Raster, quality: int) -> bytes:
        changes: dict[int, Value] = dict.fromkeys([FILLORDER, PREDICTOR, COLORMAP, JPEGTABLES])
        changes |= dict.fromkeys([_SUBSAMPLING, *_OLD_JPEG_TAGS])
        own_tags, strips = self._as_jpeg(raster, quality) if self.lossy else self._as_lossless(raster)
        channels = raster.samples.shape[2]
        changes |= own_tags | {BITS: [8 * raster.samples.itemsize] * channels}
        if channels != self._tags.value(SAMPLES, 1):
            changes[SAMPLES] = [channels]
        return self._tags.with_strips(changes, strips)

    def _as_jpeg(self, raster: Raster, quality: int) -> tuple[dict[int, Value], list[bytes]]:
        if self._has_planes:
            raise PictureError("its planes are JPEGs of their own, which cannot be written back; try --format png")
        samples, rows = self._in_a_column(raster.samples)
        image = Raster(samples, raster.colours).image()
        image = image.convert("YCbCr") if self._tags.value(PHOTOMETRIC) == 6 else image
        layout = {ROWSPERSTRIP: rows} if rows % 8 == 0 or rows == len(samples) else {}
        fresh = Directory(saved(image, "TIFF", compression="jpeg", quality=quality, tiffinfo=layout))
        changes: dict[int, Value] = {
            tag: fresh.values(tag) or None for tag in (PHOTOMETRIC, _SUBSAMPLING, EXTRASAMPLES)
        }
        changes[COMPRESSION] = [_JPEG]
        if not layout:
            changes[ROWSPERSTRIP] = [fresh.value(ROWSPERSTRIP)]
        tables = bytes(fresh.values(JPEGTABLES))
        if JPEGTABLES in self._tags.entries:
            return changes | {JPEGTABLES: tables}, _strips_of(fresh)
        return changes, [
            tables.removesuffix(b"\xff\xd9") + strip.removeprefix(b"\xff\xd8") for strip in _strips_of(fresh)
        ]

    def _as_lossless(self, raster: Raster) -> tuple[dict[int, Value], list[bytes]]:
        compression = self._compression if self._compression in _LOSSLESS else _DEFLATE
        changes: dict[int, Value] = {} if compression == self._compression else {COMPRESSION: [compression]}
        samples, rows = self._in_a_column(self._positive(raster.samples))
        if self._tags.value(PREDICTOR) == 2 and compression not in (1, 32773):
            samples = np.diff(samples, axis=1, prepend=samples.dtype.type(0))
            changes[PREDICTOR] = [2]
        samples = samples.astype(samples.dtype.newbyteorder(self._tags.order))  # type: ignore[arg-type]
        strips = []
        for plane in np.moveaxis(samples, 2, 0) if self._has_planes else [samples]:
            strips += _packed(np.ascontiguousarray(plane).reshape(len(plane), -1).view(np.uint8), rows, compression)
        if not self._plain:
            changes |= {PHOTOMETRIC: [_PHOTOMETRIC[raster.colours]], SAMPLEFORMAT: None}
            changes[EXTRASAMPLES] = [2] if raster.has_alpha else None
        return changes, strips

    @property
    def _has_planes(self) -> bool:
        return self._tags.value(PLANAR, 1) == 2 and (self._tags.value(SAMPLES, 1) > 1 or not self.lossy)

    def _in_a_column(self, samples: np.ndarray) -> tuple[np.ndarray, int]:
        """Return the samples and the rows of a strip. Tiles are laid under one another, and each becomes a strip."""
        height, width = self.shape
        if TILEWIDTH not in self._tags.entries:
            return samples, min(self._tags.value(ROWSPERSTRIP) or height, height)
        rows, columns = self._tags.value(TILELENGTH), self._tags.value(TILEWIDTH)
        limits.check_shape((height + -height % rows, width + -width % columns))
        padded = np.pad(
            samples, ((0, -height % rows), (0, -width % columns), (0, 0)), "edge" if self.lossy else "constant"
        )
        tiles = padded.reshape(len(padded) // rows, rows, -1, columns, samples.shape[2]).swapaxes(1, 2)
        return tiles.reshape(-1, columns, samples.shape[2]), rows

    def _as_grey(self, count: int, changes: dict[int, Value]) -> np.ndarray:
        tags, (height, width) = self._tags, self.shape
        changes |= {WIDTH: [width * count], BITS: [tags.value(BITS)], SAMPLES: [1], PHOTOMETRIC: [1], PLANAR: [1]}
        changes |= dict.fromkeys([PREDICTOR, EXTRASAMPLES, SAMPLEFORMAT])
        if TILEWIDTH in tags.entries:
            changes[TILEWIDTH] = [tags.value(TILEWIDTH) * count]
        grey = np.asarray(self._open(changes)).reshape(height, width, count)
        samples = grey.astype(grey.dtype.newbyteorder("="))
        if tags.value(PREDICTOR) == 2 and self._compression not in (1, 32773):
            span = tags.value(TILEWIDTH) or width
            for start in range(0, width, span):
                part = samples[:, start : start + span]
                np.cumsum(part, axis=1, dtype=samples.dtype, out=part)
        return samples

    def _open(self, changes: dict[int, Value]) -> Image.Image:
        image = TiffImagePlugin.TiffImageFile(
            io.BytesIO(self._tags.with_tags(changes | {_ORIENTATION: None, _XMP: None}))
        )
        image.im = Image.new(image.mode, image.size).im  # our own limits apply, not Pillow's lower one
        return image

    def _positive(self, samples: np.ndarray) -> np.ndarray:
        """Swap black and white where the file has them the other way. Doing it twice undoes it."""
        if self._plain and self._tags.value(PHOTOMETRIC) == _WHITE_IS_ZERO:
            return np.dstack([~samples[..., :1], samples[..., 1:]])
        return samples


def _packed(octets: np.ndarray, rows: int, compression: int) -> list[bytes]:
    name = _LOSSLESS[compression]
    if name not in ("raw", _LOSSLESS[_DEFLATE]):
        return _strips_of(
            Directory(saved(Image.fromarray(octets), "TIFF", compression=name, tiffinfo={ROWSPERSTRIP: rows}))
        )
    strips = [octets[top : top + rows].tobytes() for top in range(0, len(octets), rows)]
    return strips if name == "raw" else [bytes(deflate.zlib_compress(strip, _DEFLATE_LEVEL)) for strip in strips]


def _strips_of(fresh: Directory) -> list[bytes]:
    return [fresh.data[start : start + size] for start, size in fresh.extents()]
