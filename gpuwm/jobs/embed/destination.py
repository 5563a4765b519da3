"""A copy in a store: where it and its records lie, and making sure that writing it harms nothing."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress

from gpuwm import backends
from gpuwm.api import Watermarker
from gpuwm.datasets.blobs import Blob, Held, Stored, Written
from gpuwm.datasets.container_kinds import has_container_name
from gpuwm.datasets.containers.base import Member
from gpuwm.datasets.contents.classify import loose_content, pictures_in
from gpuwm.datasets.database import as_blob, as_text, bounds_of
from gpuwm.datasets.records.files import SUFFIX, copy_of_records, places_beside
from gpuwm.datasets.records.manifest import Manifest
from gpuwm.datasets.references.changes import Exchange
from gpuwm.datasets.references.scan import with_new_facts
from gpuwm.datasets.stores.local import LocalStore
from gpuwm.datasets.stores.locations import Source, folders_above, open_store
from gpuwm.datasets.stores.store import PLAIN, STATE, Busy, Entry, Store, Traits
from gpuwm.errors import GpuwmError
from gpuwm.execution.plan import Plan
from gpuwm.images import sniff
from gpuwm.jobs.embed.levels import LooseFile
from gpuwm.jobs.embed.options import Copy, EmbedJob, NewContainer, Options, WrittenFile
from gpuwm.keys import Key
from gpuwm.pipeline.settings import FORMATS, Settings, label_text

_LOOKED_AT = 4  # files in each place
_LIKELY_PICTURES = "SELECT target FROM files WHERE size > 1000 ORDER BY sample ISNULL, size < 5000 LIMIT ?"
_OF_THE_OLD_FORMAT = ("ContentType", "ContentDisposition")


class _NotKept(Exception):
    pass


class StoredCopy(Copy):
    store: Store

    def __init__(
        self,
        origin: Source,
        label: str,
        store: Store,
        records: Store | None,
        options: Options,
        parent: Store | None = None,
    ) -> None:
        """`parent` holds this copy and its like."""
        self._origin = origin
        self.parent = parent
        self.store, self.file_name = _folder_and_file(store, None if parent else origin.single)
        self._at = self.store.locate("")
        self._source_at = origin.store.locate(origin.single.name if origin.single else "")
        if not origin.single and self._at == self._source_at:
            raise GpuwmError(f"{store.shown}: the destination is the source, and sources are never written to")

        beside = places_beside(store)
        if records is None or records.locate("") == store.locate(""):
            records = self._default_records(store, beside[::-1] if parent else beside)
        if not self.file_name and records.locate("").startswith(f"{self._at}/"):
            raise GpuwmError(f"{records.shown}: it lies within the copy; keep the records somewhere else")
        if records.locate("") == self._source_at:
            raise GpuwmError(f"{records.shown}: that is the source, and sources are never written to")
        # Records that lie beside their copy move with it. Any others must say whose they are.
        is_beside = records.locate("") in [self._at, *(place.locate("") for place in beside)]
        self._pin = None if is_beside else self._at
        self._records = Manifest(records, single_file=self.file_name, share=options.share)
        self._inner = Manifest(self.store, single_file=self.file_name, share=options.share)
        self._has_inner = records.locate("") != self._at and self._inner.exists()
        manifest = self._inner if self._has_inner else self._records
        recorded = manifest.settings().get("label") if manifest.exists() else None
        is_respelt = isinstance(recorded, str) and label_text(recorded) == label  # it goes on in its old Unicode form
        super().__init__(str(recorded) if is_respelt else label, manifest)

    def _default_records(self, given: Store, beside: list[Store]) -> Store:
        older = [self.store] if self.file_name else []  # beside one file, they were never in the copy
        for place in [*beside, *older]:
            if Manifest(place, single_file=self.file_name).exists():
                return place
        if (self.parent or given).sibling(SUFFIX) is None:
            raise GpuwmError(f"{given.shown}: there is no sure place beside it for the records; give --records DIR")
        return beside[0]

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

    def skipped_in_source(self) -> str | None:
        """Neither listing enters the other's tree, unless that tree holds it."""
        if self.parent and self.parent.locate("").startswith(f"{self._source_at}/"):
            return self.parent.locate("")
        return None if self._holds_source else self._at

    def check(self, plan: Plan, job: EmbedJob) -> None:
        """Refuse a job that would overwrite its source, take another copy's records, or lie in another copy."""
        store, records = self.store, self._records
        if self._holds_source:
            place = self._source_at.removeprefix(f"{self._at}/")
            query = "SELECT target FROM files WHERE target = ? OR (target > ? AND target < ?) OR (name = ? AND ?)"
            values = as_blob(place), *bounds_of(place), as_blob(place), not self.file_name  # copied, it keeps its name
            for (name,) in plan.database.execute(query, values):
                raise GpuwmError(
                    f"{store.show(as_text(name))}: that output would overwrite the source; choose another destination"
                )
        if records.exists():
            is_ours = records.is_for(self._at) if self._pin else True
            if self._has_inner and records.settings() != self._inner.settings():
                is_ours = False
            if is_ours is None:  # they were moved out of their copy, unless they still lie in it or beside it
                is_ours = not _has_copy(records)
            if not is_ours:
                raise GpuwmError(
                    f"{records.store.shown}: it holds the records of another destination than {store.shown}; give each "
                    "copy --records of its own"
                )
        if not self.file_name:
            self._check_neighbours(plan, job.key)

    def files(self, plan: Plan) -> Iterator[Entry]:
        if single := self._origin.single:
            (target,) = plan.database.execute("SELECT target FROM files").fetchone()
            yield from filter(None, map(self.store.entry, {as_text(target), single.name}))
            return
        with_records: set[str] = set()
        yield from self.store.walk(skip=self._source_at if self._holds_source else None, with_state=with_records)
        for folder in sorted(with_records - {""}):
            self._check_label(Manifest(self.store, f"{folder}/{STATE}"), self.store.show(folder))

    @contextmanager
    def claim(self, settings: dict[str, object]) -> Iterator[None]:
        records = self._records
        name = records.share.name + records.own_suffix
        with ExitStack() as stack:
            if self._has_inner:
                self._inner.begin(settings, None)
            try:
                stack.enter_context(records.store.claim(name))
            except GpuwmError as error:
                raise (
                    error if self._pin or isinstance(error, Busy) else GpuwmError(f"{error}; give --records DIR")
                ) from None
            if records.store.locate("") != self._at:
                stack.enter_context(self.store.claim(name, traceless=True))
            if self._has_inner:
                self._inner.move_to(records)
                self.manifest = records
            records.begin(settings, self._pin)
            yield

    def write(self, name: str, blob: Blob, source: Member) -> WrittenFile:
        traits = _traits(source, name, blob)
        if isinstance(blob, Held):
            return WrittenFile(blob.size, blob.sha256(), self.store.write(name, blob.data, traits))
        with self.store.writing(name, traits) as file, closing(Written(file)) as written:
            blob.copy_to(written.file)
        return WrittenFile(written.size, written.sha256(), self.store.stamp(name))

    @contextmanager
    def writing(self, name: str, source: Member) -> Iterator[NewContainer]:
        traits = _traits(source, name, None)
        with suppress(_NotKept):
            with self.store.writing(name, traits) as file:
                with closing(Written(file)) as written:
                    new = NewContainer(written)
                    yield new
                if not new.is_kept:
                    raise _NotKept
                if traits.headers.get("Metadata"):  # the object waits on local disk, and is sent after this
                    file.flush()
                    waiting = Stored(LocalStore("/"), Entry(file.name.lstrip("/"), written.size, ""))
                    traits.headers["Metadata"].update(_traits(source, name, waiting).headers["Metadata"])
            new.written = WrittenFile(written.size, written.sha256(), self.store.stamp(name))

    def _check_neighbours(self, plan: Plan, key: Key) -> None:
        """Records tell whose a folder is. Where they lie elsewhere, the IDs of a few pictures do."""
        store = self.store
        source_at = self._origin.store.locate("")
        above = [each for each in folders_above(store) if each.locate("") != source_at]
        for folder in above:
            for place in [folder, *places_beside(folder)]:
                self._check_label(Manifest(place), folder.shown)
        if self.manifest.exists():
            return
        own = Watermarker(key, label=self.label, backend=backends.on_cpu().name)
        targets = [as_text(name) for (name,) in plan.database.execute(_LIKELY_PICTURES, (_LOOKED_AT,))]
        inner = [store.child(name) for name in store.children()] if store.is_folder() else []
        for folder in [*above, *inner]:
            if folder.locate("") != source_at and any(_is_foreign(folder, target, own) for target in targets):
                raise self._nested(folder.shown, "another recipient's copy")

    def _check_label(self, manifest: Manifest, folder: str) -> None:
        try:
            other = label_text(manifest.settings().get("label")) if manifest.exists() else None
        except GpuwmError:  # as where we may not look above a prefix of a bucket
            return
        if other and other != label_text(self.label):
            raise self._nested(folder, f"the copy or the records of {other}")

    def _nested(self, other: str, what: str) -> GpuwmError:
        return GpuwmError(
            f"{self.store.shown}: {other.rstrip('/')} is {what}, and one copy must not lie in another; give each a "
            "folder of its own, side by side"
        )

    @property
    def _holds_source(self) -> bool:
        return self._source_at.startswith(f"{self._at}/")


