"""Going through the pictures of several sources, for the jobs that only read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from gpuwm.datasets.contents.classify import Content, loose_content, pictures_in
from gpuwm.datasets.shares import Share
from gpuwm.datasets.stores.locations import Source
from gpuwm.datasets.stores.store import Entry, Store
from gpuwm.errors import PictureError
from gpuwm.execution.plan import File, Unit
from gpuwm.execution.worker import Item, Worker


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


def loaded_files(
    worker: Worker[Any, Any, Any, Any], stores: Sequence[Store], unit: Unit
) -> Iterator[tuple[File, Iterator[Item[SourcePicture, bytes]]]]:
    """Read ahead, and give each file with its pictures."""

    def load(file: File) -> tuple[File, Iterator[Item[SourcePicture, bytes]]]:
        number, _, name = file.entry.name.partition("/")
        if file.unopened:
            return file, _items(int(number), name, PictureError(file.unopened))
        return file, _items(int(number), name, loose_content(stores[int(number)], file.entry._replace(name=name)))

    return worker.transferred(load, unit, lambda file: file.entry.size, max(store.requests for store in stores))


def picture_items(
    worker: Worker[Any, Any, Any, Any], stores: Sequence[Store], unit: Unit
) -> Iterator[Item[SourcePicture, bytes]]:
    return (item for _, items in loaded_files(worker, stores, unit) for item in items)


def _items(origin: int, file_name: str, content: Content) -> Iterator[Item[SourcePicture, bytes]]:
    for name, picture in pictures_in(file_name, content):
        if isinstance(picture, PictureError):
            yield SourcePicture(origin, name, picture), None, 0
        else:
            yield SourcePicture(origin, name, None), picture, len(picture)
