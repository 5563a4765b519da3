"""One account of who got what: copies that were written, and bytes that the server sent."""

from __future__ import annotations

import datetime
import hashlib
import json
import re
import secrets
import threading
import time
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from gpuwm.datasets.database import as_blob
from gpuwm.datasets.records.files import (
    as_json,
    as_line,
    check_version,
    lines_with,
    read_record,
    record_names,
    write_record,
)
from gpuwm.datasets.records.grants import SERVED
from gpuwm.datasets.records.manifest import Manifest
from gpuwm.datasets.records.releases import Release, ReleasedFile, Releases
from gpuwm.datasets.stores.local import LocalStore
from gpuwm.datasets.stores.store import STATE, Store
from gpuwm.errors import GpuwmError

Row = dict[str, Any]
DOWNLOADS_VERSION = 2


@dataclass(frozen=True, kw_only=True)
class Delivery:
    """One version of one file that reached one recipient, and a picture in it."""

    label: str
    source: str
    source_sha256: str | None  # records of the first releases of gpuwm have none
    release: str | None = None  # the first that had it
    date: str | None = None  # of that release; or when it was written, or first downloaded
    file: str | None  # the picture itself, or its container
    sha256: str | None = None  # of the file as that recipient got it, if that is known
    grant: str | None = None  # the access key, if it was served
    downloads: int = 0  # requests for it
    is_whole: bool = True  # or else only some ranges were sent, which may lack the picture


def deliveries(rows: Iterable[tuple[Manifest, Row]]) -> list[tuple[Row, Delivery]]:
    """Return each delivery of some rows' pictures once, the earliest first."""
    by_place: dict[tuple[str, bool], list[tuple[Manifest, Row]]] = {}
    for manifest, row in rows:
        server, is_served, _ = manifest.folder.partition(f"{SERVED}/trials/")
        by_place.setdefault((manifest.store.locate(server), bool(is_served)), []).append((manifest, row))
    found: dict[Delivery, Row] = {}
    for (_, was_served), own in by_place.items():
        pairs = _downloaded(own) if was_served else _written(own[0][0], [row for _, row in own])
        found |= {delivery: row for row, delivery in pairs}
    return sorted(((row, delivery) for delivery, row in found.items()), key=lambda pair: pair[1].date or "")


def iso_date(seconds: float) -> str:
    return datetime.datetime.fromtimestamp(seconds, datetime.timezone.utc).isoformat(timespec="seconds")


def served_releases(server: Manifest) -> Iterator[tuple[str, Release]]:
    """Yield each recipient with each release that they downloaded from."""
    for release in Releases(server).all:
        labels = set()
        for name in record_names(server.store, f"{server.folder}/takers/{release.name}"):
            with read_record(server.store, name) as (taker, _):
                labels.add(str(taker["label"]))
        yield from ((label, release) for label in sorted(labels))


class DownloadLog:
    """Each server process writes files of its own, so replicas need no lock."""

    _REMOTE_SECONDS = 10  # an object store cannot append, so each write is a file

    def __init__(self, records: Store) -> None:
        self._records = records
        self._name = secrets.token_hex(6)
        self._waiting: list[Row] = []
        self._takers: set[tuple[str, str]] = set()
        self._written = 0.0
        self._lock = threading.Lock()

    def add(self, **fields: object) -> None:
        now = datetime.datetime.now(datetime.timezone.utc).isoformat(timespec="milliseconds")
        self._waiting.append({"version": DOWNLOADS_VERSION, "time": now, **fields})

    def flush(self, is_last: bool = False) -> None:
        """It runs on a thread. Lines that could not be written wait for the next time."""
        with self._lock:
            lines = self._waiting[:]
            is_local = isinstance(self._records, LocalStore)
            if not lines or not (is_local or is_last or time.time() - self._written > self._REMOTE_SECONDS):
                return
            takers = {(line["label"], line["release"]) for line in lines if line["release"]}
            for label, release in takers - self._takers:
                name = hashlib.sha256(as_blob(label)).hexdigest()[:24]
                write_record(self._records, f"{STATE}/{SERVED}/takers/{release}/{name}.taker", {"label": label})
                self._takers.add((label, release))
            name = f"{STATE}/{SERVED}/downloads/{time.strftime('%Y-%m-%d', time.gmtime())}/{self._name}"
            text = b"".join(map(as_line, lines))
            if isinstance(self._records, LocalStore):
                try:
                    self._records.append(f"{name}.jsonl", text)
                except GpuwmError:
                    self._name = secrets.token_hex(6)  # the fault may be this file's alone
                    raise
            else:
                self._records.write(f"{name}-{time.time_ns()}.jsonl", text)
            self._written = time.time()
            del self._waiting[: len(lines)]


