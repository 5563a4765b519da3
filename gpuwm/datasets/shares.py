"""Dividing a job among the tasks of an array."""

from __future__ import annotations

import hashlib
import re
from typing import NamedTuple

from gpuwm.errors import GpuwmError


class Share(NamedTuple):
    """One of `total` disjoint parts of a job. A file's share depends on its name alone."""

    number: int = 0
    total: int = 1

    @classmethod
    def parse(cls, given: str | tuple[int, int] | None) -> Share:
        text = "0/1" if given is None else given if isinstance(given, str) else "/".join(map(str, given))
        match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)
        if not match or int(match[1]) >= int(match[2]):
            raise GpuwmError(f"a shard is I/N, with I from 0 to N-1, not {text!r}")
        return cls(int(match[1]), int(match[2]))

    @property
    def name(self) -> str:
        return f"{self.number}-of-{self.total}"

    def has(self, name: str) -> bool:
        return self.total == 1 or self.number_of(name) == self.number

    def number_of(self, name: str) -> int:
        digest = hashlib.blake2b(name.encode(errors="surrogatepass"), digest_size=8).digest()
        return int.from_bytes(digest, "big") % self.total


WHOLE = Share()
