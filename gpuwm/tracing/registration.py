"""Laying an original over a leak: roughly by its corners, then exactly, with tone and blur fitted away."""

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

    best = _LEAST_GUESS
    matrix = None
    for left, top, right, bottom in dict.fromkeys([(0, 0, *leak.shape[::-1]), likeness.content_box(leak)]):
        seen = _detail(likeness.small(leak[top:bottom, left:right]))
        size = np.array([right - left, bottom - top])
        for turn in ORIENTATIONS:
            turned = np.abs(axes(turn)) @ size
            for extent in _extents(np.array(original.shape[::-1]), turned):
                detail = detail_within(*np.rint((original.shape[::-1] - extent) / 2).astype(int))
                if detail is not None and (fit := abs((detail * orient(seen, turn)).sum())) > best:
                    linear = (extent / turned)[:, None] * axes(turn)
                    shift = (np.array(original.shape[::-1]) - 1) / 2 - linear @ ((size - 1) / 2 + (left, top))
                    best = fit
                    matrix = np.vstack([np.c_[linear, shift], [0, 0, 1]])
    return matrix, best >= _SURE_GUESS


def by_shift(original: np.ndarray, leak: np.ndarray) -> np.ndarray | None:
    """Try the leak as a small original at any size, mirrored or not, and shifted by up to a sixth of its side."""
    height, width = original.shape
    best = _LEAST_SHIFTED
    matrix = None
    top, left = height // 6, width // 6
    middle = original[top : height - top, left : width - left]
    shrunk = cv2.resize(leak, (width, height), interpolation=cv2.INTER_AREA).astype(np.float32)
    scale_y, scale_x = np.divide(original.shape, leak.shape)
    to_shrunk = np.array([[scale_x, 0, (scale_x - 1) / 2], [0, scale_y, (scale_y - 1) / 2], [0, 0, 1]])
    for sign in (1, -1):
        _, fit, _, (x, y) = cv2.minMaxLoc(cv2.matchTemplate(shrunk[:, ::sign].copy(), middle, cv2.TM_CCOEFF_NORMED))
        if fit > best:
            moved = np.array([[sign, 0, (width - 1) * (sign < 0) + left - x], [0, 1, top - y], [0, 0, 1]])
            best = fit
            matrix = moved @ to_shrunk
    return matrix


def by_features(original: Features, leak: Features) -> np.ndarray | None:
    best = _LEAST_INLIERS - 1
    matrix = None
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
    rows = np.arange(len(wanted))
    own = (wanted * wanted).sum(axis=1)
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


_FINEST = 0.75  # of the original's pixels; a leak with smaller ones is shrunk first
_SAMPLES = 15_000
_BLURS = (0.35, 0.2, 0.55)  # in the leak's pixels; together they mimic the usual resampling filters
_SOFTENINGS = (2, 4)  # for a leak that was blurred on purpose
_PAIRS = [(dy, dx) for dy in range(3) for dx in range(-2, 3) if (dy, dx) > (0, 0)]
_KNEES = (24, 64, 112, 160, 208, 240)  # of the tone curve
_QUIETEST = 0.15  # variance; rounding alone leaves 1/12
_LEAST_PIXELS = 120

_LONGEST_REMAPPED = 32767


class Misfit(Exception):
    """The leak is not of this original, at least not there."""


def blurred(plane: np.ndarray, sigma: float) -> np.ndarray:
    if sigma <= 4 or min(plane.shape[:2]) < 4 * sigma:
        return cv2.GaussianBlur(plane, (0, 0), sigma)
    size = [round(side * 2 / sigma) for side in plane.shape[1::-1]]
    smooth = cv2.GaussianBlur(cv2.resize(plane, size, interpolation=cv2.INTER_AREA), (0, 0), 1.9)
    return cv2.resize(smooth, plane.shape[1::-1], interpolation=cv2.INTER_LINEAR)


