"""What every container offers: its members in order, and itself again with some of them exchanged.

A member's bytes are a Blob, as a container's own are, so containers nest."""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any, Generic, NamedTuple, TypeVar

from gpuwm import causes
from gpuwm.datasets.blobs import Blob
from gpuwm.errors import GpuwmError, describe


def read_varint(data: bytes, position: int) -> tuple[int, int]:
    value = 0
    for index, octet in enumerate(data[position : position + 10]):
        value |= (octet & 127) << 7 * index
        if octet < 128:
            return value, position + index + 1
    raise ValueError("a number does not end")


def varint_bytes(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + varint_bytes(value >> 7)


DEEPEST = 4  # containers within each other; compression around one does not count
FREE_BYTES, MOST_EXPANSION = 256 << 20, 250  # a file may unpack to so many bytes, and so many times its size more


class Damaged(GpuwmError):
    """A container cannot be read to its end. The text is the cause alone."""

    cause = causes.DAMAGED


class PastLimit(Damaged):
    cause = causes.LIMIT


class NotOpened(GpuwmError):
    """A container is sound, but cannot be opened, or not be written back as it was."""

    def __init__(self, reason: str, temporary: bool = False) -> None:
        super().__init__(reason)
        self.temporary = temporary


@dataclass(slots=True, eq=False)
class Member:
    name: str  # within its container, and never a path on disk
    blob: Blob | None  # None for a folder, a link, and whatever else only keeps its place
    link: str | None = None  # the member that it stands for
    row: int | None = None  # in a table
    file_name: str | None = None  # that a table gives for this value
    unopened: str = ""  # what it is, if the container knows that it may hold pictures and cannot hand them over
    places: tuple[int, ...] = ()  # the offsets and lengths by which an index may point at it
    offset: int | None = None  # in its container, of `stored`
    stored: Blob | None = None  # its bytes as they lie there, perhaps packed

    @property
    def claimed(self) -> str:
        """The file name that goes with the content."""
        return self.file_name or (self.name if self.row is None else "")

    @property
    def size(self) -> int:
        """The bytes that it holds while it waits in a queue."""
        return self.blob.size if self.blob else 0


class Replacement(NamedTuple):
    claimed: str
    blob: Blob | None
    link: str | None = None

    @classmethod
    def keeping(cls, member: Member) -> Replacement:
        return cls(member.claimed, member.blob, member.link)


AnyMember = TypeVar("AnyMember", bound=Member)


class Writer(ABC, Generic[AnyMember]):
    """Writes a container again from start to end, without seeking. One reading of it may feed several."""

    emptied = False  # after `finish`: so little is left that there should be no file
    has_fixed_layout = (
        True  # after `finish`: nothing else that it wrote depends on more than new members' lengths and CRCs
    )

    @abstractmethod
    def add(self, member: AnyMember, replacement: Replacement | None) -> None:
        """Take each of `members_to_rewrite`, with what takes its place. None leaves it out."""

    @abstractmethod
    def finish(self) -> None: ...

    def close(self) -> None:
        """Let go of what it holds open, whether or not it was finished."""


class Allowance:
    """The bytes that one source file may unpack to, at all depths together."""

    def __init__(self, size: int) -> None:
        self.left = self._whole = FREE_BYTES + MOST_EXPANSION * size
        self._of_passes: dict[int, int] = {}  # what is left to a further pass, by its thread

    def check(self, count: int) -> None:
        if count > self._of_passes.get(threading.get_ident(), self.left):
            raise PastLimit(
                f"it unpacks to more than the limit of {FREE_BYTES >> 20} MiB and {MOST_EXPANSION} times its size"
            )

    def spend(self, count: int) -> None:
        self.check(count)
        if (thread := threading.get_ident()) in self._of_passes:
            self._of_passes[thread] -= count
        else:
            self.left -= count

    @contextmanager
    def for_another_pass(self) -> Iterator[None]:
        """Reading the same bytes again is no further expansion."""
        thread = threading.get_ident()
        outer = self._of_passes.get(thread)
        self._of_passes[thread] = self._whole
        try:
            yield
        finally:
            self._of_passes.pop(thread, None)
            if outer is not None:
                self._of_passes[thread] = outer

    @property
    def is_in_another_pass(self) -> bool:
        return threading.get_ident() in self._of_passes


class Container(ABC):
    holds_files = True  # whose names can change; a table holds values
    holds_samples = False  # of an array: each member's length is fixed, and it takes no padding
    holds_arrays = False  # so that naming it does not make them all photos
    is_one_object = False  # to its users, and no collection
    states_member_sizes = False  # in a member of its own, so that none may change
    keeps_lengths = False  # set it, and new members are written as they are, so that their lengths fix the layout

    def __init__(self, blob: Blob, allowance: Allowance) -> None:
        self.blob = blob
        self.allowance = allowance

    @abstractmethod
    def members(self) -> Iterator[Member]: ...

    def as_text(self) -> Iterator[str]:
        """Spell out what a table says, in case that is of other files: in pieces of JSON Lines."""
        return iter(())

    def write_from_text(self, pieces: Iterable[str], target: IO[bytes]) -> None:
        """Write a table again, with the values of an edited `as_text`."""
        raise NotOpened("its values cannot be written back")

    def members_to_rewrite(self) -> Iterator[Member]:
        """Besides its members, a table has some that tell its writers where each row group ends."""
        return self.members()

    @abstractmethod
    def writer(self, target: IO[bytes]) -> Writer[Any]: ...


@contextmanager
def damage_explained(what: str, *errors: type[BaseException]) -> Iterator[None]:
    try:
        yield
    except errors as error:
        raise Damaged(f"the {what} is truncated or damaged ({' '.join(describe(error).split())})") from None
