"""What a file or a member is, by its content."""

from __future__ import annotations

import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from gpuwm import causes
from gpuwm.datasets.blobs import Blob, Held, Stored
from gpuwm.datasets.container_kinds import has_container_name, is_hdf5
from gpuwm.datasets.containers import npy, open_container, open_hdf5
from gpuwm.datasets.containers.base import Allowance, Container, Damaged, Member, NotOpened
from gpuwm.datasets.contents import arrays, unopened
from gpuwm.datasets.patterns import ArrayFormat
from gpuwm.datasets.shapes import LEAST_VALUES, are_pixels, holds_pixels
from gpuwm.datasets.stores.store import HISTORY, Entry, ReadError, Store
from gpuwm.errors import PictureError
from gpuwm.images import limits, sniff
from gpuwm.keys import LARGEST_KEY_FILE, is_key_file

_PICTURE_AS_TEXT = re.compile(rb"P[1-3]\s|/\* XPM|#define \w*width")
READ_WHOLE = 32 << 20
_GIT_FILE = re.compile(rb"PACK\0\0\0[\2\3]|# v[23] git bundle\n|HG[12]0|SVN-fs-dump")


class Kind(Enum):
    PICTURE = auto()
    CONTAINER = auto()
    UNOPENED = auto()
    UNKNOWN = auto()
    KEY = auto()
    HOLDS_KEY = auto()
    HISTORY = auto()
    OTHER = auto()


_GRAVITY = [Kind.OTHER, Kind.UNKNOWN, Kind.UNOPENED, Kind.HISTORY, Kind.KEY, Kind.HOLDS_KEY]


class Classified(NamedTuple):
    kind: Kind
    container: Container | None = None
    reason: str = ""
    temporary: bool = False  # a library that would open it is missing


# For a member, or with "" the file itself: what the user has said of it, if that it holds photos.
IsNamed = Callable[[str], ArrayFormat | None]
_PICTURE = Classified(Kind.PICTURE)
Content = Blob | PictureError | None  # of a loose file: its bytes, why it cannot be read, or nothing to read


def loose_content(store: Store, entry: Entry) -> Content:
    """A small file is read at once. A large one, or a container, is read when it is used."""
    if entry.is_empty_folder or is_history(entry.name):
        return None
    try:
        if entry.problem:
            raise ReadError(entry.problem)
        is_small = entry.size <= READ_WHOLE and not has_container_name(entry.name)
        return Held(store.read(entry.name)) if is_small else Stored(store, entry)
    except ReadError as error:
        return unreadable(error)


def is_history(name: str) -> bool:
    return (name.startswith((".", "_")) or "/." in name or "/_" in name) and not HISTORY.isdisjoint(name.split("/"))


def classify(
    member: Member, allowance: Allowance, depth: int, thorough: bool = True, is_named: IsNamed | None = None
) -> Classified:
    """May raise Damaged or ReadError.

    Unless `thorough`, all but pictures and containers is OTHER, and arrays of pictures are opened without being named.
    """
    if thorough and member.row is None and is_history(member.name):
        return Classified(Kind.HISTORY)
    if (blob := member.blob) is None:
        return Classified(Kind.OTHER)
    if member.unopened:
        return Classified(Kind.UNOPENED, reason=f"it is {member.unopened}")
    if sniff.format_of(blob.head):
        return _PICTURE
    if blob.size <= LARGEST_KEY_FILE and is_key_file(blob.head):
        return Classified(Kind.KEY)
    if _GIT_FILE.match(blob.head) or _is_git_object(blob.head):
        return Classified(Kind.HISTORY if thorough else Kind.OTHER)
    try:
        if container := open_container(member.claimed, blob, allowance, depth):
            return _as_a_whole(container, depth, thorough, is_named) or Classified(Kind.CONTAINER, container)
        if (is_named or not thorough) and (container := _array_container(blob, allowance, is_named)):
            return Classified(Kind.CONTAINER, container)
    except NotOpened as error:
        return Classified(Kind.UNOPENED, reason=str(error), temporary=error.temporary)
    if sniff.is_picture(member.claimed, blob.head):
        return Classified(Kind.PICTURE)
    return _other(member, blob) if thorough else Classified(Kind.OTHER)


def picture_bytes(blob: Blob) -> bytes:
    limits.check_bytes(blob.size)
    return blob.read()


def pictures_in(name: str, content: Content, tells_of_rest: bool = False) -> Iterator[tuple[str, bytes | PictureError]]:
    """Yield the name and bytes of every picture in one file, at any depth. What cannot be read is an error.

    With `tells_of_rest`, so is what may hold pictures and is not opened, with the cause CONTAINER.
    """
    if isinstance(content, PictureError):
        yield name, content
    elif content:
        try:
            yield from _pictures(Member(name, content), name, Allowance(content.size), 0, tells_of_rest)
        except ReadError as error:
            yield name, unreadable(error)


