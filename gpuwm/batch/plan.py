"""Which files are still to do, and in which units. The listing lies in SQLite, so memory stays flat."""

from __future__ import annotations

import hashlib
import itertools
import posixpath
import re
import sqlite3
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from gpuwm.datasets.manifest import Done, Manifest
from gpuwm.datasets.shards import has_shard_name
from gpuwm.datasets.store import Entry
from gpuwm.errors import GpuwmError
from gpuwm.images import sniff

_MOST_FILES, _MOST_BYTES = 512, 256 << 20  # in one unit, which is the most that a kill can undo


class Share(NamedTuple):
    """One of `count` disjoint parts of a job. A file's share depends on its name alone."""

    number: int = 0
    total: int = 1

    @classmethod
    def parse(cls, given: str | tuple[int, int] | None) -> Share:
        text = "0/1" if given is None else given if isinstance(given, str) else "/".join(map(str, given))
        match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)
        if not match or int(match[1]) >= int(match[2]):
            raise GpuwmError(f"a shard is I/N, with I from 0 to N-1, not {text!r}")
        return cls(int(match[1]), int(match[2]))

    def has(self, name: str) -> bool:
        if self.total == 1:
            return True
        return int.from_bytes(hashlib.blake2b(_blob(name), digest_size=8).digest(), "big") % self.total == self.number


class File(NamedTuple):
    entry: Entry
    target: str


Unit = list[File]


class Plan:
    def __init__(self, entries: Iterable[Entry], share: Share) -> None:
        self._db = sqlite3.connect("", check_same_thread=False)
        self._db.executescript("""
            CREATE TABLE files (name BLOB PRIMARY KEY, size INT, stamp TEXT, problem BLOB, todo INT, target BLOB)
                WITHOUT ROWID;
            CREATE TABLE present (name BLOB PRIMARY KEY, size INT) WITHOUT ROWID;
            CREATE TABLE taken (name BLOB PRIMARY KEY) WITHOUT ROWID;
            CREATE TABLE stale (part TEXT, name BLOB, written BLOB);
        """)
        rows = ((_blob(e.name), e.size, e.stamp, _blob(e.problem), share.has(e.name), _blob(e.name)) for e in entries)
        self._db.executemany("INSERT OR IGNORE INTO files VALUES (?, ?, ?, ?, ?, ?)", rows)
        self.marked_before = self.unmarked_before = 0
        self._copies_keep_names = True

    def close(self) -> None:
        self._db.close()

    @property
    def remaining(self) -> tuple[int, int]:
        """Files and bytes."""
        count, size = self._db.execute("SELECT count(*), total(size) FROM files WHERE todo").fetchone()
        return count, int(size)

    def any_name(self, pattern: str) -> str | None:
        """Return a source's name that matches an SQL pattern, in any letter case."""
        query = "SELECT name FROM files WHERE CAST(name AS TEXT) LIKE ? LIMIT 1"
        return next((_text(name) for (name,) in self._db.execute(query, (pattern,))), None)

    def any_target_within(self, place: str) -> str | None:
        """An unmarked picture is copied under its own name, so that counts as a target too."""
        query = "SELECT target FROM files WHERE target = ? OR (target > ? AND target < ?) OR (name = ? AND ?) LIMIT 1"
        bounds = [*(_blob(place + end) for end in ("", "/", "0", "")), self._copies_keep_names]
        return next((_text(name) for (name,) in self._db.execute(query, bounds)), None)

    def any_target_present(self) -> str | None:
        query = "SELECT p.name FROM files f JOIN present p ON p.name IN (f.target, CASE WHEN ? THEN f.name END) LIMIT 1"
        return next((_text(name) for (name,) in self._db.execute(query, (self._copies_keep_names,))), None)

    def first_target(self) -> str:
        return _text(self._db.execute("SELECT target FROM files LIMIT 1").fetchone()[0])

    def name_all(self, target: str) -> None:
        self._db.execute("UPDATE files SET target = ?", (_blob(target),))
        self._copies_keep_names = False

    def name_for(self, format: str) -> None:
        """Give pictures the suffix of their new format, and never a name that another file has or gets."""
        last = b""
        while batch := self._db.execute(
            "SELECT name FROM files WHERE name > ? ORDER BY name LIMIT 4096", (last,)
        ).fetchall():
            for (last,) in batch:
                name = _text(last)
                target = next(each for each in converted_names(name, format) if each == name or self._take(each))
                self._db.execute("UPDATE files SET target = ? WHERE name = ?", (_blob(target), last))

    def note_present(self, entries: Iterable[Entry]) -> None:
        self._db.executemany("INSERT OR IGNORE INTO present VALUES (?, ?)", ((_blob(e.name), e.size) for e in entries))

    def skip_done(self, manifest: Manifest) -> None:
        """Leave out what is finished, and take from the manifest what has changed since or lost its output."""
        for part, sources in manifest.parts():
            for done in sources:
                name = _blob(done.name)
                now = self._db.execute("SELECT size, stamp, target, todo FROM files WHERE name = ?", (name,)).fetchone()
                if now is None or not now[3]:  # gone from the source, but its copy may be out there; or another share's
                    continue
                if now[:3] == (done.size, done.stamp, _blob(done.target)) and self._has_output(done):
                    self._db.execute("UPDATE files SET todo = 0 WHERE name = ?", (name,))
                    self.marked_before += done.marked
                    self.unmarked_before += done.unmarked
                else:
                    self._db.execute(
                        "INSERT INTO stale VALUES (?, ?, ?)", (part, name, done.written and _blob(done.written))
                    )
        stale = self._db.execute("SELECT part, name, written FROM stale ORDER BY part")
        for part, group in itertools.groupby(stale, lambda row: row[0]):
            rows = list(group)
            for _, _, written in rows:
                if written:
                    manifest.store.remove(_text(written))
            manifest.drop(part, [_text(name) for _, name, _ in rows])

    def units(self, workers: int) -> Iterator[Unit]:
        """A shard is a unit by itself. Units of loose files shrink toward the end, so that workers finish together."""
        files_left, bytes_left = self.remaining
        unit: Unit = []
        weight = 0
        for name, size, stamp, problem, target in self._db.execute(
            "SELECT name, size, stamp, problem, target FROM files WHERE todo ORDER BY name"
        ):
            file = File(Entry(_text(name), size, stamp, _text(problem)), _text(target))
            files_left, bytes_left = files_left - 1, bytes_left - size
            if has_shard_name(file.entry.name):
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

    def _has_output(self, done: Done) -> bool:
        if done.written is None:
            return True
        found = self._db.execute("SELECT size FROM present WHERE name = ?", (_blob(done.written),)).fetchone()
        return found == (done.written_size,)

    def _take(self, name: str) -> bool:
        query = "SELECT 1 FROM files WHERE name = ? OR (name > ? AND name < ?) LIMIT 1"  # a file, or a folder
        if self._db.execute(query, [_blob(name + end) for end in ("", "/", "0")]).fetchone():
            return False
        return self._db.execute("INSERT OR IGNORE INTO taken VALUES (?)", (_blob(name.lower()),)).rowcount == 1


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


def _blob(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def _text(blob: bytes) -> str:
    return blob.decode(errors="surrogatepass")
