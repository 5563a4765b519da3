"""What the key makes of an ID: its codeword, and which of the tile's 896 chips carries which bit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from gpuwm.arrays import Table
from gpuwm.backends.reference.identity import band
from gpuwm.backends.reference.tile import WHOLE, Keyed, chips_of, tile_pixels
from gpuwm.backends.tables import CHIPS, FREQUENCIES, PILOT, PILOT_CHIPS, SLOTS, ZIGZAG, basis
from gpuwm.coding.codes import bch
from gpuwm.keys import FORMAT_VERSION, Key, tag
from gpuwm.marks.keyed import keyed_bytes, keyed_order, keyed_tags
from gpuwm.marks.orientation import ORIENTATIONS, restore

CODE = bch(127, 3)
TAG_BITS = 42
MOST_WORDS = 4096  # 4096 / 2^42 = 9.3e-10 false hits a picture
FALSE_HIT_BOUND = 1e-9  # a picture; what the words leave of it is for IDs that records decide
_VERSION_BITS = 3  # the lowest bits of the tag are XORed with the version, less one


def derive_id(key: Key, label: str, name: str) -> int:
    return tag(key, "id/derive", with_length(label) + name.encode(errors="surrogatepass"))


def derive_ids(key: Key, labels: Sequence[str], names: Sequence[bytes]) -> np.ndarray:
    return keyed_tags(key, "id/derive", map(bytes.__add__, map(with_length, labels), names))


@lru_cache(1024)
def with_length(label: str) -> bytes:
    text = label.encode(errors="surrogatepass")
    return len(text).to_bytes(4, "big") + text


def id_tag(key: Key, mark_id: int) -> int:
    return tag(key, "id/tag", mark_id.to_bytes(8, "big")) >> (64 - TAG_BITS)


def id_bytes(ids: Sequence[int] | np.ndarray) -> list[bytes]:
    return np.array(ids, ">u8").view("V8").tolist()


def data_bits(key: Key, ids: Sequence[int] | np.ndarray, version: int = FORMAT_VERSION) -> np.ndarray:
    """Return the tag's bits and then the ID's, each lowest first."""
    numbers = np.empty((len(ids), 2), "<u8")
    numbers[:, 0] = keyed_tags(key, "id/tag", id_bytes(ids)) ^ (version - 1) << (64 - TAG_BITS)
    numbers[:, 1] = np.array(ids, np.uint64)
    return np.unpackbits(numbers.view(np.uint8), axis=1, bitorder="little")[:, 64 - TAG_BITS :]


def codewords(key: Key, ids: Sequence[int] | np.ndarray, version: int = FORMAT_VERSION) -> np.ndarray:
    return CODE.encode(data_bits(key, ids, version))


class Scan:
    """All attempts at one picture. Every word meets the tag here, and none after the allowance is spent."""

    def __init__(self, key: Key, tag_bits: int = TAG_BITS) -> None:
        self.key = key
        self._tag_bits = tag_bits
        self.words_tested = 0
        self.newer_version: int | None = None

    @property
    def false_hit_bound(self) -> float:
        return self.words_tested / 2**self._tag_bits

    def first_match(self, words: Sequence[int]) -> tuple[int, int] | None:
        """Words are numbers, and a match is an ID with its word."""
        for word in words[: MOST_WORDS - self.words_tested]:
            self.words_tested += 1
            mark_id, claimed = divmod(word >> (CODE.n - CODE.k), 1 << TAG_BITS)
            difference = claimed ^ id_tag(self.key, mark_id)
            if difference >> (TAG_BITS - self._tag_bits) == 0:
                return mark_id, word
            if difference >> _VERSION_BITS == 0:
                self.newer_version = difference + 1
        return None


# The keyed tile: which of its 896 chips carries which bit. A chip is one of the 14 lowest AC coefficients of one of
# the tile's 64 blocks. Each bit has six chips, from low frequencies to high, and the other 134 are the pilot.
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
