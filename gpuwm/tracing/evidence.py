"""From a leak and its original to a weight for each sign of the fingerprint, and for each bit of the tile.

No suspect goes into these weights, so an innocent's signs are independent of them. The bound rests on that.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

import cv2
import numpy as np

from gpuwm import backends
from gpuwm.backends.base import Backend
from gpuwm.backends.reference.fingerprint import SHARES, SPACINGS
from gpuwm.backends.reference.identity import fold
from gpuwm.backends.tables import PILOT, TILE
from gpuwm.marks.identity import writer
from gpuwm.marks.identity.decoding import equalised
from gpuwm.marks.identity.tile import Tile
from gpuwm.tracing import registration
from gpuwm.tracing.likeness import SMALL_SIDE, Features
from gpuwm.tracing.registration import Misfit, Overlay, blurred

_HOPEFUL, _LEAST_AGREEMENT = 0.3, 0.5  # before and after settling
_LEAST_REPEATS = 5  # of the tile, for taking it out: that costs one repeat's share of the fingerprint
_CLEAR_PILOT = 8
_RINGS = 20
_TELLING_PIXELS = 160 * 160


class Evidence(NamedTuple):
    layers: list[np.ndarray]  # a weight for each sign of the fine and of the coarse layer
    bits: np.ndarray  # positive for 0; within +-1
    noise: float  # the variance of what the original does not explain, over that of what it does
    box: np.ndarray  # left, top, right and bottom of the part of the leak that shows this original

    @property
    def would_show_fingerprint(self) -> bool:
        """A thumbnail has too few pixels for that, even if it is untouched."""
        in_leak = (self.box[2:] - self.box[:2]).prod()
        in_original = np.count_nonzero(self.layers[0]) * SPACINGS[0] ** 2
        return bool(min(in_leak, in_original) >= _TELLING_PIXELS)


class Comparer:
    """One original, ready to be held against leaks."""

    def __init__(self, backend: Backend, tile: Tile, luma: np.ndarray) -> None:
        working, (factor,) = writer.to_working_size(backend, backend.pack([luma]))
        height, width = working.shapes[0]
        whole = luma[: height * factor, : width * factor].astype(np.float32)
        self._plane = cv2.resize(whole, (width, height), interpolation=cv2.INTER_AREA)
        self._gains = writer.gain_map(backend, working).astype(np.float32) / 64
        self._tile = tile
        self._features = cache(partial(registration.features, self._plane))

    def examine(
        self, leak: np.ndarray, effort: int = 2, leak_features: Callable[[int], Features] | None = None
    ) -> Evidence | None:
        """Return None if the leak does not show this original. Efforts 1 and 2 match features, ever finer.

        `leak_features` gives them for an effort, if the caller keeps them from one original to the next.
        """
        leak_features = leak_features or partial(registration.features, leak)
        if min(self._plane.shape) <= SMALL_SIDE and (
            evidence := self._tried(registration.by_shift(self._plane, leak), leak)
        ):
            return evidence
        guess, is_sure = registration.best_guess(self._plane, leak)
        if is_sure and (evidence := self._tried(guess, leak)):
            return evidence
        for level in range(1, effort + 1):
            matrix = registration.by_features(self._features(level), leak_features(level))
            if evidence := self._tried(matrix, leak):
                return evidence
        return None if is_sure else self._tried(guess, leak)

    def _tried(self, matrix: np.ndarray | None, leak: np.ndarray) -> Evidence | None:
        with suppress(Misfit, np.linalg.LinAlgError):
            if matrix is not None and (overlay := Overlay(self._plane, leak, matrix)).agreement(True) >= _HOPEFUL:
                overlay.settle()
                if overlay.agreement() >= _LEAST_AGREEMENT:
                    return self._evidence(overlay)
        return None

    def _evidence(self, overlay: Overlay) -> Evidence:
        rest = overlay.rest
        bits = self._tile_bits(fold(self._matched(overlay, rest)))
        if overlay.inside.sum() * overlay.steps.prod() >= _LEAST_REPEATS * TILE**2 and overlay.steps.max() < 6:
            rest = self._without_tile(overlay, rest)
        matched = self._matched(overlay, rest)
        layers = [share * _at_nodes(matched, spacing) for share, spacing in zip(SHARES, SPACINGS, strict=True)]
        return Evidence(layers, bits, overlay.noise / (overlay.slope**2 + 1e-6), overlay.box)

    def _matched(self, overlay: Overlay, rest: np.ndarray) -> np.ndarray:
        """Weigh the rest by how quiet it is at each place and frequency, and by what of a mark would be left there."""
        trust = np.sqrt(overlay.weigh(rest))
        weighted = overlay.smeared(_whitened(rest * trust) * trust)
        return overlay.carried_back(weighted) * self._gains / np.float32(overlay.steps.prod())

    def _without_tile(self, overlay: Overlay, rest: np.ndarray) -> np.ndarray:
        """Whatever repeats, be it the tile or what an attempt to strip it left, is only noise to the fingerprint."""
        weights = np.maximum(overlay.carried_back(np.sqrt(overlay.weights)), 0) * self._gains
        repeated = fold(overlay.carried_back(rest) * weights) / (fold(weights * self._gains) + 1e-3)
        height, width = self._plane.shape
        spread = np.tile(repeated, (height // TILE + 1, width // TILE + 1))[:height, :width]
        return (rest - overlay.rendered(spread * self._gains)) * overlay.inside

    def _tile_bits(self, folded: np.ndarray) -> np.ndarray:
        soft = equalised(backends.on_cpu(), self._tile, folded.astype(np.float32)[None, None]).soft[0]
        pilot = self._tile.patterns[PILOT]
        matches = np.fft.irfft2(np.fft.rfft2(folded) * np.fft.rfft2(pilot).conj())
        presence = np.clip(matches[0, 0] / (matches.std() + 1e-9) / _CLEAR_PILOT, 0, 1)
        return (presence * np.tanh(soft[:PILOT] / 2)).astype(np.float32)


def _whitened(plane: np.ndarray) -> np.ndarray:
    """Divide by the plane's own power spectrum, ring by ring, and keep its scale."""
    size = [cv2.getOptimalDFTSize(side + 8) for side in plane.shape]
    spectrum = np.fft.rfft2(plane - blurred(plane, 32), size)
    radius = np.hypot(np.fft.fftfreq(size[0])[:, None], np.fft.rfftfreq(size[1]))
    rings = (np.sqrt(radius) * _RINGS).astype(int)
    power = np.abs(spectrum) ** 2
    mean, doubt = power.mean() + 1e-9, 20  # a ring of few bins leans on the mean
    by_ring = (np.bincount(rings.ravel(), power.ravel()) + doubt * mean) / (np.bincount(rings.ravel()) + doubt)
    whitened = np.fft.irfft2(spectrum * (mean / np.maximum(by_ring, mean / 2)).astype(np.float32)[rings], size)
    return whitened[: plane.shape[0], : plane.shape[1]].astype(np.float32)


def _at_nodes(plane: np.ndarray, spacing: int) -> np.ndarray:
    """Sum a plane under each node's tent."""
    tent = 1 - np.abs(np.arange(1 - spacing, spacing, dtype=np.float32)) / spacing
    padded = cv2.copyMakeBorder(plane, 0, spacing - 1, 0, spacing - 1, cv2.BORDER_CONSTANT)
    return cv2.sepFilter2D(padded, -1, tent, tent, borderType=cv2.BORDER_CONSTANT)[::spacing, ::spacing].copy()
