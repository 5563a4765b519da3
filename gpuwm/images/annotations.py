"""Whether pixels look like a picture, or like an annotation: classes or measurements that are only stored as one."""

from __future__ import annotations

from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

_FEW_VALUES = 48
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
        self.deep, self._lines = deep, lines
        self.grey = all(np.abs(channel - lines[0]).max() <= 2 for channel in lines[1:])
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
        return float(np.mean(self._lines.max(axis=0) <= (0 if self.deep else 2)))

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
        return self._inner_share(np.abs(np.square(vectors).sum(axis=0) - 1) < 0.06)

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
    if traits.values == 1:
        return Appearance(Certainty.SURE, "one value only")
    if traits.values == 2 and 0 < traits.black < 0.2 and traits.black < 4 * (1 - traits.flat):  # strokes under 8 wide
        return Appearance(Certainty.LIKELY, "thin lines on white")
    if traits.flat > 0.5 and traits.hard > 0.6:
        return Appearance(Certainty.SURE, "flat regions with hard edges")
    if traits.values <= _FEW_VALUES and not lossy:
        return Appearance(Certainty.SURE, "few values")
    if traits.values <= 256 and not lossy and traits.flat > 0.25 and traits.unrelated > 0.6:
        return Appearance(Certainty.SURE, "classes whose neighbours have unrelated values")
    if traits.values <= 256 and traits.flat > 0.9 and traits.hard > 0.35:
        return Appearance(Certainty.SURE, "flat regions with hard edges")
    return None


def _of_grey(traits: _Traits, lossy: bool) -> Appearance:
    if traits.ends > 0.85 and traits.black > 0.1 and traits.flat > 0.6:
        return Appearance(Certainty.SURE, "a matte")
    if traits.grain < 0.06 or (traits.deep and traits.relief < 0.25):
        return Appearance(
            Certainty.LIKELY if lossy and traits.relief > 1 else Certainty.SURE, "smooth, with no texture"
        )
    if traits.deep and traits.black > 0.01 and traits.relief < 2:
        return Appearance(Certainty.SURE, "smooth, with holes")
    if traits.deep and traits.black > 0.5 and traits.flat < 0.97 and traits.relief > 32:
        return Appearance(Certainty.SURE, "scattered measurements")
    if traits.deep or traits.grain < 0.15 or traits.relief <= 2 or traits.common > 0.9 or traits.black > 0.5:
        return Appearance(Certainty.LIKELY, "grey, with little texture")
    return Appearance(Certainty.POSSIBLE, "grey")


def _of_colour(traits: _Traits, lossy: bool) -> Appearance:
    if traits.unit > 0.8 and not lossy:
        return Appearance(Certainty.SURE, "unit vectors, as in a normal map")
    if traits.unit > 0.55:
        return Appearance(Certainty.LIKELY, "unit vectors, as in a normal map")
    if not lossy and traits.narrowest <= 1 and (traits.deep or traits.grain < 0.15):
        return Appearance(Certainty.SURE, "a channel of flags, as in a flow map")
    if traits.flat > 0.7 and traits.common > 0.95 and (lossy or traits.values <= 512):
        return Appearance(
            Certainty.SURE if traits.black > 0.3 > traits.grain * 4 else Certainty.LIKELY, "a few flat colours"
        )
    if traits.flat < 0.85 and traits.grain < (0.04 if lossy else 0.08) and traits.relief <= 2:
        return Appearance(Certainty.LIKELY, "smooth, with no texture")
    if traits.values <= 256 and traits.grain < 0.15 and not lossy:
        return Appearance(Certainty.LIKELY, "a map in false colours")
    if traits.flat > 0.5 or traits.grain < 0.12 or (traits.values <= 256 and not lossy):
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
