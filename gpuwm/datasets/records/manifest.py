"""What a destination remembers: its job's settings, and parts that each hold the rows of some sources.

A part is two files. `.sources` lists the source files, as they were when they were read. `.jsonl` has a
row for each of their pictures, and is written last: without it, the part does not count.

A task of a job array writes its parts in a folder of its own, and changes no others. To change a part from a run
that was shared out otherwise, it first splits that into one for each task, which loses nothing whoever else does so."""

from __future__ import annotations

import hashlib
import json
import math
import posixpath
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from json.encoder import encode_basestring_ascii as quoted
from typing import Any, NamedTuple

from gpuwm.datasets.blobs import Blob
from gpuwm.datasets.shares import Share
from gpuwm.datasets.stores.store import PLAIN, STATE, ReadError, Store, Traits
from gpuwm.errors import GpuwmError

HEADER = b'{"version": 1}\n'


class MemberRecord(NamedTuple):
    path: str  # in the copy
    size: int | None
    crc32: str | None  # None for what is too large to hold

    @classmethod
    def of(cls, path: str, blob: Blob) -> MemberRecord:
        return cls(path, blob.size, blob.crc32())

    def line(self) -> bytes:
        crc32 = f'"{self.crc32}"' if self.crc32 else "null"
        return f"[{quoted(self.path)}, {self.size}, {crc32}]\n".encode()

    def agrees_with(self, other: MemberRecord) -> bool:
        return all(None in pair or pair[0] == pair[1] for pair in zip(self, other, strict=True))


def parse_members(lines: Iterable[bytes]) -> Iterator[MemberRecord]:
    """May raise ValueError or TypeError."""
    rest = iter(lines)
    if json.loads(next(rest, b"")) != json.loads(HEADER):
        raise ValueError("it is of another version")
    return (MemberRecord(*json.loads(line)) for line in rest)


VERSION = 1  # of the rows and of job.json
SOURCES_VERSION = 4
RETIRED = ".retired"  # the suffix of files of rows whose sources have changed since
_LATER_SETTINGS = ("fingerprint",)  # a job that was started before they existed may go on with any value
_WHOLE_MARKED_ROW = re.compile(rb'"status"\s*:\s*"marked".*\}\s*$')
_VERSION_1_FIELDS = ("name", "size", "stamp", "target", "written", "written_size", "marked", "unmarked")


class Done(NamedTuple):
    name: str
    size: int
    stamp: str | None  # None if it should be tried again
    target: str  # the name that was planned for it
    written: str | None  # the name that it got, which is its own if it was copied
    written_size: int
    marked: int = 0
    unmarked: int = 0
    changed: bool = False  # whether its copy has other bytes
    is_container: bool = False
    choice: str = ""  # see Patterns.stamp
    matched: Sequence[str] = ()  # the patterns that matched any of its members
    groups: Sequence[Sequence[Any]] = ()  # see Tally; none for a loose file that went as planned
    sha256: str | None = None  # of what was written; versions 1 and 2 have none
    written_stamp: str | None = None  # this and the next two are from version 4
    source_sha256: str | None = None  # a container has one only after --checksum
    refers: bool = False  # it, or a member, may speak of other files, so it stands only while they do
    version: int = SOURCES_VERSION


def check_version(version: object, where: str, newest: int = VERSION) -> None:
    if isinstance(version, int) and version > newest:
        raise GpuwmError(f"{where}: manifest version {version} is newer than this gpuwm reads; upgrade gpuwm")


