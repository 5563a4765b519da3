"""Writing one container again, for all copies at once."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import cached_property

from gpuwm import causes
from gpuwm.datasets.blobs import Blob
from gpuwm.datasets.containers.base import Member, Replacement
from gpuwm.datasets.references.referrers import Role
from gpuwm.datasets.references.scan import may_refer
from gpuwm.datasets.references.spellings import digests_in
from gpuwm.jobs.embed.member_references import LinkFollower, MemberChanges, Settled, with_sidecars_updated
from gpuwm.jobs.embed.options import Copy, EmbedJob
from gpuwm.jobs.embed.outcome import Outcome
from gpuwm.jobs.embed.rows import Rows
from gpuwm.jobs.embed.scopes import ContainerScope, Scope


class _RefersToMembers(Exception):
    """A text in an archive has old values of other members, whose new ones must be known before it is written."""


class ContainerRewrite:
    def __init__(
        self,
        job: EmbedJob,
        copies: Sequence[Copy],
        scope: ContainerScope,
        settle_members: Callable[[ContainerScope], Iterator[Settled]],
    ) -> None:
        self._job, self._copies, self._scope, self._settle_members = job, copies, scope, settle_members
        self._container, self._converting = scope.container, job.settings.format != "keep"
        self._changes: list[MemberChanges] = []  # for each copy, after a trial

    def outcomes(self, member: Member, outer: Scope) -> list[Outcome]:
        """May raise Damaged, NotOpened or ReadError."""
        left = self._container.allowance.left
        try:
            rows, blobs = self._write(member, outer)
        except _RefersToMembers:
            self._try_out()
            self._container.allowance.left = left
            rows, blobs = self._write(member, outer)
        has_telling_rows, outcomes = self._has_telling_rows(is_plain=blobs[0] is member.blob), []
        for blob, own in zip(blobs, rows, strict=True):
            own.has_referrers |= has_telling_rows
            waits = own.has_referrers and blob is member.blob and not own.has_rows and outer.depth == 0
            outcome = Outcome.no_picture(Replacement(outer.copied_name(member), blob) if blob else None)
            outcomes.append(outcome._replace(temporary=own.temporary, members=own, role=Role.VALUES if waits else None))
        return outcomes

    def _write(self, member: Member, outer: Scope) -> tuple[list[Rows], list[Blob | None]]:
        """Unpack it once. Return it for each copy: as it was if nothing changed, or None if nothing is left."""
        scope, rows = self._scope, [Rows(self._job.options.patterns, copy.label) for copy in self._copies]
        changed, links = [False] * len(rows), LinkFollower(scope, self._converting)
        with ExitStack() as stack:
            news = [stack.enter_context(outer.new_container(member, copy)) for copy in self._copies]
            to_write = [] if self._job.options.dry_run else news
            writers = [stack.enter_context(closing(self._container.writer(new.blob.file))) for new in to_write]
            for inner, outcomes in stack.enter_context(closing(self._settled(links))):
                for number, outcome in enumerate(outcomes):
                    if outcome.role:
                        outcome = self._updated(inner, outcome.role, number)
                        rows[number].has_referrers |= outcome.cause != causes.STALE
                    rows[number].add(inner, outcome, scope)
                    if outcome.replacement != Replacement.keeping(inner):
                        changed[number] = True
                        scope.has_fixed_layout &= not (outcome.cause == causes.OTHER and outcome.replacement)
                    if writers:
                        writers[number].add(inner, outcome.replacement)

            for number, own in enumerate(rows):
                for link, outcome in links.dead(number):
                    own.add(link, outcome, scope)
            for writer in writers:
                writer.finish()
            emptied = [writer.emptied for writer in writers] or [False] * len(rows)
            for new, is_changed, is_empty in zip(news, changed, emptied, strict=True):
                new.is_kept = is_changed and not is_empty
                new.has_fixed_layout = scope.has_fixed_layout and all(each.has_fixed_layout for each in writers)
        return rows, [
            None if is_empty else new.blob if new.is_kept else member.blob
            for new, is_empty in zip(news, emptied, strict=True)
        ]

    def _settled(self, links: LinkFollower) -> Generator[Settled, None, None]:
        settled = self._settle_members(self._scope)
        yield from links.followed(with_sidecars_updated(settled)) if self._container.holds_files else settled

    def _updated(self, member: Member, role: Role, copy: int) -> Outcome:
        outcome = (self._changes[copy] if self._changes else self._expected).updated(member, role)
        assert outcome is not None
        if not self._changes and (outcome.cause == causes.STALE or outcome.replacement != Replacement.keeping(member)):
            raise _RefersToMembers
        return outcome

    @cached_property
    def _expected(self) -> MemberChanges:
        return MemberChanges(self._job, self._scope)

    def _try_out(self) -> None:
        """Mark all and write nothing, to learn the new values in each copy. Marking again gives the same bytes."""
        self._changes, roles = [MemberChanges(self._job, self._scope) for _ in self._copies], dict[str, Role]()
        with self._container.allowance.for_another_pass():
            for inner, outcomes in self._settled(LinkFollower(self._scope, self._converting)):
                for own, outcome in zip(self._changes, outcomes, strict=True):
                    own.note(inner, outcome)
                    roles |= {inner.name: outcome.role} if outcome.role else {}
        for own in self._changes:
            own.settle_referrers(roles)

    def _has_telling_rows(self, is_plain: bool) -> bool:
        """A table with pictures has names and numbers of its own, so only a digest counts there."""
        if self._container.holds_files or self._job.options.patterns.skips(self._scope.source):
            return False
        with self._container.allowance.for_another_pass():
            start = list(itertools.islice(self._container.as_text(), 1))
        return may_refer(self._scope.source, start, self._converting) if is_plain else any(digests_in("".join(start)))
