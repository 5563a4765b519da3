"""Marking one unit: its outputs, and then its part of the manifest."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple

from gpuwm import causes
from gpuwm.datasets.blobs import Held
from gpuwm.datasets.containers.base import Replacement
from gpuwm.datasets.contents.classify import is_history, loose_blob, unreadable
from gpuwm.datasets.records.manifest import Done, Manifest
from gpuwm.datasets.references.referrers import Role
from gpuwm.datasets.stores.store import ReadError, Store
from gpuwm.errors import PictureError
from gpuwm.execution.plan import File, Unit
from gpuwm.execution.process import Notify
from gpuwm.execution.worker import Allocation, Worker
from gpuwm.jobs.embed.annotations import Request, Screened, Screener
from gpuwm.jobs.embed.outcome import Outcome
from gpuwm.jobs.embed.rewriting import Policy, Rewriter
from gpuwm.jobs.embed.rows import Rows
from gpuwm.jobs.embed.scopes import AlreadyWritten, FolderScope, LooseFile
from gpuwm.jobs.embed.tally import Tally
from gpuwm.pipeline.embedding import Embedder
from gpuwm.pipeline.settings import Recipe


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


class EmbedWorker(Worker[EmbedJob, Request, Screened, UnitResult]):
    def __init__(self, job: EmbedJob, allocation: Allocation, notify: Notify) -> None:
        super().__init__(job, allocation, notify)
        self._screener = Screener(
            Embedder(job.recipe.key, job.recipe.settings, self.backend), self.sharing, job.policy.dry
        )
        self._rewriter, self._delivery = Rewriter(job.policy, self.answers), Delivery(job)

    def process(self, requests: list[Request]) -> list[Screened | PictureError]:
        return self._screener.process(requests)

    def work(self, unit: Unit) -> UnitResult:
        return self._delivery.deliver(
            unit, self._rewriter.outcomes(map(self._delivery.load, unit), self._delivery.scope)
        )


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
        )
