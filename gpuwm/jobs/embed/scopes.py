"""Where a member lies: loose in a folder, or in a container. A scope knows what lies beside it."""

from __future__ import annotations

import posixpath
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import IO

from gpuwm import causes
from gpuwm.datasets import names
from gpuwm.datasets.blobs import Blob, Spool, Stored
from gpuwm.datasets.containers.base import Allowance, Container, Member
from gpuwm.datasets.contents.classify import joined
from gpuwm.datasets.names import has_container_name
from gpuwm.datasets.patterns import Patterns
from gpuwm.datasets.references.digests import may_state_facts, with_new_facts
from gpuwm.datasets.references.listing import Listed, Listing, outweighs
from gpuwm.datasets.stores.store import PLAIN, Entry, ReadError, Store, Traits
from gpuwm.errors import PictureError
from gpuwm.execution.plan import File
from gpuwm.images import sniff
from gpuwm.images.formats import open_picture
from gpuwm.jobs.embed.targets import converted_names

Writer = Callable[[IO[bytes]], bool]  # tells whether what it wrote differs from the source
_SIZED_UP = 64 << 20  # a larger file is not read just to learn its shape


@dataclass(slots=True, eq=False)
class LooseFile(Member):
    file: File = field(kw_only=True)
    fault: PictureError | None = field(default=None, kw_only=True)


class AlreadyWritten(Blob):
    """Stands for a file that is already in its place."""

    def __init__(self, size: int) -> None:
        self.size = size

    def open(self) -> IO[bytes]:
        raise NotImplementedError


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

    def states_a_digest(self, member: Member) -> bool:
        """Of a loose picture. In a container, a sample's members come together."""
        return False

    @abstractmethod
    def photo_beside(self, member: Member, shape: tuple[int, int]) -> str | None: ...

    @abstractmethod
    def hold(self, member: Member, write: Writer) -> Blob | None:
        """Keep a rewritten container. Return None, and keep nothing, if it has not changed."""


class _Unchanged(Exception):
    pass


class FolderScope(Scope):
    def __init__(self, source: Store, target: Store | None, names_are_fixed: bool) -> None:
        self._source, self._target, self._names_are_fixed = source, target, names_are_fixed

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

    def states_a_digest(self, member: Member) -> bool:
        same_stem = _file(member).same_stem
        if not (same_stem and member.blob and may_state_facts(text := member.blob.read())):
            return False
        with suppress(ReadError):
            return (
                with_new_facts(text, [(self._source.read(name), b"") for name, size in same_stem if size <= _SIZED_UP])
                != text
            )
        return False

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

    def hold(self, member: Member, write: Writer) -> Blob | None:
        if self._target is None:
            return _discarded(write)
        try:
            with self._target.writing(self.copied_name(member), self.traits(member, False)) as file:
                if not write(file):
                    raise _Unchanged
                return AlreadyWritten(file.tell())
        except _Unchanged:
            return None

    def traits(self, member: Member, converted: bool) -> Traits:
        entry = _file(member).entry
        if self._target and self._target.keeps_headers:
            headers = self._source.headers(entry.name)
            for of_the_old_format in ("ContentType", "ContentDisposition") if converted else ():
                headers.pop(of_the_old_format, None)
            return Traits(entry.run_bits, headers)
        return Traits(entry.run_bits) if entry.run_bits else PLAIN


class ContainerScope(Scope):
    def __init__(
        self, container: Container, member: Member, outer: Scope, format: str, patterns: Patterns, dry: bool
    ) -> None:
        self.container, self._format, self._patterns, self._dry = container, format, patterns, dry
        self.depth, self.outermost = outer.depth + 1, outer.outermost or member.name
        self.source = joined(outer.source, member.name)
        self.path = joined(outer.path, outer.copied_name(member) if member.row is None and member.name else member.name)
        self._collides = cache(lambda old, new: self.listing.collides(old, new))

    @cached_property
    def listing(self) -> Listing:
        """It takes a pass of its own, so it is made only when a verdict or a name hangs on it."""
        allowance = self.container.allowance
        left, allowance.left = allowance.left, Allowance(0).left + 2 * allowance.left
        try:
            return Listing(self._expected())
        finally:
            allowance.left = left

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

    def hold(self, member: Member, write: Writer) -> Blob | None:
        if self._dry:
            return _discarded(write)
        return spool if write((spool := Spool()).file) else None

    def _expected(self) -> Iterator[Listed]:
        for member in self.container.members():
            listed, rule = _listed(member), self._patterns.rule(joined(self.source, member.name))
            if rule == causes.EXCLUDE:
                yield listed._replace(written=None, changed=True)
            elif listed.is_picture and rule != causes.SKIP:
                yield listed._replace(written=next(converted_names(listed.name, self._format)), changed=True)
            else:
                yield listed._replace(changed=rule != causes.SKIP and has_container_name(member.claimed))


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


def _discarded(write: Writer) -> Blob | None:
    with open("/dev/null", "wb") as nowhere:
        return AlreadyWritten(0) if write(nowhere) else None


def _listed(member: Member, shape: tuple[int, int] | None = None) -> Listed:
    name, blob = posixpath.normpath(member.name), member.blob
    format = blob and sniff.format_of(blob.head)
    if blob is None or (format is None and shape is None):
        return Listed(name, name, False, False)
    if shape is None and blob.size <= _SIZED_UP:
        try:
            shape = open_picture(blob.read()).shape
        except ReadError:
            raise
        except Exception:  # it is reported in its own turn
            shape = None
    sample = names.sample_of(name) if member.row is None else str(member.row)
    return Listed(name, name, False, True, sample, blob.size, str(shape and tuple(shape)), format == "jpeg")
