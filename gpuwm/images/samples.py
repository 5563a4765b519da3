"""One picture of a stored array, as bytes, so that it takes the same path as any file. These are never stored."""

from __future__ import annotations

import struct

import numpy as np

from gpuwm.images.picture import PixelPicture, truncated
from gpuwm.images.raster import GREY, RGB, Raster
from gpuwm.images.sniff import SAMPLES

_HEADER = struct.Struct(f"<{len(SAMPLES)}s2I2B")  # height, width, channels, and bytes a sample


def packed(samples: np.ndarray) -> bytes:
    """Take (height, width, channels) uint8 or uint16."""
    return _HEADER.pack(SAMPLES, *samples.shape, samples.itemsize) + samples.tobytes()


def unpacked(data: bytes) -> np.ndarray:
    _, height, width, channels, size = _HEADER.unpack_from(data.ljust(_HEADER.size, b"\0"))
    if size not in (1, 2) or not channels or len(data) != _HEADER.size + height * width * channels * size:
        raise truncated()
    return np.frombuffer(data, f"u{size}", offset=_HEADER.size).reshape(height, width, channels)


class Samples(PixelPicture):
    format = "samples"
    _extra_is_alpha = False  # a fourth channel may as well be depth or infrared

    def __init__(self, data: bytes) -> None:
        height, width, _ = unpacked(data).shape
        super().__init__(data, (height, width))

    def is_bare(self) -> bool:
        return True

    def decode(self) -> Raster:
        samples = unpacked(self.data)
        return Raster(samples, RGB if samples.shape[2] >= RGB else GREY)

    def _encode(self, raster: Raster, quality: int) -> bytes:
        return packed(raster.samples)
