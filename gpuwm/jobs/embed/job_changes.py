"""What became of all the files of a job, read from its plan, its source and its copy."""

from __future__ import annotations

import sqlite3
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

from gpuwm.datasets.blobs import Stored
from gpuwm.datasets.container_kinds import has_container_name
from gpuwm.datasets.containers import open_container
from gpuwm.datasets.containers.base import Allowance, Container, Damaged, NotOpened
from gpuwm.datasets.database import as_blob, as_text
from gpuwm.datasets.references.changes import Change, Changes
from gpuwm.datasets.references.digests import digests_of
from gpuwm.datasets.stores.store import Entry, ReadError, Store
from gpuwm.errors import GpuwmError
from gpuwm.execution.machine import usable_cores
from gpuwm.execution.queues import QueueLimits, in_background
from gpuwm.images import sniff
from gpuwm.jobs.embed.member_changes import changes_of_members, digests_of_members, expected
from gpuwm.jobs.embed.options import Copy, EmbedJob

_Value = TypeVar("_Value")
OUTPUTS = """CREATE TABLE outputs (
    name BLOB PRIMARY KEY, written BLOB, new_size INT, changed INT, is_container INT, sha256 TEXT, source_sha256 TEXT,
    refers INT
) WITHOUT ROWID"""
_FILES = """SELECT name, size, target, written, new_size, changed, name IN (SELECT name FROM referrers)
    FROM files LEFT JOIN outputs USING (name)"""


class JobChanges(Changes):
    def __init__(self, plan: sqlite3.Connection, job: EmbedJob, copy: Copy) -> None:
        self._plan, self._job, self._copy = plan, job, copy
        super().__init__(self._files(), job.settings.format != "keep")

    def read_members(self) -> Iterator[tuple[Change, Sequence[int]]]:
        for file, container in self._containers():
            sha256, manifest = self._recorded(file, "sha256"), self._copy.manifest
            records = {each.path: each for each in manifest.members_of(sha256)} if sha256 and manifest else None
            if records and file.written != file.name:  # one file may be given another name
                records = {file.name + path.removeprefix(file.written or ""): each for path, each in records.items()}
            for member, places in _guarded(changes_of_members(self._job, container, file.name, records), file):
                yield self._as_if_written(member), places

    def read_digests(self, algorithms: Collection[str]) -> Iterator[tuple[str, dict[str, bytes]]]:
        source = self._job.source

        def hashed(files: list[tuple[Change, str | None]]) -> Iterator[tuple[str, dict[str, bytes]]]:
            for file, sha256 in files:
                known = {"sha256": bytes.fromhex(sha256)} if sha256 and "sha256" in algorithms else {}
                with suppress(ReadError):  # it was reported in its own turn
                    yield (
                        file.name,
                        known | digests_of(_blob(source, file.name, file.size).chunks(), {*algorithms} - {*known}),
                    )

        files = (
            (each, self._recorded(each, "source_sha256"))
            for each in self.outermost()
            if each.size and self.worth_hashing(each)
        )
        count = max(source.requests, usable_cores())
        limits = QueueLimits(64 if source.requests == 1 else 1, 4 << 20, count, 1 << 62)
        with ThreadPoolExecutor(count) as threads:
            yield from in_background(threads, lambda some: list(hashed(some)), files, lambda each: each[0].size, limits)
        for file, container in self._containers():
            yield from _guarded(digests_of_members(container, file.name, algorithms), file)

    def read_new_digests(self, file: Change, algorithm: str) -> Iterator[tuple[str, bytes]]:
        if self._job.options.is_served:  # each recipient has others
            return
        if (store := self._copy.store) is None:  # in a dry run, any will do
            yield file.written or "", digests_of([b""], [algorithm])[algorithm]
        elif file.container:
            while file.container and (outer := self.get(file.container)):
                file = outer
            if container := opened(store, file.written or "", file.new_size or 0):
                members = _guarded(digests_of_members(container, file.written or "", [algorithm]), file)
                yield from ((name, digests[algorithm]) for name, digests in members)
        elif algorithm == "sha256" and (sha256 := self._recorded(file, "sha256")):
            yield file.written or "", bytes.fromhex(sha256)
        else:
            with suppress(ReadError):
                blob = _blob(store, file.written or "", file.new_size or 0)
                yield file.written or "", digests_of(blob.chunks(), [algorithm])[algorithm]

    def _files(self) -> Iterator[Change]:
        """Of another share's files, say what their names lead one to expect."""
        for blob, size, target, written, new_size, changed, waits in self._plan.execute(_FILES):
            name = as_text(blob)
            if waits:
                yield Change(name, name, size, None, False, waits=True)
            elif changed is None:
                guess = expected(self._job, name, size, sniff.has_picture_name(name))
                yield guess._replace(written=as_text(target)) if guess.written and guess.changed else guess
            else:
                yield Change(name, written and as_text(written), size, new_size, bool(changed))

    def _containers(self) -> Iterator[tuple[Change, Container]]:
        for file in self.outermost():
            is_container = self._recorded(file, "is_container") or has_container_name(file.name)
            if file.changed and file.written and is_container:
                yield from ((file, each) for each in [opened(self._job.source, file.name, file.size)] if each)

    def _as_if_written(self, member: Change) -> Change:
        """A dry run exits as the real one would."""
        return member._replace(new_size=0) if member.new_size is None and self._job.options.dry_run else member

    def _recorded(self, file: Change, column: str) -> str | None:
        row = self._plan.execute(f"SELECT {column} FROM outputs WHERE name = ?", (as_blob(file.name),)).fetchone()
        return row and row[0]


def opened(store: Store, name: str, size: int) -> Container | None:
    with suppress(Damaged, NotOpened, ReadError):
        return open_container(name, _blob(store, name, size), Allowance(size), depth=0)
    return None


def _blob(store: Store, name: str, size: int) -> Stored:
    return Stored(store, Entry(name, size, ""))


def _guarded(values: Iterator[_Value], file: Change) -> Iterator[_Value]:
    try:
        yield from values
    except ReadError as error:
        raise GpuwmError(f"{file.name}: it can no longer be read ({error}); run the same command again") from None
