"""The three passes of a trace: describing originals, reading leaks, and holding one against the other."""

from __future__ import annotations

import hashlib
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import cv2
import deflate
import numpy as np

from gpuwm.backends.base import Backend
from gpuwm.datasets.stores.store import Entry, Store
from gpuwm.errors import PictureError
from gpuwm.execution.plan import Unit
from gpuwm.execution.process import Notify
from gpuwm.execution.sources import SourcePicture, loaded_files, picture_items
from gpuwm.execution.worker import Allocation, Item, Worker
from gpuwm.images.convert import as_shown
from gpuwm.images.picture import Picture, saved
from gpuwm.keys import Key
from gpuwm.marks.identity.tile import Tile
from gpuwm.marks.identity.writer import check_size
from gpuwm.pipeline.batches import Batches, Result
from gpuwm.pipeline.extraction import Extractor
from gpuwm.pipeline.finding import Finding
from gpuwm.tracing import likeness, placing
from gpuwm.tracing.case import Match
from gpuwm.tracing.evidence import Comparer
from gpuwm.tracing.index import IndexEntry
from gpuwm.tracing.likeness import Likeness

_MOST_LEAK_PIXELS, _ENOUGH_SIDE = 2_000_000, 500  # a larger leak is shrunk, but a strip stays that wide
_KEPT_FEATURES = 256  # sets of them, each under a megabyte for a photo
_PREVIEW = (420, 420)
_CROP = 512  # of a large leak, in which only its full-size tile can be read


class Described(NamedTuple):
    file: Entry
    pictures: list[IndexEntry]
    faults: list[tuple[str, str]]  # that may pass, so the file is tried again next time


class PackedLuma(NamedTuple):
    data: bytes
    shape: tuple[int, ...]

    @classmethod
    def of(cls, luma: np.ndarray) -> PackedLuma:
        return cls(bytes(deflate.deflate_compress(luma.tobytes(), 1)), luma.shape)

    def unpacked(self) -> np.ndarray:
        return np.frombuffer(deflate.deflate_decompress(self.data, math.prod(self.shape)), np.uint8).reshape(self.shape)


class Leak(NamedTuple):
    id: str | None
    likeness: Likeness
    luma: PackedLuma
    preview: bytes
    other_ids: list[str]
    sha256: str
    searched_as_page: bool


@dataclass(frozen=True)
class LeakJob:
    key: Key
    stores: list[Store]
    previews: bool
    first_files: frozenset[str]  # these are searched as pages too, each for as many pictures as `most_pages`
    most_pages: int


class LeakRequest(NamedTuple):
    data: bytes
    may_be_page: bool


@dataclass(frozen=True)
class CompareJob:
    key: Key
    sources: list[Store]
    leaks: dict[int, PackedLuma]
    wanted: dict[tuple[int, str], dict[int, int]]  # by source and name: the leaks that may show it, and the effort
    previews: bool


class Compared(NamedTuple):
    matches: list[Match]
    preview: bytes


class IndexWorker(Worker[Store, bytes, Likeness | None, list[Described]]):
    def process(self, requests: list[bytes]) -> list[Likeness | PictureError | None]:
        def describe(_: int, views: list[np.ndarray]) -> Likeness:
            check_size(views[0].shape)
            return Likeness(*map(np.concatenate, zip(*map(likeness.of_source, views), strict=True)))

        return list(_each(self.backend, requests, describe))

    def work(self, unit: Unit) -> list[Described]:
        described = [Described(file.entry._replace(name=file.entry.name.partition("/")[2]), [], []) for file in unit]
        items = (
            ((entry, picture, hashlib.sha256(data or b"").hexdigest()), data, size)
            for entry, (_, pictures) in zip(described, loaded_files(self, [self.job], unit), strict=True)
            for picture, data, size in pictures
        )
        for (entry, picture, sha256), answer in self.answers(items):
            if isinstance(answer, Likeness):
                entry.pictures.append(IndexEntry(picture.name, sha256, answer))
            elif (error := answer or picture.error) and error.temporary:
                entry.faults.append((picture.name, str(error)))
        return described


