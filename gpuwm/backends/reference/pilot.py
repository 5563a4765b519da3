"""Matching known patterns against tiles and patches, at every shift. See kernels/steps/pilot.h."""

from __future__ import annotations

import numpy as np

from gpuwm.arrays import Array, Table
from gpuwm.backends.planes import Shape
from gpuwm.backends.reference.fourier import BINS, RADII, band_of, tiles_of
from gpuwm.backends.tables import OUTSIDE, TILE

_RINGS = np.maximum(1 - np.abs(RADII[:, None] / 2.5 - np.arange(15)), 0).astype(np.float32)
_TO_RINGS = _RINGS / (_RINGS.sum(axis=0) + np.float32(1e-9))
# In squared deviations. Most pictures are neither turned nor inverted, and many keep their left or top edge.
_TURNING_PRICE = 5.5  # twice the logarithm of the 15 other ways to turn and invert
_EDGE_BONUS = 5.0  # and of the 12 times as many places that lie off the edges


def vertex(before: Array, peak: Array, after: Array) -> Array:
    """Return where the parabola through three samples has its top, from the middle one."""
    return 0.5 * (before - after) / (before - 2 * peak + after - 1e-9)


def ring_means(sizes: np.ndarray) -> np.ndarray:
    return sizes @ _TO_RINGS @ _RINGS.T


def pilots_table(bands: np.ndarray) -> Table:
    """Return `Pilots`, from the pilot's band in each orientation."""
    values = np.ascontiguousarray(bands.conj(), np.complex64).view(np.float32)
    return Table(np.concatenate([values.ravel(), (np.abs(bands) ** 2).mean(axis=0)]), np.float32)


def align(tile: np.ndarray, pilots: Table, hints: np.ndarray) -> list[float]:
    """Return an `Alignment`, given `AlignHints`."""
    spectra, powers = pilots.host[:-BINS].view(np.complex64).reshape(-1, BINS), pilots.host[-BINS:]
    band, highest, corner = band_of(tile), hints[0], hints[1:]
    # Even out what edits did to each ring. A few strong lines, such as a JPEG's grid, would otherwise choose the peak.
    evened = band * (highest > RADII) / np.maximum(ring_means(np.abs(band)) + 1e-6, np.abs(band) / 3)
    spread = np.sqrt(2 * np.abs(evened) ** 2 @ powers) + 1e-12
    surfaces = tiles_of(evened * spectra) * (TILE**2 / spread)

    near_x, near_y = np.abs((np.arange(TILE) - corner[:, None] + TILE // 2) % TILE - TILE // 2) < 1.3
    merits = surfaces**2 - _TURNING_PRICE
    merits[0] += (surfaces[0] > 0) * (_TURNING_PRICE + _EDGE_BONUS * (near_x | near_y[:, None]))
    orientation, y, x = map(int, np.unravel_index(merits.argmax(), merits.shape))
    across = vertex(*surfaces[orientation, y].take([x - 1, x, x + 1], mode="wrap"))
    down = vertex(*surfaces[orientation, :, x].take([y - 1, y, y + 1], mode="wrap"))
    return [surfaces[orientation, y, x], orientation, x + np.clip(across, -1, 1), y + np.clip(down, -1, 1)]


def upright(parts: np.ndarray, gains: np.ndarray, orientation: int) -> np.ndarray:
    filtered = tiles_of(band_of(parts) * gains)
    flipped = filtered[:, :: -1 if orientation & 2 else 1, :: -1 if orientation & 1 else 1]
    return flipped.swapaxes(1, 2) if orientation & 4 else flipped


def match_patches(plane: np.ndarray, grid: Shape, pattern: np.ndarray, reach: int) -> np.ndarray:
    shown = plane[: grid[0] * TILE, : grid[1] * TILE].astype(np.float32) - OUTSIDE
    padded = np.pad(shown, [(0, count * TILE - side) for count, side in zip(grid, shown.shape, strict=True)])
    surfaces = tiles_of(band_of(padded.reshape(grid[0], TILE, grid[1], TILE).swapaxes(1, 2)) * pattern.conj())
    shifts = np.arange(-reach, reach + 1)
    near = surfaces[..., shifts[:, None], shifts].reshape(*grid, -1)
    return np.dstack([near, np.sqrt((surfaces**2).mean(axis=(2, 3)))])


def best_shifts(matches: np.ndarray, reach: int, expectations: np.ndarray) -> np.ndarray:
    """Return a `PatchShift` for each row. The further a shift is beyond the doubt, the more it must match."""
    side, (polarities, doubts) = 2 * reach + 1, expectations.T[..., None]
    shifts = np.mgrid[1 - reach : reach, 1 - reach : reach].reshape(2, -1)[::-1].T  # x, y
    places = (shifts[:, 1] + reach) * side + shifts[:, 0] + reach
    spreads = matches[:, -1:] + 1e-12
    heights = polarities * matches[:, :-1] / spreads
    best = (np.maximum(heights[:, places], 0) ** 2 - (shifts**2).sum(axis=1) / doubts**2).argmax(axis=1)
    peak, west, east, north, south = np.take_along_axis(heights, places[best, None] + [0, -1, 1, -side, side], 1).T
    between = np.stack([vertex(west, peak, east), vertex(north, peak, south)], axis=1).clip(-1, 1)
    return np.column_stack([peak, shifts[best] + between, spreads]).astype(np.float32)
