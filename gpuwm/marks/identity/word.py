"""An ID as a codeword, and the count of words that one scan may test against the keyed tag."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from gpuwm.bch.codes import bch
from gpuwm.keys import FORMAT_VERSION, Key, tag
from gpuwm.marks.keyed import keyed_tags

CODE = bch(127, 3)
TAG_BITS = 42
MOST_WORDS = 4096  # 4096 / 2^42 = 9.3e-10 false hits a picture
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
        self._key, self._tag_bits = key, tag_bits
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
            difference = claimed ^ id_tag(self._key, mark_id)
            if difference >> (TAG_BITS - self._tag_bits) == 0:
                return mark_id, word
            if difference >> _VERSION_BITS == 0:
                self.newer_version = difference + 1
        return None
