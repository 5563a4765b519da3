"""What is served, by name. A preparing pass fills it, and it lies in SQLite."""

from __future__ import annotations

import hashlib
import json
import time
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from gpuwm.datasets.database import as_blob, as_text, temporary_database
from gpuwm.datasets.patterns import ONLY, Patterns
from gpuwm.datasets.records.manifest import SourceRecord
from gpuwm.datasets.stores.store import Entry
from gpuwm.keys import Key, stream

_SCHEMA = """CREATE TABLE objects (
    name BLOB PRIMARY KEY, size INT, source BLOB, source_size INT, stamp TEXT, prepared TEXT, sha256 TEXT, content TEXT
) WITHOUT ROWID"""
PICTURE = "picture"
UNCHANGED = "unchanged"
LAID_OUT = "laid-out"
CACHED = "cached"


class Prepared(NamedTuple):
    """What the manifest keeps as a file's stamp."""

    kind: str
    date: int  # seconds since 1970
    layout: str = ""  # its digest

    @classmethod
    def of(cls, stamp: str) -> Prepared:
        kind, date, layout = stamp.split(":")
        return cls(kind, int(date), layout)

    @classmethod
    def stamp(cls, kind: str, layout: str = "") -> str:
        return f"{kind}:{int(time.time())}:{layout}"


class ServedFile(NamedTuple):
    name: str
    size: int
    source: Entry
    prepared: Prepared
    sha256: str  # of a loose picture's original, and else of the trial's bytes
    content: str  # changes with anything but the recipient that decides its bytes

    def etag(self, key: Key, label: str) -> str:
        """It ends as that of a multipart upload, so that no client takes it for an MD5."""
        return f'"{stream(key, f"serve/etag/{self.content}/{label}", 16).hex()}-1"'


class CatalogListing(NamedTuple):
    files: list[ServedFile]
    folders: list[str]
    last: str | None  # if there is more


class Catalog:
    def __init__(self, writer: str) -> None:
        """`writer` stands for the settings and the code that make the bytes."""
        self._writer = writer
        self._db = temporary_database(self, _SCHEMA)
        self.unnameable: list[str] = []

    def add(self, records: Sequence[SourceRecord]) -> None:
        for record in records:
            if not record.written or record.stamp is None:
                continue
            if as_blob(record.written) == record.written.encode(errors="replace"):
                self._db.execute("REPLACE INTO objects VALUES (?, ?, ?, ?, ?, ?, ?, ?)", _row(record, self._writer))
            else:
                self.unnameable.append(record.name)

    def finish(self, with_stale_members: set[str]) -> None:
        self.with_stale_members = sorted(with_stale_members)
        self._db.executemany("DELETE FROM objects WHERE name = ?", zip(map(as_blob, with_stale_members)))
        self.count, self.size = self._db.execute("SELECT count(*), coalesce(sum(size), 0) FROM objects").fetchone()
        query = f"SELECT count(*), coalesce(max(size), 0) FROM objects WHERE prepared LIKE '{CACHED}:%'"
        self.cached, self.largest_cached = self._db.execute(query).fetchone()

    def get(self, name: str) -> ServedFile | None:
        return next(self._files("name = ?", as_blob(name)), None)

    def page(self, prefix: str, delimiter: str, after: str, most: int, only: Sequence[str] = ()) -> CatalogListing:
        """Names are in the order of their bytes. A folder counts as one entry, and is stepped over."""
        listed = CatalogListing([], [], None)
        position = max(as_blob(prefix), _next(after, prefix, delimiter))
        last = ""
        while most:
            for file in self._files("name >= ? AND name < ? ORDER BY name", position, as_blob(prefix) + b"\xff"):
                if not opens(only, file.name):
                    continue
                if len(listed.files) + len(listed.folders) == most:
                    return listed._replace(last=last)
                if last := _folder_of(file.name, prefix, delimiter):
                    listed.folders.append(last)
                    position = as_blob(last) + b"\xff"
                    break
                listed.files.append(file)
                last = file.name
            else:
                break
        return listed

    def _files(self, condition: str, *values: bytes) -> Iterator[ServedFile]:
        for row in self._db.execute(f"SELECT * FROM objects WHERE {condition}", values):
            name, size, source, source_size, stamp, prepared, sha256, content = row
            entry = Entry(as_text(source), source_size, stamp)
            yield ServedFile(as_text(name), size, entry, Prepared.of(prepared), sha256, content)


def opens(only: Sequence[str], name: str) -> bool:
    """Tell whether a grant with these patterns covers a file."""
    return not only or _patterns(tuple(only)).rule(name) == ONLY


@lru_cache(1024)
def _patterns(only: tuple[str, ...]) -> Patterns:
    return Patterns(only=only)


def _row(done: SourceRecord, writer: str) -> tuple[object, ...]:
    content = hashlib.sha256(json.dumps([writer, done.name, done.sha256, done.written_size]).encode()).hexdigest()[:32]
    sha256 = done.sha256 if done.is_container else done.source_sha256
    names = as_blob(done.written or ""), done.written_size, as_blob(done.name)
    return *names, done.size, done.stamp, done.written_stamp, sha256, content


def _folder_of(name: str, prefix: str, delimiter: str) -> str:
    end = name.find(delimiter, len(prefix)) if delimiter and name.startswith(prefix) else -1
    return name[: end + len(delimiter)] if end >= 0 else ""


def _next(after: str, prefix: str, delimiter: str) -> bytes:
    if folder := _folder_of(after, prefix, delimiter):
        return as_blob(folder) + b"\xff"
    return as_blob(after) + b"\0" if after else b""