def contents_of(name: str, content: Content) -> Iterator[tuple[str, Blob, bytes | None]]:
    """Yield a file and all its members, as far as they can be read: name, content, and bytes if it is a picture."""

    def walk(member: Member, name: str, allowance: Allowance, depth: int) -> Iterator[tuple[str, Blob, bytes | None]]:
        with suppress(Damaged, NotOpened, PictureError):
            kind, container, *_ = classify(member, allowance, depth, thorough=False)
            if kind is Kind.PICTURE and member.blob:
                yield name, Held(data := picture_bytes(member.blob)), data
            elif member.blob:
                yield name, member.blob, None
            if container:
                for inner in container.members():
                    yield from walk(inner, joined(name, inner.name), allowance, depth + 1)

    if isinstance(content, Blob):
        with suppress(ReadError):
            yield from walk(Member(name, content), name, Allowance(content.size), 0)


def unreadable(error: ReadError) -> PictureError:
    return PictureError(f"it cannot be read: {error}", temporary=True, cause=causes.UNREADABLE)


def joined(outer: str, name: str) -> str:
    return f"{outer}/{name}" if outer and name else outer or name


def _pictures(
    member: Member, name: str, allowance: Allowance, depth: int, tells_of_rest: bool
) -> Iterator[tuple[str, bytes | PictureError]]:
    try:
        kind, container, reason, temporary = classify(member, allowance, depth, thorough=False)
        if kind is Kind.PICTURE and member.blob:
            yield name, picture_bytes(member.blob)
        elif temporary:
            yield name, PictureError(reason)
        elif tells_of_rest and member.blob and not container:
            kind, _, reason, _ = Classified(kind, None, reason) if reason else _other(member, member.blob)
            if kind in (Kind.UNOPENED, Kind.UNKNOWN, Kind.PICTURE):
                yield name, PictureError(reason or "it is of a kind that is not read", cause=causes.CONTAINER)
        if container:
            for inner in container.members():
                yield from _pictures(inner, joined(name, inner.name), allowance, depth + 1, tells_of_rest)
    except (Damaged, NotOpened, PictureError) as error:
        yield name, PictureError(str(error))


def _array_container(blob: Blob, allowance: Allowance, is_named: IsNamed | None) -> Container | None:
    if blob.head.startswith(npy.MAGIC):
        stated = is_named("") if is_named else None
        is_wanted = (is_named is None or stated is not None) and (
            (stated and stated.axes) or arrays.holds_pictures(blob)
        )
        return npy.Npy(blob, allowance, stated) if is_wanted else None
    if is_hdf5(blob.head):
        container = open_hdf5(blob, allowance)
        for member in container.members():
            stated = is_named(member.name) if is_named else ArrayFormat()
            if member.blob and stated and (stated.axes or member.row is not None or arrays.holds_pictures(member.blob)):
                return container
    return None


def _as_a_whole(container: Container, depth: int, thorough: bool, is_named: IsNamed | None) -> Classified | None:
    """One compressed file is what it holds. A zip of arrays is one object, which would break with a member gone."""
    if not (container.is_one_object and thorough):
        return None
    verdict = Classified(Kind.OTHER)
    for member in container.members():
        inner = classify(member, container.allowance, depth + 1, True, is_named and _within(is_named, member.name))
        if inner.kind in (Kind.PICTURE, Kind.CONTAINER):
            if not container.states_member_sizes:
                return None
            inner = Classified(Kind.UNOPENED, reason="it is a PyTorch file with pictures, whose sizes it states")
        is_tensor = container.states_member_sizes and inner.kind is Kind.UNKNOWN and not member.name.endswith(".pkl")
        if not is_tensor:  # its shape was judged with the pickle
            verdict = max(verdict, inner, key=lambda each: _GRAVITY.index(each.kind))
    return verdict


def _within(is_named: IsNamed, outer: str) -> IsNamed:
    return lambda name: is_named(joined(outer, name))


def _other(member: Member, blob: Blob) -> Classified:
    what, has_key = unopened.inspect(blob)
    if has_key:
        return Classified(Kind.HOLDS_KEY)
    if not what and member.row is not None and holds_pixels(member.name, blob.size):
        what = "raw pixels, by its name"
    if not what and member.row is not None and isinstance(blob, Held) and _is_raw_pixels(blob.data):
        what = "raw pixels"
    if what:
        return Classified(Kind.UNOPENED, reason=f"it is {what}")
    is_harmless = unopened.is_harmless(member.claimed, blob)
    if (not is_harmless or _PICTURE_AS_TEXT.match(blob.head)) and unopened.is_other_picture(blob):
        return Classified(Kind.PICTURE)
    return Classified(Kind.OTHER if is_harmless else Kind.UNKNOWN)


def _is_raw_pixels(data: bytes) -> bool:
    if len(data) < LEAST_VALUES or data.startswith(b"RIFF"):
        return False
    with np.errstate(invalid="ignore"):
        return are_pixels(np.frombuffer(data, np.uint8)) or are_pixels(np.frombuffer(data, "<f4", len(data) // 4))


def _is_git_object(head: bytes) -> bool:
    try:
        start = zlib.decompressobj().decompress(head, 32) if head.startswith(b"\x78") else b""
    except zlib.error:
        return False
    return bool(re.match(rb"(blob|tree|commit|tag) \d+\0", start))
