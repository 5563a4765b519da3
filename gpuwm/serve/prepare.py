"""The preparing pass: `embed` for no recipient, into a copy that keeps only lengths and layouts."""

from __future__ import annotations

import dataclasses
import hashlib
import importlib.metadata
import json
import posixpath
import struct
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from typing import IO, cast

import deflate
import numpy as np
from PIL import Image

from gpuwm import __version__, backends
from gpuwm.api import Watermarker, parts_of
from gpuwm.datasets.blobs import Blob, Held, Written
from gpuwm.datasets.containers.base import Member
from gpuwm.datasets.containers.tar import Tar
from gpuwm.datasets.database import as_blob
from gpuwm.datasets.records.files import DamagedRecord, RecordError, read_record, write_record
from gpuwm.datasets.records.grants import SERVED
from gpuwm.datasets.records.lookup import trials_folder
from gpuwm.datasets.records.manifest import Manifest, SourceRecord
from gpuwm.datasets.records.releases import Releases
from gpuwm.datasets.stores.local import LocalStore
from gpuwm.datasets.stores.locations import Source
from gpuwm.datasets.stores.store import STATE, Entry, ReadError, Store
from gpuwm.errors import GpuwmError, GpuwmWarning
from gpuwm.execution.machine import usable_cores
from gpuwm.execution.plan import Plan
from gpuwm.images.picture import saved
from gpuwm.jobs.embed.job import run_job
from gpuwm.jobs.embed.levels import Inside, Level
from gpuwm.jobs.embed.options import Copy, EmbedJob, NewContainer, Options, WrittenFile
from gpuwm.jobs.embed.outcomes import Outcome
from gpuwm.jobs.embed.rewrite import Judged
from gpuwm.jobs.embed.summary import Summary
from gpuwm.keys import Key
from gpuwm.pipeline.embedding import Embedder, Marked
from gpuwm.pipeline.files import FileResult, FileToMark, mark_files
from gpuwm.serve import layouts
from gpuwm.serve.catalog import CACHED, LAID_OUT, PICTURE, UNCHANGED, Catalog, Prepared
from gpuwm.serve.layouts import LayoutWriter, Slot, container_length_for, length_for

_ENCODERS = ("pillow", "pillow-heif", "imagecodecs", "deflate", "backports.zstd", "pyarrow", "h5py")
_SOURCE_RECORD = f"{STATE}/{SERVED}/source.json"


