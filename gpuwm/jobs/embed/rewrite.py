"""The one loop that writes a folder or a container again, and the decision on what takes each member's place."""

from __future__ import annotations

import itertools
import logging
import posixpath
from collections.abc import Sequence
from contextlib import ExitStack, closing
from functools import cache
from typing import Any, NamedTuple, Protocol

from gpuwm import causes
from gpuwm.datasets import names
from gpuwm.datasets.blobs import Held, Spool
from gpuwm.datasets.container_kinds import ARRAYS, HDF5
from gpuwm.datasets.containers.base import Container, Damaged, Member, NotOpened, Replacement
from gpuwm.datasets.contents.classify import Classified, IsNamed, Kind, classify, joined, picture_bytes, unreadable
from gpuwm.datasets.patterns import MARK, ArrayFormat
from gpuwm.datasets.references.referrers import Role
from gpuwm.datasets.stores.store import ReadError
from gpuwm.errors import PictureError, printable
from gpuwm.execution.worker import Item, Worker
from gpuwm.images import inside, sniff
from gpuwm.jobs.embed.levels import Inside, Level, LooseFile, not_opened
from gpuwm.jobs.embed.options import Copy, EmbedJob, NewContainer
from gpuwm.jobs.embed.outcomes import Outcome, Rows
from gpuwm.jobs.embed.references import (
    MemberChanges,
    RefersToMembers,
    has_telling_rows,
    role_of_file,
    with_references_followed,
)
from gpuwm.pipeline.embedding import Marked, MarkNotHeld
from gpuwm.pipeline.files import Clues, FileResult, FileToMark, seems_an_annotation

_SKIPPED = "--skip names it, or --only does not"
_KNOWN_BY_NAME = (Role.LOG, Role.INDEX, Role.SEAL)
_JUDGED_OF_AN_ARRAY = 7
_BREAKS_SIGNATURE = "it has a C2PA signature, which no longer holds"
_IN_DRY_RUN = Marked(id=None, psnr=0, pixels=0)


class Judged(NamedTuple):
    member: Member
    level: Level
    rule: str | None  # the flag whose pattern decides about it
    classified: Classified | None = None
    fault: PictureError | None = None

    @property
    def source(self) -> str:
        return joined(self.level.source, self.member.name)


class LevelWriter(Protocol):
    """It takes what becomes of each member of one level, for one copy."""

    def add(self, member: Any, outcome: Outcome) -> None: ...


