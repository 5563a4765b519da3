"""Whether pixels look like a picture, or like labels and measurements that are only stored as one."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np

_LINES, _LINE_LENGTH = 64, 2048  # rows, and as many columns, that stand for the picture


class Doubt(IntEnum):
    """How much context it takes to call these pixels data: a telling name counts once, a photo beside it once."""

    SURE = 0
    LIKELY = 1
    POSSIBLE = 2
    NONE = 3


class Likeness(NamedTuple):
    doubt: Doubt
    why: str = ""
    grey: bool = False


class _Traits(NamedTuple):
    grey: bool
    deep: bool
    values: int  # distinct ones
    flat: float  # the share of neighbours that are equal
    hard: float  # the share of changes that lead from one flat run straight into another
    common: float  # the share of pixels that are near one of the eight commonest colours
    ends: float  # the share that is near black or near the lightest value
    black: float  # the share that is exactly zero
    grain: float  # outside the background, the share of pixels that are a peak or a pit
    relief: float  # there, the upper quartile of the second difference, in 256ths of the range
    unit: float  # there, the share of colours that are unit vectors


def likeness(samples: np.ndarray, lossy: bool) -> Likeness:
    """Judge (height, width, colours) integer samples."""
    lines = _lines(samples)
    if lines.shape[1] < 3:
        return Likeness(Doubt.POSSIBLE, "too small to be a picture")
    traits = _traits(lines, samples.itemsize > 1)
    verdict = _of_regions(traits, lossy) or (
        _of_grey(traits, lossy) if traits.grey else _of_colour(traits, lines, lossy)
    )
    return verdict._replace(grey=traits.grey)


def _of_regions(traits: _Traits, lossy: bool) -> Likeness | None:
    if traits.values == 1:
        return Likeness(Doubt.SURE, "one value only")
    if traits.values == 2 and 0 < traits.black < 0.2 and traits.black < 4 * (1 - traits.flat):  # strokes under 8 wide
        return Likeness(Doubt.LIKELY, "thin lines on white")
    if traits.flat > 0.5 and traits.hard > 0.6:
        return Likeness(Doubt.SURE, "flat regions with hard edges")
    if traits.values <= 8 and not lossy:
        return Likeness(Doubt.SURE if traits.flat > 0.9 else Doubt.LIKELY, "few values")
    if traits.values <= 256 and traits.flat > 0.9 and traits.hard > 0.35:
        return Likeness(Doubt.SURE, "flat regions with hard edges")
    return None


def _of_grey(traits: _Traits, lossy: bool) -> Likeness:
    if traits.ends > 0.85 and traits.black > 0.1 and traits.flat > 0.6:
        return Likeness(Doubt.SURE, "a matte")
    if traits.grain < 0.06 or (traits.deep and traits.relief < 0.25):
        return Likeness(Doubt.LIKELY if lossy and traits.relief > 1 else Doubt.SURE, "smooth, with no texture")
    if traits.deep and traits.black > 0.01 and traits.relief < 2:
        return Likeness(Doubt.SURE, "smooth, with holes")
    if traits.deep and traits.black > 0.5 and traits.flat < 0.97 and traits.relief > 32:
        return Likeness(Doubt.SURE, "scattered measurements")
    if traits.deep or traits.grain < 0.15 or traits.relief <= 2 or traits.common > 0.9 or traits.black > 0.5:
        return Likeness(Doubt.LIKELY, "grey, with little texture")
    return Likeness(Doubt.POSSIBLE, "grey")


def _of_colour(traits: _Traits, lines: np.ndarray, lossy: bool) -> Likeness:
    if traits.unit > 0.8 and not lossy:
        return Likeness(Doubt.SURE, "unit vectors, as in a normal map")
    if traits.unit > 0.55:
        return Likeness(Doubt.LIKELY, "unit vectors, as in a normal map")
    spans = np.ptp(lines, axis=(0, 1))
    if not lossy and spans.min() <= 1 and (traits.deep or traits.grain < 0.15):
        return Likeness(Doubt.SURE, "a channel of flags, as in a flow map")
    if traits.flat > 0.7 and traits.common > 0.95 and (lossy or traits.values <= 512):
        return Likeness(Doubt.SURE if traits.black > 0.3 > traits.grain * 4 else Doubt.LIKELY, "a few flat colours")
    if traits.relief <= 2 and traits.flat < 0.85 and traits.grain < (0.04 if lossy else 0.08):
        return Likeness(Doubt.LIKELY, "smooth, with no texture")
    if traits.values <= 256 and traits.grain < 0.15 and not lossy:
        return Likeness(Doubt.LIKELY, "a map in false colours")
    if traits.flat > 0.5 or traits.grain < 0.12 or (traits.values <= 256 and not lossy):
        return Likeness(Doubt.POSSIBLE, "little texture")
    return Likeness(Doubt.NONE)


def _lines(samples: np.ndarray) -> np.ndarray:
    """Return stretches of rows and of columns, all of one length, from all over the picture."""
    length = min(*samples.shape[:2], _LINE_LENGTH)
    stretches = []
    for view in (samples, samples.swapaxes(0, 1)):
        count = min(len(view), _LINES)
        rows = (np.arange(count) * 2 + 1) * len(view) // (2 * count)
        starts = np.arange(count) % 3 * (view.shape[1] - length) // 2
        stretches += [view[row, start : start + length] for row, start in zip(rows, starts, strict=True)]
    return np.stack(stretches).astype(np.int32)


def _traits(lines: np.ndarray, deep: bool) -> _Traits:
    channels = list(np.moveaxis(lines, 2, 0))
    grey = all(np.abs(channel - channels[0]).max() <= 2 for channel in channels[1:])
    packed = _packed(channels, 16)
    values, counts = np.unique(packed, return_counts=True)
    change = packed[:, 1:] != packed[:, :-1]
    isolated = change[:, 1:-1] & ~change[:, :-2] & ~change[:, 2:]

    top = max(int(lines.max()), 1)
    coarse = np.sort(np.unique(_packed([(c * 30 + top) // (2 * top) for c in channels], 4), return_counts=True)[1])
    level = channels[0] if grey else channels[1]
    slope = np.diff(level, axis=1)
    background = values[counts.argmax()] if counts.max() > 0.1 * packed.size else -1
    inner = packed[:, 1:-1] != background
    inner = inner if inner.any() else ~inner
    turning = np.sign(slope[:, 1:]) * np.sign(slope[:, :-1]) < 0
    bend = np.abs(np.diff(slope, axis=1))[inner]
    return _Traits(
        grey=grey,
        deep=deep,
        values=len(values),
        flat=1 - float(change.mean()),
        hard=float(isolated.sum() / max(change[:, 1:-1].sum(), 1)),
        common=float(coarse[-(3 if grey else 8) :].sum() / packed.size),
        ends=float(np.mean((level <= top // 16) | (level >= top - top // 16))),
        black=float(np.mean(lines.max(axis=2) <= (0 if deep else 2))),
        grain=float(turning[inner].mean()),
        relief=float(np.percentile(bend, 75)) * 256 / (max(int(np.ptp(level)), 255) + 1),
        unit=0.0 if grey or len(channels) != 3 else _unit_share(lines[:, 1:-1][inner], 65535 if deep else 255),
    )


def _packed(channels: list[np.ndarray], bits: int) -> np.ndarray:
    packed = channels[0].astype(np.int64)
    for channel in channels[1:3]:
        packed = packed << bits | channel
    return packed


def _unit_share(colours: np.ndarray, full: int) -> float:
    lengths = np.square(colours * np.float32(2 / full) - 1).sum(axis=1)
    return float(np.mean(np.abs(lengths - 1) < 0.06))
