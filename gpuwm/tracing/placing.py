"""Roughly where a leak lies in an original: a homography from the leak's pixels to the original's."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import cv2
import numpy as np

from gpuwm.marks.orientation import ORIENTATIONS, axes, orient
from gpuwm.tracing import likeness
from gpuwm.tracing.likeness import Features

_EFFORTS = {1: (60_000, 500), 2: (300_000, 1500)}  # pixels and features
_SURE_GUESS, _LEAST_GUESS = 0.97, 0.55  # correlations of thumbnails' detail
_LEAST_SHIFTED = 0.9  # the correlation of a small original's middle
_LEAST_INLIERS, _PLENTY = 8, 30
_CLEAR_RATIO = 0.85  # of the distances to the nearest descriptor and to the next


def features(plane: np.ndarray, effort: int) -> Features:
    pixels, count = _EFFORTS[effort]
    return likeness.features(plane, pixels * int(np.clip(max(plane.shape) / min(plane.shape) / 2, 1, 8)), count)


def best_guess(original: np.ndarray, leak: np.ndarray) -> tuple[np.ndarray | None, bool]:
    """Try the leak as all of the original or as its middle. Also tell whether that leaves no doubt."""

    @cache
    def detail_within(margin_x: int, margin_y: int) -> np.ndarray | None:
        part = original[margin_y : original.shape[0] - margin_y, margin_x : original.shape[1] - margin_x]
        return _detail(likeness.small(part)) if part.size else None

    best, matrix = _LEAST_GUESS, None
    for left, top, right, bottom in dict.fromkeys([(0, 0, *leak.shape[::-1]), likeness.content_box(leak)]):
        seen, size = _detail(likeness.small(leak[top:bottom, left:right])), np.array([right - left, bottom - top])
        for turn in ORIENTATIONS:
            turned = np.abs(axes(turn)) @ size
            for extent in _extents(np.array(original.shape[::-1]), turned):
                detail = detail_within(*np.rint((original.shape[::-1] - extent) / 2).astype(int))
                if detail is not None and (fit := abs((detail * orient(seen, turn)).sum())) > best:
                    linear = (extent / turned)[:, None] * axes(turn)
                    shift = (np.array(original.shape[::-1]) - 1) / 2 - linear @ ((size - 1) / 2 + (left, top))
                    best, matrix = fit, np.vstack([np.c_[linear, shift], [0, 0, 1]])
    return matrix, best >= _SURE_GUESS


def by_shift(original: np.ndarray, leak: np.ndarray) -> np.ndarray | None:
    """Try the leak as a small original at any size, mirrored or not, and shifted by up to a sixth of its side."""
    (height, width), best, matrix = original.shape, _LEAST_SHIFTED, None
    top, left = height // 6, width // 6
    middle = original[top : height - top, left : width - left]
    shrunk = cv2.resize(leak, (width, height), interpolation=cv2.INTER_AREA).astype(np.float32)
    scale_y, scale_x = np.divide(original.shape, leak.shape)
    to_shrunk = np.array([[scale_x, 0, (scale_x - 1) / 2], [0, scale_y, (scale_y - 1) / 2], [0, 0, 1]])
    for sign in (1, -1):
        _, fit, _, (x, y) = cv2.minMaxLoc(cv2.matchTemplate(shrunk[:, ::sign].copy(), middle, cv2.TM_CCOEFF_NORMED))
        if fit > best:
            moved = np.array([[sign, 0, (width - 1) * (sign < 0) + left - x], [0, 1, top - y], [0, 0, 1]])
            best, matrix = fit, moved @ to_shrunk
    return matrix


def by_features(original: Features, leak: Features) -> np.ndarray | None:
    best, matrix = _LEAST_INLIERS - 1, None
    if min(len(original.places), len(leak.places)) < _LEAST_INLIERS:
        return None
    mirror = likeness.mirrored(leak.descriptors)
    for descriptors in (leak.descriptors, mirror, likeness.inverted(leak.descriptors), likeness.inverted(mirror)):
        in_leak, in_original = _clear_pairs(descriptors, original.descriptors)
        if len(in_leak) > best:
            found, inliers = _fitted(leak.places[in_leak], original.places[in_original])
            if inliers > best:
                best, matrix = inliers, found
        if best >= _PLENTY:
            break
    return matrix


def _clear_pairs(wanted: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pair descriptors by Lowe's ratio test, each known one at most once. Return their rows in both arrays."""
    distances = wanted @ (-2 * known.T)  # squared, but for a term that is the same along a row
    distances += (known * known).sum(axis=1)
    rows, own = np.arange(len(wanted)), (wanted * wanted).sum(axis=1)
    nearest = distances.argmin(axis=1)
    least = distances[rows, nearest] + own
    distances[rows, nearest] = np.inf
    clear = np.flatnonzero(least < _CLEAR_RATIO**2 * (distances.min(axis=1) + own))
    paired, first = np.unique(nearest[clear], return_index=True)
    return clear[first], paired


def _fitted(here: np.ndarray, there: np.ndarray) -> tuple[np.ndarray | None, int]:
    """Few points do not pin down a perspective. OpenCV's search for one also rejects mirror images."""
    affine, agree = cv2.estimateAffine2D(here, there, method=cv2.RANSAC, ransacReprojThreshold=4)
    if affine is None or not 0.002 < abs(np.linalg.det(affine[:, :2])) < 1000 or np.linalg.cond(affine[:, :2]) > 6:
        return None, 0
    flip = np.diag([np.sign(np.linalg.det(affine[:, :2])), 1, 1])
    full, inliers = cv2.findHomography(here @ flip[:2, :2], there, cv2.USAC_MAGSAC, 3)
    if full is not None and inliers.sum() >= max(1.1 * agree.sum(), 2 * _LEAST_INLIERS):
        return full @ flip, int(inliers.sum())
    return np.vstack([affine, [0, 0, 1]]), int(agree.sum())


def _extents(full: np.ndarray, size: np.ndarray) -> Iterator[np.ndarray]:
    yield full
    if np.abs((middle := size * (full / size).min()) - full).max() > 1:
        yield middle


def _detail(thumbnail: np.ndarray) -> np.ndarray:
    detail = thumbnail - cv2.GaussianBlur(thumbnail, (0, 0), 3)
    return detail / (np.linalg.norm(detail) + 1e-6)
