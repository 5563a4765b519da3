"""Finding geometry: pilots at every shift, the tile's lattice, and straight edges.

See pilot.h, lattice.h and edges.h in kernels/steps/.
"""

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
    spectra = pilots.host[:-BINS].view(np.complex64).reshape(-1, BINS)
    powers = pilots.host[-BINS:]
    band = band_of(tile)
    highest = hints[0]
    corner = hints[1:]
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
    side = 2 * reach + 1
    polarities, doubts = expectations.T[..., None]
    shifts = np.mgrid[1 - reach : reach, 1 - reach : reach].reshape(2, -1)[::-1].T  # x, y
    places = (shifts[:, 1] + reach) * side + shifts[:, 0] + reach
    spreads = matches[:, -1:] + 1e-12
    heights = polarities * matches[:, :-1] / spreads
    best = (np.maximum(heights[:, places], 0) ** 2 - (shifts**2).sum(axis=1) / doubts**2).argmax(axis=1)
    peak, west, east, north, south = np.take_along_axis(heights, places[best, None] + [0, -1, 1, -side, side], 1).T
    between = np.stack([vertex(west, peak, east), vertex(north, peak, south)], axis=1).clip(-1, 1)
    return np.column_stack([peak, shifts[best] + between, spreads]).astype(np.float32)


# Finding the tile's lattice in a plane's autocorrelation. See kernels/steps/lattice.h. A basis is the tile's two
# edges, as rows (x, y) in pixels.
SHORTEST_EDGE, LONGEST_EDGE = 15, 170
LAG_REACH = 288  # the longest lag that counts
SPECTRUM_CELL, CLIMBED = 8, 4
_LOUDEST_LINE = 12  # times the mean power around it
_PEAK_CELL, _PEAKS, _PAIRED = 12, 20, 14
_NEAR_ENOUGH = 0.88  # of the least score; climbing adds the rest at most
_NUDGES = np.array([(a, b) for a in (0, 1, -1) for b in (0, 1, -1)], np.float32)

_STEPS = np.array([(i, j) for i in range(6) for j in range(-5, 6) if (i, j) > (0, 0)])
_MULTIPLES = _STEPS[np.argsort(np.hypot(*_STEPS.T), kind="stable")][:48].astype(np.float32)
_SQUARES = np.geomspace(SHORTEST_EDGE, LONGEST_EDGE, 400).astype(np.float32)
GUESSES = Table(np.concatenate([_MULTIPLES, _SQUARES], axis=None), np.float32)
# From one peak (x, y) to a basis: as an edge, twice an edge, a diagonal, or the diagonal of an upright rectangle.
_AS_BASES = np.array(
    [
        [1, 0, 0, 1, 0.5, 0, 0, 0.5, 0.5, 0.5, 0.5, -0.5, 1, 0, 0, 0],
        [0, 1, -1, 0, 0, 0.5, -0.5, 0, -0.5, 0.5, 0.5, 0.5, 0, 0, 0, 1],
    ],
    np.float32,
)


def flatten(spectra: np.ndarray, passband: np.ndarray) -> np.ndarray:
    """Take out a picture's own spectrum, and cap its strong lines: text, fences, JPEG's grid."""
    power = np.abs(spectra) ** 2
    capped = np.minimum(power / (_local_mean(power) + np.float32(1e-3)), _LOUDEST_LINE)
    return (capped - _local_mean(capped)) * passband


