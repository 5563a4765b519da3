"""From folded tiles to chips and bits, and from bits to the tile that is written. See kernels/steps/tile.h.

A chip is one of the 14 lowest AC coefficients of one of the tile's 64 blocks. A slot is a bit, or the pilot.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpuwm.backends.tables import CHIPS, FREQUENCIES, PILOT, SLOTS, TILE, UNIT, basis

FACTOR_BITS = 8  # levels, scales and weights are in 1/256
WHOLE = 1 << FACTOR_BITS
_UNIT_BITS = 24  # of a factor that turns chips into UNITs
_CHIP_BITS = 18  # the basis is scaled by 2^12, and taking out the blocks' mean by 64
_RESPONSE_BITS = 31  # responses are in 2^-23, and weights in 1/256
_PIXEL_BITS = 20  # of level times basis

# Whitening evens out loudness, so the folded chips of a picture in which nothing repeats stay under this, times the
# root of its count of blocks.
LOUDEST_HOST = 72
_OVER_HOST, _OVER_NOISE = 560, 780_000  # the margins that a mark aims for; see `needed_scale`
_LEAST_SCALE = 232  # what a thumbnail needs, however easy the picture
_FLAT_SCALE, _SCALE_BY_RMS = 225, 820  # the eye's limit, which rises with the texture that the gains stand for
_MOST_RMS = 128  # in 1/32 of a level: 36 dB
_PILOT_LEVEL = 280  # after a warp, the pilot fails before the bits do
_LOWEST_LEVEL = 110  # for a bit that the picture already favours; a crop may not
_HIGHEST_LEVEL, _HIGHEST_CORRECTED = 640, 2048
_MOST_PIXEL = 30000  # leaves room in 16 bits for the fingerprint

_BASIS = basis(FREQUENCIES)


class Keyed(NamedTuple):
    slots: np.ndarray  # of each chip
    signs: np.ndarray
    amplitudes: np.ndarray  # of each frequency, in 1/512, for a tile whose RMS is 1
    responses: np.ndarray  # what a chip of gain 1 at weight 1 adds to the folded chip
    trust: np.ndarray  # what each frequency counts for in a sum

    @classmethod
    def of(cls, table: np.ndarray) -> Keyed:
        return cls(*np.split(table.astype(np.int64), np.cumsum([CHIPS, CHIPS, FREQUENCIES, FREQUENCIES])))


class Limits(NamedTuple):
    """Columns, with a row for each picture."""

    blocks: np.ndarray
    strength: np.ndarray
    cancelled: np.ndarray  # the share of what the picture holds against a bit
    most_for_host: np.ndarray  # see `needed_scale`
    is_even: np.ndarray  # whether all frequencies count alike in a sum
    weights: np.ndarray  # of each frequency
    extra: np.ndarray  # for each slot's level: the corrections that earlier attempts called for

    @classmethod
    def of(cls, table: np.ndarray) -> Limits:
        return cls(*np.split(table, [1, 2, 3, 4, 5, 5 + FREQUENCIES], axis=1))


class TileNotes(NamedTuple):
    """What planning has learnt. Columns, with a row for each picture."""

    reach: np.ndarray  # how far a level of 1 moves each slot's sum
    host: np.ndarray  # the size of the picture's own folded chips
    response: np.ndarray  # and of those that a mark at a scale of 1 adds
    pilot: np.ndarray  # the sum of the pilot that the picture has already
    scale: np.ndarray  # of the mark
    power: np.ndarray  # the energy of the picture's own folded chips

    @classmethod
    def of(cls, table: np.ndarray) -> TileNotes:
        return cls(table[:, :SLOTS], *table[:, SLOTS:].T)


def tile_chips(tiles: np.ndarray) -> np.ndarray:
    blocks = tiles.reshape(-1, 8, 8, 8, 8).transpose(0, 1, 3, 2, 4).astype(np.float64, "C").reshape(-1, 64, 64)
    return (blocks @ _BASIS.T).astype(np.int64)


def folded_pixels(raw_chips: np.ndarray) -> np.ndarray:
    """Return int32 tiles that have these chips, and nothing else."""
    blocks = np.rint(raw_chips.reshape(-1, FREQUENCIES) @ _BASIS / 2**24).astype(np.int32)
    return blocks.reshape(-1, 8, 8, 8, 8).swapaxes(2, 3).reshape(-1, TILE, TILE)


def slot_sums(keyed: Keyed, raw_chips: np.ndarray, is_even: np.ndarray) -> np.ndarray:
    """Despread, in UNITs of a mean chip."""
    chips = _signed(keyed, raw_chips)
    return _by_slot(keyed, _in_units(keyed, is_even, chips, _mean_size(chips)))


def needed_scale(host: np.ndarray, response: np.ndarray, sums: np.ndarray, limits: Limits) -> np.ndarray:
    """Return the scale at which the mark still reads after an edit, as far as the eye allows.

    A crop, a resize or a turn undoes the cancelling, so the mark must outweigh the picture's own chips; by their
    square, since the lattice is found from products. Noise and recompression add the same to every picture, so the
    mark also needs enough repeats and gain. The powers of the two needs add up.
    """
    blocks = limits.blocks
    rms = _root(sums[..., 0].sum(axis=1, keepdims=True) // blocks) + 1
    own = np.minimum(host, LOUDEST_HOST * _root(blocks))  # any more is another owner's tile, which is avoided
    for_host = np.minimum(_OVER_HOST * own // response * own // response, limits.most_for_host)
    for_noise = _OVER_NOISE // (_root(blocks) * rms)
    unseen = np.minimum(_FLAT_SCALE + (_SCALE_BY_RMS * rms >> FACTOR_BITS), _MOST_RMS * WHOLE // rms)
    return np.minimum(np.maximum(_root(for_host**2 + for_noise**2), _LEAST_SCALE), unseen)


def slot_levels(
    keyed: Keyed, raw_chips: np.ndarray, sums: np.ndarray, limits: Limits, words: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each slot's signed level, and the table of `TileNotes`. Opposed bits get more."""

    def responses(weights: np.ndarray) -> np.ndarray:
        return sums[..., 1:] * (keyed.responses * weights)[:, None] >> _RESPONSE_BITS

    host = _signed(keyed, raw_chips)
    host_size = _mean_size(host)
    loudness = host_size.sum(axis=2), _mean_size(responses(np.array([[WHOLE]]))).sum(axis=2)
    scale = needed_scale(*loudness, sums, limits) * limits.strength >> FACTOR_BITS

    response = responses(limits.weights)
    spread = host_size + (_mean_size(response) * scale[..., None] >> FACTOR_BITS)  # the reader evens out frequencies
    symbols = np.pad(1 - 2 * words.astype(np.int64), ((0, 0), (0, 1)), constant_values=1)
    help_given = _by_slot(keyed, _in_units(keyed, limits.is_even, host, spread)) * symbols
    reach = _by_slot(keyed, _in_units(keyed, limits.is_even, response, spread))
    levels = WHOLE - limits.cancelled * help_given // ((reach * scale >> FACTOR_BITS) + 1)
    levels = levels.clip(_LOWEST_LEVEL, _HIGHEST_LEVEL)
    levels[:, PILOT] = _PILOT_LEVEL
    pilot = _by_slot(keyed, _in_units(keyed, limits.is_even, host, host_size))[:, PILOT]
    levels = np.minimum((levels * scale >> FACTOR_BITS) + limits.extra, _HIGHEST_CORRECTED)
    return levels * symbols, np.column_stack([reach, *loudness, pilot, scale, np.square(host).sum(axis=(1, 2))])


