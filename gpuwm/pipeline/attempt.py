"""One attempt at a batch: write the marks, and read them back from what a decoder will show."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from gpuwm.arrays import Array
from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Planes
from gpuwm.backends.reference.tile import TileNotes
from gpuwm.backends.tables import FREQUENCIES
from gpuwm.images.picture import Rounding
from gpuwm.keys import Key
from gpuwm.marks.identity import fingerprint
from gpuwm.marks.identity.mark import IdMark
from gpuwm.marks.identity.writer import Surveyed
from gpuwm.marks.message.header import Header
from gpuwm.marks.message.mark import MessageMark
from gpuwm.pipeline.picture_batch import PictureBatch
from gpuwm.pipeline.retries import Retries
from gpuwm.pipeline.settings import Settings


class Task(NamedTuple):
    """One picture that is still to be marked."""

    member: int  # of its batch
    name: str
    id: int | None
    retries: Retries


@dataclass(slots=True)
class Verification:
    """How the attempt went for one picture."""

    psnr: float
    id_shortfall: np.ndarray | None = None  # the correction that its ID needs, if that does not read back
    message_holds: bool = True
    earlier_id: int | None = None
    is_crowded: bool = False  # something repeats in it like the tile, such as another owner's


@dataclass
class SourceFacts:
    """What a first attempt learns of some pictures. It holds for every recipient."""

    stored: Surveyed | None = None
    seen: Surveyed | None = None
    earlier_ids: dict[int, int] | None = None


class _WrittenId(NamedTuple):
    words: np.ndarray
    source_tiles: Array
    notes: Array


@lru_cache(8)
def _id_mark(key: Key, backend: Backend) -> IdMark:
    """Its tables take as long as marking a picture, and serve every label."""
    return IdMark(key, backend)


class Attempts:
    def __init__(self, key: Key, settings: Settings, backend: Backend) -> None:
        self._key, self._settings, self._backend = key, settings, backend
        self._id_mark = _id_mark(key, backend) if settings.id else None
        self._message_mark = MessageMark(key, backend) if settings.payload else None

    def run(self, batch: PictureBatch, tasks: Sequence[Task], facts: SourceFacts | None) -> list[Verification]:
        """Only a first attempt has `facts`, which it fills in, and looks at what the pictures held before."""
        original = shown = batch.load([task.member for task in tasks], [task.retries.effort for task in tasks])
        payload = self._settings.payload
        if self._id_mark:
            shown, written = self._write_id(self._id_mark, batch, tasks, shown, facts or SourceFacts())
        if self._message_mark and payload:
            scheme = self._settings.scheme
            header_of = cache(lambda step: Header(scheme, payload.kind, step, payload.length))
            headers = [header_of(task.retries.step) for task in tasks]
            shown = batch.apply(self._message_mark.embed(shown, payload, headers), Rounding(scheme.parameters[0]))
        shown, colour_errors = batch.settle(shown)

        results = [Verification(psnr) for psnr in self._psnrs(original, shown, colour_errors)]
        if self._id_mark:
            _verify_id(self._id_mark, written, list(filter(None, (shown, batch.seen()))), tasks, results, facts)
        if self._message_mark and payload:
            for result, holds in zip(results, self._message_mark.holds(shown, payload, headers), strict=True):
                result.message_holds = holds
        return results

    def _write_id(
        self, mark: IdMark, batch: PictureBatch, tasks: Sequence[Task], shown: Planes, facts: SourceFacts
    ) -> tuple[Planes, _WrittenId]:
        ids = [task.id or 0 for task in tasks]
        words = mark.words(ids)
        strengths = [task.retries.strength for task in tasks]
        names, levels = [task.name for task in tasks], [task.retries.fingerprint_strength for task in tasks]
        seeds = fingerprint.seeds(self._key, ids, names, levels, self._settings.fingerprint_label)
        rounding = Rounding(FREQUENCIES, mark.dither)
        facts.stored = facts.stored or mark.survey(shown)
        stored = mark.embed(shown, facts.stored, words, seeds, strengths)
        if (seen := batch.seen()) is None:
            return batch.apply(stored.planes, rounding), _WrittenId(words, facts.stored.survey.tiles, stored.notes)
        facts.seen = facts.seen or mark.survey(seen)
        viewed = mark.embed(seen, facts.seen, words, seeds, strengths)
        shown = batch.apply_as_seen(viewed.planes, stored.planes, rounding)
        return shown, _WrittenId(words, facts.seen.survey.tiles, viewed.notes)

    def _psnrs(self, original: Planes, shown: Planes, colour_errors: Sequence[float | None]) -> list[float]:
        luma_sums = self._backend.download(self._backend.squared_error(original, shown)).tolist()
        psnrs = []
        for luma_sum, colour_error, (height, width) in zip(luma_sums, colour_errors, shown.shapes, strict=True):
            error = luma_sum / (height * width) if colour_error is None else colour_error
            psnrs.append(10 * math.log10(255**2 / max(error, 1e-3)))
        return psnrs


def _verify_id(
    mark: IdMark,
    written: _WrittenId,
    views: Sequence[Planes],
    tasks: Sequence[Task],
    results: Sequence[Verification],
    facts: SourceFacts | None,
) -> None:
    """`views` are the pictures as stored and as seen. Where both fall short, the later one's correction counts."""
    notes = TileNotes.of(mark.backend.download(written.notes))
    uses_high_bands, may_settle = tasks[0].retries.uses_high_bands, [task.retries.may_settle for task in tasks]
    for view in views:
        for row, shortfall in mark.shortfalls(view, written.words, notes, uses_high_bands, may_settle).items():
            results[row].id_shortfall = shortfall
    if facts:
        if facts.earlier_ids is None:
            facts.earlier_ids = mark.earlier_ids(written.source_tiles, notes)
        for row, earlier_id in facts.earlier_ids.items():
            results[row].earlier_id = earlier_id
        for row in mark.crowded(notes, views[0].shapes):
            results[row].is_crowded = True
