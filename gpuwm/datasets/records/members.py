"""The list of a written container's members, by which `verify` names those that differ."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from json.encoder import encode_basestring_ascii as quoted
from typing import NamedTuple

from gpuwm.datasets.blobs import Blob

HEADER = b'{"version": 1}\n'


class MemberRecord(NamedTuple):
    path: str  # in the copy
    size: int | None
    crc32: str | None  # None for what is too large to hold

    @classmethod
    def of(cls, path: str, blob: Blob) -> MemberRecord:
        return cls(path, blob.size, blob.crc32())

    def line(self) -> bytes:
        crc32 = f'"{self.crc32}"' if self.crc32 else "null"
        return f"[{quoted(self.path)}, {self.size}, {crc32}]\n".encode()

    def agrees_with(self, other: MemberRecord) -> bool:
        return all(None in pair or pair[0] == pair[1] for pair in zip(self, other, strict=True))


def parse_members(lines: Iterable[bytes]) -> Iterator[MemberRecord]:
    """May raise ValueError or TypeError."""
    rest = iter(lines)
    if json.loads(next(rest, b"")) != json.loads(HEADER):
        raise ValueError("it is of another version")
    return (MemberRecord(*json.loads(line)) for line in rest)
