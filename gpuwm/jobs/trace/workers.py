"""The three passes of a trace: describing originals, reading leaks, and holding one against the other."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import cv2
import numpy as np
from PIL import Image

from gpuwm.backends.base import Backend
from gpuwm.datasets.stores.store import Entry, Store
from gpuwm.errors import PictureError
from gpuwm.execution.plan import Unit
from gpuwm.execution.process import Notify
from gpuwm.execution.worker import Allocation, Item, SourcePicture, Worker, loaded_files, picture_items
from gpuwm.images.convert import as_shown
from gpuwm.images.formats import open_picture
from gpuwm.images.picture import Picture, saved
from gpuwm.keys import Key
from gpuwm.marks.identity.fingerprint import LEAST_SMALL_SIDE
from gpuwm.marks.identity.tile import Tile
from gpuwm.pipeline.batches import Batches, Result
from gpuwm.pipeline.extraction import Extractor
from gpuwm.pipeline.finding import Finding
from gpuwm.tracing import likeness, registration
from gpuwm.tracing.case import Match
from gpuwm.tracing.evidence import Comparer
from gpuwm.tracing.index import IndexEntry
from gpuwm.tracing.likeness import Likeness

_MOST_LEAK_PIXELS, _ENOUGH_SIDE = 2_000_000, 500  # a larger leak is shrunk, but a strip stays that wide
_KEPT_LEAKS = 16
_KEPT_FEATURES = 256  # sets of them, each under a megabyte for a photo
_PREVIEW = (420, 420)
_CROP = 512  # of a large leak, in which only its full-size tile can be read


class Described(NamedTuple):
    file: Entry
    pictures: list[IndexEntry]
    faults: list[tuple[str, str]]  # that may pass, so the file is tried again next time


class Leak(NamedTuple):
    id: str | None
    likeness: Likeness
    file: bytes  # the picture itself, or if that is large, its luma
    preview: bytes
    other_ids: list[str]
    sha256: str
    is_thorough: bool  # it has an ID, or all get that care


@dataclass(frozen=True)
class LeakJob:
    key: Key
    stores: list[Store]
    previews: bool
    thorough: bool


@dataclass(frozen=True)
class CompareJob:
    key: Key
    sources: list[Store]
    leaks: dict[int, bytes]
    wanted: dict[tuple[int, str], dict[int, int]]  # by source and name: the leaks that may show it, and the effort
    previews: bool


class Compared(NamedTuple):
    matches: list[Match]
    preview: bytes


class IndexWorker(Worker[Store, bytes, Likeness | None, list[Described]]):
    def process(self, requests: list[bytes]) -> list[Likeness | PictureError | None]:
        def describe(_: int, views: list[np.ndarray]) -> Likeness:
            if min(views[0].shape) < LEAST_SMALL_SIDE:
                raise PictureError("it is too small to be marked")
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


class LeakWorker(Worker[LeakJob, bytes, Leak, list[tuple[SourcePicture, Leak | PictureError | None]]]):
    def __init__(self, job: LeakJob, allocation: Allocation, notify: Notify) -> None:
        super().__init__(job, allocation, notify)
        self._extractor = Extractor(job.key, self.backend)

    def process(self, requests: list[bytes]) -> list[Leak | PictureError]:
        cv2.setNumThreads(1)
        most_pixels = self.backend.batch_pixels(self.sharing)
        batches = Batches[Leak](requests, self.backend, most_pixels)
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

    def _leak(self, data: bytes, luma: np.ndarray, findings: list[Finding]) -> Leak:
        ids = list(dict.fromkeys(each for found in findings if found.id for each in (found.id, *found.other_ids)))
        luma = _within_limit(luma)
        is_thorough = self.job.thorough or bool(ids)
        return Leak(
            id=ids[0] if ids else None,
            likeness=likeness.of_leak(luma, is_thorough),
            file=data if len(data) <= luma.size else saved(Image.fromarray(luma), "PNG", compress_level=1),
            preview=_preview(data, self.job.previews),
            other_ids=ids[1:],
            sha256=hashlib.sha256(data).hexdigest(),
            is_thorough=is_thorough,
        )

    def work(self, unit: Unit) -> list[tuple[SourcePicture, Leak | PictureError | None]]:
        return list(self.answers(picture_items(self, self.job.stores, unit, tells_of_rest=True)))


class CompareWorker(Worker[CompareJob, tuple[SourcePicture, bytes], Compared, list[Compared]]):
    def __init__(self, job: CompareJob, allocation: Allocation, notify: Notify) -> None:
        super().__init__(job, allocation, notify)
        self._tile = Tile(job.key)
        self._extractor = Extractor(job.key, self.backend)
        self._luma = lru_cache(_KEPT_LEAKS)(self._luma_of)
        self._leak_features = lru_cache(_KEPT_FEATURES)(
            lambda leak, effort: registration.features(self._luma(leak), effort)
        )

    def _luma_of(self, leak: int) -> np.ndarray:
        return _within_limit(_views(self.backend, open_picture(self.job.leaks[leak]))[0])

    def process(self, requests: list[tuple[SourcePicture, bytes]]) -> list[Compared | PictureError]:
        def compare(index: int, views: list[np.ndarray]) -> Compared:
            picture, data = requests[index]
            matches = []
            sha256 = hashlib.sha256(data).hexdigest()
            comparers = [Comparer(self.backend, self._tile, view) for view in views]
            for leak, effort in self.job.wanted[picture.origin, picture.name].items():
                luma = self._luma(leak)
                features = partial(self._leak_features, leak)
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


def _within_limit(luma: np.ndarray) -> np.ndarray:
    if (scale := max((_MOST_LEAK_PIXELS / luma.size) ** 0.5, _ENOUGH_SIDE / min(luma.shape))) >= 1:
        return luma
    return cv2.resize(luma, [round(side * scale) for side in luma.shape[::-1]], interpolation=cv2.INTER_AREA)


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
