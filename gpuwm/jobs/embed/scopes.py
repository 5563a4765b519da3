"""Where a member lies: loose in a folder, or in a container. A scope knows what lies beside it."""

from __future__ import annotations

import io
import posixpath
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

from gpuwm.datasets import names
from gpuwm.datasets.blobs import Blob, Outline, Spool, Stored, Written
from gpuwm.datasets.containers.base import Allowance, Container, Member
from gpuwm.datasets.contents.classify import joined
from gpuwm.datasets.references.digests import Exchange, with_new_facts
from gpuwm.datasets.stores.local import LocalStore
from gpuwm.datasets.stores.store import PLAIN, Entry, ReadError, Traits
from gpuwm.errors import PictureError
from gpuwm.execution.plan import File
from gpuwm.images import sniff
from gpuwm.images.formats import open_picture
from gpuwm.jobs.embed.listing import Listed, Listing, outweighs
from gpuwm.jobs.embed.options import Copy, EmbedJob
from gpuwm.jobs.embed.targets import converted_names

_SIZED_UP = 64 << 20  # a larger file is not read just to learn its shape
_OF_THE_OLD_FORMAT = ("ContentType", "ContentDisposition")


@dataclass(slots=True, eq=False)
class LooseFile(Member):
    file: File = field(kw_only=True)
    fault: PictureError | None = field(default=None, kw_only=True)
    headers: dict[str, Any] | None = field(default=None, kw_only=True)  # if the copy's store keeps such

    def traits(self, converted: bool, new: Blob | None = None) -> Traits:
        """With the `new` bytes, what its metadata says of the old ones is updated."""
        if not self.headers and not self.file.entry.run_bits:
            return PLAIN
        dropped = _OF_THE_OLD_FORMAT if converted else ()
        headers = {name: value for name, value in (self.headers or {}).items() if name not in dropped}
        if metadata := headers.get("Metadata"):
            exchanged = [Exchange(self.blob, new)] if self.blob and new and new is not self.blob else []
            headers["Metadata"] = {name: with_new_facts(value, exchanged, name) for name, value in metadata.items()}
        return Traits(self.file.entry.run_bits, headers)


@dataclass
class NewContainer:
    blob: Written | Spool
    is_kept: bool = False
    has_fixed_layout: bool = False  # other pictures of the same lengths and CRCs would change no other byte


class Scope(ABC):
    depth = 0
    source = path = ""  # of the container, in the source and in the copy
    outermost: str | None = None

    @abstractmethod
    def allowance(self, member: Member) -> Allowance: ...

    @abstractmethod
    def marked_name(self, member: Member) -> str: ...

    def copied_name(self, member: Member) -> str:
        return member.claimed

    def has_jpeg_beside(self, member: Member) -> bool:
        return False

    @abstractmethod
    def photo_beside(self, member: Member, shape: tuple[int, int]) -> str | None: ...

    @abstractmethod
    def new_container(self, member: Member, copy: Copy) -> AbstractContextManager[NewContainer]:
        """Give a place for a rewritten container. Unless that is then `is_kept`, nothing of it stays."""


class _NotKept(Exception):
    pass


class FolderScope(Scope):
    def __init__(self, job: EmbedJob) -> None:
        self._source, self._names_are_fixed = job.source, job.names_are_fixed

    def allowance(self, member: Member) -> Allowance:
        return Allowance(_file(member).entry.size)

    def marked_name(self, member: Member) -> str:
        return _file(member).target

    def copied_name(self, member: Member) -> str:
        """A copy is not converted, and so not renamed."""
        return _file(member).target if self._names_are_fixed else member.name

    def has_jpeg_beside(self, member: Member) -> bool:
        same_stem = _file(member).same_stem
        return 0 < len(same_stem) <= 2 and any(sniff.format_named(name) == "jpeg" for name, _ in same_stem)

    def photo_beside(self, member: Member, shape: tuple[int, int]) -> str | None:
        own = _listed(member, shape)
        for name, size in _file(member).same_stem:
            try:
                if _may_annotate(member.name, name) and outweighs(
                    _listed(Member(name, Stored(self._source, Entry(name, size, "")))), own
                ):
                    return name
            except ReadError:
                continue
        return None

    @contextmanager
    def new_container(self, member: Member, copy: Copy) -> Iterator[NewContainer]:
        assert isinstance(member, LooseFile)
        name, traits = self.copied_name(member), member.traits(converted=False)
        with (
            suppress(_NotKept),
            copy.store.writing(name, traits) if copy.store else nullcontext(io.BytesIO()) as file,
            closing(Written(file)) as written,
        ):
            yield (new := NewContainer(written))
            if not new.is_kept:
                raise _NotKept
            written.close()
            if isinstance(file, Outline):
                file.has_fixed_layout = new.has_fixed_layout
            if copy.store and traits.headers.get("Metadata"):  # the object waits on local disk, and is sent after this
                file.flush()
                waiting = Stored(LocalStore("/"), Entry(file.name.lstrip("/"), written.size, ""))
                traits.headers["Metadata"].update(member.traits(False, waiting).headers["Metadata"])


class ContainerScope(Scope):
    def __init__(self, container: Container, member: Member, outer: Scope, job: EmbedJob) -> None:
        self.container, self._format = container, job.settings.format
        self.depth, self.outermost = outer.depth + 1, outer.outermost or member.name
        self.source = joined(outer.source, member.name)
        self.path = joined(outer.path, outer.copied_name(member) if member.row is None and member.name else member.name)
        self.has_fixed_layout, container.keeps_lengths = True, job.options.is_served
        self._collides = cache(lambda old, new: self.listing.collides(old, new))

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
        return (
            found.name
            if found
            and (member.row is not None or _may_annotate(member.name, found.name))
            and not _is_more_telling(found.name, member.name)
            else None
        )

    def new_container(self, member: Member, copy: Copy) -> AbstractContextManager[NewContainer]:
        return nullcontext(NewContainer(Spool()))


def _may_annotate(name: str, photo: str) -> bool:
    """Classes number their pictures alike, so across folders a name must tell the two apart by their roles."""
    is_beside = posixpath.dirname(posixpath.normpath(name)) == posixpath.dirname(posixpath.normpath(photo))
    has_roles = names.annotation_word(name) or (names.words(photo) - names.words(name)) & names.PICTURE_WORDS
    return bool(is_beside or has_roles) and not _is_more_telling(photo, name)


def _file(member: Member) -> File:
    assert isinstance(member, LooseFile)
    return member.file


def _is_more_telling(other: str, own: str) -> bool:
    """Then the other is the annotation, however many bytes it has."""
    return names.annotation_word(other) is not None and names.annotation_word(own) is None


def _listed(member: Member, shape: tuple[int, int] | None = None) -> Listed:
    name, blob = posixpath.normpath(member.name), member.blob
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
