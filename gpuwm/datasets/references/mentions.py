"""Which files a stretch of text speaks of, and to which of them a value in it belongs."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Collection, Iterable
from functools import cached_property
from typing import NamedTuple

from gpuwm.datasets.references import spellings
from gpuwm.datasets.references.changes import Change, Changes, stem_of
from gpuwm.datasets.references.spellings import StatedName

_REACH = 1000  # characters between a file's name and its values; a record of a dozen fields is half of that
_WORD = re.compile(r"[\w-]+")
_FIELD = re.compile(r'\s*(- )?("[^"]+":\s*|[\w.-]+ ?[:=] |<[\w:]+>)"?(\w+[:-])?')  # all that comes before its value
_NEXT_RECORD = re.compile(r"\}|\n\s*- |\n\s*\n|\n\s*</[\w:]+>\s*\n")  # in JSON, YAML, stanzas and XML


class Named(NamedTuple):
    stated: StatedName
    files: list[Change]  # that it may mean
    is_elsewhere: bool  # the text puts it in another folder


class Mentions:
    def __init__(self, referrer: str, text: str, changes: Changes) -> None:
        self._referrer, self._text, self._changes = referrer, text, changes
        self._digests: dict[str, list[int]] = {}

    @cached_property
    def names(self) -> list[Named]:
        return list(filter(None, map(self._named, spellings.names_in(self._text))))

    def note_digest(self, file: Change, position: int) -> None:
        self._digests.setdefault(file.name, []).append(position)

    def with_sizes(self, sizes: Collection[int]) -> dict[int, list[Change]]:
        """Return the files of these sizes that it may speak of: by name, by digest, or by stem, as an ID."""
        files = [file for named in self.names for file in named.files]
        files += filter(None, map(self._changes.get, self._digests))
        files += self._changes.with_stem([*self._words, stem_of(self._referrer)], sizes)
        by_size: dict[int, dict[Change, None]] = {}
        for file in files:
            by_size.setdefault(file.size, {})[file] = None
        return {size: list(alike) for size, alike in by_size.items() if size in sizes}

    def named_near(self, position: int) -> list[Change]:
        return [file for named in self.names if abs(named.stated.start - position) < _REACH for file in named.files]

    def owners(self, position: int, files: Iterable[Change]) -> list[Change]:
        """Of some files that have a value, return those that are mentioned closest to it. None may be."""
        ranks = {file: rank for file in files if (rank := self._rank(file, position))}
        best = min(ranks.values(), default=None)
        return [file for file, rank in ranks.items() if rank == best]

    def _rank(self, file: Change, position: int) -> tuple[int, int] | None:
        """How far apart they are, and how surely it is this file that is mentioned."""
        stem = stem_of(file.name)
        places = [
            (0, self._named_at.get(file.name, ())),
            (1, self._digests.get(file.name, ())),
            (2, self._words.get(stem, ())),
        ]
        ranks = [
            (int(self._text.find("\n", *sorted((place, position))) >= 0), how)
            for how, own in places
            for place in own
            if 0 < abs(place - position) < _REACH and self._share_a_record(place, position)
        ]
        if stem == stem_of(self._referrer):
            ranks.append((2, 3 if posixpath.dirname(file.name) == posixpath.dirname(self._referrer) else 4))
        return min(ranks, default=None)

    def _share_a_record(self, place: int, position: int) -> bool:
        """A record is a line, unless each of its fields has a line of its own."""
        between = self._text[min(place, position) : max(place, position)]
        if _NEXT_RECORD.search(between):
            return False
        line_start = self._text.rfind("\n", max(position - _REACH, 0), position) + 1
        return not re.search("[\r\n]", between) or bool(_FIELD.fullmatch(self._text, line_start, position))

    @cached_property
    def _named_at(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for named in self.names:
            for file in named.files:
                places.setdefault(file.name, []).append(named.stated.start)
        return places

    @cached_property
    def _words(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for match in _WORD.finditer(self._text):
            places.setdefault(spellings.name_key(match[0]), []).append(match.start())
        return places

    def _named(self, stated: StatedName) -> Named | None:
        near = posixpath.dirname(self._referrer)
        for folders, base in stated.readings:
            if files := self._changes.named(base, folders[-1] if folders else None, near):
                fits = {file: _fit(file, folders, near) for file in files}
                best = max(fits.values())
                files = [file for file in files if fits[file] == best]
                is_in_a_folder = posixpath.dirname(files[0].name) not in (near, files[0].container)
                return Named(stated, files, is_in_a_folder and not best[0] and folders[-1:] not in ([], ["."], [""]))
        return None


def _fit(file: Change, folders: list[str], near: str) -> tuple[int, int, int]:
    """How many of its folders the text gives, how many it shares with the referrer, and how few are left."""
    own, referrers = (spellings.name_key(each).split("/") for each in (posixpath.dirname(file.name), near))
    own, given, shared = [part for part in own if part not in ("", ".")], 0, 0
    while given < min(len(own), len(folders)) and re.search(
        rf"(?<![\w-]){re.escape(own[-1 - given])}\Z", folders[-1 - given]
    ):
        given += 1
    while shared < min(len(own) - given, len(referrers)) and own[shared] == referrers[shared]:
        shared += 1
    return given, shared, given + shared - len(own)
