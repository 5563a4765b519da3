"""One copy against what is recorded of it, in the tables of a plan."""

from __future__ import annotations

from collections.abc import Iterator

from gpuwm.datasets.database import as_blob, as_text
from gpuwm.datasets.records.manifest import Manifest
from gpuwm.datasets.records.members import MemberRecord
from gpuwm.datasets.records.releases import Releases
from gpuwm.datasets.shares import Share
from gpuwm.execution.plan import Plan
from gpuwm.jobs.verify.comparison import (
    CHANGED,
    EXTRA,
    MISSING,
    ROWS_LOST,
    UNREADABLE,
    WRONG_ID,
    Difference,
    member_differences,
)
from gpuwm.jobs.verify.workers import SeenMember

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
        self._database, self._manifest, self._release, self.unmarked = plan.database, manifest, release, 0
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
            members = self._manifest.members_of(sha256) if sha256 else []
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
