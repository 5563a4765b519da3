"""One attempt at a batch: write the marks, and read them back from what a decoder will show."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuwm.arrays import Array
from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Planes
from gpuwm.backends.reference.tile import TileNotes
from gpuwm.backends.tables import FREQUENCIES
from gpuwm.images.picture import Rounding
from gpuwm.keys import Key
from gpuwm.marks.identity.mark import IdMark
from gpuwm.marks.identity.writer import Surveyed
from gpuwm.marks.message.header import Header
from gpuwm.marks.message.mark import MessageMark
from gpuwm.pipeline.picture_batch import PictureBatch
from gpuwm.pipeline.retries import Retries
from gpuwm.pipeline.settings import Settings

_LEAST_ERROR = 1e-3  # so that an unchanged picture has a PSNR


class IdValues(NamedTuple):
    """What the key makes of names and labels, with a row for each member of a batch."""

    ids: np.ndarray
    words: np.ndarray
    seeds: np.ndarray


@dataclass
class Verification:
    """How an attempt went. Pictures go by their position in it, and one that went well is in none of the sets."""

    psnrs: np.ndarray
    id_shortfalls: dict[int, np.ndarray] = field(default_factory=dict)  # the corrections that IDs need
    lost_messages: set[int] = field(default_factory=set)
    earlier_ids: dict[int, int] = field(default_factory=dict)
    crowded: set[int] = field(default_factory=set)  # something repeats in them like the tile, such as another owner's


@dataclass
class SourceFacts:
    """What a first attempt learns of some pictures. It holds for every recipient."""

    stored: Surveyed | None = None
    seen: Surveyed | None = None
    earlier_ids: dict[int, int] | None = None


class _WrittenId(NamedTuple):
    source: Surveyed
    notes: Array


@lru_cache(8)
def _id_mark(key: Key, backend: Backend) -> IdMark:
    """Its tables take as long as marking a picture, and serve every label."""
    return IdMark(key, backend)


class Attempts:
    def __init__(self, key: Key, settings: Settings, backend: Backend) -> None:
        self._settings, self._backend, self.id_mark = settings, backend, _id_mark(key, backend)
        self._message_mark = MessageMark(key, backend) if settings.payload else None

    def run(
        self,
        batch: PictureBatch,
        members: np.ndarray,
        values: IdValues | None,
        retries: Retries,
        facts: SourceFacts | None,
    ) -> Verification:
        """Only a first attempt has `facts`, which it fills in, and looks at what the pictures held before."""
        original = shown = batch.load(members.tolist(), retries.efforts(members).tolist())
        payload, scheme = self._settings.payload, self._settings.scheme
        if values:
            shown, written = self._write_id(batch, shown, members, values, retries, facts or SourceFacts())
        if self._message_mark and payload:
            steps = retries.message_steps(members)
            header_of = {step: Header(scheme, payload.kind, step, payload.length) for step in set(steps)}
            headers = [header_of[step] for step in steps]
            shown = batch.apply(self._message_mark.embed(shown, payload, headers), Rounding(scheme.parameters[0]))
        shown, colour_errors = batch.settle(shown)

        result = Verification(self._psnrs(original, shown, colour_errors))
        if values:
            notes = TileNotes.of(self._backend.download(written.notes))
            how = bool(retries.uses_high_bands[members[0]]), retries.may_settle(members)
            for view in filter(None, (shown, batch.seen())):  # where both fall short, the later correction counts
                result.id_shortfalls |= self.id_mark.shortfalls(view, values.words[members], notes, *how)
            if facts:
                if facts.earlier_ids is None:
                    facts.earlier_ids = self.id_mark.earlier_ids(written.source.survey.tiles, notes)
                result.earlier_ids = facts.earlier_ids
                result.crowded = set(self.id_mark.crowded(notes, written.source.working))
        if self._message_mark and payload:
            held = self._message_mark.holds(shown, payload, headers)
            result.lost_messages = {position for position, holds in enumerate(held) if not holds}
        return result

    def _write_id(
        self,
        batch: PictureBatch,
        shown: Planes,
        members: np.ndarray,
        values: IdValues,
        retries: Retries,
        facts: SourceFacts,
    ) -> tuple[Planes, _WrittenId]:
        mark, words, seeds = self.id_mark, values.words[members], values.seeds[members]
        seeds[:, 2] = retries.fingerprint_levels(members)
        strengths, rounding = retries.strengths(members), Rounding(FREQUENCIES, mark.dither)
        facts.stored = facts.stored or mark.survey(shown)
        stored = mark.embed(shown, facts.stored, words, seeds, strengths)
        if (seen := batch.seen()) is None:
            return batch.apply(stored.planes, rounding), _WrittenId(facts.stored, stored.notes)
        facts.seen = facts.seen or mark.survey(seen)
        viewed = mark.embed(seen, facts.seen, words, seeds, strengths)
        return batch.apply_as_seen(viewed.planes, stored.planes, rounding), _WrittenId(facts.seen, viewed.notes)

    def _psnrs(self, original: Planes, shown: Planes, colour_errors: dict[int, float]) -> np.ndarray:
        columns = shown.layout.columns
        errors = self._backend.download(self._backend.squared_error(original, shown)) / (columns.height * columns.width)
        for position, error in colour_errors.items():
            errors[position] = error
        return 10 * np.log10(255**2 / np.maximum(errors, _LEAST_ERROR))