class Manifest:
    def __init__(self, store: Store, share: Share, single_file: str | None = None, folder: str = STATE) -> None:
        """A destination that is one file keeps its manifest apart from others in the same folder."""
        self.store, self._share = store, share
        self.own_suffix = f"-{_digest(single_file)}" if single_file else ""
        self.folder = f"{folder}/file{self.own_suffix}" if single_file else folder
        self._job = f"{self.folder}/job.json"

    def exists(self) -> bool:
        return self.store.entry(self._job) is not None

    def is_for(self, destination: str | None) -> bool:
        """`destination` is where the copy lies, if the manifest is kept apart from it."""
        return self.exists() and (
            destination is None or self._load(self._job, "destination") in (None, _digest(destination))
        )

    def is_pinned(self) -> bool:
        """Tell whether it says where its copy lies."""
        return self.exists() and self._load(self._job, "destination") is not None

    def begin(self, settings: dict[str, object], destination: str | None) -> None:
        """Record the settings, or make sure that they are those already recorded."""
        if not self.exists():
            content = {"version": VERSION, "settings": settings, "destination": destination and _digest(destination)}
            self.store.write(self._job, json.dumps(content, indent=1).encode(), Traits(only_if_new=True))
        recorded = self.settings()
        differences = [
            f"another {name}" if name in ("key", "message") else f"{name} {recorded.get(name)!r}, not {value!r}"
            for name, value in settings.items()
            if name != "binding" and recorded.get(name, value if name in _LATER_SETTINGS else None) != value
        ]
        if differences:
            raise GpuwmError(
                f"{self.store.shown or '.'}: it was started with {', and '.join(differences)}; "
                "use the same settings to go on, or another destination"
            )
        if destination and not self.is_pinned():  # it was moved out of its copy
            content = {"version": VERSION, "settings": recorded, "destination": _digest(destination)}
            self.store.write(self._job, json.dumps(content, indent=1).encode())

    def settings(self) -> dict[str, Any]:
        recorded = self._load(self._job, "settings")
        if not isinstance(recorded, dict):
            raise self._damaged(self._job)
        return recorded

    def note_unfinished(self) -> bool:
        """Only the notes of this run's fellow tasks stay true. Tell whether the last run did the whole job."""
        for share in (finished := self._finished_shares()):
            if share == self._share or share.total != self._share.total:
                self.store.remove(f"{self.folder}/finished/{share.name}")
        return finished == [Share()]

    def note_finished(self, left_over: int) -> None:
        content = {"version": VERSION, "left_over": left_over}
        self.store.write(f"{self.folder}/finished/{self._share.name}", json.dumps(content).encode())

    def left_over(self) -> int:
        """Count the files of the copy whose sources were gone in the latest run."""
        notes = (f"{self.folder}/finished/{share.name}" for share in self._finished_shares())
        return sum(int(self._load(name, "left_over") or 0) for name in notes)

    def is_finished(self) -> bool:
        counts = Counter(share.total for share in self._finished_shares())
        return any(count == total for total, count in counts.items())

    def _finished_shares(self) -> list[Share]:
        matches = (re.search(r"/(\d+)-of-(\d+)$", entry.name) for entry in self.store.walk(f"{self.folder}/finished"))
        return [Share(int(match[1]), int(match[2])) for match in matches if match]

    def write_members(self, digest: str, lines: Blob) -> None:
        """They are kept under the container's digest, and so are never out of date."""
        with self.store.writing(self._members(digest)) as file:
            file.write(HEADER)
            lines.copy_to(file)

    def members_of(self, digest: str) -> list[MemberRecord]:
        if not self.store.entry(name := self._members(digest)):
            return []
        try:
            with self.store.open(name) as file:
                return list(parse_members(file))
        except (ReadError, ValueError, TypeError) as error:
            raise self._damaged(name, f" ({error})") from None

    def _members(self, digest: str) -> str:
        return f"{self.folder}/members/{digest[:2]}/{digest}.members"

    def rows(self, with_retired: bool) -> Iterator[dict[str, Any]]:
        names = [f"{part}.jsonl" for part in self._listed("parts")]
        names += [entry.name for entry in self.store.walk(f"{self.folder}/retired")] if with_retired else []
        return (json.loads(line) for name in names for owner, line in self._lines(name) if owner is not None)

    def lacks_rows(self, part: str, sources: Sequence[Done]) -> bool:
        with self.store.open(f"{part}.jsonl") as file:
            found = sum(1 for line in file if _WHOLE_MARKED_ROW.search(line))
        return found < sum(done.marked for done in sources)

    def all_parts(self) -> Iterator[tuple[str, list[Done]]]:
        """Of every share. This changes nothing."""
        return ((part, self.sources_of(part)) for part in self._listed("parts"))

    def write_stale_members(self, rows: Blob) -> None:
        """They are found after their containers were recorded, so each run writes their rows anew."""
        name = f"{self.folder}/stale/{self._share.name}.jsonl"
        for entry in self.store.walk(f"{self.folder}/stale"):
            if self._share.total == 1 or entry.name == name:
                self.store.remove(entry.name)
        if rows.size:
            self.store.write(name, rows.read())

    def containers_with_stale_members(self) -> set[str]:
        names = (entry.name for entry in self.store.walk(f"{self.folder}/stale") if entry.size)
        return {owner for name in names for owner, _ in self._lines(name) if owner}

    def update_sources(self, part: str, changed: Sequence[Done]) -> None:
        by_name = {done.name: done for done in changed}
        self._write_sources(part, [by_name.get(done.name, done) for done in self.sources_of(part)])

    def parts(self, is_current: Callable[[Done], bool]) -> Iterator[tuple[str, list[Done]]]:
        """Yield the parts that may hold this share's sources. Those with one that is not current are its own."""
        seen = set()
        foreign = (part for part in self._listed("parts") if not self._is_own(part) and self._overlaps(part))
        for part in foreign:
            sources = self.sources_of(part)
            mine = [done for done in sources if self._share.has(done.name)]
            if not all(map(is_current, mine)) or self.store.entry(f"{self._piece(part, self._share.number)}.jsonl"):
                self._split(part, sources)
            elif sources:
                seen.add(self._piece(part, self._share.number))
                yield part, mine
        own = "parts" if self._share.total == 1 else f"parts/{self._share.name}"
        for part in self._listed(own):
            if part not in seen:
                yield part, self.sources_of(part)

    def write_part(self, identity: object, done: list[Done], rows: Blob) -> None:
        """Equal work gets an equal name."""
        digest = _digest(identity)
        part = f"{self.folder}/parts/{digest[:2] if self._share.total == 1 else self._share.name}/{digest}"
        self._write_sources(part, done)
        with self.store.writing(f"{part}.jsonl") as file:
            rows.copy_to(file)

    def drop(self, part: str, names: Sequence[str]) -> None:
        """Take out some sources that will be done again. Their IDs may be out there, so those rows are kept aside."""
        dropped, sources = set(names), self.sources_of(part)
        if any(done.marked for done in sources if done.name in dropped):
            retired = _digest([part, [done for done in sources if done.name in dropped]])
            with self.store.writing(f"{self.folder}/retired/{retired[:2]}/{retired}{RETIRED}") as file:
                file.writelines(
                    line for owner, line in self._rows(part) if owner in dropped and b'"id": null' not in line
                )
        kept = [done for done in sources if done.name not in dropped]
        if not kept and not posixpath.basename(part).startswith("split-"):  # an empty piece shows that it was made
            return self._remove(part)
        with self.store.writing(f"{part}.jsonl") as file:
            file.writelines(line for owner, line in self._rows(part) if owner not in dropped)
        self._write_sources(part, kept)

    def _split(self, part: str, sources: list[Done]) -> None:
        by_task: dict[int, list[Done]] = {}
        for done in sources:
            by_task.setdefault(self._share.number_of(done.name), []).append(done)
        try:
            for number, theirs in by_task.items():
                piece, names = self._piece(part, number), {done.name for done in theirs}
                with self.store.writing(f"{piece}.jsonl", Traits(only_if_new=True)) as file:
                    file.writelines(line for owner, line in self._rows(part) if owner in names or owner is None)
                    self._write_sources(piece, theirs, Traits(only_if_new=True))
        except ReadError:
            if self.store.entry(f"{part}.jsonl"):
                raise
        self._remove(part)

    def _piece(self, part: str, number: int) -> str:
        return f"{self.folder}/parts/{Share(number, self._share.total).name}/split-{_digest(part)}"

    def _is_own(self, part: str) -> bool:
        return self._share.total == 1 or part.split("/")[-2] == self._share.name

    def _overlaps(self, part: str) -> bool:
        """Shares i of N and j of M have names in common only if i and j agree modulo the divisor of N and M."""
        match = re.fullmatch(r"(\d+)-of-(\d+)", part.split("/")[-2])
        return not match or (int(match[1]) - self._share.number) % math.gcd(int(match[2]), self._share.total) == 0

    def _listed(self, folder: str) -> Iterator[str]:
        names = (entry.name for entry in self.store.walk(f"{self.folder}/{folder}"))
        return (name.removesuffix(".jsonl") for name in names if name.endswith(".jsonl"))

    def _rows(self, part: str) -> Iterator[tuple[str | None, bytes]]:
        return self._lines(f"{part}.jsonl")

    def _lines(self, name: str) -> Iterator[tuple[str | None, bytes]]:
        """Yield each line with its source file. A line that is no row of ours has none, and is never dropped."""
        with self.store.open(name) as file:
            for line in file:
                try:
                    row = json.loads(line)
                    yield row.get("shard", row["source"]), line
                except (ValueError, KeyError, AttributeError):
                    yield None, line

    def _remove(self, part: str) -> None:
        self.store.remove(f"{part}.jsonl")
        self.store.remove(f"{part}.sources")

    def sources_of(self, part: str) -> list[Done]:
        try:
            return [
                Done(**each)
                if isinstance(each, dict)
                else Done(**dict(zip(_VERSION_1_FIELDS, each, strict=True)), version=1)
                for each in self._load(f"{part}.sources", "sources", SOURCES_VERSION)
            ]
        except (GpuwmError, TypeError, ValueError) as error:
            if not self.store.entry(f"{part}.jsonl"):  # another task has just split it
                return []
            raise error if isinstance(error, GpuwmError) else self._damaged(f"{part}.sources") from None

    def _write_sources(self, part: str, done: list[Done], traits: Traits = PLAIN) -> None:
        usual = Done._field_defaults
        sources = [
            {k: v for k, v in zip(Done._fields, each, strict=True) if k not in usual or v != usual[k]} for each in done
        ]
        self.store.write(
            f"{part}.sources", json.dumps({"version": SOURCES_VERSION, "sources": sources}).encode(), traits
        )

    def _load(self, name: str, field: str, newest: int = VERSION) -> Any:
        try:
            content = json.loads(self.store.read(name))
            check_version(content["version"], self.store.show(name), newest)
            return content.get(field)
        except (ReadError, ValueError, KeyError, TypeError) as error:
            raise self._damaged(name, f" ({error})") from None

    def _damaged(self, name: str, cause: str = "") -> GpuwmError:
        return GpuwmError(f"{self.store.show(name)}: the manifest is damaged{cause}")


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:24]
