"""Checksums of pictures that a sample states about itself."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterable

HEX_LENGTHS = {32: "md5", 40: "sha1", 56: "sha224", 64: "sha256", 96: "sha384", 128: "sha512"}
LARGEST_SIDECAR = 1 << 16  # bytes
HEX_DIGEST = re.compile(rb"(?<![0-9a-fA-F])[0-9a-fA-F]{32,128}(?![0-9a-fA-F])")


def with_new_digests(text: bytes, exchanged: Iterable[tuple[bytes, bytes]]) -> bytes:
    """Where the text has a digest of some old bytes, put that of the new ones."""

    def fresh(match: re.Match[bytes]) -> bytes:
        stated = match[0]
        for old, new in exchanged if (algorithm := HEX_LENGTHS.get(len(stated))) else ():
            if digest(algorithm, [old]) == stated.lower():
                return digest(algorithm, [new]).upper() if stated.isupper() else digest(algorithm, [new])
        return stated

    return HEX_DIGEST.sub(fresh, text)


def digest(algorithm: str | None, chunks: Iterable[bytes]) -> bytes:
    state = hashlib.new(algorithm or "", usedforsecurity=False)
    for chunk in chunks:
        state.update(chunk)
    return state.hexdigest().encode()
