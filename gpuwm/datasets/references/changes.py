"""What became of files and members, to look up by an old value: of a whole job in SQLite, or of one sample."""

from __future__ import annotations

import json
import posixpath
import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from gpuwm.datasets.blobs import Blob
from gpuwm.datasets.database import as_blob, as_text, temporary_database
from gpuwm.datasets.references.text import digests_of, name_key

_MOST_ALIKE = 64  # files with one name or one digest that are told apart
_SCHEMA = """
    CREATE TABLE files (
        name BLOB PRIMARY KEY, written BLOB, size INT, new_size INT, changed INT, waits INT, container BLOB,
        base BLOB, parent BLOB, stem TEXT
    ) WITHOUT ROWID;
    CREATE TABLE digests (value BLOB, name BLOB, algorithm TEXT, PRIMARY KEY (value, name)) WITHOUT ROWID;
    CREATE TABLE new_digests (name BLOB, algorithm TEXT, value BLOB, PRIMARY KEY (name, algorithm)) WITHOUT ROWID;
    CREATE TABLE places (value INT, container BLOB, PRIMARY KEY (value, container)) WITHOUT ROWID;
    CREATE TABLE totals (folder BLOB, kind BLOB, size INT, new_size INT, unknown INT, PRIMARY KEY (folder, kind));
    CREATE INDEX by_total ON totals (size);
"""
_INDEXES = """
    CREATE INDEX by_base ON files (base, name);
    CREATE INDEX by_parent ON files (parent, base);
    CREATE INDEX by_stem ON files (stem, size);
    CREATE INDEX by_size ON files (size, container);
    CREATE INDEX left_out ON files (name) WHERE written ISNULL;
"""
_AMONG = "IN (SELECT value FROM json_each(?))"


class Change(NamedTuple):
    name: str  # in the source; a member's starts with that of its container
    written: str | None  # in the copy, or None if it is left out
    size: int
    new_size: int | None  # None while the new bytes are not at hand
    changed: bool
    waits: bool = False  # it refers to others, and is still to be updated itself
    container: str = ""

    @property
    def is_renamed(self) -> bool:
        return self.written is not None and posixpath.basename(self.written) != posixpath.basename(self.name)


class Total(NamedTuple):
    folder: str
    new_size: int | None


class Exchange(NamedTuple):
    old: Blob
    new: Blob
    old_name: str = ""
    new_name: str = ""


class SampleChanges:
    """The pictures of one sample or row, which all of its record speaks of. `Changes` explains the methods."""

    def __init__(self, exchanged: Sequence[Exchange]) -> None:
        self._files = {
            Change(old_name or str(at), new_name or str(at), old.size, new.size, new is not old): (old, new)
            for at, (old, new, old_name, new_name) in enumerate(exchanged)
        }
        self.is_converting = any(file.is_renamed for file in self._files)

    def named(self, base: str, folders: Sequence[str], near: str) -> list[Change]:
        return [file for file in self._files if name_key(posixpath.basename(file.name)) == base]

    def sized(self, stems: Collection[str], sizes: Collection[int]) -> list[Change]:
        return [file for file in self._files if file.size in sizes]

    def old_sizes(self, numbers: Collection[int]) -> set[int]:
        return {file.size for file in self._files if file.size in numbers}

    def with_digest(self, value: bytes, algorithms: Collection[str]) -> list[tuple[Change, str]]:
        return [
            (file, each) for file, (old, _) in self._files.items() for each in algorithms if _digest(old, each) == value
        ]

    def new_digest(self, file: Change, algorithm: str) -> bytes | None:
        return _digest(self._files[file][1], algorithm)

    def renamed_with_suffix(self, suffix: str) -> Change | None:
        return next((file for file in self._files if file.is_renamed and file.name.lower().endswith(suffix)), None)


def _digest(blob: Blob, algorithm: str) -> bytes:
    return bytes.fromhex(blob.sha256()) if algorithm == "sha256" else digests_of(blob.chunks(), [algorithm])[algorithm]


