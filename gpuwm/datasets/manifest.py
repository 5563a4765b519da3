"""What a destination remembers: its job's settings, and parts that each hold the rows of some sources.

A part is two files. `.sources` lists the source files, as they were when they were read. `.jsonl` has a
row for each of their pictures, and is written last: without it, the part does not count.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

from gpuwm.datasets.store import STATE, ReadError, Store
from gpuwm.errors import GpuwmError

VERSION = 1


class Done(NamedTuple):
    name: str
    size: int
    stamp: str | None  # None if it should be tried again
    target: str  # the name that was planned for it
    written: str | None  # the name that it got, which is its own if it was copied
    written_size: int
    marked: int
    unmarked: int


def row_line(**fields: Any) -> bytes:
    """ASCII, so that a name which is not valid Unicode survives too."""
    return json.dumps({"version": VERSION, **fields}).encode() + b"\n"


def check_version(version: object, where: str) -> None:
    if isinstance(version, int) and version > VERSION:
        raise GpuwmError(f"{where}: manifest version {version} is newer than this gpuwm reads; upgrade gpuwm")


class Manifest:
    def __init__(self, store: Store, single_file: str | None = None) -> None:
        """A destination that is one file keeps its manifest apart from others in the same folder."""
        self.store = store
        self.own_suffix = f"-{_digest(single_file)}" if single_file else ""
        self.folder = f"{STATE}/file{self.own_suffix}" if single_file else STATE
        self._job = f"{self.folder}/job.json"

    def exists(self) -> bool:
        return self.store.entry(self._job) is not None

    def begin(self, settings: dict[str, object]) -> None:
        """Record the settings, or make sure that they are those already recorded."""
        if not self.exists():
            self.store.write(self._job, json.dumps({"version": VERSION, "settings": settings}, indent=1).encode())
        recorded = self._load(self._job, "settings", dict)
        differences = [
            f"another {name}" if name in ("key", "message") else f"{name} {recorded.get(name)!r}, not {value!r}"
            for name, value in settings.items()
            if recorded.get(name) != value
        ]
        if differences:
            raise GpuwmError(
                f"{self.store.shown or '.'}: it was started with {', and '.join(differences)}; "
                "use the same settings to go on, or another destination"
            )

    def parts(self) -> Iterator[tuple[str, list[Done]]]:
        for entry in self.store.walk(f"{self.folder}/parts"):
            if entry.name.endswith(".jsonl"):
                part = entry.name.removesuffix(".jsonl")
                yield part, self._sources(part)

    @contextmanager
    def new_part(self, identity: object, done: list[Done]) -> Iterator[IO[bytes]]:
        """Give the file for rows. `done` is read when the block ends. Equal work gets an equal name."""
        digest = _digest(identity)
        part = f"{self.folder}/parts/{digest[:2]}/{digest}"
        with self.store.writing(f"{part}.jsonl") as rows:
            yield rows
            self._write_sources(part, done)

    def drop(self, part: str, names: Sequence[str]) -> None:
        """Forget some sources of a part, because they will be done again."""
        dropped = set(names)
        kept = [done for done in self._sources(part) if done.name not in dropped]
        if not kept:
            self.store.remove(f"{part}.jsonl")
            self.store.remove(f"{part}.sources")
            return
        with self.store.open(f"{part}.jsonl") as old, self.store.writing(f"{part}.jsonl") as new:
            for line in old:
                try:
                    row = json.loads(line)
                    if row.get("shard", row["source"]) in dropped:
                        continue
                except (ValueError, KeyError, AttributeError):  # not a row of ours, so not ours to drop
                    pass
                new.write(line)
        self._write_sources(part, kept)

    def _sources(self, part: str) -> list[Done]:
        try:
            return [Done(*fields) for fields in self._load(f"{part}.sources", "sources", list)]
        except TypeError:
            raise GpuwmError(f"{self.store.show(part)}.sources: the manifest is damaged") from None

    def _write_sources(self, part: str, done: list[Done]) -> None:
        self.store.write(f"{part}.sources", json.dumps({"version": VERSION, "sources": done}).encode())

    def _load(self, name: str, field: str, kind: type) -> Any:
        try:
            content = json.loads(self.store.read(name))
            check_version(content["version"], self.store.show(name))
            return kind(content[field])
        except (ReadError, ValueError, KeyError, TypeError) as error:
            raise GpuwmError(f"{self.store.show(name)}: the manifest is damaged ({error})") from None


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:24]
