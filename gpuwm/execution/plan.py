"""Which files a job has still to do, and in which units. The listing lies in SQLite, so memory stays flat."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from gpuwm.datasets import names
from gpuwm.datasets.container_kinds import has_container_name
from gpuwm.datasets.database import as_blob, as_text, bounds_of, temporary_database
from gpuwm.datasets.references.scan import LARGEST_SIDECAR
from gpuwm.datasets.shares import WHOLE, Share
from gpuwm.datasets.stores.store import Entry
from gpuwm.images import sniff

_MOST_FILES, _MOST_BYTES = 512, 256 << 20  # in one unit, which is the most that a kill can undo
_UNITS_A_WORKER = 3  # of what is left, so that units shrink toward the end and workers finish together
_SMALLEST_UNIT = 64  # but not below one part in so many of a worker's whole share, since each costs a record
_MOST_SAME_STEM = 4  # on each side, in the order of names

_SCHEMA = """CREATE TABLE files (
    name BLOB PRIMARY KEY, size INT, stamp TEXT, problem BLOB, run_bits INT,
    todo INT, target BLOB, sample BLOB, unopened TEXT
) WITHOUT ROWID"""


class Neighbour(NamedTuple):
    name: str
    size: int


class File(NamedTuple):
    entry: Entry
    target: str  # its name in the copy, if it is marked
    same_stem: tuple[Neighbour, ...] = ()  # the nearest other pictures of its sample
    unopened: str = ""  # why it must not be looked at by itself, as a part of something larger
    wanted_by: int = 1  # a bit for each copy that lacks it


Unit = list[File]


class Plan:
    """`todo` has a bit for each copy that lacks a file.

    A job may add tables of its own to `database`, to join them with `files`.
    """

    def __init__(self, entries: Iterable[Entry], share: Share = WHOLE, copies: int = 1) -> None:
        all_copies = (1 << copies) - 1
        self.database = temporary_database(self, _SCHEMA)
        rows = (
            (
                name := as_blob(e.name),
                e.size,
                e.stamp,
                as_blob(e.problem),
                e.run_bits,
                all_copies * share.has(e.name),
                name,
            )
            for e in entries
        )
        self.database.executemany("INSERT OR IGNORE INTO files VALUES (?, ?, ?, ?, ?, ?, ?, NULL, '')", rows)

    def drop_folder(self, folder: str) -> int:
        """Return how many of its files were to be done."""
        inside = "name > ? AND name < ?"
        bounds = bounds_of(folder)
        (count,) = self.database.execute(f"SELECT count(*) FROM files WHERE todo AND {inside}", bounds).fetchone()
        self.database.execute(f"DELETE FROM files WHERE {inside}", bounds)
        return count

    def close(self) -> None:
        self.database.close()

    @property
    def remaining(self) -> tuple[int, int]:
        """Files and bytes."""
        count, size = self.database.execute("SELECT count(*), total(size) FROM files WHERE todo").fetchone()
        return count, int(size)

    def names(self) -> Iterator[str]:
        return (as_text(name) for (name,) in self.database.execute("SELECT name FROM files"))

    def named(self, *endings: str) -> list[str]:
        """Return the sources whose names end so, in any letter case."""
        query = "SELECT name FROM files WHERE " + " OR ".join(["CAST(name AS TEXT) LIKE ?"] * len(endings))
        return [as_text(name) for (name,) in self.database.execute(query, [f"%{ending}" for ending in endings])]

    def group_by_sample(self) -> None:
        """From now on, each file of a unit comes with the pictures that share its stem."""
        self.database.create_function("sample_of", 1, _sample_of, deterministic=True)
        self.database.execute("UPDATE files SET sample = sample_of(name)")
        self.database.execute("CREATE INDEX by_sample ON files (sample, name, size)")

    def size_of(self, name: str) -> int | None:
        row = self.database.execute("SELECT size FROM files WHERE name = ?", (as_blob(name),)).fetchone()
        return row and row[0]

    def keep_unopened(self, name: str, reason: str) -> None:
        """Of one file, or of all in a folder."""
        bounds = [as_blob(name + end) for end in ("", "/", "0")] if name else [b"", b"", b"\xff"]
        self.database.execute(
            "UPDATE files SET unopened = ? WHERE name = ? OR (name > ? AND name < ?)", (reason, *bounds)
        )

    def units(self, workers: int) -> Iterator[Unit]:
        """A container is a unit by itself."""
        files_left, bytes_left = self.remaining
        least_files, least_bytes = (total // (_SMALLEST_UNIT * workers) for total in (files_left, bytes_left))
        unit: Unit = []
        unit_bytes = 0
        for file in self._files_to_do():
            files_left -= 1
            bytes_left -= file.entry.size
            if has_container_name(file.entry.name):
                yield from filter(None, (unit, [file]))
                unit = []
                unit_bytes = 0
                continue
            unit.append(file)
            unit_bytes += file.entry.size
            most_files = min(max(files_left // (_UNITS_A_WORKER * workers), least_files), _MOST_FILES)
            most_bytes = min(max(bytes_left // (_UNITS_A_WORKER * workers), least_bytes), _MOST_BYTES)
            if len(unit) >= most_files or unit_bytes >= most_bytes:
                yield unit
                unit = []
                unit_bytes = 0
        if unit:
            yield unit

    def _files_to_do(self) -> Iterator[File]:
        is_shared = "EXISTS (SELECT 1 FROM files other WHERE other.sample = own.sample AND other.name != own.name)"
        for name, size, stamp, problem, run_bits, target, unopened, todo, shared_sample in self.database.execute(
            "SELECT name, size, stamp, problem, run_bits, target, unopened, todo, "
            f"CASE WHEN sample NOTNULL AND {is_shared} THEN sample END FROM files own WHERE todo ORDER BY name"
        ):
            entry = Entry(as_text(name), size, stamp, as_text(problem), run_bits)
            if entry.name.endswith(".json") and size <= LARGEST_SIDECAR:
                same_stem = self._pictures_of_sidecar(entry.name)
            else:
                same_stem = () if shared_sample is None else self._nearest_of_sample(name, shared_sample)
            yield File(entry, as_text(target), same_stem, unopened, todo)

    def _nearest_of_sample(self, name: bytes, sample: bytes) -> tuple[Neighbour, ...]:
        before = self._neighbours("sample = ? AND name < ? ORDER BY name DESC", sample, name)
        return before + self._neighbours("sample = ? AND name > ? ORDER BY name", sample, name)

    def _pictures_of_sidecar(self, sidecar: str) -> tuple[Neighbour, ...]:
        stem = sidecar.removesuffix(".json")
        return self._neighbours("name > ? AND name < ? AND sample NOTNULL", as_blob(f"{stem}."), as_blob(f"{stem}/"))

    def _neighbours(self, condition: str, *values: bytes) -> tuple[Neighbour, ...]:
        rows = self.database.execute(f"SELECT name, size FROM files WHERE {condition} LIMIT {_MOST_SAME_STEM}", values)
        return tuple(Neighbour(as_text(name), size) for name, size in rows)


def _sample_of(blob: bytes) -> bytes | None:
    name = as_text(blob)
    return as_blob(names.sample_of(name)) if sniff.has_picture_name(name) else None
