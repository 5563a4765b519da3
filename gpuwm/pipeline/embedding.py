"""Marking a batch: write, read back from what a decoder will show, and try again where that fails."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Shape
from gpuwm.backends.reference.fingerprint import VERSION as FINGERPRINT_VERSION
from gpuwm.backends.tables import FREQUENCIES
from gpuwm.errors import PictureError
from gpuwm.images.formats import open_picture
from gpuwm.images.picture import Picture, Stroke
from gpuwm.keys import Key
from gpuwm.marks.identity import fingerprint
from gpuwm.marks.identity.mark import IdMark
from gpuwm.marks.identity.writer import check_size
from gpuwm.marks.message.header import Header
from gpuwm.marks.message.mark import MessageMark, check_fit
from gpuwm.pipeline.batches import in_batches, no_gate
from gpuwm.pipeline.canvas import Canvas, FileCanvas
from gpuwm.pipeline.ladder import PSNR_FLOOR, Ladder
from gpuwm.pipeline.settings import Settings


class Marked(NamedTuple):
    id: int | None
    psnr: float
    pixels: int
    data: bytes = b""  # for an encoded picture
    fingerprint: int | None = None  # its version
    alpha_changed: bool = False


@dataclass
class _Trial:
    psnr: float = 0.0
    id_shortfall: np.ndarray | None = None
    message_holds: bool = True
    earlier_id: int | None = None
    is_crowded: bool = False


class Embedder:
    def __init__(self, key: Key, settings: Settings, backend: Backend) -> None:
        self.key, self.settings, self.backend = key, settings, backend
        self._id_mark = IdMark(key, backend) if settings.id else None
        self._message_mark = MessageMark(key, backend) if settings.payload else None
        self._version = FINGERPRINT_VERSION if settings.id and settings.fingerprint else None
        self._floor = PSNR_FLOOR - 20 * math.log10(max(settings.strength, 1))

    def check(self, shape: Shape) -> None:
        if self.settings.id:
            check_size(shape)
        if self.settings.payload:
            check_fit(shape, self.settings.payload, self.settings.scheme)

    def mark_files(self, sources: Sequence[bytes], names: Sequence[str]) -> list[Marked | PictureError]:
        def work(indices: list[int], pictures: list[Picture]) -> list[Marked | PictureError]:
            return self.mark_pictures(pictures, [names[index] for index in indices])

        return in_batches(sources, open_picture, work, self.backend.batch_pixels(), no_gate)

    def mark_pictures(self, pictures: Sequence[Picture], names: Sequence[str]) -> list[Marked | PictureError]:
        outcomes: dict[int, Marked | PictureError] = {}
        for index, picture in enumerate(pictures):
            try:
                self.check(picture.shape)
            except PictureError as error:
                outcomes[index] = PictureError(str(error))
        if fit := [index for index in range(len(pictures)) if index not in outcomes]:
            canvas = FileCanvas(self.backend, [self._converted(pictures[index]) for index in fit])
            for at, outcome in enumerate(self.mark(canvas, [names[index] for index in fit])):
                outcomes[fit[at]] = (
                    outcome._replace(data=canvas.encoded[at]) if isinstance(outcome, Marked) else outcome
                )
        return [outcomes[index] for index in range(len(pictures))]

    def mark(self, canvas: Canvas, names: Sequence[str]) -> list[Marked | PictureError]:
        """Mark pictures whose shapes have passed `check`."""
        ids = [self.settings.id_for(self.key, name) for name in names]
        ladders = [Ladder(self.settings, canvas, member) for member in range(len(names))]
        outcomes: dict[int, Marked | PictureError] = {}
        members, crowded, first = list(range(len(names))), list[int](), True
        while members:
            trials = self._attempt(
                canvas, members, [(ids[m] or 0, names[m]) for m in members], [ladders[m] for m in members], first
            )
            again, accepted, first = [], {}, False
            for position, (member, trial) in enumerate(zip(members, trials, strict=True)):
                too_noisy = trial.psnr < self._floor
                if trial.earlier_id not in (None, ids[member]):
                    reason = f"it already carries ID {trial.earlier_id:016x} under this key; mark the original instead"
                    outcomes[member] = PictureError(reason)
                elif trial.is_crowded:
                    ladders[member].is_crowded = True
                    crowded.append(member)
                elif trial.id_shortfall is None and trial.message_holds and not too_noisy:
                    figures = round(trial.psnr, 2), math.prod(canvas.shapes[member])
                    outcomes[member] = Marked(ids[member], *figures, b"", self._version, canvas.changed_alpha(member))
                    accepted[member] = position
                elif ladders[member].climb(trial.id_shortfall, trial.message_holds, too_noisy):
                    again.append(member)
                else:
                    outcomes.setdefault(member, self._failure(trial, canvas.is_lossy(member)))
            canvas.keep(list(accepted.values()))
            # A fainter mark may keep such a file near its size. If that does not hold, this one stands.
            swollen = [] if self.settings.payload else filter(canvas.is_swollen, accepted)
            members = sorted(again + [member for member in swollen if ladders[member].ease()])
            if not members:
                members, crowded = crowded, []
        return [outcomes[member] for member in range(len(names))]

    def _attempt(
        self, canvas: Canvas, members: list[int], named_ids: list[tuple[int, str]], ladders: list[Ladder], first: bool
    ) -> list[_Trial]:
        payload, trials = self.settings.payload, [_Trial() for _ in members]
        original = shown = canvas.load(members, [ladder.effort for ladder in ladders])
        if self._id_mark:
            ids, names = zip(*named_ids, strict=True)
            words, pushes = self._id_mark.words(ids), [ladder.push for ladder in ladders]
            seeds = fingerprint.seeds(self.key, ids, names, [ladder.fingerprint_strength for ladder in ladders])
            wanted, tiles, notes = self._id_mark.embed(shown, words, seeds, pushes)
            stroke = Stroke(FREQUENCIES, self._id_mark.dither)
            if (seen := canvas.seen()) is None:
                shown = canvas.paint(wanted, stroke)
            else:
                as_seen, tiles, notes = self._id_mark.embed(seen, words, seeds, pushes)
                shown = canvas.paint_as_seen(as_seen, wanted, stroke)
                del as_seen
            del wanted, seen
        if self._message_mark and payload:
            header_of = cache(lambda step: Header(self.settings.scheme, payload.kind, step, payload.length))
            headers = [header_of(ladder.step) for ladder in ladders]
            shown = canvas.paint(
                self._message_mark.embed(shown, payload, headers), Stroke(self.settings.scheme.parameters[0])
            )
        shown, colour_errors = canvas.settle(shown)

        luma_errors = self.backend.download(self.backend.squared_error(original, shown)).tolist()
        for trial, luma, colour, (height, width) in zip(trials, luma_errors, colour_errors, shown.shapes, strict=True):
            trial.psnr = 10 * math.log10(255**2 / max(luma / (height * width) if colour is None else colour, 1e-3))
        if self._id_mark:
            notes, may_settle = self.backend.download(notes), [ladder.may_settle for ladder in ladders]
            for view in filter(None, (shown, canvas.seen())):  # a viewer's needs come last, and so count first
                shortfalls = self._id_mark.shortfalls(view, words, notes, ladders[0].is_crowded, may_settle)
                for row, shortfall in shortfalls.items():
                    trials[row].id_shortfall = shortfall
            for row, earlier_id in self._id_mark.earlier_ids(tiles, notes).items() if first else ():
                trials[row].earlier_id = earlier_id
            for row in self._id_mark.crowded(notes) if first else ():
                trials[row].is_crowded = True
        if self._message_mark and payload:
            for trial, holds in zip(trials, self._message_mark.holds(shown, payload, headers), strict=True):
                trial.message_holds = holds
        return trials

    def _converted(self, picture: Picture) -> Picture:
        if not self.settings.converts:
            return picture
        from gpuwm.images.convert import converted  # it loads every codec

        return converted(picture, self.settings.format, self.settings.quality)

    def _failure(self, trial: _Trial, lossy: bool) -> PictureError:
        mark = "ID" if trial.id_shortfall is not None or not self.settings.payload else "message"
        advice = "a higher --quality, --format png, " if lossy else ""
        advice += "a shorter message, " if mark == "message" else ""
        advice = f"{advice}or a higher --strength" if advice else "a higher --strength"
        return PictureError(
            f"the {mark} does not read back within the quality floor of {self._floor:.1f} dB; try {advice}"
        )
