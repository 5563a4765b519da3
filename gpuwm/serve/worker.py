"""Making the bytes that recipients asked for, in a worker process. One call serves many of them."""

from __future__ import annotations

import hashlib
import threading
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import IO, Any, NamedTuple

from gpuwm import causes
from gpuwm.datasets.blobs import Held, Stored, Written
from gpuwm.datasets.containers import open_container
from gpuwm.datasets.containers.base import Allowance, Damaged, Member, Replacement
from gpuwm.datasets.contents.classify import joined
from gpuwm.datasets.records.files import RecordError
from gpuwm.datasets.records.manifest import Manifest, MemberRecord
from gpuwm.datasets.stores.store import CHANGED, Entry, ReadError, Store
from gpuwm.errors import GpuwmError, PictureError, describe, own_fault
from gpuwm.execution.plan import File
from gpuwm.images import limits
from gpuwm.jobs.embed.levels import Folder, LooseFile
from gpuwm.jobs.embed.options import Copy, NewContainer
from gpuwm.jobs.embed.outcomes import Outcome
from gpuwm.jobs.embed.rewrite import Judged, Rewriter
from gpuwm.jobs.embed.worker import MarkingWorker
from gpuwm.pipeline.files import FileResult, FileToMark, mark_files
from gpuwm.serve import layouts
from gpuwm.serve.catalog import PICTURE, ServedFile
from gpuwm.serve.layouts import FixedBytes, LayoutPage, Part, Slot, SourceBytes, fitted, pad_container
from gpuwm.serve.prepare import has_samples, is_sealed, opened_layout

_MOST_GROUPS, _MOST_BYTES = 8, 512 << 20  # that a worker keeps, unless one group is larger


@dataclass
class _Group:
    table: Entry
    end: int  # the first row after it
    values: dict[str, bytes]
    rest: Iterator[Member] | None = field(repr=False)  # a stream cannot seek, so the next group is read from here


class TableRows:
    def __init__(self) -> None:
        self._groups: list[_Group] = []  # the latest last

    def value(self, store: Store, table: Entry, name: str, row: int) -> bytes:
        group = next((each for each in self._groups if each.table == table and name in each.values), None)
        if group:
            self._groups.remove(group)
        else:
            group = self._read(table, self._members_from(store, table, row), row)
        self._groups.append(group)
        while self._groups[1:] and (len(self._groups) > _MOST_GROUPS or self._size > _MOST_BYTES):
            del self._groups[0]
        if name not in group.values:
            raise ReadError(CHANGED)
        return group.values[name]

    @property
    def _size(self) -> int:
        return sum(len(value) for group in self._groups for value in group.values.values())

    def _members_from(self, store: Store, table: Entry, row: int) -> Iterator[Member]:
        blob = Stored(store, table)
        before = [each for each in self._groups if each.table == table and each.rest and each.end <= row]
        if before and not blob.head.startswith(b"PAR1"):
            nearest = max(before, key=lambda group: group.end)
            rest = nearest.rest
            nearest.rest = None
            return rest or iter(())
        container: Any = open_container(table.name, blob, Allowance(blob.size), depth=0)
        return container.members_to_rewrite(row) if hasattr(container, "groups_from") else iter(())

    def _read(self, table: Entry, members: Iterator[Member], row: int) -> _Group:
        values = {}
        for member in members:
            if member.blob:
                values[joined(table.name, member.name)] = member.blob.read()
            elif (member.row or 0) > row:  # the end of the group
                return _Group(table, member.row or 0, values, members)
            else:
                values = {}
        raise ReadError(CHANGED)


_OF_A_PLACEHOLDER = "00000000"  # its CRC-32, since it is sealed


class Piece(NamedTuple):
    """Some bytes of one recipient's file: within a picture, a page of a layout, or an unchanged file."""

    label: str
    file: ServedFile
    start: int
    end: int
    page: LayoutPage | None = None


class Failure(NamedTuple):
    reason: str
    is_outdated: bool = False  # the source has changed


Loaded = list[tuple[Part, range, bytes]]  # each part, what is wanted of it, and its bytes or its original


