"""Deciding what takes each member's place, in a folder and in containers at any depth."""

from __future__ import annotations

import dataclasses
import itertools
import posixpath
from collections.abc import Callable, Iterable, Iterator
from typing import IO, NamedTuple

from gpuwm.batch.lanes import Item
from gpuwm.batch.records import Outcome, Records
from gpuwm.batch.scopes import ContainerScope, LooseFile, Scope
from gpuwm.batch.screening import Request, Screened
from gpuwm.batch.tally import HISTORY, INSIDE, KEY, OTHER, STRIPPED
from gpuwm.datasets import referrers
from gpuwm.datasets.blobs import Held
from gpuwm.datasets.choice import EXCLUDE, SKIP, Choice
from gpuwm.datasets.containers.base import AnyMember, Container, Damaged, Member, Replacement, StaysShut
from gpuwm.datasets.digests import HEX_DIGEST, LARGEST_SIDECAR, refreshed
from gpuwm.datasets.links import Links
from gpuwm.datasets.sorting import Kind, Sorted, joined, picture_bytes, sort, unreadable
from gpuwm.datasets.store import ReadError
from gpuwm.errors import PictureError
from gpuwm.images import inside, sniff
from gpuwm.pipeline.embedding import Marked

_LARGEST_SAMPLE = 16  # members


@dataclasses.dataclass(frozen=True)
class Policy:
    choice: Choice
    format: str
    label: str
    omit: bool
    is_single: bool  # the source is one file. If that is a picture, it is marked whatever it looks like
    dry: bool


class _Step(NamedTuple):
    member: Member
    rule: str | None
    sorted: Sorted | None
    fault: PictureError | None = None


Answers = Callable[[Iterable[Item[_Step, Request]]], Iterator[tuple[_Step, Screened | PictureError | None]]]