class Overlay:
    """After each step, `rest` is what the original does not explain, and `weights` is how quiet it is there."""

    def __init__(self, original: np.ndarray, leak: np.ndarray, matrix: np.ndarray) -> None:
        self.leak, self._matrix, self.box = _trimmed(leak, matrix, original.shape)
        self._shape = original.shape
        self._flow = np.zeros((*self.leak.shape, 2), np.float32)
        self._grid = np.dstack(np.meshgrid(*(np.arange(side, dtype=np.float32) for side in self.leak.shape[::-1])))
        self.steps = _steps(self._matrix, np.array(self.leak.shape[::-1]) / 2)
        blurs = _BLURS if self.steps.max() > 1.15 else _BLURS[:1]
        self._bank = [self._smoothed(original, blur) for blur in blurs]
        self.weights = np.ones_like(self.leak)
        self._fit(whole_model=False)

    @property
    def noise(self) -> float:
        return float(1 / self.weights[self.inside].mean())

    def agreement(self, roughly: bool = False) -> float:
        """Return the share of the original's detail, where the two overlap, that the leak shows too."""
        sigma = (1.5 if min(self.leak.shape) < 100 else 3) * (3 if roughly else 1)
        ours, theirs = (
            (blurred(each, sigma / 3) - blurred(each, sigma)) * self.inside for each in (self._model, self.leak)
        )
        own, other, both = (blurred(a * b, 2 * sigma) for a, b in ((ours, ours), (theirs, theirs), (ours, theirs)))
        detail = np.sqrt(own) * self.inside
        return float((detail * (both > 0.8 * np.sqrt(own * other))).sum() / (detail.sum() + 1e-6))

    def settle(self) -> None:
        """Refine the homography, and follow a bend if that explains more."""
        for _ in range(5):
            if self._nudge() < 0.03:
                break
        if min(self.leak.shape) >= 64 and self.noise > 1:
            before = self.noise
            state = dict(vars(self))
            self._follow_bend()
            if self.noise > 0.85 * before:
                vars(self).update(state)
        self._fit(whole_model=True)

    def rendered(self, plane: np.ndarray) -> np.ndarray:
        return _remapped(plane, self._places, cv2.INTER_CUBIC, cv2.BORDER_REPLICATE)

    def carried_back(self, plane: np.ndarray) -> np.ndarray:
        """Show a plane of the leak's in the original's frame."""
        size = self._shape[::-1]
        plane = plane * self.inside
        if self._flow.any():
            undone = self._flow
            for _ in range(2):
                undone = _remapped(self._flow, self._grid - undone, cv2.INTER_LINEAR, cv2.BORDER_REPLICATE)
            plane = _remapped(plane, self._grid - undone, cv2.INTER_CUBIC)
        if max(*size, *plane.shape) < _LONGEST_REMAPPED:
            return cv2.warpPerspective(plane, self._matrix, size, flags=cv2.INTER_CUBIC)
        grid = np.indices(size, np.float32).T.copy()
        return _remapped(plane, cv2.perspectiveTransform(grid, np.linalg.inv(self._matrix)), cv2.INTER_CUBIC)

    def smeared(self, plane: np.ndarray) -> np.ndarray:
        """Apply the filter that the leak seems to have met."""
        softened = (
            part * (blurred(plane, sigma) - plane) for part, sigma in zip(self._softening, _SOFTENINGS, strict=True)
        )
        return sum(softened, cv2.filter2D(plane, -1, self._smear))

    def weigh(self, rest: np.ndarray) -> np.ndarray:
        cover = self.inside.astype(np.float32)
        return cover / (blurred(rest * rest * cover, 2) / (blurred(cover, 2) + 1e-6) + _QUIETEST)

    def _smoothed(self, original: np.ndarray, blur: float) -> np.ndarray:
        across, down = (blur * (step * step - 1) ** 0.5 if step > 1.15 else 0.01 for step in self.steps)
        return cv2.GaussianBlur(original, (0, 0), across, None, down)

    def _fit(self, whole_model: bool) -> None:
        self._places = cv2.perspectiveTransform(self._grid + self._flow, self._matrix)
        limits = (self._shape[1] - 0.5, self._shape[0] - 0.5)
        within = cv2.inRange(self._places, np.array([-0.5, -0.5]), np.array(limits))
        self.inside = cv2.erode(within, np.ones((3, 3), np.uint8)) > 0
        chosen = np.flatnonzero(self.inside)
        if len(chosen) < _LEAST_PIXELS:
            raise Misfit
        self._chosen = chosen = chosen[:: len(chosen) // _SAMPLES | 1]
        shown = self.rendered(self._bank[0])
        padded = cv2.copyMakeBorder(shown, 2, 2, 2, 2, cv2.BORDER_REPLICATE)
        height, width = shown.shape
        pairs = _PAIRS if whole_model else [(0, 1), (1, 0)]
        terms = [np.ones_like(shown), shown - 128]
        for dy, dx in pairs:
            terms.append(
                padded[2 + dy :, 2 + dx :][:height, :width] + padded[2 - dy :, 2 - dx :][:height, :width] - 2 * shown
            )
        terms += [blurred(shown, sigma) - shown for sigma in _SOFTENINGS if whole_model]
        linear = len(terms)
        terms += [np.maximum(shown - knee, 0) for knee in (_KNEES if whole_model else _KNEES[1::3])]
        terms += [self.rendered(other) - shown for other in self._bank[1:]]
        sampled = np.stack([term.ravel()[chosen] for term in terms], axis=1).astype(np.float64)
        for _ in range(2 if whole_model else 1):
            weights = self.weights.ravel()[chosen] + 1e-9
            factors = _solved(sampled, self.leak.ravel()[chosen], weights)
            self._model = sum(map(np.multiply, terms, factors.astype(np.float32)), np.zeros_like(shown))
            self.rest = (self.leak - self._model) * self.inside
            self.weights = self.weigh(self.rest)
        plain = _solved(sampled[:, :linear], self.leak.ravel()[chosen], weights)
        self.slope = float(plain[1])
        self._smear = np.zeros((5, 5), np.float32)
        for (dy, dx), factor in zip(pairs, plain[2:], strict=False):
            self._smear[2 + dy, 2 + dx] = self._smear[2 - dy, 2 - dx] = factor
        self._softening = plain[2 + len(pairs) :].astype(np.float32)
        self._smear[2, 2] = self.slope - self._smear.sum()

    def _gradients(self) -> list[np.ndarray]:
        return [cv2.Sobel(self._model, -1, dx, 1 - dx, ksize=1, scale=0.5) for dx in (1, 0)]

    def _nudge(self) -> float:
        """Take one Gauss-Newton step, and return how far it moved things, in pixels."""
        half = max(self.leak.shape) / 2
        middle = np.array(self.leak.shape[::-1]) / 2
        x, y = ((self._grid.reshape(-1, 2)[self._chosen] - middle) / half).T
        across, down = (each.ravel()[self._chosen] for each in self._gradients())
        outward = -(across * x + down * y)
        terms = np.stack([across * x, across * y, across, down * x, down * y, down, outward * x, outward * y], axis=1)
        step = _solved(terms, self.rest.ravel()[self._chosen], self.weights.ravel()[self._chosen])
        centred = np.array([[half, 0, middle[0]], [0, half, middle[1]], [0, 0, 1]])
        self._matrix = (
            self._matrix @ centred @ (np.eye(3) + np.append(step, 0).reshape(3, 3) / half) @ np.linalg.inv(centred)
        )
        self._fit(whole_model=False)
        return float(np.abs(step).max())

    def _follow_bend(self) -> None:
        levels = (
            np.clip(each, 0, 255).astype(np.uint8)
            for each in (self.leak, np.where(self.inside, self._model, self.leak))
        )
        flow = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST).calc(*levels, None)
        self._flow = blurred(flow, 8)
        for sigma in (10, 8, 6):
            self._fit(whole_model=False)
            across, down = self._gradients()
            weights = np.sqrt(self.weights)
            xx, xy, yy, xr, yr = (
                blurred(a * b * weights, sigma)
                for a, b in ((across, across), (across, down), (down, down), (across, self.rest), (down, self.rest))
            )
            xx, yy = xx + 0.5, yy + 0.5
            step = np.dstack([yy * xr - xy * yr, xx * yr - xy * xr]) / (xx * yy - xy * xy)[..., None]
            self._flow = self._flow + blurred(step.clip(-2, 2), sigma / 2)
        self._fit(whole_model=False)


