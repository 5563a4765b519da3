"""A Pillow image that is already in memory, as a picture."""

from __future__ import annotations

from PIL import Image

from gpuwm.images.picture import PixelPicture
from gpuwm.images.raster import Raster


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
