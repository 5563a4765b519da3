"""Who may have had a copy, and which ID each of their pictures got."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from gpuwm.backends.reference.fingerprint import VERSION
from gpuwm.datasets.records.lookup import Lookup
from gpuwm.errors import GpuwmError
from gpuwm.keys import Key
from gpuwm.marks.identity.word import derive_id
from gpuwm.pipeline.settings import AUTO

MOST_HOLDERS = 100_000


class Holder(NamedTuple):
    """One copy of the dataset."""

    label: str
    fixed_id: int | None = None  # from --id; otherwise each picture's comes from the label
    has_fingerprint: bool = False  # known for sure, from a manifest

    def id_for(self, key: Key, name: str) -> int:
        return derive_id(key, self.label, name) if self.fixed_id is None else self.fixed_id

    @property
    def shown(self) -> str:
        return self.label or ("(no label)" if self.fixed_id is None else f"ID {self.fixed_id:016x}")


def holders_of(key: Key, labels: Sequence[str], lookup: Lookup | None) -> list[Holder]:
    """Copies that carry the same marks cannot be told apart, so they are one holder under all their labels."""
    groups: dict[str | int, dict[str, bool]] = {}
    for label, fixed_id, has_fingerprint in _recorded(key, lookup) if lookup else ():
        group = groups.setdefault(label if fixed_id is None else fixed_id, {})
        group[label] = group.get(label, True) and has_fingerprint
        if len(groups) > MOST_HOLDERS:
            break
    for label in labels:
        groups.setdefault(label, {label: False})
    if len(groups) > MOST_HOLDERS:
        raise GpuwmError(f"there are more suspects than the limit of {MOST_HOLDERS:,}; is it the right key?")
    if not groups:
        raise GpuwmError("there is no suspect: give --label, or the --manifest of a copy that got IDs under this key")
    return [
        Holder(" or ".join(sorted(group)), None if isinstance(which, str) else which, all(group.values()))
        for which, group in groups.items()
    ]


def _recorded(key: Key, lookup: Lookup) -> Iterable[Holder]:
    for settings, rows in lookup.jobs():
        if settings is None:
            for row in rows:
                label, mark_id = str(row.get("label") or ""), int(row["id"], 16)
                is_derived = mark_id == derive_id(key, label, str(row.get("source")))
                yield Holder(label, None if is_derived else mark_id, _has_fingerprint(row.get("fingerprint")))
        elif settings.get("key") == key.fingerprint and (given := settings.get("id")):
            fixed_id = None if given == AUTO else int(given, 16)
            yield Holder(settings.get("label") or "", fixed_id, _has_fingerprint(settings.get("fingerprint")))


def _has_fingerprint(version: object) -> bool:
    if isinstance(version, int) and version > VERSION:
        raise GpuwmError(
            f"a manifest has fingerprints of version {version}, newer than this gpuwm reads; upgrade gpuwm"
        )
    return version == VERSION
