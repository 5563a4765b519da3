"""Updating members of an archive that refer to others in it: links, lists, and each sample's side files."""

from __future__ import annotations

import itertools
import posixpath
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence

from gpuwm import causes
from gpuwm.datasets.blobs import Blob
from gpuwm.datasets.containers.base import Member, Replacement
from gpuwm.datasets.contents.classify import is_history, joined
from gpuwm.datasets.references import referrers, text
from gpuwm.datasets.references.changes import Change, Changes
from gpuwm.datasets.references.digests import LARGEST_SIDECAR, Exchange, digests_of, with_new_facts
from gpuwm.datasets.references.links import Links
from gpuwm.images import sniff
from gpuwm.jobs.embed import packed_text
from gpuwm.jobs.embed.member_changes import changes_of_members, digests_of_members
from gpuwm.jobs.embed.options import EmbedJob
from gpuwm.jobs.embed.outcome import Outcome
from gpuwm.jobs.embed.scopes import ContainerScope

_LEADS_NOWHERE = "it is a link to {}, which is left out"
_LARGEST_SAMPLE = 16  # members
_USUAL_DIGESTS = ("md5", "sha1", "sha256", "sha512", "crc32")
TURNS = 4  # a list of checksums may cover a table, BagIt's tag manifest that list, and a signature any
Settled = tuple[Member, list[Outcome]]  # with an outcome for each copy


class MemberChanges(Changes):
    """At first it has what is expected of an archive. A trial run then tells it what really becomes of each member."""

    def __init__(self, job: EmbedJob, scope: ContainerScope) -> None:
        super().__init__((), job.settings.format != "keep", scope.source)
        self._job, self._scope, self._source = job, scope, scope.source
        self.include_members()

    def read_members(self) -> Iterator[tuple[Change, Sequence[int]]]:
        return changes_of_members(self._job, self._scope.container, self._source, None)

    def read_digests(self, algorithms: Collection[str]) -> Iterator[tuple[str, dict[str, bytes]]]:
        return digests_of_members(self._scope.container, self._source, algorithms)

    def read_new_digests(self, file: Change, algorithm: str) -> Iterator[tuple[str, bytes]]:
        return iter(())

    def note(self, member: Member, outcome: Outcome) -> None:
        if member.blob is None:
            return
        name, new = joined(self._source, member.name), outcome.replacement
        written, blob = (joined(self._source, new.claimed), new.blob) if new else (None, None)
        size, waits = blob.size if blob else 0, outcome.role is not None
        self.settle(
            Change(
                name, written, member.blob.size, None if waits else size, blob is not member.blob, waits, self._source
            )
        )
        if written and blob and blob is not member.blob:
            self.note_new_digests(written, digests_of(blob.chunks(), _USUAL_DIGESTS))

    def settle_referrers(self, roles: dict[str, referrers.Role]) -> None:
        """They may refer to each other, so each is updated once those that it refers to are."""
        waiting = set(roles)
        for turn in range(TURNS):
            with self._scope.container.allowance.for_another_pass():
                for member in self._scope.container.members() if waiting else ():
                    if member.name in waiting and (
                        outcome := self.updated(member, roles[member.name], turn < TURNS - 1)
                    ):
                        self.note(member, outcome)
                        waiting.remove(member.name)

    def updated(self, member: Member, role: referrers.Role, may_wait: bool = False) -> Outcome | None:
        assert member.blob is not None
        name = joined(self._source, posixpath.normpath(member.claimed))
        update = packed_text.update(role, name, member.blob, self, may_wait)
        return (
            None
            if update.waits
            else Outcome.of_update(update, Replacement.keeping(member), self._job.options.is_served)
        )


class LinkFollower:
    """A link is renamed or left out with its target."""

    def __init__(self, scope: ContainerScope, converting: bool) -> None:
        self._scope, self._converting = scope, converting
        self._of_copy: defaultdict[int, Links] = defaultdict(Links)

    def followed(self, settled: Iterable[Settled]) -> Iterator[Settled]:
        """When converting, one that points ahead waits for the end."""
        waiting = []
        for member, outcomes in settled:
            link = member.link if self._converting and outcomes[0].replacement else None
            if link and self._of_copy[0].followed(link) == link and sniff.has_picture_name(link):
                waiting.append((member, outcomes))
            else:
                yield self._followed(member, outcomes)
        yield from itertools.starmap(self._followed, waiting)

    def dead(self, copy: int) -> Iterator[tuple[Member, Outcome]]:
        """At the end: links that were written before their target was left out."""
        for name, target in self._of_copy[copy].dead():
            member = Member(name, None, target)
            yield member, Outcome(Replacement.keeping(member), causes.STALE, _LEADS_NOWHERE.format(target))

    def _followed(self, member: Member, outcomes: list[Outcome]) -> Settled:
        if member.link is not None:
            outcomes = [self._link_outcome(member, each, self._of_copy[at]) for at, each in enumerate(outcomes)]
        for number, outcome in enumerate(outcomes):
            self._of_copy[number].note(member.name, outcome.replacement and outcome.replacement.claimed)
        return member, outcomes

    def _link_outcome(self, member: Member, outcome: Outcome, links: Links) -> Outcome:
        if outcome.replacement is None:
            return outcome
        target = None if is_history(member.link or "") else links.followed(member.link or "")
        if target is None:
            return Outcome.left_out(causes.STALE, _LEADS_NOWHERE.format(member.link))
        if target == member.link:
            links.note_link(member.name, target)
            return outcome
        return outcome._replace(replacement=Replacement(self._scope.marked_name(member), blob=None, link=target))


def with_sidecars_updated(settled: Iterable[Settled]) -> Iterator[Settled]:
    """A small text beside a marked picture of its sample is taken to speak of that sample alone."""
    for sample in _samples(settled):
        for member, outcomes in sample:
            if outcomes[0].role is referrers.Role.VALUES and member.blob and _is_small_text(member.blob):
                outcomes = [_of_sidecar(member.blob, each, _exchanged(sample, at)) for at, each in enumerate(outcomes)]
            yield member, outcomes


def _is_small_text(blob: Blob) -> bool:
    return blob.size <= LARGEST_SIDECAR and text.is_text(blob.head)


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


def _exchanged(sample: list[Settled], copy: int) -> list[Exchange]:
    return [
        Exchange(member.blob, new.blob, member.name, new.claimed)
        for member, outcomes in sample
        if member.blob and (new := outcomes[copy].replacement) and new.blob and sniff.format_of(member.blob.head)
    ]


def _of_sidecar(blob: Blob, outcome: Outcome, pictures: list[Exchange]) -> Outcome:
    if not pictures or outcome.replacement is None:
        return outcome
    old = "".join(text.pieces_of(blob))
    new = with_new_facts(old, pictures, outcome.replacement.claimed)
    return Outcome.no_picture(outcome.replacement._replace(blob=blob if new == old else text.written_like(blob, [new])))
