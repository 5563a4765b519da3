"""Decoding and encoding the primary picture of AVIF and HEIC files, at its own depth and subsampling."""

from __future__ import annotations

import io
import struct
from abc import abstractmethod
from types import ModuleType

import numpy as np
from PIL import AvifImagePlugin

from gpuwm.errors import PictureError, require
from gpuwm.images.heif.container import HeifFile
from gpuwm.images.picture import PixelPicture, saved
from gpuwm.images.raster import GREY, RGB, Raster

_MONOCHROME, _IDENTITY_MATRIX, _BT601 = 400, 0, 6


class _Heif(PixelPicture):
    configuration: bytes  # the name of the property that describes the bitstream
    shows_transformed: bool  # whether the decoder applies crop, rotation and mirroring

    def __init__(self, data: bytes) -> None:
        self._container = container = HeifFile(data)
        size, configuration = container.primary.get(b"ispe"), container.coded.get(self.configuration)
        if size is None or configuration is None or container.primary.type in (b"iden", b"iovl"):
            raise PictureError("its primary picture is derived, or coded in a way that is not supported")
        width, height = struct.unpack_from(">II", size, 4)
        super().__init__(data, (height, width), 2 if container.is_sequence else 1)
        self._depth, self._chroma = self._sampling(configuration)
        colour = container.primary.get(b"colr", b"nclx") or container.coded.get(b"colr", b"nclx")
        self._primaries, self._transfer, self._matrix = (
            struct.unpack_from(">3H", colour, 4) if colour else (2, 2, _BT601)
        )
        self.lossy = True  # even a lossless file is read back, since its container was rebuilt
        self._lossless = self._matrix == _IDENTITY_MATRIX and self._chroma == 444
        if self._lossless:
            self.qualities = (100,)

    @abstractmethod
    def _sampling(self, configuration: bytes) -> tuple[int, int]:
        """Return the bit depth, and the subsampling as 400, 420, 422 or 444."""

    @abstractmethod
    def _coded(self, colours: np.ndarray, quality: int) -> bytes:
        """Return a file that holds just these colours."""

    def load(self, out: np.ndarray, effort: int) -> None:
        if self._container.is_sequence:
            raise PictureError(f"{self.format.upper()} animations are not supported")
        super().load(out, effort)

    def _encode(self, raster: Raster, quality: int) -> bytes:
        colours = raster.samples[..., : GREY if self._chroma == _MONOCHROME else RGB]
        fresh = HeifFile(self._coded(colours, quality)).primary
        if fresh.get(self.configuration) is None:
            raise PictureError("the encoder split the picture into tiles, which is not supported; try --format png")
        container = HeifFile(self.data)
        container.exchange_primary(fresh, cropped=self.shows_transformed)
        return container.encode()


class Avif(_Heif):
    format, configuration, shows_transformed = "avif", b"av1C", False
    qualities = (75, 85, 92, 98)

    def decode(self) -> Raster:
        if self._depth == 8:
            return Raster.of(AvifImagePlugin.AvifImageFile(io.BytesIO(self.data)))
        samples = np.atleast_3d(self._deep_codec().avif_decode(self.data, index=0, numthreads=1))
        return Raster(samples << (16 - self._depth), RGB if samples.shape[2] > 2 else GREY, whole_range=True)

    def _sampling(self, configuration: bytes) -> tuple[int, int]:
        flags = configuration[2]
        depth = 12 if flags & 0x20 else 10 if flags & 0x40 else 8
        return depth, _MONOCHROME if flags & 0x10 else 420 if flags & 0x04 else 422 if flags & 0x08 else 444

    def _coded(self, colours: np.ndarray, quality: int) -> bytes:
        if self._depth == 8 and not self._lossless:
            image, sampling = Raster(colours, colours.shape[2]).image(), ":".join(str(self._chroma))
            return saved(image, "AVIF", quality=quality, subsampling=sampling, max_threads=1, speed=8)
        return self._deep_codec().avif_encode(
            np.ascontiguousarray(colours >> (8 * colours.itemsize - self._depth)),
            level=quality,
            speed=8,
            bitspersample=self._depth,
            pixelformat=f"yuv{self._chroma}",
            numthreads=1,
        )

    def _deep_codec(self) -> ModuleType:
        return require("imagecodecs", "formats", "AVIF that is lossless or has over 8 bits", for_one_picture=True)


class Heic(_Heif):
    format, configuration, shows_transformed = "heic", b"hvcC", True
    qualities = (55, 65, 75, 90)

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self._library = require("pillow_heif", "formats", "HEIC", for_one_picture=True)
        self.file = self._library.open_heif(io.BytesIO(data), convert_hdr_to_8bit=False)
        self.shape, self.frames = self.file.size[::-1], len(self.file)

    def decode(self) -> Raster:
        file = self._library.open_heif(io.BytesIO(self.data), convert_hdr_to_8bit=False)
        samples = np.atleast_3d(np.array(file))
        return Raster(samples, RGB if samples.shape[2] > 2 else GREY, whole_range=True)

    def _sampling(self, configuration: bytes) -> tuple[int, int]:
        return 8 + (configuration[17] & 7), (_MONOCHROME, 420, 422, 444)[configuration[16] & 3]

    def _coded(self, colours: np.ndarray, quality: int) -> bytes:
        for (name, body), _ in reversed(self._container.primary.properties):
            if name == b"irot":
                colours = np.rot90(colours, -(body[0] & 3))
            elif name == b"imir":
                colours = np.flip(colours, body[0] & 1)
        mode = ("L" if colours.shape[2] == GREY else "RGB") + (";16" if colours.itemsize == 2 else "")
        file, buffer = self._library.from_bytes(mode, colours.shape[1::-1], colours.tobytes()), io.BytesIO()
        options = self._library.options  # the only way to choose between 10 and 12 bits
        before, options.SAVE_HDR_TO_12_BIT = options.SAVE_HDR_TO_12_BIT, self._depth > 10
        try:
            file.save(
                buffer,
                quality=-1 if self._lossless else quality,
                chroma=420 if self._chroma == _MONOCHROME else self._chroma,
                color_primaries=self._primaries,
                transfer_characteristics=self._transfer,
                matrix_coefficients=_IDENTITY_MATRIX if self._lossless else _BT601,
                full_range_flag=1,
                enc_params={"preset": "fast"},
            )
        finally:
            options.SAVE_HDR_TO_12_BIT = before
        return buffer.getvalue()
