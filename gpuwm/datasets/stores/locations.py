"""From what a user typed to a store, and to the files in it that were meant."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gpuwm.datasets.stores.local import LocalStore
from gpuwm.datasets.stores.store import Entry, Store
from gpuwm.errors import GpuwmError

Location = str | os.PathLike[str]
MOST_IN_BRACES = 1_000_000
_BRACES = re.compile(r"\{[^{}]*(\.\.|,)[^{}]*\}")


class Source(NamedTuple):
    """A folder, one file in it, or the files in it that a pattern names."""

    store: Store
    single: Entry | None = None
    pattern: str = ""

    def entries(self, skip: str | None = None, with_state: set[str] | None = None) -> Iterator[Entry]:
        if self.single:
            return iter([self.single])
        return self._expanded() if self.pattern else self.store.walk(skip=skip, with_state=with_state)

    def _expanded(self) -> Iterator[Entry]:
        for name in _names(self.pattern):
            if not (entry := self.store.entry(name)):
                raise GpuwmError(f"{self.store.show(name)}: no such file")
            yield entry


def several(given: Location | Sequence[Location]) -> Sequence[Location]:
    return [given] if isinstance(given, str | os.PathLike) else given


def open_store(location: Location) -> Store:
    text = os.fspath(location)
    if not text:
        raise GpuwmError("a path is empty")
    if "://" in text and not text.startswith("file://"):
        from gpuwm.datasets.stores.remote import RemoteStore

        return RemoteStore(text)
    return LocalStore(text.removeprefix("file://"))


def open_source(location: Location) -> Source:
    store = open_store(location)
    folder, name = store.split()
    if name and (entry := folder.entry(name)):
        return Source(folder, entry)
    if store.is_folder():
        return Source(store)
    text = os.fspath(location)
    if braces := _BRACES.search(text):
        cut = text.rfind("/", 0, braces.start()) + 1
        return Source(open_store(text[:cut]) if cut else LocalStore(""), pattern=text[cut:])
    raise GpuwmError(f"{store.shown}: no such file or folder")


def folders_above(store: Store, most: int = 4) -> Iterator[Store]:
    parent = LocalStore(store.locate("")) if isinstance(store, LocalStore) else store
    for _ in range(most):
        parent, name = parent.split()
        if not name:
            return
        yield parent


def _names(pattern: str) -> Iterator[str]:
    from braceexpand import braceexpand

    too_many = GpuwmError(f"{pattern}: it stands for more than the limit of {MOST_IN_BRACES:,} files")
    if any(abs(int(a) - int(b)) >= MOST_IN_BRACES for a, b in re.findall(r"\{(-?\d+)\.\.(-?\d+)", pattern)):
        raise too_many
    try:
        names = list(itertools.islice(braceexpand(pattern), MOST_IN_BRACES + 1))
    except ValueError:
        raise GpuwmError(f"{pattern}: its braces do not pair up") from None
    if len(names) > MOST_IN_BRACES:
        raise too_many
    if any({"", ".", ".."} & set(name.split("/")) for name in names):
        raise GpuwmError(f"{pattern}: after the first brace, a pattern must be a plain path")
    return iter(names)