class Rewriter:
    def __init__(self, policy: Policy, answers: Answers) -> None:
        self._policy, self._answers = policy, answers

    def outcomes(self, members: Iterable[AnyMember], scope: Scope) -> Iterator[tuple[AnyMember, Outcome]]:
        for step, answer in self._answers(self._item(member, scope) for member in members):
            yield step.member, self._outcome(step, answer, scope)  # type: ignore[misc]

    def _item(self, member: Member, scope: Scope) -> Item[_Step, Request]:
        source = joined(scope.source, member.name)
        rule, size = self._policy.choice.rule(source), member.blob.size if member.blob else 0
        fault = member.fault if isinstance(member, LooseFile) else None
        if rule == EXCLUDE or fault:
            return Item(_Step(member, rule, None, fault), None, size)
        try:
            sorted, request = sort(member, scope.allowance(member), scope.depth), None
            if sorted.kind is Kind.PICTURE and rule != SKIP and member.blob:
                guess = rule is None and not (self._policy.is_single and scope.depth == 0)
                request = Request(
                    picture_bytes(member.blob), source, member.claimed, guess, scope.has_jpeg_beside(member)
                )
        except (Damaged, ReadError, PictureError) as error:
            return Item(_Step(member, rule, None, _as_fault(error, scope)), None, size)
        return Item(_Step(member, rule, sorted), request, size)

    def _outcome(self, step: _Step, answer: Screened | PictureError | None, scope: Scope) -> Outcome:
        member, rule, sorted, fault = step
        if answer is not None:
            return self._picture(member, answer, scope)
        if rule == EXCLUDE:
            return Outcome(None, EXCLUDE, "--exclude names it", has_row=sniff.has_picture_name(member.claimed))
        if fault or sorted is None:
            return self._unmarked(member, fault or PictureError(""), scope, rule)
        if sorted.container:
            return self._container(member, sorted.container, scope, rule)
        if sorted.kind is Kind.KEY:
            return Outcome(None, KEY, "a key file", has_row=False)
        if sorted.kind is Kind.HISTORY:
            return Outcome(None, HISTORY, "version history, which holds the originals", has_row=False)
        if sorted.kind is Kind.HOLDS_KEY:
            return Outcome(None, "secret", "a key is written in it; take that out")
        if sorted.kind is not Kind.OTHER or (isinstance(member, LooseFile) and member.file.shut):
            reason = f"{sorted.reason or 'it is part of arrays shaped like pictures'}, and stays shut"
            return self._unmarked(member, PictureError(reason, sorted.temporary, "container"), scope, rule)
        return self._other(member, scope)

    def _picture(self, member: Member, answer: Screened | PictureError, scope: Scope) -> Outcome:
        outcome, data_if_paired, shape, count = Screened(answer) if isinstance(answer, PictureError) else answer
        if data_if_paired and (photo := scope.photo_beside(member, shape)):
            outcome = PictureError(f"{data_if_paired}, and {photo} has its stem and size", cause="data")
        if isinstance(outcome, PictureError):
            return self._unmarked(member, outcome, scope, None)
        name = scope.marked_name(member)
        if not member.name and name != member.claimed:
            reason = "converting it would make the name of its compressed file untrue; use --format keep"
            return self._unmarked(member, PictureError(reason), scope, None)
        data = outcome.data if outcome else b""
        reason = f"it holds {count} further unmarked frames, pictures or videos" if count else ""
        if count and self._policy.omit:
            if (bare := inside.without_copies(data or picture_bytes(member.blob or Held(b"")))) is None:
                return Outcome(None, "unmarkable", f"{reason}, which cannot be taken out")
            return Outcome(Replacement(name, Held(bare)), STRIPPED, reason, outcome or Marked(None, 0, 0))
        return Outcome(
            Replacement(name, Held(data)), INSIDE if count else None, reason, outcome or Marked(None, 0, 0), count
        )

    def _unmarked(self, member: Member, error: PictureError, scope: Scope, rule: str | None) -> Outcome:
        copy = Replacement(scope.copied_name(member), member.blob)
        if error.cause == "unreadable":
            return Outcome(None, error.cause, str(error), temporary=True)
        if rule == SKIP:
            return Outcome(copy, SKIP, "--skip names it, or --only does not")
        if error.cause in ("damaged", "limit"):  # what could not be looked at may be a key
            return Outcome(None, error.cause, f"{error}; no copy of it was written")
        kept = error.cause == "data" or not self._policy.omit
        return Outcome(copy if kept else None, error.cause, str(error), temporary=error.temporary)

    def _other(self, member: Member, scope: Scope) -> Outcome:
        copy = Replacement(scope.copied_name(member), member.blob, member.link)
        as_it_is = Outcome(copy, OTHER, has_row=False)
        if (
            member.blob is None
            or member.row is not None
            or self._policy.choice.skips(joined(scope.source, member.name))
        ):
            return as_it_is
        if scope.states_a_digest(member):
            return as_it_is._replace(role=referrers.Role.SIDECAR)
        role = referrers.role_of(member.name or member.claimed, member.blob, self._policy.format != "keep")
        if role is None or not isinstance(scope, ContainerScope):
            return as_it_is._replace(role=role)
        if role is referrers.Role.DIGESTS and member.blob.size <= LARGEST_SIDECAR:
            return as_it_is._replace(role=role)  # it may speak only of its own sample; see `_by_sample`
        return ruled(copy, referrers.rule(role, posixpath.normpath(member.claimed), member.blob, scope.listing, None))

    def _container(self, member: Member, container: Container, outer: Scope, rule: str | None) -> Outcome:
        policy, records = self._policy, Records(self._policy.choice, self._policy.label)
        scope, changed = ContainerScope(container, member, outer, policy.format, policy.choice, policy.dry), False

        def transform(members: Iterable[AnyMember]) -> Iterator[tuple[AnyMember, Replacement | None]]:
            nonlocal changed
            outcomes = self.outcomes(members, scope)
            for inner, outcome in (
                self._linked(_by_sample(outcomes, scope), scope) if container.holds_files else outcomes
            ):
                records.add(inner, outcome, scope)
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
        except StaysShut as error:
            return self._unmarked(
                member, PictureError(f"{error}, and stays shut", error.temporary, "container"), outer, rule
            )
        except (Damaged, ReadError) as error:
            return self._unmarked(member, _as_fault(error, outer), outer, rule)
        replacement = None if container.emptied else Replacement(outer.copied_name(member), blob or member.blob)
        return Outcome(replacement, OTHER, has_row=False, temporary=records.temporary, members=records)

    def _linked(
        self, outcomes: Iterable[tuple[AnyMember, Outcome]], scope: ContainerScope
    ) -> Iterator[tuple[AnyMember, Outcome]]:
        """A link follows its target's name and fate. Under --format, one that points ahead waits for the end."""
        links, waiting = Links(), []

        def followed(member: AnyMember, outcome: Outcome) -> tuple[AnyMember, Outcome]:
            target = links.followed(member.link or "")
            if target is None:
                outcome = Outcome(None, "stale", f"it is a link to {member.link}, which is left out")
            elif target != member.link:
                outcome = outcome._replace(replacement=Replacement(scope.marked_name(member), None, target))
            links.note(member.name, outcome.replacement and outcome.replacement.claimed)
            return member, outcome

        for member, outcome in outcomes:
            if member.link is None or outcome.replacement is None:
                links.note(member.name, outcome.replacement and outcome.replacement.claimed)
                yield member, outcome
            elif (
                self._policy.format != "keep"
                and links.followed(member.link) == member.link
                and sniff.has_picture_name(member.link)
            ):
                waiting.append((member, outcome))
            else:
                yield followed(member, outcome)
        yield from itertools.starmap(followed, waiting)