class ServeWorker(MarkingWorker[None]):
    """Its job's one copy has the manifest of the preparing pass."""

    _tables = TableRows()
    _lock = threading.Lock()

    def pieces(self, pieces: list[Piece]) -> list[bytes | Failure]:
        loaded = list(
            self.transferred(self._load, pieces, lambda piece: piece.end - piece.start, self.job.source.requests)
        )
        files = [
            FileToMark(data, part.name, [piece.label])
            for piece, parts in zip(pieces, loaded, strict=True)
            if not isinstance(parts, Failure)
            for part, _, data in parts
            if isinstance(part, Slot)
        ]

        def made() -> list[bytes | Failure]:
            marked = zip(files, mark_files(self.embedder, files, self.sharing), strict=True)
            return [parts if isinstance(parts, Failure) else self._joined(parts, marked) for parts in loaded]

        try:
            return self.on_stream(made) if files else made()
        except Exception as error:  # whatever one file does, the others are served
            if len(pieces) > 1:
                return [self.pieces([piece])[0] for piece in pieces]
            return [Failure(str(error if isinstance(error, GpuwmError) else own_fault(error)))]

    def whole(self, label: str, file: ServedFile, path: str) -> Failure | None:
        """Write a container whose bytes differ throughout."""
        job = self.job
        try:
            if (prepared := self._manifest.members_of(file.sha256)) is None:
                return Failure("the record of its members is lost", is_outdated=True)
            with open(path, "w+b") as target:
                copy = _Download(self, label, prepared, target)
                member = LooseFile(file.source.name, Stored(job.source, file.source), file=File(file.source, file.name))
                Rewriter(self, job, [copy]).rewrite(Folder(job, [member]), [copy])
                if (now := job.source.entry(file.source.name)) is None or now[:3] != file.source[:3]:
                    return Failure(CHANGED, is_outdated=True)
                if copy.failure is None:
                    pad_container(target, file.size)
                return copy.failure
        except RecordError as damage:
            self._manifest.store.remove(damage.name)
            return Failure(str(damage), is_outdated=True)
        except (GpuwmError, OSError) as error:
            return Failure(describe(error))

    @property
    def _manifest(self) -> Manifest:
        return self.job.copies[0].manifest

    def _load(self, piece: Piece) -> Loaded | Failure:
        try:
            return [(part, wanted, self._bytes_of(piece.file, part, wanted)) for part, wanted in self._parts(piece)]
        except (ReadError, Damaged, zlib.error) as error:
            return Failure(str(error), is_outdated=True)
        except GpuwmError as error:
            return Failure(str(error))

    def _parts(self, piece: Piece) -> Iterator[tuple[Part, range]]:
        file = piece.file
        position = piece.page.start if piece.page else 0
        parts: Iterable[Part] = [SourceBytes(file.size, 0)]
        if piece.page:
            with opened_layout(self._manifest, file.prepared.layout) as layout:
                layout.seek(piece.page.offset)
                parts = list(layouts.parts_of(layout.read(piece.page.size)))
        elif file.prepared.kind == PICTURE:
            parts = [Slot(file.size, file.source.name, layouts.VERBATIM, 0, file.source.size, file.sha256, False)]
        for part in parts:
            if wanted := range(max(piece.start - position, 0), min(piece.end - position, part.size)):
                yield part, wanted
            position += part.size

    def _bytes_of(self, file: ServedFile, part: Part, wanted: range) -> bytes:
        if isinstance(part, FixedBytes):
            return part.data[wanted.start : wanted.stop]
        if isinstance(part, SourceBytes):
            return self.job.source.read_part(file.source, part.start + wanted.start, len(wanted))
        if part.how == layouts.IN_ROW:
            with self._lock:
                original = self._tables.value(self.job.source, file.source, part.name, part.start)
        else:
            original = self.job.source.read_part(file.source, part.start, part.stored_size)
        if part.how == layouts.DEFLATED:
            original = zlib.decompressobj(-zlib.MAX_WBITS).decompress(original, limits.MOST_BYTES)
        if hashlib.sha256(original).hexdigest() != part.sha256:
            raise ReadError(CHANGED)
        return original

    def _joined(self, parts: Loaded, marked: Iterator[tuple[FileToMark, FileResult]]) -> bytes | Failure:
        pieces = []
        failure = None
        for part, wanted, data in parts:
            if isinstance(part, Slot):
                try:
                    data = fitted(
                        self.embedder, *next(marked), part.size, part.is_sealed, self.job.options.omits_unmarked
                    )
                except PictureError as error:
                    failure = Failure(f"{part.name}: {error}")
                data = data[wanted.start : wanted.stop]
            pieces.append(data)
        return failure or b"".join(pieces)


class _Download(Copy):
    """One container for one recipient. It has just the pictures that were prepared, at their lengths."""

    def __init__(self, worker: ServeWorker, label: str, prepared: Iterable[MemberRecord], target: IO[bytes]) -> None:
        super().__init__(label, worker.job.copies[0].manifest)
        self._worker = worker
        self._prepared = {each.path: each for each in prepared}
        self._target = target
        self.failure: Failure | None = None

    def add(self, member: Member, outcome: Outcome) -> None:
        if not (outcome.replacement and isinstance(outcome.replacement.blob, Written)):
            self.failure = Failure(outcome.reason, is_outdated=outcome.cause == causes.UNREADABLE)

    def fitted(self, picture: Judged, outcome: Outcome, result: FileResult) -> Outcome:
        member, level = picture.member, picture.level
        assert member.blob is not None
        as_it_was = self._prepared.get(joined(level.path, member.name))
        if has_samples(level):
            if not outcome.marked and as_it_was and as_it_was.crc32 != member.blob.crc32():
                raise PictureError(f"{picture.source}: {outcome.reason}")
            return outcome
        name = member.name if member.row is not None or not member.name else level.marked_name(member)
        record = self._prepared.get(joined(level.path, name))
        if record is None or record.crc32 != _OF_A_PLACEHOLDER:
            kept = Replacement.keeping(member) if as_it_was else None
            return outcome._replace(replacement=kept, marked=None, cause=causes.UNMARKABLE)
        file = FileToMark(member.blob.read(), picture.source, [self.label])
        how = record.size or 0, is_sealed(level), self._worker.job.options.omits_unmarked
        data = self._worker.on_stream(partial(fitted, self._worker.embedder, file, result, *how))
        return outcome._replace(replacement=Replacement(level.marked_name(member), Held(data)))

    @contextmanager
    def writing(self, name: str, source: Member) -> Iterator[NewContainer]:
        self._target.seek(0)
        self._target.truncate()
        with closing(Written(self._target)) as written:
            yield NewContainer(written)
