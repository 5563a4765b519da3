"""Counting what became of a job's files, by groups that a pattern can name."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gpuwm import causes
from gpuwm.datasets import names
from gpuwm.datasets.records.manifest import SourceRecord

MARKED = "marked"
COPIED = "copied"
LEFT_OUT = "left out"
REWRITTEN = "rewritten"
KEPT = "kept"
_NO_FAULT = {
    None,
    causes.UNKNOWN,
    causes.OTHER,
    causes.KEY,
    causes.HISTORY,
    causes.STRIPPED,
    causes.SMALL,
    *causes.SKIPPED,
}
MOST_EXAMPLES, MOST_NAMES, _MOST_GROUPS = 10, 3, 2000


class Group(NamedTuple):
    pattern: str  # as --only, --skip and --exclude take it
    fate: str
    cause: str | None
    files: int
    reason: str = ""  # of the first
    names: Sequence[str] = ()  # the first few

    @property
    def is_fault(self) -> bool:
        """Whether it makes the command exit 1, even without --strict."""
        return self.cause not in _NO_FAULT


@dataclass(frozen=True, kw_only=True)
class Summary:
    """The counts and `groups` are of this shard's files, whichever run did them. The rest is about this run."""

    marked: int
    unmarked: int  # pictures, and files that may hold some or are stale, but not those that patterns skipped
    skipped: int  # of those two, what an earlier run had done
    pixels: int
    mean_psnr: float | None
    seconds: float
    backend: str
    examples: list[tuple[str, str]]  # the first few unmarked pictures, each with its reason
    keys_left_out: list[str]  # key files in the source, which are never copied
    let_off: int = 0  # skipped or left out by `only`, `skip` and `exclude`
    unknown: int = 0  # files of a kind that may or may not hold pictures; with `strict`, `unmarked` has them too
    unmarked_inside: int = 0  # marked pictures whose files hold unmarked ones too
    fingerprint_only: int = 0  # marked pictures that have no ID, so that only `trace` can find them
    groups: list[Group] = field(default_factory=list)
    manifest: str | None = None  # the folder of its rows
    bytes_in: int = 0  # of the source files
    bytes_out: int = 0  # of their copies
    left_over: int = 0  # files that are still in the copy, though their sources are gone
    pruned: int = 0  # such files that were deleted, or in a dry run would be
    withdrawn: list[str] = field(
        default_factory=list
    )  # the names of those that are pruned, and then of those left over
    mended: int = 0  # files of the copy that were no longer as they had been written
    release: str | None = None  # the name under which this state is recorded


@dataclass
class Tally:
    pixels: int = 0
    psnr_sum: float = 0.0
    measured: int = 0
    examples: list[tuple[str, str]] = field(default_factory=list)  # of unmarked pictures: name and reason
    keys_left_out: list[str] = field(default_factory=list)
    matched: set[str] = field(default_factory=set)
    _groups: dict[tuple[str, str, str | None], Group] = field(default_factory=dict)

    @classmethod
    def of(cls, records: Sequence[SourceRecord]) -> Tally:
        """Count what an earlier run did."""
        tally = cls(matched={pattern for record in records for pattern in record.matched})
        tally.count(group for record in records for group in record.groups)
        plain = Counter(
            (names.group_of(each.name), each.marked > 0) for each in records if each.written and not each.groups
        )
        for (pattern, is_marked), count in plain.items():
            tally.count(
                [Group(pattern, MARKED, None, count) if is_marked else Group(pattern, COPIED, causes.OTHER, count)]
            )
        return tally

    @property
    def groups(self) -> list[Group]:
        return sorted(self._groups.values(), key=lambda group: (group.pattern, group.fate, group.cause or ""))

    @property
    def marked(self) -> int:
        return sum(group.files for group in self._groups.values() if group.fate == MARKED)

    @property
    def unmarked(self) -> int:
        return sum(group.files for group in self._groups.values() if group.is_fault and group.cause != causes.INSIDE)

    def total(self, *wanted: str) -> int:
        return sum(group.files for group in self._groups.values() if group.cause in wanted)

    def count(self, groups: Iterable[Sequence[Any]]) -> None:
        for group in map(Group._make, groups):
            if group[:3] not in self._groups and len(self._groups) >= _MOST_GROUPS:
                group = group._replace(pattern=f"**/{group.pattern.rpartition('/')[2]}")
            if known := self._groups.get(key := (group.pattern, group.fate, group.cause)):
                first = min(known, group, key=lambda each: list(each.names))
                examples = sorted([*known.names, *group.names])[:MOST_NAMES]
                group = Group(*key, known.files + group.files, first.reason, examples)
            self._groups[key] = group

    def add(self, other: Tally) -> None:
        self.pixels += other.pixels
        self.psnr_sum += other.psnr_sum
        self.measured += other.measured
        self.examples = [*self.examples, *other.examples][:MOST_EXAMPLES]
        self.keys_left_out += other.keys_left_out
        self.matched |= other.matched
        self.count(other._groups.values())
