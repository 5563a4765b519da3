"""Marking one unit of a job, for all the copies that lack it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

from gpuwm.backends.base import FOR_MARKING
from gpuwm.datasets.container_kinds import has_container_name
from gpuwm.datasets.stores.local import LocalStore
from gpuwm.errors import PictureError
from gpuwm.execution.plan import Unit
from gpuwm.execution.process import Notify
from gpuwm.execution.worker import Allocation, Item, Worker
from gpuwm.jobs.embed.delivery import Delivery, Receipt, UnitResult, load
from gpuwm.jobs.embed.options import EmbedJob
from gpuwm.jobs.embed.outcome import Outcome
from gpuwm.jobs.embed.rewriting import Rewriter
from gpuwm.jobs.embed.scopes import FolderScope, LooseFile
from gpuwm.pipeline.embedding import Embedder
from gpuwm.pipeline.files import FileResult, FileToMark, mark_files

_MOST_IN_MEMORY = 512 << 20  # of one picture, times its copies
_MOST_IN_TMPDIR = 4 << 30  # of a container that waits for its upload, times its copies

Settled = tuple[LooseFile, list[Outcome]]  # with an outcome for each copy


class EmbedWorker(Worker[EmbedJob, FileToMark, FileResult, list[tuple[int, UnitResult]]]):
    rewriter = Rewriter
    families = FOR_MARKING

    @staticmethod
    def core_seconds(job: EmbedJob, size: int) -> float:
        """For JPEGs, which are what a GPU speeds up. Decoding is half of the first copy's time."""
        return 0 if job.options.dry_run else size * (1 + len(job.copies)) / 200e6

    def __init__(self, job: EmbedJob, allocation: Allocation, notify: Notify) -> None:
        super().__init__(job, allocation, notify)
        self._embedder, self._scope = Embedder(job.key, job.settings, self.backend), FolderScope(job)

    def process(self, requests: list[FileToMark]) -> list[FileResult | PictureError]:
        return list(mark_files(self._embedder, requests, self.sharing))

    def _answered(self, batch: list[Item[Any, FileToMark]]) -> list[tuple[Any, FileResult | PictureError | None]]:
        """The streams also hash what they mark, which would else fall to the one thread that writes a shard."""
        for step, request, _ in batch:
            if request and request.labels:
                step.member.blob.sha256()
        return super()._answered(batch)

    def work(self, unit: Unit) -> list[tuple[int, UnitResult]]:
        return [
            each
            for files, numbers in self._passes(unit)
            for each in zip(numbers, self._deliver(files, numbers), strict=True)
        ]

    def _deliver(self, files: Unit, numbers: list[int]) -> list[UnitResult]:
        """The loop. Each stage draws on the one before, and those with threads run ahead within their limits."""
        job, scope, copies = self.job, self._scope, [self.job.copies[number] for number in numbers]
        rewriter, deliveries = self.rewriter(job, copies, self.answers), [Delivery(job, copy) for copy in copies]
        writes = copies[0].store.requests if copies[0].store else 1

        read = self.transferred(partial(load, job), files, lambda file: file.entry.size, job.source.requests)
        judged = (rewriter.judge(member, scope) for member in read)
        marked = self.answers(judged)
        settled = ((step.member, rewriter.settle(step, result, scope)) for step, result in marked)
        written = self.transferred(partial(_write, deliveries), settled, _bytes_held, writes)
        for member, results in written:
            for delivery, (outcome, receipt) in zip(deliveries, results, strict=True):
                delivery.record(member, outcome, receipt)
        return [delivery.finish(files) for delivery in deliveries]

    def _passes(self, unit: Unit) -> Iterator[tuple[Unit, list[int]]]:
        """Divide a unit by the copies that lack its files, and so that huge files are not held for all at once."""
        by_copies: dict[int, Unit] = {}
        for file in unit:
            by_copies.setdefault(file.wanted_by, []).append(file)
        for wanted_by, files in by_copies.items():
            numbers = [number for number in range(wanted_by.bit_length()) if wanted_by >> number & 1]
            largest = max(max(file.entry.size for file in files), 1)
            if not has_container_name(files[0].entry.name):
                at_once = max(_MOST_IN_MEMORY // largest, 1)
            elif isinstance(self.job.copies[0].store, LocalStore):
                at_once = len(numbers)
            else:
                at_once = max(_MOST_IN_TMPDIR // largest, 1)
            yield from ((files, numbers[start : start + at_once]) for start in range(0, len(numbers), at_once))


def _write(deliveries: list[Delivery], settled: Settled) -> tuple[LooseFile, list[tuple[Outcome, Receipt]]]:
    member, outcomes = settled
    return member, [delivery.write(member, outcome) for delivery, outcome in zip(deliveries, outcomes, strict=True)]


def _bytes_held(settled: Settled) -> int:
    member, outcomes = settled
    return member.size * len(outcomes)
