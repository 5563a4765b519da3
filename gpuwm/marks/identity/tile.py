"""The keyed tile: which of its 896 chips carries which bit.

A chip is one of the 14 lowest AC coefficients of one of the tile's 64 blocks. Each bit has six chips,
from low frequencies to high, and the other 134 are the pilot.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gpuwm.arrays import Table
from gpuwm.backends.reference.identity import band
from gpuwm.backends.reference.tile import WHOLE, Keyed, chips_of, tile_pixels
from gpuwm.backends.tables import CHIPS, FREQUENCIES, PILOT, PILOT_CHIPS, SLOTS, ZIGZAG, basis
from gpuwm.keys import Key
from gpuwm.marks.keyed import keyed_bytes, keyed_order
from gpuwm.marks.orientation import ORIENTATIONS, restore

CHIPS_A_BIT = 6
BANDS = ZIGZAG[:FREQUENCIES] // 8 + ZIGZAG[:FREQUENCIES] % 8 - 1  # u + v - 1

# A chip's size in 1/512, for a tile whose RMS is 1. Low frequencies get more, since they outlast shrinking.
AMPLITUDES = np.array([1290, 1890, 830, 240])[BANDS]
TRUST = np.array([340, 430, 270, 80])[BANDS]  # in 1/256: what each counts for in a plain sum
_RESPONSE_SHIFT = 27  # the basis squared (2^24), sixteenths of the band (2^4) and amplitudes (2^9), down to 2^10


class Tile:
    def __init__(self, key: Key) -> None:
        blocks = [keyed_order(key, f"id/blocks/{frequency}", 64) for frequency in range(FREQUENCIES)]
        line = (np.array(blocks) * FREQUENCIES + np.arange(FREQUENCIES)[:, None]).ravel()
        in_pilot = np.arange(PILOT_CHIPS) * CHIPS // PILOT_CHIPS
        slots = np.full(CHIPS, PILOT)
        rounds = [keyed_order(key, f"id/bits/{turn}", PILOT) for turn in range(CHIPS_A_BIT)]
        slots[np.delete(line, in_pilot)] = np.concatenate(rounds)
        signs = 1 - 2 * (keyed_bytes(key, "id/signs", CHIPS) & 1).astype(int)
        pictures = basis(FREQUENCIES).reshape(-1, 8, 8).astype(np.int64)
        passed = np.array([(band(np.pad(picture, 2)) * picture).sum() for picture in pictures])
        responses = passed * AMPLITUDES >> _RESPONSE_SHIFT
        self.keyed = Table(np.concatenate(Keyed(slots, signs, AMPLITUDES, responses, TRUST)))

    @cached_property
    def patterns(self) -> np.ndarray:
        """Each slot by itself as a picture, such that all together have an RMS of 1."""
        return self._alone(slice(None))

    def _alone(self, slots: slice) -> np.ndarray:
        levels = WHOLE * np.eye(SLOTS, dtype=np.int64)[slots]
        return tile_pixels(chips_of(Keyed.of(self.keyed.host), levels)) / np.float32(512)

    @cached_property
    def pilots(self) -> np.ndarray:
        """The pilot as a picture in each orientation shows it."""
        (pilot,) = self._alone(slice(PILOT, None))
        return np.stack([restore(pilot, orientation) for orientation in ORIENTATIONS])
