"""One unit of a job, for all the copies that lack it: its loose files are written, and then recorded."""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, NamedTuple, TypeVar

from gpuwm import causes
from gpuwm.backends.base import FOR_MARKING
from gpuwm.datasets.blobs import Held
from gpuwm.datasets.container_kinds import has_container_name
from gpuwm.datasets.contents.classify import unreadable
from gpuwm.datasets.records.files import write_record
from gpuwm.datasets.records.manifest import SourceRecord
from gpuwm.datasets.stores.local import LocalStore
from gpuwm.datasets.stores.store import ReadError
from gpuwm.errors import PictureError
from gpuwm.execution.plan import Unit
from gpuwm.execution.process import Notify
from gpuwm.execution.queues import Queue
from gpuwm.execution.worker import Allocation, Item, Worker, transfer_limits
from gpuwm.jobs.embed.levels import Folder, LooseFile, load
from gpuwm.jobs.embed.options import EmbedJob
from gpuwm.jobs.embed.outcomes import Outcome, Rows
from gpuwm.jobs.embed.references import Referrer
from gpuwm.jobs.embed.rewrite import Rewriter
from gpuwm.jobs.embed.summary import Tally
from gpuwm.pipeline.embedding import Embedder
from gpuwm.pipeline.files import FileResult, FileToMark, mark_files

_MOST_IN_MEMORY = 512 << 20  # of one picture, times its copies
_MOST_IN_TMPDIR = 4 << 30  # of a container that waits for its upload, times its copies
_KEEP_THEIR_FOLDER = (causes.OTHER, causes.UNMARKABLE, causes.CONTAINER, causes.UNKNOWN)
Result = TypeVar("Result")


class UnitResult(NamedTuple):
    copy: int
    tally: Tally
    records: list[SourceRecord]
    referrers: Sequence[Referrer] = ()  # they wait until all that they refer to is written


class MarkingWorker(Worker[EmbedJob, FileToMark, FileResult, Result]):
    families = FOR_MARKING

    @staticmethod
    def core_seconds(job: EmbedJob, size: int) -> float:
        """For JPEGs, which are what a GPU speeds up. Decoding is half of the first copy's time."""
        return 0 if job.options.dry_run else size * (1 + len(job.copies)) / 200e6

    def __init__(self, job: EmbedJob, allocation: Allocation, notify: Notify) -> None:
        super().__init__(job, allocation, notify)
        self.embedder = Embedder(job.key, job.settings, self.backend)

    def process(self, requests: list[FileToMark]) -> list[FileResult | PictureError]:
        return list(mark_files(self.embedder, requests, self.sharing))

    def _answered(self, batch: list[Item[Any, FileToMark]]) -> list[tuple[Any, FileResult | PictureError | None]]:
        """The streams also hash what they mark, which would else fall to the one thread that writes a shard."""
        for judged, request, _ in batch:
            if request and request.labels:
                judged.member.blob.sha256()
        return super()._answered(batch)


class EmbedWorker(MarkingWorker[list[UnitResult]]):
    def work(self, unit: Unit) -> list[UnitResult]:
        job = self.job
        results = []
        for files, numbers in self._passes(unit):
            loaded = self.transferred(partial(load, job), files, lambda file: file.entry.size, job.source.requests)
            folder = Folder(job, loaded)
            with ExitStack() as stack:
                writers = [
                    stack.enter_context(closing(CopyWriter(job, folder, each, self.transfers))) for each in numbers
                ]
                Rewriter(self, job, [job.copies[number] for number in numbers]).rewrite(folder, writers)
                results += [writer.finish(files) for writer in writers]
        return results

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
            for start in range(0, len(numbers), at_once):
                yield files, numbers[start : start + at_once]


