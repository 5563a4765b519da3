"""Any picture as the one-bit logo that a message mark carries."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from gpuwm.errors import GpuwmError, describe
from gpuwm.images.raster import Raster, on_white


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
