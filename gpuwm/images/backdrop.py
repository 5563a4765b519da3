"""A picture with transparency as a viewer sees it: on white, or on black if it is nearly white itself."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuwm.images.raster import CMYK, Raster

_MOSTLY_OPAQUE, _NEARLY_WHITE = 250, 215  # mean levels
_MOST_ALPHA_CHANGE = 6
_HALF, _FAR = 128, 200  # alpha from which only the viewer counts; levels from the backdrop


class Backdrop(NamedTuple):
    alpha: np.ndarray
    level: int

    @classmethod
    def of(cls, raster: Raster, luma: np.ndarray) -> Backdrop | None:
        """Return None where transparency hides next to nothing."""
        if not raster.has_alpha or raster.colours == CMYK or raster.constrain:
            return None
        alpha = raster.samples[..., raster.colours]
        alpha = alpha if alpha.itemsize == 1 else (alpha >> 8).astype(np.uint8)
        if not 0 < (cover := alpha.mean()) < _MOSTLY_OPAQUE:
            return None
        brightness = np.multiply(alpha, luma, dtype=np.uint16).mean() / cover
        return cls(alpha, 0 if brightness > _NEARLY_WHITE else 255)

    @property
    def other(self) -> Backdrop:
        return Backdrop(self.alpha, 255 - self.level)

    def seen(self, luma: np.ndarray) -> np.ndarray:
        mixed = np.multiply(self.alpha, luma, dtype=np.uint16) + (255 - self.alpha) * np.uint16(self.level)
        return ((mixed + 127) // 255).astype(np.uint8)

    def behind(self, wanted: np.ndarray, bare: np.ndarray, luma: np.ndarray) -> np.ndarray:
        """Return luma that moves toward being seen as `wanted` where it shows, and toward `bare` where it is hidden."""
        share = np.minimum(self.alpha, _HALF).astype(np.int32)
        shown, hidden = wanted.astype(np.int16) - self.seen(luma), bare.astype(np.int16) - luma
        return (luma + (share * shown + (_HALF - share) * hidden + _HALF // 2) // _HALF).clip(0, 255).astype(np.uint8)

    def is_all_alpha(self, luma: np.ndarray) -> bool:
        """Tell whether nearly all that shows is black, or white: then colour has no room for a mark."""
        at_the_end = np.abs(luma.astype(np.int16) - self.level) >= _FAR
        return bool(self.alpha.sum(where=at_the_end, dtype=np.int64) >= 0.9 * self.alpha.sum(dtype=np.int64))

    def lend_alpha(self, raster: Raster, wanted: np.ndarray, luma: np.ndarray) -> None:
        """Make up with a few levels of 8-bit alpha what colour could not give. Opaque pixels stay so."""
        missing = wanted.astype(np.int16) - self.seen(luma)
        toward = missing if self.level == 0 else -missing
        woken = (self.alpha == 0) & (toward > 0)
        raster.samples[woken, : raster.colours] = luma[woken] = 255 - self.level
        helps = (self.alpha < 255) & (np.abs(luma.astype(np.int16) - self.level) >= 128)
        self.alpha[...] = (self.alpha + toward.clip(-_MOST_ALPHA_CHANGE, _MOST_ALPHA_CHANGE) * helps).clip(0, 255)
