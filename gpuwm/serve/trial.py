"""The preparing pass: `embed` for no recipient, into a store that keeps only lengths and layouts."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import IO, NamedTuple, cast

import deflate
import numpy as np
from PIL import Image

from gpuwm import __version__, backends
from gpuwm.api import Watermarker, on_cpu, parts_of
from gpuwm.datasets.blobs import Held
from gpuwm.datasets.containers.base import Member
from gpuwm.datasets.containers.tar import Tar
from gpuwm.datasets.contents.classify import joined
from gpuwm.datasets.records.lookup import trials_folder
from gpuwm.datasets.records.manifest import Manifest
from gpuwm.datasets.stores.local import LocalStore
from gpuwm.datasets.stores.locations import Source
from gpuwm.datasets.stores.store import PLAIN, STATE, Entry, ReadError, Store, Traits
from gpuwm.errors import GpuwmError, GpuwmWarning, PictureError
from gpuwm.execution.machine import usable_cores
from gpuwm.execution.plan import Plan
from gpuwm.images.picture import saved
from gpuwm.jobs.embed.copies import make_copies
from gpuwm.jobs.embed.destination import Destination
from gpuwm.jobs.embed.options import Options
from gpuwm.jobs.embed.outcome import Outcome
from gpuwm.jobs.embed.rewriting import Rewriter, Step
from gpuwm.jobs.embed.scopes import ContainerScope, Scope
from gpuwm.jobs.embed.tally import Summary
from gpuwm.jobs.embed.worker import EmbedWorker
from gpuwm.keys import Key
from gpuwm.pipeline.embedding import Embedder, Marked
from gpuwm.pipeline.files import FileResult, FileToMark, mark_files
from gpuwm.serve import layouts
from gpuwm.serve.layouts import LayoutWriter, Slot, container_length_for, length_for

PICTURE, UNCHANGED, LAID_OUT, CACHED = "picture", "unchanged", "laid-out", "cached"


class Prepared(NamedTuple):
    """What the manifest keeps as a file's stamp."""

    kind: str
    date: int  # seconds since 1970
    layout: str = ""  # its digest

    @classmethod
    def of(cls, stamp: str) -> Prepared:
        kind, date, layout = stamp.split(":")
        return cls(kind, int(date), layout)

    @classmethod
    def stamp(cls, kind: str, layout: str = "") -> str:
        return f"{kind}:{int(time.time())}:{layout}"


