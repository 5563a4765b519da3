"""The rows of served copies. None is stored: each follows from a grant and a row of the preparing pass."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

from gpuwm.datasets.records.grants import SERVED, Grants
from gpuwm.datasets.records.manifest import Manifest
from gpuwm.datasets.shares import Share
from gpuwm.datasets.stores.store import Store

Row = dict[str, Any]
DeriveIds = Callable[[str, str, Sequence[str]], list[str]]  # from a key's public name, a label and names; or none
_ROWS_AT_ONCE = 10_000


def trials_folder(state: str) -> str:
    """It has a manifest for each set of settings that was served."""
    return f"{state}/{SERVED}/trials".lstrip("/")


class Served:
    def __init__(self, store: Store, state: str, derive: DeriveIds | None) -> None:
        self._derive, folder = derive, trials_folder(state)
        self.labels = sorted({grant.label for grant in Grants(store, state)})
        names = store.children(folder) if self.labels and any(store.walk(folder)) else []
        manifests = (Manifest(store, Share(), folder=f"{folder}/{name}") for name in names)
        self._manifests = [each for each in manifests if each.exists()]

    def jobs(self) -> Iterator[Row]:
        return (each.settings() | {"label": label} for each in self._manifests for label in self.labels)

    def rows_with(self, field: str, values: Collection[str]) -> Iterator[tuple[Manifest, Row]]:
        for manifest in self._manifests if self._derive and values else ():
            assert self._derive is not None
            key, rows = manifest.settings()["key"], manifest.rows(with_retired=True)
            marked = (row for row in rows if row["status"] == "marked" and (field == "id" or row.get(field) in values))
            while some := list(itertools.islice(marked, _ROWS_AT_ONCE)):
                for label in self.labels:
                    for row, mark_id in zip(
                        some, self._derive(key, label, [row["source"] for row in some]), strict=False
                    ):
                        if field != "id" or mark_id in values:
                            yield manifest, row | {"label": label, "id": row["id"] and mark_id}