def ruled(copy: Replacement, ruling: referrers.Ruling) -> Outcome:
    replacement = copy._replace(blob=ruling.blob) if ruling.blob else None
    return Outcome(replacement, "stale", ruling.stale) if ruling.stale else Outcome(replacement, OTHER, has_row=False)


def _by_sample(
    outcomes: Iterable[tuple[AnyMember, Outcome]], scope: ContainerScope
) -> Iterator[tuple[AnyMember, Outcome]]:
    """Keep true a checksum that a sample's own side file gives of its picture."""
    for _, group in itertools.groupby(outcomes, lambda pair: _sample_key(pair[0].name)):
        while sample := list(itertools.islice(group, _LARGEST_SAMPLE)):
            pictures = [(m.blob, o.replacement.blob) for m, o in sample if o.marked and o.replacement]
            for member, outcome in sample:
                if (
                    outcome.cause == OTHER
                    and (copy := outcome.replacement)
                    and (blob := member.blob)
                    and not outcome.members
                ):
                    text = blob.read() if pictures and blob.size <= LARGEST_SIDECAR else b""
                    pairs = (
                        [(old.read(), new.read()) for old, new in pictures if old and new]
                        if HEX_DIGEST.search(text)
                        else []
                    )
                    if pairs and (fresh := refreshed(text, pairs)) != text:
                        outcome = outcome._replace(replacement=copy._replace(blob=Held(fresh)))
                    elif outcome.role and not pictures:
                        ruling = referrers.rule(
                            outcome.role, posixpath.normpath(member.claimed), blob, scope.listing, None
                        )
                        outcome = ruled(copy, ruling)
                yield member, outcome


def _sample_key(name: str) -> tuple[str, str]:
    folder, _, base = name.rpartition("/")
    return folder, base.partition(".")[0]


def _as_fault(error: Exception, scope: Scope) -> PictureError:
    if isinstance(error, ReadError):
        if scope.depth:  # then all of the outermost file is in doubt
            raise error
        return unreadable(error)
    return PictureError(str(error), cause=getattr(error, "cause", "damaged"))