def _local_mean(power: np.ndarray) -> np.ndarray:
    """Over 3x3 cells. Frequencies wrap around downward, and end across."""
    count, height, _ = power.shape
    cells = power.reshape(count, height // SPECTRUM_CELL, SPECTRUM_CELL, -1, SPECTRUM_CELL).mean(axis=(2, 4))
    for axis, mode in ((1, "wrap"), (2, "clip")):
        near = np.arange(cells.shape[axis]) + np.array([[-1], [0], [1]])
        cells = cells.take(near, axis, mode=mode).mean(axis)
    return cells.repeat(SPECTRUM_CELL, 1).repeat(SPECTRUM_CELL, 2)


def best_lattices(wrapped: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return four rows of a basis and its score, given lags from 0 down that wrap around across, and `Bounds`."""
    reach = min(LAG_REACH, wrapped.shape[1] // 2 - 1)
    blank = SHORTEST_EDGE - 3
    lags = np.hstack([wrapped[:, -reach:], wrapped[:, : reach + 1]])
    lags[:blank, reach - blank + 1 : reach + blank] = 0
    variance_ratio = bounds[2]
    least_score = bounds[4]
    multiples = _MULTIPLES[: int(bounds[5])]
    lags /= np.sqrt(np.mean(lags[:LONGEST_EDGE:3] ** 2) * variance_ratio) + np.float32(1e-20)

    peaks = _peaks(lags)
    pairs = peaks[np.transpose(np.triu_indices(_PAIRED, 1))]
    # Upright squares of every size show only over many multiples.
    squares = _SQUARES[:, None, None] * np.eye(2, dtype=np.float32) * (2 * len(multiples) >= len(_MULTIPLES))
    guesses = np.concatenate([pairs, (peaks @ _AS_BASES).reshape(-1, 2, 2), squares])
    scores = _scores(lags, bounds, guesses, multiples[: len(_MULTIPLES) // 2])
    if scores.max() < _NEAR_ENOUGH * least_score:
        return np.zeros((CLIMBED, 5), np.float32)
    bases = np.zeros((CLIMBED, 2, 2), np.float32)
    for basis in bases:
        basis[...] = guesses[scores.argmax()] * (scores.max() > 0)
        scores[are_alike(guesses, basis)] = 0
    for size in (0.25, 0.1, 0.04):
        for axis in (0, 1):
            trials = bases[:, None].repeat(len(_NUDGES), axis=1)
            trials[..., axis] += np.float32(size) * _NUDGES
            bases = trials[np.arange(CLIMBED), _scores(lags, bounds, trials, multiples).argmax(axis=1)]
    return np.c_[bases.reshape(CLIMBED, 4), _scores(lags, bounds, bases, multiples)]


def are_alike(bases: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Up to the order and the sign of their edges."""
    ours, theirs = ((each[..., 0] + 1j * each[..., 1]) ** 2 for each in (bases, others))
    straight, crossed = (np.abs(ours - each) < 0.025 * np.abs(ours) for each in (theirs, theirs[..., ::-1]))
    return np.asarray(straight.all(axis=-1) | crossed.all(axis=-1))


def _peaks(lags: np.ndarray) -> np.ndarray:
    """Return x and y of the highest, of which each square of lags has one at most."""
    middle, values = lags.shape[1] // 2, np.concatenate([lags[1:2, ::-1], lags])  # from lag -1
    down, half = (min(side - 2, LONGEST_EDGE) // _PEAK_CELL for side in (len(lags), middle))
    left = middle - half * _PEAK_CELL
    squares = lags[: down * _PEAK_CELL, left : 2 * middle - left].reshape(down, _PEAK_CELL, 2 * half, _PEAK_CELL)
    y, x = np.divmod(squares.swapaxes(1, 2).reshape(down, 2 * half, -1).argmax(axis=2), _PEAK_CELL)
    y = y + _PEAK_CELL * np.arange(down)[:, None]
    x = x + _PEAK_CELL * np.arange(2 * half) + left
    best, west, east, north, south = (
        values[y + 1 + dy, x + dx] for dy, dx in ((0, 0), (0, -1), (0, 1), (-1, 0), (1, 0))
    )
    is_peak = (best > 0) & (best >= np.maximum.reduce([west, east, north, south])) & ((y > 0) | (x > middle))
    places = np.dstack([x - middle + vertex(west, best, east), y + vertex(north, best, south)])[is_peak]
    highest = places[np.argsort(-best[is_peak], kind="stable")[:_PEAKS]]
    return np.pad(highest, ((0, _PEAKS - len(highest)), (0, 0))).astype(np.float32)


def _scores(lags: np.ndarray, bounds: np.ndarray, bases: np.ndarray, multiples: np.ndarray) -> np.ndarray:
    width, height, _, least_edge, _, _, most_stretch = bounds
    shorter, longer = np.moveaxis(np.sort((bases**2).sum(axis=-1), axis=-1), -1, 0)
    is_fair = (longer < most_stretch**2 * shorter) & (bases.prod(axis=-2).sum(axis=-1) ** 2 < 0.4 * shorter * longer)
    x, y = (bases[..., axis] @ multiples.T for axis in (0, 1))
    x = np.where(y < 0, -x, x)
    y = np.abs(y)
    inside = (np.abs(x) < min(lags.shape[1] // 2 - 1, width)) & (y < min(len(lags) - 2, height))
    overlap = (1 - np.abs(x) / width) * (1 - y / height) * inside
    left, x = np.divmod(x * inside + lags.shape[1] // 2, 1)
    top, y = np.divmod(y * inside, 1)
    at = (top * lags.shape[1] + left).astype(np.intp)
    a, b, c, d = (lags.ravel()[step:].take(at) for step in (0, 1, lags.shape[1], lags.shape[1] + 1))
    above = a + (b - a) * x
    terms = (above + (c + (d - c) * x - above) * y) * overlap
    scores = (terms.sum(axis=-1) - terms.max(axis=-1, initial=0)) / np.sqrt((overlap**2).sum(axis=-1) + 1e-6)
    return scores * (is_fair & (shorter >= SHORTEST_EDGE**2) & (longer >= least_edge**2))


LINES, DEPTHS, SLOPES = 64, 128, 64
COVERED = 0.7  # of a side's length, in its middle
FULL_SCORE = 64 * LINES
_FAINT_STEP = 12  # levels; between flat areas, it scores a half
_SHIFTS = np.arange(-SLOPES, SLOPES + 1)[:, None] * (2 * np.arange(LINES) + 1 - LINES) + 32 >> 6


def straight_edges(plane: np.ndarray) -> list[list[int]]:
    """Return an `Edge` for the left, the right, the top and the bottom."""
    return [_left_edge(each) for each in (plane, plane[:, ::-1], plane.T, plane.T[:, ::-1])]


def _left_edge(plane: np.ndarray) -> list[int]:
    length, depth = plane.shape
    lines = length * (3 * LINES + 7 * (2 * np.arange(LINES) + 1)) // (20 * LINES)
    pixels = plane[lines].take(np.arange(-3, DEPTHS + SLOPES + 2), axis=1, mode="clip")
    steps = np.abs(np.diff(pixels.astype(np.int32)))
    # A step counts by how far it stands out from those beside it, so that texture scores little.
    sharpness = 64 * steps[:, 2:-2] // (steps[:, 2:-2] + steps[:, :-4] + steps[:, 4:] + _FAINT_STEP)
    sharpness[:, depth // 2 :] = 0
    padded = np.pad(sharpness, ((0, 0), (SLOPES, 0))).astype(np.uint8)
    stretches = np.lib.stride_tricks.sliding_window_view(padded, DEPTHS, axis=1)
    steepest = min(length // 9, SLOPES)  # 18 degrees
    sums = stretches[np.arange(LINES), SLOPES + _SHIFTS[SLOPES - steepest : SLOPES + steepest + 1]].sum(
        axis=1, dtype=np.int32
    )
    scores = sums.max(axis=0)
    best = int(scores.argmax())
    return [scores[best], best, int(sums[:, best].argmax()) - steepest if scores[best] else 0]
