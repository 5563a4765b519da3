"""The one comparison of source, records and copy. Restarting, pruning, releases and serving all follow from it."""

from __future__ import annotations

import itertools
import json
import logging
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from enum import Enum, auto
from typing import Any, NamedTuple

from gpuwm import causes
from gpuwm.datasets import names
from gpuwm.datasets.blobs import Stored
from gpuwm.datasets.container_kinds import has_container_name
from gpuwm.datasets.database import as_blob, as_text, bounds_of, temporary_database
from gpuwm.datasets.records.manifest import Manifest, SourceRecord
from gpuwm.datasets.records.releases import ReleasedFile
from gpuwm.datasets.shares import WHOLE
from gpuwm.datasets.stores.locations import Source
from gpuwm.datasets.stores.store import Entry, ReadError, Store
from gpuwm.errors import GpuwmError, GpuwmWarning, printable
from gpuwm.execution.machine import usable_cores
from gpuwm.execution.plan import Plan
from gpuwm.images import sniff
from gpuwm.jobs.embed.options import EmbedJob, Options
from gpuwm.jobs.embed.summary import KEPT, LEFT_OUT, Group, Tally

_log = logging.getLogger("gpuwm")
_FEW_FILES = 5  # that a prune may always delete, however small the copy
_MOST_NAMED = 10
_SCHEMA = """
    CREATE TABLE IF NOT EXISTS present (
        copy INT, name BLOB, size INT, stamp TEXT, problem TEXT, PRIMARY KEY (copy, name)
    ) WITHOUT ROWID;
    -- Sources that do not simply stand. One that a killed run left, with no record, has no part.
    CREATE TABLE IF NOT EXISTS unsettled (
        copy INT, name BLOB, state TEXT, part TEXT, output BLOB, size INT, stamp TEXT, sha256 TEXT
    );
    CREATE INDEX IF NOT EXISTS by_state ON unsettled (copy, state, part);
    CREATE INDEX IF NOT EXISTS by_output ON unsettled (copy, output);
    -- Sources that stand, or that this run has done.
    CREATE TABLE IF NOT EXISTS outputs (
        copy INT, name BLOB, written BLOB, new_size INT, changed INT, is_container INT, sha256 TEXT, source_sha256 TEXT,
        refers INT, is_unread INT, PRIMARY KEY (copy, name)
    ) WITHOUT ROWID;
"""
_LISTED = """SELECT files.size, files.stamp, target, files.problem, present.size, present.stamp
    FROM files LEFT JOIN present ON copy = ? AND present.name = ? WHERE files.name = ?"""
_GONE = """SELECT part, u.name, output, u.size, u.stamp, sha256, p.size, p.stamp FROM unsettled u
    LEFT JOIN present p ON p.copy = u.copy AND p.name = output AND output NOT IN (SELECT target FROM files)
    WHERE u.copy = ? AND state = 'SOURCE_GONE' ORDER BY part"""
_NOT_OURS = """SELECT f.name, p.name FROM files f
    JOIN present p ON p.copy = :copy AND p.name IN (f.target, CASE WHEN :keeps_names THEN f.name END)
    WHERE todo >> :copy & 1 AND p.name NOT IN (SELECT output FROM unsettled WHERE copy = :copy AND output NOTNULL)"""
_REPLACED = """SELECT DISTINCT u.name, output, is_unread FROM unsettled u
    JOIN present p ON p.copy = u.copy AND p.name = output JOIN outputs o ON o.copy = u.copy AND o.name = u.name
    WHERE u.copy = :copy AND output NOT IN (SELECT written FROM outputs WHERE copy = :copy AND written NOTNULL)
    AND output NOT IN (SELECT target FROM files WHERE name NOT IN (SELECT name FROM outputs WHERE copy = :copy))"""


