"""Going through the pictures of several sources, for the jobs that only read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gpuwm.datasets.contents.classify import pictures_in
from gpuwm.datasets.shares import Share
from gpuwm.datasets.stores.locations import Source
from gpuwm.datasets.stores.store import Entry, Store
from gpuwm.errors import PictureError
from gpuwm.execution.plan import Unit
from gpuwm.execution.streams import Item


class SourcePicture(NamedTuple):
    origin: int  # the number of its source
    name: str
    error: PictureError | None


def numbered_entries(sources: Sequence[Source], out: Store | None, share: Share) -> Iterator[Entry]:
    """Each name starts with the number of its source and a slash. What a job writes to `out` is not listed."""
    for number, source in enumerate(sources):
        inner = out is not None and out.locate("").startswith(f"{source.store.locate('')}/")
        for entry in source.entries(skip=out.locate("") if out and inner else None):
            if share.has(entry.name):
                yield entry._replace(name=f"{number:09}/{entry.name}")


def picture_items(stores: Sequence[Store], unit: Unit) -> Iterator[Item[SourcePicture, bytes]]:
    for file in unit:
        number, _, file_name = file.entry.name.partition("/")
        if file.unopened:
            yield Item(SourcePicture(int(number), file_name, PictureError(file.unopened)), None, 0)
            continue
        for name, content in pictures_in(stores[int(number)], file.entry._replace(name=file_name)):
            if isinstance(content, PictureError):
                yield Item(SourcePicture(int(number), name, content), None, 0)
            else:
                yield Item(SourcePicture(int(number), name, None), content, len(content))
