"""What was recorded of one file and its members, against what was found."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gpuwm.datasets.records.members import MemberRecord
from gpuwm.jobs.verify.workers import SeenMember

MISSING, CHANGED, EXTRA, UNREADABLE, WRONG_ID = "missing", "changed", "extra", "unreadable", "wrong ID"
RECORDS, ROWS_LOST, NO_RECORDS = "records", "rows lost", "no records"


class Difference(NamedTuple):
    path: str
    kind: str
    id: str | None = None  # that a picture has, where it should not
    label: str | None = None  # whose that ID is


def member_differences(
    name: str, recorded: Sequence[MemberRecord], seen: Sequence[SeenMember], lists_all: bool
) -> Iterator[Difference]:
    """Unless the record `lists_all` members, it has only the pictures."""
    by_path: dict[str, list[MemberRecord]] = {}
    for record in recorded:
        by_path.setdefault(record.path, []).append(record)
    # A member that was recorded as a whole, such as an .npz, may have members of its own.
    wholes = set(by_path) - {name} - {parent for path in by_path for parent in _parents(path)}
    for record, is_picture, _ in seen:
        if record.path in by_path:
            if not any(record.agrees_with(each) for each in by_path[record.path]) and (
                is_picture or record.path != name
            ):
                yield Difference(record.path, CHANGED)
        elif record.path != name and (lists_all or is_picture) and wholes.isdisjoint(_parents(record.path)):
            yield Difference(record.path, EXTRA)
    yield from (Difference(path, MISSING) for path in by_path.keys() - {each.record.path for each in seen} - {name})


def _parents(path: str) -> Iterator[str]:
    return (path[:at] for at, letter in enumerate(path) if letter == "/")
