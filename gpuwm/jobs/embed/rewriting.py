"""Deciding what takes each member's place, in a folder and in containers at any depth."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import IO, NamedTuple

from gpuwm import causes
from gpuwm.datasets.blobs import Held
from gpuwm.datasets.containers.base import AnyMember, Container, Damaged, Member, NotOpened, Replacement
from gpuwm.datasets.contents.classify import Classified, Kind, classify, joined, picture_bytes, unreadable
from gpuwm.datasets.patterns import Patterns
from gpuwm.datasets.references import referrers
from gpuwm.datasets.references.digests import LARGEST_SIDECAR
from gpuwm.datasets.references.facts import may_refer
from gpuwm.datasets.stores.store import ReadError
from gpuwm.errors import PictureError
from gpuwm.execution.streams import Item
from gpuwm.images import inside, sniff
from gpuwm.jobs.embed.annotations import Request, Screened
from gpuwm.jobs.embed.member_references import updated_member, with_links_updated, with_sidecars_updated
from gpuwm.jobs.embed.outcome import Outcome
from gpuwm.jobs.embed.rows import Rows
from gpuwm.jobs.embed.scopes import ContainerScope, LooseFile, Scope
from gpuwm.pipeline.embedding import Marked

_SKIPPED = "--skip names it, or --only does not"
_KNOWN_BY_NAME = (referrers.Role.LOG, referrers.Role.INDEX, referrers.Role.SEAL)
_IN_DRY_RUN = Marked(id=None, psnr=0, pixels=0)


@dataclasses.dataclass(frozen=True)
class Policy:
    patterns: Patterns
    format: str
    label: str
    omit: bool
    strict: bool
    is_single: bool  # the source is one file. If that is a picture, it is marked whatever it looks like
    dry: bool

    @property
    def omits_unknown(self) -> bool:
        return self.omit and self.strict


class _Step(NamedTuple):
    member: Member
    rule: str | None  # the flag whose pattern decides about it
    classified: Classified | None = None
    fault: PictureError | None = None


Answers = Callable[[Iterable[Item[_Step, Request]]], Iterator[tuple[_Step, Screened | PictureError | None]]]


class Rewriter:
    def __init__(self, policy: Policy, answers: Answers) -> None:
        self._policy, self._answers = policy, answers

    def outcomes(self, members: Iterable[AnyMember], scope: Scope) -> Iterator[tuple[AnyMember, Outcome]]:
        for step, answer in self._answers(self._item(member, scope) for member in members):
            yield step.member, self._outcome(step, answer, scope)  # type: ignore[misc]

    def _item(self, member: Member, scope: Scope) -> Item[_Step, Request]:
        """Classify a member, and if it is a picture to mark, ask for that."""
        source = joined(scope.source, member.name)
        rule = self._policy.patterns.rule(source)
        size = member.blob.size if member.blob else 0
        fault = member.fault if isinstance(member, LooseFile) else None
        if isinstance(member, LooseFile) and member.file.unopened and member.blob:
            fault = _not_opened(member.file.unopened, temporary=False)
        if rule == causes.EXCLUDE or fault:
            return Item(_Step(member, rule, fault=fault), None, size)
        try:
            classified, request = classify(member, scope.allowance(member), scope.depth), None
            if classified.kind is Kind.PICTURE and rule != causes.SKIP and member.blob:
                is_named_by_user = rule is not None or (self._policy.is_single and scope.depth == 0)
                request = Request(
                    data=picture_bytes(member.blob),
                    source=source,
                    claimed=member.claimed,
                    may_be_annotation=not is_named_by_user,
                    jpeg_beside=scope.has_jpeg_beside(member),
                )
        except (Damaged, ReadError, PictureError) as error:
            return Item(_Step(member, rule, fault=_as_fault(error, scope)), None, size)
        return Item(_Step(member, rule, classified), request, size)

    def _outcome(self, step: _Step, answer: Screened | PictureError | None, scope: Scope) -> Outcome:
        member, rule, classified, fault = step
        if answer is not None:
            return self._picture(member, Screened(answer) if isinstance(answer, PictureError) else answer, scope)
        if rule == causes.EXCLUDE:
            return Outcome.left_out(rule, "--exclude names it", has_row=sniff.has_picture_name(member.claimed))
        if fault:
            return self._unmarked(member, fault, scope, rule)
        assert classified is not None
        if classified.container:
            return self._container(member, classified.container, scope, rule)
        if classified.kind is Kind.KEY:
            return Outcome.left_out(causes.KEY, "a key file", has_row=False)
        if classified.kind is Kind.HISTORY:
            return Outcome.left_out(causes.HISTORY, "version history, which holds the originals", has_row=False)
        if classified.kind is Kind.HOLDS_KEY:
            return Outcome.left_out(causes.SECRET, "a key is written in it; take that out")
        if classified.kind in (Kind.UNOPENED, Kind.PICTURE):  # a picture comes here if it is skipped
            return self._unmarked(member, _not_opened(classified.reason, classified.temporary), scope, rule)
        if classified.kind is Kind.UNKNOWN:
            return self._unknown(member, scope, rule)
        return self._other(member, scope)

    def _picture(self, member: Member, screened: Screened, scope: Scope) -> Outcome:
        if screened.annotation_if_paired and (photo := scope.photo_beside(member, screened.shape)):
            reason = f"{screened.annotation_if_paired}, and {photo} has its stem and size"
            return self._unmarked(member, PictureError(reason, cause=causes.ANNOTATION), scope)
        if isinstance(screened.outcome, PictureError):
            return self._unmarked(member, screened.outcome, scope)
        name = scope.marked_name(member)
        if not member.name and name != member.claimed:
            reason = "converted, it would not match the name of its compressed file; use --format keep"
            return self._unmarked(member, PictureError(reason), scope)
        marked = screened.outcome or _IN_DRY_RUN
        replacement = Replacement(name, Held(marked.data))
        if not screened.unmarked_inside:
            return Outcome(replacement, marked=marked)
        reason = f"it holds {screened.unmarked_inside} further unmarked frames, pictures or videos"
        if not self._policy.omit:
            return Outcome(
                replacement, cause=causes.INSIDE, reason=reason, marked=marked, unmarked_inside=screened.unmarked_inside
            )
        stripped = inside.without_copies(marked.data or picture_bytes(member.blob or Held(b"")))
        if stripped is None:
            return Outcome.left_out(causes.UNMARKABLE, f"{reason}, which cannot be taken out")
        return Outcome(Replacement(name, Held(stripped)), cause=causes.STRIPPED, reason=reason, marked=marked)

    def _unmarked(self, member: Member, error: PictureError, scope: Scope, rule: str | None = None) -> Outcome:
        copy = Replacement(scope.copied_name(member), member.blob)
        if error.cause in (causes.UNREADABLE, causes.FOREIGN):
            return Outcome.of_error(error, copy=None)
        if rule == causes.SKIP:
            return Outcome(copy, cause=causes.SKIP, reason=_SKIPPED)
        if error.cause in (causes.DAMAGED, causes.LIMIT):  # what could not be looked at may be a key
            return Outcome.left_out(error.cause, f"{error}; no copy of it was written")
        is_kept = error.cause == causes.ANNOTATION or not self._policy.omit
        return Outcome.of_error(error, copy if is_kept else None)

    def _unknown(self, member: Member, scope: Scope, rule: str | None) -> Outcome:
        """Its name may show that it describes another file, which settles what it is."""
        if (as_other := self._other(member, scope)).role in _KNOWN_BY_NAME or as_other.cause != causes.OTHER:
            return as_other
        copy = Replacement(scope.copied_name(member), member.blob)
        if rule == causes.SKIP:
            return Outcome(copy, cause=causes.SKIP, reason=_SKIPPED)
        reason = "it is of an unknown kind, so it may hold pictures"
        return Outcome(None if self._policy.omits_unknown else copy, cause=causes.UNKNOWN, reason=reason)

    def _other(self, member: Member, scope: Scope) -> Outcome:
        """Copy what is no picture, but note or update what refers to one."""
        copy = Replacement(scope.copied_name(member), member.blob, member.link)
        copied = Outcome.no_picture(copy)
        is_file = member.blob is not None and member.row is None
        if not is_file or self._policy.patterns.skips(joined(scope.source, member.name)):
            return copied
        assert member.blob is not None
        if scope.states_a_digest(member):
            return copied._replace(role=referrers.Role.SIDECAR)
        role = referrers.role_of(member.name or member.claimed, member.blob, converting=self._policy.format != "keep")
        if role is None or not isinstance(scope, ContainerScope):
            return copied._replace(role=role)
        if role is referrers.Role.FACTS and member.blob.size <= LARGEST_SIDECAR:
            return copied._replace(role=role)  # it may refer only to its own sample
        return updated_member(member, role, copy, scope)

    def _container(self, member: Member, container: Container, outer: Scope, rule: str | None) -> Outcome:
        policy = self._policy
        rows = Rows(policy.patterns, policy.label)
        scope = ContainerScope(container, member, outer, policy.format, policy.patterns, policy.dry)
        changed = False

        def transform(members: Iterable[AnyMember]) -> Iterator[tuple[AnyMember, Replacement | None]]:
            nonlocal changed
            outcomes = self.outcomes(members, scope)
            if container.holds_files:
                outcomes = with_sidecars_updated(outcomes, scope)
                outcomes = with_links_updated(outcomes, scope, converting=policy.format != "keep")
            for inner, outcome in outcomes:
                rows.add(inner, outcome, scope)
                changed |= outcome.replacement != Replacement.keeping(inner)
                yield inner, outcome.replacement

        def write(target: IO[bytes]) -> bool:
            if policy.dry:
                for _ in transform(container.members()):
                    pass
            else:
                container.rewrite(target, transform)
            return changed and not container.emptied

        try:
            blob = outer.hold(member, write)
        except NotOpened as error:
            return self._unmarked(member, _not_opened(str(error), error.temporary), outer, rule)
        except (Damaged, ReadError) as error:
            return self._unmarked(member, _as_fault(error, outer), outer, rule)
        replacement = None if container.emptied else Replacement(outer.copied_name(member), blob or member.blob)
        outcome = Outcome.no_picture(replacement)._replace(temporary=rows.temporary, members=rows)
        is_plain_table = blob is None and not container.holds_files and outer.depth == 0 and not rows.has_rows
        if is_plain_table and not policy.patterns.skips(member.name):
            start = "".join(itertools.islice(container.as_text(), 2))
            if may_refer(start, converting=policy.format != "keep"):
                return outcome._replace(role=referrers.Role.FACTS)
        return outcome


def _not_opened(what: str, temporary: bool) -> PictureError:
    return PictureError(f"{what}, so it was not opened", temporary, causes.CONTAINER)


def _as_fault(error: Exception, scope: Scope) -> PictureError:
    if isinstance(error, ReadError):
        if scope.depth:  # then all of the outermost file is in doubt
            raise error
        return unreadable(error)
    return PictureError(str(error), cause=getattr(error, "cause", causes.DAMAGED))
