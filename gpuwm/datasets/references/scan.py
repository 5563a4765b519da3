"""Looking through a text for the old digests, sizes, offsets and names of what changed.

What is found is updated where it is clear whose it is. Anything else that is found makes the text stale.
"""

from __future__ import annotations

import itertools
import math
import posixpath
import re
from collections.abc import Iterable, Iterator, Sequence, Set
from typing import TypeVar

from gpuwm.datasets.container_kinds import has_container_name
from gpuwm.datasets.references import spellings
from gpuwm.datasets.references.changes import Change, Changes
from gpuwm.datasets.references.digests import CRC_WORDS, DIGEST_WORDS, SIZE_WORDS, Edit, edited, name_edit, size_edit
from gpuwm.datasets.references.mentions import Mentions
from gpuwm.datasets.references.spellings import StatedDigest, StatedNumber
from gpuwm.images import sniff

_OFFSET_WORDS = re.compile(r"(?i)offset|byte_?(start|range|pos)|\bseek\b")
_ONLY_INTEGERS = re.compile(r"[\d\s,;\[\]()\ufeff]*")
_SUFFIXES = re.compile(r"\.[A-Za-z]\w{1,8}\b")
_PATTERN = re.compile(r"[*}](\.[A-Za-z]\w{1,4})\b")
_FOLDER_DIGEST = re.compile(r"\b[0-9a-f]{32}\.dir\b")  # DVC's
_AROUND = 1024  # characters of the neighbouring pieces
_MANY_NUMBERS, _SAMPLED_NUMBERS = 16, 512
# A list of sizes has one in every record. Among COCO's numbers, one in 100,000 is the size of a file named nearby.
_LEAST_SHARE = 0.02
_LEAST_SHARE_OF_PLACES, _CHANCE = 0.1, 1e-6  # of the numbers that are left; and that so many agree by chance
_CHANCE_WITH_HEADING = 0.05  # where a column is called a size
_SHIFTS = (
    [*range(-32, -16), *range(17, 33)],
    [512 * step for step in range(5, 37)],
)  # past a record's frame; and by tar's blocks
_GIVES_SIZES = "it gives the sizes of files that change"
_Value = TypeVar("_Value")
_NEARBY, _FEW_NEARBY = 100, 10  # bytes and files: alone there, a size is clear; among few, it is hardly chance


def may_refer(name: str, pieces: Iterable[str], converting: bool) -> bool:
    """Tell whether a text has anything that is worth looking up, once all else is written."""
    about = ""
    for piece in pieces:
        about = about or f"{name} {piece[:_AROUND]}"
        if any(spellings.digests_in(piece, bool(CRC_WORDS.search(about)))) or _FOLDER_DIGEST.search(piece):
            return True
        if converting and _names_pictures(piece):
            return True
        if numbers := list(itertools.islice(spellings.numbers_in(piece), _MANY_NUMBERS)):
            is_listing = _names_pictures(piece) or _ONLY_INTEGERS.fullmatch(piece) or _OFFSET_WORDS.search(piece)
            is_labelled = any(spellings.is_called_a_size(piece, each) for each in numbers)
            if is_listing or _has_size_heading(about) or is_labelled or len(numbers) == _MANY_NUMBERS:
                return True
    return False


