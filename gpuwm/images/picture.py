"""What every format offers: its luma, a way to change it, and its bytes again."""

from __future__ import annotations

import io
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from gpuwm.arrays import Table
from gpuwm.backends.planes import Shape
from gpuwm.errors import PictureError
from gpuwm.images import limits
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
        shown = wanted.astype(np.int16) - self.seen(luma)
        hidden = bare.astype(np.int16) - luma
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


# Another grey for a noisy colour picture. A mark moves all channels alike, so any mix of them whose weights sum to 1
# shows it in full. Luma leans on green. Where each channel has noise of its own, an even mix has a quarter less of it.
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_SAMPLE = 128  # pixels a side
_WORTH_READING = 0.85  # of luma's power; even noise gives 0.75, and a clean photo seldom under 0.9
_RIDGE = 0.01  # so that a channel which compression has emptied is not trusted without limit


def quietest_mix(samples: np.ndarray) -> np.ndarray | None:
    """Return weights for (height, width, 3) uint8, if they leave clearly less detail than luma's."""
    top, left = (max(side - _SAMPLE, 0) // 2 for side in samples.shape[:2])
    middle = samples[top : top + _SAMPLE, left : left + _SAMPLE].astype(np.float32)
    if min(middle.shape[:2]) < 8:
        return None
    around = middle[:-4, 2:-2] + middle[4:, 2:-2] + middle[2:-2, :-4] + middle[2:-2, 4:]
    detail = (4 * middle[2:-2, 2:-2] - around).reshape(-1, 3)
    covariance = detail.T @ detail
    usual = _LUMA @ covariance @ _LUMA
    weights = np.linalg.solve(covariance + (_RIDGE * usual + 1) * np.eye(3), np.ones(3))
    weights /= weights.sum()
    return weights.astype(np.float32) if weights @ covariance @ weights < _WORTH_READING * usual else None


LAST_RESORT = 99  # the effort at which a lossy file may give up its own quality settings, and another its exact alpha
_FREE_ALPHA = ("png", "webp", "tiff", "memory")  # where they are lossless, these store any alpha that they are given
FINE_STEP = 16  # what a quantiser step is then split down to


class Rounding(NamedTuple):
    """How a change is to be made."""

    carriers: int  # it lies in the DC and so many AC coefficients of the zigzag scan
    dither: Table | None = None  # with one, it need only hold on average

    @property
    def exact(self) -> bool:
        return self.dither is None


class Picture(ABC):
    """One encoded picture. Opening it reads the headers and checks the limits, and decodes nothing.

    Marking goes `load`, `apply` once for each mark, `settle`, `encode`. Each `out` receives the luma that
    a decoder would show at that point.
    """

    format: str
    lossy = False
    backdrop: Backdrop | None = None  # after `load` or `read`, if a viewer shows much of it through transparency
    alpha_changed = False
    has_coordinates = False  # whether it is placed on a map by tags that only its own format has
    is_reused = False  # if set before `load`, the decoded source is kept until `close`, as for several recipients
    has_trailer = False  # whether the last of its extras is what follows its end

    def __init__(self, data: bytes, shape: Shape, frames: int = 1) -> None:
        limits.check_shape(shape)
        limits.check_frames(frames)
        self.data = data
        self.shape = shape
        self.frames = frames

    def read(self, out: np.ndarray) -> None:
        """Decode for reading alone, which may be quicker and more forgiving."""
        self.load(out, 0)

    def extras(self) -> list[bytes]:
        """Return the parts of the file in which something else could lie."""
        return [self.data[16:]]

    def hidden_parts(self, least_bytes: int, least_side: int) -> int:
        """Count the parts of the file, other than its frames, that its structure shows to be this large."""
        return 0

    def is_bare(self) -> bool:
        """Tell whether it is known, without a closer look, that the file holds nothing but its picture."""
        return False

    def is_plainly_a_photo(self) -> bool:
        """Tell whether the headers alone show that it is no annotation."""
        return False

    def has_transparency(self) -> bool:
        return False

    @abstractmethod
    def peek(self) -> np.ndarray:
        """Return (height, width, colours) samples, to judge what the picture is."""

    @abstractmethod
    def load(self, out: np.ndarray, effort: int) -> None:
        """Start again from the source. More effort spends bytes or time on keeping a change."""

    @abstractmethod
    def apply(self, wanted: np.ndarray, shown: np.ndarray, rounding: Rounding, out: np.ndarray) -> None:
        """Move from the shown luma toward the wanted."""

    def apply_as_seen(
        self, wanted: np.ndarray, bare: np.ndarray, shown: np.ndarray, rounding: Rounding, out: np.ndarray
    ) -> None:
        """The same, but `wanted` is what a viewer should see, and `bare` what a loader that drops alpha should get."""
        self.apply(self.backdrop.behind(wanted, bare, shown) if self.backdrop else bare, shown, rounding, out)

    @property
    def has_last_resort(self) -> bool:
        return self.lossy

    def settle(self, out: np.ndarray) -> float | None:
        """Let the encoder do its harm. Return the mean squared error in colour, if more than luma changed."""
        return None

    @abstractmethod
    def encode(self) -> bytes: ...

    def has_grown(self, encoded: bytes) -> bool:
        """Tell whether this takes more bytes than a user would expect, and a fainter mark would take fewer."""
        return False

    def coarsest_step(self, carriers: int) -> int:
        """Return the largest quantiser step among the first AC coefficients, if the format has such."""
        return 0

    @abstractmethod
    def unload(self) -> None:
        """Free what `load` made, unless it is to be reused."""

    def close(self) -> None:
        self.is_reused = False
        self.unload()


class PixelPicture(Picture):
    """A format that is decoded to pixels and encoded again."""

    # A lossy format starts at the first of these that keeps the source's size, and climbs with effort.
    qualities: tuple[int, ...] = ()
    # When converting: the first generation's pixels, and the error that the encoder makes even without a mark.
    origin: Raster | None = None
    is_narrow = False  # after `read`: it has 16 bits, and uses a small part of their range
    quieter_mix: np.ndarray | None = None  # after `read`: weights for its channels that show a mark better than luma
    _decoded: Raster | None = None
    _raster: Raster
    _encoded: bytes | None = None
    _effort = 0
    _extra_is_alpha = True
    _may_lend_alpha = False

    @abstractmethod
    def decode(self) -> Raster: ...

    @abstractmethod
    def _encode(self, raster: Raster, quality: int) -> bytes: ...

    def read(self, out: np.ndarray) -> None:
        raster = self.decode()
        raster.render(out)
        self.is_narrow = raster.window.is_narrow
        if raster.colours == 3 and raster.samples.itemsize == 1 and not self.lossy:
            self.quieter_mix = quietest_mix(raster.samples[..., :3])
        self.backdrop = Backdrop.of(raster, out) if self._extra_is_alpha else None

    def has_transparency(self) -> bool:
        raster = self._decoded = self._decoded or self.decode()
        return self._extra_is_alpha and raster.has_alpha and not raster.samples[..., raster.colours].all()

    def peek(self) -> np.ndarray:
        raster = self._decoded = self._decoded or self.decode()
        colours = raster.samples[..., : raster.colours]
        is_all_alpha = raster.has_alpha and (colours[::4, ::4] == colours[0, 0]).all()
        return raster.samples[..., raster.colours, None] if is_all_alpha else colours

    def read_mixed(self) -> np.ndarray:
        return np.rint(self.decode().samples[..., :3] @ self.quieter_mix).clip(0, 255).astype(np.uint8)

    def read_high_bytes(self, out: np.ndarray) -> None:
        Raster((raster := self.decode()).samples, raster.colours, whole_range=True).render(out)

    def load(self, out: np.ndarray, effort: int) -> None:
        source = self.origin or self._decoded or self.decode()
        self._decoded = source if self.is_reused or self.lossy else None  # a lossy one is often tried again
        must_stay = self.origin or self._decoded or not source.samples.flags.writeable
        self._raster = source.copy() if must_stay else source
        self._raster.window.check()
        self._raster.render(out)
        self._effort = effort
        self._encoded = None
        self.alpha_changed = False
        self.backdrop = Backdrop.of(self._raster, out) if self._extra_is_alpha else None
        is_free = self._raster.samples.itemsize == 1 and self.format in _FREE_ALPHA and not self.lossy
        self._may_lend_alpha = is_free and self.backdrop is not None and self.backdrop.is_all_alpha(out)
        if self.lossy:
            self._before = source

    @cached_property
    def _allowance(self) -> float:
        return self.origin.squared_error(self.decode()) if self.origin else 0.0

    def apply(self, wanted: np.ndarray, shown: np.ndarray, rounding: Rounding, out: np.ndarray) -> None:
        self._raster.apply(wanted, rounding.exact, out)

    def apply_as_seen(
        self, wanted: np.ndarray, bare: np.ndarray, shown: np.ndarray, rounding: Rounding, out: np.ndarray
    ) -> None:
        super().apply_as_seen(wanted, bare, shown, rounding, out)
        if self.backdrop and self._effort == LAST_RESORT and self._may_lend_alpha:
            self.backdrop.lend_alpha(self._raster, wanted, out)
            self.alpha_changed = True

    @property
    def has_last_resort(self) -> bool:
        return self.lossy or self._may_lend_alpha

    def settle(self, out: np.ndarray) -> float | None:
        if not self.lossy:
            return None
        for quality in self.qualities[min(self._effort, len(self.qualities) - 1) :]:
            self._encoded = self._encode(self._raster, quality)
            if len(self._encoded) >= 0.8 * len(self.data):
                break
        written = type(self)(self.encode()).decode()  # type: ignore[call-arg]
        if written.samples.shape[:2] != self.shape:
            raise PictureError(f"this {self.format.upper()} cannot be written back at its size; try --format png")
        written.render(out)
        return max(self._before.squared_error(written) - self._allowance, 0.0)

    def encode(self) -> bytes:
        return self._encoded or self._encode(self._raster, 100)

    def unload(self) -> None:
        for name in ("_raster", "_before", "_encoded", "backdrop"):
            vars(self).pop(name, None)
        if not self.is_reused and not self.lossy:
            self._decoded = None

    def close(self) -> None:
        self.is_reused = False
        self._decoded = None
        if "_raster" in vars(self):
            self.unload()


def saved(image: Image.Image, format: str, **options: Any) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, format, **options)
    return buffer.getvalue()


def truncated() -> PictureError:
    return PictureError("the file is truncated")
