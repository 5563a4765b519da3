"""Following the tile across a picture patch by patch, for perspective and bends."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuwm.arrays import Array, Table
from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Planes, Shape
from gpuwm.backends.tables import MESH, TILE
from gpuwm.marks.identity import thresholds
from gpuwm.marks.identity.decoding import Decoder, pilot_bands
from gpuwm.marks.identity.geometry import View, meshes_of
from gpuwm.marks.identity.leads import Lead, Patchwork
from gpuwm.marks.identity.tile import Tile

_LONGEST_STEP = 1.25  # of a warp, in its source's pixels; a longer one would alias them


def averaging(view: View, shape: Shape) -> int:
    """Return the factor by which a picture is reduced before it is seen through a view."""
    return max(min(math.ceil(min(abs(view.right), abs(view.down)) / _LONGEST_STEP), min(shape) // 8), 1)


def lay_patches(lead: Lead, picture: Shape) -> complex:
    """Give an upright lead a patchwork over as much of its picture as fits. Return where its middle lies in that."""
    height, width = lead.perspective.shape if lead.perspective else picture
    middle = complex(width, height) / 2 if lead.middle is None else lead.middle
    lead.view, shape, start = lead.view.covering((height, width), middle)
    rows, columns = np.indices((shape[0] // TILE, shape[1] // TILE)).reshape(2, -1)
    distances = np.abs(TILE * (columns + 0.5 + 1j * (rows + 0.5)) - start)
    weights = lead.polarity * np.clip((lead.radius - distances) / TILE + 0.75, 0, 1)
    lead.patchwork = Patchwork(shape, weights, np.zeros((shape[0] // MESH + 1, shape[1] // MESH + 1, 2)))
    return start


class Patches:
    """The patches of several leads, in one grid that has room for each."""

    def __init__(self, backend: Backend, leads: Sequence[Lead], factors: Sequence[int]) -> None:
        self._backend = backend
        self._patchworks = [lead.patchwork for lead in leads if lead.patchwork]
        self._shapes = [each.shape for each in self._patchworks]
        views, perspectives = [lead.view for lead in leads], [lead.perspective for lead in leads]
        moves = [each.node_moves for each in self._patchworks]
        self._meshes = meshes_of(views, perspectives, factors, self._shapes, moves)
        rows, columns = (np.max(self._shapes, axis=0) // TILE).tolist()
        self.grid = rows, columns

    def warped(self, sources: Planes) -> Planes:
        return self._backend.warp(sources, self._meshes, self._shapes)

    def cut(self, warped: Planes) -> Array:
        """Return (leads, patches, 64, 64) floats, around mid-grey."""
        rows, columns = self.grid
        canvases = self._backend.on_canvas(warped, (rows * TILE, columns * TILE))
        patches = canvases.reshape(-1, rows, TILE, columns, TILE).transpose(0, 1, 3, 2, 4)
        return self._backend.xp.ascontiguousarray(patches).reshape(-1, rows * columns, TILE, TILE)

    def quarter_weights(self) -> np.ndarray:
        """Return (leads, 4, patches): each patch counts in the quarter that it lies in."""
        weights = np.zeros((len(self._shapes), 4, *self.grid), np.float32)
        for own, each in zip(weights, self._patchworks, strict=True):
            own[_quarters(each.shape)] = each.weights / (np.abs(each.weights).max() + 1e-9)
        return weights.reshape(len(weights), 4, -1)

    def folded(self, patches: Array) -> Array:
        """Return the weighted sum of each quarter's patches."""
        flat = patches.reshape(*patches.shape[:2], -1)
        return (self._backend.upload(self.quarter_weights()) @ flat).reshape(-1, 4, TILE, TILE)