class Rewriter:
    def __init__(self, worker: Worker[Any, FileToMark, FileResult, Any], job: EmbedJob, copies: Sequence[Copy]) -> None:
        self._worker = worker
        self._job = job
        self._options = job.options
        self._copies = copies
        self._labels = [] if job.options.dry_run else [copy.label for copy in copies]

    def rewrite(self, level: Level, writers: Sequence[LevelWriter]) -> None:
        """Each stage draws on the one before, and those with threads run ahead within their limits."""
        judged = (self._judge(member, level) for member in level.members())
        with closing(self._worker.answers(judged)) as marked:
            decided = ((each.member, self._decide(each, result)) for each, result in marked)
            for member, outcomes in with_references_followed(decided, level, self._job):
                for writer, outcome in zip(writers, outcomes, strict=True):
                    writer.add(member, outcome)

    def _judge(self, member: Member, level: Level) -> Item[Judged, FileToMark]:
        """Classify a member, and if it is a picture to mark, ask for that."""
        source = joined(level.source, member.name)
        rule = self._options.patterns.rule(source)
        fault = member.fault if isinstance(member, LooseFile) else None
        if rule == causes.EXCLUDE or fault:
            return Judged(member, level, rule, fault=fault), None, member.size
        request = None
        try:
            classified = classify(member, level.allowance(member), level.depth, is_named=self._marks_within(source))
            if classified.container and classified.container.holds_samples:
                self._check_array(classified.container, source)
            if classified.kind is Kind.PICTURE and rule != causes.SKIP and member.blob:
                is_named = rule is not None or (self._job.is_single and level.depth == 0)
                if isinstance(level, Inside) and level.container.holds_arrays:
                    is_named = any(map(self._options.patterns.marks_itself, (source, posixpath.dirname(source))))
                clues = clues_of(source, member.claimed, not is_named, level.has_jpeg_beside(member))
                request = FileToMark(picture_bytes(member.blob), source, self._labels, clues)
        except (Damaged, ReadError, PictureError) as error:
            return Judged(member, level, rule, fault=_as_fault(error, level)), None, member.size
        return Judged(member, level, rule, classified), request, member.size

    def _marks_within(self, source: str) -> IsNamed | None:
        patterns = self._options.patterns

        def stated(name: str) -> ArrayFormat | None:
            own = joined(source, name)
            return patterns.array_format(own) if patterns.rule(own) == MARK else None

        return stated if patterns.has(MARK) else None

    def _check_array(self, array: Any, source: str) -> None:
        """One that is not named itself may be masks or depth. Its first few pictures speak for all."""
        if not self._options.patterns.marks_itself(source):
            first = [each.blob.read() for each in itertools.islice(array.members(), _JUDGED_OF_AN_ARRAY)]
            if 2 * sum(seems_an_annotation(each, clues_of(source, "")) for each in first) > len(first):
                raise PictureError("it seems to be an array of annotations", cause=causes.ANNOTATION)
        if self._options.dry_run:
            logging.getLogger("gpuwm").info("%s: it is taken to have %s", printable(source), array.assumed)

    def _decide(self, judged: Judged, result: FileResult | PictureError | None) -> list[Outcome]:
        """Return what takes its place in each copy. Only pictures and containers differ between copies."""
        if isinstance(result, FileResult):
            outcomes = zip(self._copies, self._picture(judged, result), strict=True)
            return [copy.fitted(judged, outcome, result) for copy, outcome in outcomes]
        if judged.classified and judged.classified.container:
            try:
                return self._container(judged, judged.classified.container)
            except NotOpened as error:
                result = not_opened(str(error), error.temporary)
            except (Damaged, ReadError) as error:
                result = _as_fault(error, judged.level)
        outcome = self._unmarked(judged, result) if result else self._without_pictures(judged)
        return [outcome] * len(self._copies)

    def _container(self, judged: Judged, container: Container) -> list[Outcome]:
        """It is unpacked once for all copies, unless a text in it has values that must first be worked out."""
        level = Inside(container, judged.member, judged.level, self._job)
        left = container.allowance.left
        try:
            return self._written_again(judged, level, [MemberChanges(self._job, level)] * len(self._copies))
        except RefersToMembers:
            changes = [MemberChanges(self._job, level) for _ in self._copies]
            with container.allowance.for_another_pass():  # marking again gives the same bytes
                self.rewrite(level, changes)
            for own in changes:
                own.update_referrers()
            container.allowance.left = left
            return self._written_again(judged, level, changes)

    def _written_again(self, judged: Judged, level: Inside, changes: Sequence[MemberChanges]) -> list[Outcome]:
        name = judged.level.copied_name(judged.member)
        with ExitStack() as stack:
            writers = []
            for copy, own in zip(self._copies, changes, strict=True):
                is_loose = level.depth == 1 and not self._options.dry_run
                new = stack.enter_context(copy.writing(name, judged.member)) if is_loose else NewContainer(Spool())
                writers.append(stack.enter_context(closing(_ContainerWriter(self._job, level, copy.label, new, own))))
            self.rewrite(level, writers)
            for writer in writers:
                writer.finish()
        return [writer.outcome(name) for writer in writers]

    def _picture(self, judged: Judged, result: FileResult) -> list[Outcome]:
        member, level = judged.member, judged.level
        refusal, if_paired, shape = result.screened
        if if_paired and (photo := level.photo_beside(member, shape)):
            refusal = PictureError(f"{if_paired}, and {photo} has its stem and size", cause=causes.ANNOTATION)
        name = "" if refusal else level.marked_name(member)
        if not refusal and not member.name and name != member.claimed:
            refusal = PictureError("converted, it would not match the name of its compressed file; use --format keep")
        if refusal:
            return [self._unmarked(judged, refusal)] * len(self._copies)
        outcomes = []
        for marked in result.copies or [_IN_DRY_RUN] * len(self._copies):
            if isinstance(marked, MarkNotHeld):  # a destination keeps the settings that it was begun with
                outcomes.append(self._unmarked(judged, PictureError(f"{marked}, with a new destination")))
            elif isinstance(marked, PictureError):
                outcomes.append(self._unmarked(judged, marked))
            elif result.is_signed and not result.unmarked_inside:
                outcomes.append(self._with_broken_signature(name, marked))
            elif result.unmarked_inside:
                outcomes.append(self._with_further_pictures(member, name, marked, result.unmarked_inside))
            else:
                cause = causes.SMALL if marked.has_only_fingerprint else None
                outcomes.append(Outcome(Replacement(name, Held(marked.data)), cause, marked=marked))
        return outcomes

    def _with_broken_signature(self, name: str, marked: Marked) -> Outcome:
        if self._options.omits_unmarked and marked.data and (stripped := inside.without_copies(marked.data)):
            return Outcome(
                Replacement(name, Held(stripped)), causes.STRIPPED, "it had the parts of a C2PA signature", marked
            )
        return Outcome(Replacement(name, Held(marked.data)), causes.STALE, _BREAKS_SIGNATURE, marked)

    def _with_further_pictures(self, member: Member, name: str, marked: Marked, count: int) -> Outcome:
        reason = f"it holds {count} further unmarked frames, pictures or videos"
        if not self._options.omits_unmarked:
            return Outcome(Replacement(name, Held(marked.data)), causes.INSIDE, reason, marked, unmarked_inside=count)
        stripped = inside.without_copies(marked.data or picture_bytes(member.blob or Held(b"")))
        if stripped is None:
            return Outcome.left_out(causes.UNMARKABLE, f"{reason}, which cannot be taken out")
        return Outcome(Replacement(name, Held(stripped)), causes.STRIPPED, reason, marked)

    def _unmarked(self, judged: Judged, error: PictureError) -> Outcome:
        if error.cause in (causes.UNREADABLE, causes.FOREIGN):
            return Outcome.of_error(error, copy=None)
        if judged.rule == causes.SKIP:
            return Outcome(_as_it_is(judged), cause=causes.SKIP, reason=_SKIPPED)
        if error.cause in (causes.DAMAGED, causes.LIMIT):  # what could not be looked at may be a key
            return Outcome.left_out(error.cause, f"{error}; no copy of it was written")
        is_kept = error.cause == causes.ANNOTATION or not self._options.omits_unmarked
        return Outcome.of_error(error, _as_it_is(judged) if is_kept else None)

    def _without_pictures(self, judged: Judged) -> Outcome:
        member, _, rule, classified, fault = judged
        if rule == causes.EXCLUDE:
            return Outcome.left_out(rule, "--exclude names it", has_row=sniff.has_picture_name(member.claimed))
        if fault:
            return self._unmarked(judged, fault)
        assert classified is not None
        if classified.kind is Kind.KEY:
            return Outcome.left_out(causes.KEY, "a key file", has_row=False)
        if classified.kind is Kind.HISTORY:
            return Outcome.left_out(causes.HISTORY, "version history, which holds the originals", has_row=False)
        if classified.kind is Kind.HOLDS_KEY:
            return Outcome.left_out(causes.SECRET, "a key is written in it; take that out")
        if classified.kind in (Kind.UNOPENED, Kind.PICTURE):  # a picture comes here if it is skipped
            return self._unmarked(judged, _why_unopened(judged, classified))

        role = None
        if member.blob and member.row is None and not self._options.patterns.skips(judged.source):
            role = role_of_file(member.name or member.claimed, member.blob, self._job.is_converting)
        if classified.kind is not Kind.UNKNOWN or role in _KNOWN_BY_NAME:
            return Outcome.no_picture(_as_it_is(judged))._replace(role=role)
        if rule == causes.SKIP:
            return Outcome(_as_it_is(judged), cause=causes.SKIP, reason=_SKIPPED)
        reason = "it is of an unknown kind, so it may hold pictures"
        return Outcome(None if self._options.omits_unknown else _as_it_is(judged), cause=causes.UNKNOWN, reason=reason)


