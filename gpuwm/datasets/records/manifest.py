"""What a destination remembers: its job's settings, and parts that each hold the rows of some sources.

A part is two files. `.sources` lists the source files, as they were when they were read. `.jsonl` has a
row for each of their pictures, and is written last: without it, the part does not count.

A task of a job array writes its parts in a folder of its own, and changes no others. To change a part from a run
that was shared out otherwise, it first splits that into one for each task, which loses nothing whoever else does so."""

from __future__ import annotations

import hashlib
import itertools
import json
import math
import posixpath
import re
import shutil
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from json.encoder import encode_basestring_ascii as quoted
from typing import Any, NamedTuple

from gpuwm.datasets.blobs import Blob, Spool
from gpuwm.datasets.records.files import places_beside, read_record, record_names, write_record
from gpuwm.datasets.shares import WHOLE, Share
from gpuwm.datasets.stores.store import STATE, Store, Traits
from gpuwm.errors import GpuwmError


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


VERSION = 1  # of the rows and of job.json
SOURCES_VERSION = 5
_PENDING_A_LINE = 1000  # files
RETIRED = ".retired"  # the suffix of files of rows whose sources have changed since
_LATER_SETTINGS = ("fingerprint",)  # a job that was started before they existed may go on with any value
_WHOLE_MARKED_ROW = re.compile(rb'"status"\s*:\s*"marked".*\}\s*$')
_VERSION_1_FIELDS = ("name", "size", "stamp", "target", "written", "written_size", "marked", "unmarked")


class SourceRecord(NamedTuple):
    """What became of one source file. The names of its fields are stored."""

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
    date: int | None = None  # when it was written, in seconds since 1970; from version 5
    version: int = SOURCES_VERSION