def chips_of(keyed: Keyed, levels: np.ndarray, weights: np.ndarray | int = WHOLE) -> np.ndarray:
    """Return them by block and frequency, in 1/512 of 1/256."""
    amplitudes = (keyed.amplitudes * weights >> FACTOR_BITS).reshape(-1, 1, FREQUENCIES)
    return (levels[:, keyed.slots] * keyed.signs).reshape(-1, 64, FREQUENCIES) * amplitudes


def listed_chips(chips: np.ndarray) -> np.ndarray:
    """See `PlannedTiles`."""
    rounded = (chips + WHOLE // 2 >> FACTOR_BITS).clip(-_MOST_PIXEL, _MOST_PIXEL).astype(np.int16)
    return np.tile(rounded.reshape(-1, 8, 8, FREQUENCIES).swapaxes(2, 3), 2)


def tile_pixels(chips: np.ndarray) -> np.ndarray:
    """Return int16 tiles in 1/512."""
    blocks = (chips.astype(np.float64) @ _BASIS).astype(np.int64) + (1 << _PIXEL_BITS - 1) >> _PIXEL_BITS
    tiles = blocks.clip(-_MOST_PIXEL, _MOST_PIXEL).astype(np.int16).reshape(-1, 8, 8, 8, 8)
    return tiles.transpose(0, 1, 3, 2, 4).reshape(-1, TILE, TILE)


def _signed(keyed: Keyed, raw_chips: np.ndarray) -> np.ndarray:
    chips = raw_chips.reshape(-1, 64, FREQUENCIES)
    # What all blocks share is the grid of some JPEG, not the mark.
    return (64 * chips - chips.sum(axis=1, keepdims=True)) * keyed.signs.reshape(64, FREQUENCIES) >> _CHIP_BITS


def _by_slot(keyed: Keyed, chips: np.ndarray) -> np.ndarray:
    order = np.argsort(keyed.slots, kind="stable")
    return np.add.reduceat(
        chips.reshape(-1, CHIPS)[:, order], np.searchsorted(keyed.slots[order], range(SLOTS)), axis=1
    )


def _mean_size(chips: np.ndarray) -> np.ndarray:
    return np.abs(chips).sum(axis=1, keepdims=True) // 64 + 1


def _in_units(keyed: Keyed, is_even: np.ndarray, chips: np.ndarray, size: np.ndarray) -> np.ndarray:
    trust = np.where(is_even.reshape(-1, 1, 1), WHOLE, keyed.trust)
    return chips * ((trust * UNIT << _UNIT_BITS - FACTOR_BITS) // size) >> _UNIT_BITS


def _root(values: np.ndarray) -> np.ndarray:
    return np.sqrt(values.astype(np.float64)).astype(np.int64)
