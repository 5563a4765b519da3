"""Telling arrays of pixels from labels and embeddings, by their shapes, names and values."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from gpuwm.datasets import names

LEAST_SIDE = 24  # kernels and patches are smaller
_LEAST_OF_BYTES, _MOST_CHANNELS = 16, 4
LEAST_VALUES = LEAST_SIDE**2
FEW_VALUES = 40  # distinct ones, as classes have
# Correlations. Photos of 28 pixels or more have over 0.8 with both neighbours, and embeddings near 0.
_ALIKE_BESIDE, _ALIKE_BELOW, _LEAST_DIP = 0.6, 0.5, 0.05
_MOST_VALUES = 1 << 17
_FLATTENED = {side * side * channels for side in (28, 32, 48, 64, 96, 128, 224, 256) for channels in (1, 3)}


def is_shaped_like_pictures(shape: Sequence[int], of_bytes: bool) -> bool:
    """Colour is told by shape alone. Grey and flattened pictures are told from embeddings by being bytes."""
    sides = [side for side in shape if side != 1]
    if 0 in sides or len(sides) < 2:
        return of_bytes and len(shape) == 2 and shape[1] in _FLATTENED
    least = _LEAST_OF_BYTES if of_bytes else LEAST_SIDE
    for at in range(len(sides) - 2):
        first, middle, last = sides[at : at + 3]
        if middle >= least and ((first >= least and last in (3, 4)) or (first == 3 and last >= least)):
            return True
    return of_bytes and ((len(shape) > 2 and min(sides[-2:]) >= least) or sides[-1] in _FLATTENED - {1024, 4096})


def likely_axes(shape: Sequence[int]) -> str | None:
    """Name the axes of an array of pictures by its shape alone, with "n" for those that count them."""
    if len(shape) > 2 and shape[-1] <= _MOST_CHANNELS:
        axes = "hwc"
        sides = shape[-3:-1]
    else:
        axes = "chw" if len(shape) > 2 and shape[-3] in (1, 3) else "hw"
        sides = shape[-2:]
    is_flattened = len(shape) == 2 and shape[1] in _FLATTENED - {1024, 4096}
    if len(sides) < 2 or min(sides) < _LEAST_OF_BYTES or 0 in shape or is_flattened:
        return None
    return axes.rjust(len(shape), "n")


def guessed_axes(shape: Sequence[int]) -> list[str]:
    """Other ways in which arrays of this shape are known to lie: SVHN's, MATLAB's, and CIFAR's flat rows."""
    if len(shape) == 2:
        flat = ((channels, math.isqrt(shape[1] // channels)) for channels in (3, 1))
        forms = [(c, side) for c, side in flat if c * side * side == shape[1] and side >= _LEAST_OF_BYTES]
        return [axes for c, side in forms for axes in (f"n,c{c}h{side}w{side}", f"n,h{side}w{side}c{c}")]
    return {3: ["hwn"], 4: ["hwcn"]}.get(len(shape), [])


def roughness(values: np.ndarray, axis: int) -> float:
    """Between neighbours along an axis: 0 where they are equal, and 1 where they are unrelated."""
    if values.shape[axis] < 2 or not (spread := float(values.var())):
        return 0.0
    return float(np.square(np.diff(values, axis=axis)).mean()) / (2 * spread)


def holds_pixels(field: str, count: int) -> bool:
    """Judge a run of numbers or bytes in a record by the name of its field."""
    said = names.words(field)
    return (
        count >= 784
        and bool(said & {"image", "img", "pixel"})
        and not said & (names.NOT_PIXEL_WORDS | names.ANNOTATION_WORDS)
    )


def are_pixels(values: np.ndarray) -> bool:
    """Pixels are like the one beside them, and again like the one a row later. A curve only grows less alike."""
    values = np.asarray(values[:_MOST_VALUES], float)
    if (
        len(values) < LEAST_VALUES
        or not -3 <= values.min() <= values.max() <= 255
        or len(np.unique(values)) <= FEW_VALUES
    ):
        return False
    spectrum = np.fft.rfft(values - values.mean(), 2 * len(values))
    by_lag = np.fft.irfft(np.abs(spectrum) ** 2)[: len(values) // 8]
    for channels in (1, 3, 4):
        alike = by_lag[::channels] / by_lag[0]
        dips = (alike - np.minimum.accumulate(alike))[16:]
        if alike[1] > _ALIKE_BESIDE and ((alike[16:] > _ALIKE_BELOW) & (dips > _LEAST_DIP)).any():
            return True
    return False