class Manifest:
    def __init__(self, store: Store, folder: str = STATE, single_file: str | None = None, share: Share = WHOLE) -> None:
        """A destination that is one file keeps its manifest apart from others in the same folder."""
        self.store = store
        self.share = share
        self.own_suffix = f"-{_digest(single_file)}" if single_file else ""
        self.folder = f"{folder}/file{self.own_suffix}" if single_file else folder
        self._job = f"{self.folder}/job.json"

    def exists(self) -> bool:
        return self.store.entry(self._job) is not None

    def is_for(self, destination: str) -> bool | None:
        """Tell whether its copy lies there, if it says so. Records of the first releases leave out the server."""
        with read_record(self.store, self._job) as (job, _):
            recorded = job.get("destination")
        return recorded and recorded in (_digest(destination), _digest(re.sub("://[^/]*", "://", destination)))

    def begin(self, settings: dict[str, object], destination: str | None) -> None:
        """Record the settings, or make sure that they are those already recorded. `destination` pins it to one copy."""
        pin = destination and _digest(destination)
        if not self.exists():
            write_record(self.store, self._job, {"settings": settings, "destination": pin}, only_if_new=True)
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
        if destination and self.is_for(destination) is None:
            write_record(self.store, self._job, {"settings": recorded, "destination": pin})

    def settings(self) -> dict[str, Any]:
        with read_record(self.store, self._job) as (job, _):
            return {**job["settings"]}

    def move_to(self, other: Manifest) -> None:
        """All is copied before any is deleted, and job.json comes last both times, so a kill at any moment is safe."""
        names = [name for name in record_names(self.store, self.folder) if f"{STATE}/unfinished/" not in name]
        names.sort(key=lambda name: name == self._job)
        for name in names:
            with (
                self._unless_removed(name),
                self.store.open(name) as old,
                other.store.writing(name, Traits(only_if_new=True)) as new,
            ):
                shutil.copyfileobj(old, new)
        for name in names:
            self.store.remove(name)

    def finished_shares(self) -> list[Share]:
        matches = (re.search(r"/(\d+)-of-(\d+)$", name) for name in self._names("finished"))
        return [Share(int(match[1]), int(match[2])) for match in matches if match]

    def is_finished(self) -> bool:
        counts = Counter(share.total for share in self.finished_shares())
        return any(count == total for total, count in counts.items())

    def note_unfinished(self) -> None:
        """Only the notes of this run's fellow tasks stay true."""
        for share in self.finished_shares():
            if share == self.share or share.total != self.share.total:
                self.store.remove(f"{self.folder}/finished/{share.name}")

    def note_finished(self, left_over: int) -> None:
        write_record(self.store, f"{self.folder}/finished/{self.share.name}", {"left_over": left_over})

    def left_over(self) -> int:
        """Count the files of the copy whose sources were gone in the latest run."""
        count = 0
        for name in self._names("finished"):
            with read_record(self.store, name) as (note, _):
                count += int(note.get("left_over") or 0)
        return count

    def pending(self) -> Iterator[tuple[str, str]]:
        """Yield the source and the target of each file of this share that a run may have written and not recorded."""
        for name in self._names("pending"):
            with self._unless_removed(name), read_record(self.store, name) as (_, lines):
                for source, target in itertools.chain.from_iterable(lines):
                    if self.share.has(source):
                        yield source, target

    def replace_pending(self, files: Iterable[tuple[str, str]]) -> None:
        """A run of the whole job takes over the lists of all shares."""
        own = f"{self.folder}/pending/{self.share.name}"
        rest = iter(files)
        lines = iter(lambda: list(itertools.islice(rest, _PENDING_A_LINE)), [])
        if first := next(lines, None):
            write_record(self.store, own, {}, itertools.chain([first], lines))
        else:
            self.store.remove(own)
        if self.share == WHOLE:
            for name in set(self._names("pending")) - {own}:
                self.store.remove(name)

    def members_file(self, digest: str) -> str:
        """A container's members are kept under its digest, and so are never out of date."""
        return f"{self.folder}/members/{digest[:2]}/{digest}.members"

    def members_of(self, digest: str) -> list[MemberRecord] | None:
        if not self.store.entry(self.members_file(digest)):
            return None
        with read_record(self.store, self.members_file(digest)) as (_, lines):
            return list(itertools.starmap(MemberRecord, lines))

    def rows(self, with_retired: bool) -> Iterator[dict[str, Any]]:
        names = self._names("parts", ".jsonl") + (self._names("retired", RETIRED) if with_retired else [])
        return (json.loads(line) for name in names for owner, line in self._lines(name) if owner is not None)

    def lacks_rows(self, part: str, sources: Sequence[SourceRecord]) -> bool:
        with self.store.open(f"{part}.jsonl") as file:
            found = sum(1 for line in file if _WHOLE_MARKED_ROW.search(line))
        return found < sum(record.marked for record in sources)

    def write_stale_members(self, rows: Blob) -> None:
        """They are found after their containers were recorded, so each run writes their rows anew."""
        own = f"{self.folder}/stale/{self.share.name}.jsonl"
        for name in self._names("stale"):
            if self.share == WHOLE or name == own:
                self.store.remove(name)
        if rows.size:
            self.store.write(own, rows.read())

    def containers_with_stale_members(self) -> set[str]:
        return {owner for name in self._names("stale") for owner, _ in self._lines(name) if owner}

    def all_parts(self) -> Iterator[tuple[str, list[SourceRecord]]]:
        """Of every share. This changes nothing."""
        return ((part, self.sources_of(part)) for part in self.parts())

    def sources(self, with_retired: bool = False) -> Iterator[SourceRecord]:
        retired = [name.removesuffix(".sources") for name in self._names("retired", ".sources")] if with_retired else []
        return (record for part in self.parts() + retired for record in self.sources_of(part))

    def own_parts(self, stands: Callable[[SourceRecord], bool]) -> Iterator[tuple[str, list[SourceRecord]]]:
        """Yield the parts that may hold this share's sources. Those with one that does not stand are made its own."""
        seen = set()
        for part in self.parts():
            if self._is_own(part) or not self._overlaps(part):
                continue
            sources = self.sources_of(part)
            mine = [record for record in sources if self.share.has(record.name)]
            if not all(map(stands, mine)) or self.store.entry(f"{self._piece(part, self.share.number)}.jsonl"):
                self._split(part, sources)
            elif sources:
                seen.add(self._piece(part, self.share.number))
                yield part, mine
        for part in self.parts("parts" if self.share == WHOLE else f"parts/{self.share.name}"):
            if part not in seen:
                yield part, self.sources_of(part)

    def sources_of(self, part: str) -> list[SourceRecord]:
        with (
            self._unless_removed(f"{part}.jsonl"),
            read_record(self.store, f"{part}.sources", SOURCES_VERSION) as (content, _),
        ):
            return [
                SourceRecord(**each)
                if isinstance(each, dict)
                else SourceRecord(**dict(zip(_VERSION_1_FIELDS, each, strict=True)), version=1)
                for each in content["sources"]
            ]
        return []

    def write_part(self, identity: object, sources: list[SourceRecord], rows: Blob) -> None:
        """Equal work gets an equal name."""
        digest = _digest(identity)
        part = f"{self.folder}/parts/{digest[:2] if self.share == WHOLE else self.share.name}/{digest}"
        self.write_sources(part, sources)
        with self.store.writing(f"{part}.jsonl") as file:
            rows.copy_to(file)

    def write_sources(self, part: str, sources: Iterable[SourceRecord], only_if_new: bool = False) -> None:
        usual = SourceRecord._field_defaults
        fields = [{k: v for k, v in each._asdict().items() if k not in usual or v != usual[k]} for each in sources]
        write_record(
            self.store, f"{part}.sources", {"sources": fields}, version=SOURCES_VERSION, only_if_new=only_if_new
        )

    def retire(self, part: str, names: Collection[str] | None = None) -> None:
        """Take some sources, or all, out of a part. Their marks may be out there, so their rows are kept aside.

        Those go first, under the digest of their bytes, so that a kill at any moment loses none and overwrites none.
        """
        sources = [] if names is None else self.sources_of(part)
        kept = [record for record in sources if record.name not in (names or ())]
        kept_names = {record.name for record in kept}
        retired = Spool()
        for owner, line in self._lines(f"{part}.jsonl"):
            if owner not in kept_names and b'"status": "unmarked"' not in line:
                retired.file.write(line)
        if retired.size:
            digest = retired.sha256()[:24]
            with self.store.writing(f"{self.folder}/retired/{digest[:2]}/{digest}{RETIRED}") as file:
                retired.copy_to(file)
            if marked := [record for record in sources if record.marked and record.name not in kept_names]:
                digest = _digest(marked)
                self.write_sources(f"{self.folder}/retired/{digest[:2]}/{digest}", marked)
        if not kept and not posixpath.basename(part).startswith("split-"):  # an empty piece shows that it was made
            self._remove(part)
            return
        self.write_sources(part, kept)
        with self.store.writing(f"{part}.jsonl") as file:
            file.writelines(line for owner, line in self._lines(f"{part}.jsonl") if owner in kept_names)

    def _split(self, part: str, sources: list[SourceRecord]) -> None:
        by_task: dict[int, list[SourceRecord]] = {}
        for record in sources:
            by_task.setdefault(self.share.number_of(record.name), []).append(record)
        with self._unless_removed(f"{part}.jsonl"):
            for number, theirs in by_task.items():
                piece = self._piece(part, number)
                names = {None, *(record.name for record in theirs)}
                with self.store.writing(f"{piece}.jsonl", Traits(only_if_new=True)) as file:
                    file.writelines(line for owner, line in self._lines(f"{part}.jsonl") if owner in names)
                    self.write_sources(piece, theirs, only_if_new=True)
        self._remove(part)

    def _piece(self, part: str, number: int) -> str:
        return f"{self.folder}/parts/{Share(number, self.share.total).name}/split-{_digest(part)}"

    def _is_own(self, part: str) -> bool:
        return self.share == WHOLE or part.split("/")[-2] == self.share.name

    def _overlaps(self, part: str) -> bool:
        """Shares i of N and j of M have names in common only if i and j agree modulo the divisor of N and M."""
        match = re.fullmatch(r"(\d+)-of-(\d+)", part.split("/")[-2])
        return not match or (int(match[1]) - self.share.number) % math.gcd(int(match[2]), self.share.total) == 0

    def _names(self, folder: str, suffix: str = "") -> list[str]:
        return record_names(self.store, f"{self.folder}/{folder}", suffix)

    def parts(self, folder: str = "parts") -> list[str]:
        return [name.removesuffix(".jsonl") for name in self._names(folder, ".jsonl")]

    def _lines(self, name: str) -> Iterator[tuple[str | None, bytes]]:
        """Yield each line with its source file. A line that is no row of ours has none."""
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

    @contextmanager
    def _unless_removed(self, name: str) -> Iterator[None]:
        """Another task may have removed a file since it was listed."""
        try:
            yield
        except GpuwmError:
            if self.store.entry(name):
                raise


def manifest_of(copy: Store, single_file: str | None = None) -> Manifest | None:
    """Find the records of a copy, or those in a folder of records: in it, or beside it."""
    own = copy.child(single_file) if single_file else copy
    candidates = (
        Manifest(place, single_file=single_file)
        for place in [*places_beside(own), copy, *(places_beside(copy) if single_file else ())]
    )
    return next((each for each in candidates if each.exists()), None)


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:24]
