"""Deciding what takes each member's place, in a folder and in containers at any depth."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

from gpuwm import causes
from gpuwm.datasets import names
from gpuwm.datasets.blobs import Held
from gpuwm.datasets.containers.base import Container, Damaged, Member, NotOpened, Replacement
from gpuwm.datasets.contents.classify import Classified, IsNamed, Kind, classify, joined, picture_bytes, unreadable
from gpuwm.datasets.patterns import MARK
from gpuwm.datasets.references import referrers
from gpuwm.datasets.stores.store import ReadError
from gpuwm.errors import PictureError
from gpuwm.execution.queues import QueueLimits, read_ahead
from gpuwm.execution.worker import Item
from gpuwm.images import inside, sniff
from gpuwm.jobs.embed import packed_text
from gpuwm.jobs.embed.container_rewrite import ContainerRewrite
from gpuwm.jobs.embed.member_references import Settled
from gpuwm.jobs.embed.options import Copy, EmbedJob
from gpuwm.jobs.embed.outcome import Outcome
from gpuwm.jobs.embed.scopes import ContainerScope, LooseFile, Scope
from gpuwm.pipeline.embedding import Marked, MarkNotHeld
from gpuwm.pipeline.files import Clues, FileResult, FileToMark

_SKIPPED = "--skip names it, or --only does not"
_KNOWN_BY_NAME = (referrers.Role.LOG, referrers.Role.INDEX, referrers.Role.SEAL)
_READ_AHEAD = QueueLimits(group_entries=256, group_bytes=4 << 20, groups=1, bytes=8 << 20)
_IN_DRY_RUN = Marked(id=None, psnr=0, pixels=0)


class Step(NamedTuple):
    member: Any  # a Member, of the kind that was judged
    rule: str | None  # the flag whose pattern decides about it
    classified: Classified | None = None
    fault: PictureError | None = None


Mark = Callable[[Iterable[Item[Step, FileToMark]]], Iterator[tuple[Step, FileResult | PictureError | None]]]


def clues_of(source: str, claimed: str, may_be_annotation: bool = True, jpeg_beside: bool = False) -> Clues:
    return _clues(may_be_annotation, names.annotation_word(source), jpeg_beside, sniff.has_picture_name(claimed))


@cache  # there are few, so pictures share them
def _clues(may_be_annotation: bool, word: str | None, jpeg_beside: bool, has_picture_name: bool) -> Clues:
    return Clues(may_be_annotation, word, word in names.COLOUR_ANNOTATION_WORDS, jpeg_beside, has_picture_name)


class Rewriter:
    def __init__(self, job: EmbedJob, copies: Sequence[Copy], mark: Mark) -> None:
        """`mark` serves the members of containers."""
        self._job, self._options, self._copies, self._mark = job, job.options, copies, mark
        self._labels = [] if job.options.dry_run else [copy.label for copy in copies]
        self._converting = job.settings.format != "keep"

    def judge(self, member: Member, scope: Scope) -> Item[Step, FileToMark]:
        """Classify a member, and if it is a picture to mark, ask for that."""
        source = joined(scope.source, member.name)
        rule, fault, request = self._options.patterns.rule(source), None, None
        if isinstance(member, LooseFile):
            fault = _not_opened(member.file.unopened, False) if member.file.unopened and member.blob else member.fault
        if rule == causes.EXCLUDE or fault:
            return Step(member, rule, fault=fault), None, member.size
        try:
            classified = classify(member, scope.allowance(member), scope.depth, True, self._marks_within(source))
            if classified.kind is Kind.PICTURE and rule != causes.SKIP and member.blob:
                is_named_by_user = rule is not None or (self._job.is_single and scope.depth == 0)
                clues = clues_of(source, member.claimed, not is_named_by_user, scope.has_jpeg_beside(member))
                request = FileToMark(picture_bytes(member.blob), source, self._labels, clues)
        except (Damaged, ReadError, PictureError) as error:
            return Step(member, rule, fault=_as_fault(error, scope)), None, member.size
        return Step(member, rule, classified), request, member.size

    def _marks_within(self, source: str) -> IsNamed | None:
        patterns = self._options.patterns
        return (lambda name: patterns.rule(joined(source, name)) == MARK) if patterns.has(MARK) else None

    def settle(self, step: Step, result: FileResult | PictureError | None, scope: Scope) -> list[Outcome]:
        """Return what takes its place in each copy. Only pictures and containers differ between copies."""
        if isinstance(result, FileResult):
            return self._picture(step.member, result, scope)
        if step.classified and step.classified.container:
            return self._container(step.member, step.classified.container, scope, step.rule)
        outcome = self._unmarked(step.member, result, scope) if result else self._plain_outcome(step, scope)
        return [outcome] * len(self._copies)

    def _plain_outcome(self, step: Step, scope: Scope) -> Outcome:
        member, rule, classified, fault = step
        if rule == causes.EXCLUDE:
            return Outcome.left_out(rule, "--exclude names it", has_row=sniff.has_picture_name(member.claimed))
        if fault:
            return self._unmarked(member, fault, scope, rule)
        assert classified is not None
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

    def _picture(self, member: Member, result: FileResult, scope: Scope) -> list[Outcome]:
        refusal, if_paired, shape = result.screened
        if if_paired and (photo := scope.photo_beside(member, shape)):
            refusal = PictureError(f"{if_paired}, and {photo} has its stem and size", cause=causes.ANNOTATION)
        name = "" if refusal else scope.marked_name(member)
        if not refusal and not member.name and name != member.claimed:
            refusal = PictureError("converted, it would not match the name of its compressed file; use --format keep")
        if refusal:
            return [self._unmarked(member, refusal, scope)] * len(self._copies)
        outcomes = []
        for marked in result.copies or [_IN_DRY_RUN] * len(self._copies):
            if isinstance(marked, MarkNotHeld):  # a destination keeps the settings that it was begun with
                outcomes.append(self._unmarked(member, PictureError(f"{marked}, with a new destination"), scope))
            elif isinstance(marked, PictureError):
                outcomes.append(self._unmarked(member, marked, scope))
            elif result.unmarked_inside:
                outcomes.append(self._with_further_pictures(member, name, marked, result.unmarked_inside))
            else:
                cause = causes.SMALL if marked.has_only_fingerprint else None
                outcomes.append(Outcome(Replacement(name, Held(marked.data)), cause, "", marked))
        return outcomes

    def _with_further_pictures(self, member: Member, name: str, marked: Marked, count: int) -> Outcome:
        reason = f"it holds {count} further unmarked frames, pictures or videos"
        if not self._options.omits_unmarked:
            return Outcome(Replacement(name, Held(marked.data)), causes.INSIDE, reason, marked, unmarked_inside=count)
        stripped = inside.without_copies(marked.data or picture_bytes(member.blob or Held(b"")))
        if stripped is None:
            return Outcome.left_out(causes.UNMARKABLE, f"{reason}, which cannot be taken out")
        return Outcome(Replacement(name, Held(stripped)), causes.STRIPPED, reason, marked)

    def _unmarked(self, member: Member, error: PictureError, scope: Scope, rule: str | None = None) -> Outcome:
        copy = Replacement(scope.copied_name(member), member.blob)
        if error.cause in (causes.UNREADABLE, causes.FOREIGN):
            return Outcome.of_error(error, copy=None)
        if rule == causes.SKIP:
            return Outcome(copy, cause=causes.SKIP, reason=_SKIPPED)
        if error.cause in (causes.DAMAGED, causes.LIMIT):  # what could not be looked at may be a key
            return Outcome.left_out(error.cause, f"{error}; no copy of it was written")
        is_kept = error.cause == causes.ANNOTATION or not self._options.omits_unmarked
        return Outcome.of_error(error, copy if is_kept else None)

    def _unknown(self, member: Member, scope: Scope, rule: str | None) -> Outcome:
        """Its name may show that it describes another file, which settles what it is."""
        if (as_other := self._other(member, scope)).role in _KNOWN_BY_NAME or as_other.cause != causes.OTHER:
            return as_other
        copy = Replacement(scope.copied_name(member), member.blob)
        if rule == causes.SKIP:
            return Outcome(copy, cause=causes.SKIP, reason=_SKIPPED)
        reason = "it is of an unknown kind, so it may hold pictures"
        return Outcome(None if self._options.omits_unknown else copy, cause=causes.UNKNOWN, reason=reason)

    def _other(self, member: Member, scope: Scope) -> Outcome:
        """Copy what is no picture, but note or update what refers to one."""
        copy = Replacement(scope.copied_name(member), member.blob, member.link)
        copied = Outcome.no_picture(copy)
        is_file = member.blob is not None and member.row is None
        if not is_file or self._options.patterns.skips(joined(scope.source, member.name)):
            return copied
        assert member.blob is not None
        return copied._replace(role=packed_text.role_of(member.name or member.claimed, member.blob, self._converting))

    def _container(self, member: Member, container: Container, outer: Scope, rule: str | None) -> list[Outcome]:
        scope = ContainerScope(container, member, outer, self._job)
        try:
            return ContainerRewrite(self._job, self._copies, scope, self._settled).outcomes(member, outer)
        except NotOpened as error:
            return [self._unmarked(member, _not_opened(str(error), error.temporary), outer, rule)] * len(self._copies)
        except (Damaged, ReadError) as error:
            return [self._unmarked(member, _as_fault(error, outer), outer, rule)] * len(self._copies)

    def _settled(self, scope: ContainerScope) -> Iterator[Settled]:
        container = scope.container
        members = container.members_to_rewrite()
        is_large_archive = scope.depth == 1 and container.holds_files and container.blob.size > _READ_AHEAD.bytes
        if is_large_archive and not container.allowance.is_in_another_pass:
            members = read_ahead(members, lambda member: member.size, _READ_AHEAD)
        marked = self._mark(self.judge(inner, scope) for inner in members)
        return ((step.member, self.settle(step, result, scope)) for step, result in marked)


def _not_opened(what: str, temporary: bool) -> PictureError:
    return PictureError(f"{what}, so it was not opened", temporary, causes.CONTAINER)


def _as_fault(error: Exception, scope: Scope) -> PictureError:
    if isinstance(error, ReadError):
        if scope.depth:  # then all of the outermost file is in doubt
            raise error
        return unreadable(error)
    return PictureError(str(error), cause=getattr(error, "cause", causes.DAMAGED))
