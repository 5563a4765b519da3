"""What a picture looks like, as 128-bit codes: a few for the whole, and one for each strong local feature."""

from __future__ import annotations

from typing import NamedTuple

import cv2
import numpy as np

from gpuwm.marks.orientation import ORIENTATIONS, orient

CODE_BYTES = 16
_SIDE = 32
_LOWEST = np.argsort(np.hypot(*np.mgrid[:_SIDE, :_SIDE]).ravel(), kind="stable")[1 : 8 * CODE_BYTES + 1]
_SOURCE_PIXELS, _SOURCE_FEATURES = 30_000, 96
_LEAK_PIXELS, _LEAK_FEATURES = (8_000, 30_000), 130  # a leak may be a detail of its original, or all of it
_PAGE_PIXELS = 120_000  # for an original that is a small part of a page; it takes two thirds of the time
_MOST_STRETCH = 6  # a strip gets the pixels and features of up to so many photos


class Likeness(NamedTuple):
    wholes: np.ndarray
    features: np.ndarray


class Features(NamedTuple):
    places: np.ndarray  # (x, y) in the plane that was given
    descriptors: np.ndarray


def of_source(luma: np.ndarray) -> Likeness:
    photos = int(np.clip(max(luma.shape) / min(luma.shape) / 1.5, 1, _MOST_STRETCH))
    found = features(luma, photos * _SOURCE_PIXELS, photos * _SOURCE_FEATURES)
    wholes = np.stack([_whole(small(part)) for part in (luma, middle_square(luma))])
    return Likeness(wholes, np.packbits(_bits(found.descriptors), axis=1))


def of_leak(luma: np.ndarray, may_be_page: bool = True) -> Likeness:
    """Every way in which it may have been turned, mirrored, framed or inverted."""
    boxes = dict.fromkeys([(0, 0, *luma.shape[::-1]), content_box(luma)])
    thumbnails = [small(luma[top:bottom, left:right]) for left, top, right, bottom in boxes]
    wholes = np.stack([_whole(orient(each, turn)) for each in thumbnails for turn in ORIENTATIONS])
    scales = (*_LEAK_PIXELS, _PAGE_PIXELS) if may_be_page else _LEAK_PIXELS
    sizes = dict.fromkeys(min(pixels, luma.size) for pixels in scales)
    found = np.concatenate([features(luma, pixels, _LEAK_FEATURES).descriptors for pixels in sizes])
    bits = _bits(found)
    codes = np.packbits(np.concatenate([bits, mirrored(bits), inverted(bits)]), axis=1)
    return Likeness(np.concatenate([wholes, ~wholes]), codes)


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
    differs = np.abs(luma.astype(np.int16) - luma[0, 0]) > 12
    rows, columns = (np.flatnonzero(differs.mean(axis=axis) > 0.05) for axis in (1, 0))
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


def _bits(descriptors: np.ndarray) -> np.ndarray:
    return descriptors > np.median(descriptors, axis=1, keepdims=True)