@lru_cache(256)
def _quarters(shape: Shape) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the quarter, the row and the column of each patch."""
    down, across = shape[0] // TILE, shape[1] // TILE
    rows, columns = np.indices((down, across)).reshape(2, -1)
    return 2 * (2 * rows >= down) + (2 * columns >= across), rows, columns


# Looking for the pilot near its own place, two tiles by two at a time. A bend that leaves the frame as it is smears
# the lattice away, and the fold with it. But it only shifts each small window a little, and a known pattern shows
# there at a strength at which an autocorrelation shows nothing.
_LOCAL_REACH = 5  # pixels
_MOST_MISSING = TILE // 4  # of a last patch
_MOST_TILES = 12  # a side


class LocalPilot(NamedTuple):
    strength: float
    middle: complex  # of its window
    shift: complex


def find_local_pilots(backend: Backend, tile: Tile, residuals: Planes) -> dict[int, LocalPilot]:
    """Return the strongest window of each plane that has any."""
    if not (rows := [row for row, shape in enumerate(residuals.shapes) if min(shape) >= 2 * TILE]):
        return {}
    planes = residuals.subset(rows)
    down, across = np.minimum((np.max(planes.shapes, axis=0) + _MOST_MISSING) // TILE, _MOST_TILES).tolist()
    pilots = _pilot(tile).on(backend.xp)[None].repeat(len(rows), axis=0)
    strengths = _window_strengths(backend, backend.match_patches(planes, (down, across), pilots, _LOCAL_REACH))
    flat = strengths.reshape(len(rows), -1)
    heights, places = backend.download_all(flat.max(axis=1), flat.argmax(axis=1))
    found = {}
    for at in np.flatnonzero(heights >= thresholds.LOCAL_PILOT):
        top, left, shift = np.unravel_index(places[at], strengths.shape[1:])
        y, x = divmod(int(shift), 2 * _LOCAL_REACH + 1)
        middle = TILE * complex(left + 1, top + 1)
        found[rows[at]] = LocalPilot(float(heights[at]), middle, complex(x - _LOCAL_REACH, y - _LOCAL_REACH))
    return found


def _window_strengths(backend: Backend, matches: Array) -> Array:
    """Return (planes, rows, columns, shifts) matches, in standard deviations."""
    xp = backend.xp
    spreads = matches[..., -1:]
    evened = 1 / (spreads + spreads.max(axis=(1, 2), keepdims=True) / 6 + np.float32(1e-6))  # an empty patch stays so
    variances = _two_by_two((spreads * evened) * (spreads * evened))
    return _two_by_two(matches[..., :-1] * evened) / xp.sqrt(xp.maximum(variances, 1))


def _two_by_two(values: Array) -> Array:
    values = values[:, 1:] + values[:, :-1]
    return values[:, :, 1:] + values[:, :, :-1]


@lru_cache(4)
def _pilot(tile: Tile) -> Table:
    return Table(pilot_bands(tile)[0].view(np.float32).reshape(-1, 2), np.float32)


# Following the tile across a picture, for perspective and bending, and weighing each region by what it holds. A view
# is cut into patches of one tile each. Each is matched against the mark as it is known so far, and a smooth field of
# moves is fitted to their shifts. Where that field is sure enough, the next round looks further out.
_ROUNDS = 7
_HOPELESS = (0.3, 0.9, 1.3, 1.7)  # sureness after each round; a stranger's stays below these
_LEAST_PROGRESS = 1.05
_REACH = 8  # pixels; a patch is looked for within one less, so that each shift has neighbours
_LEAST_MATCH, _MOST_DOUBT = 2.8, 5.0  # in standard deviations, and in pixels
# Spreads of a move in pixels, at one tile from the start: by slope, by curvature, and by a local bend.
_PRIORS = np.array([(0.7, 0.0, 0.0), (1.2, 0.6, 0.0), (1.2, 0.3, 1.6)])
_LOOSEST = 1  # the one that says how far the field is in doubt
_BEND_TILES = 1.6


def follow(
    backend: Backend,
    decoder: Decoder,
    leads: Sequence[Lead],
    starts: Sequence[complex],
    sources: Planes,
    factors: Sequence[int],
) -> None:
    """Improve each lead's patchwork from its start, until it reads or stops getting surer."""
    tracks = list(map(_Track, leads, starts))
    rows = list(range(len(leads)))
    for turn in range(_ROUNDS):
        chosen = [leads[row] for row in rows]
        before = np.array([leads[row].sureness for row in rows])
        patches = Patches(backend, chosen, [factors[row] for row in rows])
        warped = patches.warped(sources.subset(rows))
        result = decoder.read_upright(chosen, patches.folded(patches.cut(warped)))
        has_stalled = (result.sureness < _LEAST_PROGRESS * before) & (turn > 1)
        ends = has_stalled | (result.sureness < _HOPELESS[min(turn, len(_HOPELESS) - 1)]) | (turn + 1 == _ROUNDS)
        if not (going_on := [at for at, lead in enumerate(chosen) if not lead.state.readings and not ends[at]]):
            return
        matched = backend.taken(result.matched, going_on)
        surfaces = backend.match_patches(warped.subset(going_on), patches.grid, matched, _REACH)
        rows = [rows[at] for at in going_on]
        expectations = np.ones((len(going_on), *patches.grid, 2), np.float32)
        for row, own in zip(rows, expectations, strict=True):
            tracks[row].expect(own)
        for row, own in zip(rows, backend.download(backend.best_shifts(surfaces, _REACH, expectations)), strict=True):
            tracks[row].learn(own)