class State(Enum):
    """Of a recorded source. One with no record is new, and a file of the copy with no record is not ours."""

    CURRENT = auto()
    DOUBTFUL = auto()  # only digests can tell
    REFERRING = auto()  # it is current, and stays so only while all that it may speak of does
    SOURCE_CHANGED = auto()  # or what is asked for it has
    OUTPUT_CHANGED = auto()
    OUTPUT_MISSING = auto()
    SOURCE_GONE = auto()
    UNSEEN = auto()  # it, or its output, could not be looked at, which never means gone
    NOT_ASKED = auto()  # this run is of one file, or of those in braces


_OUTDATED = (State.SOURCE_CHANGED, State.OUTPUT_CHANGED, State.OUTPUT_MISSING)


class Gone(NamedTuple):
    """A source that is gone, and what has become of its output."""

    part: str | None
    name: str
    output: str | None  # None if that is gone too
    is_ours: bool


class Inventory:
    """Of one copy. Call `compare`, `check`, `clear_the_way`, then `note` for all that is done, and `finish`."""

    def __init__(self, plan: Plan, origin: Source, job: EmbedJob, number: int) -> None:
        self.database = plan.database
        self.number = number
        self._origin = origin
        self._options = job.options
        self._copy = job.copies[number]
        self._gone: list[Gone] = []
        self._may_delete = False
        self._predates_pending = False
        self.is_unchanged = False  # since a run that did the whole job
        self.unseen = Tally()
        self.has_unseen = False
        self.mended = 0
        self.database.executescript(_SCHEMA)
        files = (entry for entry in self._copy.files(plan) if not entry.is_empty_folder)
        rows = ((number, as_blob(entry.name), entry.size, entry.stamp, entry.problem) for entry in files)
        self.database.executemany("INSERT OR IGNORE INTO present VALUES (?, ?, ?, ?, ?)", rows)

    @property
    def _manifest(self) -> Manifest:
        return self._copy.manifest

    @property
    def pruned(self) -> list[str]:
        return sorted(gone.output for gone in self._gone if gone.output and gone.is_ours and self._may_delete)

    @property
    def left_over(self) -> list[str]:
        return sorted(gone.output for gone in self._gone if gone.output and not (gone.is_ours and self._may_delete))

    def compare(self) -> Iterator[list[SourceRecord]]:
        """Give each recorded source its state. Yield those that stand, and take them off the plan."""
        self.is_unchanged = self._manifest.finished_shares() == [self._options.share] == [WHOLE]
        parts = self._manifest.all_parts() if self._options.dry_run else self._manifest.own_parts(self._stands)
        for part, records in parts:
            own = [record for record in records if self._options.share.has(record.name)]
            states = self._states(part, own)
            yield [record for record, state in zip(own, states, strict=True) if self._take(part, record, state)]
        for source, target in self._manifest.pending():
            state = self._state_of_source(source) or State.SOURCE_CHANGED
            for output in {source, target}:
                if self._present(output) and not self._is_known(output):
                    self._add(state, None, SourceRecord(source, 0, None, target, output, 0))

        others = (
            "SELECT 1 FROM files WHERE todo >> ? & 1 AND name NOT IN (SELECT name FROM unsettled WHERE copy "
            "= ? AND state = 'REFERRING')"
        )
        self.is_unchanged &= not self.database.execute(others, (self.number, self.number)).fetchone()
        self.is_unchanged &= not self._manifest.containers_with_stale_members()
        if self.is_unchanged or self.has_unseen:  # what cannot be seen cannot be referred to afresh
            for part, sources in self._by_part(State.REFERRING):
                yield [
                    each
                    for each in self._manifest.sources_of(part)
                    if each.name in sources and self._tick_off(each.name)
                ]
            self.database.execute("DELETE FROM unsettled WHERE copy = ? AND state = 'REFERRING'", (self.number,))

    def check(self) -> None:
        """Refuse a plan that would overwrite what is not ours, or delete too much."""
        store = self._copy.store
        if store and not (self._predates_pending and not self._manifest.is_finished()):
            values = {"copy": self.number, "keeps_names": not self._copy.file_name}
            for source, output in self.database.execute(_NOT_OURS, values):
                if self._options.patterns.rule(as_text(source)) != causes.EXCLUDE:
                    raise GpuwmError(
                        f"{store.show(as_text(output))}: it exists and gpuwm did not write it, or did so with another "
                        "--records; move it away, --exclude its source, or choose another destination"
                    )
        self._gone = [self._as_gone(*row) for row in self.database.execute(_GONE, (self.number,)).fetchall()]
        self._may_delete = self._options.prune and (self._options.is_served or self._is_listing_whole())
        if reason := self._why_too_much(len(self.pruned)):
            text = f"{self._origin.store.shown}: {reason}; if no disk is away, give --max-delete {len(self.pruned)}"
            if not self._options.dry_run:
                raise GpuwmError(f"{text}. Nothing was changed")
            warnings.warn(text, GpuwmWarning, stacklevel=2)

    def clear_the_way(self) -> None:
        """Retire the records of what will be done again, and prune. An outdated output stays until it is replaced.

        The list of pending files comes first, and a file goes before its record, so that a kill loses track of none.
        """
        planned = self.database.execute("SELECT name, target FROM files WHERE todo >> ? & 1", (self.number,))
        self._manifest.replace_pending(
            itertools.chain(self._unrecorded(), ((as_text(a), as_text(b)) for a, b in planned))
        )
        self._manifest.note_unfinished()
        for part, sources in self._by_part(*_OUTDATED, State.REFERRING):
            self._manifest.retire(part, sources)
        self._remove(self.pruned)
        for own_part, files in itertools.groupby(self._gone, lambda gone: gone.part):
            sources = {gone.name for gone in files if gone.output is None or gone.is_ours}
            if own_part and sources and self._may_delete:
                self._manifest.retire(own_part, sources)

    def note(self, records: Sequence[SourceRecord]) -> None:
        rows = (
            (
                self.number,
                as_blob(each.name),
                each.written and as_blob(each.written),
                each.written_size,
                each.changed or each.marked > 0,
                each.is_container,
                each.sha256,
                each.source_sha256,
                each.refers,
                each.stamp is None and each.written is None,
            )
            for each in records
        )
        self.database.executemany("REPLACE INTO outputs VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)
        self._copy.note(records)

    def finish(self) -> None:
        """Delete old outputs that their sources no longer have, unless those could not be read."""
        still_ours = [
            (gone.name, gone.output) for gone in self._gone if not gone.part and gone.output and not self._may_delete
        ]
        still_ours += self._outputs("part ISNULL AND state IN ('UNSEEN', 'NOT_ASKED')")
        replaced = []
        for name, output, is_unread in self.database.execute(_REPLACED, {"copy": self.number}).fetchall():
            if is_unread:
                still_ours.append((as_text(name), as_text(output)))
            else:
                replaced.append(as_text(output))
        self._remove(replaced)
        self._remove_folders(self.pruned)  # the source may have kept one, which this run has made again
        self._manifest.replace_pending(still_ours)
        if not self.has_unseen:
            self._manifest.note_finished(len(self.left_over))

    def released_files(self) -> Iterator[ReleasedFile]:
        """Yield all that gpuwm wrote and that is there now, in the order of the paths' bytes."""
        files = temporary_database(self, "CREATE TABLE files (path BLOB PRIMARY KEY, fields TEXT) WITHOUT ROWID")
        for record in self._manifest.sources():
            state = self._state_of_source(record.name)
            if record.written and (state is None or (state is State.NOT_ASKED and self._present(record.written))):
                sha256 = record.sha256 or _digest(self._copy.store, record.written)  # the oldest records have none
                if sha256 is None:
                    raise GpuwmError(f"{record.written}: it cannot be read in the copy, so no release is recorded")
                file = ReleasedFile(record.written, record.written_size, sha256, record.name, record.source_sha256)
                files.execute("REPLACE INTO files VALUES (?, ?)", (as_blob(record.written), json.dumps(file)))
        return (
            ReleasedFile(*json.loads(fields)) for (fields,) in files.execute("SELECT fields FROM files ORDER BY path")
        )

    def _states(self, part: str, sources: Sequence[SourceRecord]) -> list[State]:
        states = list(map(self._by_listings, sources))
        doubtful = [at for at, state in enumerate(states) if state is State.DOUBTFUL]
        if not doubtful:
            return states
        if self._options.dry_run or (self._options.checksum and self._manifest.lacks_rows(part, sources)):
            return [State.SOURCE_CHANGED if state is State.DOUBTFUL else state for state in states]
        requests = max(self._origin.store.requests, self._copy.store.requests if self._copy.store else 1)
        with ThreadPoolExecutor(max(requests, usable_cores())) as threads:
            for at, state in zip(
                doubtful, threads.map(self._by_digests, [sources[at] for at in doubtful]), strict=True
            ):
                states[at] = state
        new_stamps = {}  # they spare the next run this reading
        for record in (sources[at] for at in doubtful if states[at] is State.CURRENT):
            if (found := self._present(record.written)) and found.stamp != record.written_stamp:
                new_stamps[record.name] = found.stamp
        if new_stamps:
            self._manifest.write_sources(
                part, [each._replace(written_stamp=new_stamps.get(each.name, each.written_stamp)) for each in sources]
            )
        return states

    def _by_listings(self, record: SourceRecord) -> State:
        output = record.written and as_blob(record.written)
        listed = self.database.execute(_LISTED, (self.number, output, as_blob(record.name))).fetchone()
        if listed is None:
            return self._state_of_source(record.name) or State.SOURCE_GONE
        size, stamp, target, problem, output_size, output_stamp = listed
        if problem and output and self._options.patterns.rule(record.name) != causes.EXCLUDE:
            return State.UNSEEN
        if (size, stamp, target) != (record.size, record.stamp, as_blob(record.target)):
            return State.SOURCE_CHANGED
        if not _follows_options(record, self._options):
            return State.SOURCE_CHANGED
        if output and output_size != record.written_size:
            return State.OUTPUT_MISSING if output_size is None else State.OUTPUT_CHANGED
        is_doubtful = (
            self._options.checksum or (size and not stamp) or (record.sha256 and output_stamp != record.written_stamp)
        )
        return State.DOUBTFUL if is_doubtful else State.CURRENT

    def _by_digests(self, record: SourceRecord) -> State:
        if self._options.checksum or not record.stamp:
            if (sha256 := _digest(self._origin.store, record.name)) is None and record.written:
                return State.UNSEEN
            if sha256 != record.source_sha256:
                return State.SOURCE_CHANGED
        if record.written and self._copy.store and _digest(self._copy.store, record.written) != (record.sha256 or ""):
            return State.OUTPUT_CHANGED if record.sha256 else State.SOURCE_CHANGED
        return State.CURRENT

    def _state_of_source(self, name: str) -> State | None:
        """None if it is listed, and can be looked at."""
        query = "SELECT problem FROM files WHERE name = ?"
        if listed := self.database.execute(query, (as_blob(name),)).fetchone():
            return State.UNSEEN if listed[0] else None
        origin = self._origin
        if origin.single or (origin.pattern and origin.store.entry(name)):
            return State.NOT_ASKED
        for folder in _folders_of(name):  # a link that leads nowhere has no slash
            for spelling in (folder, f"{folder}/"):
                if (listed := self.database.execute(query, (as_blob(spelling),)).fetchone()) and listed[0]:
                    return State.UNSEEN
        return State.SOURCE_GONE

    def _stands(self, record: SourceRecord) -> bool:
        state = self._by_listings(record)
        if state is State.SOURCE_GONE:
            return not self._options.prune
        return state in (State.UNSEEN, State.NOT_ASKED) or (state is State.CURRENT and not _may_refer(record))

    def _take(self, part: str, record: SourceRecord, state: State) -> bool:
        """Tell whether it stands by itself."""
        self._predates_pending |= record.version < 4 or (record.written is not None and record.written_stamp is None)
        self.is_unchanged &= state in (State.CURRENT, State.NOT_ASKED)
        if self._options.dry_run and state is State.CURRENT:  # it tells of all files
            state = State.SOURCE_CHANGED
        if state is State.CURRENT and not _may_refer(record):
            return self._tick_off(record.name)
        if state is State.UNSEEN:
            self.has_unseen = True
            self._copy.note([record])
            if self._tick_off(record.name):
                reason = "it cannot be read now, so its copy stays as it was"
                self.unseen.count(
                    [Group(names.group_of(record.name), KEPT, causes.UNREADABLE, 1, reason, [record.name])]
                )
        if state is State.OUTPUT_CHANGED and self._copy.store:
            self.mended += 1
            if self.mended <= _MOST_NAMED:
                _log.info(
                    "%s: it was changed in the copy, and is written again",
                    printable(self._copy.store.show(record.written or "")),
                )
        self._add(State.REFERRING if state is State.CURRENT else state, part, record)
        return False

    def _add(self, state: State, part: str | None, record: SourceRecord) -> None:
        output = record.written and as_blob(record.written), record.written_size, record.written_stamp, record.sha256
        row = self.number, as_blob(record.name), state.name, part, *output
        self.database.execute("INSERT INTO unsettled VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)

    def _tick_off(self, name: str) -> bool:
        """Take a source off this copy's plan. Tell whether it was on it."""
        query = "UPDATE files SET todo = todo - :bit WHERE name = :name AND todo & :bit"
        return bool(self.database.execute(query, {"bit": 1 << self.number, "name": as_blob(name)}).rowcount)

    def _present(self, name: str | None) -> Entry | None:
        query = "SELECT size, stamp, problem FROM present WHERE copy = ? AND name = ?"
        found = self.database.execute(query, (self.number, name and as_blob(name))).fetchone()
        return found and Entry(name or "", *found)

    def _is_known(self, output: str) -> bool:
        query = """SELECT 1 FROM unsettled WHERE copy = :copy AND output = :name
            UNION SELECT 1 FROM outputs WHERE copy = :copy AND name = :name AND written = :name"""
        return bool(self.database.execute(query, {"copy": self.number, "name": as_blob(output)}).fetchone())

    def _by_part(self, *states: State) -> Iterator[tuple[str, set[str]]]:
        query = """SELECT part, name FROM unsettled
            WHERE copy = ? AND part NOTNULL AND state IN (SELECT value FROM json_each(?)) ORDER BY part"""
        rows = self.database.execute(query, (self.number, json.dumps([state.name for state in states])))
        for part, own in itertools.groupby(rows, lambda row: row[0]):
            yield part, {as_text(name) for _, name in own}

    def _outputs(self, condition: str) -> list[tuple[str, str]]:
        query = f"SELECT name, output FROM unsettled WHERE copy = ? AND output NOTNULL AND {condition}"
        return [(as_text(name), as_text(output)) for name, output in self.database.execute(query, (self.number,))]

    def _unrecorded(self) -> list[tuple[str, str]]:
        """Return the outputs that have no record, or soon will have none, and that the plan does not name."""
        is_planned = (
            "EXISTS (SELECT 1 FROM files f WHERE f.name = unsettled.name AND target = output AND todo >> copy & 1)"
        )
        return self._outputs(
            f"(part ISNULL OR state NOT IN ('SOURCE_GONE', 'UNSEEN', 'NOT_ASKED')) AND NOT {is_planned}"
        )

    def _as_gone(self, part: str | None, name: bytes, output: bytes | None, *facts: Any) -> Gone:
        size, stamp, sha256, size_now, stamp_now = facts
        store = self._copy.store
        path = as_text(output or b"")
        if size_now is None:
            is_hidden = any((found := self._present(f"{folder}/")) and found.problem for folder in _folders_of(path))
            return Gone(part, as_text(name), path if is_hidden else None, is_ours=False)
        is_ours = part is None or not store or not self._options.prune
        if store and not is_ours:
            is_ours = size_now == size and (not sha256 or stamp_now == stamp or _digest(store, path) == sha256)
            if not is_ours:
                text = f"{store.show(path)}: its source is gone, but it is not what gpuwm wrote; delete it yourself"
                warnings.warn(text, GpuwmWarning, stacklevel=2)
        return Gone(part, as_text(name), path, is_ours)

    def _is_listing_whole(self) -> bool:
        for (blob,) in self.database.execute("SELECT name FROM files WHERE length(problem)"):
            if self._options.patterns.rule(as_text(blob)) != causes.EXCLUDE:
                text = f"--prune deletes nothing, because {as_text(blob)} could not be listed"
                warnings.warn(text, GpuwmWarning, stacklevel=2)
                return False
        return True

    def _why_too_much(self, count: int) -> str:
        if self._options.max_delete is not None:
            return f"{count:,} files of the copy would go" if count > self._options.max_delete else ""
        present = self.database.execute("SELECT name FROM present WHERE copy = ?", (self.number,))
        if count > _FEW_FILES and 2 * count > sum(self._options.share.has(as_text(name)) for (name,) in present):
            return f"over half of the copy would go, {count:,} files"
        sources = (as_text(name) for (name,) in self.database.execute("SELECT name FROM files"))
        if any(map(_may_hold_pictures, self.pruned)) and not any(map(_may_hold_pictures, sources)):
            return "it has no pictures any more, so all those of the copy would go"
        return ""

    def _remove(self, outputs: Sequence[str]) -> None:
        if self._copy.store:
            for output in outputs:
                self._copy.store.remove(output)
            self._remove_folders(outputs)

    def _remove_folders(self, outputs: Sequence[str]) -> None:
        """A class that is gone must not keep its folder."""
        query = "SELECT 1 FROM files WHERE name >= ? AND name < ? AND substr(name, -1) != CAST('/' AS BLOB)"
        for folder in sorted({folder for output in outputs for folder in _folders_of(output)}, reverse=True):
            if self._copy.store and not self.database.execute(query, bounds_of(folder)).fetchone():
                self._copy.store.remove_folder(folder)


def _folders_of(name: str) -> list[str]:
    return [name[:at] for at, letter in enumerate(name) if letter == "/"]


def _may_hold_pictures(name: str) -> bool:
    return sniff.has_picture_name(name) or has_container_name(name) or name.endswith((".npy", ".npz", ".h5", ".hdf5"))


def _may_refer(record: SourceRecord) -> bool:
    return record.refers and not (record.is_container and record.marked + record.unmarked)


def _digest(store: Store | None, name: str) -> str | None:
    """None if it cannot be read."""
    try:
        return Stored(store, Entry(name, 0, "")).sha256() if store else None
    except ReadError:
        return None


def _follows_options(record: SourceRecord, options: Options) -> bool:
    if record.version == 1:  # it marked masks and passed archives on, so only what were plainly photos stand
        is_photo = (
            record.marked and sniff.format_named(record.name) == "jpeg" and not names.annotation_word(record.name)
        )
        return bool(
            is_photo and not options.omits_unmarked and options.patterns.rule(record.name) not in causes.SKIPPED
        )
    unknown = [group for group in map(Group._make, record.groups) if group.cause == causes.UNKNOWN]
    if any((group.fate == LEFT_OUT) != options.omits_unknown for group in unknown):
        return False
    return record.choice == options.patterns.stamp(record.name, record.is_container)
