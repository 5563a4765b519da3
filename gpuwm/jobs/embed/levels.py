"""A folder, or a container at any depth: its members in order, their names in a copy, and what lies beside each."""

from __future__ import annotations

import posixpath
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, NamedTuple

from gpuwm import causes
from gpuwm.datasets import names
from gpuwm.datasets.blobs import Stored, gathered
from gpuwm.datasets.containers.base import Allowance, Container, Member
from gpuwm.datasets.contents.classify import joined, loose_content, unreadable
from gpuwm.datasets.database import as_blob, as_text, temporary_database
from gpuwm.datasets.stores.local import LocalStore
from gpuwm.datasets.stores.store import Entry, ReadError
from gpuwm.errors import PictureError
from gpuwm.execution.plan import File
from gpuwm.execution.queues import QueueLimits, read_ahead
from gpuwm.images import sniff
from gpuwm.images.formats import open_picture
from gpuwm.jobs.embed.options import EmbedJob
from gpuwm.jobs.embed.planning import converted_names

_HEAVIER = 1.5


class Listed(NamedTuple):
    name: str
    sample: str = ""
    size: int = 0
    shape: str = ""
    is_jpeg: bool = False


class Listing:
    def __init__(self, files: Iterable[Listed]) -> None:
        self._db = temporary_database(self, f"CREATE TABLE files ({', '.join(Listed._fields)})")
        rows = ([as_blob(each) if isinstance(each, str) else each for each in file] for file in files)
        self._db.executemany(f"INSERT INTO files VALUES ({', '.join('?' * len(Listed._fields))})", rows)
        for key in ("name", "sample, shape"):
            self._db.execute(f"CREATE INDEX '{key}' ON files ({key})")

    def get(self, name: str) -> Listed | None:
        return self._first("name = ?", posixpath.normpath(name))

    def photo_beside(self, own: Listed) -> Listed | None:
        """See `outweighs`."""
        query = "sample = ? AND shape = ? AND name != ? AND (size > ? OR is_jpeg > ?)"
        return self._first(query, own.sample, own.shape, own.name, _HEAVIER * own.size, own.is_jpeg)

    def collides(self, old_suffix: str, new_suffix: str) -> bool:
        """Tell whether any picture would take another file's name by changing one suffix for the other."""
        renamed = "CAST(substr(name, 1, length(name) - ?) || ? AS BLOB)"
        query = f"CAST(name AS TEXT) LIKE '%' || CAST(? AS TEXT) AND {renamed} IN (SELECT name FROM files)"
        return self._first(query, old_suffix, len(old_suffix), new_suffix) is not None

    def _first(self, condition: str, *values: object) -> Listed | None:
        query = f"SELECT * FROM files WHERE {condition} LIMIT 1"
        row = self._db.execute(query, [as_blob(each) if isinstance(each, str) else each for each in values]).fetchone()
        return row and Listed._make(as_text(each) if isinstance(each, bytes) else each for each in row)


def outweighs(other: Listed, own: Listed) -> bool:
    """Of two pictures of one sample and size, the photo is the JPEG, or else the one with many more bytes."""
    return other.shape == own.shape and (other.size > _HEAVIER * own.size or other.is_jpeg > own.is_jpeg)


_SIZED_UP = 64 << 20  # a larger file is not read just to learn its shape
_READ_AHEAD = QueueLimits(group_entries=256, group_bytes=4 << 20, groups=1, bytes=8 << 20)


@dataclass(slots=True, eq=False)
class LooseFile(Member):
    file: File = field(kw_only=True)
    fault: PictureError | None = field(default=None, kw_only=True)
    headers: dict[str, Any] | None = field(default=None, kw_only=True)  # if the copy's store keeps such


def load(job: EmbedJob, file: File) -> LooseFile:
    name = file.entry.name
    target = job.copies[0].store
    content = None if job.options.patterns.rule(name) == causes.EXCLUDE else loose_content(job.source, file.entry)
    if isinstance(content, PictureError):
        return LooseFile(name, None, file=file, fault=content)
    try:
        if isinstance(content, Stored) and len(job.copies) > 1 and not isinstance(job.source, LocalStore):
            with content.open() as remote:  # it may be read once more for each copy
                content = gathered(remote)
        headers = job.source.headers(name) if content and target and target.keeps_headers else None
    except ReadError as error:
        return LooseFile(name, None, file=file, fault=unreadable(error))
    fault = not_opened(file.unopened) if file.unopened and content else None
    return LooseFile(name, content, file=file, fault=fault, headers=headers)


def not_opened(what: str, temporary: bool = False) -> PictureError:
    return PictureError(f"{what}, so it was not opened", temporary, causes.CONTAINER)


