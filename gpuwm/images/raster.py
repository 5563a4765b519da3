"""Decoded pixels, and the moves between them and their luma."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from gpuwm import backends
from gpuwm.backends.base import Stack
from gpuwm.errors import PictureError

_FULL = 65535
_WIDE = 32768  # from this span on, the levels are the high byte
_NARROWEST = 768


class LevelWindow(NamedTuple):
    """The range in use. Marking keeps its ends where they are, so that a reader finds the same window."""

    low: int = 0
    high: int = _FULL

    @classmethod
    def of(cls, samples: Any, no_data: int | None = None) -> LevelWindow:
        """Zero and the greatest value often stand for no data and for saturation, so they do not count."""
        used = (samples > 0) & (samples < _FULL)
        if no_data is not None:
            used &= samples != no_data
        if not used.any():
            return cls()
        low = int((samples | ~used * samples.dtype.type(_FULL)).min())
        high = int((samples * used).max())
        return cls(low, high) if high - low < _WIDE else cls()

    @property
    def is_narrow(self) -> bool:
        return self != LevelWindow()

    def check(self) -> None:
        if self.high - self.low < _NARROWEST:
            raise PictureError(
                f"its 16-bit samples span only {self.high - self.low + 1} values, under three levels of what a "
                "viewer shows, so a mark would be lost with the first conversion; scale it to its range first"
            )

    def levels(self, samples: Any) -> Any:
        return ((samples.clip(self.low, self.high) - self.low) // self._unit).astype("uint8")

    def moved(self, samples: Any, levels: Any) -> Any:
        """Return the samples at other levels. What lies within a level stays."""
        moved = samples + (levels.astype("int32") - self.levels(samples)) * self._unit
        if self.is_narrow:
            inner = (samples > self.low) & (samples < self.high)
            moved = samples + inner * (moved.clip(self.low, self.high) - samples)
        return moved.astype("uint16")

    @property
    def _unit(self) -> int:
        return (self.high - self.low) // 256 + 1


GREY, RGB, CMYK = 1, 3, 4
_MODES = {"L": GREY, "LA": GREY, "I;16": GREY, "I;16B": GREY, "I;16L": GREY, "RGB": RGB, "RGBA": RGB, "CMYK": CMYK}
_ROWS_AT_ONCE = 128


class Raster:
    """(height, width, channels) samples of 8 or 16 bits. Channels after the colours are never touched.

    Of 16 bits, 256 levels of the range in use carry the mark. `constrain` mends samples that the file could not
    hold as they are. Samples that are `no_data` stay so, and no others become so. Only a `copy` is sure to be writable.
    """

    def __init__(
        self,
        samples: np.ndarray,
        colours: int,
        constrain: Callable[[np.ndarray], None] | None = None,
        no_data: int | None = None,
        whole_range: bool = False,
    ) -> None:
        samples = samples.reshape(*samples.shape[:2], -1)
        self.samples = np.require(samples, samples.dtype.newbyteorder("="), "C")
        self.colours = colours
        self.constrain = constrain
        self._no_data = no_data
        self.window = (
            LevelWindow()
            if whole_range or samples.itemsize == 1
            else LevelWindow.of(self.samples[..., :colours], no_data)
        )

    @classmethod
    def of(cls, image: Image.Image) -> Raster:
        if image.mode in ("P", "PA"):
            image = image.convert("RGBA" if image.has_transparency_data else "RGB")
        elif image.mode in ("1", "YCbCr", "RGBX"):
            image = image.convert("L" if image.mode == "1" else "RGB")
        if image.mode not in _MODES:
            raise PictureError(f"pixels of mode {image.mode} are not supported; convert it to grey, RGB or CMYK")
        return cls(np.asarray(image), _MODES[image.mode])

    @property
    def has_alpha(self) -> bool:
        return self.samples.shape[2] > self.colours

    def copy(self) -> Raster:
        twin = copy.copy(self)
        twin.samples = self.samples.copy()
        return twin

    def image(self, alpha: bool = True) -> Image.Image:
        """Return the samples, narrowed to 8 bits, as a Pillow image."""
        channels = self.colours + (alpha and self.has_alpha and self.colours != CMYK)
        mode = "CMYK" if self.colours == CMYK else ("L", "LA", "RGB", "RGBA")[channels - 1]
        return Image.frombuffer(mode, self.samples.shape[1::-1], self._narrowed(channels), "raw", mode, 0, 1)

    def render(self, out: np.ndarray) -> None:
        levels = self._levels()
        if self.colours == CMYK:
            for rows in _bands(len(levels)):
                out[rows] = _ink_luma(levels[rows])
        else:
            out[...] = backends.on_cpu().stack_luma([Stack(levels[None], planar=False)])[0]

    def apply(self, wanted: np.ndarray, exact: bool, out: np.ndarray) -> None:
        """Move toward the wanted luma, and give the luma that results."""
        levels = self._levels()
        cpu = backends.on_cpu()
        colours = self.samples[..., : self.colours]
        before = None if self._no_data is None else colours.copy()
        if self.colours == CMYK:
            for rows in _bands(len(levels)):
                _adjust_ink(levels[rows], wanted[rows])
        else:
            out[...] = cpu.recolour([Stack(levels[None], planar=False)], cpu.pack([wanted]), exact, [levels[None]])[0]
        if self.window.is_narrow:
            for rows in _bands(len(levels)):
                colours[rows] = self.window.moved(colours[rows], levels[rows])
        elif levels is not self.samples:
            self._high_bytes()[..., : self.colours] = levels
        if self.constrain:
            self.constrain(self.samples)
        if before is not None:
            np.copyto(colours, before, where=(before == self._no_data) | (colours == self._no_data))
        if self.constrain or self.colours == CMYK or self.window.is_narrow or before is not None:
            self.render(out)

    def squared_error(self, other: Raster) -> float:
        """Return the mean over the colour channels, in 8-bit levels. What alpha hides counts that much less."""
        ours = self._high_bytes()
        theirs = other._high_bytes()
        total = 0.0
        colours = min(self.colours, other.colours)
        for rows in _bands(len(ours)):
            change = np.subtract(ours[rows, :, :colours], theirs[rows, :, :colours], dtype=np.int16).astype(np.float32)
            if self.has_alpha:
                change *= ours[rows, :, self.colours, None] / np.float32(255)
            total += float(np.einsum("ijk,ijk->i", change, change).sum(dtype=np.float64))
        return total / (ours.shape[0] * ours.shape[1] * colours)

    def _levels(self) -> np.ndarray:
        """Return 8-bit samples that the kernels understand: the samples themselves, if they will do."""
        if self.window.is_narrow:
            return self.window.levels(self.samples[..., : self.colours])
        most = self.colours + (self.colours != CMYK)
        plain = self.samples.dtype == np.uint8 and self.samples.shape[2] <= most
        return self.samples if plain else self._narrowed(self.colours)

    def _narrowed(self, channels: int) -> np.ndarray:
        return np.ascontiguousarray(self._high_bytes()[..., :channels])

    def _high_bytes(self) -> np.ndarray:
        return (
            self.samples if self.samples.itemsize == 1 else self.samples.view(np.uint8)[..., int(np.little_endian) :: 2]
        )


def colour_key(samples: np.ndarray, key: np.ndarray) -> Callable[[np.ndarray], None]:
    """Return the constraint for a file in which one colour means transparent."""
    transparent = (samples == key).all(axis=2)

    def constrain(changed: np.ndarray) -> None:
        changed[(changed == key).all(axis=2), -1] ^= 1
        changed[transparent] = key

    return constrain


def on_white(image: Image.Image) -> Image.Image:
    if image.mode not in ("LA", "RGBA"):
        return image
    page = Image.new(image.mode[:-1], image.size, "white")
    page.paste(image.convert(page.mode), mask=image.getchannel("A"))
    return page


def _bands(height: int) -> list[slice]:
    return [slice(start, start + _ROWS_AT_ONCE) for start in range(0, height, _ROWS_AT_ONCE)]


def _ink_luma(inks: np.ndarray) -> np.ndarray:
    image = Image.frombytes("CMYK", inks.shape[1::-1], inks.tobytes())
    return np.asarray(image.convert("RGB").convert("L"))


def _adjust_ink(inks: np.ndarray, wanted: np.ndarray) -> None:
    """Black goes first, since it shifts no hue. Few rounds, so that no ink moves far where it hardly shows."""
    for channels in (slice(3, 4), slice(0, 3)) * 2:
        missing = wanted.astype(np.int16) - _ink_luma(inks)
        inks[..., channels] = (inks[..., channels] - missing[..., None]).clip(0, 255)
