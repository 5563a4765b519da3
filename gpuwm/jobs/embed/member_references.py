"""Updating members of an archive that refer to others: links, lists, and each sample's side files."""

from __future__ import annotations

import itertools
import posixpath
from collections import defaultdict
from collections.abc import Iterable, Iterator

from gpuwm import causes
from gpuwm.datasets.blobs import Blob, Held
from gpuwm.datasets.containers.base import Member, Replacement
from gpuwm.datasets.references import referrers
from gpuwm.datasets.references.digests import LARGEST_SIDECAR, may_state_facts, with_new_facts
from gpuwm.datasets.references.links import Links
from gpuwm.images import sniff
from gpuwm.jobs.embed.outcome import Outcome
from gpuwm.jobs.embed.scopes import ContainerScope

_LARGEST_SAMPLE = 16  # members
Settled = tuple[Member, list[Outcome]]  # with an outcome for each copy


def updated_member(member: Member, role: referrers.Role, copy: Replacement, scope: ContainerScope) -> Outcome:
    assert member.blob is not None
    update = referrers.update(role, posixpath.normpath(member.claimed), member.blob, scope.listing, readers=None)
    return Outcome.of_update(update, copy)


def with_links_updated(settled: Iterable[Settled], scope: ContainerScope, converting: bool) -> Iterator[Settled]:
    """A link is renamed or left out with its target. When converting, one that points ahead waits for the end."""
    links_of_copy: defaultdict[int, Links] = defaultdict(Links)
    waiting = []

    def followed(member: Member, outcomes: list[Outcome]) -> Settled:
        if member.link is not None:
            outcomes = [_link_outcome(member, each, links_of_copy[at], scope) for at, each in enumerate(outcomes)]
        for number, outcome in enumerate(outcomes):
            links_of_copy[number].note(member.name, outcome.replacement and outcome.replacement.claimed)
        return member, outcomes

    for member, outcomes in settled:
        link = member.link if converting and outcomes[0].replacement else None
        if link and links_of_copy[0].followed(link) == link and sniff.has_picture_name(link):
            waiting.append((member, outcomes))
        else:
            yield followed(member, outcomes)
    yield from itertools.starmap(followed, waiting)


def _link_outcome(member: Member, outcome: Outcome, links: Links, scope: ContainerScope) -> Outcome:
    if outcome.replacement is None or (target := links.followed(member.link or "")) == member.link:
        return outcome
    if target is None:
        return Outcome.left_out(causes.STALE, f"it is a link to {member.link}, which is left out")
    return outcome._replace(replacement=Replacement(scope.marked_name(member), blob=None, link=target))


def with_sidecars_updated(settled: Iterable[Settled], scope: ContainerScope) -> Iterator[Settled]:
    """Update the checksum that a sample's own side file gives of its picture."""
    for sample in _samples(settled):
        for member, outcomes in sample:
            if outcomes[0].cause == causes.OTHER:
                outcomes = [
                    _sidecar_outcome(member, outcome, _exchanged(sample, number), scope)
                    for number, outcome in enumerate(outcomes)
                ]
            yield member, outcomes


def _samples(settled: Iterable[Settled]) -> Iterator[list[Settled]]:
    """Members of one sample follow each other, and have the same name up to its first dot."""
    sample: list[Settled] = []
    last = None
    for each in settled:
        folder, _, base = each[0].name.rpartition("/")
        key = folder, base.partition(".")[0]
        if key != last or len(sample) == _LARGEST_SAMPLE:
            yield sample
            sample, last = [], key
        sample.append(each)
    yield sample


def _exchanged(sample: list[Settled], copy: int) -> list[tuple[Blob, Blob]]:
    return [
        (member.blob, new.blob)
        for member, outcomes in sample
        if outcomes[copy].marked and member.blob and (new := outcomes[copy].replacement) and new.blob
    ]


def _sidecar_outcome(
    member: Member, outcome: Outcome, pictures: list[tuple[Blob, Blob]], scope: ContainerScope
) -> Outcome:
    """`pictures` has the old and the new bytes of each that was marked in this sample."""
    copy = outcome.replacement
    if outcome.cause != causes.OTHER or outcome.members or copy is None or member.blob is None:
        return outcome
    if not pictures:
        return updated_member(member, outcome.role, copy, scope) if outcome.role else outcome
    if member.blob.size > LARGEST_SIDECAR or not may_state_facts(text := member.blob.read()):
        return outcome
    updated = with_new_facts(text, [(old.read(), new.read()) for old, new in pictures])
    return outcome if updated == text else outcome._replace(replacement=copy._replace(blob=Held(updated)))