class _Track:
    """The field of moves over one lead's patches."""

    def __init__(self, lead: Lead, start: complex) -> None:
        assert lead.patchwork is not None
        self._patchwork = lead.patchwork
        self._polarity = lead.polarity
        self._start = np.array([start.real, start.imag]) / TILE
        self._grid = lead.patchwork.shape[0] // TILE, lead.patchwork.shape[1] // TILE
        self._centres = _points(self._grid, 1.0) + 0.5 - self._start
        self._moves = np.zeros_like(self._centres)
        self.doubts = 1.5 + np.maximum(np.hypot(*self._centres.T) * TILE - lead.radius, 0) / 24

    def expect(self, expectations: np.ndarray) -> None:
        """Fill in the polarity and the doubt of its patches, in a grid that may be larger."""
        own = expectations[: self._grid[0], : self._grid[1]]
        own[..., 0] = self._polarity
        own[..., 1] = self.doubts.reshape(self._grid)

    def learn(self, matches: np.ndarray) -> None:
        """`matches` is its grid of `Backend.best_shifts`."""
        own = matches[: self._grid[0], : self._grid[1]].reshape(-1, 4)
        strengths = own[:, 0]
        shifts = own[:, 1:3]
        spreads = own[:, 3]
        used = np.flatnonzero((strengths >= _LEAST_MATCH) & (self.doubts < _MOST_DOUBT))
        if len(used) < 2:
            return
        moves = (self._moves + shifts)[used]
        errors = (1.4 / strengths[used]) ** 2 + 0.02
        before = self._moves
        self._fit(used, moves, errors)
        agrees = np.hypot(*(before + shifts - self._moves).T) < 1.5
        held = np.zeros((self._grid[0] + 2, self._grid[1] + 2))
        held[1:-1, 1:-1] = (np.maximum(strengths - 1, 0) * agrees * (self.doubts < _MOST_DOUBT)).reshape(self._grid)
        around = held[:-2, 1:-1] + held[2:, 1:-1] + held[1:-1, :-2] + held[1:-1, 2:]
        usual_spread = statistics.median(spreads[used].tolist())
        spreads = np.maximum(spreads, 0.8 * usual_spread)  # an empty patch has next to none
        self._patchwork.weights = self._polarity * (held[1:-1, 1:-1] + around / 4).ravel() / spreads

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
        nodes = _points(self._patchwork.node_moves.shape[:2], MESH / TILE) - self._start
        node_moves = _covariances(_PRIORS[prior, None], nodes, points)[0] @ pulls[prior]
        self._patchwork.node_moves = node_moves.reshape(self._patchwork.node_moves.shape)

        loosest = covariances[_LOOSEST]
        explained = (loosest @ inverses[_LOOSEST] * loosest).sum(axis=1)
        slope, curvature, _ = _PRIORS[_LOOSEST]
        unexplained = _polynomial(slope, curvature, (self._centres**2).sum(axis=1)) - explained
        self.doubts = np.sqrt(np.maximum(unexplained, 0) + 1)


@lru_cache(256)
def _points(shape: Shape, step: float) -> np.ndarray:
    return np.indices(shape).reshape(2, -1)[::-1].T * step


def _polynomial(slope: np.ndarray, curvature: np.ndarray, dots: np.ndarray) -> np.ndarray:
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
