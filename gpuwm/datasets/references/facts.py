"""Any text or table that gives the digest, size, offset or old name of a file that changed.

A digest is updated, since it is known by its value. The rest is only found stale: a number may mean anything.
"""

from __future__ import annotations

import base64
import hashlib
import itertools
import posixpath
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from gpuwm.datasets.container_kinds import has_container_name
from gpuwm.datasets.references import digests
from gpuwm.datasets.references.listing import Listed, Listing
from gpuwm.datasets.references.text import named_files
from gpuwm.images import sniff

Reader = Callable[[str], Iterator[bytes]]

_HEX_DIGEST, _DIGEST_WORDS, _SIZE_WORDS, _STATED_SIZE = (
    re.compile(each.pattern.decode())
    for each in (digests.HEX_DIGEST, digests.DIGEST_WORDS, digests.SIZE_WORDS, digests.STATED_SIZE)
)
_OFFSET_WORDS = re.compile(r"(?i)offset|byte_?(start|range|pos)|\b(start|pos|position|seek)\b")
_TOKEN = re.compile(r"[\w+/-]+=*")
_AROUND = 2048  # characters of the neighbouring pieces, in which a name may stand
_SAMPLED_FILES = 32  # if the text has no digest of so many that it names, it has none
_TELLING_SIZE = 1000  # bytes; smaller numbers are common


class Readers(NamedTuple):
    old: Reader  # of a source
    new: Reader  # of a file of the copy


def may_refer(start: str, converting: bool) -> bool:
    """Judge by the start of a text whether it is worth examining, once all else is written."""
    names = [name for name in named_files(start) if sniff.has_picture_name(name) or has_container_name(name)]
    heading = start.partition("\n")[0][:1000]
    has_digests = _DIGEST_WORDS.search(start) and (names or _HEX_DIGEST.search(start))
    if has_digests or any(int(size[:20]) >= _TELLING_SIZE for _, size in _STATED_SIZE.findall(start)):
        return True
    has_places = _SIZE_WORDS.search(heading) or _OFFSET_WORDS.search(start)
    return bool(names and (converting or has_places or _HEX_DIGEST.search(start)))


def names_the_renamed(file: Listed) -> str:
    return f"it names {file.name}, whose suffix changes with --format; correct the names in it"


