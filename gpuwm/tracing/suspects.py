"""Who may have had a copy, and which ID each of their pictures got."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from gpuwm.datasets.labels import spellings_of
from gpuwm.datasets.records.lookup import Lookup, first_of
from gpuwm.errors import GpuwmError, GpuwmWarning
from gpuwm.keys import Key
from gpuwm.marks.identity.fingerprint import LABELLED_VERSION, own_seed
from gpuwm.marks.identity.tile import derive_id
from gpuwm.pipeline.settings import AUTO, binding_of, label_text

MOST_HOLDERS = 100_000


class Holder(NamedTuple):
    """One copy of the dataset."""

    label: str
    fixed_id: int | None = None  # from --id; otherwise each picture's comes from the label
    has_fingerprint: bool = False  # known for sure, from a manifest
    label_in_fingerprint: bool = False
    is_vouched_for: bool = True  # whether the key ties these marks to this label
    is_shared: bool = False  # it stands for several labels, whose copies are alike
    has_no_fingerprint: bool = False  # known for sure, from a manifest

    def id_for(self, key: Key, name: str) -> int:
        return derive_id(key, self.label, name) if self.fixed_id is None else self.fixed_id

    def seed_for(self, key: Key, mark_id: int, name: str) -> int:
        return own_seed(key, mark_id, name, self.label if self.label_in_fingerprint else "")

    @property
    def shown(self) -> str:
        return label_text(self.label) or ("(no label)" if self.fixed_id is None else f"ID {self.fixed_id:016x}")


def holders_by_key(keys: Sequence[Key], labels: Sequence[str], lookup: Lookup | None) -> list[tuple[Key, list[Holder]]]:
    """Keys under which there is no suspect are left out."""
    altered = [set[str]() for _ in keys]
    found = [(key, _holders_of(key, labels, lookup, own)) for key, own in zip(keys, altered, strict=True)]
    if unused := sorted(set.intersection(*altered)):
        text = f"the record of {first_of(unused)} was altered, or made with another key; it is not used"
        warnings.warn(text, GpuwmWarning, stacklevel=3)
    if not any(holders for _, holders in found):
        if lookup and (others := lookup.made_with_another_key(keys)):
            raise GpuwmError(f"{others[0]}: the records were made with another key, so there is no suspect")
        raise GpuwmError("there is no suspect: give --label, or the --records of a copy that got IDs under this key")
    for key in (key for key, holders in found if not holders):
        warnings.warn(
            f"no records were made with the key {key.fingerprint}, so it is not used", GpuwmWarning, stacklevel=3
        )
    return [(key, holders) for key, holders in found if holders]


def _holders_of(key: Key, labels: Sequence[str], lookup: Lookup | None, altered: set[str]) -> list[Holder]:
    records: dict[Holder, None] = {}
    if lookup:
        for record in _recorded(key, lookup, altered):
            records[record] = None
            if len(records) > MOST_HOLDERS:
                break
    labels = [spelling for label in labels for spelling in spellings_of(label)]
    derived = dict.fromkeys(labels, False)
    by_id: dict[int, list[Holder]] = {}
    for record in records:
        if record.fixed_id is None:
            derived[record.label] = record.has_fingerprint and record._replace(has_fingerprint=False) not in records
        else:
            by_id.setdefault(record.fixed_id, []).append(record)
    without = {each.label for each in records} - {each.label for each in records if each.has_fingerprint}
    holders = [Holder(label, None, has, has_no_fingerprint=label in without) for label, has in derived.items()]
    unrecorded = set(labels) - {record.label for record in records}
    for fixed_id, sharing in by_id.items():
        holders += _holders_of_id(fixed_id, sharing, unrecorded)
        if len(holders) > MOST_HOLDERS:
            break
    if len(holders) > MOST_HOLDERS:
        raise GpuwmError(f"there are more suspects than the limit of {MOST_HOLDERS:,}; is it the right key?")
    return holders


def _holders_of_id(fixed_id: int, records: Sequence[Holder], unrecorded: set[str]) -> list[Holder]:
    """A fingerprint with the label in it vouches for itself. Copies without one are one holder under all labels."""
    labels = sorted({record.label for record in records})
    with_fingerprint = {record.label for record in records if record.has_fingerprint}
    suspected = sorted((with_fingerprint | unrecorded) - {""}) if with_fingerprint else []
    holders = [Holder(label, fixed_id, True, label_in_fingerprint=True) for label in suspected]
    alike = [each for each in records if not (each.is_vouched_for and each.has_fingerprint and each.label)]
    if alike:
        holders.append(
            Holder(
                " or ".join(labels),
                fixed_id,
                all(each.has_fingerprint for each in alike),
                is_vouched_for=all(each.is_vouched_for for each in alike),
                is_shared=len(labels) > 1,
                has_no_fingerprint=not any(each.has_fingerprint for each in alike),
            )
        )
    return holders


def _recorded(key: Key, lookup: Lookup, altered: set[str]) -> Iterable[Holder]:
    for settings, rows in lookup.jobs():
        ours = [settings] if settings and settings.get("key") == key.fingerprint and settings.get("id") else []
        for record in rows if settings is None else ours:
            label = str(record.get("label") or "")
            has_fingerprint = _has_fingerprint(record.get("fingerprint"))
            if record["id"] == AUTO or int(record["id"], 16) == derive_id(key, label, str(record.get("source"))):
                yield Holder(label, None, has_fingerprint)
            elif (binding := record.get("binding")) in (
                None,
                binding_of(key, int(record["id"], 16), label, has_fingerprint),
            ):
                yield Holder(label, int(record["id"], 16), has_fingerprint, is_vouched_for=binding is not None)
            else:
                altered.add(label)


def _has_fingerprint(version: object) -> bool:
    if isinstance(version, int) and version > LABELLED_VERSION:
        raise GpuwmError(
            f"the records have fingerprints of version {version}, newer than this gpuwm reads; upgrade gpuwm"
        )
    return version in (1, LABELLED_VERSION)
