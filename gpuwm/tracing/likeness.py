"""What a picture looks like, as 128-bit codes: a few for the whole, and one for each strong local feature."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import cv2
import numpy as np

from gpuwm.marks.orientation import ORIENTATIONS, orient

CODE_BYTES = 16
_SIDE = 32
_LOWEST = np.argsort(np.hypot(*np.mgrid[:_SIDE, :_SIDE]).ravel(), kind="stable")[1 : 8 * CODE_BYTES + 1]
_SOURCE_PIXELS, _SOURCE_FEATURES = 30_000, 96
# A leak may be a detail of its original, all of it, or a page on which that is small.
_LEAK_PIXELS = (8_000, 30_000, 120_000)
_LEAK_FEATURES = 130
_QUICK_SHARE, _QUICK_FEATURES = 32, 50  # one pixel in so many, which costs about three times the decode
_LEAST_QUICK_PIXELS = 4_500
_MOST_STRETCH = 6  # a strip gets the pixels and features of up to so many photos
SMALL_SIDE = 128  # of an original that is also looked for at every shift
_LEAST_FEATURED_SIDE = 48
_MARGIN, _FARTHEST_SHIFT = 4, 5  # in pixels of a thumbnail; training pads by an eighth of the side, and crops


class Likeness(NamedTuple):
    wholes: np.ndarray
    features: np.ndarray
    middles: np.ndarray  # of a small original without its margin; of a leak, at every shift


class Features(NamedTuple):
    places: np.ndarray  # (x, y) in the plane that was given
    descriptors: np.ndarray


def of_source(luma: np.ndarray) -> Likeness:
    photos = int(np.clip(max(luma.shape) / min(luma.shape) / 1.5, 1, _MOST_STRETCH))
    local = middles = np.empty((0, CODE_BYTES), np.uint8)
    if min(luma.shape) >= _LEAST_FEATURED_SIDE:
        local = np.packbits(_bits(features(luma, photos * _SOURCE_PIXELS, photos * _SOURCE_FEATURES).descriptors), 1)
    if min(luma.shape) <= SMALL_SIDE:
        middles = _middles(small(luma), 0)
    parts = [luma] if luma.shape[0] == luma.shape[1] else [luma, middle_square(luma)]
    return Likeness(np.stack([_whole(small(part)) for part in parts]), local, middles)


def of_leak(luma: np.ndarray, thorough: bool = True) -> Likeness:
    """Every way in which it may have been turned, mirrored, framed, shifted or inverted.

    Unless `thorough`, its features are of fewer scales, and not of its negative.
    """
    size = luma.size
    if not thorough and min(luma.shape) > 2 * SMALL_SIDE:  # halving is quick, and all else shrinks it further
        height, width = (side // 2 for side in luma.shape)
        luma = cv2.resize(luma[: 2 * height, : 2 * width], (width, height), interpolation=cv2.INTER_AREA)
    boxes = dict.fromkeys([(0, 0, *luma.shape[::-1]), content_box(luma)])
    thumbnails = [small(luma[top:bottom, left:right]) for left, top, right, bottom in boxes]
    wholes = np.stack([_whole(orient(each, turn)) for each in thumbnails for turn in ORIENTATIONS])
    middles = np.concatenate([_middles(each, _FARTHEST_SHIFT) for each in (thumbnails[0], thumbnails[0][:, ::-1])])
    if thorough:
        scales = dict.fromkeys((min(pixels, size) for pixels in _LEAK_PIXELS), _LEAK_FEATURES)
    elif (pixels := min(size // _QUICK_SHARE, _LEAK_PIXELS[-1])) > 2 * _LEAK_PIXELS[0]:
        scales = {_LEAK_PIXELS[0]: _QUICK_FEATURES, pixels: _LEAK_FEATURES}
    else:
        scales = {max(pixels, _LEAST_QUICK_PIXELS): _QUICK_FEATURES}
    bits = _bits(np.concatenate([features(luma, pixels, count).descriptors for pixels, count in scales.items()]))
    codes = np.packbits(np.concatenate([bits, mirrored(bits), *([inverted(bits)] if thorough else [])]), axis=1)
    return Likeness(np.concatenate([wholes, ~wholes]), codes, middles)


def features(plane: np.ndarray, most_pixels: int, count: int) -> Features:
    scale = min((most_pixels / plane.size) ** 0.5, 1)
    size = [max(round(side * scale), 1) for side in plane.shape[::-1]]
    shrunk = cv2.resize(plane, size, interpolation=cv2.INTER_AREA)
    stretched = cv2.normalize(shrunk, np.empty(0), 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)
    finder = cv2.SIFT.create(count, contrastThreshold=0.015, enable_precise_upscale=True)
    points, descriptors = finder.detectAndCompute(stretched, None)
    if not points:
        return Features(np.empty((0, 2)), np.empty((0, 128), np.float32))
    places = (np.array([point.pt for point in points[:count]]) + 0.5) * plane.shape[::-1] / size - 0.5
    return Features(places, np.sqrt(descriptors[:count]))


def mirrored(descriptors: np.ndarray) -> np.ndarray:
    """Return what the same features give in a mirror: rows of cells and the sense of angles are reversed."""
    return descriptors.reshape(-1, 4, 4, 8)[:, ::-1, :, -np.arange(8)].reshape(-1, 128)


def inverted(descriptors: np.ndarray) -> np.ndarray:
    """In a negative, each feature points the other way."""
    return descriptors.reshape(-1, 4, 4, 8)[:, ::-1, ::-1].reshape(-1, 128)


def content_box(luma: np.ndarray) -> tuple[int, int, int, int]:
    """Return left, top, right and bottom of what lies within plain borders."""
    differs = cv2.bitwise_not(cv2.inRange(luma, float(luma[0, 0]) - 12, float(luma[0, 0]) + 12))
    rows, columns = (
        np.flatnonzero(cv2.reduce(differs, axis, cv2.REDUCE_AVG, dtype=cv2.CV_32F) > 0.05 * 255) for axis in (1, 0)
    )
    if min(len(rows), len(columns)) < 8:
        return 0, 0, luma.shape[1], luma.shape[0]
    return columns[0], rows[0], columns[-1] + 1, rows[-1] + 1


def middle_square(plane: np.ndarray) -> np.ndarray:
    side = min(plane.shape)
    top, left = ((length - side) // 2 for length in plane.shape)
    return plane[top : top + side, left : left + side]


def small(plane: np.ndarray) -> np.ndarray:
    return cv2.resize(plane, (_SIDE, _SIDE), interpolation=cv2.INTER_AREA).astype(np.float32)


def _whole(thumbnail: np.ndarray) -> np.ndarray:
    return np.packbits(cv2.dct(np.ascontiguousarray(thumbnail)).ravel()[_LOWEST] > 0)


def _middles(thumbnail: np.ndarray, reach: int) -> np.ndarray:
    """Return a code for each shift of the window that leaves out the margin."""
    waves = _shifted_waves(reach)
    spectra = (waves.reshape(-1, _SIDE) @ thumbnail @ waves.reshape(-1, _SIDE).T).reshape(*waves.shape[:2] * 2)
    down, across = np.divmod(_LOWEST, _SIDE)
    return np.packbits(spectra.swapaxes(1, 2)[:, :, down, across].reshape(-1, len(_LOWEST)) > 0, axis=1)


@cache
def _shifted_waves(reach: int) -> np.ndarray:
    """Return (shifts, frequencies, pixels): the DCT of the window, whose pixels past the edge repeat the last."""
    window = np.arange(_SIDE - 2 * _MARGIN)
    highest = int((_LOWEST % _SIDE).max())
    waves = np.cos(np.pi / len(window) * np.outer(np.arange(highest + 1), window + 0.5))
    places = (window + _MARGIN + np.arange(-reach, reach + 1)[:, None]).clip(0, _SIDE - 1)
    return (waves @ np.eye(_SIDE)[places]).astype(np.float32)


def _bits(descriptors: np.ndarray) -> np.ndarray:
    """Tell which values are above their row's median. Sorting is quicker than NumPy's `median`."""
    return descriptors > np.sort(descriptors, axis=1)[:, descriptors.shape[1] // 2 - 1, None]