class TextScan:
    """Go through `updated` once to learn `stale`, `waits` and `edits`, and again for the text."""

    def __init__(self, name: str, changes: Changes, may_wait: bool, ignored: str | None = None) -> None:
        """Values of the members of the container `ignored` are passed over, since they were seen to there."""
        self._name, self._changes, self._may_wait, self._ignored = name, changes, may_wait, ignored
        self.stale, self.waits, self.edits = "", False, 0
        self.first_found: str | None = None
        self._about, self._is_url_safe, self._has_offsets = "", False, False
        self._numbers = self._bare_sizes = self._known_digests = 0
        self._trusts_bare_sizes, self._unknown_digest_of = True, ""
        self._other_numbers: set[int] = set()

    def updated(self, pieces: Iterable[str]) -> Iterator[str]:
        self._numbers = self._bare_sizes = self.edits = 0
        before = piece = ""
        for after in itertools.chain(filter(None, pieces), [""]):
            if piece:
                lead = before[-_AROUND:]
                edits = self._edits(lead + piece + after[:_AROUND], range(len(lead), len(lead) + len(piece)))
                self.edits += len(edits)
                yield edited(piece, (Edit(start - len(lead), end - len(lead), new) for start, end, new in edits))
            before, piece = piece, after
        self._conclude()

    def _edits(self, text: str, own: range) -> list[Edit]:
        self._about = self._about or f"{self._name} {text[:_AROUND]}"
        about, changes = f"{self._about} {text}", self._changes
        numbers = [each for each in spellings.numbers_in(text) if each.start in own]
        has_names = _names_pictures(text)
        self._has_offsets |= bool(_OFFSET_WORDS.search(text))
        if has_names or (
            numbers
            and changes.may_lie_in_a_container(min(each.value for each in numbers))
            and not _is_prose(text, numbers)
        ):
            changes.include_members()
        mentions = Mentions(self._name, text, changes)
        digests = list(spellings.digests_in(text, bool(CRC_WORDS.search(about))))
        algorithms = {length: spellings.algorithms_for(length, about) for length in {len(d.value) for d in digests}}
        edits = [edit for each in digests if (edit := self._digest(text, each, algorithms[len(each.value)], mentions))]
        replaced = {edit.start for edit in edits}
        edits += self._sizes(text, [each for each in numbers if each.start not in replaced], mentions)
        if has_names and changes.is_converting:
            edits += self._names(text, mentions)
        if _FOLDER_DIGEST.search(text) and (inside := changes.changed_within(posixpath.dirname(self._name))):
            self._give_up(f"it has a digest of the folder of {inside.name}, whose bytes change")
        return [edit for edit in edits if edit.start in own or edit.start == edit.end == own.stop]

    def _digest(self, text: str, stated: StatedDigest, algorithms: Sequence[str], mentions: Mentions) -> Edit | None:
        old, found = text[stated.start : stated.end], self._changes.with_digest(stated.value, algorithms)
        if not found:
            self._note_unknown_digest(stated, algorithms, mentions)
            return None
        self._known_digests += 1
        files, algorithm = [file for file, _ in found], found[0][1]
        if len(files) > 1 or len(stated.value) <= 4:  # twins get different marks, and 32 bits agree by chance
            named = [each for each in mentions.named_near(stated.start) if self._changes.has_digest(each, stated.value)]
            files = mentions.owners(stated.start, {*files, *named}) or (files if len(stated.value) > 4 else [])
        for file in files:
            mentions.note_digest(file, stated.start)
        files = [file for file in files if old.lower() not in file.name.lower()]  # or else it serves as an ID
        if not self._matter(files):
            return None
        news = {self._changes.new_digest(each, algorithm) if each.changed else stated.value for each in files}
        if (new := self._agreed(news, f"it has a digest of {files[0].name}, whose bytes change")) is None:
            return None
        self._is_url_safe |= stated.form == "base64" and bool(spellings.alphabet_of(old))
        return Edit(stated.start, stated.end, spellings.respelt(text, stated, new, self._is_url_safe))

    def _note_unknown_digest(self, stated: StatedDigest, algorithms: Sequence[str], mentions: Mentions) -> None:
        """One of a kind that we work out was never this file's. One of another kind may have been."""
        said = self._about.lower().replace("-", "")
        if self._unknown_digest_of or len(stated.value) <= 4 or any(each in said for each in algorithms):
            return
        if DIGEST_WORDS.search(self._about) or re.search(r"(?i)blake|b3|xxh", self._about):
            changed = (file for file in mentions.named_near(stated.start) if file.changed and file.written)
            self._unknown_digest_of = next((file.name for file in changed if not self._is_ignored(file.name)), "")

    def _sizes(self, text: str, numbers: list[StatedNumber], mentions: Mentions) -> list[Edit]:
        self._numbers += len(numbers)
        sizes = self._changes.old_sizes({each.value for each in numbers}) if numbers else set()
        mentioned, edits = mentions.with_sizes(sizes) if sizes else {}, []
        has_labels = bool(SIZE_WORDS.search(text))
        for number in numbers:
            is_labelled = has_labels and spellings.is_called_a_size(text, number)
            files = mentions.owners(number.start, mentioned[number.value]) if number.value in mentioned else []
            if files and (is_labelled or self._trusts_bare_sizes):
                self._bare_sizes += not is_labelled
                news, what = {each.new_size for each in files} if self._matter(files) else set(), files[0].name
            elif is_labelled and (meant := self._by_size_alone(number.value, number.value in sizes)):
                news, what = meant
            else:
                if len(self._other_numbers) < _SAMPLED_NUMBERS:
                    self._other_numbers.add(number.value)
                continue
            if news and (new := self._agreed(news, f"it gives the size of {what}, which changes")) not in (
                None,
                number.value,
            ):
                edits.append(size_edit(text, number, new or 0))
        return edits

    def _by_size_alone(self, size: int, is_a_files: bool) -> tuple[set[int | None], str] | None:
        """`image_size: 1024` is no file's, even if one has that size."""
        is_round = size < 100_000 and (size % 64 == 0 or size % 100 == 0)
        nearby = len(self._changes.old_sizes(range(size - _NEARBY, size + _NEARBY))) if is_a_files else 0
        if 0 < nearby <= _FEW_NEARBY:
            files = [each for each in self._changes.with_size(size) if not is_round or has_container_name(each.name)]
            if files and self._matter(files):
                return {each.new_size for each in files} if nearby == 1 else {None}, files[0].name
        totals = [] if is_a_files or (is_round and size % 10240) else self._changes.totals_of(size)
        if totals:
            news = {each.new_size for each in totals}
            self.waits |= None in news and self._may_wait
            self.first_found = self.first_found or (f"{totals[0].folder or '.'}/" if news != {size} else None)
            return news, f"{totals[0].folder or '.'}/"
        return None

    def _names(self, text: str, mentions: Mentions) -> Iterator[Edit]:
        for stated, files, is_elsewhere in mentions.names:
            if any(file.is_renamed for file in files) and self._matter(files):
                edits = {name_edit(stated, each.name, each.written or each.name) for each in files}
                why = f"it names {files[0].name}, whose suffix changes with --format"
                is_sure = not is_elsewhere and all(each.new_size is not None for each in files)
                if is_sure and len(edits) == 1:
                    yield from edits
                else:
                    self._give_up(why)
        for suffix in set(_PATTERN.findall(text)):
            if sniff.has_picture_name(suffix) and (file := self._changes.renamed_with_suffix(suffix)):
                self._give_up(f"it has a pattern for {file.name}, whose suffix changes with --format")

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
        if self._bare_sizes < _LEAST_SHARE * self._numbers:
            self._trusts_bare_sizes = False
        if self._unknown_digest_of and not self._known_digests:
            self._give_up(f"it has checksums of an unknown kind beside {self._unknown_digest_of}, whose bytes change")
        if (container := self._container_of(self._other_numbers)) is not None:
            self._give_up(f"it gives places or sizes within {container}, which change" if container else _GIVES_SIZES)

    def _container_of(self, numbers: set[int]) -> str | None:
        """Whose offsets or sizes they are, if far more of them agree than do numbers that lie a little beside them."""
        hits = (
            self._changes.places_among(numbers)
            if len(numbers) > 1 or (numbers and (self._has_offsets or _has_size_heading(self._about)))
            else {}
        )
        hits = {name: count for name, count in hits.items() if not self._is_ignored(f"{name}/")}
        container = max(hits, key=hits.__getitem__, default="")
        if not (count := hits.get(container, 0)) or count < _LEAST_SHARE_OF_PLACES * len(numbers):
            return None
        if container and self._has_offsets:
            return container
        controls = ({number + shift for number in numbers for shift in shifts} - numbers for shifts in _SHIFTS)
        rate = max((self._changes.places_among(each).get(container, 0) + 0.01) / len(each) for each in controls)
        log_chance = math.log(math.comb(len(numbers), count) * len(hits)) + count * math.log(rate)
        return (
            container
            if log_chance < math.log(_CHANCE_WITH_HEADING if _has_size_heading(self._about) else _CHANCE)
            else None
        )


def _names_pictures(text: str) -> bool:
    return any(sniff.has_picture_name(each) or has_container_name(each) for each in set(_SUFFIXES.findall(text)))


def _has_size_heading(about: str) -> bool:
    return bool(SIZE_WORDS.search(about.partition("\n")[0]))


def _is_prose(text: str, numbers: Sequence[StatedNumber]) -> bool:
    """Reading every container again is not worth a year or two in a README."""
    has_words = len(re.findall(r"[a-z] [a-z]", text[: 4 * _AROUND])) > 4 * len(numbers)
    return len(numbers) < _MANY_NUMBERS and has_words and not _OFFSET_WORDS.search(text)
