"""Finding a picture in a table again. Its row group is decoded once for the requests that follow."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from gpuwm.datasets.blobs import Stored
from gpuwm.datasets.containers import open_container
from gpuwm.datasets.containers.base import Allowance, Member
from gpuwm.datasets.contents.classify import joined
from gpuwm.datasets.stores.store import CHANGED, Entry, ReadError, Store

_MOST_GROUPS, _MOST_BYTES = 8, 512 << 20  # that a worker keeps, unless one group is larger


@dataclass
class _Group:
    table: Entry
    end: int  # the first row after it
    values: dict[str, bytes]
    rest: Iterator[Member] | None = field(repr=False)  # a stream cannot seek, so the next group is read from here


class TableRows:
    def __init__(self) -> None:
        self._groups: list[_Group] = []  # the latest last

    def value(self, store: Store, table: Entry, name: str, row: int) -> bytes:
        group = next((each for each in self._groups if each.table == table and name in each.values), None)
        if group:
            self._groups.remove(group)
        else:
            group = self._read(table, self._members_from(store, table, row), row)
        self._groups.append(group)
        while self._groups[1:] and (len(self._groups) > _MOST_GROUPS or self._size > _MOST_BYTES):
            del self._groups[0]
        if name not in group.values:
            raise ReadError(CHANGED)
        return group.values[name]

    @property
    def _size(self) -> int:
        return sum(len(value) for group in self._groups for value in group.values.values())

    def _members_from(self, store: Store, table: Entry, row: int) -> Iterator[Member]:
        blob = Stored(store, table)
        before = [each for each in self._groups if each.table == table and each.rest and each.end <= row]
        if before and not blob.head.startswith(b"PAR1"):
            nearest = max(before, key=lambda group: group.end)
            rest, nearest.rest = nearest.rest, None
            return rest or iter(())
        container: Any = open_container(table.name, blob, Allowance(blob.size), depth=0)
        return container.members_to_rewrite(row) if hasattr(container, "groups_from") else iter(())

    def _read(self, table: Entry, members: Iterator[Member], row: int) -> _Group:
        values = {}
        for member in members:
            if member.blob:
                values[joined(table.name, member.name)] = member.blob.read()
            elif (member.row or 0) > row:  # the end of the group
                return _Group(table, member.row or 0, values, members)
            else:
                values = {}
        raise ReadError(CHANGED)
