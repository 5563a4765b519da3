"""The keyed tile: which of its 896 chips carries which bit, and the moves between pixels, chips and bits.

A chip is one of the 14 lowest AC coefficients of one of the tile's 64 blocks. Each bit has six chips,
from low frequencies to high, and the other 134 are the pilot.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gpuwm.backends.tables import TILE, ZIGZAG, basis
from gpuwm.bch.arrays import Array, Table, namespace
from gpuwm.keys import Key
from gpuwm.marks.identity.word import CODE
from gpuwm.marks.keyed import keyed_bytes, keyed_order
from gpuwm.marks.orientation import ORIENTATIONS, restore

FREQUENCIES = 14
CHIPS = 64 * FREQUENCIES
CHIPS_A_BIT = 6
PILOT_CHIPS = CHIPS - CHIPS_A_BIT * CODE.n
UNIT = 4096
_MOST_PIXEL = 30000  # leaves room in 16 bits for the fingerprint
PILOT = CODE.n  # the slot after the bits
BANDS = ZIGZAG[:FREQUENCIES] // 8 + ZIGZAG[:FREQUENCIES] % 8 - 1  # u + v - 1
BASIS = Table(basis(FREQUENCIES), np.float64)

# A chip's size in 1/512, for a tile whose RMS is 1. Low frequencies get more, since they outlast shrinking.
AMPLITUDES = np.array([1280, 1150, 1070, 1000])[BANDS]


class Tile:
    def __init__(self, key: Key) -> None:
        blocks = [keyed_order(key, f"id/blocks/{frequency}", 64) for frequency in range(FREQUENCIES)]
        line = (np.array(blocks) * FREQUENCIES + np.arange(FREQUENCIES)[:, None]).ravel()
        in_pilot = np.arange(PILOT_CHIPS) * CHIPS // PILOT_CHIPS
        slots = np.full(CHIPS, PILOT)
        rounds = [keyed_order(key, f"id/bits/{turn}", CODE.n) for turn in range(CHIPS_A_BIT)]
        slots[np.delete(line, in_pilot)] = np.concatenate(rounds)

        self.slots = Table(slots)
        self.signs = Table(1 - 2 * (keyed_bytes(key, "id/signs", 64, FREQUENCIES) & 1).astype(int))
        self.chips_of_bit = Table(
            np.argsort(slots, kind="stable")[: CHIPS - PILOT_CHIPS].reshape(CODE.n, CHIPS_A_BIT).T
        )
        self.pilot_chips = Table(line[in_pilot])
        self._amplitudes = Table(self.signs.host * AMPLITUDES)

    def chips(self, tiles: Array) -> Array:
        """Return (pictures, 64, 14) chips with the keyed signs taken off. Exact for integer tiles."""
        xp = namespace(tiles)
        blocks = tiles.reshape(-1, 8, 8, 8, 8).transpose(0, 1, 3, 2, 4).astype(np.float64, "C").reshape(-1, 64)
        chips = (blocks @ BASIS.on(xp).T).reshape(-1, 64, FREQUENCIES)
        # What all blocks share is the grid of some JPEG, not the mark.
        return (chips - chips.sum(axis=1, keepdims=True) / 64) * self.signs.on(xp)

    def sum_bits(self, chips: Array) -> Array:
        return chips.reshape(-1, CHIPS).take(self.chips_of_bit.on(namespace(chips)), axis=1).sum(axis=1)

    def pilot_sum(self, chips: Array) -> Array:
        return chips.reshape(-1, CHIPS).take(self.pilot_chips.on(namespace(chips)), axis=1).sum(axis=1)

    def sum_slots(self, chips: Array) -> Array:
        """Return (pictures, 128) sums: over each bit's chips, and then over the pilot's."""
        return namespace(chips).concatenate([self.sum_bits(chips), self.pilot_sum(chips)[:, None]], axis=1)

    def plain_sums(self, chips: Array) -> Array:
        """Despread with all frequencies alike, in UNITs of a mean chip. Exact, so the writer can rely on it."""
        whole = chips.astype(np.int64) >> 12
        return self.sum_slots(in_units(whole, mean_size(whole)))

    def pixels(self, levels: Array, weights: Array | int = 256) -> Array:
        """Turn (pictures, 128) integer levels of the slots, and weights of the frequencies, both in 1/256,
        into int16 tiles in 1/512."""
        xp = namespace(levels)
        chips = levels.take(self.slots.on(xp), axis=1).reshape(-1, 64, FREQUENCIES) * (
            self._amplitudes.on(xp) * weights >> 8
        )
        blocks = (chips.reshape(-1, FREQUENCIES).astype(np.float64) @ BASIS.on(xp)).astype(np.int64) + (1 << 19) >> 20
        tiles = (
            xp.clip(blocks, -_MOST_PIXEL, _MOST_PIXEL).astype(np.int16).reshape(-1, 8, 8, 8, 8).transpose(0, 1, 3, 2, 4)
        )
        return xp.ascontiguousarray(tiles).reshape(-1, TILE, TILE)

    @cached_property
    def pilot_spectra(self) -> Table:
        """The conjugate spectrum of the pilot as a picture in each orientation shows it."""
        pilot = self.pixels(256 * (np.arange(PILOT + 1) == PILOT)[None])[0] / 512
        return Table(np.fft.rfft2([restore(pilot, orientation) for orientation in ORIENTATIONS]).conj(), np.complex64)

    def pilot_strength(self, chips: np.ndarray) -> np.ndarray:
        """Return how far the pilot stands out, in standard deviations of an unmarked tile."""
        return self.pilot_sum(_normalised(chips)) / PILOT_CHIPS**0.5

    def soft_bits(self, chips: np.ndarray) -> np.ndarray:
        """Despread; positive means 0. Edits spare some frequencies and not others, so each is weighed by
        how well its chips agree with what their bits' other chips say."""
        chips = _normalised(chips)
        weighted = chips
        for _ in range(2):
            soft = self.sum_bits(weighted)
            unit = np.sqrt(np.mean(soft**2, axis=1, keepdims=True)) + 1e-9
            others = np.pad(soft, ((0, 0), (0, 1)))[:, self.slots.host] - weighted.reshape(-1, CHIPS)
            belief = np.where(self.slots.host == PILOT, 1, np.tanh(2 * others / unit)).reshape(chips.shape)
            agreement, mass = (belief * chips).sum(axis=1), (belief**2).sum(axis=1) + 1e-9
            share = np.clip(0.3 * agreement / mass + 0.7 * (agreement @ _SAME_BAND) / (mass @ _SAME_BAND), 0.03, 0.9)
            weighted = chips * (share / (1 - share**2))[:, None, :]
        return self.sum_bits(weighted).astype(np.float32)


def mean_size(chips: Array) -> Array:
    """Return the mean magnitude of integer chips at each frequency, plus one."""
    return namespace(chips).abs(chips).sum(axis=1, keepdims=True) // 64 + 1


def in_units(chips: Array, size: Array) -> Array:
    return chips * ((UNIT << 24) // size) >> 24


_SAME_BAND = np.equal.outer(BANDS, BANDS).astype(float)


def _normalised(chips: np.ndarray) -> np.ndarray:
    return chips / (np.sqrt(np.mean(chips**2, axis=1, keepdims=True)) + 1e-9)
