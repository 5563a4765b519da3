"""BMP: the header, the colour profile and any alpha bytes stay; packed and palette pixels are widened."""

from __future__ import annotations

import io
import struct

import numpy as np
from PIL import BmpImagePlugin

from gpuwm.images.picture import PixelPicture
from gpuwm.images.raster import GREY, Raster

_FILE_HEADER, _CORE_HEADER, _V5_HEADER = 14, 12, 124
_BITFIELDS = 3
_GREY_RAMP = bytes(value for level in range(256) for value in (level, level, level, 0))


class Bmp(PixelPicture):
    format = "bmp"

    def __init__(self, data: bytes) -> None:
        image = BmpImagePlugin.BmpImageFile(io.BytesIO(data))
        self._pixels_at = image.tile[0].offset
        self._compression = image.info["compression"]
        super().__init__(data, (image.height, image.width))

    def decode(self) -> Raster:
        return Raster.of(BmpImagePlugin.BmpImageFile(io.BytesIO(self.data)))

    def _encode(self, raster: Raster, quality: int) -> bytes:
        data, (height, width) = self.data, self.shape
        (size,) = struct.unpack_from("<I", data, _FILE_HEADER)
        if size == _CORE_HEADER:
            header = bytearray(struct.pack("<IiiHH24x", 40, width, height, 1, 0))
        else:
            header = bytearray(data[_FILE_HEADER : _FILE_HEADER + size])
        samples = raster.samples if struct.unpack_from("<i", header, 8)[0] < 0 else raster.samples[::-1]
        if header[14] == 32:
            return self._with_colours(samples)

        rows = samples[..., 2::-1].reshape(height, -1)
        pixels = np.pad(rows, ((0, 0), (0, -rows.shape[1] % 4))).tobytes()
        palette = _GREY_RAMP if raster.colours == GREY else b""
        struct.pack_into("<HII", header, 14, 8 * raster.colours, 0, len(pixels))
        struct.pack_into("<II", header, 32, len(palette) // 4, 0)
        profile = b""
        if size == _V5_HEADER:
            start, length = struct.unpack_from("<II", header, 112)
            if profile := data[_FILE_HEADER + start :][:length]:
                struct.pack_into("<I", header, 112, size + len(palette) + len(pixels))
        start = _FILE_HEADER + len(header) + len(palette)
        first = struct.pack("<2sI4sI", b"BM", start + len(pixels) + len(profile), data[6:10], start)
        return b"".join([first, header, palette, pixels, profile])

    def _with_colours(self, samples: np.ndarray) -> bytes:
        """Change the colour bytes of 32-bit pixels where they lie."""
        output = bytearray(self.data)
        pixels = np.frombuffer(output, np.uint8, 4 * self.shape[0] * self.shape[1], self._pixels_at)
        masks = struct.unpack_from("<3I", output, _FILE_HEADER + 40) if self._compression == _BITFIELDS else (0, 0, 0)
        for channel, mask in enumerate(masks):
            pixels[mask.bit_length() // 8 - 1 if mask else 2 - channel :: 4] = samples[..., channel].ravel()
        return bytes(output)
