"""The pictures that a benchmark runs on, and the form of its results."""

from __future__ import annotations

from typing import Any

import numpy as np
from PIL import Image

from gpuwm.api import Watermarker
from gpuwm.errors import GpuwmError, PictureError
from gpuwm.images import sniff
from gpuwm.images.convert import as_shown
from gpuwm.images.picture import saved
from gpuwm.keys import Key
from gpuwm.measure.edits import fitted
from gpuwm.measure.samples import sample, scene
from gpuwm.measure.timing import Timing

Row = dict[str, Any]
MARKS: dict[str, dict[str, Any]] = {"ID": {}, "message": {"message": "(c) Example Images"}}
_QUALITY = 90
_ORDINARY: dict[str, dict[str, Any]] = {  # the JPEGs are 4:2:0, as most are
    "jpeg90": {"format": "JPEG", "quality": _QUALITY},
    "jpeg75": {"format": "JPEG", "quality": 75},
    "progressive": {"format": "JPEG", "quality": 85, "progressive": True},
    "png": {"format": "PNG"},
}


class Workload:
    def __init__(self, source: str | None, quick: bool) -> None:
        self.quick, self._own = quick, source is not None
        self.budget = 0.04 if quick else 1.0  # seconds for one measurement
        count, most_pixels = (8, 2_500_000) if quick else (48, 30_000_000)
        self.jpegs: list[bytes] = []
        self._images: list[Image.Image] = []
        self.pixels = 0
        if source is None:
            self._images = [scene(seed) for seed in range(4 if quick else 16)]
            self.kinds = {kind: [saved(each, **how) for each in self._images] for kind, how in _ORDINARY.items()}
            self.jpegs, self.pixels = self.kinds["jpeg90"], sum(each.width * each.height for each in self._images)
        else:
            for each in sample(source, count):
                if self.pixels < most_pixels:
                    self._add(each.data, 1600 if quick else 65_500)
            self.kinds = {"given": self.jpegs}
        if not self.jpegs:
            raise GpuwmError(f"{source}: none of its pictures can be opened and marked")
        self.main_kind = next(iter(self.kinds))

    def describe(self) -> dict[str, Any]:
        count = len(self.jpegs)
        mean = {"megapixels": round(self.pixels / count / 1e6, 3), "bytes": sum(map(len, self.jpegs)) // count}
        return {"given": self._own, "count": count, **mean}

    def marker(self, backend: str, mark: str = "ID") -> Watermarker:
        return Watermarker(Key.public(), backend=backend, **MARKS[mark])

    def stack(self, side: int, count: int) -> np.ndarray:
        """Return NHWC pictures. They are mirrored out to size, since enlarging would smooth them."""

        def squared(image: Image.Image) -> np.ndarray:
            pixels = np.asarray(image)[:side, :side]
            return np.pad(pixels, [(0, side - length) for length in pixels.shape[:2]] + [(0, 0)], "symmetric")

        distinct = [squared(image) for image in self._images[:count]]
        return np.stack([distinct[index % len(distinct)] for index in range(count)])

    def _add(self, data: bytes, longest: int) -> None:
        try:
            image = as_shown(data)
        except PictureError:
            return
        if sniff.format_of(data[: sniff.HEAD_BYTES]) != "jpeg" or max(image.size) > longest:
            data = saved(image := fitted(image, longest), "JPEG", quality=_QUALITY)
        if min(image.size) >= 128:
            self.jpegs.append(data)
            self._images.append(image)
            self.pixels += image.width * image.height


def row(backend: str, work: str, timing: Timing, pixels: int, correct: bool | None, **more: Any) -> Row:
    """`correct` is None for work that has no counterpart on numpy."""
    speed = round(pixels / timing.seconds / 1e6, 3)
    return {
        "backend": backend,
        "work": work,
        **more,
        **timing._asdict(),
        "megapixels_a_second": speed,
        "correct": correct,
    }
