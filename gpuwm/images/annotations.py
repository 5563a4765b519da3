"""Whether pixels look like a picture, or like an annotation: classes or measurements that are only stored as one."""

from __future__ import annotations

from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

# No threshold was fitted. Each is a judgement, meant to lie between the groups that its comment names.
# They lean toward copying, since a changed annotation does more harm than an unmarked picture.
_FEW_VALUES = 48  # classes of a mask, against the levels of any photo
_PALETTE, _FEW_COLOURS = 256, 512  # what a palette holds; and the same with smoothed edges
_SOME_FLAT, _HALF_FLAT, _FLAT_MATTE, _MOSTLY_FLAT = 0.25, 0.5, 0.6, 0.7  # shares of equal neighbours; a photo has 0.1
_DRAWN_FLAT, _ALL_FLAT = 0.85, 0.9  # the same, for drawings and for masks that went through JPEG
_HARD_EDGES, _SOME_HARD_EDGES = 0.6, 0.35  # masks, against drawings, whose edges are smoothed
_UNRELATED = 0.6  # speckled classes are near 1, and photos under 0.2
_THIN_STROKES, _STROKE_WIDTH = 0.2, 4  # a scanned page's share of black; and half its strokes' width in pixels
_MATTE_ENDS, _MATTE_BLACK = 0.85, 0.1  # mattes, against photos of dark scenes
_HOLES, _BACKGROUND, _MOSTLY_BLACK = 0.01, 0.3, 0.5  # shares of black: of depth sensors, of masks, and of lidar
_NO_GRAIN_LOSSY, _NO_GRAIN, _NO_GRAIN_COLOUR = 0.04, 0.06, 0.08  # rendered maps; a photo's noise gives over 0.2
_FAINT_GRAIN, _LITTLE_GRAIN = 0.12, 0.15  # the same, for measured maps
_NO_RELIEF, _RINGING, _LITTLE_RELIEF, _SCATTER = 0.25, 1, 2, 32  # rendered depth, its JPEG, measured depth, and lidar
_COMMON_GREYS, _COMMON_COLOURS = 0.9, 0.95  # masks that went through JPEG, against photos
_ALL_UNIT, _MOST_UNIT, _UNIT_TOLERANCE = 0.8, 0.55, 0.06  # normal maps, lossless and lossy; and 8-bit rounding
_NEAR_BLACK = _NEAR_GREY = 2  # levels that JPEG adds
_LINES, _LINE_LENGTH = 64, 2048  # rows, and as many columns, that stand for the picture


class Certainty(Enum):
    """That some pixels are an annotation."""

    SURE = auto()
    LIKELY = auto()  # one more clue settles it
    POSSIBLE = auto()  # two more do
    NONE = auto()


class Appearance(NamedTuple):
    certainty: Certainty
    why: str = ""
    grey: bool = False


