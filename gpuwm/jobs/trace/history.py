"""What the records say of a leaked picture's past: its names, its original, and when it was handed over."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Iterator

from gpuwm.datasets.records.deliveries import Delivered, Row, deliveries
from gpuwm.datasets.records.lookup import Lookup
from gpuwm.datasets.records.manifest import Manifest
from gpuwm.pipeline.settings import label_text
from gpuwm.tracing.verdict import Handover, Verdict

_MOST_NAMES = 200  # that the same bytes are tried under


class History:
    def __init__(self, lookup: Lookup | None) -> None:
        self._lookup = lookup
        self._rows_by_id: dict[str, list[tuple[Manifest, Row]]] = {}

    def look_up(self, ids: set[str]) -> set[str]:
        """Return those that the records have."""
        origins = self._lookup.find(ids) if self._lookup else {}
        of_one_name = {mark_id for mark_id, origin in origins.items() if origin.source} - self._rows_by_id.keys()
        for manifest, row in self._rows_with("id", of_one_name):
            self._rows_by_id.setdefault(row["id"], []).append((manifest, row))
        return set(origins)

    def rows_of(self, mark_id: str | None) -> list[Row]:
        """One for each version of the picture that had this ID's name. An ID that many pictures share has none."""
        return [row for _, row in self._rows_by_id.get(mark_id or "", ())]

    def names_of(self, digests: Collection[str]) -> dict[str, list[str]]:
        """The names under which these bytes were ever marked."""
        names: dict[str, dict[str, None]] = {}
        for _, row in self._rows_with("source_sha256", digests):
            if len(known := names.setdefault(row["source_sha256"], {})) < _MOST_NAMES:
                known[row["source"]] = None
        return {digest: list(known) for digest, known in names.items()}

    def handovers_of(self, ids: Collection[str]) -> dict[str, list[Handover]]:
        found: dict[str, list[Handover]] = {}
        for row, handover in _handovers(pair for mark_id in ids for pair in self._rows_by_id.get(mark_id, ())):
            found.setdefault(row["id"], []).append(handover)
        return found

    def add_handovers(self, verdict: Verdict) -> None:
        """Say of each matched picture in which files those who are named got it."""
        matched = [each for each in verdict.pictures if each.source is not None] if verdict else []
        names = [each.source or "" if each.marked_as is None else each.marked_as for each in matched]
        rows = (pair for pair in self._rows_with("source", names) if label_text(pair[1].get("label")) in verdict.named)
        by_name: dict[str, list[Handover]] = {}
        for row, handover in _handovers(rows):
            by_name.setdefault(row["source"], []).append(handover)
        for picture, name in zip(matched, names, strict=True):
            theirs = [each for each in by_name.get(name, ()) if each.label in (picture.labels or verdict.named)]
            of_these_bytes = [each for each in theirs if each.source_sha256 == picture.source_sha256]
            picture.handovers = of_these_bytes or theirs

    def _rows_with(self, field: str, values: Collection[str]) -> Iterator[tuple[Manifest, Row]]:
        rows = self._lookup.rows_with(field, values) if self._lookup else ()
        return ((manifest, row) for manifest, row in rows if row.get("status") == "marked" and "source" in row)


def _handovers(rows: Iterable[tuple[Manifest, Row]]) -> Iterator[tuple[Row, Handover]]:
    """A row whose file no release or copy has any more still gives its name and digest."""

    def place(pair: tuple[Manifest, Row]) -> str:
        return pair[0].store.locate(pair[0].folder)

    for _, group in itertools.groupby(sorted(rows, key=place), place):
        manifests, own = zip(*group, strict=True)
        delivered = list(deliveries(manifests[0], own))
        seen = {id(each.row) for each in delivered}
        yield from ((each.row, _handover(each.row, each)) for each in delivered)
        yield from ((row, _handover(row, None)) for row in own if id(row) not in seen)


def _handover(row: Row, delivered: Delivered | None) -> Handover:
    release = delivered and delivered.release
    return Handover(
        label=label_text(row.get("label")),
        source=row["source"],
        source_sha256=row.get("source_sha256"),
        release=release.name if release else None,
        date=release.date if release else None,
        file=delivered.file.path if delivered else row.get("shard") or row.get("path"),
        sha256=delivered.file.sha256 if delivered else None,
    )
