"""The ID mark on a JPEG's quantised coefficients. See kernels/heads.h.

The chips are coefficients of JPEG's own blocks, and the fingerprint is linear, so a change never has to be pixels.
Arrays here are by block row, coefficient and block column, as heads are stored.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from gpuwm.arrays import Table
from gpuwm.backends.planes import CLIPS_LINE, HEAD, REST_LINE, Shape
from gpuwm.backends.tables import DCT, FREQUENCIES, WEIGHTS, ZIGZAG

LOW = 5  # frequencies of a head, either way
_DOWN, _ACROSS = np.divmod(np.r_[0, ZIGZAG[:FREQUENCIES]], 8)
_COSINES = DCT[:LOW].astype(np.int64)
_BLUR_PASSES = np.array([4096, 3940, 3496, 2832, 2048])  # cos(pi u / 16) squared, in 2^-12
_MOST_LEVEL, _MOST_BAND, _MOST_CHANGE = 2047, 4095, 8191
_MOST_TAPS, _TAP_COLUMNS = 6, 64
_LEAST_DITHERED = 10  # sixteenths of a level. To dither less would add more noise than signal.

# These three were set so that gains and sums match those of the survey of pixels, on photos from COCO.
_MEAN_OVER_RMS = 92  # of the band within a block: 0.72, times 256, and halved for the units
_FINER_WEIGHTS = 198  # in 1/256: a reader has 16 weights for a block, which turn its own chips down more than one can
_CALM_HALVES = 5  # a block hides no more than 2.5 times what its calmest neighbour does
_ROUNDING_ENERGY = 41  # what a decoder's rounding adds to a block's band: 0.2 levels RMS, in squared quarter levels


class Taps(NamedTuple):
    """See `Taps` in kernels/heads.h."""

    period: int
    advance: int
    length: int
    firsts: np.ndarray
    weights: np.ndarray  # by tap, frequency and block

    def of_blocks(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the first tap of so many blocks, and their weights."""
        turns, phases = np.divmod(np.arange(count), self.period)
        return turns * self.advance + self.firsts[phases], self.weights[: self.length, :, phases]


@cache
def enlarging(factor: int) -> Taps:
    """From the change at working size, bilinearly. With a factor of 1, from the fingerprint's nodes."""
    pixels = np.arange(8 * _TAP_COLUMNS)
    if factor == 1:
        index, part = np.divmod(pixels, 4)
        return _taps(1, 2, [(index, 4 - part), (index + 1, part)], whole=4)
    index, part = np.divmod(2 * pixels + 1 - factor, 2 * factor)
    return _taps(factor, 8, [(index, 2 * factor - part), (index + 1, part)], whole=2 * factor)