def _solved(terms: np.ndarray, wanted: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighted = terms.T * weights
    normal = weighted @ terms
    return np.linalg.solve(normal + np.diag(1e-7 * normal.diagonal() + 1e-6), weighted @ wanted)


def _steps(matrix: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Return how much of the original, across and down, one pixel of the leak spans there."""
    here, right, below = cv2.perspectiveTransform((point + np.array([(0, 0), (1, 0), (0, 1)], float))[None], matrix)[0]
    return np.hypot(right - here, below - here)


def _trimmed(leak: np.ndarray, matrix: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Keep of the leak only what the original covers, and no finer than is of use. Also say which part that was."""
    if not np.isfinite(matrix).all() or np.linalg.cond(matrix) > 1e12:
        raise Misfit
    corners = np.array([(0, 0, 1), (shape[1], 0, 1), (0, shape[0], 1), (*shape[::-1], 1)]) @ np.linalg.inv(matrix).T
    first = np.zeros(2, int)
    last = np.array(leak.shape[::-1])
    if (corners[:, 2] > 0).all() or (corners[:, 2] < 0).all():
        corners = corners[:, :2] / corners[:, 2:]
        first, last = (np.clip(each, 0, last).astype(int) for each in (corners.min(0) - 4, corners.max(0) + 5))
    steps = _steps(matrix, (first + last) / 2)
    if (last - first).min() < 12 or not 0.01 < steps.min() <= steps.max() < min(shape) / 6:
        raise Misfit
    part = leak[first[1] : last[1], first[0] : last[0]].astype(np.float32)
    scale = np.ones(2)
    if steps.max() < _FINEST:
        part = cv2.resize(
            part, np.maximum(np.rint((last - first) * steps.max()), 12).astype(int), interpolation=cv2.INTER_AREA
        )
        scale = (last - first) / part.shape[::-1]
    placed = np.vstack([np.c_[np.diag(scale), first + (scale - 1) / 2], [0, 0, 1]])
    return part, matrix @ placed, np.concatenate([first, last])


def _remapped(plane: np.ndarray, places: np.ndarray, how: int, border: int = cv2.BORDER_CONSTANT) -> np.ndarray:
    """A strip that is too long for OpenCV goes in halves, each with the part of the plane that it shows."""
    if max(*plane.shape[:2], *places.shape[:2]) < _LONGEST_REMAPPED:
        return cv2.remap(plane, places, None, how, borderMode=border)
    axis = int(np.argmax(places.shape[:2]))
    halves = []
    for half in np.array_split(places, 2, axis):
        inside = np.nan_to_num(half).clip(0, np.array(plane.shape[1::-1]) - 1)
        left, top = (inside.min(axis=(0, 1)) - 4).clip(0).astype(int)
        right, bottom = inside.max(axis=(0, 1)).astype(int) + 4
        part = plane[top:bottom, left:right]
        if max(half.shape[:2]) < 64 and max(part.shape[:2]) >= _LONGEST_REMAPPED:
            raise Misfit
        halves.append(_remapped(part, half - np.array([left, top], np.float32), how, border))
    return np.concatenate(halves, axis)
