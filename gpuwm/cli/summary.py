"""What `embed` did, or would do, in words: by group, with the flags that settle each."""

from __future__ import annotations

import dataclasses
import itertools
import shlex
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from gpuwm import causes
from gpuwm.cli.options import counted
from gpuwm.datasets import names
from gpuwm.datasets.container_kinds import ARRAYS, HDF5
from gpuwm.jobs.embed.summary import COPIED, KEPT, LEFT_OUT, MARKED, MOST_EXAMPLES, MOST_NAMES, REWRITTEN, Group

if TYPE_CHECKING:
    from gpuwm.jobs.embed.summary import Summary


class _Place(NamedTuple):
    folders: tuple[str, ...]
    suffix: str

    @classmethod
    def of(cls, group: Group) -> _Place:
        *folders, base = group.pattern.removeprefix("/").split("/")
        return cls(tuple(folders), base.rpartition(".")[2] if "." in base else "")

    def may_hold(self, other: _Place) -> bool:
        if other.suffix not in (self.suffix, ""):
            return False
        pairs = zip(self.folders, other.folders, strict=False)
        is_below = len(other.folders) >= len(self.folders) and all(a == b or "*" in a + b for a, b in pairs)
        return is_below or "**" in other.folders


def fewest_guesses(groups: Sequence[Group]) -> list[Group]:
    others = [group for group in groups if group.cause != causes.ANNOTATION]
    taken = {_Place.of(group) for group in others if group.cause not in (causes.OTHER, *causes.SKIPPED)}
    together: dict[object, list[Group]] = {}
    for group in groups:
        if group.cause == causes.ANNOTATION:
            folders, suffix = _Place.of(group)
            wider = (_Place(folders[:depth], suffix) for depth in range(1, len(folders) + 1) if suffix)
            widest = next((place for place in wider if not any(map(place.may_hold, taken))), group.pattern)
            together.setdefault(widest, []).append(group)
    return sorted([*others, *map(_joined, together.values())], key=lambda group: group.pattern)


def _joined(groups: list[Group]) -> Group:
    if len(groups) == 1:
        return groups[0]
    places = list(map(_Place.of, groups))
    levels = zip(*(place.folders for place in places), strict=False)
    common = [level[0] for level in itertools.takewhile(lambda level: len(set(level)) == 1, levels)]
    return groups[0]._replace(
        pattern=f"{'/'.join(common)}/**/*.{places[0].suffix}",
        files=sum(group.files for group in groups),
        names=sorted(name for group in groups for name in group.names)[:MOST_NAMES],
    )


_MOST_LINES = 12
_MUCH_LARGER, _SLACK_BYTES = 1.5, 100_000
_ADVICE = {
    causes.ANNOTATION: "{skip} confirms that; if they are photos, {mark} marks them",
    causes.EARLIER_COPY: "{exclude} confirms that",
    causes.CONTAINER: "{skip} hands them over as they are; {exclude} leaves them out",
    causes.UNKNOWN: "{skip} confirms that they hold none; --unmarked omit leaves them out",
    causes.STALE: "{exclude} leaves them out; {skip} copies them all the same",
    causes.INSIDE: "--unmarked omit takes those out",
}
_FOR_ARRAYS = "if they are photos, {mark} marks them; "
_WITHOUT_ID = ("too small for an ID", "the ID does not read back")
_FATES = {
    MARKED: "marked, but",
    COPIED: "copied exactly:",
    LEFT_OUT: "left out:",
    REWRITTEN: "updated in part:",
}
_UNMARKED_FATES = {COPIED: "not marked, and copied exactly", KEPT: "not looked at"}
_OF_PICTURES = (causes.ANNOTATION, causes.UNMARKABLE, causes.UNREADABLE, causes.FOREIGN, causes.EARLIER_COPY)
_BY_NAME = (
    causes.UNMARKABLE,
    causes.UNREADABLE,
    causes.FOREIGN,
    causes.DAMAGED,
    causes.LIMIT,
    causes.SECRET,
)  # each has a reason of its own


def dry_run_lines(done: Summary) -> Iterator[str]:
    yield from _table(done)
    for name in done.withdrawn[: done.pruned]:
        yield f"delete    {name}"
    if done.pruned:
        yield f"Would delete {counted(done.pruned, 'file')} whose source is gone."
    yield from _left_over(done)
    yield f"Would mark {_of_all(done)}. Nothing was written."


def served_lines(done: Summary) -> Iterator[str]:
    yield from _table(done)
    yield f"Prepared {_of_all(done)}."


def _table(done: Summary) -> Iterator[str]:
    width = min(max((len(group.pattern) for group in done.groups), default=0), 50)
    verbs = {MARKED: "mark", COPIED: "copy", LEFT_OUT: "leave out", REWRITTEN: "rewrite", KEPT: "keep"}
    for group in fewest_guesses(done.groups):
        why = group.reason or {COPIED: "no picture", REWRITTEN: "to update it"}.get(group.fate, "")
        yield f"{verbs[group.fate]:9} {group.files:>9,}  {group.pattern:{width}}  {why}".rstrip()
        if advice := _advice(group, done):
            yield f"{'':21}{advice}"


def as_json(label: str, done: Summary) -> dict[str, Any]:
    return {"label": label or None, **dataclasses.asdict(done), "groups": [group._asdict() for group in done.groups]}


def notices_of_copies(copies: Mapping[str, Summary]) -> Iterator[str]:
    """What holds for several copies is said once."""
    said: set[str] = set()
    for label, done in copies.items():
        lines = list(_notices(done))
        yield from (line for line in lines if line not in said)
        said.update(lines)
        yield from (f"{label}: {line}" if len(copies) > 1 else line for line in _closing_lines(done))


