"""Following the tile across a picture, for perspective and bending, and weighing each region by what it holds.

A view is cut into patches of one tile each. Each is matched against the mark as it is known so far, and a smooth field
of moves is fitted to their shifts. Where that field is sure enough, the next round looks further out.
"""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuwm.arrays import Array, Table, root_mean_squares
from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Planes, Shape
from gpuwm.backends.reference.lattice import vertex
from gpuwm.backends.tables import MESH, TILE
from gpuwm.marks.identity.geometry import View, meshes_of

_REACH = 7  # the farthest that a patch is looked for, in pixels
_SHIFTS = np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1].reshape(2, -1)[::-1].T  # x, y
_NEAR = Table(_SHIFTS[:, 1] % TILE * TILE + _SHIFTS[:, 0] % TILE)
_DISTANCES = Table((_SHIFTS**2).sum(axis=1), np.float32)
_AROUND = Table((_NEAR.host[:, None] + [0, -1, 1, -TILE, TILE]) % TILE**2)
_LEAST_MATCH, _MOST_DOUBT = 2.8, 5.0  # in standard deviations, and in pixels
# Spreads of a move in pixels, at one tile from the start: by slope, by curvature, and by a local bend.
_PRIORS = np.array([(0.7, 0.0, 0.0), (1.2, 0.6, 0.0), (1.2, 0.3, 1.6)])
_LOOSEST = 1  # the one that says how far the field is in doubt
_BEND_TILES = 1.6


class Matches(NamedTuple):
    """For each patch."""

    strengths: np.ndarray
    shifts: np.ndarray
    spreads: np.ndarray  # of its matches, had it no mark


