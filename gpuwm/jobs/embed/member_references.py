"""Updating members of an archive that refer to others: links, lists, and each sample's side files."""

from __future__ import annotations

import itertools
import posixpath
from collections.abc import Iterable, Iterator

from gpuwm import causes
from gpuwm.datasets.blobs import Blob, Held
from gpuwm.datasets.containers.base import AnyMember, Member, Replacement
from gpuwm.datasets.references import referrers
from gpuwm.datasets.references.digests import LARGEST_SIDECAR, may_state_facts, with_new_facts
from gpuwm.datasets.references.links import Links
from gpuwm.images import sniff
from gpuwm.jobs.embed.outcome import Outcome
from gpuwm.jobs.embed.scopes import ContainerScope

_LARGEST_SAMPLE = 16  # members


def updated_member(member: Member, role: referrers.Role, copy: Replacement, scope: ContainerScope) -> Outcome:
    assert member.blob is not None
    update = referrers.update(role, posixpath.normpath(member.claimed), member.blob, scope.listing, readers=None)
    return Outcome.of_update(update, copy)


def with_links_updated(
    outcomes: Iterable[tuple[AnyMember, Outcome]], scope: ContainerScope, converting: bool
) -> Iterator[tuple[AnyMember, Outcome]]:
    """A link is renamed or left out with its target. When converting, one that points ahead waits for the end."""
    links = Links()
    waiting = []

    def noted(member: AnyMember, outcome: Outcome) -> tuple[AnyMember, Outcome]:
        links.note(member.name, outcome.replacement and outcome.replacement.claimed)
        return member, outcome

    def followed(member: AnyMember, outcome: Outcome) -> tuple[AnyMember, Outcome]:
        target = links.followed(member.link or "")
        if target is None:
            outcome = Outcome.left_out(causes.STALE, f"it is a link to {member.link}, which is left out")
        elif target != member.link:
            outcome = outcome._replace(replacement=Replacement(scope.marked_name(member), blob=None, link=target))
        return noted(member, outcome)

    for member, outcome in outcomes:
        if member.link is None or outcome.replacement is None:
            yield noted(member, outcome)
        elif converting and links.followed(member.link) == member.link and sniff.has_picture_name(member.link):
            waiting.append((member, outcome))
        else:
            yield followed(member, outcome)
    yield from itertools.starmap(followed, waiting)


def with_sidecars_updated(
    outcomes: Iterable[tuple[AnyMember, Outcome]], scope: ContainerScope
) -> Iterator[tuple[AnyMember, Outcome]]:
    """Update the checksum that a sample's own side file gives of its picture."""
    for _, group in itertools.groupby(outcomes, _sample_key):
        while sample := list(itertools.islice(group, _LARGEST_SAMPLE)):
            pictures = [
                (member.blob, outcome.replacement.blob)
                for member, outcome in sample
                if outcome.marked and member.blob and outcome.replacement and outcome.replacement.blob
            ]
            for member, outcome in sample:
                yield member, _sidecar_outcome(member, outcome, pictures, scope)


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


def _sample_key(pair: tuple[Member, Outcome]) -> tuple[str, str]:
    folder, _, base = pair[0].name.rpartition("/")
    return folder, base.partition(".")[0]
