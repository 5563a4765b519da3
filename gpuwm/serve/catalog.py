"""What is served, by name. It is read from the trial's manifest, and lies in SQLite."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from typing import NamedTuple

from gpuwm.datasets.database import as_blob, as_text, temporary_database
from gpuwm.datasets.records.manifest import Done, Manifest
from gpuwm.datasets.stores.store import Entry
from gpuwm.keys import Key, stream
from gpuwm.serve.trial import CACHED, Prepared

_SCHEMA = """CREATE TABLE objects (
    name BLOB PRIMARY KEY, size INT, source BLOB, source_size INT, stamp TEXT, prepared TEXT, sha256 TEXT, content TEXT
) WITHOUT ROWID"""
# Two replicas may have prepared the same file. All take the earlier.
_ADD = """INSERT INTO objects VALUES (?, ?, ?, ?, ?, ?, ?, ?)
    ON CONFLICT (name) DO UPDATE SET prepared = min(prepared, excluded.prepared) WHERE stamp = excluded.stamp"""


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
    def __init__(self, manifest: Manifest, writer: str) -> None:
        """`writer` stands for the settings and the code that make the bytes."""
        self._db = temporary_database(self, _SCHEMA)
        self.with_stale_members = sorted(manifest.containers_with_stale_members())
        self.unnameable: list[str] = []
        done = (each for _, sources in manifest.all_parts() for each in sources if self._is_served(each))
        self._db.executemany(_ADD, (_row(each, writer) for each in done))
        self.count, self.size = self._db.execute("SELECT count(*), coalesce(sum(size), 0) FROM objects").fetchone()
        query = f"SELECT count(*), coalesce(max(size), 0) FROM objects WHERE prepared LIKE '{CACHED}:%'"
        self.cached, self.largest_cached = self._db.execute(query).fetchone()

    def get(self, name: str) -> ServedFile | None:
        return next(self._files("name = ?", as_blob(name)), None)

    def page(self, prefix: str, delimiter: str, after: str, most: int) -> CatalogListing:
        """Names are in the order of their bytes. A folder counts as one entry, and is stepped over."""
        listed, position, last = CatalogListing([], [], None), max(as_blob(prefix), _next(after, prefix, delimiter)), ""
        while most:
            for file in self._files("name >= ? AND name < ? ORDER BY name", position, as_blob(prefix) + b"\xff"):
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

    def _is_served(self, done: Done) -> bool:
        if not done.written or done.stamp is None or done.name in self.with_stale_members:
            return False
        if as_blob(done.written) != done.written.encode(errors="replace"):
            self.unnameable.append(done.name)
            return False
        return True

    def _files(self, condition: str, *values: bytes) -> Iterator[ServedFile]:
        for row in self._db.execute(f"SELECT * FROM objects WHERE {condition}", values):
            name, size, source, source_size, stamp, prepared, sha256, content = row
            entry = Entry(as_text(source), source_size, stamp)
            yield ServedFile(as_text(name), size, entry, Prepared.of(prepared), sha256, content)


def _row(done: Done, writer: str) -> tuple[object, ...]:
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
