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
from gpuwm.marks.identity.mark import IdMark, shortfalls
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
    """What an attempt learns of some pictures. It holds for later attempts, and for every recipient."""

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
        facts: SourceFacts,
        is_first: bool,
    ) -> Verification:
        """It fills in `facts`. Only a first attempt looks at what the pictures held before."""
        original = shown = batch.load(members.tolist(), retries.efforts(members).tolist())
        payload, scheme = self._settings.payload, self._settings.scheme
        if values:
            shown, written = self._write_id(batch, shown, members, values, retries, facts)
        if self._message_mark and payload:
            steps = retries.message_steps(members)
            header_of = {step: Header(scheme, payload.kind, step, payload.length) for step in set(steps)}
            headers = [header_of[step] for step in steps]
            shown = batch.apply(self._message_mark.embed(shown, payload, headers), Rounding(scheme.parameters[0]))
        shown, colour_errors = batch.settle(shown)

        on_device = [batch.squared_errors(original, shown)]
        if values:
            views, uses_high_bands = filter(None, (shown, batch.seen())), bool(retries.uses_high_bands[members[0]])
            on_device += [written.notes, *(self.id_mark.slot_sums(view, uses_high_bands) for view in views)]
        squared_errors, *of_id = self._backend.download_all(*on_device)
        result = Verification(psnrs_of(squared_errors, shown, colour_errors))
        if values:
            notes, words, may_settle = TileNotes.of(of_id[0]), values.words[members], retries.may_settle(members)
            for sums in of_id[1:]:  # where both views fall short, the later correction counts
                result.id_shortfalls |= shortfalls(sums, words, notes, may_settle)
            if is_first:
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


def psnrs_of(squared_errors: np.ndarray, shown: Planes, colour_errors: dict[int, float]) -> np.ndarray:
    errors = squared_errors / (shown.layout.columns.height * shown.layout.columns.width)
    for position, error in colour_errors.items():
        errors[position] = error
    return 10 * np.log10(255**2 / np.maximum(errors, _LEAST_ERROR))