class Track:
    """One view, in which the tile is upright and starts at the corner."""

    def __init__(self, view: View, shape: Shape, start: complex, radius: float, polarity: int) -> None:
        """The view is known to hold within `radius` of its point `start`."""
        self.view, self.shape, self._polarity = view, shape, polarity
        self._start = np.array([start.real, start.imag]) / TILE
        self._grid = shape[0] // TILE, shape[1] // TILE
        self._centres = _points(self._grid, 1.0) + 0.5 - self._start
        self._moves = np.zeros_like(self._centres)
        self.node_moves = np.zeros((shape[0] // MESH + 1, shape[1] // MESH + 1, 2))
        distances = np.hypot(*self._centres.T) * TILE
        self.doubts = 1.5 + np.maximum(distances - radius, 0) / 24
        self.weights = polarity * np.clip((radius - distances) / TILE + 0.75, 0, 1)

    def learn(self, matches: Matches) -> None:
        used = np.flatnonzero((matches.strengths >= _LEAST_MATCH) & (self.doubts < _MOST_DOUBT))
        if len(used) < 2:
            return
        moves, errors = (self._moves + matches.shifts)[used], (1.4 / matches.strengths[used]) ** 2 + 0.02
        before = self._moves
        self._fit(used, moves, errors)
        agrees = np.hypot(*(before + matches.shifts - self._moves).T) < 1.5
        held = np.zeros((self._grid[0] + 2, self._grid[1] + 2))
        held[1:-1, 1:-1] = (np.maximum(matches.strengths - 1, 0) * agrees * (self.doubts < _MOST_DOUBT)).reshape(
            self._grid
        )
        around = held[:-2, 1:-1] + held[2:, 1:-1] + held[1:-1, :-2] + held[1:-1, 2:]
        usual_spread = statistics.median(matches.spreads[used].tolist())
        spreads = np.maximum(matches.spreads, 0.8 * usual_spread)  # an empty patch has next to none
        self.weights = self._polarity * (held[1:-1, 1:-1] + around / 4).ravel() / spreads

    def _fit(self, used: np.ndarray, moves: np.ndarray, errors: np.ndarray) -> None:
        """Fit the field to the moves of some patches, as a Gaussian process under the prior that suits them best."""
        points = self._centres[used]
        covariances = _covariances(_PRIORS, self._centres, points)
        among_used = covariances[:, used]
        inverses = np.linalg.inv(among_used + np.diag(errors))
        pulls = inverses @ moves
        prior = int((np.linalg.slogdet(inverses)[1] - (moves * pulls).sum(axis=(1, 2)) / 2).argmax())
        surprises = (pulls[prior] ** 2).sum(axis=1) / inverses[prior].diagonal()  # had that patch been left out
        if surprises.max() > 12:
            inverses = np.linalg.inv(among_used + np.diag(np.where(surprises > 12, 100, errors)))
            pulls = inverses @ moves
        self._moves = covariances[prior] @ pulls[prior]
        nodes = _points(self.node_moves.shape[:2], MESH / TILE) - self._start
        node_moves = _covariances(_PRIORS[prior, None], nodes, points)[0] @ pulls[prior]
        self.node_moves = node_moves.reshape(self.node_moves.shape)

        loosest = covariances[_LOOSEST]
        explained = (loosest @ inverses[_LOOSEST] * loosest).sum(axis=1)
        slope, curvature, _ = _PRIORS[_LOOSEST]
        unexplained = _polynomial(slope, curvature, (self._centres**2).sum(axis=1)) - explained
        self.doubts = np.sqrt(np.maximum(unexplained, 0) + 1)


class Patches:
    """The patches of several tracks' views, in one array with a grid for each."""

    def __init__(self, backend: Backend, sources: Planes, factors: Sequence[int], tracks: Sequence[Track]) -> None:
        self._backend, self._tracks = backend, tracks
        shapes = [track.shape for track in tracks]
        height, width = np.max(shapes, axis=0).tolist()
        meshes = meshes_of([track.view for track in tracks], factors, shapes, [track.node_moves for track in tracks])
        views = backend.warp(sources, meshes, shapes)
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
            weights[row, quarters_of(own.shape), own.ravel()] = track.weights / (np.abs(track.weights).max() + 1e-9)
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
        spreads = root_mean_squares(surfaces[:, ::3])
        near = xp.maximum(surfaces.take(_NEAR.on(xp), axis=1) / spreads, 0)
        best = (near * near - _DISTANCES.on(xp) / backend.upload(doubts.reshape(-1, 1) ** 2)).argmax(axis=1)
        places = _AROUND[best] + xp.arange(0, surfaces.size, TILE**2)[:, None]
        heights = surfaces.reshape(-1).take(places) / spreads
        found = backend.download(xp.concatenate([best[:, None].astype(np.float32), heights, spreads], axis=1))
        place, peak, west, east, north, south, spread = found.T.reshape(7, *doubts.shape)
        shifts = _SHIFTS[place.astype(int)] + np.dstack([vertex(west, peak, east), vertex(north, peak, south)]).clip(
            -1, 1
        )
        return [
            Matches(*(each[row, own.ravel()] for each in (peak, shifts, spread))) for row, own in enumerate(self._own)
        ]


@lru_cache(256)
def quarters_of(grid: Shape) -> np.ndarray:
    """Return the quarter that each patch of a grid lies in."""
    rows, columns = np.indices(grid).reshape(2, -1)
    return 2 * (2 * rows >= grid[0]) + (2 * columns >= grid[1])


@lru_cache(256)
def _points(shape: Shape, step: float) -> np.ndarray:
    return np.indices(shape).reshape(2, -1)[::-1].T * step


def _polynomial(slope: Array, curvature: Array, dots: np.ndarray) -> np.ndarray:
    return 1 + slope**2 * dots + curvature**2 * (dots * dots * (1 + dots / 200))


def _covariances(priors: np.ndarray, here: np.ndarray, there: np.ndarray) -> np.ndarray:
    """Return a matrix for each prior."""
    slopes, curvatures, bends = priors.T[..., None, None]
    dots = here @ there.T
    covariances = _polynomial(slopes, curvatures, dots)
    if bends.any():
        gaps = (here**2).sum(axis=1)[:, None] + (there**2).sum(axis=1) - 2 * dots
        covariances += bends**2 * np.exp(gaps / (-2 * _BEND_TILES**2))
    return covariances