@cache
def reducing(factor: int) -> Taps:
    """To the means of squares of pixels. No picture is reduced by 1, so that only keeps its place in a table."""
    pixels = np.arange(8 * _TAP_COLUMNS)
    return _taps(factor, 8, [(pixels // max(factor, 2), np.ones_like(pixels))], whole=factor)


def _taps(period: int, advance: int, shares: list[tuple[np.ndarray, np.ndarray]], whole: int) -> Taps:
    """Each pixel has shares, in parts of `whole`, in some values."""
    blocks, within = np.divmod(np.arange(8 * _TAP_COLUMNS), 8)
    firsts = shares[0][0][::8]
    sums = np.zeros((_MOST_TAPS, _TAP_COLUMNS, LOW), np.int64)
    for index, part in shares:
        np.add.at(sums, (index - firsts[blocks], blocks), part[:, None] * _COSINES.T[within])
    length = int((shares[-1][0] - firsts[blocks]).max()) + 1
    return Taps(period, advance, length, firsts, (2 * sums.swapaxes(1, 2) + whole) // (2 * whole))


@cache
def taps_table(is_reducing: bool, most_factor: int) -> Table:
    rows = [(reducing if is_reducing else enlarging)(factor) for factor in range(1, most_factor + 1)]
    return Table([np.r_[row.period, row.advance, row.length, row.firsts, row.weights.ravel()] for row in rows])


def fold(source: np.ndarray, marked: np.ndarray, steps: np.ndarray, shape: Shape) -> tuple[np.ndarray, ...]:
    """Return the folded chips, their energy before folding, and the mean size of each whole block's band."""
    rows, columns = shape[0] // 8, shape[1] // 8
    source, marked = source[:rows, :, :columns], marked[:rows, :, :columns]
    own = _shown(source, marked, steps)
    neighbours = _levels(marked, steps)
    once = _BLUR_PASSES[_DOWN] * _BLUR_PASSES[_ACROSS] >> 12
    bands = own * 16 * ((4096 + once) // 2 - (once * once >> 12))[:, None]
    bands[..., 1:] += _from_edge(own[..., 1:], neighbours[..., :-1], _ACROSS, _DOWN, is_after=False)
    bands[..., :-1] += _from_edge(own[..., :-1], neighbours[..., 1:], _ACROSS, _DOWN, is_after=True)
    bands[1:] += _from_edge(own[1:], neighbours[:-1], _DOWN, _ACROSS, is_after=False)
    bands[:-1] += _from_edge(own[:-1], neighbours[1:], _DOWN, _ACROSS, is_after=True)
    bands = (bands >> 12).clip(-4 * _MOST_BAND, 4 * _MOST_BAND)

    energy = np.square(source[:, REST_LINE].astype(np.int64)) + np.square(bands >> 2).sum(axis=1) + _ROUNDING_ENERGY
    sizes = np.minimum(np.sqrt(energy.astype(np.float32)).astype(np.int64) * _MEAN_OVER_RMS >> 8, len(WEIGHTS) - 1)
    chips = _rounded_shift(bands[:, 1:] * (WEIGHTS[sizes] * _FINER_WEIGHTS >> 8)[:, None], 12)
    return _folded(chips) << 12, _folded(np.square(chips).sum(axis=1, keepdims=True) >> 8)[:, 0] << 8, sizes


def gains(source: np.ndarray, steps: np.ndarray, sizes: np.ndarray, table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Return the gain of each whole block, and the sums of `Survey`."""
    rows, columns = sizes.shape
    calmest = np.lib.stride_tricks.sliding_window_view(np.pad(sizes, 1, "edge"), (3, 3)).min(axis=(2, 3))
    masking = np.minimum(np.minimum(sizes, (_CALM_HALVES * calmest >> 1) + 8) >> 1, 255)
    light = (_levels(source[:rows, :, :columns], steps)[:, 0] + 1024 >> 7).clip(0, 15)
    own = table.host[light, masking].astype(np.int64)
    return own, _folded(np.stack([own * own, own * WEIGHTS[sizes] >> 4 << 4], axis=1))


def change(grid: Shape, sizing: list[int], chips: np.ndarray, values: np.ndarray, gain_plane: np.ndarray) -> np.ndarray:
    """Return the change of each block, in sixteenths of a level. See `HeadChange` in kernels/heads.h."""
    factor, fine_share = sizing
    taps = enlarging(factor)
    tops, down = taps.of_blocks(grid[0])
    lefts, across = taps.of_blocks(grid[1])
    lines = sum(
        values.take(lefts + tap, axis=1, mode="clip")[:, None].astype(np.int64) * across[tap]
        for tap in range(taps.length)
    )
    lines = _rounded_shift(lines, 12)[:, _ACROSS]
    heads = sum(
        lines.take(tops + tap, axis=0, mode="clip") * down[tap, _DOWN].T[..., None] for tap in range(taps.length)
    )

    rows, columns = np.arange(grid[0]), np.arange(grid[1])
    repeated = np.pad(chips, ((0, 0), (1, 0), (0, 0)))[rows % 8][..., columns % 8]
    if factor > 1:
        rows, columns = (firsts + taps.length // 2 + 1 >> 2 for firsts in (tops, lefts))
    gain = gain_plane.take(rows, axis=0, mode="clip").take(columns, axis=1, mode="clip")[:, None].astype(np.int64)
    own_gain, chip_gain = (1024, gain * fine_share >> 8) if factor > 1 else (gain, gain)
    total = _rounded_shift(heads, 12) * own_gain + repeated * chip_gain
    return _rounded_shift(total, 10).clip(-_MOST_CHANGE, _MOST_CHANGE)


def mark(marked: np.ndarray, quantisation: np.ndarray, changes: np.ndarray, dither: np.ndarray) -> int:
    """Move a copy of the source's heads by whole steps. Return the squared error, in levels.

    A change that is smaller than a step is made whole in a matching share of the blocks.
    """
    steps, reciprocals = quantisation.astype(np.int64).reshape(2, HEAD, 1)
    rows = np.arange(len(changes))
    columns = np.arange(changes.shape[2])
    turn = 193 * (columns >> 3) + 146 * (rows >> 3)[:, None, None]
    thresholds = (dither[rows % 8, :HEAD][..., columns % 8] + turn) % 256 - 128
    is_small = (np.abs(changes) >= _LEAST_DITHERED) & (np.abs(changes) < 16 * steps)
    moves = _rounded_shift((changes + (thresholds * steps >> 4) * is_small) * reciprocals, 20)
    inside = marked[: len(rows), :HEAD, : len(columns)]
    inside[...] = (inside + moves).clip(np.r_[-1024, [-1023] * FREQUENCIES][:, None], 1023)
    return int(np.minimum(np.square(moves * steps).sum(axis=1), 1 << 24).sum())


def reduce(source: np.ndarray, marked: np.ndarray, steps: np.ndarray, shape: Shape, factor: int) -> np.ndarray:
    """Return the picture at its working size, as far as its heads show it."""
    rows, columns = -(-shape[0] // 8), -(-shape[1] // 8)
    height, width = shape[0] // factor, shape[1] // factor
    levels = _shown(source[:rows, :, :columns], marked[:rows, :, :columns], steps)
    taps = reducing(factor)
    tops, down = taps.of_blocks(rows)
    lefts, across = taps.of_blocks(columns)
    sums = np.zeros((height + 1) * (width + 1))
    for y in range(taps.length):
        lines = _rounded_shift(_summed_by(_ACROSS, levels * down[y, _DOWN].T[..., None]), 8)
        for x in range(taps.length):
            places = np.minimum(tops + y, height)[:, None] * (width + 1) + np.minimum(lefts + x, width)
            sums += np.bincount(places.ravel(), _rounded_shift((lines * across[x]).sum(axis=1), 12).ravel(), len(sums))
    return (_rounded_shift(sums.astype(np.int64).reshape(height + 1, -1)[:-1, :-1], 4) + 128).clip(0, 255)


def _levels(heads: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return (heads[:, :HEAD] * steps.astype(np.int64)[:, None]).clip(-_MOST_LEVEL, _MOST_LEVEL)


def _shown(source: np.ndarray, marked: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Where a change may clip, the forecast counts on none of it."""
    return _levels(np.where(source[:, CLIPS_LINE, None], source[:, :HEAD], marked[:, :HEAD]), steps)


def _from_edge(
    own: np.ndarray, neighbour: np.ndarray, toward: np.ndarray, along: np.ndarray, is_after: bool
) -> np.ndarray:
    """A blur is a mere factor for each frequency if a block is mirrored at its edges. This is what a neighbour adds.

    It is worked out from the two lines of pixels beyond the edge, and leaves out the block's corners.
    """
    parity = 1 - 2 * (toward % 2)
    sign = parity if is_after else np.ones_like(parity)
    once = _BLUR_PASSES[along]
    twice = once * once >> 12
    first, second = _COSINES[toward, 0], _COSINES[toward, 1]
    difference = neighbour * parity[:, None] - own
    added = np.zeros_like(own)
    for cosines, gain in ((first, 2 * once * first - twice * (4 * first + second)), (second, -twice * first)):
        beyond = _summed_by(along, difference * (sign * cosines)[:, None]) >> 8
        added += beyond[:, along] * (sign * (gain >> 16))[:, None]
    return added


def _summed_by(frequencies: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.stack([values[:, frequencies == each].sum(axis=1) for each in range(LOW)], axis=1)


def _folded(values: np.ndarray) -> np.ndarray:
    """Sum the blocks that have the same place in the tile, and give a row to each place."""
    values = np.pad(values, [(0, -len(values) % 8), (0, 0), (0, -values.shape[2] % 8)])
    by_place = values.reshape(len(values) // 8, 8, values.shape[1], -1, 8).sum(axis=(0, 3))
    return by_place.swapaxes(1, 2).reshape(64, -1)


def _rounded_shift(values: np.ndarray | int, bits: int) -> np.ndarray:
    return np.add(values, 1 << bits - 1) >> bits
