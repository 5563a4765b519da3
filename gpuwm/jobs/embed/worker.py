"""Marking one unit: its outputs, and then its part of the manifest."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from gpuwm import causes
from gpuwm.datasets.blobs import Blob, Held, Stored, gathered
from gpuwm.datasets.containers.base import Replacement
from gpuwm.datasets.contents.classify import is_history, loose_blob, unreadable
from gpuwm.datasets.names import has_container_name
from gpuwm.datasets.records.manifest import Done, Manifest
from gpuwm.datasets.references.referrers import Role
from gpuwm.datasets.stores.local import LocalStore
from gpuwm.datasets.stores.store import Entry, ReadError, Store
from gpuwm.errors import PictureError
from gpuwm.execution.plan import File, Unit
from gpuwm.execution.process import Notify
from gpuwm.execution.worker import Allocation, Worker
from gpuwm.jobs.embed.annotations import Request, Screened, Screener
from gpuwm.jobs.embed.outcome import Outcome
from gpuwm.jobs.embed.rewriting import Policy, Rewriter
from gpuwm.jobs.embed.rows import Rows
from gpuwm.jobs.embed.scopes import AlreadyWritten, FolderScope, LooseFile
from gpuwm.jobs.embed.shared_answers import SharedAnswers
from gpuwm.jobs.embed.tally import Tally
from gpuwm.pipeline.embedding import Embedder
from gpuwm.pipeline.settings import Recipe

_PASS_BYTES = 32 << 20  # of loose files that are read once for several copies
_MOST_IN_MEMORY, _MOST_ON_DISK = 512 << 20, 4 << 30  # of such files, or of a container, times its copies


@dataclass(frozen=True)
class EmbedJob:
    recipe: Recipe
    policy: Policy
    source: Store
    target: Store | None  # None in a dry run, and so is the manifest
    manifest: Manifest | None
    names_are_fixed: bool  # the destination is one file


class Referrer(NamedTuple):
    file: File
    role: Role
    is_table: bool


class UnitResult(NamedTuple):
    tally: Tally
    done: list[Done]
    referrers: list[Referrer]  # they wait until all that they refer to is written


class EmbedWorker(Worker[Sequence[EmbedJob], Request, list[Screened], list[tuple[int, UnitResult]]]):
    """It has a job for each copy. They differ in label and destination alone."""

    def __init__(self, job: Sequence[EmbedJob], allocation: Allocation, notify: Notify) -> None:
        super().__init__(job, allocation, notify)
        embedders = [Embedder(each.recipe.key, each.recipe.settings, self.backend) for each in job]
        self._screener = Screener(embedders, self.sharing, job[0].policy.dry)
        self._deliveries = [Delivery(each) for each in job]

    def process(self, requests: list[Request]) -> list[list[Screened] | PictureError]:
        return self._screener.process(requests)

    def work(self, unit: Unit) -> list[tuple[int, UnitResult]]:
        results = []
        for files, copies in _shared_passes(unit):
            members: Iterable[LooseFile] = map(self._deliveries[0].load, files)
            if len(copies) > 1:
                members = list(map(self._fetched, members))
            shared = SharedAnswers(self.answers, copies)
            for copy in copies:
                delivery = self._deliveries[copy]
                rewriter = Rewriter(self.job[copy].policy, partial(shared.answers, copy))
                results.append((copy, delivery.deliver(files, rewriter.outcomes(members, delivery.scope))))
        return results

    def _fetched(self, member: LooseFile) -> LooseFile:
        """Download a large file once, and not for each copy."""
        if not isinstance(member.blob, Stored) or isinstance(self.job[0].source, LocalStore):
            return member
        try:
            with member.blob.open() as file:
                return LooseFile(member.name, gathered(file), file=member.file)
        except ReadError as error:
            return LooseFile(member.name, None, file=member.file, fault=unreadable(error))


def _shared_passes(unit: Unit) -> Iterator[tuple[Unit, tuple[int, ...]]]:
    """Divide a unit by the copies that lack its files, and so that what one pass holds stays small."""
    by_copies: dict[int, Unit] = {}
    for file in unit:
        by_copies.setdefault(file.wanted_by, []).append(file)
    for wanted_by, files in by_copies.items():
        copies = tuple(copy for copy in range(wanted_by.bit_length()) if wanted_by >> copy & 1)
        for part in [files] if len(copies) == 1 else _of_bounded_size(files):
            size = sum(file.entry.size for file in part)
            most = _MOST_ON_DISK if has_container_name(part[0].entry.name) else _MOST_IN_MEMORY
            at_once = max(most // max(size, 1), 1)
            yield from ((part, copies[start : start + at_once]) for start in range(0, len(copies), at_once))


def _of_bounded_size(files: Unit) -> Iterator[Unit]:
    part: Unit = []
    size = 0
    for file in files:
        if part and size + file.entry.size > _PASS_BYTES:
            yield part
            part, size = [], 0
        part.append(file)
        size += file.entry.size
    yield part


class Delivery:
    """Loose files on their way from the source to the destination."""

    def __init__(self, job: EmbedJob) -> None:
        self._job, self.scope = job, FolderScope(job.source, job.target, job.names_are_fixed)

    def load(self, file: File) -> LooseFile:
        name = file.entry.name
        if file.entry.is_empty_folder or is_history(name) or self._job.policy.patterns.rule(name) == causes.EXCLUDE:
            return LooseFile(name, None, file=file)
        try:
            return LooseFile(name, loose_blob(self._job.source, file.entry), file=file)
        except ReadError as error:
            return LooseFile(name, None, file=file, fault=unreadable(error))

    def deliver(self, identity: object, outcomes: Iterable[tuple[LooseFile, Outcome]]) -> UnitResult:
        job, result = self._job, UnitResult(Tally(), [], [])
        rows = Rows(job.policy.patterns, job.policy.label)
        with job.manifest.new_part(identity, result.done) if job.manifest else nullcontext() as part:
            for member, outcome in outcomes:
                if outcome.role:
                    result.referrers.append(Referrer(member.file, outcome.role, is_table=outcome.members is not None))
                    continue
                try:
                    self._write(member, outcome)
                except ReadError as error:
                    outcome = Outcome.of_error(unreadable(error), copy=None)
                result.done.append(self._done(member, outcome, rows))
            if part:
                rows.lines.copy_to(part)
        return result._replace(tally=rows.tally)

    def _write(self, member: LooseFile, outcome: Outcome) -> None:
        if (target := self._job.target) is None:
            return
        name, blob, _ = outcome.replacement or Replacement("", None)
        if isinstance(blob, Held):
            target.write(name, blob.data, self.scope.traits(member, bool(outcome.marked) and name != member.name))
        elif blob and not isinstance(blob, AlreadyWritten):
            with target.writing(name, self.scope.traits(member, False)) as file:
                blob.copy_to(file)
        elif (
            blob is None
            and outcome.cause in (causes.OTHER, causes.UNMARKABLE, causes.CONTAINER, causes.UNKNOWN)
            and "/" in member.name
        ):
            target.make_folder(member.name.rpartition("/")[0])  # a class keeps its number only if its folder stays

    def _done(self, member: LooseFile, outcome: Outcome, rows: Rows) -> Done:
        (name, size, stamp, *_), replacement = member.file.entry, outcome.replacement
        group, inner = rows.add(member, outcome, self.scope), outcome.members and outcome.members.tally
        blob = replacement and replacement.blob
        groups = [group] if group and group.names else inner.groups if inner else []
        digest = self._digest(replacement.claimed, blob) if replacement and blob else None
        if digest and outcome.members and self._job.manifest:
            self._job.manifest.write_members(digest, outcome.members.members)
        return Done(
            name=name,
            size=size,
            stamp=None if outcome.temporary else stamp,
            target=member.file.target,
            written=replacement.claimed if replacement and blob else None,
            written_size=blob.size if blob else 0,
            marked=inner.marked if inner else int(outcome.marked is not None),
            unmarked=inner.unmarked if inner else int(bool(group and group.is_fault and not outcome.marked)),
            changed=blob is not member.blob or (member.blob is None and outcome.cause != causes.OTHER),
            is_container=inner is not None,
            choice=self._job.policy.patterns.stamp(name, inner is not None),
            matched=sorted(inner.matched) if inner else (),
            groups=groups or (),
            sha256=digest,
        )

    def _digest(self, name: str, blob: Blob) -> str | None:
        """What was too large to hold is read back from the copy."""
        if self._job.target is None:
            return None
        try:
            return (blob if isinstance(blob, Held) else Stored(self._job.target, Entry(name, blob.size, ""))).sha256()
        except ReadError as error:
            raise self._job.target.cannot_write(name, error) from error
