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
from gpuwm.measure.samples import sample, scene
from gpuwm.measure.timing import Timing

Row = dict[str, Any]
MARKS: dict[str, dict[str, Any]] = {"ID": {}, "message": {"message": "(c) Example Images"}}
_SAMPLED = 48
_ORDINARY: dict[str, dict[str, Any]] = {  # the JPEGs are 4:2:0, as most are
    "jpeg90": {"format": "JPEG", "quality": 90},
    "jpeg75": {"format": "JPEG", "quality": 75},
    "progressive": {"format": "JPEG", "quality": 85, "progressive": True},
    "png": {"format": "PNG"},
}


class Workload:
    def __init__(self, source: str | None, quick: bool) -> None:
        self.quick = quick
        self._own = source is not None
        self.budget = 0.04 if quick else 1.0  # seconds for one measurement
        self.files: list[bytes] = []  # as they were given
        self._images: list[Image.Image] = []
        self._areas: list[int] = []
        if source is None:
            self._images = [scene(seed) for seed in range(4 if quick else 16)]
            self._areas = [each.width * each.height for each in self._images]
            self.kinds = {kind: [saved(each, **how) for each in self._images] for kind, how in _ORDINARY.items()}
            self.files = self.kinds["jpeg90"]
        else:
            for each in sample(source, _SAMPLED):
                self._add(each.data, most_pixels=2_500_000 if quick else 30_000_000)
            self.kinds = {"given": self.files[: len(self._images)]}
        if not self.files:
            raise GpuwmError(f"{source}: none of its pictures can be opened and marked")
        self.main_kind = next(iter(self.kinds))
        self.pixels = sum(self._areas[: len(self._images)])  # of each kind

    def describe(self) -> dict[str, Any]:
        count = len(self.files)
        return {
            "given": self._own,
            "count": count,
            "formats": sorted({format_of(each) for each in self.files}),
            "megapixels": round(sum(self._areas) / count / 1e6, 3),
            "bytes": sum(map(len, self.files)) // count,
        }

    def marker(self, backend: str, mark: str = "ID") -> Watermarker:
        return Watermarker(Key.public(), backend=backend, **MARKS[mark])

    def stack(self, side: int, count: int) -> np.ndarray:
        """Return NHWC pictures. They are mirrored out to size, since enlarging would smooth them."""

        def squared(image: Image.Image) -> np.ndarray:
            pixels = np.asarray(image)[:side, :side]
            return np.pad(pixels, [(0, side - length) for length in pixels.shape[:2]] + [(0, 0)], "symmetric")

        distinct = [squared(image) for image in self._images[:count]]
        return np.stack([distinct[index % len(distinct)] for index in range(count)])

    def _add(self, data: bytes, most_pixels: int) -> None:
        """Every file counts for the forecast. The slower measurements take only the first few."""
        try:
            image = as_shown(data)
        except PictureError:
            return
        if sum(self._areas) < most_pixels:
            self._images.append(image)
        self.files.append(data)
        self._areas.append(image.width * image.height)


def format_of(data: bytes) -> str:
    return str(sniff.format_of(data[: sniff.HEAD_BYTES]))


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
