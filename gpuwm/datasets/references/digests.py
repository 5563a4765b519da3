"""The digests and sizes that a sample states of its own pictures."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterable, Sequence

HEX_LENGTHS = {32: "md5", 40: "sha1", 56: "sha224", 64: "sha256", 96: "sha384", 128: "sha512"}
LARGEST_SIDECAR = 1 << 16  # bytes
HEX_DIGEST = re.compile(rb"(?<![0-9a-fA-F])[0-9a-fA-F]{32,128}(?![0-9a-fA-F]|\.[a-zA-Z])")  # and no file's name
DIGEST_WORDS = re.compile(rb"(?i)md5|sha-?\d+|checksum|hash|digest|etag|crc")
SIZE_WORDS = re.compile(rb"(?i)size|bytes|length|oxum")
STATED_SIZE = re.compile(rb"(?i)((?:size|bytes|length|oxum)\w*\W{1,4})(\d{3,})(?!\d)")


def may_state_facts(text: bytes) -> bool:
    return bool(HEX_DIGEST.search(text) or STATED_SIZE.search(text))


def with_new_facts(text: bytes, exchanged: Sequence[tuple[bytes, bytes]]) -> bytes:
    """Where the text has the digest or the size of some old bytes, put that of the new ones."""

    def fresh(match: re.Match[bytes]) -> bytes:
        stated = match[0]
        for old, new in exchanged if (algorithm := HEX_LENGTHS.get(len(stated))) else ():
            if digest(algorithm, [old]) == stated.lower():
                return digest(algorithm, [new]).upper() if stated.isupper() else digest(algorithm, [new])
        return stated

    def fresh_size(match: re.Match[bytes]) -> bytes:
        return match[1] + next((b"%d" % len(new) for old, new in exchanged if b"%d" % len(old) == match[2]), match[2])

    return STATED_SIZE.sub(fresh_size, HEX_DIGEST.sub(fresh, text))


def digest(algorithm: str | None, chunks: Iterable[bytes]) -> bytes:
    state = hashlib.new(algorithm or "", usedforsecurity=False)
    for chunk in chunks:
        state.update(chunk)
    return state.hexdigest().encode()
