"""The digests, sizes and names that a sample states of its own pictures."""

from __future__ import annotations

import hashlib
import posixpath
import re
import zlib
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from gpuwm.datasets.blobs import Blob
from gpuwm.datasets.references import spellings

LARGEST_SIDECAR = 1 << 16  # bytes
DIGEST_WORDS = re.compile(r"(?i)md5|sha-?\d+|checksum|hash|digest|etag|crc|sums?\b")
SIZE_WORDS = re.compile(r"(?i)size|bytes|length|oxum")
CRC_WORDS = re.compile(r"(?i)crc|\.sfv\b")


class Exchange(NamedTuple):
    old: Blob
    new: Blob
    old_name: str = ""
    new_name: str = ""


class Edit(NamedTuple):
    start: int
    end: int
    text: str


def digests_of(chunks: Iterable[bytes], algorithms: Collection[str]) -> dict[str, bytes]:
    states = {name: hashlib.new(name, usedforsecurity=False) for name in algorithms if not name.startswith("crc")}
    crcs = {name: 0 for name in algorithms if name.startswith("crc")}
    for chunk in chunks if algorithms else ():
        for state in states.values():
            state.update(chunk)
        crcs = {name: zlib.crc32(chunk, crc) if name == "crc32" else _crc32c(chunk, crc) for name, crc in crcs.items()}
    return {name: state.digest() for name, state in states.items()} | {n: c.to_bytes(4, "big") for n, c in crcs.items()}


def with_new_facts(text: str, exchanged: Sequence[Exchange], label: str = "") -> str:
    """Where it has the digest, size or name of some old bytes, put that of the new. `label` is what it is called."""
    edits = []
    for stated in spellings.digests_in(text, bool(CRC_WORDS.search(f"{label} {text}"))):
        algorithms = spellings.algorithms_for(len(stated.value), f"{label} {text}")
        for each in exchanged:
            if text[stated.start : stated.end].lower() in each.old_name.lower():  # then it is the picture's ID
                continue
            olds = digests_of(each.old.chunks(), algorithms)
            if algorithm := next((name for name, value in olds.items() if value == stated.value), None):
                new = digests_of(each.new.chunks(), [algorithm])[algorithm]
                edits.append(Edit(stated.start, stated.end, spellings.respelt(text, stated, new)))
                break
    is_about_bytes = bool(edits or SIZE_WORDS.search(label))
    new_sizes = {each.old.size: each.new.size for each in exchanged}
    for number in spellings.numbers_in(text) if any(str(size)[-3:] in text for size in new_sizes) else ():
        if number.value in new_sizes and (is_about_bytes or spellings.is_called_a_size(text, number)):
            edits.append(size_edit(text, number, new_sizes[number.value]))
    renamed = {
        spellings.name_key(posixpath.basename(each.old_name)): each
        for each in exchanged
        if each.old_name != each.new_name
    }
    for name in spellings.names_in(text) if renamed else ():
        if own := next((renamed[base] for _, base in name.readings if base in renamed), None):
            edits.append(name_edit(name, own.old_name, own.new_name))
    return edited(text, edits)


def size_edit(text: str, number: spellings.StatedNumber, size: int) -> Edit:
    return Edit(number.start, number.end, f"{size:,}" if "," in text[number.start : number.end] else str(size))


def name_edit(stated: spellings.StatedName, old: str, new: str) -> Edit:
    """A name changes only in its suffix, so the rest keeps its spelling."""
    if new.startswith(old):
        return Edit(stated.end, stated.end, new.removeprefix(old))
    return Edit(stated.start, stated.end, new.removeprefix(posixpath.splitext(old)[0]))


def edited(text: str, edits: Iterable[Edit]) -> str:
    parts, position = [], 0
    for start, end, new in sorted(edits):
        if start >= position:
            parts += [text[position:start], new]
            position = end
    return "".join([*parts, text[position:]])


def _crc32c(chunk: bytes, crc: int) -> int:
    import google_crc32c

    return int(google_crc32c.extend(crc, bytes(chunk)))