class LeakWorker(Worker[LeakJob, LeakRequest, Leak, list[tuple[str, Leak | str]]]):
    def __init__(self, job: LeakJob, allocation: Allocation, notify: Notify) -> None:
        super().__init__(job, allocation, notify)
        self._extractor = Extractor(job.key, self.backend)

    def process(self, requests: list[LeakRequest]) -> list[Leak | PictureError]:
        cv2.setNumThreads(1)
        most_pixels = self.backend.batch_pixels(self.sharing)
        batches = Batches[Leak]([request.data for request in requests], self.backend, most_pixels)
        for batch in batches:
            with batches.working_on(batch):
                views = [_views(batch.backend, picture) for picture in batch.pictures]
                searched = [[*each, *_full_size_crops(each[0])] for each in views]
                planes = batch.backend.pack(list(itertools.chain(*searched)))
                findings = iter(self._extractor.on(batch.backend).read(planes))
                for place, lumas in zip(batch.places, searched, strict=True):
                    own = list(itertools.islice(findings, len(lumas)))
                    batches.results[place] = self._leak(requests[place], lumas[0], own)
        return batches.in_order()

    def _leak(self, request: LeakRequest, luma: np.ndarray, findings: list[Finding]) -> Leak:
        ids = list(dict.fromkeys(each for found in findings if found.id for each in (found.id, *found.other_ids)))
        if (scale := max((_MOST_LEAK_PIXELS / luma.size) ** 0.5, _ENOUGH_SIDE / min(luma.shape))) < 1:
            luma = cv2.resize(luma, [round(side * scale) for side in luma.shape[::-1]], interpolation=cv2.INTER_AREA)
        return Leak(
            id=ids[0] if ids else None,
            likeness=likeness.of_leak(luma, request.may_be_page),
            luma=PackedLuma.of(luma),
            preview=_preview(request.data, self.job.previews),
            other_ids=ids[1:],
            sha256=hashlib.sha256(request.data).hexdigest(),
            searched_as_page=request.may_be_page,
        )

    def work(self, unit: Unit) -> list[tuple[str, Leak | str]]:
        return [
            (
                self.job.stores[picture.origin].show(picture.name),
                leak if isinstance(leak, Leak) else str(leak or picture.error),
            )
            for picture, leak in self.answers(self._items(unit))
        ]

    def _items(self, unit: Unit) -> Iterator[Item[SourcePicture, LeakRequest]]:
        for file, pictures in loaded_files(self, self.job.stores, unit):
            pages = self.job.most_pages if file.entry.name in self.job.first_files else 0
            for count, (picture, data, size) in enumerate(pictures):
                yield picture, None if data is None else LeakRequest(data, count < pages), size


class CompareWorker(Worker[CompareJob, tuple[SourcePicture, bytes], Compared, list[Compared]]):
    def __init__(self, job: CompareJob, allocation: Allocation, notify: Notify) -> None:
        super().__init__(job, allocation, notify)
        self._tile, self._extractor = Tile(job.key), Extractor(job.key, self.backend)
        self._leak_features = lru_cache(_KEPT_FEATURES)(
            lambda leak, effort: placing.features(job.leaks[leak].unpacked(), effort)
        )

    def process(self, requests: list[tuple[SourcePicture, bytes]]) -> list[Compared | PictureError]:
        def compare(index: int, views: list[np.ndarray]) -> Compared:
            (picture, data), matches = requests[index], []
            sha256 = hashlib.sha256(data).hexdigest()
            comparers = [Comparer(self.backend, self._tile, view) for view in views]
            for leak, effort in self.job.wanted[picture.origin, picture.name].items():
                luma, features = self.job.leaks[leak].unpacked(), partial(self._leak_features, leak)
                if found := [evidence for each in comparers if (evidence := each.examine(luma, effort, features))]:
                    matches.append(Match(leak, picture.name, sha256, min(found, key=lambda evidence: evidence.noise)))
            if matches:
                (finding,) = self._extractor.read(self.backend.pack(views[:1]))
                matches = [match._replace(source_id=finding.id) for match in matches]
            return Compared(matches, _preview(data, self.job.previews and bool(matches)))

        return _each(self.backend, [data for _, data in requests], compare)

    def work(self, unit: Unit) -> list[Compared]:
        return [each for _, each in self.answers(self._wanted(unit)) if isinstance(each, Compared)]

    def _wanted(self, unit: Unit) -> Iterator[Item[SourcePicture, tuple[SourcePicture, bytes]]]:
        for picture, data, size in picture_items(self, self.job.sources, unit):
            if data is not None and (picture.origin, picture.name) in self.job.wanted:
                yield picture, (picture, data), size


def _full_size_crops(luma: np.ndarray) -> list[np.ndarray]:
    if min(luma.shape) < 2 * _CROP:
        return []
    corners = itertools.product(*([side // 4 - _CROP // 2, 3 * side // 4 - _CROP // 2] for side in luma.shape))
    return [np.ascontiguousarray(luma[top : top + _CROP, left : left + _CROP]) for top, left in corners]


def _each(
    backend: Backend, sources: list[bytes], work: Callable[[int, list[np.ndarray]], Result]
) -> list[Result | PictureError]:
    """Decode one picture at a time. Other workers have the other cores."""
    cv2.setNumThreads(1)
    batches = Batches[Result](sources, backend, most_pixels=0)
    for batch in batches:
        with batches.working_on(batch):
            batches.results[batch.places[0]] = work(batch.places[0], _views(batch.backend, batch.pictures[0]))
    return batches.in_order()


def _views(backend: Backend, picture: Picture) -> list[np.ndarray]:
    """A cut-out has two: as a viewer shows it, and as a loader that drops alpha gets it."""
    picture.read(luma := backend.staged([picture.shape])[0])
    return [picture.backdrop.seen(luma), luma] if picture.backdrop else [luma]


def _preview(data: bytes, is_wanted: bool) -> bytes:
    if not is_wanted:
        return b""
    try:
        (image := as_shown(data)).thumbnail(_PREVIEW)
    except PictureError:
        return b""
    return saved(image, "JPEG", quality=88)
