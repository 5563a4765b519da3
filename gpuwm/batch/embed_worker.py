"""Marking one unit: its outputs, and then its part of the manifest."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple

from gpuwm.batch.plan import File, Unit
from gpuwm.batch.process import Notify
from gpuwm.batch.records import Outcome, Records
from gpuwm.batch.rewriting import Policy, Rewriter
from gpuwm.batch.scopes import FolderScope, LooseFile, Written
from gpuwm.batch.screening import Request, Screened, Screener
from gpuwm.batch.tally import OTHER, Tally
from gpuwm.batch.worker import Seat, Worker
from gpuwm.datasets.blobs import Held
from gpuwm.datasets.choice import EXCLUDE
from gpuwm.datasets.containers.base import Replacement
from gpuwm.datasets.manifest import Done, Manifest
from gpuwm.datasets.referrers import Role
from gpuwm.datasets.sorting import is_history, loose_blob, unreadable
from gpuwm.datasets.store import ReadError, Store
from gpuwm.errors import PictureError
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


class Worked(NamedTuple):
    tally: Tally
    done: list[Done]
    referrers: list[tuple[File, Role]]  # they wait until all that they speak of is written


class EmbedWorker(Worker[EmbedJob, Request, Screened, Worked]):
    def __init__(self, job: EmbedJob, seat: Seat, notify: Notify) -> None:
        super().__init__(job, seat, notify)
        self._screener = Screener(
            Embedder(job.recipe.key, job.recipe.settings, self.backend), self.sharing, job.policy.dry
        )
        self._rewriter, self._delivery = Rewriter(job.policy, self.answers), Delivery(job)

    def process(self, requests: list[Request]) -> list[Screened | PictureError]:
        return self._screener.process(requests)

    def work(self, unit: Unit) -> Worked:
        return self._delivery.deliver(
            unit, self._rewriter.outcomes(map(self._delivery.load, unit), self._delivery.scope)
        )


class Delivery:
    """Loose files on their way from the source to the destination."""

    def __init__(self, job: EmbedJob) -> None:
        self._job, self.scope = job, FolderScope(job.source, job.target, job.names_are_fixed)

    def load(self, file: File) -> LooseFile:
        name = file.entry.name
        if file.entry.is_empty_folder or is_history(name) or self._job.policy.choice.rule(name) == EXCLUDE:
            return LooseFile(name, None, file=file)
        try:
            return LooseFile(name, loose_blob(self._job.source, file.entry), file=file)
        except ReadError as error:
            return LooseFile(name, None, file=file, fault=unreadable(error))

    def deliver(self, identity: object, outcomes: Iterable[tuple[LooseFile, Outcome]]) -> Worked:
        job, worked = self._job, Worked(Tally(), [], [])
        records = Records(job.policy.choice, job.policy.label)
        with job.manifest.new_part(identity, worked.done) if job.manifest else nullcontext() as rows:
            for member, outcome in outcomes:
                if outcome.role:
                    worked.referrers.append((member.file, outcome.role))
                    continue
                try:
                    self._write(member, outcome)
                except ReadError as error:
                    outcome = Outcome(None, "unreadable", str(unreadable(error)), temporary=True)
                worked.done.append(self._done(member, outcome, records))
            if rows:
                records.rows.copy_to(rows)
        return worked._replace(tally=records.tally)

    def _write(self, member: LooseFile, outcome: Outcome) -> None:
        if (target := self._job.target) is None:
            return
        name, blob, _ = outcome.replacement or Replacement("", None)
        if isinstance(blob, Held):
            target.write(name, blob.data, self.scope.traits(member, bool(outcome.marked) and name != member.name))
        elif blob and not isinstance(blob, Written):
            with target.writing(name, self.scope.traits(member, False)) as file:
                blob.copy_to(file)
        elif blob is None and outcome.cause in (OTHER, "unmarkable", "container") and "/" in member.name:
            target.make_folder(member.name.rpartition("/")[0])  # a class keeps its number only if its folder stays

    def _done(self, member: LooseFile, outcome: Outcome, records: Records) -> Done:
        (name, size, stamp, *_), replacement = member.file.entry, outcome.replacement
        group, inner = records.add(member, outcome, self.scope), outcome.members and outcome.members.tally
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
            changed=blob is not member.blob or (member.blob is None and outcome.cause != OTHER),
            is_container=inner is not None,
            choice=self._job.policy.choice.stamp(name, inner is not None),
            matched=sorted(inner.matched) if inner else (),
            groups=groups or (),
        )
