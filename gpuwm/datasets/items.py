"""How a shard hands its pictures to a job and gets them back, in order and a few at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from gpuwm.errors import GpuwmError, PictureError


class Item(NamedTuple):
    name: str
    picture: bytes | PictureError | None  # None for anything that only keeps its place in the order
    size: int
    context: Any = None  # for whoever made the item


class Replacement(NamedTuple):
    name: str
    data: bytes


# Gives back every item. None leaves a picture out, and means nothing for the other items.
Transform = Callable[[Iterable[Item]], Iterator[tuple[Item, Replacement | None]]]


class ShardError(GpuwmError):
    """A shard is damaged. Its text is the cause alone."""
