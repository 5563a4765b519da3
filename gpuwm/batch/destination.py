"""Where a job writes, and making sure that it harms nothing there."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from gpuwm.batch.plan import Plan
from gpuwm.datasets.containers import has_container_name
from gpuwm.datasets.locations import Location, Source, open_store
from gpuwm.datasets.manifest import Manifest
from gpuwm.datasets.shares import Share
from gpuwm.datasets.store import Entry, Store
from gpuwm.errors import GpuwmError
from gpuwm.images import sniff
from gpuwm.pipeline.settings import FORMATS, Settings


class Destination:
    def __init__(self, origin: Source, location: Location, manifest: Location | None, share: Share) -> None:
        self._origin, self._share = origin, share
        self.store, self.file_name = _open(location, origin.single)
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

    def sources(self) -> Iterator[Entry]:
        """Neither listing enters the other's tree, unless that tree holds it."""
        return self._origin.entries(skip=None if self._holds_source else self._at)

    def check(self, plan: Plan) -> None:
        store, single = self.store, self._origin.single
        if self._holds_source and (name := plan.any_target_within(self._source_at.removeprefix(f"{self._at}/"))):
            raise GpuwmError(f"{store.show(name)}: that output would overwrite the source; choose another destination")
        if single:
            plan.note_present(filter(None, map(store.entry, {plan.first_target(), single.name})))
        else:
            plan.note_present(store.walk(skip=self._source_at if self._holds_source else None))
        if self._apart and Manifest(store, self._share, self.file_name).exists():
            raise GpuwmError(f"{store.shown}: it has a manifest of its own; move its .gpuwm folder to --manifest first")
        if (name := plan.any_target_present()) and not self.manifest.is_for(self._at if self._apart else None):
            raise GpuwmError(
                f"{store.show(name)}: it exists and gpuwm did not write it, or did so with another --manifest; "
                "choose another destination"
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
