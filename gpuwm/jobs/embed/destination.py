"""Where a job writes, and making sure that it harms nothing there."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager

from gpuwm.datasets.container_kinds import has_container_name
from gpuwm.datasets.database import as_blob, as_text
from gpuwm.datasets.records.manifest import Manifest
from gpuwm.datasets.shares import Share
from gpuwm.datasets.stores.locations import Location, Source, open_store
from gpuwm.datasets.stores.store import Entry, Store
from gpuwm.errors import GpuwmError
from gpuwm.execution.plan import Plan
from gpuwm.images import sniff
from gpuwm.jobs.embed.options import Copy
from gpuwm.pipeline.settings import FORMATS, Settings, label_text


class Destination:
    def __init__(
        self, origin: Source, label: str, location: Location, manifest: Location | None, share: Share, is_folder: bool
    ) -> None:
        self._origin, self._label, self._share = origin, label, share
        self.with_records: set[str] = set()  # after `check`: the folders of the copy that hold a manifest
        self.store, self.file_name = _open(location, None if is_folder else origin.single)
        self._at, self._source_at = (
            self.store.locate(""),
            origin.store.locate(origin.single.name if origin.single else ""),
        )
        if not origin.single and self._at == self._source_at:
            raise GpuwmError(f"{self.store.shown}: the destination is the source, and sources are never written to")
        records = self.store if manifest is None else open_store(manifest)
        self._apart = records.locate("") != self._at
        if self._apart and not self.file_name and records.locate("").startswith(f"{self._at}/"):
            raise GpuwmError(f"{records.shown}: it lies within the copy; keep the manifest somewhere else")
        if self._apart and records.locate("") == self._source_at:
            raise GpuwmError(f"{records.shown}: that is the source, and sources are never written to")
        self.manifest = Manifest(records if self._apart else self.store, share, self.file_name)

    def as_copy(self, dry_run: bool) -> Copy:
        """A copy that was begun under another Unicode form of its label goes on under that."""
        recorded = self.manifest.settings().get("label") if self.manifest.exists() else None
        label = recorded if isinstance(recorded, str) and label_text(recorded) == self._label else self._label
        return Copy(label, None, None) if dry_run else Copy(label, self.store, self.manifest)

    def suited(self, settings: Settings) -> Settings:
        """`embed a.png b.jpg` converts."""
        wanted = sniff.format_named(self.file_name or "")
        source = self._origin.single.name if self._origin.single else ""
        if wanted is None or wanted == (sniff.format_named(source) if settings.format == "keep" else settings.format):
            return settings
        if settings.format != "keep" or wanted not in FORMATS:
            raise GpuwmError(
                f"{self.file_name}: the output would not be {wanted.upper()}; name it for its format, or give a folder"
            )
        return dataclasses.replace(settings, format=wanted)

    def sources(self, parent: Store | None, with_state: set[str]) -> Iterator[Entry]:
        """Neither listing enters the other's tree, unless that tree holds it. `parent` holds this copy and its like."""
        skip = None if self._holds_source else self._at
        if parent and parent.locate("").startswith(f"{self._source_at}/"):
            skip = parent.locate("")
        return self._origin.entries(skip, with_state)

    def check(self, plan: Plan) -> None:
        """Refuse a job that would overwrite its source, or a file that gpuwm did not write."""
        self._database, store = plan.database, self.store
        if self._holds_source and (name := self._output_within(self._source_at.removeprefix(f"{self._at}/"))):
            raise GpuwmError(f"{store.show(name)}: that output would overwrite the source; choose another destination")
        self._list_present()
        if self._apart and Manifest(store, self._share, self.file_name).exists():
            raise GpuwmError(f"{store.shown}: it has a manifest of its own; move its .gpuwm folder to --manifest first")
        if (name := self._output_present()) and not self.manifest.is_for(self._at if self._apart else None):
            raise GpuwmError(
                f"{store.show(name)}: it exists and gpuwm did not write it, or did so with another --manifest; "
                "choose another destination"
            )
        if self._apart and self.manifest.exists():
            is_ours = self.manifest.is_for(self._at) if self.manifest.is_pinned() else self._has_no_copy()
            if not is_ours:
                raise GpuwmError(
                    f"{self.manifest.store.shown}: it holds the records of another destination than "
                    f"{self.store.shown}; give each copy a --manifest of its own"
                )

    @contextmanager
    def claim(self, settings: dict[str, object]) -> Iterator[None]:
        name = self._share.name + self.manifest.own_suffix
        with ExitStack() as stack:
            stack.enter_context(self.manifest.store.claim(name))
            self.manifest.begin(settings, self._at if self._apart else None)
            if self._apart:
                stack.enter_context(self.store.claim(name, traceless=True))
            yield

    def _has_no_copy(self) -> bool:
        """Tell whether records that do not say where their copy lies were moved out of it."""
        written = (done.written for _, sources in self.manifest.all_parts() for done in sources if done.written)
        return not any(map(self.manifest.store.entry, itertools.islice(written, 10)))

    def _list_present(self) -> None:
        entries: Iterable[Entry]
        if single := self._origin.single:
            (target,) = self._database.execute("SELECT target FROM files").fetchone()
            entries = filter(None, map(self.store.entry, {as_text(target), single.name}))
        else:
            entries = self.store.walk(
                skip=self._source_at if self._holds_source else None, with_state=self.with_records
            )
        self._record_present(entries)

    def _record_present(self, entries: Iterable[Entry]) -> None:
        files = ((as_blob(entry.name), entry.size, entry.stamp) for entry in entries if not entry.is_empty_folder)
        self._database.execute("CREATE TABLE present (name BLOB PRIMARY KEY, size INT, stamp TEXT) WITHOUT ROWID")
        self._database.executemany("INSERT OR IGNORE INTO present VALUES (?, ?, ?)", files)

    def _output_within(self, place: str) -> str | None:
        """An unmarked picture is copied under its own name, so that counts as an output too."""
        query = "SELECT target FROM files WHERE target = ? OR (target > ? AND target < ?) OR (name = ? AND ?)"
        return self._first_name(query, *(as_blob(place + end) for end in ("", "/", "0", "")), not self.file_name)

    def _output_present(self) -> str | None:
        query = "SELECT p.name FROM files f JOIN present p ON p.name IN (f.target, CASE WHEN ? THEN f.name END)"
        return self._first_name(query, not self.file_name)

    def _first_name(self, query: str, *values: object) -> str | None:
        row = self._database.execute(f"{query} LIMIT 1", values).fetchone()
        return row and as_text(row[0])

    @property
    def _holds_source(self) -> bool:
        return self._source_at.startswith(f"{self._at}/")


def _open(location: Location, single: Entry | None) -> tuple[Store, str | None]:
    """One file goes into a folder, unless the destination is named like a file itself."""
    store = open_store(location)
    folder, name = store.split()
    if single and (sniff.has_picture_name(name) or has_container_name(name)) and not store.is_folder():
        return folder, name
    if name and folder.entry(name):
        raise GpuwmError(f"{store.shown}: the destination is a file, not a folder")
    return store, None