def _written(manifest: Manifest, rows: Sequence[Row]) -> Iterator[tuple[Row, Delivery]]:
    """One pass over each release serves all rows.

    A row whose file is recorded no more still tells that it was written.
    """
    by_source: dict[str, list[Row]] = {}
    for row in rows:
        by_source.setdefault(row.get("shard") or row["source"], []).append(row)
    versions: dict[tuple[str, str], tuple[ReleasedFile, str | None, str | None]] = {}  # with release and date
    releases = Releases(manifest)
    for release in releases.all:
        for file in releases.files(release):
            if file.source in by_source:
                versions.setdefault((file.path, file.sha256), (file, release.name, release.date))
    records = [
        each for each in manifest.sources(with_retired=True) if each.name in by_source and each.written and each.sha256
    ]
    for record in sorted(records, key=lambda each: each.date or 0):
        file = ReleasedFile(
            record.written or "", record.written_size, record.sha256 or "", record.name, record.source_sha256
        )
        stamp = record.written_stamp or ""  # on a local disk, its time
        seconds = record.date or (int(stamp) / 1e9 if re.fullmatch(r"\d{19}", stamp) else None)
        versions.setdefault((file.path, file.sha256), (file, None, iso_date(seconds) if seconds else None))

    placed = set()
    for file, release_name, date in versions.values():
        for row in _held(by_source[file.source], manifest, file.sha256, file.source_sha256):
            placed.add((row["source"], row.get("source_sha256")))
            yield row, _delivery(row, release=release_name, date=date, file=file.path, sha256=file.sha256)
    for row in rows:
        if (row["source"], row.get("source_sha256")) not in placed:
            yield row, _delivery(row, file=row.get("shard") or row.get("path"))


def _downloaded(rows: Sequence[tuple[Manifest, Row]]) -> Iterator[tuple[Row, Delivery]]:
    by_file: dict[tuple[str, str], list[tuple[Manifest, Row]]] = {}
    for manifest, row in rows:
        by_file.setdefault((row["label"], row.get("shard") or row["path"]), []).append((manifest, row))
    store = rows[0][0].store
    folder = rows[0][0].folder.partition("/trials/")[0]
    requests: dict[tuple[str, str, str], list[Row]] = {}
    for line in _download_lines(store, f"{folder}/downloads", {name for _, name in by_file}):
        if (line["label"], line["name"]) in by_file and line["bytes"]:
            requests.setdefault((line["label"], line["name"], line["etag"]), []).append(line)

    for (label, name, _), lines in requests.items():
        first = min(lines, key=lambda line: line["time"])
        reached = 0
        for line in sorted(lines, key=lambda line: line["start"]):
            reached = max(reached, line["start"] + line["bytes"]) if line["start"] <= reached else reached
        facts = {
            "release": first.get("release"),
            "date": re.sub(r"\.\d+", "", first["time"]),
            "file": name,
            "sha256": next(filter(None, (line.get("sha256") for line in lines)), None),
            "grant": first["access_key"],
            "downloads": len(lines),
            "is_whole": reached >= first.get("size", 1),
        }
        for manifest, row in by_file[label, name]:
            prepared = first.get("prepared")  # version 1 tells only the name
            if prepared is None or any(_held([row], manifest, prepared, prepared)):
                yield row, _delivery(row, **facts)


def _download_lines(store: Store, folder: str, names: set[str]) -> Iterator[Row]:
    wanted = set(map(as_json, names))
    for name in record_names(store, folder, ".jsonl"):
        for text in lines_with(store, name, "name", wanted):
            with suppress(ValueError):  # a power cut may leave half a line
                line = json.loads(text)
                check_version(line["version"], store.show(name), DOWNLOADS_VERSION)
                yield line


def _held(rows: Sequence[Row], manifest: Manifest, sha256: str, source_sha256: str | None) -> Iterator[Row]:
    """Yield the rows of the pictures in one version of a file. A name may have stood for several over the years."""
    in_shard = any(row.get("shard") for row in rows)
    members = {member.path: member.crc32 for member in manifest.members_of(sha256) or ()} if in_shard else {}
    for row in rows:
        if (
            members.get(row["path"], "") in (None, row.get("crc32"))
            if row.get("shard")
            else row.get("source_sha256") == source_sha256
        ):
            yield row


def _delivery(row: Row, **facts: Any) -> Delivery:
    return Delivery(
        label=unicodedata.normalize("NFC", row.get("label") or ""),
        source=row["source"],
        source_sha256=row.get("source_sha256"),
        **facts,
    )
