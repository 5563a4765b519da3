"""What a file or a member is, by its content."""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

from gpuwm.datasets import arrays, shut
from gpuwm.datasets.blobs import Blob, load
from gpuwm.datasets.containers import has_container_name, open_container
from gpuwm.datasets.containers.base import Allowance, Container, Damaged, Member, StaysShut
from gpuwm.datasets.store import HISTORY, Entry, ReadError, Store
from gpuwm.errors import PictureError
from gpuwm.images import limits, sniff
from gpuwm.keys import LARGEST_KEY_FILE, is_key_file

_READ_WHOLE = 32 << 20
_GIT_FILE = re.compile(rb"PACK\0\0\0[\2\3]|# v[23] git bundle\n|HG[12]0|SVN-fs-dump")


class Kind(Enum):
    PICTURE = auto()
    CONTAINER = auto()
    SHUT = auto()
    KEY = auto()
    HOLDS_KEY = auto()
    HISTORY = auto()
    OTHER = auto()


class Sorted(NamedTuple):
    kind: Kind
    container: Container | None = None
    reason: str = ""
    temporary: bool = False  # a missing library keeps it shut


def loose_blob(store: Store, entry: Entry) -> Blob:
    return load(store, entry, whole=entry.size <= _READ_WHOLE and not has_container_name(entry.name))


def is_history(name: str) -> bool:
    return (name.startswith((".", "_")) or "/." in name or "/_" in name) and not HISTORY.isdisjoint(name.split("/"))


def sort(member: Member, allowance: Allowance, depth: int, thorough: bool = True) -> Sorted:
    """May raise Damaged or ReadError. Unless `thorough`, all but pictures and containers is OTHER."""
    if thorough and member.row is None and is_history(member.name):
        return Sorted(Kind.HISTORY)
    if (blob := member.blob) is None:
        return Sorted(Kind.OTHER)
    if member.shut:
        return Sorted(Kind.SHUT, reason=f"it is {member.shut}")
    if sniff.format_of(blob.head):
        return Sorted(Kind.PICTURE)
    if blob.size <= LARGEST_KEY_FILE and is_key_file(blob.head):
        return Sorted(Kind.KEY)
    try:
        if container := open_container(member.claimed, blob, allowance, depth):
            return _as_a_whole(container, depth, thorough) or Sorted(Kind.CONTAINER, container)
    except StaysShut as error:
        return Sorted(Kind.SHUT, reason=str(error), temporary=error.temporary)
    if sniff.is_picture(member.claimed, blob.head):
        return Sorted(Kind.PICTURE)
    return _other(member, blob) if thorough else Sorted(Kind.OTHER)


def picture_bytes(blob: Blob) -> bytes:
    limits.check_bytes(blob.size)
    return blob.read()


def pictures_in(store: Store, entry: Entry) -> Iterator[tuple[str, bytes | PictureError]]:
    """Yield the name and bytes of every picture in one file, at any depth. What cannot be read is an error."""
    if entry.is_empty_folder or is_history(entry.name):
        return
    try:
        yield from _pictures(Member(entry.name, loose_blob(store, entry)), entry.name, Allowance(entry.size), 0)
    except ReadError as error:
        yield entry.name, unreadable(error)


def unreadable(error: ReadError) -> PictureError:
    return PictureError(f"it cannot be read: {error}", temporary=True, cause="unreadable")


def joined(outer: str, name: str) -> str:
    return f"{outer}/{name}" if outer and name else outer or name


def _pictures(
    member: Member, name: str, allowance: Allowance, depth: int
) -> Iterator[tuple[str, bytes | PictureError]]:
    try:
        kind, container, reason, temporary = sort(member, allowance, depth, thorough=False)
        if kind is Kind.PICTURE and member.blob:
            yield name, picture_bytes(member.blob)
        elif temporary:
            yield name, PictureError(reason)
        for inner in container.members() if container else ():
            yield from _pictures(inner, joined(name, inner.name), allowance, depth + 1)
    except (Damaged, StaysShut, PictureError) as error:
        yield name, PictureError(str(error))


def _as_a_whole(container: Container, depth: int, thorough: bool) -> Sorted | None:
    """One compressed file is what it holds. A zip of arrays is one object, which would break with a member gone."""
    if not (container.is_one_object and thorough):
        return None
    verdict = Sorted(Kind.OTHER)
    for member in container.members():
        inner = sort(member, container.allowance, depth + 1)
        if inner.kind in (Kind.PICTURE, Kind.CONTAINER):
            return None
        if verdict.kind in (Kind.OTHER, Kind.SHUT) and inner.kind is not Kind.OTHER:
            verdict = inner
    return verdict


def _other(member: Member, blob: Blob) -> Sorted:
    if _GIT_FILE.match(blob.head) or _is_git_object(blob.head):
        return Sorted(Kind.HISTORY)
    what, has_key = shut.inspect(blob)
    if has_key:
        return Sorted(Kind.HOLDS_KEY)
    if not what and member.row is not None and arrays.holds_pixels(member.name, blob.size):
        what = "raw pixels, by its name"
    return Sorted(Kind.SHUT, reason=f"it is {what}") if what else Sorted(Kind.OTHER)


def _is_git_object(head: bytes) -> bool:
    try:
        start = zlib.decompressobj().decompress(head, 32) if head.startswith(b"\x78") else b""
    except zlib.error:
        return False
    return bool(re.match(rb"(blob|tree|commit|tag) \d+\0", start))