def _folder_and_file(store: Store, single: Entry | None) -> tuple[Store, str | None]:
    """One file goes into a folder, unless the destination is named like a file itself."""
    folder, name = store.split()
    is_named_like_a_file = (sniff.has_picture_name(name) or has_container_name(name)) and not store.shown.endswith("/")
    if single and is_named_like_a_file and not store.is_folder():
        return folder, name
    if name and folder.entry(name):
        raise GpuwmError(f"{store.shown}: the destination is a file, not a folder")
    return store, None


def _has_copy(records: Manifest) -> bool:
    """Tell whether what they record lies with them, or in the folder that they stand beside."""
    written = list(itertools.islice((record.written for record in records.sources() if record.written), 10))
    places = (
        [records.store, open_store(copy_of_records(records.store.locate("")))]
        if isinstance(records.store, LocalStore)
        else [records.store]
    )
    return any(place.entry(name) for place in places for name in written)


def _is_foreign(store: Store, target: str, own: Watermarker) -> bool:
    with suppress(GpuwmError):
        if entry := store.entry(target):
            for name, data in itertools.islice(pictures_in(target, loose_content(store, entry)), 1):
                return isinstance(data, bytes) and own.extract(data).id not in (None, own.id_for(name))
    return False


def _traits(source: Member, name: str, new: Blob | None) -> Traits:
    """With the `new` bytes, what an object's metadata says of the old ones is updated."""
    assert isinstance(source, LooseFile)
    if not source.headers and not source.file.entry.run_bits:
        return PLAIN
    is_converted = sniff.format_named(name) != sniff.format_named(source.name)
    headers = {
        field: value
        for field, value in (source.headers or {}).items()
        if not (is_converted and field in _OF_THE_OLD_FORMAT)
    }
    if metadata := headers.get("Metadata"):
        exchanged = [Exchange(source.blob, new)] if source.blob and new and new is not source.blob else []
        headers["Metadata"] = {field: with_new_facts(value, exchanged, field) for field, value in metadata.items()}
    return Traits(source.file.entry.run_bits, headers)
