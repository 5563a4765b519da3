"""Going on with a job: what its manifest has as done, and is still as it was written, is not done again."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from enum import Enum, auto

from gpuwm import causes
from gpuwm.datasets import names
from gpuwm.datasets.blobs import digest_of
from gpuwm.datasets.database import as_blob, as_text
from gpuwm.datasets.records.manifest import Done
from gpuwm.datasets.stores.store import Entry, ReadError, Store
from gpuwm.execution.machine import usable_cores
from gpuwm.execution.plan import Plan
from gpuwm.images import sniff
from gpuwm.jobs.embed.destination import Destination
from gpuwm.jobs.embed.options import Options
from gpuwm.jobs.embed.tally import LEFT_OUT, Group
from gpuwm.jobs.embed.withdrawn import Withdrawn

_PLANNED = """SELECT files.size, files.stamp, target, present.size, present.stamp
    FROM files LEFT JOIN present ON present.name = ? WHERE files.name = ?"""


class _State(Enum):
    CURRENT = auto()
    DOUBTFUL = auto()  # only digests can tell
    OUTDATED = auto()
    SPOILT = auto()  # its output is not the one that was written
    WITHDRAWN = auto()


class Restart:
    def __init__(
        self, plan: Plan, source: Store, destination: Destination, options: Options, withdrawn: Withdrawn
    ) -> None:
        self._database, self._source, self._options, self._withdrawn = plan.database, source, options, withdrawn
        self._store, self._manifest = destination.store, destination.manifest
        self.mended, self.is_unchanged = 0, True

    def finished(self, was_whole: bool) -> Iterator[list[Done]]:
        """Yield what is finished, and take it off the plan. Take off the manifest what must be done again.

        Files that refer to others stand only if the last run did the whole job, and nothing has changed since.
        """
        self._database.execute("CREATE TABLE outdated (part TEXT, name BLOB, written BLOB)")
        self._database.execute("CREATE TABLE referring (part TEXT, name BLOB, written BLOB)")
        for part, sources in self._manifest.parts(self._needs_no_change):
            yield [
                done
                for done, state in zip(sources, self._states(part, sources), strict=True)
                if self._take(part, done, state)
            ]
        self.is_unchanged &= (
            was_whole and self._options.share.total == 1 and not self._manifest.containers_with_stale_members()
        )
        others = "SELECT 1 FROM files WHERE todo AND name NOT IN (SELECT name FROM referring)"
        self.is_unchanged &= not self._database.execute(others).fetchone()
        if self.is_unchanged:
            self._database.execute("UPDATE files SET todo = 0")
            for (part,) in self._database.execute("SELECT DISTINCT part FROM referring").fetchall():
                yield [done for done in self._manifest.sources_of(part) if _waits_for_others(done)]
        else:
            self._database.execute("INSERT INTO outdated SELECT * FROM referring")
        self._remove_outdated()

    def _take(self, part: str, done: Done, state: _State) -> bool:
        """Tell whether it stands by itself."""
        self.is_unchanged &= state is _State.CURRENT
        if state is _State.WITHDRAWN:
            self._withdrawn.note(part, done)
        elif state is not _State.CURRENT or _waits_for_others(done):
            self.mended += state is _State.SPOILT
            row = part, as_blob(done.name), done.written and as_blob(done.written)
            self._database.execute(
                f"INSERT INTO {'referring' if state is _State.CURRENT else 'outdated'} VALUES (?, ?, ?)", row
            )
        else:
            query = "UPDATE files SET todo = 0 WHERE name = ? AND todo"
            return bool(self._database.execute(query, (as_blob(done.name),)).rowcount)
        return False

    def _needs_no_change(self, done: Done) -> bool:
        state, _ = self._by_listings(done)
        return (state is _State.CURRENT and not _waits_for_others(done)) or (
            state is _State.WITHDRAWN and not self._options.prune
        )

    def _states(self, part: str, sources: Sequence[Done]) -> list[_State]:
        judged = list(map(self._by_listings, sources))
        states = [state for state, _ in judged]
        if not (doubtful := [at for at, state in enumerate(states) if state is _State.DOUBTFUL]):
            return states
        if self._options.checksum and self._manifest.lacks_rows(part, sources):
            return [_State.OUTDATED if state is _State.DOUBTFUL else state for state in states]
        with ThreadPoolExecutor(max(self._store.requests, self._source.requests, usable_cores())) as threads:
            for at, state in zip(
                doubtful, threads.map(self._by_digests, (sources[at] for at in doubtful)), strict=True
            ):
                states[at] = state
        # Their new stamps spare the next run this reading.
        confirmed = ((sources[at], judged[at][1]) for at in doubtful if states[at] is _State.CURRENT)
        if moved := [done._replace(written_stamp=stamp) for done, stamp in confirmed if stamp != done.written_stamp]:
            self._manifest.update_sources(part, moved)
        return states

    def _by_listings(self, done: Done) -> tuple[_State, str | None]:
        """Also return the stamp that its output has now."""
        planned = self._database.execute(
            _PLANNED, (done.written and as_blob(done.written), as_blob(done.name))
        ).fetchone()
        if planned is None:
            return _State.WITHDRAWN, None
        size, stamp = planned[3:]
        if planned[:3] != (done.size, done.stamp, as_blob(done.target)) or not _follows_options(done, self._options):
            return _State.OUTDATED, stamp
        if done.written is not None and size != done.written_size:
            return _State.OUTDATED if size is None else _State.SPOILT, stamp
        is_doubtful = self._options.checksum or (done.sha256 and stamp != done.written_stamp)
        return _State.DOUBTFUL if is_doubtful else _State.CURRENT, stamp

    def _by_digests(self, done: Done) -> _State:
        if done.written is not None and not _has_digest(self._store, done.written, done.written_size, done.sha256):
            return _State.SPOILT if done.sha256 else _State.OUTDATED
        if self._options.checksum and not _has_digest(self._source, done.name, done.size, done.source_sha256):
            return _State.OUTDATED
        return _State.CURRENT

    def _remove_outdated(self) -> None:
        query = "SELECT part, name, CASE WHEN todo THEN written END FROM outdated JOIN files USING (name) ORDER BY part"
        for part, rows in itertools.groupby(self._database.execute(query), lambda row: row[0]):
            sources = []
            for _, name, written in rows:
                sources.append(as_text(name))
                if written:
                    self._store.remove(as_text(written))
            self._manifest.drop(part, sources)


def _waits_for_others(done: Done) -> bool:
    return done.refers and not (done.is_container and done.marked + done.unmarked)


def _has_digest(store: Store, name: str, size: int, sha256: str | None) -> bool:
    try:
        return sha256 is not None and digest_of(store, Entry(name, size, "")) == sha256
    except ReadError:
        return False


def _follows_options(done: Done, options: Options) -> bool:
    if done.version == 1:  # it marked masks and passed archives on, so only what were plainly photos stand
        is_photo = done.marked and sniff.format_named(done.name) == "jpeg" and not names.annotation_word(done.name)
        return bool(is_photo and not options.omits_unmarked and options.patterns.rule(done.name) not in causes.SKIPPED)
    unknown = [group for group in map(Group._make, done.groups) if group.cause == causes.UNKNOWN]
    if any((group.fate == LEFT_OUT) != options.omits_unknown for group in unknown):
        return False
    return done.choice == options.patterns.stamp(done.name, done.is_container)