def _notices(done: Summary) -> Iterator[str]:
    told = [
        group for group in fewest_guesses(done.groups) if group.cause in (*_ADVICE, causes.HISTORY, causes.STRIPPED)
    ]
    for group in sorted(told, key=lambda group: -group.files)[:_MOST_LINES]:
        subject = group.names[0] if group.files == 1 else f"{group.pattern} ({group.files:,}, such as {group.names[0]})"
        yield f"{subject}: {_FATES[group.fate]} {group.reason}" + (
            ", which were taken out" if group.cause == causes.STRIPPED else ""
        )
        if advice := _advice(group, done):
            yield f"  {advice}"
    if len(told) > _MOST_LINES:
        yield f"There are {len(told) - _MOST_LINES:,} more such groups; --dry-run lists them all."
    for group in done.groups:
        if group.cause == causes.KEY:
            yield from (f"{name}: a key file, so it was not copied" for name in group.names)
    failed = [group for group in done.groups if group.cause in _BY_NAME]
    reasons = {group.names[0]: group.reason for group in failed} | dict(done.examples)
    listed = [(name, group.fate) for group in failed for name in group.names if name in reasons]
    for name, fate in listed[:MOST_EXAMPLES]:
        yield f"{name}: {_UNMARKED_FATES.get(fate, 'not marked, and left out')}: {reasons[name]}"


def _closing_lines(done: Summary) -> Iterator[str]:
    yield _totals(done)
    if done.fingerprint_only:
        yield f"{done.fingerprint_only:,} of them got the fingerprint alone, so only 'gpuwm trace' can find those."
    if any(group.reason.startswith(_WITHOUT_ID) for group in done.groups):
        yield "With --small and a new destination, a picture that holds no ID gets a mark that 'gpuwm trace' finds."
    if done.mended:
        yield f"Wrote {counted(done.mended, 'file')} again that had been changed in the copy."
    if done.pruned:
        yield f"Deleted {counted(done.pruned, 'file')} whose source is gone."
    yield from _left_over(done)
    if done.release:
        yield f"Recorded as release {done.release}."
    if done.bytes_out > _MUCH_LARGER * done.bytes_in + _SLACK_BYTES:
        yield (
            f"The copy takes {done.bytes_out / done.bytes_in:.1f} times the bytes of its source. Flat pictures, "
            "such as screenshots, pack far worse with a mark; --format webp --quality 90 makes them small again."
        )
    if done.unmarked > 1 or (done.unmarked and done.marked):
        is_strict = done.unmarked > sum(g.files for g in done.groups if g.is_fault and g.fate != MARKED)
        counted_groups = [g for g in done.groups if g.is_fault or (is_strict and g.cause == causes.UNKNOWN)]
        copied = sum(group.files for group in counted_groups if group.fate != MARKED and group.fate != LEFT_OUT)
        fates = [
            f"{count:,} {fate}"
            for count, fate in ((copied, "copied exactly"), (done.unmarked - copied, "left out"))
            if count
        ]
        yield f"Not marked: {' and '.join(fates)}. The rows in {done.manifest} give the reason for each."


def _left_over(done: Summary) -> Iterator[str]:
    if done.left_over:
        yield (
            f"The copy still holds {counted(done.left_over, 'file')} whose source is gone, "
            f"such as {done.withdrawn[-1]}; --prune deletes those."
        )


def _totals(done: Summary) -> str:
    text = f"Marked {_of_all(done)}"
    text += f" ({done.skipped:,} were done before)" if done.skipped else ""
    if done.mean_psnr is not None:
        rate = (done.marked - done.skipped) / done.seconds
        text += f" in {done.seconds:.1f} s: {rate:,.0f} a second ({done.pixels / done.seconds / 1e6:.1f} MP/s)"
        text += f" on {done.backend}, mean PSNR {done.mean_psnr:.1f} dB"
    return f"{text}."


def _of_all(done: Summary) -> str:
    """Files that are no pictures may be at fault too."""
    pictures = sum(group.files for group in done.groups if group.cause in _OF_PICTURES)
    others = done.unmarked - pictures
    besides = [f"{done.let_off:,} more skipped"] * bool(done.let_off)
    besides += [f"{counted(others, 'other file')} to see to"] * (others > 0)
    return f"{done.marked:,} of {counted(done.marked + pictures)}" + (
        f", with {' and '.join(besides)}" if besides else ""
    )


def _advice(group: Group, done: Summary) -> str:
    """A pattern that would take in marked pictures too is not offered as it is."""
    patterns = [group.pattern]
    mixed = any(g.pattern == group.pattern and g.fate == MARKED for g in done.groups)
    if (group.files == 1 and group.cause != causes.EARLIER_COPY) or (mixed and group.files <= len(group.names)):
        patterns = [names.exactly(name) for name in group.names]
        mixed = False
    flags = {
        flag: " ".join(f"--{flag} {shlex.quote(each)}" for each in patterns) for flag in ("skip", "exclude", "mark")
    }
    if group.fate == MARKED and group.cause == causes.STALE:
        return "--unmarked omit takes it out"
    is_array = any(what in group.reason for what in (ARRAYS, HDF5))
    advice = (_FOR_ARRAYS * is_array + _ADVICE.get(group.cause or "", "")).format(**flags)
    return (
        f"{advice}; narrow the pattern first, since marked pictures match it too" if mixed and "'" in advice else advice
    )
