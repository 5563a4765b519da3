"""The message mark's header: 42 bits of fields and a 64-bit keyed tag, and how it is found in a hundred blocks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from gpuwm.arrays import Table
from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Planes
from gpuwm.backends.tables import HEADER_STEPS
from gpuwm.coding.codes import PAPER_CODES, bch
from gpuwm.keys import FORMAT_VERSION, Key, tag
from gpuwm.marks.keyed import decoded_words, from_bits, keyed_tags, to_bits
from gpuwm.marks.message.payload import KINDS
from gpuwm.marks.message.scheme import SCHEMES, Scheme

OUTER = bch(127, 3)
FIELD_BITS = (4, 1, 3, 2, 8, 24)  # version, scheme, code, kind, step, length; lowest first
_FIELDS_LENGTH = sum(FIELD_BITS)
_PARITY_BITS = OUTER.n - OUTER.k
LEAST_STEP, MOST_STEP = 8, 255  # in quarter levels


class UnreadableHeader(Exception):
    """The tag matched, so the mark is real, but this release cannot follow it."""


@dataclass(frozen=True)
class Header:
    scheme: Scheme
    kind: str
    step: int
    length: int
    version: int = FORMAT_VERSION

    @cached_property
    def steps(self) -> tuple[int, int]:
        """The payload's step and the header's, in sixteenths of a level."""
        return 4 * self.step, 4 * next((step for step in HEADER_STEPS if step >= self.step), HEADER_STEPS[-1])

    def word(self, key: Key) -> np.ndarray:
        scheme, code = SCHEMES.index(self.scheme.name), PAPER_CODES.index(self.scheme.parameters)
        values = (self.version, scheme, code, KINDS.index(self.kind), self.step, self.length)
        fields = np.concatenate([to_bits(value, bits) for value, bits in zip(values, FIELD_BITS, strict=True)])
        return OUTER.encode(np.concatenate([fields, to_bits(header_tag(key, from_bits(fields)), 64)]))


def header_tag(key: Key, fields: int) -> int:
    return tag(key, "message/header-tag", fields.to_bytes(6, "big"))


def have_tags(key: Key, words: Sequence[int]) -> list[bool]:
    """In one call, since a sixth of all noise decodes to some word."""
    pairs = [divmod(word >> _PARITY_BITS, 1 << _FIELDS_LENGTH) for word in words]
    tags = keyed_tags(key, "message/header-tag", [fields.to_bytes(6, "big") for _, fields in pairs]).tolist()
    return [claimed == right for (claimed, _), right in zip(pairs, tags, strict=True)]


def parse_header(word: int) -> Header:
    """Return the header in a corrected word that has its tag."""
    return _parsed(word >> _PARITY_BITS & (1 << _FIELDS_LENGTH) - 1)


@lru_cache(64)
def _parsed(fields: int) -> Header:
    parts = np.split(to_bits(fields, _FIELDS_LENGTH), np.cumsum(FIELD_BITS)[:-1])
    version, scheme, code, kind, step, length = map(from_bits, parts)
    if version > FORMAT_VERSION:
        raise UnreadableHeader(f"a message mark of version {version}, newer than this gpuwm reads; upgrade gpuwm")
    if version < 1 or code >= len(PAPER_CODES) or kind >= len(KINDS) or step < LEAST_STEP:
        raise UnreadableHeader("a message mark whose header is malformed")
    return Header(Scheme(SCHEMES[scheme], PAPER_CODES[code]), KINDS[kind], step, length)


def header_words(
    backend: Backend, planes: Planes, orientations: Sequence[int], dither: Table, slots_of: Callable[[int], np.ndarray]
) -> list[tuple[int, int, int]]:
    """Return plane, orientation and word of all that decode: at most one for each header step.

    `slots_of` gives the table of a header's slots, for a plane of so many blocks.
    """
    offset, width, height, stride = (planes.table[:, column, None] for column in range(4))
    flip_x, flip_y, transposed = (np.array(orientations) >> bit & 1 for bit in range(3))
    right = 1 - 2 * flip_x + 0 * stride
    down = (1 - 2 * flip_y) * stride
    counts, kinds = np.unique((width // 8 * (height // 8)).ravel(), return_inverse=True)
    tables = list(map(slots_of, counts.tolist()))
    sizes = np.array(list(map(len, tables)))
    walks = np.broadcast_arrays(
        offset + flip_x * (width - 1) + flip_y * (height - 1) * stride,
        np.where(transposed, right, down),
        np.where(transposed, down, right),
        np.where(transposed, height, width) // 8,
        (np.cumsum(sizes) - sizes)[kinds, None],
        sizes[kinds, None],
    )
    votes = backend.header_votes(planes, np.stack(walks, axis=-1).reshape(-1, 6), np.concatenate(tables), dither)
    words = backend.download(backend.correct_words(votes))
    rows = np.flatnonzero(words[:, 1] >> np.uint64(63) == 0)
    views = rows // len(HEADER_STEPS)
    found = zip(
        (views // len(orientations)).tolist(),
        (views % len(orientations)).tolist(),
        decoded_words(words[rows]),
        strict=True,
    )
    return [(plane, orientations[turn], word or 0) for plane, turn, word in found]
