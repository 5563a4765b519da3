"""WebP, by chunks: the first frame's colour bitstream is replaced, and alpha and all else are copied."""

from __future__ import annotations

import io

import numpy as np
from PIL import WebPImagePlugin

from gpuwm.errors import PictureError
from gpuwm.images import embedded
from gpuwm.images.picture import PixelPicture, saved, truncated
from gpuwm.images.raster import Raster

Chunk = tuple[bytes, bytes]
_LOSSY = b"VP8 "
_LOSSLESS = b"VP8L"
_FRAME_HEADER = 16
_LOSSY_METHOD = 3  # as good as the usual 4, and a little quicker; 2 takes half the time, but loses 0.9 dB
_USES_ALPHA = 0x10  # in the fifth byte of a lossless bitstream


class WebP(PixelPicture):
    format = "webp"
    has_trailer = True
    qualities = (85, 90, 95, 99)  # at the usual 80, the encoder smooths the first mark away in two photos of five

    def __init__(self, data: bytes) -> None:
        self._end = 8 + int.from_bytes(data[4:8], "little")
        if self._end > len(data):
            raise truncated()
        self._chunks = _split(data[12 : self._end])
        frames = [body for name, body in self._chunks if name == b"ANMF"]
        self._frame_header = frames[0][:_FRAME_HEADER] if frames else b""
        self._first = _split(frames[0][_FRAME_HEADER:]) if frames else self._chunks
        bitstream = _bitstream(self._first)
        self.lossy = bitstream[0] == _LOSSY
        self._frame_shape = _shape(*bitstream)
        name, body = self._chunks[0]
        canvas = (_number(body[7:10]) + 1, _number(body[4:7]) + 1) if name == b"VP8X" else self._frame_shape
        super().__init__(data, canvas, max(len(frames), 1))

    def decode(self) -> Raster:
        return Raster.of(WebPImagePlugin.WebPImageFile(io.BytesIO(self.data)))

    def hidden_parts(self, least_bytes: int, least_side: int) -> int:
        known = (_LOSSY, _LOSSLESS, b"ANMF", b"ALPH", b"ICCP", b"EXIF", b"XMP ")
        private = (body for name, body in self._chunks if name not in known)
        return int(sum(len(body) for body in private if not any(embedded.raw_starts(body))) >= least_bytes)

    def extras(self) -> list[bytes]:
        return [
            *(body for name, body in self._chunks if name not in (_LOSSY, _LOSSLESS, b"ANMF")),
            self.data[self._end :],
        ]

    def load(self, out: np.ndarray, effort: int) -> None:
        if self._frame_shape != self.shape:
            raise PictureError("the animation's first frame does not cover the picture")
        super().load(out, effort)

    def _encode(self, raster: Raster, quality: int) -> bytes:
        if self.lossy:
            fresh = saved(raster.image(alpha=False), "WEBP", quality=quality, method=_LOSSY_METHOD)
            name, body = _bitstream(_split(fresh[12:]))
        else:
            name, body = _bitstream(_split(saved(raster.image(), "WEBP", lossless=True, exact=True, quality=25)[12:]))
            body = body[:4] + bytes([body[4] | _bitstream(self._first)[1][4] & _USES_ALPHA]) + body[5:]
        chunks = _replaced(self._first, name, body)
        if self._frame_header:
            chunks = _replaced(self._chunks, b"ANMF", self._frame_header + _join(chunks))
        return _join([(b"RIFF", b"WEBP" + _join(chunks))]) + self.data[self._end :]


def _number(octets: bytes) -> int:
    return int.from_bytes(octets, "little")


def _split(data: bytes) -> list[Chunk]:
    chunks = []
    position = 0
    while position + 8 <= len(data):
        size = _number(data[position + 4 : position + 8])
        if position + 8 + size > len(data):
            raise truncated()
        chunks.append((data[position : position + 4], data[position + 8 : position + 8 + size]))
        position += 8 + size + size % 2
    return chunks


def _join(chunks: list[Chunk]) -> bytes:
    return b"".join(name + len(body).to_bytes(4, "little") + body + bytes(len(body) % 2) for name, body in chunks)


def _replaced(chunks: list[Chunk], name: bytes, body: bytes) -> list[Chunk]:
    at = [each for each, _ in chunks].index(name)
    return [*chunks[:at], (name, body), *chunks[at + 1 :]]


def _bitstream(chunks: list[Chunk]) -> Chunk:
    for chunk in chunks:
        if chunk[0] in (_LOSSY, _LOSSLESS):
            return chunk
    raise PictureError("the WebP has no pixel data")


def _shape(name: bytes, body: bytes) -> tuple[int, int]:
    if name == _LOSSY:
        return _number(body[8:10]) & 0x3FFF, _number(body[6:8]) & 0x3FFF
    sides = _number(body[1:5])
    return (sides >> 14 & 0x3FFF) + 1, (sides & 0x3FFF) + 1