class Examiner:
    """One pass over one text. `stale` holds when that is complete."""

    def __init__(self, name: str, listing: Listing, readers: Readers | None, minds_names: bool = True) -> None:
        self._name, self._listing, self._readers, self._minds_names = name, listing, readers, minds_names
        stem = posixpath.join(posixpath.dirname(name), posixpath.basename(name).partition(".")[0])
        self._own_archive = listing.changed_archive_beside(stem)
        self._reason = self._unmatched = ""
        self._has_digest_words = self._has_size_words = self._has_offset_words = False
        self._hashed = self._updated = 0
        self._sampled: dict[str, bool] = {}  # whether the text has each one's size
        self._stated_sizes: set[int] = set()

    @property
    def stale(self) -> str:
        if self._reason:
            return self._reason
        if self._unmatched and not self._updated:
            return f"it has checksums and names {self._unmatched}, whose bytes change; correct them"
        sized = [name for name, has_size in self._sampled.items() if has_size]
        if self._has_size_words and sized and 2 * len(sized) >= len(self._sampled):
            return f"it gives the size of {sized[0]}, which changes; correct it"
        if self._stated_sizes and (folder := self._listing.changed_folder_of_size(self._name, self._stated_sizes)):
            return f"it gives the size of {folder}, which changes; correct it"
        return ""

    def updated(self, pieces: Iterable[str]) -> Iterator[str]:
        before = piece = ""
        for after in itertools.chain(filter(None, pieces), [""]):
            if piece:
                yield self._examined(before[-_AROUND:], piece, after[:_AROUND])
            before, piece = piece, after

    def _examined(self, before: str, piece: str, after: str) -> str:
        context = before + piece + after
        self._has_digest_words |= bool(_DIGEST_WORDS.search(piece))
        self._has_size_words |= bool(_SIZE_WORDS.search(piece))
        self._has_offset_words |= bool(_OFFSET_WORDS.search(piece))
        if len(self._stated_sizes) < 1000:
            self._stated_sizes |= {int(size[:20]) for _, size in _STATED_SIZE.findall(piece)}
        files = [file for name in named_files(context) for file in self._listing.all_changed_with_base(name)]
        lengths = {len(each) for each in _HEX_DIGEST.findall(piece)} & digests.HEX_LENGTHS.keys()
        if lengths and not files and self._is_worth_hashing:  # it may know pictures by their stems
            files = [
                file
                for word in set(re.findall(r"[\w-]+", context))
                for file in self._listing.all_changed_with_stem(word)
            ]
        files += [self._own_archive] if self._own_archive else []
        for file in files:
            self._judge(file, context)
        if files and lengths and self._has_digest_words:
            self._unmatched = self._unmatched or files[0].name
        return self._with_new_digests(piece, files, lengths, context, len(before)) if lengths and files else piece

    def _judge(self, file: Listed, context: str) -> None:
        if self._reason:
            return
        if self._minds_names and file.written not in (None, file.name) and posixpath.basename(file.name) in context:
            self._reason = names_the_renamed(file)
        elif not file.is_picture and self._has_offset_words:
            self._reason = f"it gives places within {file.name}, which change; make it again from the copy"
        elif len(self._sampled) < _SAMPLED_FILES and not self._sampled.get(file.name):
            self._sampled[file.name] = bool(file.size and re.search(rf"(?<![\d.]){file.size}(?!\d)", context))
            if self._readers and self._has_digest_words and file.is_picture:
                old = b"".join(self._readers.old(file.name))
                if not _other_digests(old).isdisjoint(_TOKEN.findall(context)):
                    self._reason = f"it has a checksum of {file.name}, whose bytes change; correct it"

    @property
    def _is_worth_hashing(self) -> bool:
        return self._updated > 0 or self._hashed < _SAMPLED_FILES

    def _with_new_digests(self, piece: str, files: list[Listed], lengths: set[int], context: str, start: int) -> str:
        if self._readers is None:
            return piece
        old, new = self._readers
        owners: dict[str, list[Listed]] = {}
        for file, length in itertools.product(dict.fromkeys(files), lengths):
            if self._is_worth_hashing or any(each in piece.lower() for each in owners):
                owners.setdefault(digests.digest(digests.HEX_LENGTHS[length], old(file.name)).decode(), []).append(file)
                self._hashed += 1

        def fresh(match: re.Match[str]) -> str:
            if not (candidates := owners.get(match[0].lower())):
                return match[0]
            # Duplicates get different marks, so it is the one that is named nearest.
            file = min(candidates, key=lambda each: _distance(context, each.name, start + match.start()))
            if file.written is None:
                return match[0]
            self._updated += 1
            digest = digests.digest(digests.HEX_LENGTHS[len(match[0])], new(file.written)).decode()
            return digest.upper() if match[0].isupper() else digest

        return _HEX_DIGEST.sub(fresh, piece)


def _other_digests(data: bytes) -> set[str]:
    """Spellings that are too short, or too like other words, to be updated."""
    raw = (hashlib.new(name, data, usedforsecurity=False).digest() for name in ("md5", "sha1", "sha256"))
    crc = zlib.crc32(data)
    return {*(base64.b64encode(each).decode() for each in raw), f"{crc:08x}", f"{crc:08X}", str(crc)}


def _distance(context: str, name: str, position: int) -> tuple[bool, bool, int]:
    """Order by whether it is named on another line, whether only in part, and how far away."""
    line_start, line_end = context.rfind("\n", 0, position) + 1, context.find("\n", position) % (len(context) + 1)
    base = posixpath.basename(name)
    places = [
        (not line_start <= match.start() <= line_end, spelling != name, abs(match.start() - position))
        for spelling in (name, base, base.partition(".")[0])
        for match in re.finditer(rf"(?<![\w-]){re.escape(spelling)}(?![\w-])", context)
    ]
    return min(places, default=(True, True, len(context)))
