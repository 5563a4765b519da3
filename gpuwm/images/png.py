"""PNG, by chunks: the pixel data is replaced, and every other chunk is copied."""

from __future__ import annotations

import io
import struct
import zlib

import deflate
import numpy as np
from PIL import PngImagePlugin

from gpuwm.errors import PictureError
from gpuwm.images import embedded
from gpuwm.images.picture import PixelPicture, truncated
from gpuwm.images.raster import GREY, RGB, Raster, colour_key

_ADAM7 = ((0, 0, 8, 8), (0, 4, 8, 8), (4, 0, 8, 4), (0, 2, 4, 4), (2, 0, 4, 2), (0, 1, 2, 2), (1, 0, 2, 1))
_SUB, _UP, _AVERAGE, _PAETH = _FILTERS = range(1, 5)
_BAND_BYTES = 1 << 17
_SAMPLED_ROWS = 3


def filtered(samples: np.ndarray, interlaced: bool) -> np.ndarray:
    """Each band of rows takes the filter that does best on a few of them."""
    parts = [samples[top::down, left::across] for top, left, down, across in _ADAM7] if interlaced else [samples]
    parts = [part for part in parts if part.size]
    pixel = samples.shape[2] * samples.itemsize
    stream = np.empty(sum(len(part) + part.nbytes for part in parts), np.uint8)
    done = 0
    for part in parts:
        width = part.shape[1] * pixel
        rows = stream[done : done + len(part) * (width + 1)].reshape(len(part), -1)
        at_once = _BAND_BYTES // width + 1
        done += rows.size
        for top in range(0, len(part), at_once):
            band = part[max(top - 1, 0) : top + at_once].astype(part.dtype.newbyteorder(">"), "C", copy=False)
            framed = np.zeros((len(band) + (top == 0), pixel + width), np.uint8)
            framed[int(top == 0) :, pixel:] = band.view(np.uint8).reshape(len(band), -1)
            step = max(len(framed) // _SAMPLED_ROWS, 1)
            above = framed[:-1:step]
            own = framed[1::step]
            best = min(
                _FILTERS, key=lambda kind: np.abs(_rest(kind, above, own, pixel).view(np.int8)).view(np.uint8).sum()
            )
            rows[top : top + at_once, 0] = best
            rows[top : top + at_once, 1:] = _rest(best, framed[:-1], framed[1:], pixel)
    return stream


def _rest(kind: int, above: np.ndarray, own: np.ndarray, pixel: int) -> np.ndarray:
    left = own[:, :-pixel]
    up = above[:, pixel:]
    corner = above[:, :-pixel]
    here = own[:, pixel:]
    if kind in (_SUB, _UP):
        return here - (left if kind == _SUB else up)
    if kind == _AVERAGE:
        return here - ((left & up) + ((left ^ up) >> 1))
    # Paeth's choice in unsigned bytes: the corner wins only where it lies well between the other two.
    low, high = np.minimum(left, up), np.maximum(left, up)
    within = np.minimum(np.maximum(corner, low), high)
    to_low, to_high = within - low, high - within
    takes_high, takes_low = to_low <= to_high >> 1, to_high <= to_low >> 1
    return here - (within + to_high * takes_high - to_low * (takes_low & ~takes_high))


Chunk = tuple[bytes, bytes | memoryview]
_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_HEADER = struct.Struct(">IIBBBBB")
_GREY, _RGB, _PALETTE, _GREY_ALPHA, _RGBA = 0, 2, 3, 4, 6
_LEVELS = (1, 1, 2, 6)  # of libdeflate, for the effort that a zlib header admits to
_CHANNELS = {_RGB: 3, _GREY_ALPHA: 2, _RGBA: 4}
_LONGEST_IDAT, _MOST_INFLATED = 1 << 20, 1 << 24  # a larger copy would cost more memory than it saves time
_LARGE_AND_KNOWN = (b"IDAT", b"fdAT", b"fcTL", b"iCCP", b"eXIf", b"tEXt", b"iTXt", b"zTXt")


class Png(PixelPicture):
    format = "png"
    has_trailer = True

    def __init__(self, data: bytes) -> None:
        self._chunks, self._trailer = _split(data)
        if self._chunks[0][0] != b"IHDR" or self._chunk(b"IDAT") is None:
            raise PictureError("the PNG has no header or no pixel data")
        width, height, self._depth, self._type, _, _, self._interlaced = _HEADER.unpack(self._chunks[0][1])
        animation = self._chunk(b"acTL")
        super().__init__(data, (height, width), int.from_bytes(animation[:4], "big") if animation else 1)

    def decode(self) -> Raster:
        colours = RGB if self._type in (_RGB, _PALETTE, _RGBA) else GREY
        if self._depth < 16 or self._type == _GREY:
            raster = Raster.of(self._bare(self._depth, self._type))
        elif self._type == _GREY_ALPHA:  # four bytes a pixel, which filter just as RGBA's do
            raster = Raster(np.asarray(self._bare(8, _RGBA)).view(">u2"), colours)
        else:  # Pillow keeps only the high bytes; told that the byte order is the other, it keeps the low
            high, low = self._bare(16, self._type), self._bare(16, self._type)
            low.tile = [low.tile[0]._replace(args=f"{low.mode};16L")]
            raster = Raster(np.asarray(high).astype(np.uint16) << 8 | np.asarray(low), colours)
        key = self._chunk(b"tRNS")
        if key and self._type in (_GREY, _RGB) and len(key) == 2 * colours:
            raster.constrain = colour_key(raster.samples, self._widened(key).astype(raster.samples.dtype))
        return raster

    def hidden_parts(self, least_bytes: int, least_side: int) -> int:
        private = (bytes(body) for name, body in self._chunks if name not in _LARGE_AND_KNOWN)
        return int(sum(len(body) for body in private if not any(embedded.raw_starts(body))) >= least_bytes)

    def extras(self) -> list[bytes]:
        return [*(bytes(body) for name, body in self._chunks if name not in (b"IDAT", b"fdAT")), self._trailer]

    def load(self, out: np.ndarray, effort: int) -> None:
        if self._chunk(b"acTL") and (self._type == _PALETTE or self._depth < 8):
            raise PictureError(
                "an animated PNG with a palette or under 8 bits cannot be marked; save it in true colour"
            )
        super().load(out, effort)

    def _encode(self, raster: Raster, quality: int) -> bytes:
        samples = raster.samples
        depth = 8 * samples.itemsize
        colour_type = (_GREY, _GREY_ALPHA, _RGB, _RGBA)[samples.shape[2] - 1]
        start = self._chunk(b"IDAT") or b""
        level = _LEVELS[start[1] >> 6] if len(start) > 1 else 6
        stream = memoryview(deflate.zlib_compress(filtered(samples, bool(self._interlaced)), level))
        pixels: list[Chunk] = [
            (b"IDAT", stream[at : at + _LONGEST_IDAT]) for at in range(0, len(stream), _LONGEST_IDAT)
        ]
        chunks = [self._header(depth, colour_type)]
        for name, body in self._chunks[1:]:
            if name == b"IDAT":
                chunks = chunks + pixels
                pixels = []
            elif (carried := self._carried(name, body)) is not None:
                chunks.append((name, carried))
        return _join(chunks) + self._trailer

    def _carried(self, name: bytes, body: bytes | memoryview) -> bytes | memoryview | None:
        """Return a chunk as it must be after marking, or None if it described only the old samples."""
        if name == b"iDOT" or (name == b"sBIT" and (self._type == _PALETTE or self._depth < 8)):
            return None
        if self._type == _PALETTE:
            if name == b"bKGD" and body:
                return b"".join(b"\0%c" % level for level in (self._chunk(b"PLTE") or b"")[3 * body[0] :][:3]) or None
            return None if name in (b"PLTE", b"tRNS", b"hIST") else body
        if name in (b"bKGD", b"tRNS") and self._depth < 8 and len(body) == 2:
            return self._widened(body).astype(">u2").tobytes()
        return body

    def _widened(self, values: bytes | memoryview) -> np.ndarray:
        most = (1 << self._depth) - 1
        return (np.frombuffer(values, ">u2") & most) * max(255 // most, 1)

    def _bare(self, depth: int, colour_type: int) -> PngImagePlugin.PngImageFile:
        """Open the pixels alone, so that no oddity in the metadata can stop the decoder."""
        palette = [chunk for chunk in self._chunks if chunk[0] in (b"PLTE", b"tRNS") and colour_type == _PALETTE]
        chunks = [self._header(depth, colour_type), *palette, (b"IDAT", self._stream()), (b"IEND", b"")]
        return PngImagePlugin.PngImageFile(io.BytesIO(_join(chunks)))

    def _stream(self) -> bytes | memoryview:
        """libdeflate inflates in a third of zlib's time, so Pillow gets a stored stream. It judges any odd one."""
        stream = b"".join(body for name, body in self._chunks if name == b"IDAT")
        height, width = self.shape
        size = height * (1 + (width * _CHANNELS.get(self._type, 1) * self._depth + 7) // 8)
        if self._interlaced or size > _MOST_INFLATED:
            return stream
        try:
            return memoryview(deflate.zlib_compress(deflate.zlib_decompress(stream, size), 0))
        except deflate.DeflateError:
            return stream

    def _header(self, depth: int, colour_type: int) -> Chunk:
        return b"IHDR", _HEADER.pack(self.shape[1], self.shape[0], depth, colour_type, 0, 0, self._interlaced)

    def _chunk(self, name: bytes) -> bytes | memoryview | None:
        return next((body for each, body in self._chunks if each == name), None)


def _split(data: bytes) -> tuple[list[Chunk], bytes]:
    chunks: list[Chunk] = []
    view, position = memoryview(data), len(_SIGNATURE)
    while not chunks or chunks[-1][0] != b"IEND":
        if position == len(data) and chunks:  # only the end marker is missing; the decoder judges the pixels
            return [*chunks, (b"IEND", b"")], b""
        end = position + 12 + int.from_bytes(view[position : position + 4], "big")
        if end > len(data):
            raise truncated()
        chunks.append((data[position + 4 : position + 8], view[position + 8 : end - 4]))
        position = end
    return chunks, data[position:]


def _join(chunks: list[Chunk]) -> bytes:
    parts: list[bytes | memoryview] = [_SIGNATURE]
    for name, body in chunks:
        parts += [len(body).to_bytes(4, "big"), name, body, deflate.crc32(body, deflate.crc32(name)).to_bytes(4, "big")]
    return b"".join(parts)


def with_bytes_exchanged(data: bytes, old: bytes, new: bytes) -> bytes:
    """Within one chunk, for as many others."""
    found = data.find(old)
    start = 8
    while start < found:
        end = start + 8 + int.from_bytes(data[start : start + 4], "big")
        if found < end:
            chunk = data[start + 4 : end].replace(old, new)
            return data[: start + 4] + chunk + zlib.crc32(chunk).to_bytes(4, "big") + data[end + 4 :]
        start = end + 4
    return data