class Preparation:
    """Of one source under one set of options. No other shares its manifest, so none can change what it serves."""

    def __init__(
        self, origin: Source, records: Store, marker: Watermarker, options: Options, follows_links: bool
    ) -> None:
        if not origin.single and f"{records.locate('')}/".startswith(f"{origin.store.locate('')}/"):
            raise GpuwmError(f"{records.shown}: it lies within the source, and sources are never written to")
        self._origin = origin
        self._follows_links = follows_links
        key, settings, self._backend = parts_of(marker)
        self._writer = _digest_of_writer(marker, options)
        choices = json.dumps([options.patterns.stamp("", is_container=True), options.strict, follows_links])
        name = f"{self._writer}-{hashlib.sha256(choices.encode()).hexdigest()[:8]}"
        self.manifest = Manifest(records, f"{trials_folder(STATE)}/{name}", share=options.share)
        copy = _Layouts(key, self.manifest)
        self.job = EmbedJob(
            key=key,
            settings=settings,
            options=options,
            source=origin.store,
            copies=[copy],
            is_single=bool(origin.single),
        )
        self._check_source()

    def run(self, is_in_background: bool = False) -> tuple[Summary, Catalog]:
        """Later runs see only to what has changed. They leave a GPU, and most cores, to the server."""
        options = self.job.options
        backend = self._backend
        if is_in_background:
            backend = backends.on_cpu().name if backend in ("auto", "cuda") else backend
            workers = max(usable_cores() // 4, 1)
            options = dataclasses.replace(options, progress=False, ray=None, workers=workers, release=None)
        while True:
            catalog = Catalog(self._writer)
            job = dataclasses.replace(
                self.job, options=options, copies=[_Layouts(self.job.key, self.manifest, catalog)]
            )
            with_records: set[str] = set()
            try:
                (summary,) = run_job(job, self._origin, self._sources(with_records), with_records, backend)
            except RecordError as damage:
                if not damage.name.startswith(f"{self.manifest.folder}/"):
                    raise
                self.manifest.store.remove(damage.name)  # all that lies there can be made again
            else:
                catalog.finish(self.manifest.containers_with_stale_members())
                return summary, catalog

    def _check_source(self) -> None:
        """Grants open all that their records serve, so those belong to one source."""
        records = self.manifest.store
        origin = self._origin
        source = origin.store.locate(origin.single.name if origin.single else "")
        digest = hashlib.sha256(as_blob(source)).hexdigest()
        with suppress(DamagedRecord):
            if records.entry(_SOURCE_RECORD):
                with read_record(records, _SOURCE_RECORD) as (recorded, _):
                    if recorded["source"] == digest:
                        return
                raise GpuwmError(
                    f"{records.shown}: these are the records of another source; give each --records of its own, or "
                    f"if it has only moved, delete {records.show(_SOURCE_RECORD)}"
                )
        write_record(records, _SOURCE_RECORD, {"source": digest})

    def _sources(self, with_records: set[str]) -> Iterator[Entry]:
        store = self._origin.store
        is_confined = isinstance(store, LocalStore) and not self._follows_links and not self._origin.single
        root = f"{store.locate('')}/"
        outside = 0
        for entry in self._origin.entries(None, with_records):
            if is_confined and not store.locate(entry.name).startswith(root):
                outside += 1
                example = store.show(entry.name)
            else:
                yield entry
        if outside:
            text = f"{example}: a link out of the source is served only with --follow-links ({outside:,} such)"
            warnings.warn(text, GpuwmWarning, stacklevel=2)


class _Layouts(Copy):
    """Placeholders stand for its pictures, and of each file it keeps only the length and the layout."""

    def __init__(self, key: Key, manifest: Manifest, catalog: Catalog | None = None) -> None:
        super().__init__("", manifest)
        self._key = key
        self._catalog = catalog

    def __reduce__(self) -> tuple[type, tuple[Key, Manifest]]:
        return _Layouts, (self._key, self.manifest)

    def files(self, plan: Plan) -> Iterator[Entry]:
        """It holds what its manifest says, as far as all that this needs is there. The rest is prepared again."""
        manifest = self.manifest
        stored = (
            entry
            for folder in ("layouts", "members", "parts")
            for entry in manifest.store.walk(f"{manifest.folder}/{folder}")
        )
        sound = {entry.name for entry in stored if entry.size}
        for part in manifest.parts():
            try:
                records = manifest.sources_of(part)
            except GpuwmError:
                manifest.retire(part)
                continue
            if f"{part}.jsonl" not in sound and any(record.marked for record in records):
                continue
            for record in records:
                if record.written and record.written_stamp and record.sha256:
                    prepared = Prepared.of(record.written_stamp)
                    needed = {layout_file(manifest, prepared.layout)} if prepared.kind == LAID_OUT else set()
                    if sound >= needed | ({manifest.members_file(record.sha256)} if record.is_container else set()):
                        yield Entry(record.written, record.written_size, record.written_stamp)

    @contextmanager
    def claim(self, settings: dict[str, object]) -> Iterator[None]:
        manifest = self.manifest
        with manifest.store.claim(f"{posixpath.basename(manifest.folder)}-{manifest.share.name}"):
            manifest.begin(settings, None)
            yield

    def fitted(self, picture: Judged, outcome: Outcome, result: FileResult) -> Outcome:
        member, level, new = picture.member, picture.level, outcome.replacement
        if not (outcome.marked and new and new.blob and member.blob) or has_samples(level):
            return outcome
        trial = new.blob.read()
        slot = Slot(length_for(trial), picture.source, *_where(member, level), member.blob.sha256(), is_sealed(level))
        slot = slot._replace(size=max(slot.size, layouts.room_for(slot)))
        return outcome._replace(replacement=new._replace(blob=Held(layouts.placeholder(self._key, slot, trial))))

    def write(self, name: str, blob: Blob, source: Member) -> WrittenFile | None:
        if blob is source.blob or layouts.is_placeholder(self._key, blob.head):
            return WrittenFile(blob.size, blob.sha256(), Prepared.stamp(UNCHANGED if blob is source.blob else PICTURE))
        with self.writing(name, source) as new:
            blob.copy_to(new.blob.file)
            new.is_kept = new.has_fixed_layout = True
        return new.written

    @contextmanager
    def writing(self, name: str, source: Member) -> Iterator[NewContainer]:
        writer = LayoutWriter(self._key)
        with closing(Written(cast(IO[bytes], writer))) as written:
            new = NewContainer(written)
            yield new
        if new.is_kept and new.has_fixed_layout:
            digest = writer.digest()
            with self.manifest.store.writing(layout_file(self.manifest, digest)) as file:
                writer.write_to(file)
            new.written = WrittenFile(writer.size, written.sha256(), Prepared.stamp(LAID_OUT, digest))
        elif new.is_kept:
            length = container_length_for(writer.head, writer.size)
            new.written = WrittenFile(length, written.sha256(), Prepared.stamp(CACHED))

    def releases(self) -> Releases:
        return Releases(Manifest(self.manifest.store, f"{STATE}/{SERVED}"))

    def note(self, records: Sequence[SourceRecord]) -> None:
        if self._catalog:
            self._catalog.add(records)


def is_sealed(level: Level) -> bool:
    return isinstance(level, Inside) and not (level.depth == 1 and isinstance(level.container, Tar))


def has_samples(level: Level) -> bool:
    return isinstance(level, Inside) and level.container.holds_samples


def layout_file(manifest: Manifest, digest: str) -> str:
    return f"{manifest.folder}/layouts/{digest[:2]}/{digest}.layout"


@contextmanager
def opened_layout(manifest: Manifest, digest: str) -> Iterator[IO[bytes]]:
    """One that cannot be used is removed, so that its file is prepared again."""
    name = layout_file(manifest, digest)
    try:
        with manifest.store.open(name) as file:
            yield file
    except (ReadError, ValueError, KeyError, TypeError, struct.error, zlib.error):
        manifest.store.remove(name)
        raise ReadError("the record of its layout is lost or damaged") from None


def _where(member: Member, level: Level) -> tuple[str, int, int]:
    """How a picture's original is found again. If it cannot be by itself, its container is made whole."""
    if not isinstance(level, Inside) or member.blob is None:
        return layouts.VERBATIM, 0, member.size
    if member.stored and member.offset is not None:
        if member.stored is member.blob:
            return layouts.VERBATIM, member.offset, member.size
        with suppress(deflate.DeflateError):
            if deflate.deflate_decompress(member.stored.read(), member.size) == member.blob.read():
                return layouts.DEFLATED, member.offset, member.stored.size
    elif member.row is not None and hasattr(level.container, "groups_from"):
        return layouts.IN_ROW, member.row, 0
    level.has_fixed_layout = False
    return "", 0, 0


def _digest_of_writer(marker: Watermarker, options: Options) -> str:
    """A release or a library that writes other bytes must get other lengths and ETags, so samples go into it.

    The libraries that pack containers, and those of rarer formats, go by their versions.
    """
    key, settings, _ = parts_of(marker)
    noise = hashlib.shake_128(b"sample").digest(3 * 24 * 32)
    clouds = Image.fromarray(np.frombuffer(noise, np.uint8).reshape(24, 32, 3)).resize(
        (256, 192), Image.Resampling.BICUBIC
    )
    samples = [FileToMark(saved(clouds, format), "", [""]) for format in ("JPEG", "PNG", "WEBP", "TIFF", "GIF", "BMP")]
    copies = (each.copy(0) for each in mark_files(Embedder(key, settings, backends.on_cpu()), samples))
    digest = hashlib.sha256(b"".join(each.data for each in copies if isinstance(each, Marked)))
    digest.update(json.dumps([zlib.ZLIB_RUNTIME_VERSION, *map(_version_of, _ENCODERS)]).encode())
    digest.update(json.dumps([__version__, layouts.VERSION, settings.describe(key), options.unmarked]).encode())
    return digest.hexdigest()[:16]


def _version_of(package: str) -> str | None:
    with suppress(importlib.metadata.PackageNotFoundError):
        return importlib.metadata.version(package)
    return None
