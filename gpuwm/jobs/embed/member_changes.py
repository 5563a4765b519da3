"""What becomes of a container's members: as the records say, or else as their names lead one to expect."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress

from gpuwm import causes
from gpuwm.datasets.container_kinds import has_container_name
from gpuwm.datasets.containers.base import Container, Damaged, Member, NotOpened
from gpuwm.datasets.contents.classify import classify, joined
from gpuwm.datasets.records.manifest import MemberRecord
from gpuwm.datasets.references.changes import Change
from gpuwm.datasets.references.digests import digests_of
from gpuwm.images import sniff
from gpuwm.jobs.embed.options import EmbedJob
from gpuwm.jobs.embed.targets import converted_names


def all_members(container: Container, name: str, depth: int = 1) -> Iterator[tuple[str, str, Member]]:
    """Yield each at any depth, after its container's name and its own. A fault is reported in its own turn."""
    with suppress(Damaged, NotOpened), container.allowance.for_another_pass():
        for member in container.members():
            yield name, (own := joined(name, member.name)), member
            if member.blob and not sniff.format_of(member.blob.head):
                with suppress(Damaged):
                    inner = classify(member, container.allowance, depth, thorough=False).container
                    yield from all_members(inner, own, depth + 1) if inner else ()


def expected(job: EmbedJob, source: str, size: int, is_picture: bool, container: str = "") -> Change:
    rule = job.options.patterns.rule(source)
    if rule == causes.EXCLUDE:
        return Change(source, None, size, 0, True, container=container)
    if rule == causes.SKIP or not (is_picture or has_container_name(source)):
        return Change(source, source, size, size, False, container=container)
    return Change(source, next(converted_names(source, job.settings.format)), size, None, True, container=container)


def changes_of_members(
    job: EmbedJob, container: Container, name: str, records: Mapping[str, MemberRecord] | None
) -> Iterator[tuple[Change, Sequence[int]]]:
    """`records` has what was written, by path."""
    converting = records is not None and job.settings.format != "keep"
    old_names = {own for _, own, _ in all_members(container, name)} if converting else set()
    for outer, own, member in all_members(container, name):
        if (blob := member.blob) is None or own == outer:
            yield Change(f"{own}/", f"{own}/", 0, 0, False, container=outer), member.places
        elif records is None:
            yield expected(job, own, blob.size, bool(sniff.format_of(blob.head)), outer), member.places
        else:
            choices = (each for each, _ in zip(converted_names(own, job.settings.format), range(4), strict=False))
            path = own if own in records else next((c for c in choices if c in records and c not in old_names), None)
            new = records[path] if path else MemberRecord("", 0, None)
            is_same = path == own and new.agrees_with(MemberRecord.of(own, blob))
            yield Change(own, path, blob.size, new.size, not is_same, container=outer), member.places


def digests_of_members(
    container: Container, name: str, algorithms: Collection[str]
) -> Iterator[tuple[str, dict[str, bytes]]]:
    for outer, own, member in all_members(container, name):
        if member.blob and own != outer:
            yield own, digests_of(member.blob.chunks(), algorithms)
