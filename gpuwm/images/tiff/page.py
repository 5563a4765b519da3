"""The pixels of a TIFF's first page.

Pillow narrows 16-bit colour, drops extra samples and turns the picture upright. Plain samples are
therefore shown to it as a wider grey picture, in both directions, and it serves only as the codec.
"""

from __future__ import annotations

import io

import deflate
import numpy as np
from PIL import Image, TiffImagePlugin
from PIL.TiffImagePlugin import BITSPERSAMPLE as BITS
from PIL.TiffImagePlugin import (
    COLORMAP,
    COMPRESSION,
    EXTRASAMPLES,
    FILLORDER,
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
from gpuwm.images.tiff import parts
from gpuwm.images.tiff.directory import STRIP_OFFSETS, STRIP_SIZES, TILE_OFFSETS, TILE_SIZES, Directory, Value

_SUBFILE_TYPE, _ORIENTATION, _SUBSAMPLING, _XMP, _DNG_VERSION = 254, 274, 530, 700, 50706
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
        count, colours = tags.value(SAMPLES, 1), _COLOURS[tags.value(PHOTOMETRIC)]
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
        return parts.hidden_parts(self._tags, least_bytes, least_side)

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
            samples, changes[PREDICTOR] = np.diff(samples, axis=1, prepend=samples.dtype.type(0)), [2]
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
