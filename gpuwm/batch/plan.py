"""Which files are still to do, and in which units. The listing lies in SQLite, so memory stays flat."""

from __future__ import annotations

import itertools
import pickle
import posixpath
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from gpuwm.datasets import names
from gpuwm.datasets.containers import has_container_name
from gpuwm.datasets.digests import LARGEST_SIDECAR
from gpuwm.datasets.listing import Listed, as_blob, as_text
from gpuwm.datasets.manifest import Done, Manifest
from gpuwm.datasets.referrers import Role
from gpuwm.datasets.shares import Share
from gpuwm.datasets.store import Entry, Store
from gpuwm.images import sniff

_MOST_FILES, _MOST_BYTES = 512, 256 << 20  # in one unit, which is the most that a kill can undo
_MOST_KIN = 4  # on each side, in the order of names


class File(NamedTuple):
    entry: Entry
    target: str
    kin: tuple[tuple[str, int], ...] = ()  # the nearest other pictures of its stem, with their sizes
    shut: bool = False  # it is part of something that may hold pictures


Unit = list[File]


class Plan:
    def __init__(self, entries: Iterable[Entry], share: Share) -> None:
        self._db = sqlite3.connect("", check_same_thread=False)
        self._db.executescript("""
            CREATE TABLE files (name BLOB PRIMARY KEY, size INT, stamp TEXT, problem BLOB, run_bits INT, todo INT,
                target BLOB, sample BLOB, shut INT DEFAULT 0) WITHOUT ROWID;
            CREATE TABLE present (name BLOB PRIMARY KEY, size INT) WITHOUT ROWID;
            CREATE TABLE taken (name BLOB PRIMARY KEY) WITHOUT ROWID;
            CREATE TABLE stale (part TEXT, name BLOB, written BLOB);
            CREATE TABLE fates (name BLOB PRIMARY KEY, written BLOB, changed INT, is_container INT) WITHOUT ROWID;
            CREATE TABLE referrers (name BLOB PRIMARY KEY, waiting BLOB) WITHOUT ROWID;
        """)
        rows = (
            (name := as_blob(e.name), e.size, e.stamp, as_blob(e.problem), e.run_bits, share.has(e.name), name)
            for e in entries
        )
        self._db.executemany("INSERT OR IGNORE INTO files VALUES (?, ?, ?, ?, ?, ?, ?, NULL, 0)", rows)
        self._copies_keep_names = True

    def close(self) -> None:
        self._db.close()

    @property
    def remaining(self) -> tuple[int, int]:
        """Files and bytes."""
        count, size = self._db.execute("SELECT count(*), total(size) FROM files WHERE todo").fetchone()
        return count, int(size)

    def names(self) -> Iterator[str]:
        return (as_text(name) for (name,) in self._db.execute("SELECT name FROM files"))

    def named(self, *endings: str) -> list[str]:
        """Return the sources whose names end so, in any letter case."""
        query = "SELECT name FROM files WHERE " + " OR ".join(["CAST(name AS TEXT) LIKE ?"] * len(endings))
        return [as_text(name) for (name,) in self._db.execute(query, [f"%{ending}" for ending in endings])]

    def any_target_within(self, place: str) -> str | None:
        """An unmarked picture is copied under its own name, so that counts as a target too."""
        query = "SELECT target FROM files WHERE target = ? OR (target > ? AND target < ?) OR (name = ? AND ?) LIMIT 1"
        bounds = [*(as_blob(place + end) for end in ("", "/", "0", "")), self._copies_keep_names]
        return next((as_text(name) for (name,) in self._db.execute(query, bounds)), None)

    def any_target_present(self) -> str | None:
        query = "SELECT p.name FROM files f JOIN present p ON p.name IN (f.target, CASE WHEN ? THEN f.name END) LIMIT 1"
        return next((as_text(name) for (name,) in self._db.execute(query, (self._copies_keep_names,))), None)

    def first_target(self) -> str:
        return as_text(self._db.execute("SELECT target FROM files LIMIT 1").fetchone()[0])

    def name_for(self, format: str, file_name: str | None) -> None:
        """Give pictures the suffix of their new format, and never a name that another file has or gets."""
        self._db.create_function("sample_of", 1, _sample_of, deterministic=True)
        self._db.executescript(
            "UPDATE files SET sample = sample_of(name); CREATE INDEX kin ON files (sample, name, size)"
        )
        if file_name:
            self._db.execute("UPDATE files SET target = ?", (as_blob(file_name),))
            self._copies_keep_names = False
        last, query = b"", "SELECT name FROM files WHERE name > ? ORDER BY name LIMIT 4096"
        while format != "keep" and not file_name and (batch := self._db.execute(query, (last,)).fetchall()):
            for (last,) in batch:
                name = as_text(last)
                target = next(each for each in converted_names(name, format) if each == name or self._take(each))
                self._db.execute("UPDATE files SET target = ? WHERE name = ?", (as_blob(target), last))

    def keep_shut(self, folder: str) -> None:
        bounds = [as_blob(folder + end) for end in "/0"] if folder else [b"", b"\xff"]
        self._db.execute("UPDATE files SET shut = 1 WHERE name > ? AND name < ?", bounds)

    def note_present(self, entries: Iterable[Entry]) -> None:
        files = ((as_blob(entry.name), entry.size) for entry in entries if not entry.is_empty_folder)
        self._db.executemany("INSERT OR IGNORE INTO present VALUES (?, ?)", files)

    def skip_done(self, manifest: Manifest, target: Store, still_holds: Callable[[Done], bool]) -> Iterator[Done]:
        """Yield and leave out what is finished. Take from the manifest what has changed since or lost its output."""

        def planned(done: Done) -> tuple[int, str, bytes, int] | None:
            query = "SELECT size, stamp, target, todo FROM files WHERE name = ?"
            return self._db.execute(query, (as_blob(done.name),)).fetchone()

        def is_current(done: Done) -> bool:
            """One that is gone from the source is, since its copy may be out there."""
            if (now := planned(done)) is None:
                return True
            return (
                now[:3] == (done.size, done.stamp, as_blob(done.target))
                and self._has_output(done)
                and still_holds(done)
            )

        for part, sources in manifest.parts(is_current):
            for done in sources:
                if not is_current(done):
                    row = part, as_blob(done.name), done.written and as_blob(done.written)
                    self._db.execute("INSERT INTO stale VALUES (?, ?, ?)", row)
                elif self._db.execute(
                    "UPDATE files SET todo = 0 WHERE name = ? AND todo", (as_blob(done.name),)
                ).rowcount:
                    self.note([done._replace(changed=done.changed or done.marked > 0)], ())
                    yield done
        query = "SELECT part, name, CASE WHEN todo THEN written END FROM stale JOIN files USING (name) ORDER BY part"
        for part, group in itertools.groupby(self._db.execute(query), lambda row: row[0]):
            rows = list(group)
            for _, _, written in rows:
                if written:
                    target.remove(as_text(written))
            manifest.drop(part, [as_text(name) for _, name, _ in rows])

    def units(self, workers: int) -> Iterator[Unit]:
        """A shard is a unit by itself. Units of loose files shrink toward the end, so that workers finish together."""
        files_left, bytes_left = self.remaining
        unit: Unit = []
        weight = 0
        has_kin = "EXISTS (SELECT 1 FROM files k WHERE k.sample = f.sample AND k.name != f.name)"
        for name, size, stamp, problem, run_bits, target, shut, sample in self._db.execute(
            "SELECT name, size, stamp, problem, run_bits, target, shut, "
            f"CASE WHEN sample NOTNULL AND {has_kin} THEN sample END FROM files f WHERE todo ORDER BY name"
        ):
            entry = Entry(as_text(name), size, stamp, as_text(problem), run_bits)
            is_sidecar = entry.name.endswith(".json") and size <= LARGEST_SIDECAR
            kin = self._own_pictures(entry.name) if is_sidecar else () if sample is None else self._kin(name, sample)
            file = File(entry, as_text(target), kin, bool(shut))
            files_left, bytes_left = files_left - 1, bytes_left - size
            if has_container_name(entry.name):
                yield from filter(None, (unit, [file]))
                unit, weight = [], 0
                continue
            unit.append(file)
            weight += size
            if len(unit) >= min(files_left // (3 * workers), _MOST_FILES) or weight >= min(
                bytes_left // (3 * workers), _MOST_BYTES
            ):
                yield unit
                unit, weight = [], 0
        if unit:
            yield unit

    def note(self, finished: Iterable[Done], referrers: Iterable[tuple[File, Role]]) -> None:
        fates = ((as_blob(d.name), d.written and as_blob(d.written), d.changed, d.is_container) for d in finished)
        self._db.executemany("INSERT OR REPLACE INTO fates VALUES (?, ?, ?, ?)", fates)
        waiting = ((as_blob(each[0].entry.name), pickle.dumps(each)) for each in referrers)
        self._db.executemany("INSERT INTO referrers VALUES (?, ?)", waiting)

    def referrers(self) -> Iterator[tuple[File, Role]]:
        return (pickle.loads(each) for (each,) in self._db.execute("SELECT waiting FROM referrers ORDER BY name"))

    def fates(self) -> Iterator[Listed]:
        """Say what became of every source. Of another share's, say what its name leads one to expect."""
        query = "SELECT name, target, written, changed, is_container FROM files LEFT JOIN fates USING (name)"
        for blob, target, written, changed, is_container in self._db.execute(query):
            name = as_text(blob)
            if changed is None:
                is_container, written = has_container_name(name), target
                changed = is_container or sniff.has_picture_name(name)
            yield Listed(name, written and as_text(written), bool(changed), not is_container)

    def _kin(self, name: bytes, sample: bytes) -> tuple[tuple[str, int], ...]:
        query = f"SELECT name, size FROM files WHERE sample = ? AND name {{}} ? ORDER BY name {{}} LIMIT {_MOST_KIN}"
        near = [
            row for side in (("<", "DESC"), (">", "")) for row in self._db.execute(query.format(*side), (sample, name))
        ]
        return tuple((as_text(other), size) for other, size in near)

    def _own_pictures(self, sidecar: str) -> tuple[tuple[str, int], ...]:
        query = f"SELECT name, size FROM files WHERE name > ? AND name < ? AND sample NOTNULL LIMIT {_MOST_KIN}"
        rows = self._db.execute(query, [as_blob(sidecar.removesuffix(".json") + end) for end in "./"])
        return tuple((as_text(name), size) for name, size in rows)

    def _has_output(self, done: Done) -> bool:
        if done.written is None:
            return True
        found = self._db.execute("SELECT size FROM present WHERE name = ?", (as_blob(done.written),)).fetchone()
        return found == (done.written_size,)

    def _take(self, name: str) -> bool:
        query = "SELECT 1 FROM files WHERE name = ? OR (name > ? AND name < ?) LIMIT 1"  # a file, or a folder
        if self._db.execute(query, [as_blob(name + end) for end in ("", "/", "0")]).fetchone():
            return False
        return self._db.execute("INSERT OR IGNORE INTO taken VALUES (?)", (as_blob(name.lower()),)).rowcount == 1


def converted_names(name: str, format: str) -> Iterator[str]:
    """Yield the names that a file may get, the best first: a.jpg for a.png, then a.png.jpg, and so on."""
    if format == "keep" or not sniff.has_picture_name(name):
        yield name
        return
    if sniff.format_named(name) == format:
        yield name
    suffix = sniff.SUFFIXES[format][0]
    yield posixpath.splitext(name)[0] + suffix
    yield name + suffix
    yield from (f"{name}.{number}{suffix}" for number in itertools.count(2))


def _sample_of(blob: bytes) -> bytes | None:
    name = as_text(blob)
    return as_blob(names.sample_of(name)) if sniff.has_picture_name(name) else None