class _ContainerWriter:
    """One container for one copy. Its rows count only once all of it is written."""

    def __init__(self, job: EmbedJob, level: Inside, label: str, new: NewContainer, changes: MemberChanges) -> None:
        self._job = job
        self._level = level
        self._new = new
        self._changes = changes
        self._rows = Rows(job.options.patterns, label)
        self._writer = None if job.options.dry_run else level.container.writer(new.blob.file)
        self._is_changed = False

    def add(self, member: Member, outcome: Outcome) -> None:
        if outcome.role:
            outcome = self._changes.updated(member, outcome.role)
            self._rows.has_referrers |= outcome.cause != causes.STALE
        self._rows.add(member, outcome, self._level)
        if outcome.replacement != Replacement.keeping(member):
            self._is_changed = True
            if outcome.cause == causes.OTHER and outcome.replacement:
                self._level.has_fixed_layout = False
        if self._writer and not outcome.is_written:
            self._writer.add(member, outcome.replacement)

    def finish(self) -> None:
        if self._writer:
            self._writer.finish()
            self._new.is_kept = self._is_changed and not self._writer.emptied
            self._new.has_fixed_layout = self._level.has_fixed_layout and self._writer.has_fixed_layout
        else:
            self._new.is_kept = self._is_changed

    def close(self) -> None:
        if self._writer:
            self._writer.close()

    def outcome(self, name: str) -> Outcome:
        """It stays as it was if nothing changed, and goes if nothing is left."""
        rows = self._rows
        new = self._new
        source = self._level.member.blob
        rows.has_referrers |= has_telling_rows(self._level, self._job, is_plain=not self._is_changed)
        waits = rows.has_referrers and not self._is_changed and not rows.has_rows and self._level.depth == 1
        is_empty = self._writer is not None and self._writer.emptied
        outcome = Outcome.no_picture(None if is_empty else Replacement(name, new.blob if new.is_kept else source))
        return outcome._replace(
            temporary=rows.temporary, members=rows, role=Role.VALUES if waits else None, written=new.written
        )


