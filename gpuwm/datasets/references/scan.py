"""Looking through a text for the old digests, sizes, offsets and names of what changed.

A value is updated only where that is proven right. One that merely may be stale stays, and is reported.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
import posixpath
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence, Set
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

from gpuwm.datasets.container_kinds import has_container_name
from gpuwm.datasets.references.changes import Change, Changes, Exchange, SampleChanges, stem_of
from gpuwm.datasets.references.text import (
    Fields,
    StatedDigest,
    StatedName,
    StatedNumber,
    algorithms_for,
    alphabet_of,
    digests_in,
    name_at,
    name_key,
    names_in,
    numbers_in,
    respelt,
)
from gpuwm.images import sniff

LARGEST_SIDECAR = 1 << 16  # bytes
DIGEST_WORDS = re.compile(r"(?i)md5|sha-?\d+|checksum|hash|digest|etag|crc|sums?\b")
_CRC_WORDS = re.compile(r"(?i)crc|\.sfv\b")
_SIZE_WORDS = re.compile(r"(?i)size|bytes|length|oxum")
# Names of fields: the size of a file, of a folder, and a size that may as well be one in metres or pixels.
_FILE_SIZE = re.compile(
    r"(?i)(?<![a-z])n?bytes$|(?-i:Bytes)$|(file|content|byte|original|compressed).?(size|len(gth)?)$"
)
_FOLDER_SIZE = re.compile(r"(?i)(download|dataset|total).?(size|bytes)$|oxum$")
_SOME_SIZE = re.compile(r"(?i)(size|len(gth)?)$")
_OFFSET_WORDS = re.compile(r"(?i)offset|byte_?(start|range|pos)|\bseek\b")
_ONLY_INTEGERS = re.compile(r"[\d\s,;\[\]()\ufeff]*")
_SUFFIXES = re.compile(r"\.[A-Za-z]\w{1,8}\b")
_PICTURE_SUFFIX = "(?:jpe?g|png|webp|tiff?|bmp|gif|avif|heic)"
_JOINED_SIZE = re.compile(rf"(?i)(\.{_PICTURE_SUFFIX})([1-9]\d{{2,11}})\b")  # the VGG Image Annotator's keys
# In a pattern such as *.jpg, or as all of a field.
_BARE_SUFFIX = re.compile(rf"""(?im)(?:[*}}]\.|(?:^|[,;\t"'>]|: )\.?(?=\w+\r?(?:[,;\t"'<]|$)))({_PICTURE_SUFFIX})\b""")
_FOLDER_DIGEST = re.compile(r"\b[0-9a-f]{32}\.dir\b")  # DVC's
_MAY_BE_A_VALUE = re.compile(r"\d{4}|\S{22}|^\S{8}$")
_WORD = re.compile(r"[\w-]+")
_FIELD = re.compile(r'\s*(- )?("[^"]+":\s*|[\w.-]+ ?[:=] |<[\w:]+>)"?(\w+[:-])?')  # all that comes before its value
_NEXT_RECORD = re.compile(r"\}|\n\s*- |\n\s*\n|\n\s*</[\w:]+>\s*\n")  # in JSON, YAML, stanzas and XML
_LINE_BREAK = re.compile(r"[\r\n]")
_REACH = 1000  # characters between a file's name and its values; a record of a dozen fields is half of that
_MANY_NUMBERS, _SAMPLED_NUMBERS = 16, 512
# Of a column. Among COCO's numbers, one in 100,000 is the size of a file that is named nearby.
_SHARE_TO_REPORT, _SHARE_OF_SOME_SIZES = 0.02, 0.5
_LEAST_SHARE_OF_PLACES, _CHANCE = 0.1, 1e-6  # of the numbers that are left; and that so many agree by chance
_CHANCE_WITH_HEADING = 0.05  # where a column is called a size
_SHIFTS = ([*range(-32, -16), *range(17, 33)], range(5 * 512, 37 * 512, 512))  # past a record's frame; by tar's blocks
_Value = TypeVar("_Value")


class Edit(NamedTuple):
    start: int
    end: int
    text: str


@dataclass
class Column:
    """How the numbers of one field compare with the sizes of the files that their records name."""

    field: str
    numbers: int = 0
    agreeing: int = 0
    sizes: set[int] = dataclasses.field(default_factory=set)  # a few of those that agree

    def count(self, number: int, agrees: bool) -> None:
        self.numbers += 1
        self.agreeing += agrees
        if agrees and len(self.sizes) < 2:
            self.sizes.add(number)

    @property
    def gives_sizes(self) -> bool:
        """Its name says so, or all of it agrees, with more than one value."""
        if _FILE_SIZE.search(self.field):
            return True
        if _SOME_SIZE.search(self.field):
            return self.agreeing > _SHARE_OF_SOME_SIZES * self.numbers
        return self.agreeing == self.numbers and len(self.sizes) > 1


def may_refer(name: str, pieces: Iterable[str], converting: bool) -> bool:
    """Tell whether a text has anything that is worth looking up, once all else is written."""
    about = ""
    for piece in pieces:
        about = about or f"{name} {piece[:_REACH]}"
        if any(digests_in(piece, bool(_CRC_WORDS.search(about)))) or _FOLDER_DIGEST.search(piece):
            return True
        if _JOINED_SIZE.search(piece) or (converting and (_names_pictures(piece) or _BARE_SUFFIX.search(piece))):
            return True
        if numbers := list(itertools.islice(numbers_in(piece), _MANY_NUMBERS)):
            is_listing = _names_pictures(piece) or _ONLY_INTEGERS.fullmatch(piece) or _OFFSET_WORDS.search(piece)
            if is_listing or _SIZE_WORDS.search(about) or _SIZE_WORDS.search(piece) or len(numbers) == _MANY_NUMBERS:
                return True
    return False


def with_new_facts(text: str, exchanged: Sequence[Exchange], field: str = "") -> str:
    """Update one value of a record, such as a cell of a row, that lies beside some pictures."""
    if all(each.old_name == each.new_name for each in exchanged) and not _MAY_BE_A_VALUE.search(text):
        return text
    lead = f"{field}: "
    return TextScan(field, SampleChanges(exchanged)).whole(lead + text)[len(lead) :]


class Named(NamedTuple):
    stated: StatedName
    files: list[Change]  # that it may mean
    is_elsewhere: bool  # the text puts it in another folder


class Mentions:
    """Which files a stretch of text speaks of, and to which of them a value in it belongs."""

    def __init__(self, referrer: str, text: str, changes: Changes | SampleChanges) -> None:
        self._referrer = referrer
        self._text = text
        self._changes = changes
        self.digests: dict[Change, list[int]] = {}  # where each has one

    @cached_property
    def names(self) -> list[Named]:
        return list(filter(None, map(self.named, names_in(self._text))))

    def named(self, stated: StatedName) -> Named | None:
        near = posixpath.dirname(self._referrer)
        for folders, base in stated.readings:
            if files := self._changes.named(base, folders, near):
                fits = {file: _fit(file, folders, near) for file in files}
                best = max(fits.values())
                files = [file for file in files if fits[file] == best]
                is_in_a_folder = posixpath.dirname(files[0].name) not in (near, files[0].container)
                return Named(stated, files, is_in_a_folder and not best[0] and folders[-1:] not in ([], ["."], [""]))
        return None

    def with_sizes(self, sizes: Collection[int]) -> dict[int, set[Change]]:
        """Return the files of these sizes that it may speak of: by name, by digest, or by stem, as an ID."""
        by_size: dict[int, set[Change]] = {}
        for file in [
            *self._named_at,
            *self.digests,
            *self._changes.sized([*self._words, stem_of(self._referrer)], sizes),
        ]:
            by_size.setdefault(file.size, set()).add(file)
        return by_size

    def named_near(self, position: int) -> list[Change]:
        return [file for named in self.names if abs(named.stated.start - position) < _REACH for file in named.files]

    def owners(self, position: int, files: Iterable[Change]) -> list[Change]:
        """Of some files that have a value, return those that its record names most surely. It may name none."""
        ranks = {file: rank for file in files if (rank := self._rank(file, position))}
        best = min(ranks.values(), default=None)
        return [file for file, rank in ranks.items() if rank == best]

    def _rank(self, file: Change, position: int) -> tuple[int, int] | None:
        """How far apart they are, and how surely it is this file that is mentioned."""
        stem = stem_of(file.name)
        places = self._named_at.get(file, ()), self.digests.get(file, ()), self._words.get(stem, ())
        ranks = [
            (int(self._text.find("\n", *sorted((place, position))) >= 0), how)
            for how, own in enumerate(places)
            for place in own
            if place != position and self._share_a_record(place, position)
        ]
        if stem == stem_of(self._referrer) or isinstance(self._changes, SampleChanges):
            ranks.append((2, 3 if posixpath.dirname(file.name) == posixpath.dirname(self._referrer) else 4))
        return min(ranks, default=None)

    def _share_a_record(self, place: int, position: int) -> bool:
        """A record is a line, however wide its table, unless each of its fields has a line of its own."""
        start, end = sorted((place, position))
        if _NEXT_RECORD.search(self._text, start, end):
            return False
        if not _LINE_BREAK.search(self._text, start, end):
            return True
        line_start = self._text.rfind("\n", max(position - _REACH, 0), position) + 1
        return end - start < _REACH and bool(_FIELD.fullmatch(self._text, line_start, position))

    @cached_property
    def _named_at(self) -> dict[Change, list[int]]:
        places: dict[Change, list[int]] = {}
        for named in self.names:
            for file in named.files:
                places.setdefault(file, []).append(named.stated.start)
        return places

    @cached_property
    def _words(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for match in _WORD.finditer(self._text):
            places.setdefault(name_key(match[0]), []).append(match.start())
        return places


class TextScan:
    """Go through `updated` once to learn `stale`, `waits` and `has_edits`, and again for the text."""

    def __init__(
        self, name: str, changes: Changes | SampleChanges, may_wait: bool = False, ignored: str | None = None
    ) -> None:
        """Values of the members of the container `ignored` are passed over, since they were seen to there."""
        self._name = name
        self._changes = changes
        self._may_wait = may_wait
        self._ignored = ignored
        self.stale = ""
        self.waits = self.has_edits = False
        self.first_found: str | None = None
        self._start = self._about = self._unknown_digest_of = ""
        self._is_url_safe = self._has_offsets = self._has_known_digest = self._has_counted = False
        self._columns: dict[str, Column] = {}
        self._other_numbers: set[int] = set()

    def learn(self, pieces: Callable[[], Iterable[str]]) -> None:
        """Sizes take a second pass, since only all of a column tells what it is."""
        for _ in range(2):
            for _ in itertools.takewhile(lambda _: not self.waits, self.updated(pieces())):
                pass
            if self.waits or not any(column.agreeing for column in self._columns.values()):
                return

    def whole(self, text: str) -> str:
        new = "".join(self.updated([text]))
        return "".join(self.updated([text])) if self._columns else new

    def updated(self, pieces: Iterable[str]) -> Iterator[str]:
        before = piece = ""
        for after in itertools.chain(filter(None, pieces), [""]):
            if piece:
                lead = before[-_REACH:]
                edits = self._edits(lead + piece + after[:_REACH], range(len(lead), len(lead) + len(piece)))
                self.has_edits |= bool(edits)
                yield _edited(piece, (Edit(start - len(lead), end - len(lead), new) for start, end, new in edits))
            before, piece = piece, after
        if not self._has_counted:
            self._has_counted = True
            self._conclude()

    def _edits(self, text: str, own: range) -> list[Edit]:
        changes = self._changes
        if not self._about:
            self._about = f"{self._name} {text[:_REACH]}"
            self._start = text
        about = f"{self._about} {text}"
        numbers = [each for each in numbers_in(text) if each.start in own]
        has_names = _names_pictures(text)
        joined_sizes = list(_JOINED_SIZE.finditer(text))
        if isinstance(changes, Changes):
            self._has_offsets |= bool(_OFFSET_WORDS.search(text))
            may_be_of_members = numbers and changes.may_lie_in_a_container(min(each.value for each in numbers))
            if has_names or joined_sizes or (may_be_of_members and not _is_prose(text, numbers)):
                changes.include_members()
            if _FOLDER_DIGEST.search(text) and (inside := changes.changed_within(posixpath.dirname(self._name))):
                self._give_up(f"it has a digest of the folder of {inside.name}, whose bytes change")
        mentions = Mentions(self._name, text, changes)
        digests = list(digests_in(text, bool(_CRC_WORDS.search(about))))
        algorithms = {length: algorithms_for(length, about) for length in {len(each.value) for each in digests}}
        edits = [edit for each in digests if (edit := self._digest(text, each, algorithms[len(each.value)], mentions))]
        replaced = {edit.start for edit in edits}
        edits += self._sizes(text, [each for each in numbers if each.start not in replaced], mentions)
        for match in joined_sizes:
            edits += self._joined_size(text, match, mentions)
        if changes.is_converting:
            edits += self._names(text, mentions)
        return [edit for edit in edits if edit.start in own or edit.start == edit.end == own.stop]

    def _digest(self, text: str, stated: StatedDigest, algorithms: Sequence[str], mentions: Mentions) -> Edit | None:
        changes = self._changes
        old = text[stated.start : stated.end]
        if not (found := changes.with_digest(stated.value, algorithms)):
            self._note_unknown_digest(stated, algorithms, mentions)
            return None
        self._has_known_digest = True
        files = [file for file, _ in found]
        algorithm = found[0][1]
        if len(files) > 1 or len(stated.value) <= 4:  # twins get different marks, and 32 bits agree by chance
            near = mentions.named_near(stated.start)
            named = [each for each in near if isinstance(changes, Changes) and changes.has_digest(each, stated.value)]
            files = mentions.owners(stated.start, {*files, *named}) or (files if len(stated.value) > 4 else [])
        for file in files:
            mentions.digests.setdefault(file, []).append(stated.start)
        files = [file for file in files if old.lower() not in file.name.lower()]  # or else it serves as an ID
        if not self._matter(files):
            return None
        why = f"it has a digest of {files[0].name}, whose bytes change"
        if isinstance(changes, Changes) and len(stated.value) > 4 and (other := changes.filed_under(old.lower())):
            self._give_up(f"{why}, and that also names {other.name}")
            return None
        new = self._agreed(
            {changes.new_digest(each, algorithm) if each.changed else stated.value for each in files}, why
        )
        self._is_url_safe |= stated.form == "base64" and bool(alphabet_of(old))
        return None if new is None else Edit(stated.start, stated.end, respelt(text, stated, new, self._is_url_safe))

    def _note_unknown_digest(self, stated: StatedDigest, algorithms: Sequence[str], mentions: Mentions) -> None:
        """One of a kind that we work out was never this file's. One of another kind may have been."""
        said = self._about.lower().replace("-", "")
        if self._unknown_digest_of or len(stated.value) <= 4 or any(each in said for each in algorithms):
            return
        if isinstance(self._changes, Changes) and (DIGEST_WORDS.search(said) or re.search(r"blake|b3|xxh", said)):
            changed = (file for file in mentions.named_near(stated.start) if file.changed and file.written)
            self._unknown_digest_of = next((file.name for file in changed if not self._is_ignored(file.name)), "")

    def _sizes(self, text: str, numbers: list[StatedNumber], mentions: Mentions) -> Iterator[Edit]:
        sizes = self._changes.old_sizes({each.value for each in numbers}) if numbers else set()
        mentioned = mentions.with_sizes(sizes) if sizes else {}
        owners = {
            each: mentions.owners(each.start, mentioned[each.value]) for each in numbers if each.value in mentioned
        }
        has_owners = any(owners.values())
        is_telling = has_owners or (0 < len(numbers) < _SAMPLED_NUMBERS and _SIZE_WORDS.search(text))
        fields = Fields(self._start) if is_telling else None
        for number in numbers:
            files = owners.get(number, [])
            field = fields.name_of(text, number) if fields else ""
            if not self._has_counted and has_owners:
                self._columns.setdefault(field, Column(field)).count(number.value, agrees=bool(files))
            if files and self._has_counted and self._matter(files):
                why = f"it gives the size of {files[0].name}, which changes"
                column = self._columns[field]
                is_bare = field.lstrip("-").isdigit() or not mentions.digests.keys().isdisjoint(files)
                if column.gives_sizes:
                    yield from _size_edit(text, number, self._agreed({each.new_size for each in files}, why))
                elif column.agreeing >= max(
                    _SHARE_TO_REPORT * column.numbers, 1 if is_bare and column.numbers == 1 else 2
                ):
                    self._give_up(why.replace("gives", "may give"))
            elif not files and isinstance(self._changes, Changes):
                yield from self._size_of_none_named(text, number, field, len(numbers) < _MANY_NUMBERS, self._changes)

    def _size_of_none_named(
        self, text: str, number: StatedNumber, field: str, is_alone: bool, changes: Changes
    ) -> Iterator[Edit]:
        is_of_folder = bool(_FOLDER_SIZE.search(field))
        if is_of_folder or (is_alone and (_FILE_SIZE.search(field) or field.lower() == "size")):
            files = changes.with_size(number.value)
            totals = changes.totals_of(number.value)
            news = {each.new_size for each in totals} or {each.new_size for each in files if self._matter([each])}
            if news - {number.value}:
                what = f"{totals[0].folder or '.'}/" if totals and not files else files[0].name
                self.waits |= None in news and self._may_wait
                self.first_found = self.first_found or what
                why = f"it may give the size of {what}, which changes"
                yield from _size_edit(text, number, self._agreed(news if is_of_folder else set(), why))
                return
        if len(self._other_numbers) < _SAMPLED_NUMBERS:
            self._other_numbers.add(number.value)

    def _joined_size(self, text: str, match: re.Match[str], mentions: Mentions) -> Iterator[Edit]:
        named = mentions.named(name_at(text, *match.span(1)))
        files = [file for file in named.files if file.size == int(match[2])] if named else []
        if self._matter(files):
            why = f"it joins the name and the size of {files[0].name}, which changes"
            news = {None if each.is_renamed else each.new_size for each in files}
            yield from _size_edit(text, StatedNumber(*match.span(2), files[0].size), self._agreed(news, why))

    def _names(self, text: str, mentions: Mentions) -> Iterator[Edit]:
        if _names_pictures(text):
            for stated, files, is_elsewhere in mentions.names:
                if any(file.is_renamed for file in files) and self._matter(files):
                    edits = {_name_edit(stated, each.name, each.written or each.name) for each in files}
                    if len(edits) == 1 and not is_elsewhere and all(each.new_size is not None for each in files):
                        yield from edits
                    else:
                        self._give_up(f"it names {files[0].name}, whose suffix changes with --format")
        for suffix in set(_BARE_SUFFIX.findall(text)):
            if file := self._changes.renamed_with_suffix(f".{suffix.lower()}"):
                self._give_up(f"it has a pattern or a field for the suffix of {file.name}, which changes with --format")

    def _matter(self, files: Sequence[Change]) -> bool:
        """Tell whether a value of these files must be seen to now. That of one which is left out misleads nobody."""
        if any(self._is_ignored(each.name) for each in files):
            return False
        others = [each for each in files if each.name != self._name]
        if self._may_wait and any(each.waits for each in others):
            self.waits = True
            return False
        changed = [each.name for each in others if (each.changed or each.waits) and each.written is not None]
        self.first_found = self.first_found or next(iter(changed), None)
        return bool(changed)

    def _is_ignored(self, name: str) -> bool:
        return self._ignored is not None and name.startswith(f"{self._ignored}/")

    def _agreed(self, values: Set[_Value | None], why_stale: str) -> _Value | None:
        if len(values) == 1 and None not in values:
            return next(iter(values))
        self._give_up(why_stale)
        return None

    def _give_up(self, reason: str) -> None:
        self.stale = self.stale or reason

    def _conclude(self) -> None:
        if self._unknown_digest_of and not self._has_known_digest:
            self._give_up(f"it has checksums of an unknown kind beside {self._unknown_digest_of}, whose bytes change")
        if self._other_numbers and isinstance(self._changes, Changes):
            self._check_places(self._other_numbers, self._changes)

    def _check_places(self, numbers: set[int], changes: Changes) -> None:
        """They are offsets or sizes if far more of them agree than do numbers that lie a little beside them."""
        has_heading = bool(_SIZE_WORDS.search(self._about.partition("\n")[0]))
        if len(numbers) == 1 and not (self._has_offsets or has_heading):
            return
        hits = {
            name: count for name, count in changes.places_among(numbers).items() if not self._is_ignored(f"{name}/")
        }
        container = max(hits, key=hits.__getitem__, default="")
        count = hits.get(container, 0)
        if not count or count < _LEAST_SHARE_OF_PLACES * len(numbers):
            return
        if not (container and self._has_offsets):
            controls = ({number + shift for number in numbers for shift in shifts} - numbers for shifts in _SHIFTS)
            rate = max((changes.places_among(each).get(container, 0) + 0.01) / len(each) for each in controls)
            log_chance = math.log(math.comb(len(numbers), count) * len(hits)) + count * math.log(rate)
            if log_chance >= math.log(_CHANCE_WITH_HEADING if has_heading else _CHANCE):
                return
        self._give_up(
            f"it gives places or sizes within {container}, which change"
            if container
            else "it gives the sizes of files that change"
        )


def _size_edit(text: str, number: StatedNumber, size: int | None) -> Iterator[Edit]:
    if size not in (None, number.value):
        yield Edit(number.start, number.end, f"{size:,}" if "," in text[number.start : number.end] else str(size))


def _name_edit(stated: StatedName, old: str, new: str) -> Edit:
    """A name changes only in its suffix, so the rest keeps its spelling."""
    if new.startswith(old):
        return Edit(stated.end, stated.end, new.removeprefix(old))
    return Edit(stated.start, stated.end, new.removeprefix(posixpath.splitext(old)[0]))


def _edited(text: str, edits: Iterable[Edit]) -> str:
    parts = []
    position = 0
    for start, end, new in sorted(edits):
        if start >= position:
            parts += [text[position:start], new]
            position = end
    return "".join([*parts, text[position:]])


def _fit(file: Change, folders: list[str], near: str) -> tuple[int, int, int]:
    """How many of its folders the text gives, how many it shares with the referrer, and how few are left."""
    own = [part for part in name_key(posixpath.dirname(file.name)).split("/") if part not in ("", ".")]
    referrers = name_key(near).split("/")
    given = shared = 0
    while given < min(len(own), len(folders)) and re.search(
        rf"(?<![\w-]){re.escape(own[-1 - given])}\Z", folders[-1 - given]
    ):
        given += 1
    while shared < min(len(own) - given, len(referrers)) and own[shared] == referrers[shared]:
        shared += 1
    return given, shared, given + shared - len(own)


def _names_pictures(text: str) -> bool:
    return any(sniff.has_picture_name(each) or has_container_name(each) for each in set(_SUFFIXES.findall(text)))


def _is_prose(text: str, numbers: Sequence[StatedNumber]) -> bool:
    """Reading every container again is not worth a year or two in a README."""
    has_words = len(re.findall(r"[a-z] [a-z]", text[: 4 * _REACH])) > 4 * len(numbers)
    return len(numbers) < _MANY_NUMBERS and has_words and not _OFFSET_WORDS.search(text)
