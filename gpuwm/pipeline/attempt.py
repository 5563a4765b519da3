"""One attempt at a batch: write the marks, make sure that a reader will get them, and choose how hard to try next."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuwm.arrays import Array
from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Heads, Planes, Shape, lay_out
from gpuwm.backends.reference.tile import TileNotes
from gpuwm.backends.tables import FREQUENCIES, SLOTS, TILE
from gpuwm.images.picture import FINE_STEP, LAST_RESORT, Rounding
from gpuwm.keys import Key
from gpuwm.marks.identity import fingerprint, writer
from gpuwm.marks.identity.mark import FEW_ERRORS, IdMark, is_sure, shortfalls
from gpuwm.marks.identity.tile import CODE
from gpuwm.marks.identity.writer import Marking, Strengths, Surveyed, are_small, has_room
from gpuwm.marks.message.header import LEAST_STEP, MOST_STEP, Header
from gpuwm.marks.message.mark import MessageMark
from gpuwm.pipeline.picture_batch import PictureBatch
from gpuwm.pipeline.settings import Settings

PSNR_FLOOR = 33.5  # at strength 1 or less; a user who asks for more has accepted less
_ID_FACTORS = np.array([1.0, 0.7, 0.4, 0.0])  # at the last, only the corrections are left
_WEAKER, _WEAKEST = 0.8, 0.3  # for a file that grew too much: each time, and in all
_STEP_FACTORS, _USUAL_STEP = np.array([0.5, 0.6, 0.8, 1.0, 1.15, 1.45, 1.8, 2.3]), 3  # the second indexes the first
_FAINTEST_FINGERPRINT = 0.7
_MANY_ATTEMPTS, _MOST_ATTEMPTS = 8, 20
_STRONGER_ALONE, _WEAKER_ALONE, _MOST_ATTEMPTS_ALONE = 1.5, 0.7, 4


def is_small(shape: Shape) -> bool:
    """Tell whether, with the setting `small`, such a picture gets the fingerprint alone from the start."""
    return max(shape) <= fingerprint.MOST_SMALL_SIDE or not has_room(shape)


class Retries:
    """Columns, with a row for each member of a batch.

    Every attempt starts from the source, so the noise of one is never added to the next.
    """

    def __init__(self, settings: Settings, batch: PictureBatch) -> None:
        self._settings = settings
        self._batch = batch
        count = len(batch.shapes)
        self._id_index, self._step_index, self._attempts = np.zeros((3, count), np.int64)
        self._weakening = np.ones(count)
        self._at_last_resort = np.zeros(count, bool)
        self._extras = np.zeros((count, SLOTS), np.int64)
        self._chip_steps = batch.coarsest_steps(FREQUENCIES)
        self._is_opaque = self._chip_steps == 0  # lossy, by steps that are not known
        for member in np.flatnonzero(self._is_opaque).tolist():
            self._is_opaque[member] = batch.is_lossy(member)
        self.uses_high_bands = are_small(lay_out(tuple(batch.shapes))[0])
        self.is_alone = np.array(list(map(is_small, batch.shapes))) if settings.small else np.zeros(count, bool)

    def strengths(self, members: np.ndarray) -> Strengths:
        factors = self._settings.strength * self._id_factors(members)
        return Strengths(factors, self._chip_steps[members], self._extras[members], self.uses_high_bands[members])

    def fingerprint_levels(self, members: np.ndarray) -> np.ndarray:
        """No correction stands in for the fingerprint, so it never fades away as the tile may."""
        beside_id = np.maximum(self._id_factors(members), _FAINTEST_FINGERPRINT)
        factors = np.where(self.is_alone[members], fingerprint.ALONE * self._weakening[members], beside_id)
        return fingerprint.levels(self._settings.strength * self._settings.fingerprint * factors)

    def message_steps(self, members: np.ndarray) -> list[int]:
        """In quarter levels. A cell must be wider than the file's step, or rounding would leave it."""
        scheme = self._settings.scheme
        own = self._batch.coarsest_steps(scheme.parameters[0])[members]
        own = np.where(self._at_last_resort[members], np.minimum(own, FINE_STEP), own)
        usual = np.maximum(scheme.default_step * self._settings.strength, 4 * own + 4)
        steps = np.rint(usual * _STEP_FACTORS[_USUAL_STEP + self._step_index[members]])
        return steps.clip(LEAST_STEP, MOST_STEP).astype(int).tolist()

    def efforts(self, members: np.ndarray) -> np.ndarray:
        """For `Picture.load`."""
        return np.where(self._at_last_resort, LAST_RESORT, np.maximum(self._step_index, self._attempts // 3))[members]

    def allowed_errors(self, members: np.ndarray) -> np.ndarray:
        """A bit that is still wrong after so many corrections, or twice at the quality floor, cannot be set right.

        A few are not worth another run of an opaque encoder.
        """
        is_last = (self._attempts[members] >= _MANY_ATTEMPTS) | (self._id_index[members] >= 2)
        return np.where(is_last, CODE.t, FEW_ERRORS * self._is_opaque[members])

    def advance(self, member: int, id_shortfall: np.ndarray | None, message_holds: bool, too_much: bool) -> bool:
        """Move to the next attempt. Return False if none is worth making."""
        if self.is_alone[member]:
            self._attempts[member] += 1
            self._weakening[member] *= _WEAKER_ALONE if too_much else _STRONGER_ALONE
            return bool(self._attempts[member] < _MOST_ATTEMPTS_ALONE)
        if self._adjust(member, id_shortfall, message_holds, too_much):
            return True
        if self._weakening[member] < 1:  # a stronger one has held
            return False
        if not self._at_last_resort[member] and self._batch.has_last_resort(member):
            self._at_last_resort[member] = True
        elif self._settings.small:
            self._at_last_resort[member] = False
            self.is_alone[member] = True
        else:
            return False
        self._extras[member] = self._id_index[member] = self._step_index[member] = self._attempts[member] = 0
        return True

    def weaken(self, member: int) -> bool:
        """After an attempt that held, move to a fainter ID, if there is any."""
        if self._settings.payload or self.is_alone[member]:
            return False
        self._weakening[member] *= _WEAKER
        return bool(self._weakening[member] >= _WEAKEST)

    def _id_factors(self, members: np.ndarray) -> np.ndarray:
        return _ID_FACTORS[self._id_index[members]] * self._weakening[members]

    def _adjust(self, member: int, id_shortfall: np.ndarray | None, message_holds: bool, too_much: bool) -> bool:
        self._attempts[member] += 1
        attempts, step_index = int(self._attempts[member]), int(self._step_index[member])
        if id_shortfall is not None:
            # Where corrections keep falling short, most of each is being lost, as to transparency. An opaque
            # encoder loses half from the start.
            least = 2 if self._is_opaque[member] else 1
            self._extras[member] += id_shortfall * max(attempts - 2, least)
        if too_much:
            if not message_holds or step_index > 0:
                return False
            self._id_index[member] += 1
            step_index -= 1
        elif not message_holds:
            if step_index < 0:
                return False
            step_index += 1
        self._step_index[member] = step_index
        has_step = 0 <= _USUAL_STEP + step_index < len(_STEP_FACTORS)
        return bool(attempts < _MOST_ATTEMPTS and self._id_index[member] < len(_ID_FACTORS) and has_step)


_LEAST_ERROR = 1e-3  # so that an unchanged picture has a PSNR
_ROUNDING_ERROR = 1 / 6  # squared levels: a decoder rounds both the source and the copy
# A fingerprint holds by itself if so much of its size reaches the decoded picture, and makes up so much of the change.
_LEAST_DELIVERED, _LEAST_CORRELATION = 0.5, 0.35
_LEAST_CHANGE = 32  # squared levels; a picture that is nearly all black or white has no room for more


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
    lost: set[int] = field(default_factory=set)  # of a message, or of a fingerprint that goes alone
    earlier_ids: dict[int, int] = field(default_factory=dict)
    crowded: set[int] = field(default_factory=set)  # something repeats in them like the tile, such as another owner's


@dataclass
class SourceFacts:
    """What an attempt learns of some pictures. It holds for later attempts, and for every recipient."""

    stored: Surveyed | None = None
    seen: Surveyed | None = None
    by_size: list[tuple[np.ndarray, Heads, Surveyed]] = field(default_factory=list)  # with their positions
    earlier_ids: dict[int, int] | None = None


@lru_cache(8)
def _id_mark(key: Key, backend: Backend) -> IdMark:
    """Its tables take as long as marking a picture, and serve every label."""
    return IdMark(key, backend)


class Attempts:
    def __init__(self, key: Key, settings: Settings, backend: Backend) -> None:
        self.id_mark = _id_mark(key, backend)
        self._settings = settings
        self._backend = backend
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
        marking = None
        if values:
            marking = Marking(values.words[members], values.seeds[members], retries.strengths(members))
            marking.seeds[:, 2] = retries.fingerprint_levels(members)
            if retries.is_alone[members[0]]:
                return self._fingerprint_alone(batch, members, marking.seeds, facts, is_first)
            if heads := batch.load_heads(members.tolist()):
                return self._on_heads(batch, heads, marking, retries.allowed_errors(members), facts, is_first)
        return self._on_pixels(batch, members, marking, retries, facts, is_first)

    def _on_heads(
        self,
        batch: PictureBatch,
        heads: Heads,
        marking: Marking,
        allowed_errors: np.ndarray,
        facts: SourceFacts,
        is_first: bool,
    ) -> Verification:
        """A JPEG's ID, on its coefficients. It is read back from pixels only where a forecast leaves a doubt."""
        backend, mark = self._backend, self.id_mark
        facts.by_size = facts.by_size or writer.surveyed_heads(backend, heads)
        marked = backend.xp.empty(heads.planes.data.size, np.int16)
        on_device: list[Array] = []
        for positions, own, known in facts.by_size:
            on_device += writer.embed_heads(
                backend, mark.tile, mark.dither, own, known, marking.subset(positions), marked
            )
        batch.set_heads(marked)
        powers = facts.by_size[0][2].survey.powers if is_first and facts.earlier_ids is None else None
        downloaded = backend.download_all(*on_device, *([] if powers is None else [powers]))

        order = np.concatenate([positions for positions, _, _ in facts.by_size]).argsort()
        table, errors, sums = (np.concatenate(downloaded[at : len(on_device) : 3])[order] for at in range(3))
        columns = heads.planes.layout.columns
        pixels = 64 * -(-columns.height // 8) * -(-columns.width // 8)
        result = Verification(_decibels(errors / pixels + _ROUNDING_ERROR))
        doubtful = np.flatnonzero(writer.are_small(heads.planes.layout) | ~is_sure(sums, marking.words))
        if len(doubtful):
            shown = batch.render(doubtful.tolist())
            sums = backend.download(mark.slot_sums(shown, marking.strengths.uses_high_bands[doubtful]))
            short = shortfalls(sums, marking.words[doubtful], table[doubtful, :SLOTS], allowed_errors[doubtful])
            result.id_shortfalls = {int(doubtful[row]): correction for row, correction in short.items()}
        if is_first:
            for positions, _, known in facts.by_size:
                result.crowded.update(positions[mark.crowded(TileNotes.of(table[positions]), known.working)].tolist())
            if facts.earlier_ids is None:
                facts.earlier_ids, unsure = self._earlier_ids_in_heads(facts, table, downloaded[-1])
                if unsure:
                    batch.set_heads(heads.planes.data)
                    found = mark.ids_in_pixels(batch.render(unsure))
                    facts.earlier_ids |= {unsure[row]: mark_id for row, mark_id in found.items()}
                    batch.set_heads(marked)
            result.earlier_ids = facts.earlier_ids
        return result

    def _earlier_ids_in_heads(
        self, facts: SourceFacts, table: np.ndarray, powers: np.ndarray
    ) -> tuple[dict[int, int], list[int]]:
        """Also return the pictures that have a pilot and no ID: a mark that just holds in pixels may not in heads."""
        earlier_ids: dict[int, int] = {}
        with_pilot = []
        for positions, _, known in facts.by_size:
            notes = TileNotes.of(table[positions])
            found = self.id_mark.earlier_ids(known, notes, None if known.survey.powers is None else powers)
            earlier_ids |= {int(positions[row]): mark_id for row, mark_id in found.items()}
            with_pilot += positions[self.id_mark.has_pilot_in_place(notes)].tolist()
        return earlier_ids, [position for position in with_pilot if position not in earlier_ids]

    def _on_pixels(
        self,
        batch: PictureBatch,
        members: np.ndarray,
        marking: Marking | None,
        retries: Retries,
        facts: SourceFacts,
        is_first: bool,
    ) -> Verification:
        """Both marks are read back from what a decoder will show."""
        original = shown = batch.load(members.tolist(), retries.efforts(members).tolist())
        payload, scheme = self._settings.payload, self._settings.scheme
        if marking:
            shown, known, table = self._write_id(batch, shown, marking, facts)
        if self._message_mark and payload:
            steps = retries.message_steps(members)
            header_of = {step: Header(scheme, payload.kind, step, payload.length) for step in set(steps)}
            headers = [header_of[step] for step in steps]
            shown = batch.apply(self._message_mark.embed(shown, payload, headers), Rounding(scheme.parameters[0]))
        shown, colour_errors = batch.settle(shown)

        on_device = [batch.squared_errors(original, shown)]
        if marking:
            views = filter(None, (shown, batch.seen()))
            on_device += [table, *(self.id_mark.slot_sums(view, marking.strengths.uses_high_bands) for view in views)]
        squared_errors, *of_id = self._backend.download_all(*on_device)
        result = Verification(_psnrs(squared_errors, shown, colour_errors))
        if marking:
            notes = TileNotes.of(of_id[0])
            for sums in of_id[1:]:  # where both views fall short, the later correction counts
                result.id_shortfalls |= shortfalls(sums, marking.words, notes.reach, retries.allowed_errors(members))
            if is_first:
                if facts.earlier_ids is None:
                    facts.earlier_ids = self.id_mark.earlier_ids(known, notes, powers=None)
                result.earlier_ids = facts.earlier_ids
                result.crowded = set(self.id_mark.crowded(notes, known.working))
        if self._message_mark and payload:
            held = self._message_mark.holds(shown, payload, headers)
            result.lost = {position for position, holds in enumerate(held) if not holds}
        return result

    def _write_id(
        self, batch: PictureBatch, shown: Planes, marking: Marking, facts: SourceFacts
    ) -> tuple[Planes, Surveyed, Array]:
        """Return what a decoder now shows, the survey that the ID was planned on, and its `TileNotes`."""
        backend, mark = self._backend, self.id_mark
        rounding = Rounding(FREQUENCIES, mark.dither)
        facts.stored = facts.stored or writer.surveyed(backend, shown)
        stored, notes = writer.embed(backend, mark.tile, shown, facts.stored, marking)
        if (seen := batch.seen()) is None:
            return batch.apply(stored, rounding), facts.stored, notes
        facts.seen = facts.seen or writer.surveyed(backend, seen)
        viewed, notes = writer.embed(backend, mark.tile, seen, facts.seen, marking)
        return batch.apply_as_seen(viewed, stored, rounding), facts.seen, notes

    def _fingerprint_alone(
        self, batch: PictureBatch, members: np.ndarray, seeds: np.ndarray, facts: SourceFacts, is_first: bool
    ) -> Verification:
        """For pictures that cannot hold an ID. Pure black and white stay, since a background is told by them."""
        backend = self._backend
        xp = self._backend.xp
        original = batch.load(members.tolist(), [0] * len(members))
        known = facts.stored = facts.stored or writer.surveyed(backend, original)
        sizings = np.array([known.factors, [0] * len(members)], np.int32).T.copy()
        no_tiles = xp.zeros((len(members), TILE, TILE), np.int16)
        source = backend.reduce(original, [1] * len(members))  # laid out as every backend lays out what follows
        marked = backend.add_tiles(
            source, sizings, no_tiles, backend.fingerprints(known.working, seeds), known.survey.gains
        )
        wanted = Planes(xp.where((source.data == 0) | (source.data == 255), source.data, marked.data), marked.layout)

        shown, colour_errors = batch.settle(batch.apply(wanted, Rounding(FREQUENCIES, self.id_mark.dither)))
        changed, planned, missed = backend.download_all(
            batch.squared_errors(original, shown),
            backend.squared_error(original, wanted),
            backend.squared_error(shown, wanted),
        )
        delivered = (changed + planned - missed) / 2  # the product of the change that was wanted and the one that came
        needed = np.maximum(_LEAST_DELIVERED * planned, _LEAST_CORRELATION * np.sqrt(1.0 * changed * planned))
        result = Verification(_psnrs(changed, shown, colour_errors))
        result.lost = set(np.flatnonzero(delivered < np.maximum(needed, _LEAST_CHANGE)).tolist())
        if is_first and (rows := [row for row, shape in enumerate(known.working.shapes) if writer.has_room(shape)]):
            result.earlier_ids = self.id_mark.ids_in_place(known.survey.tiles, rows)
        return result


def _psnrs(squared_errors: np.ndarray, shown: Planes, colour_errors: dict[int, float]) -> np.ndarray:
    errors = squared_errors / (shown.layout.columns.height * shown.layout.columns.width)
    for position, error in colour_errors.items():
        errors[position] = error
    return _decibels(errors)


def _decibels(errors: np.ndarray) -> np.ndarray:
    return 10 * np.log10(255**2 / np.maximum(errors, _LEAST_ERROR))
