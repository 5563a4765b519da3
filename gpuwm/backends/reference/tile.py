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

_FLAT_RMS = 44  # in 1/32 of a level. A picture whose gains are under this is flat, and recompression is hardest on it.
_FLAT_MOST = 300  # the most that such a picture's mark is raised
_CANCEL = 150  # of what the picture holds against a bit
_LOWEST = 110  # for a bit that the picture already favours; a crop may not
_HIGHEST, _HIGHEST_CORRECTED = 640, 2048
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
    scale: np.ndarray
    most_rms: np.ndarray  # in 1/32 of a level
    weights: np.ndarray  # of each frequency
    extra: np.ndarray  # for each slot's level: the corrections that earlier attempts called for

    @classmethod
    def of(cls, table: np.ndarray) -> Limits:
        return cls(*np.split(table, [1, 2, 3, 3 + FREQUENCIES], axis=1))


def slot_sums(keyed: Keyed, tiles: np.ndarray) -> np.ndarray:
    """Despread, in UNITs of a mean chip."""
    chips = _chips(keyed, tiles)
    return _by_slot(keyed, _in_units(keyed, chips, _mean_size(chips)))


def slot_levels(
    keyed: Keyed, tiles: np.ndarray, sums: np.ndarray, limits: Limits, words: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each slot's signed level, and the notes of `Backend.plan_tiles`. Opposed bits get more."""
    symbols = np.pad(1 - 2 * words.astype(np.int64), ((0, 0), (0, 1)), constant_values=1)
    rms = _root(sums[..., 0].sum(axis=1, keepdims=True) // limits.blocks) + 1
    flatness = np.clip(_root(_FLAT_RMS * WHOLE**2 // rms), WHOLE, _FLAT_MOST)
    scale = np.minimum(limits.scale * flatness >> FACTOR_BITS, limits.most_rms * WHOLE // rms)

    host = _chips(keyed, tiles)
    response = sums[..., 1:] * (keyed.responses * limits.weights)[:, None] >> _RESPONSE_BITS  # to a level of 1
    host_size, response_size = _mean_size(host), _mean_size(response) * scale[..., None] >> FACTOR_BITS
    spread = host_size + response_size  # the reader evens out frequencies
    help_given, reach = (
        _by_slot(keyed, _in_units(keyed, host, spread)) * symbols,
        _by_slot(keyed, _in_units(keyed, response, spread)),
    )
    levels = np.clip(WHOLE - _CANCEL * help_given // ((reach * scale >> FACTOR_BITS) + 1), _LOWEST, _HIGHEST)
    levels[:, PILOT] = WHOLE

    excess = _root((levels * levels).sum(axis=1, keepdims=True) // SLOTS)
    scale = np.minimum(scale, limits.most_rms * WHOLE**2 // (rms * excess))
    repeating = WHOLE * host_size.sum(axis=(1, 2)) // (response_size.sum(axis=(1, 2)) + 1)
    notes = np.c_[reach, repeating, _by_slot(keyed, _in_units(keyed, host, host_size))[:, PILOT]]
    return np.minimum((levels * scale >> FACTOR_BITS) + limits.extra, _HIGHEST_CORRECTED) * symbols, notes


def tile_pixels(keyed: Keyed, levels: np.ndarray, weights: np.ndarray | int = WHOLE) -> np.ndarray:
    """Return int16 tiles in 1/512."""
    amplitudes = (keyed.amplitudes * weights >> FACTOR_BITS).reshape(-1, 1, FREQUENCIES)
    chips = (levels[:, keyed.slots] * keyed.signs).reshape(-1, 64, FREQUENCIES) * amplitudes
    blocks = (chips.astype(np.float64) @ _BASIS).astype(np.int64) + (1 << _PIXEL_BITS - 1) >> _PIXEL_BITS
    tiles = blocks.clip(-_MOST_PIXEL, _MOST_PIXEL).astype(np.int16).reshape(-1, 8, 8, 8, 8)
    return tiles.transpose(0, 1, 3, 2, 4).reshape(-1, TILE, TILE)


def _chips(keyed: Keyed, tiles: np.ndarray) -> np.ndarray:
    blocks = tiles.reshape(-1, 8, 8, 8, 8).transpose(0, 1, 3, 2, 4).astype(np.float64, "C").reshape(-1, 64, 64)
    chips = (blocks @ _BASIS.T).astype(np.int64)
    # What all blocks share is the grid of some JPEG, not the mark.
    return (64 * chips - chips.sum(axis=1, keepdims=True)) * keyed.signs.reshape(64, FREQUENCIES) >> _CHIP_BITS


def _by_slot(keyed: Keyed, chips: np.ndarray) -> np.ndarray:
    order = np.argsort(keyed.slots, kind="stable")
    return np.add.reduceat(
        chips.reshape(-1, CHIPS)[:, order], np.searchsorted(keyed.slots[order], range(SLOTS)), axis=1
    )


def _mean_size(chips: np.ndarray) -> np.ndarray:
    return np.abs(chips).sum(axis=1, keepdims=True) // 64 + 1


def _in_units(keyed: Keyed, chips: np.ndarray, size: np.ndarray) -> np.ndarray:
    return chips * ((keyed.trust * UNIT << _UNIT_BITS - FACTOR_BITS) // size) >> _UNIT_BITS


def _root(values: np.ndarray) -> np.ndarray:
    return np.sqrt(values.astype(np.float64)).astype(np.int64)
