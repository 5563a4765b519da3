"""The two readings of a copy: each file's digest, and then the members and IDs of those in doubt."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from gpuwm.datasets.blobs import IN_MEMORY, digest_of
from gpuwm.datasets.contents.classify import Content, contents_of, loose_content
from gpuwm.datasets.records.members import MemberRecord
from gpuwm.datasets.stores.store import Entry, ReadError, Store
from gpuwm.errors import PictureError
from gpuwm.execution.plan import Unit
from gpuwm.execution.process import Notify
from gpuwm.execution.worker import Allocation, Item, Progress, Worker
from gpuwm.keys import Key
from gpuwm.pipeline.extraction import Extractor, read_files
from gpuwm.pipeline.finding import Finding


class VerifyJob(NamedTuple):
    store: Store
    key: Key | None  # None if IDs cannot be read


class Digest(NamedTuple):
    name: str
    sha256: str | None
    problem: str = ""


class SeenMember(NamedTuple):
    record: MemberRecord
    is_picture: bool
    id: str | None


class DigestWorker(Worker[VerifyJob, None, None, list[Digest]]):
    def process(self, requests: list[None]) -> list[PictureError | None]:
        return list(requests)

    def work(self, unit: Unit) -> list[Digest]:
        entries = (file.entry for file in unit)
        digests = list(self.transferred(self._digest, entries, _held_bytes, self.job.store.requests))
        self._notify(Progress(0, sum(file.entry.size for file in unit)))
        return digests

    def _digest(self, entry: Entry) -> Digest:
        try:
            return Digest(entry.name, digest_of(self.job.store, entry))
        except ReadError as error:
            return Digest(entry.name, None, str(error))


def _held_bytes(entry: Entry) -> int:
    return min(entry.size, IN_MEMORY)


class ContentsWorker(Worker[VerifyJob, bytes, Finding, dict[str, list[SeenMember]]]):
    def __init__(self, job: VerifyJob, allocation: Allocation, notify: Notify) -> None:
        super().__init__(job, allocation, notify)
        self._extractors = [Extractor(job.key, self.backend)] if job.key else []

    def process(self, requests: list[bytes]) -> list[Finding | PictureError]:
        return read_files(self._extractors, requests, self.sharing)

    def work(self, unit: Unit) -> dict[str, list[SeenMember]]:
        seen: dict[str, list[SeenMember]] = {file.entry.name: [] for file in unit}
        for (name, member), answer in self.answers(self._items(unit)):
            seen[name].append(member._replace(id=answer.id) if isinstance(answer, Finding) else member)
        return seen

    def _items(self, unit: Unit) -> Iterator[Item[tuple[str, SeenMember], bytes]]:
        def load(entry: Entry) -> tuple[str, Content]:
            return entry.name, loose_content(self.job.store, entry)

        entries = (file.entry for file in unit if not file.unopened)
        for name, content in self.transferred(load, entries, lambda entry: entry.size, self.job.store.requests):
            for path, blob, picture in contents_of(name, content):
                member = SeenMember(MemberRecord.of(path, blob), picture is not None, None)
                yield (name, member), picture if self.job.key else None, len(picture or b"")
