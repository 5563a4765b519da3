"""Is this all of a copy, and only its recipient's?"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from contextlib import closing, suppress
from functools import lru_cache
from typing import Any

from gpuwm.api import Watermarker, parts_of
from gpuwm.datasets.database import as_blob, as_text
from gpuwm.datasets.records.lookup import Lookup
from gpuwm.datasets.records.manifest import Manifest
from gpuwm.datasets.records.members import MemberRecord
from gpuwm.datasets.shares import Share
from gpuwm.datasets.stores.locations import Location, Source, open_source, open_store
from gpuwm.datasets.stores.store import STATE
from gpuwm.errors import GpuwmError
from gpuwm.execution.plan import Plan
from gpuwm.execution.run import listing_errors_explained, open_pool, run_plan
from gpuwm.jobs.verify.comparison import CHANGED, EXTRA, MISSING, UNREADABLE, WRONG_ID, Difference, member_differences
from gpuwm.jobs.verify.workers import ContentsWorker, DigestWorker, SeenMember, VerifyJob

_RECORDED = "CREATE TABLE recorded (name BLOB PRIMARY KEY, source BLOB, size INT, sha256 TEXT, part TEXT) WITHOUT ROWID"


@dataclasses.dataclass(frozen=True, kw_only=True)
class CopyCheck:
    """It is true if all is as recorded."""

    label: str
    files: int  # that are recorded, in this share
    differences: list[Difference]
    finished: bool | None  # whether the job that wrote it ran to its end; None if the manifest is too old to say
    unmarked: int  # pictures and other files that the job reported as not marked
    unchecked: list[str]  # what could not be checked, in words

    def __bool__(self) -> bool:
        return not self.differences and self.finished is not False


def verify_copy(
    copy: Location,
    marker: Watermarker | None = None,
    *,
    manifest: Location | None = None,
    deep: bool = False,
    workers: int | None = None,
    shard: str | tuple[int, int] | None = None,
    ray: str | None = None,
    progress: bool = False,
) -> CopyCheck:
    """Compare a copy with its manifest.

    Args:
        copy: What `embed_dataset` wrote, wherever it lies now.
        marker: Gives the key, to tell whose ID a foreign picture has, and the backend.
        manifest: The folder of the records, if they do not lie in the copy.
        deep: Also read every ID back.
        workers, shard, ray, progress: As for `embed_dataset`.

    Returns:
        Each file or member that is missing, changed or extra, and what could not be checked.

    Raises:
        GpuwmError: The copy or its manifest is missing or damaged, `deep` lacks the key, or a store failed.
    """
    share, opened = Share.parse(shard), open_source(copy)
    records = _manifest_of(opened, manifest)
    settings, (given_key, _, backend) = records.settings(), parts_of(marker) if marker else (None, None, "auto")
    key = given_key if given_key and given_key.fingerprint == settings.get("key") else None
    if deep and key is None:
        raise GpuwmError(f"{records.store.shown}: its IDs can be read only with the key that it was made with")
    job = VerifyJob(opened.store, key)
    entries = (entry for entry in opened.entries() if not entry.is_empty_folder and share.has(entry.name))
    with listing_errors_explained(), closing(Plan(entries, Share())) as plan:
        check = _Check(plan, records, opened, share)
        with open_pool("numpy", workers, ray) as pool:
            for digests in run_plan(pool, plan, DigestWorker, job, progress, ordered=False):
                for name, sha256, problem in digests:
                    check.compare_file(name, sha256, problem)
        if check.choose_files_to_open(all_of_them=deep):
            with open_pool(backend, workers, ray) as pool:
                for contents in run_plan(pool, plan, ContentsWorker, job, progress, ordered=False):
                    for name, seen in contents.items():
                        check.compare_contents(name, seen, deep)
    differences = _with_holders(sorted(check.differences.values()), records)
    unchecked = []
    if check.without_digest:
        unchecked.append(
            f"{check.without_digest:,} files were recorded without a digest: only their sizes and their marked "
            "pictures were checked"
        )
    finished = records.is_finished() or (None if check.files and check.without_digest == check.files else False)
    if finished is None:
        unchecked.append("the manifest is too old to say whether its job was finished")
    if differences and key is None:
        unchecked.append("IDs were not read, since that takes the key that the copy was made with")
    return CopyCheck(
        label=settings.get("label") or "",
        files=check.files,
        differences=differences,
        finished=finished,
        unmarked=check.unmarked,
        unchecked=unchecked,
    )


class _Check:
    def __init__(self, plan: Plan, manifest: Manifest, copy: Source, share: Share) -> None:
        self._database, self._manifest, self.unmarked = plan.database, manifest, 0
        self._rows_by_source = lru_cache(8)(self._read_rows)
        self._database.execute(_RECORDED)
        for part, sources in manifest.parts(lambda done: True):
            for done in sources:
                name = done.written or done.name
                if share.has(name) and (copy.single is None or copy.single.name == name):
                    self.unmarked += done.unmarked
                    if done.written is not None:
                        row = as_blob(name), as_blob(done.name), done.written_size, done.sha256, part
                        self._database.execute("INSERT OR REPLACE INTO recorded VALUES (?, ?, ?, ?, ?)", row)
        self.files, self.without_digest = self._database.execute(
            "SELECT count(*), count(*) - count(sha256) FROM recorded"
        ).fetchone()
        queries = {
            MISSING: "SELECT name FROM recorded EXCEPT SELECT name FROM files",
            EXTRA: "SELECT name FROM files EXCEPT SELECT name FROM recorded",
            CHANGED: "SELECT name FROM files f JOIN recorded r USING (name) WHERE f.size != r.size",
        }
        found = (
            Difference(as_text(name), kind)
            for kind, query in queries.items()
            for (name,) in self._database.execute(query)
        )
        self.differences = {each.path: each for each in found}
        self._database.execute("UPDATE files SET todo = name IN (SELECT name FROM recorded WHERE sha256 NOTNULL)")

    def compare_file(self, name: str, sha256: str | None, problem: str) -> None:
        if problem or sha256 != self._record(name)[1]:
            self.differences[name] = Difference(name, UNREADABLE if problem else CHANGED)

    def choose_files_to_open(self, all_of_them: bool) -> bool:
        """Tell whether there are any."""
        query = "UPDATE files SET todo = ? OR name IN (SELECT name FROM recorded WHERE sha256 ISNULL)"
        self._database.execute(query, (all_of_them,))
        self._database.executemany("UPDATE files SET todo = 1 WHERE name = ?", zip(map(as_blob, self.differences)))
        return self._database.execute("SELECT 1 FROM files WHERE todo").fetchone() is not None

    def compare_contents(self, name: str, seen: list[SeenMember], deep: bool) -> None:
        source, sha256, part = self._record(name)
        rows = self._rows_by_source(part).get(source, []) if part else []
        if name in self.differences or sha256 is None:
            members = self._manifest.members_of(sha256) if sha256 else []
            recorded = members or [MemberRecord(row["path"], None, row.get("crc32")) for row in rows]
            if recorded or not part:
                self.differences |= {
                    each.path: each for each in member_differences(name, recorded, seen, bool(members))
                }
        ids = {(row["path"], row.get("id")) for row in rows}
        marked = {path for path, mark_id in ids if mark_id}
        for (path, *_), is_picture, mark_id in seen:
            if not is_picture or (path, mark_id) in ids:
                continue
            if path in self.differences:
                self.differences[path] = self.differences[path]._replace(id=mark_id)
            elif mark_id or (deep and path in marked):
                self.differences[path] = Difference(path, WRONG_ID, mark_id)

    def _record(self, name: str) -> tuple[str, str | None, str | None]:
        row = self._database.execute(
            "SELECT source, sha256, part FROM recorded WHERE name = ?", (as_blob(name),)
        ).fetchone()
        return (as_text(row[0]), row[1], row[2]) if row else ("", None, None)

    def _read_rows(self, part: str) -> dict[str, list[dict[str, Any]]]:
        rows: dict[str, list[dict[str, Any]]] = {}
        for row in self._manifest.rows_of(part):
            if row.get("path"):
                rows.setdefault(row.get("shard", row["source"]), []).append(row)
        return rows


def _manifest_of(copy: Source, location: Location | None) -> Manifest:
    """`location` may also be the parent of several recipients' records, if the copy's folder still has its label."""
    stores = [copy.store]
    if location is not None:
        given = open_store(location)
        stores = [given, open_store(given.show(copy.store.split()[1] or "."))]
    for store in stores:
        for single in (copy.single.name, None) if copy.single else (None,):
            if (manifest := Manifest(store, Share(), single)).exists():
                return manifest
    raise GpuwmError(
        f"{stores[0].shown or '.'}: no manifest there; give one recipient's copy, and --manifest if it lies apart"
    )


def _with_holders(differences: list[Difference], manifest: Manifest) -> list[Difference]:
    """Look each foreign ID up in the manifest, and in those that lie beside it."""
    ids, origins = {each.id for each in differences if each.id}, {}
    if ids:
        with suppress(GpuwmError):  # the ID is still told
            origins = Lookup(list(_with_neighbours(manifest))).find(ids)
    return [each._replace(label=origins[each.id].label) if each.id in origins else each for each in differences]


def _with_neighbours(manifest: Manifest) -> Iterator[str]:
    yield manifest.store.show(STATE)
    parent, own = manifest.store.split()
    others = (name for name in parent.children() if name != own and parent.entry(f"{name}/{STATE}/job.json"))
    yield from (parent.show(f"{name}/{STATE}") for name in others)