def clues_of(source: str, claimed: str, may_be_annotation: bool = True, jpeg_beside: bool = False) -> Clues:
    return _clues(may_be_annotation, names.annotation_word(source), jpeg_beside, sniff.has_picture_name(claimed))


@cache  # there are few, so pictures share them
def _clues(may_be_annotation: bool, word: str | None, jpeg_beside: bool, has_picture_name: bool) -> Clues:
    return Clues(may_be_annotation, word, word in names.COLOUR_ANNOTATION_WORDS, jpeg_beside, has_picture_name)


def _why_unopened(judged: Judged, classified: Classified) -> PictureError:
    reason = classified.reason
    if judged.rule == MARK and reason in (f"it is {ARRAYS}", f"it is {HDF5}"):  # so --mark is no advice to give
        reason = "it holds no array that can be marked"
    if reason.startswith("it is an array") and (word := names.annotation_word(judged.source)):
        return PictureError(f"it seems to be an array of annotations: its name says '{word}'", cause=causes.ANNOTATION)
    return not_opened(reason, classified.temporary)


def _as_it_is(judged: Judged) -> Replacement:
    return Replacement(judged.level.copied_name(judged.member), judged.member.blob, judged.member.link)


def _as_fault(error: Exception, level: Level) -> PictureError:
    if isinstance(error, ReadError):
        if level.depth:  # then all of the outermost file is in doubt
            raise error
        return unreadable(error)
    return PictureError(str(error), cause=getattr(error, "cause", causes.DAMAGED))
