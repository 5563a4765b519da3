"""Files of a copy whose sources are gone: counting them, and with `--prune` deleting them."""

from __future__ import annotations

import itertools
import posixpath
import warnings
from collections.abc import Iterator

from gpuwm.datasets.blobs import digest_of
from gpuwm.datasets.database import as_blob, as_text
from gpuwm.datasets.records.manifest import Done
from gpuwm.datasets.records.pending import Pending
from gpuwm.datasets.stores.store import Entry, ReadError
from gpuwm.errors import GpuwmWarning
from gpuwm.execution.plan import Plan
from gpuwm.jobs.embed.destination import Destination
from gpuwm.jobs.embed.options import Options

# What a killed run wrote has no part. Where a finished source has the same target, that file is not the old one.
_TABLE = "CREATE TABLE withdrawn (name BLOB, part TEXT, written BLOB, size INT, stamp TEXT, sha256 TEXT)"
_WITH_OUTPUTS = """SELECT part, w.name, written, w.size, w.stamp, sha256, p.size, p.stamp FROM withdrawn w
    LEFT JOIN present p ON p.name = written AND written NOT IN (SELECT target FROM files WHERE NOT todo)
    ORDER BY part"""


class Withdrawn:
    def __init__(self, plan: Plan, destination: Destination, options: Options) -> None:
        self._database, self._options, self._store = plan.database, options, destination.store
        self._manifest, self._pending = destination.manifest, Pending(destination.manifest, options.share)
        self._database.execute(_TABLE)
        self._database.execute("CREATE INDEX withdrawn_by_name ON withdrawn (name)")
        self._emptied: set[str] = set()  # folders that may have lost their last file
        self.left_over = self.pruned = 0

    def note(self, part: str, done: Done) -> None:
        output = done.written and as_blob(done.written), done.written_size, done.written_stamp, done.sha256
        self._database.execute("INSERT INTO withdrawn VALUES (?, ?, ?, ?, ?, ?)", (as_blob(done.name), part, *output))

    def note_all(self) -> None:
        """For a dry run, which does not go through the manifest otherwise."""
        for part, sources in self._manifest.all_parts():
            for done in sources:
                if self._options.share.has(done.name) and self._todo(done.name) is None:
                    self.note(part, done)

    def settle(self) -> None:
        """Before anything is written. A file goes before its record does, so a kill loses track of none."""
        self._take_up_killed_runs()
        deletes = self._options.prune and self._is_listing_whole()
        for part, rows in itertools.groupby(self._database.execute(_WITH_OUTPUTS).fetchall(), lambda row: row[0]):
            gone = []
            for _, name, written, *recorded, size, stamp in rows:
                if size is None:
                    gone.append(as_text(name))
                elif deletes and (part is None or self._is_ours(Entry(as_text(written), size, stamp), *recorded)):
                    self._delete(as_text(written))
                    gone.append(as_text(name))
                else:
                    self.left_over += 1
            if deletes and not self._options.dry_run:
                self._forget(part, gone)
        if not self._options.dry_run:
            planned = self._database.execute("SELECT name, target FROM files WHERE todo")
            self._pending.replace(itertools.chain(self._unrecorded(), ((as_text(a), as_text(b)) for a, b in planned)))

    def finish(self) -> None:
        self._remove_folders(self._emptied)  # the source may have kept one, which this run has made again
        self._pending.replace(self._unrecorded())

    def _take_up_killed_runs(self) -> None:
        database = self._database
        for source, target in self._pending.files():
            todo = self._todo(source)
            is_recorded = database.execute("SELECT 1 FROM withdrawn WHERE name = ?", (as_blob(source),)).fetchone()
            for output in {source, target} if todo != 0 and not is_recorded else ():
                is_present = database.execute("SELECT 1 FROM present WHERE name = ?", (as_blob(output),)).fetchone()
                if todo is None:
                    row = as_blob(source), as_blob(output)
                    database.execute("INSERT INTO withdrawn (name, written) VALUES (?, ?)", row)
                elif is_present and not self._options.dry_run and (output == source or self._todo(output) is None):
                    self._store.remove(output)  # this run may leave it out

    def _is_listing_whole(self) -> bool:
        unread = self._database.execute("SELECT name FROM files WHERE length(problem) LIMIT 1").fetchone()
        has_files = self._database.execute("SELECT 1 FROM files WHERE size LIMIT 1").fetchone()
        if unread or not has_files:
            why = f"{as_text(unread[0])} could not be listed" if unread else "the source is empty"
            warnings.warn(f"--prune deletes nothing, because {why}", GpuwmWarning, stacklevel=2)
        return bool(has_files and not unread)

    def _is_ours(self, found: Entry, size: int, stamp: str | None, sha256: str | None) -> bool:
        try:
            is_same = found.size == size and (
                not sha256 or found.stamp == stamp or digest_of(self._store, found) == sha256
            )
        except ReadError:
            is_same = False
        if not is_same:
            text = "its source is gone, but it is not what gpuwm wrote; delete it yourself"
            warnings.warn(f"{self._store.show(found.name)}: {text}", GpuwmWarning, stacklevel=2)
        return is_same

    def _delete(self, output: str) -> None:
        self.pruned += 1
        if not self._options.dry_run:
            self._store.remove(output)

    def _forget(self, part: str | None, sources: list[str]) -> None:
        """The rows are kept aside, since those IDs are out there."""
        self._remove_folders(folders := {posixpath.dirname(name) for name in sources})
        self._emptied |= folders
        if part and sources:
            self._manifest.drop(part, sources)
        rows = ((as_blob(name), part) for name in sources)
        self._database.executemany("DELETE FROM withdrawn WHERE name = ? AND part IS ?", rows)

    def _remove_folders(self, folders: set[str]) -> None:
        """A class that is gone must not keep its folder."""
        query = "SELECT 1 FROM files WHERE name >= ? AND name < ? AND substr(name, -1) != CAST('/' AS BLOB)"
        for folder in sorted(folders, reverse=True):
            while folder and not self._database.execute(query, [as_blob(folder + end) for end in "/0"]).fetchone():
                self._store.remove_folder(folder)
                folder = posixpath.dirname(folder)

    def _unrecorded(self) -> Iterator[tuple[str, str]]:
        query = "SELECT w.name, written FROM withdrawn w JOIN present p ON p.name = written WHERE part ISNULL"
        return ((as_text(name), as_text(written)) for name, written in self._database.execute(query))

    def _todo(self, source: str) -> int | None:
        """None if the source is gone."""
        row = self._database.execute("SELECT todo FROM files WHERE name = ?", (as_blob(source),)).fetchone()
        return row and row[0]