class Trial(Destination):
    def __init__(
        self, origin: Source, records: Store, marker: Watermarker, options: Options, follows_links: bool
    ) -> None:
        self._origin, self._label, self._share, self._follows_links = origin, "", options.share, follows_links
        self._marker, self._options, self.file_name, self.with_records = marker, options, None, set()
        if not origin.single and f"{records.locate('')}/".startswith(f"{origin.store.locate('')}/"):
            raise GpuwmError(f"{records.shown}: it lies within the source, and sources are never written to")
        self.name = _digest_of_writer(marker, options)
        self.manifest = Manifest(records, options.share, folder=f"{trials_folder(STATE)}/{self.name}")
        self.store = _Outlines(parts_of(marker)[0], self.manifest)

    def run(self, is_in_background: bool = False) -> Summary:
        """Later runs see only to what has changed. They leave a GPU, and most cores, to the server."""
        marker, options = self._marker, self._options
        if is_in_background:
            marker = on_cpu(marker)
            options = dataclasses.replace(options, progress=False, ray=None, workers=max(usable_cores() // 4, 1))
        return make_copies(self._origin, marker, [self], options, None, TrialWorker)[0]

    def sources(self, parent: Store | None, with_state: set[str]) -> Iterator[Entry]:
        store, outside = self._origin.store, 0
        is_confined = isinstance(store, LocalStore) and not self._follows_links and not self._origin.single
        root = f"{store.locate('')}/"
        for entry in self._origin.entries(None, with_state):
            if is_confined and not store.locate(entry.name).startswith(root):
                outside, example = outside + 1, store.show(entry.name)
            else:
                yield entry
        if outside:
            text = f"{example}: a link out of the source is served only with --follow-links ({outside:,} such)"
            warnings.warn(text, GpuwmWarning, stacklevel=2)

    def check(self, plan: Plan) -> None:
        self._database = plan.database
        self._record_present(self.store.walk())

    @contextmanager
    def claim(self, settings: dict[str, object]) -> Iterator[None]:
        with self.manifest.store.claim(f"{self.name}-{self._share.name}"):
            self.manifest.begin(settings, None)
            yield


class _TrialRewriter(Rewriter):
    def settle(self, step: Step, result: FileResult | PictureError | None, scope: Scope) -> list[Outcome]:
        (outcome,) = super().settle(step, result, scope)
        if not (
            outcome.marked and outcome.replacement and outcome.replacement.blob and step.member.blob
        ) or has_samples(scope):
            return [outcome]
        trial, name = outcome.replacement.blob.read(), joined(scope.source, step.member.name)
        slot = Slot(length_for(trial), name, *_where(step.member, scope), step.member.blob.sha256(), is_sealed(scope))
        slot = slot._replace(size=max(slot.size, layouts.room_for(slot)))
        stand_in = Held(layouts.placeholder(self._job.key, slot, trial))
        return [outcome._replace(replacement=outcome.replacement._replace(blob=stand_in))]


class TrialWorker(EmbedWorker):
    rewriter = _TrialRewriter


def is_sealed(scope: Scope) -> bool:
    return isinstance(scope, ContainerScope) and not (scope.depth == 1 and isinstance(scope.container, Tar))


def has_samples(scope: Scope) -> bool:
    return isinstance(scope, ContainerScope) and scope.container.holds_samples


def layout_file(manifest: Manifest, digest: str) -> str:
    return f"{manifest.folder}/layouts/{digest[:2]}/{digest}.layout"


def _where(member: Member, scope: Scope) -> tuple[str, int, int]:
    """How a picture's original is found again. If it cannot be by itself, its container is made whole."""
    if not isinstance(scope, ContainerScope) or member.blob is None:
        return layouts.VERBATIM, 0, member.size
    if member.stored and member.offset is not None:
        if member.stored is member.blob:
            return layouts.VERBATIM, member.offset, member.size
        with suppress(deflate.DeflateError):
            if deflate.deflate_decompress(member.stored.read(), member.size) == member.blob.read():
                return layouts.DEFLATED, member.offset, member.stored.size
    elif member.row is not None and hasattr(scope.container, "groups_from"):
        return layouts.IN_ROW, member.row, 0
    scope.has_fixed_layout = False
    return "", 0, 0


class _Outlines(Store):
    """It holds what the manifest says that it holds."""

    def __init__(self, key: Key, manifest: Manifest) -> None:
        super().__init__(manifest.store.shown)
        self._key, self._manifest, self._just_written = key, manifest, dict[str, Entry]()

    @property
    def requests(self) -> int:
        return 1

    def walk(self, folder: str = "", skip: str | None = None, with_state: set[str] | None = None) -> Iterator[Entry]:
        done = (each for _, sources in self._manifest.all_parts() for each in sources)
        return (Entry(each.written, each.written_size, each.written_stamp or "") for each in done if each.written)

    def entry(self, name: str) -> Entry | None:
        return self._just_written.pop(name, None)

    def write(self, name: str, data: bytes, traits: Traits = PLAIN) -> str:
        if traits.is_unchanged or layouts.is_placeholder(self._key, data):
            return Prepared.stamp(UNCHANGED if traits.is_unchanged else PICTURE)
        return super().write(name, data, traits)

    @contextmanager
    def writing(self, name: str, traits: Traits = PLAIN) -> Iterator[IO[bytes]]:
        writer = LayoutWriter(self._key)
        if traits.is_unchanged:
            writer.skip_all()
        yield cast(IO[bytes], writer)
        if traits.is_unchanged:
            self._just_written[name] = Entry(name, writer.size, Prepared.stamp(UNCHANGED))
        elif writer.has_fixed_layout:
            with self._manifest.store.writing(layout_file(self._manifest, digest := writer.digest())) as file:
                writer.write_to(file)
            self._just_written[name] = Entry(name, writer.size, Prepared.stamp(LAID_OUT, digest))
        else:
            self._just_written[name] = Entry(
                name, container_length_for(writer.head, writer.size), Prepared.stamp(CACHED)
            )

    def opener(self, name: str) -> Callable[[], IO[bytes]]:
        raise ReadError("its bytes differ for each recipient")

    def locate(self, name: str) -> str:
        return self._manifest.store.locate(f"{self._manifest.folder}/{name}")

    def is_folder(self) -> bool:
        return True

    def children(self, folder: str = "") -> list[str]:
        return []

    def make_folder(self, name: str) -> None:
        pass

    def remove(self, name: str) -> None:
        pass

    def remove_folder(self, name: str) -> None:
        pass

    def claim(self, share: str, traceless: bool = False) -> AbstractContextManager[None]:
        return nullcontext()

    def split(self) -> tuple[Store, str]:
        return self, ""


def _digest_of_writer(marker: Watermarker, options: Options) -> str:
    """A release or a library that writes other bytes must get other lengths and ETags, so two samples go into it."""
    key, settings, _ = parts_of(marker)
    noise = hashlib.shake_128(b"sample").digest(3 * 24 * 32)
    clouds = Image.fromarray(np.frombuffer(noise, np.uint8).reshape(24, 32, 3)).resize(
        (256, 192), Image.Resampling.BICUBIC
    )
    samples = [FileToMark(saved(clouds, format), "", [""]) for format in ("JPEG", "PNG")]
    copies = (each.copy(0) for each in mark_files(Embedder(key, settings, backends.on_cpu()), samples))
    digest = hashlib.sha256(b"".join(each.data for each in copies if isinstance(each, Marked)))
    digest.update(json.dumps([__version__, layouts.VERSION, settings.describe(key), options.unmarked]).encode())
    return digest.hexdigest()[:16]
