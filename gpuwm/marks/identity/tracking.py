"""Following the tile across a picture, for perspective and bending, and weighing each region by what it holds.

A view is cut into patches of one tile each. Each is matched against the mark as it is known so far, and a smooth field
of moves is fitted to their shifts. Where that field is sure enough, the next round looks further out.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuwm.arrays import Array, Table
from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Planes, Shape
from gpuwm.backends.reference.lattice import vertex
from gpuwm.backends.tables import MESH, TILE
from gpuwm.marks.identity.geometry import View

_REACH = 7  # the farthest that a patch is looked for, in pixels
_SHIFTS = np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1].reshape(2, -1)[::-1].T  # x, y
_NEAR = Table(_SHIFTS[:, 1] % TILE * TILE + _SHIFTS[:, 0] % TILE)
_DISTANCES = Table((_SHIFTS**2).sum(axis=1), np.float32)
_AROUND = Table([0, -1, 1, -TILE, TILE])
_LEAST_MATCH, _MOST_DOUBT = 2.8, 5.0  # in standard deviations, and in pixels
# Spreads of a move in pixels, at one tile from the start: by slope, by curvature, and by a local bend.
_PRIORS = ((0.7, 0.0, 0.0), (1.2, 0.6, 0.0), (1.2, 0.3, 1.6))
_BEND_TILES = 1.6


class Matches(NamedTuple):
    """For each patch."""

    strengths: np.ndarray
    shifts: np.ndarray
    spreads: np.ndarray  # of its matches, had it no mark


class Track:
    """One view, in which the tile is upright and starts at the corner."""

    def __init__(self, view: View, shape: Shape, start: np.ndarray, radius: float, polarity: int) -> None:
        """The view is known to hold within `radius` of its point `start`."""
        self.view, self.shape, self._start, self._polarity = view, shape, start / TILE, polarity
        self._grid = shape[0] // TILE, shape[1] // TILE
        self._centres = _points(self._grid, 1.0) + 0.5 - self._start
        self._nodes = _points((shape[0] // MESH + 1, shape[1] // MESH + 1), MESH / TILE) - self._start
        self._moves, self._node_moves = np.zeros_like(self._centres), np.zeros_like(self._nodes)
        distances = np.hypot(*self._centres.T) * TILE
        self.doubts = 1.5 + np.maximum(distances - radius, 0) / 24
        self.weights = polarity * np.clip((radius - distances) / TILE + 0.75, 0, 1)

    def mesh(self, factor: int) -> np.ndarray:
        return self.view.mesh(factor, self.shape, self._node_moves)

    def learn(self, matches: Matches) -> None:
        used = np.flatnonzero((matches.strengths >= _LEAST_MATCH) & (self.doubts < _MOST_DOUBT))
        if len(used) < 2:
            return
        moves, errors = (self._moves + matches.shifts)[used], (1.4 / matches.strengths[used]) ** 2 + 0.02
        points = self._centres[used]
        fits = [(prior, np.linalg.inv(_covariance(prior, points, points) + np.diag(errors))) for prior in _PRIORS]
        prior, inverse = max(fits, key=lambda fit: np.linalg.slogdet(fit[1])[1] - (moves * (fit[1] @ moves)).sum() / 2)
        surprises = ((inverse @ moves) ** 2).sum(axis=1) / inverse.diagonal()  # had that patch been left out
        if (surprises > 12).any():
            errors = np.where(surprises > 12, 100, errors)
            inverse = np.linalg.inv(_covariance(prior, points, points) + np.diag(errors))
        before, self._moves = self._moves, _covariance(prior, self._centres, points) @ (inverse @ moves)
        self._node_moves = _covariance(prior, self._nodes, points) @ (inverse @ moves)

        loosest = _covariance(_PRIORS[1], self._centres, self._centres)
        explained = np.linalg.solve(loosest[used][:, used] + np.diag(errors), loosest[used]) * loosest[used]
        self.doubts = np.sqrt(np.maximum(loosest.diagonal() - explained.sum(axis=0), 0) + 1)
        agrees = np.hypot(*(before + matches.shifts - self._moves).T) < 1.5
        held = np.pad(
            (np.maximum(matches.strengths - 1, 0) * agrees * (self.doubts < _MOST_DOUBT)).reshape(self._grid), 1
        )
        around = held[:-2, 1:-1] + held[2:, 1:-1] + held[1:-1, :-2] + held[1:-1, 2:]
        spreads = np.maximum(matches.spreads, 0.8 * np.median(matches.spreads[used]))  # an empty patch has next to none
        self.weights = self._polarity * (held[1:-1, 1:-1] + around / 4).ravel() / spreads


class Patches:
    """The patches of several tracks' views, in one array with a grid for each."""

    def __init__(self, backend: Backend, sources: Planes, factors: Sequence[int], tracks: Sequence[Track]) -> None:
        self._backend, self._tracks = backend, tracks
        shapes = [track.shape for track in tracks]
        height, width = np.max(shapes, axis=0).tolist()
        views = backend.warp(sources, stacked([t.mesh(f) for t, f in zip(tracks, factors, strict=True)]), shapes)
        self._grid = rows, columns = height // TILE, width // TILE
        patches = (
            backend.on_canvas(views, (height, width)).reshape(-1, rows, TILE, columns, TILE).transpose(0, 1, 3, 2, 4)
        )
        self._patches = backend.xp.ascontiguousarray(patches).reshape(len(tracks), rows * columns, TILE, TILE)
        self._own = [np.arange(rows * columns).reshape(rows, columns)[: h // TILE, : w // TILE] for h, w in shapes]

    def folded(self) -> Array:
        """Return the weighted sum of each quarter's patches."""
        weights = np.zeros((len(self._tracks), 4, self._patches.shape[1]), np.float32)
        for row, (track, own) in enumerate(zip(self._tracks, self._own, strict=True)):
            lower, right = (2 * index >= side for index, side in zip(np.indices(own.shape), own.shape, strict=True))
            weights[row, (2 * lower + right).ravel(), own.ravel()] = track.weights / (
                np.abs(track.weights).max() + 1e-9
            )
        flat = self._patches.reshape(*self._patches.shape[:2], -1)
        return (self._backend.upload(weights) @ flat).reshape(-1, 4, TILE, TILE)

    def matches(self, matched: Array) -> list[Matches]:
        """Find each patch's shift against its track's spectrum. The further from the doubt, the more it must match."""
        backend, xp = self._backend, self._backend.xp
        doubts, signs = np.ones(self._patches.shape[:2], np.float32), np.ones((len(self._tracks), 1, 1, 1), np.float32)
        for row, (track, own) in enumerate(zip(self._tracks, self._own, strict=True)):
            doubts[row, own.ravel()], signs[row] = track.doubts, np.sign(track.weights.sum())
        spectra = backend.fft.rfft2(self._patches.reshape(-1, TILE, TILE)).reshape(*doubts.shape, TILE, -1)
        spectra = spectra * (matched.conj()[:, None] * backend.upload(signs))
        surfaces = backend.fft.irfft2(spectra.reshape(doubts.size, TILE, -1)).reshape(-1, TILE * TILE)
        spreads = xp.sqrt((surfaces[:, ::3] * surfaces[:, ::3]).mean(axis=1, keepdims=True)) + np.float32(1e-9)
        near = xp.maximum(surfaces.take(_NEAR.on(xp), axis=1) / spreads, 0)
        best = (near * near - _DISTANCES.on(xp) / backend.upload(doubts.reshape(-1, 1) ** 2)).argmax(axis=1)
        places = (_NEAR[best][:, None] + _AROUND.on(xp)) % TILE**2 + xp.arange(len(best))[:, None] * TILE**2
        heights = surfaces.reshape(-1).take(places) / spreads
        found = backend.download(xp.concatenate([best[:, None].astype(np.float32), heights, spreads], axis=1))
        place, peak, west, east, north, south, spread = found.T.reshape(7, *doubts.shape)
        shifts = _SHIFTS[place.astype(int)] + np.dstack([vertex(west, peak, east), vertex(north, peak, south)]).clip(
            -1, 1
        )
        return [
            Matches(*(each[row, own.ravel()] for each in (peak, shifts, spread))) for row, own in enumerate(self._own)
        ]


def stacked(meshes: Sequence[np.ndarray]) -> np.ndarray:
    side = max(max(mesh.shape[:2]) for mesh in meshes)
    result = np.zeros((len(meshes), side, side, 2), np.int32)
    for target, mesh in zip(result, meshes, strict=True):
        target[: mesh.shape[0], : mesh.shape[1]] = mesh
    return result


def _points(shape: Shape, step: float) -> np.ndarray:
    return np.indices(shape).reshape(2, -1)[::-1].T * step


def _covariance(prior: tuple[float, float, float], here: np.ndarray, there: np.ndarray) -> np.ndarray:
    slope, curvature, bend = prior
    dots = here @ there.T
    powers = 1 + dots * (slope**2 + dots * curvature**2 * (1 + dots / 200))
    if not bend:
        return powers
    gaps = (here**2).sum(axis=1)[:, None] + (there**2).sum(axis=1) - 2 * dots
    return powers + bend**2 * np.exp(gaps / (-2 * _BEND_TILES**2))
