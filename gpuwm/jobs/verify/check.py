"""One copy against what is recorded of it, in the tables of a plan."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gpuwm.datasets.blobs import IN_MEMORY, digest_of
from gpuwm.datasets.contents.classify import Content, contents_of, loose_content
from gpuwm.datasets.database import as_blob, as_text
from gpuwm.datasets.records.manifest import Manifest, MemberRecord
from gpuwm.datasets.records.releases import Releases
from gpuwm.datasets.shares import Share
from gpuwm.datasets.stores.store import Entry, ReadError, Store
from gpuwm.errors import PictureError
from gpuwm.execution.plan import Plan, Unit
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


MISSING = "missing"
CHANGED = "changed"
EXTRA = "extra"
UNREADABLE = "unreadable"
WRONG_ID = "wrong ID"
RECORDS = "records"
ROWS_LOST = "rows lost"
NO_RECORDS = "no records"


class Difference(NamedTuple):
    path: str
    kind: str
    id: str | None = None  # that a picture has, where it should not
    label: str | None = None  # whose that ID is


def member_differences(
    name: str, recorded: Sequence[MemberRecord], seen: Sequence[SeenMember], lists_all: bool
) -> Iterator[Difference]:
    """Unless the record `lists_all` members, it has only the pictures."""
    by_path: dict[str, list[MemberRecord]] = {}
    for record in recorded:
        by_path.setdefault(record.path, []).append(record)
    # A member that was recorded as a whole, such as an .npz, may have members of its own.
    wholes = set(by_path) - {name} - {parent for path in by_path for parent in _parents(path)}
    for record, is_picture, _ in seen:
        if record.path in by_path:
            if not any(record.agrees_with(each) for each in by_path[record.path]) and (
                is_picture or record.path != name
            ):
                yield Difference(record.path, CHANGED)
        elif record.path != name and (lists_all or is_picture) and wholes.isdisjoint(_parents(record.path)):
            yield Difference(record.path, EXTRA)
    yield from (Difference(path, MISSING) for path in by_path.keys() - {each.record.path for each in seen} - {name})


def _parents(path: str) -> Iterator[str]:
    return (path[:at] for at, letter in enumerate(path) if letter == "/")


_TABLES = """
    CREATE TABLE recorded (name BLOB PRIMARY KEY, source BLOB, size INT, sha256 TEXT) WITHOUT ROWID;
    CREATE TABLE rows (source BLOB, path BLOB, id TEXT, crc32 TEXT);
    CREATE INDEX rows_by_source ON rows (source);
"""
_BY_LISTING = {
    MISSING: "SELECT name FROM recorded EXCEPT SELECT name FROM files",
    EXTRA: "SELECT name FROM files EXCEPT SELECT name FROM recorded",
    CHANGED: "SELECT name FROM files f JOIN recorded r USING (name) WHERE f.size != r.size",
}


class Check:
    def __init__(self, plan: Plan, manifest: Manifest, release: str | None, share: Share, only: str | None) -> None:
        """It leaves on the plan the files whose digests are wanted. `only` names one file, if not all are checked."""
        self._database = plan.database
        self._manifest = manifest
        self._release = release
        self.unmarked = 0
        self.differences: dict[str, Difference] = {}
        self._database.executescript(_TABLES)
        for name, source, size, sha256, unmarked in self._recorded():
            if share.has(name or source) and only in (None, name or source):
                self.unmarked += unmarked
                if name is not None:
                    row = as_blob(name), as_blob(source), size, sha256
                    self._database.execute("INSERT OR REPLACE INTO recorded VALUES (?, ?, ?, ?)", row)
        counts = self._database.execute("SELECT count(*), count(*) - count(sha256) FROM recorded")
        self.files, self.without_digest = counts.fetchone()
        for kind, query in _BY_LISTING.items():
            self.differences |= {
                as_text(name): Difference(as_text(name), kind) for (name,) in self._database.execute(query)
            }
        for (blob,) in self._database.execute("SELECT name FROM files WHERE length(problem)").fetchall():
            unseen = as_text(blob)  # what lies in it is not known to be missing
            self.differences = {
                path: each for path, each in self.differences.items() if not path.startswith(f"{unseen.rstrip('/')}/")
            }
            self.differences[unseen] = Difference(unseen, UNREADABLE)
        self._database.execute("UPDATE files SET todo = name IN (SELECT name FROM recorded WHERE sha256 NOTNULL)")

    def compare_file(self, name: str, sha256: str | None, problem: str) -> None:
        if problem or sha256 != self._record(name)[1]:
            self.differences[name] = Difference(name, UNREADABLE if problem else CHANGED)

    def choose_files_to_open(self, all_of_them: bool) -> bool:
        """Tell whether there are any."""
        database = self._database
        query = "UPDATE files SET todo = ? OR name IN (SELECT name FROM recorded WHERE sha256 ISNULL)"
        database.execute(query, (all_of_them,))
        database.executemany("UPDATE files SET todo = 1 WHERE name = ?", zip(map(as_blob, self.differences)))
        if database.execute("SELECT 1 FROM files WHERE todo").fetchone() is None:
            return False
        rows = (
            (as_blob(row.get("shard", row["source"])), as_blob(row["path"]), row.get("id"), row.get("crc32"))
            for row in self._manifest.rows(with_retired=self._release is not None)
            if row.get("path")
        )
        database.executemany("INSERT INTO rows VALUES (?, ?, ?, ?)", rows)
        return True

    def compare_contents(self, name: str, seen: list[SeenMember], deep: bool) -> None:
        source, sha256 = self._record(name)
        found = self._database.execute("SELECT path, id, crc32 FROM rows WHERE source = ?", (source,))
        rows = [(as_text(path), mark_id, crc32) for path, mark_id, crc32 in found]
        if name in self.differences or sha256 is None:
            members = (sha256 and self._manifest.members_of(sha256)) or []
            recorded = members or [MemberRecord(path, None, crc32) for path, _, crc32 in rows]
            if recorded or source is None:
                self.differences |= {
                    each.path: each for each in member_differences(name, recorded, seen, bool(members))
                }
        ids = {(path, mark_id) for path, mark_id, _ in rows}
        marked = {(path, crc32) for path, mark_id, crc32 in rows if mark_id}
        for (path, _, crc32), is_picture, mark_id in seen:
            if not is_picture or (path, mark_id) in ids:
                continue
            if path in self.differences:
                self.differences[path] = self.differences[path]._replace(id=mark_id)
            elif mark_id or (deep and not marked.isdisjoint([(path, crc32), (path, None)])):
                self.differences[path] = Difference(path, WRONG_ID, mark_id)

    def _recorded(self) -> Iterator[tuple[str | None, str, int, str | None, int]]:
        """Yield each file's name in the copy and in the source, its size and digest, and its count of unmarked."""
        for part, sources in self._manifest.all_parts():
            if self._manifest.lacks_rows(part, sources):
                shown = self._manifest.store.show(f"{part}.jsonl")
                self.differences[shown] = Difference(shown, ROWS_LOST)
            if self._release is None:
                yield from ((d.written, d.name, d.written_size, d.sha256, d.unmarked) for d in sources)
        if self._release is not None:
            releases = Releases(self._manifest)
            yield from ((f.path, f.source, f.size, f.sha256, 0) for f in releases.files(releases.named(self._release)))

    def _record(self, name: str) -> tuple[bytes | None, str | None]:
        row = self._database.execute("SELECT source, sha256 FROM recorded WHERE name = ?", (as_blob(name),)).fetchone()
        return row or (None, None)
