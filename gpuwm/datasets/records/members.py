"""The list of a written container's members, by which `verify` names those that differ."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import deflate

from gpuwm.datasets.blobs import Blob, Held

HEADER = b'{"version": 1}\n'


class MemberRecord(NamedTuple):
    path: str  # in the copy
    size: int | None
    crc32: str | None  # None for what is too large to hold

    @classmethod
    def of(cls, path: str, blob: Blob) -> MemberRecord:
        return cls(path, blob.size, f"{deflate.crc32(blob.data):08x}" if isinstance(blob, Held) else None)

    def line(self) -> bytes:
        return json.dumps(self).encode() + b"\n"

    def agrees_with(self, other: MemberRecord) -> bool:
        return all(None in pair or pair[0] == pair[1] for pair in zip(self, other, strict=True))


def parse_members(lines: Iterable[bytes]) -> Iterator[MemberRecord]:
    """May raise ValueError or TypeError."""
    rest = iter(lines)
    if json.loads(next(rest, b"")) != json.loads(HEADER):
        raise ValueError("it is of another version")
    return (MemberRecord(*json.loads(line)) for line in rest)