class Level(ABC):
    depth = 0
    source = path = ""  # of the container, in the source and in the copy
    outermost: str | None = None

    @abstractmethod
    def members(self) -> Iterable[Member]: ...

    @abstractmethod
    def allowance(self, member: Any) -> Allowance: ...

    @abstractmethod
    def marked_name(self, member: Any) -> str: ...

    def copied_name(self, member: Any) -> str:
        return str(member.claimed)

    def has_jpeg_beside(self, member: Any) -> bool:
        return False

    @abstractmethod
    def photo_beside(self, member: Any, shape: tuple[int, int]) -> str | None: ...


class Folder(Level):
    def __init__(self, job: EmbedJob, files: Iterable[LooseFile] = ()) -> None:
        self._job = job
        self._files = files

    def members(self) -> Iterable[Member]:
        return self._files

    def allowance(self, member: LooseFile) -> Allowance:
        return Allowance(member.file.entry.size)

    def marked_name(self, member: LooseFile) -> str:
        return member.file.target

    def copied_name(self, member: LooseFile) -> str:
        """A copy is not converted, and so not renamed."""
        return self._job.copies[0].file_name or member.name

    def has_jpeg_beside(self, member: LooseFile) -> bool:
        same_stem = member.file.same_stem
        return 0 < len(same_stem) <= 2 and any(sniff.format_named(name) == "jpeg" for name, _ in same_stem)

    def photo_beside(self, member: LooseFile, shape: tuple[int, int]) -> str | None:
        own = _listed(member, shape)
        for name, size in member.file.same_stem:
            other = Member(name, Stored(self._job.source, Entry(name, size, "")))
            with suppress(ReadError):
                if _may_annotate(member.name, name) and outweighs(_listed(other), own):
                    return name
        return None


class Inside(Level):
    def __init__(self, container: Container, member: Member, outer: Level, job: EmbedJob) -> None:
        self.container = container
        self.member = member  # that it is, in the outer level
        self.depth = outer.depth + 1
        self.outermost = outer.outermost or member.name
        self.source = joined(outer.source, member.name)
        self.path = joined(outer.path, outer.copied_name(member) if member.row is None and member.name else member.name)
        self.has_fixed_layout = True
        container.keeps_lengths = job.options.is_served
        self._format = job.settings.format
        self._collides = cache(lambda old, new: self.listing.collides(old, new))

    def members(self) -> Iterable[Member]:
        container = self.container
        is_large_archive = self.depth == 1 and container.holds_files and container.blob.size > _READ_AHEAD.bytes
        if is_large_archive and not container.allowance.is_in_another_pass:
            return read_ahead(container.members_to_rewrite(), lambda member: member.size, _READ_AHEAD)
        return container.members_to_rewrite()

    @cached_property
    def listing(self) -> Listing:
        """It takes a pass of its own, so it is made only when a verdict or a name hangs on it."""
        with self.container.allowance.for_another_pass():
            return Listing(map(_listed, self.container.members()))

    def allowance(self, member: Member) -> Allowance:
        return self.container.allowance

    def marked_name(self, member: Member) -> str:
        """In a shard the suffix is the role. So if one `.jpg` cannot become `.png`, they all become `.jpg.png`."""
        choices = converted_names(member.claimed, self._format)
        if (best := next(choices)) == member.claimed or not self.container.holds_files:
            return best
        if not self._collides(posixpath.splitext(member.claimed)[1], posixpath.splitext(best)[1]):
            rivals = (posixpath.splitext(best)[0] + suffix for suffix in sniff.SUPPORTED_SUFFIXES)
            if not any(rival != member.claimed and self.listing.get(rival) for rival in rivals):
                return best
        return next(name for name in choices if not self.listing.get(name))

    def photo_beside(self, member: Member, shape: tuple[int, int]) -> str | None:
        found = self.listing.photo_beside(_listed(member, shape))
        if found is None or _is_more_telling(found.name, member.name):
            return None
        return found.name if member.row is not None or _may_annotate(member.name, found.name) else None


def _may_annotate(name: str, photo: str) -> bool:
    """Classes number their pictures alike, so across folders a name must tell the two apart by their roles."""
    is_beside = posixpath.dirname(posixpath.normpath(name)) == posixpath.dirname(posixpath.normpath(photo))
    has_roles = names.annotation_word(name) or (names.words(photo) - names.words(name)) & names.PICTURE_WORDS
    return bool(is_beside or has_roles) and not _is_more_telling(photo, name)


def _is_more_telling(other: str, own: str) -> bool:
    """Then the other is the annotation, however many bytes it has."""
    return names.annotation_word(other) is not None and names.annotation_word(own) is None


def _listed(member: Member, shape: tuple[int, int] | None = None) -> Listed:
    name = posixpath.normpath(member.name)
    blob = member.blob
    format = blob and sniff.format_of(blob.head)
    if blob is None or (format is None and shape is None):
        return Listed(name)
    if shape is None and blob.size <= _SIZED_UP:
        try:
            shape = open_picture(blob.read()).shape
        except ReadError:
            raise
        except Exception:  # it is reported in its own turn
            shape = None
    sample = names.sample_of(name) if member.row is None else str(member.row)
    return Listed(name, sample, blob.size, str(shape and tuple(shape)), format == "jpeg")