class CopyWriter:
    """Some loose files for one copy. Threads write them, and they become one part of its manifest."""

    def __init__(self, job: EmbedJob, folder: Folder, number: int, threads: Executor | None = None) -> None:
        """Without threads, a file is in the copy when `add` returns."""
        self._options = job.options
        self._folder = folder
        self._number = number
        self._copy = job.copies[number]
        self._rows = Rows(job.options.patterns, self._copy.label)
        self._records: list[SourceRecord] = []
        self._referrers: list[Referrer] = []
        limits = transfer_limits(self._copy.store.requests if self._copy.store else 1, len(job.copies))
        self._queue = Queue(threads, self._write_all, limits) if threads else None

    def add(self, member: LooseFile, outcome: Outcome) -> None:
        if outcome.role:
            self._referrers.append(Referrer(member.file, outcome.role, is_container=outcome.members is not None))
        elif self._queue:
            for written in self._queue.add((member, outcome), member.size):
                self._record(*written)
        else:
            self._record(*self._write(member, outcome))

    def finish(self, identity: object) -> UnitResult:
        if self._queue:
            for written in self._queue.drain():
                self._record(*written)
        if self._records and not self._options.dry_run:
            self._copy.manifest.write_part(identity, self._records, self._rows.lines)
        return UnitResult(self._number, self._rows.tally, self._records, self._referrers)

    def close(self) -> None:
        if self._queue:
            self._queue.close()

    def _write_all(self, files: list[tuple[LooseFile, Outcome]]) -> list[tuple[LooseFile, Outcome, str | None]]:
        return list(itertools.starmap(self._write, files))

    def _write(self, member: LooseFile, outcome: Outcome) -> tuple[LooseFile, Outcome, str | None]:
        """Also return the digest of the source, where that takes no pass of its own."""
        copy, new = self._copy, outcome.replacement
        if self._options.dry_run:
            return member, outcome, None
        if new is None or new.blob is None:
            if copy.store and outcome.cause in _KEEP_THEIR_FOLDER and "/" in member.name:
                copy.store.make_folder(member.name.rpartition("/")[0])  # a class keeps its number only with its folder
            return member, outcome, member.blob.sha256() if isinstance(member.blob, Held) else None
        try:
            written = outcome.written or copy.write(new.claimed, new.blob, member)
            assert written and member.blob
            if new.blob is member.blob:
                source_sha256 = written.sha256
            elif isinstance(member.blob, Held) or outcome.marked or self._options.checksum:
                source_sha256 = member.blob.sha256()
            else:
                source_sha256 = None
        except ReadError as error:
            return member, Outcome.of_error(unreadable(error), copy=None), None
        if outcome.members:
            write_record(copy.manifest.store, copy.manifest.members_file(written.sha256), {}, outcome.members.members)
        return member, outcome._replace(written=written), source_sha256

    def _record(self, member: LooseFile, outcome: Outcome, source_sha256: str | None) -> None:
        entry = member.file.entry
        new = outcome.replacement
        written = outcome.written
        group = self._rows.add(member, outcome, self._folder)
        inner = outcome.members and outcome.members.tally
        blob = new and new.blob
        record = SourceRecord(
            name=entry.name,
            size=entry.size,
            stamp=None if outcome.temporary else entry.stamp,
            target=member.file.target,
            written=new.claimed if new and blob else None,
            written_size=written.size if written else blob.size if blob else 0,
            marked=inner.marked if inner else int(outcome.marked is not None),
            unmarked=inner.unmarked if inner else int(bool(group and group.is_fault and not outcome.marked)),
            changed=blob is not member.blob or (member.blob is None and outcome.cause != causes.OTHER),
            is_container=inner is not None,
            choice=self._options.patterns.stamp(entry.name, inner is not None),
            matched=sorted(inner.matched) if inner else (),
            groups=[group] if group else (inner and inner.groups) or (),
            sha256=written.sha256 if written else None,
            written_stamp=written.stamp if written else None,
            source_sha256=source_sha256,
            date=int(time.time()),
            refers=outcome.refers or bool(outcome.members and outcome.members.has_referrers),
        )
        self._records.append(record)
