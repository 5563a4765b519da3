"""Opening encoded bytes as the picture that their content says they are."""

from __future__ import annotations

import importlib
from functools import cache
from typing import Any

from gpuwm.errors import PictureError
from gpuwm.images import limits, sniff
from gpuwm.images.picture import Picture

# Imported when first met: most datasets have one format, and a worker should start quickly.
_OPENERS = {
    "jpeg": ("jpeg.picture", "Jpeg"),
    "png": ("png", "Png"),
    "webp": ("webp", "WebP"),
    "tiff": ("tiff.page", "Tiff"),
    "bmp": ("bmp", "Bmp"),
    "gif": ("gif", "Gif"),
    "avif": ("heif.codecs", "Avif"),
    "heic": ("heif.codecs", "Heic"),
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