class Changes(ABC):
    """It is filled on demand."""

    def __init__(self, is_converting: bool, root: str = "") -> None:
        """`root` is the container that holds all, if there is one."""
        self.is_converting = is_converting
        self._root = root
        self._algorithms: set[str] = set()
        self._has_members = self._has_totals = False

    @cached_property
    def _db(self) -> sqlite3.Connection:
        self._db = temporary_database(self, _SCHEMA)
        self._add(self.read_files())
        self._db.executescript(_INDEXES)
        if self._root:
            self.include_members()
        return self._db

    def read_files(self) -> Iterable[Change]:
        return ()

    @abstractmethod
    def read_members(self) -> Iterator[tuple[Change, Sequence[int]]]:
        """Yield the members of the containers that changed, each with its offsets."""

    @abstractmethod
    def read_digests(self, algorithms: Collection[str]) -> Iterator[tuple[str, dict[str, bytes]]]:
        """Yield the name and the old digests of all that is `worth_hashing`, members included."""

    @abstractmethod
    def read_new_digests(self, file: Change, algorithm: str) -> Iterator[tuple[str, bytes]]:
        """Yield the name in the copy and the digest of this file, and of any others that cost no more."""

    def _add(self, files: Iterable[Change]) -> None:
        self._db.executemany(f"REPLACE INTO files VALUES ({', '.join('?' * 10)})", map(_row, files))

    def replace(self, file: Change) -> None:
        """Note what became of one that waited."""
        before = self.get(file.name)
        self._add([file])
        if self._has_totals and before:
            self._count([(*_place(before.name), -before.size, -(before.new_size or 0), -(before.new_size is None), 0)])
            self._count([(*_place(file.name), file.size, file.new_size or 0, file.new_size is None, 0)])

    def note_new_digests(self, written: str, digests: dict[str, bytes]) -> None:
        rows = ((as_blob(written), algorithm, value) for algorithm, value in digests.items())
        self._db.executemany("REPLACE INTO new_digests VALUES (?, ?, ?)", rows)

    def include_members(self) -> None:
        if not self._has_members:
            self._has_members = True
            for member, places in self.read_members():
                self._add([member])
                rows = ((place, as_blob(member.container)) for place in places)
                self._db.executemany("INSERT OR IGNORE INTO places VALUES (?, ?)", rows)

    @property
    def is_empty(self) -> bool:
        return not self._some("changed", most=1)

    @property
    def leaves_out_any(self) -> bool:
        return bool(self._some("written ISNULL", most=1))

    def may_lie_in_a_container(self, size: int) -> bool:
        return bool(self._some("size > ? AND changed", size, most=1))

    def get(self, name: str) -> Change | None:
        return next(iter(self._some("name = ?", name)), None)

    def outermost(self) -> Iterator[Change]:
        return self._all("container = ?", self._root)

    def worth_hashing(self, file: Change) -> bool:
        """One that stays as it is may have a twin that does not."""
        return file.changed or file.waits or bool(self._some("size = ? AND changed", file.size, most=1))

    def changed_within(self, folder: str, renamed: bool = False) -> Change | None:
        """It may also be a file's name, up to its first dot."""
        bounds = (f"{folder}.", f"{folder}0") if folder else ("", "\U0010ffff")
        condition = "written != name" if renamed else "changed"
        return next(iter(self._some(f"name > ? AND name < ? AND {condition}", *bounds, most=1)), None)

    def renamed_with_suffix(self, suffix: str) -> Change | None:
        condition = "CAST(base AS TEXT) LIKE '%' || CAST(? AS TEXT) AND written != name"
        return next(iter(self._some(condition, name_key(suffix), most=1)), None)

    def named(self, base: str, folders: Sequence[str], near: str) -> list[Change]:
        """The one at that path from the folder `near`; or else, of many, those in such a folder, or those nearby."""
        bounds = (f"{near}/", f"{near}0") if near else ("", "\U0010ffff")
        nearby = self._some("base = ? AND name > ? AND name < ?", base, *bounds)
        path = posixpath.normpath(posixpath.join(name_key(near), *folders, base))
        if exact := [file for file in nearby if name_key(file.name) == path]:
            return exact
        anywhere = self._some("base = ?", base)
        if len(anywhere) < _MOST_ALIKE or not folders:
            return anywhere if len(anywhere) < _MOST_ALIKE else nearby or anywhere
        return (
            self._some("parent = ? AND base = ? AND +name > ? AND +name < ?", folders[-1], base, *bounds)
            or nearby
            or anywhere
        )

    def with_stem(self, stem: str) -> list[Change]:
        return self._some(f"stem {_AMONG}", _Json([stem]))

    def sized(self, stems: Collection[str], sizes: Collection[int]) -> list[Change]:
        """Those of one of these stems and one of these sizes."""
        size = "size" if len(sizes) <= _MOST_ALIKE else "+size"  # with many, the index would try every pair
        return list(self._all(f"stem {_AMONG} AND {size} {_AMONG}", _Json(stems), _Json(sizes)))

    def filed_under(self, word: str) -> Change | None:
        """One whose name starts with this, or whose folder has this name."""
        found = self._some("base >= ? AND base < ? OR parent = ?", word, f"{word}\U0010ffff", word, most=1)
        return next(iter(found), None)

    def with_digest(self, value: bytes, algorithms: Collection[str]) -> list[tuple[Change, str]]:
        """Each comes with the algorithm. The first call for one reads all that changed."""
        if missing := set(algorithms) - self._algorithms:
            self._algorithms |= missing
            self.include_members()
            for name, digests in self.read_digests(missing):
                rows = ((digest, as_blob(name), algorithm) for algorithm, digest in digests.items())
                self._db.executemany("INSERT OR IGNORE INTO digests VALUES (?, ?, ?)", rows)
        found = self._db.execute(f"SELECT name, algorithm FROM digests WHERE value = ? LIMIT {_MOST_ALIKE}", (value,))
        return [(file, algorithm) for name, algorithm in found.fetchall() if (file := self.get(as_text(name)))]

    def has_digest(self, file: Change, value: bytes) -> bool:
        query = "SELECT 1 FROM digests WHERE value = ? AND name = ?"
        return bool(self._db.execute(query, (value, as_blob(file.name))).fetchone())

    def new_digest(self, file: Change, algorithm: str) -> bytes | None:
        """None if it is not at hand."""
        if file.new_size is None or file.written is None:
            return None
        query = "SELECT value FROM new_digests WHERE name = ? AND algorithm = ?"
        key = as_blob(file.written), algorithm
        if not self._db.execute(query, key).fetchone():
            for written, digest in self.read_new_digests(file, algorithm):
                self.note_new_digests(written, {algorithm: digest})
        return (self._db.execute(query, key).fetchone() or [None])[0]

    def old_sizes(self, numbers: Collection[int]) -> set[int]:
        query = "SELECT value FROM json_each(?) WHERE EXISTS (SELECT 1 FROM files WHERE size = value)"
        return {size for (size,) in self._db.execute(query, (json.dumps(list(numbers)),))}

    def with_size(self, size: int) -> list[Change]:
        return self._some("size = ?", size)

    def places_among(self, numbers: Collection[int]) -> dict[str, int]:
        """Count for each container, and for the loose files, how many are old offsets or sizes that are now false."""
        query = f"""SELECT container, count(*) FROM (
            SELECT value, container FROM places WHERE value {_AMONG} UNION
            SELECT size, container FROM files WHERE size {_AMONG} AND changed AND new_size IS NOT size
        ) GROUP BY container"""
        return {as_text(name): count for name, count in self._db.execute(query, [json.dumps(list(numbers))] * 2)}

    def totals_of(self, size: int) -> list[Total]:
        """The folders whose files add up to it: all of them, those that changed, or those of one series."""
        if not self._has_totals:
            self._has_totals = True
            self._count(
                (*_place(each.name), each.size, each.new_size or 0, each.new_size is None, each.changed)
                for each in self.outermost()
            )
        rows = self._db.execute("SELECT folder, new_size, unknown FROM totals WHERE size = ?", (size,))
        return [Total(as_text(folder), None if unknown else new_size) for folder, new_size, unknown in rows]

    def _count(self, files: Iterable[tuple[str, str, int, int, int, int]]) -> None:
        def rows() -> Iterator[tuple[object, ...]]:
            for folder, series, size, new_size, unknown, changed in files:
                parts = folder.split("/") if folder else []
                for depth in range(len(parts) + 1):
                    kinds = ["/all", *["/changed"] * bool(changed), *[series] * (depth == len(parts))]
                    yield from ((as_blob("/".join(parts[:depth])), as_blob(k), size, new_size, unknown) for k in kinds)

        self._db.executemany(
            """INSERT INTO totals VALUES (?, ?, ?, ?, ?) ON CONFLICT (folder, kind) DO UPDATE SET
            size = size + excluded.size, new_size = new_size + excluded.new_size,
            unknown = unknown + excluded.unknown""",
            rows(),
        )

    def _some(self, condition: str, *values: object, most: int = _MOST_ALIKE) -> list[Change]:
        return list(self._all(f"{condition} LIMIT {most}", *values))

    def _all(self, condition: str, *values: object) -> Iterator[Change]:
        query = f"SELECT {', '.join(Change._fields)} FROM files WHERE {condition}"
        for row in self._db.execute(query, list(map(_as_parameter, values))):
            yield Change._make(as_text(each) if isinstance(each, bytes) else each for each in row)


class _Json(NamedTuple):
    values: Collection[object]


def stem_of(name: str) -> str:
    return name_key(posixpath.basename(name).partition(".")[0]).encode(errors="replace").decode()


def _as_parameter(value: object) -> object:
    if isinstance(value, _Json):
        return json.dumps(list(value.values))
    return as_blob(value) if isinstance(value, str) else value


def _place(name: str) -> tuple[str, str]:
    """Its folder, and the series within that: `train` for train-00001-of-00004.parquet."""
    folder, base = posixpath.split(name)
    return folder, base.partition("-")[0] if "-" in base else posixpath.splitext(base)[1]


def _row(file: Change) -> tuple[object, ...]:
    folder, base = posixpath.split(name_key(file.name))
    keys = as_blob(base), as_blob(posixpath.basename(folder)), stem_of(file.name)
    return *(as_blob(each) if isinstance(each, str) else each for each in file), *keys
