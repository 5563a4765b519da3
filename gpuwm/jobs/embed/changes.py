"""What became of the files of a job, or of the members of one archive, for those that refer to them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

from gpuwm import causes
from gpuwm.datasets.blobs import CHUNK, Stored
from gpuwm.datasets.container_kinds import has_container_name
from gpuwm.datasets.containers import open_container
from gpuwm.datasets.containers.base import Allowance, Container, Damaged, Member, NotOpened
from gpuwm.datasets.contents.classify import classify, joined
from gpuwm.datasets.database import as_blob, as_text
from gpuwm.datasets.records.manifest import MemberRecord
from gpuwm.datasets.references.changes import Change, Changes
from gpuwm.datasets.references.text import digests_of
from gpuwm.datasets.stores.store import Entry, ReadError, Store
from gpuwm.errors import GpuwmError
from gpuwm.execution.machine import usable_cores
from gpuwm.execution.queues import in_background
from gpuwm.execution.worker import transfer_limits
from gpuwm.images import sniff
from gpuwm.jobs.embed.inventory import Inventory
from gpuwm.jobs.embed.options import EmbedJob
from gpuwm.jobs.embed.planning import converted_names


def all_members(container: Container, name: str, depth: int = 1) -> Iterator[tuple[str, str, Member]]:
    """Yield each at any depth, after its container's name and its own. A fault is reported in its own turn."""
    with suppress(Damaged, NotOpened), container.allowance.for_another_pass():
        for member in container.members():
            yield name, (own := joined(name, member.name)), member
            if member.blob and not sniff.format_of(member.blob.head):
                with suppress(Damaged):
                    inner = classify(member, container.allowance, depth, thorough=False).container
                    yield from all_members(inner, own, depth + 1) if inner else ()


def expected(job: EmbedJob, source: str, size: int, is_picture: bool, container: str = "") -> Change:
    rule = job.options.patterns.rule(source)
    if rule == causes.EXCLUDE:
        return Change(source, None, size, 0, True, container=container)
    if rule == causes.SKIP or not (is_picture or has_container_name(source)):
        return Change(source, source, size, size, False, container=container)
    return Change(source, next(converted_names(source, job.settings.format)), size, None, True, container=container)


def changes_of_members(
    job: EmbedJob, container: Container, name: str, records: Mapping[str, MemberRecord] | None
) -> Iterator[tuple[Change, Sequence[int]]]:
    """`records` has what was written, by path."""
    converting = records is not None and job.is_converting
    old_names = {own for _, own, _ in all_members(container, name)} if converting else set()
    for outer, own, member in all_members(container, name):
        if (blob := member.blob) is None or own == outer:
            yield Change(f"{own}/", f"{own}/", 0, 0, False, container=outer), member.places
        elif records is None:
            yield expected(job, own, blob.size, bool(sniff.format_of(blob.head)), outer), member.places
        else:
            choices = (each for each, _ in zip(converted_names(own, job.settings.format), range(4), strict=False))
            path = own if own in records else next((c for c in choices if c in records and c not in old_names), None)
            new = records[path] if path else MemberRecord("", 0, None)
            is_same = path == own and new.agrees_with(MemberRecord.of(own, blob))
            yield Change(own, path, blob.size, new.size, not is_same, container=outer), member.places


def digests_of_members(
    container: Container, name: str, algorithms: Collection[str]
) -> Iterator[tuple[str, dict[str, bytes]]]:
    for outer, own, member in all_members(container, name):
        if member.blob and own != outer:
            yield own, digests_of(member.blob.chunks(), algorithms)


_Value = TypeVar("_Value")
_FILES = """SELECT f.name, size, target, written, new_size, changed FROM files f
    LEFT JOIN outputs o ON copy = ? AND o.name = f.name"""


class JobChanges(Changes):
    def __init__(self, inventory: Inventory, job: EmbedJob, waiting: Callable[[str], bool]) -> None:
        super().__init__(job.is_converting)
        self._inventory = inventory
        self._job = job
        self._copy = job.copies[inventory.number]
        self._is_waiting = waiting

    def read_files(self) -> Iterator[Change]:
        """Of another share's files, say what their names lead one to expect."""
        for blob, size, target, written, new_size, changed in self._inventory.database.execute(
            _FILES, (self._inventory.number,)
        ):
            name = as_text(blob)
            if changed is not None:
                yield Change(name, written and as_text(written), size, new_size, bool(changed))
            elif self._is_waiting(name):
                yield Change(name, name, size, None, False, waits=True)
            else:
                guess = expected(self._job, name, size, sniff.has_picture_name(name))
                yield guess._replace(written=as_text(target)) if guess.written and guess.changed else guess

    def read_members(self) -> Iterator[tuple[Change, Sequence[int]]]:
        is_dry = self._job.options.dry_run
        for file, container in self._containers():
            sha256 = self._recorded(file, "sha256")
            listed = self._copy.manifest.members_of(sha256) if sha256 and not is_dry else None
            own_name = file.written or ""  # one file may be given another
            records = (
                None if listed is None else {file.name + each.path.removeprefix(own_name): each for each in listed}
            )
            for member, places in _guarded(changes_of_members(self._job, container, file.name, records), file):
                yield member._replace(new_size=0) if is_dry and member.new_size is None else member, places

    def read_digests(self, algorithms: Collection[str]) -> Iterator[tuple[str, dict[str, bytes]]]:
        source = self._job.source

        def hashed(files: list[tuple[Change, str | None]]) -> list[tuple[str, dict[str, bytes]]]:
            digests = []
            for file, sha256 in files:
                known = {"sha256": bytes.fromhex(sha256)} if sha256 and "sha256" in algorithms else {}
                with suppress(ReadError):  # it was reported in its own turn
                    chunks = _blob(source, file.name, file.size).chunks()
                    digests.append((file.name, known | digests_of(chunks, {*algorithms} - {*known})))
            return digests

        worth = (each for each in self.outermost() if each.size and self.worth_hashing(each))
        files = ((each, self._recorded(each, "source_sha256")) for each in worth)
        count = max(source.requests, usable_cores())
        limits = transfer_limits(source.requests)._replace(groups=count)
        with ThreadPoolExecutor(count) as threads:
            yield from in_background(threads, hashed, files, lambda each: min(each[0].size, CHUNK), limits)
        for file, container in self._containers():
            yield from _guarded(digests_of_members(container, file.name, algorithms), file)

    def read_new_digests(self, file: Change, algorithm: str) -> Iterator[tuple[str, bytes]]:
        store = self._copy.store
        if self._job.options.dry_run:  # any will do
            yield file.written or "", digests_of([b""], [algorithm])[algorithm]
        elif store is None:  # it is served, and each recipient has others
            return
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

    def _containers(self) -> Iterator[tuple[Change, Container]]:
        for file in self.outermost():
            is_container = (
                file.changed
                and file.written
                and (has_container_name(file.name) or self._recorded(file, "is_container"))
            )
            if is_container and (container := opened(self._job.source, file.name, file.size)):
                yield file, container

    def _recorded(self, file: Change, column: str) -> str | None:
        query = f"SELECT {column} FROM outputs WHERE copy = ? AND name = ?"
        row = self._inventory.database.execute(query, (self._inventory.number, as_blob(file.name))).fetchone()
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
