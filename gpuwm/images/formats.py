"""Opening a picture: encoded bytes by their content, a Pillow image, or any of those as a logo."""

from __future__ import annotations

import importlib
import os
from functools import cache
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from gpuwm.errors import GpuwmError, PictureError, describe
from gpuwm.images import limits, sniff
from gpuwm.images.picture import Picture, PixelPicture
from gpuwm.images.raster import Raster, on_white

# Imported when first met: most datasets have one format, and a worker should start quickly.
_OPENERS = {
    "jpeg": ("jpeg", "Jpeg"),
    "png": ("png", "Png"),
    "webp": ("webp", "WebP"),
    "tiff": ("tiff", "Tiff"),
    "bmp": ("bmp", "Bmp"),
    "gif": ("gif", "Gif"),
    "avif": ("heif", "Avif"),
    "heic": ("heif", "Heic"),
    "samples": ("samples", "Samples"),
}


def open_picture(data: bytes) -> Picture:
    limits.check_bytes(len(data))
    format = sniff.format_of(data[: sniff.HEAD_BYTES])
    if format is None:
        supported = "JPEG, PNG, WebP, TIFF, BMP, GIF, AVIF or HEIC"
        raise PictureError(f"unsupported content: it is not {supported}" if data else "the file is empty")
    return _opener(format)(data)


@cache
def _opener(format: str) -> Any:
    module, name = _OPENERS[format]
    return getattr(importlib.import_module(f"gpuwm.images.{module}"), name)


class PillowImage(PixelPicture):
    format = "memory"
    result: Image.Image

    def __init__(self, image: Image.Image) -> None:
        super().__init__(b"", (image.height, image.width))
        self._image = image

    def decode(self) -> Raster:
        keyed = "transparency" in self._image.info and self._image.mode in ("1", "L", "RGB")
        return Raster.of(self._image.convert("RGBA" if self._image.mode == "RGB" else "LA") if keyed else self._image)

    def _encode(self, raster: Raster, quality: int) -> bytes:
        """Leave the marked image in `result`. There are no bytes."""
        self.result = Image.fromarray(raster.samples[..., 0]) if raster.samples.itemsize == 2 else raster.image().copy()
        self.result.info = {name: value for name, value in self._image.info.items() if name != "transparency"}
        return b""


def logo_bits(logo: Any) -> np.ndarray:
    """Take a path, a Pillow image or an array. Return True where it is lighter than mid-grey."""
    if isinstance(logo, str | os.PathLike):
        try:
            with Image.open(logo) as opened:
                return logo_bits(ImageOps.exif_transpose(opened))
        except (OSError, ValueError, Image.DecompressionBombError) as error:
            cause = "it is not a picture" if isinstance(error, Image.UnidentifiedImageError) else describe(error)
            raise GpuwmError(f"{os.fspath(logo)}: cannot read the logo: {cause}") from error
    image = Raster.of(logo if isinstance(logo, Image.Image) else Image.fromarray(np.asarray(logo))).image()
    white = np.asarray(on_white(image).convert("L")) >= 128
    if white.all() and image.has_transparency_data:  # a light logo on nothing: its outline is all there is
        return np.asarray(image.getchannel("A")) >= 128
    return white