class _Traits:
    """Each is worked out when a verdict asks for it, and a photo's asks for few."""

    def __init__(self, lines: np.ndarray, deep: bool) -> None:
        self.deep = deep
        self._lines = lines
        self.grey = all(np.abs(channel - lines[0]).max() <= _NEAR_GREY for channel in lines[1:])
        self._level = lines[0] if self.grey else lines[1]
        self._packed = _packed(lines, 16, np.int64) if deep else _packed(lines, 8, np.int32)
        self._change = self._packed[:, 1:] != self._packed[:, :-1]
        self.flat = 1 - np.count_nonzero(self._change) / self._change.size  # the share of neighbours that are equal
        self._sorted = np.sort(self._packed, axis=None)
        self.values = 1 + np.count_nonzero(self._sorted[1:] != self._sorted[:-1])  # distinct ones

    @cached_property
    def hard(self) -> float:
        """The share of changes that lead from one flat run straight into another."""
        change = self._change
        return float((change[:, 1:-1] & ~change[:, :-2] & ~change[:, 2:]).sum() / max(change[:, 1:-1].sum(), 1))

    @cached_property
    def unrelated(self) -> float:
        """The median change between neighbours that differ, over that between any two pixels. A photo's is small."""
        steps = np.abs(np.diff(self._lines, axis=2)).sum(axis=0)[self._change]
        far = np.abs(self._lines - self._lines[:, ::-1, ::-1]).sum(axis=0)
        return float(np.median(steps) / np.median(far[far > 0])) if far.any() and steps.size else 0.0

    @cached_property
    def common(self) -> float:
        """The share of pixels that are near one of the eight commonest colours."""
        counts = np.bincount(_packed((self._lines * 30 + self._top) // (2 * self._top), 4, np.int32).ravel())
        return float(np.sort(counts)[-(3 if self.grey else 8) :].sum() / self._packed.size)

    @cached_property
    def ends(self) -> float:
        """The share that is near black or near the lightest value."""
        return float(np.mean((self._level <= self._top // 16) | (self._level >= self._top - self._top // 16)))

    @cached_property
    def black(self) -> float:
        return float(np.mean(self._lines.max(axis=0) <= (0 if self.deep else _NEAR_BLACK)))

    @cached_property
    def grain(self) -> float:
        """Outside the background, the share of pixels that are a peak or a pit."""
        signs = np.sign(np.diff(self._level, axis=1))
        return self._inner_share(signs[:, 1:] * signs[:, :-1] < 0)

    @cached_property
    def relief(self) -> float:
        """There, the upper quartile of the second difference, in 256ths of the range."""
        bend = np.abs(np.diff(self._level, 2, axis=1))[self._inner]
        return float(np.percentile(bend, 75)) * 256 / (max(int(np.ptp(self._level)), 255) + 1)

    @cached_property
    def unit(self) -> float:
        """There, the share of colours that are unit vectors."""
        if len(self._lines) != 3:
            return 0.0
        vectors = self._lines[..., 1:-1].astype(np.float32) * np.float32(2 / (65535 if self.deep else 255)) - 1
        return self._inner_share(np.abs(np.square(vectors).sum(axis=0) - 1) < _UNIT_TOLERANCE)

    @cached_property
    def narrowest(self) -> int:
        """The least range of any channel."""
        return int(np.ptp(self._lines, axis=(1, 2)).min())

    @cached_property
    def _top(self) -> int:
        return max(int(self._lines.max()), 1)

    @cached_property
    def _inner(self) -> np.ndarray:
        """Pixels other than the background: the commonest value, if over a tenth of them have it."""
        tenth = self._sorted.size // 10
        frequent = self._sorted[tenth:][self._sorted[tenth:] == self._sorted[: self._sorted.size - tenth]]
        values, counts = np.unique(frequent, return_counts=True)
        inner = self._packed[:, 1:-1] != (values[counts.argmax()] if len(values) else -1)
        return inner if inner.any() else ~inner

    def _inner_share(self, flags: np.ndarray) -> float:
        return float(np.count_nonzero(flags & self._inner) / np.count_nonzero(self._inner))


def appearance_of(samples: np.ndarray, lossy: bool) -> Appearance:
    """Judge (height, width, colours) integer samples."""
    lines = _lines(samples)
    if lines.shape[2] < 3:
        return Appearance(Certainty.POSSIBLE, "too small to be a picture")
    traits = _Traits(lines, samples.itemsize > 1)
    verdict = _of_regions(traits, lossy) or (_of_grey if traits.grey else _of_colour)(traits, lossy)
    return verdict._replace(grey=traits.grey)


def _of_regions(traits: _Traits, lossy: bool) -> Appearance | None:
    has_palette = traits.values <= _PALETTE
    if traits.values == 2 and 0 < traits.black < min(_THIN_STROKES, _STROKE_WIDTH * (1 - traits.flat)):
        return Appearance(Certainty.LIKELY, "thin lines on white")
    if traits.values == 1 or (traits.values <= _FEW_VALUES and not lossy):
        return Appearance(Certainty.SURE, "few values")
    is_all_flat = has_palette and traits.flat > _ALL_FLAT
    if traits.flat > _HALF_FLAT and traits.hard > (_SOME_HARD_EDGES if is_all_flat else _HARD_EDGES):
        return Appearance(Certainty.SURE, "flat regions with hard edges")
    if has_palette and not lossy and traits.flat > _SOME_FLAT and traits.unrelated > _UNRELATED:
        return Appearance(Certainty.SURE, "classes whose neighbours have unrelated values")
    return None


def _of_grey(traits: _Traits, lossy: bool) -> Appearance:
    if traits.ends > _MATTE_ENDS and traits.black > _MATTE_BLACK and traits.flat > _FLAT_MATTE:
        return Appearance(Certainty.SURE, "a matte")
    if traits.grain < _NO_GRAIN or (traits.deep and traits.relief < _NO_RELIEF):
        may_be_blurred_photo = lossy and traits.relief > _RINGING
        return Appearance(Certainty.LIKELY if may_be_blurred_photo else Certainty.SURE, "smooth, with no texture")
    if traits.deep and traits.black > _HOLES and traits.relief < _LITTLE_RELIEF:
        return Appearance(Certainty.SURE, "smooth, with holes")
    if traits.deep and traits.black > _MOSTLY_BLACK and traits.relief > _SCATTER:
        return Appearance(Certainty.SURE, "scattered measurements")
    is_smooth = traits.grain < _LITTLE_GRAIN or traits.relief <= _LITTLE_RELIEF
    if traits.deep or is_smooth or traits.common > _COMMON_GREYS or traits.black > _MOSTLY_BLACK:
        return Appearance(Certainty.LIKELY, "grey, with little texture")
    return Appearance(Certainty.POSSIBLE, "grey")


def _of_colour(traits: _Traits, lossy: bool) -> Appearance:
    has_palette = traits.values <= _PALETTE and not lossy
    if traits.unit > _MOST_UNIT:
        is_exact = traits.unit > _ALL_UNIT and not lossy
        return Appearance(Certainty.SURE if is_exact else Certainty.LIKELY, "unit vectors, as in a normal map")
    if not lossy and traits.narrowest <= 1 and (traits.deep or traits.grain < _LITTLE_GRAIN):
        return Appearance(Certainty.SURE, "a channel of flags, as in a flow map")
    if traits.flat > _MOSTLY_FLAT and traits.common > _COMMON_COLOURS and (lossy or traits.values <= _FEW_COLOURS):
        is_on_black = traits.black > _BACKGROUND and traits.grain < _BACKGROUND / 4
        return Appearance(Certainty.SURE if is_on_black else Certainty.LIKELY, "a few flat colours")
    has_no_grain = traits.grain < (_NO_GRAIN_LOSSY if lossy else _NO_GRAIN_COLOUR)
    if traits.flat < _DRAWN_FLAT and has_no_grain and traits.relief <= _LITTLE_RELIEF:
        return Appearance(Certainty.LIKELY, "smooth colours, with no texture")
    if has_palette and traits.grain < _LITTLE_GRAIN:
        return Appearance(Certainty.LIKELY, "a map in false colours")
    if traits.flat > _HALF_FLAT or traits.grain < _FAINT_GRAIN or has_palette:
        return Appearance(Certainty.POSSIBLE, "little texture")
    return Appearance(Certainty.NONE)


def _lines(samples: np.ndarray) -> np.ndarray:
    """Return stretches of rows and of columns, all of one length, from all over the picture, by channel."""
    length = min(*samples.shape[:2], _LINE_LENGTH)
    stretches = []
    for view in (samples, samples.swapaxes(0, 1)):
        count = min(len(view), _LINES)
        rows = (np.arange(count) * 2 + 1) * len(view) // (2 * count)
        starts = np.arange(count) % 3 * (view.shape[1] - length) // 2
        stretches += [view[row, start : start + length] for row, start in zip(rows, starts, strict=True)]
    return np.ascontiguousarray(np.moveaxis(np.stack(stretches), 2, 0)).astype(np.int32)


def _packed(channels: np.ndarray, bits: int, dtype: type) -> np.ndarray:
    packed: np.ndarray = channels[0].astype(dtype)
    for channel in channels[1:3]:
        packed = packed << bits | channel
    return packed
