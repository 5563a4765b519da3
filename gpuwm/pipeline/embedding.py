"""Marking a batch: attempts, until each picture holds its marks or none is left to try."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import closing
from operator import attrgetter
from typing import NamedTuple

from gpuwm import causes
from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Shape
from gpuwm.backends.reference.fingerprint import VERSION as FINGERPRINT_VERSION
from gpuwm.errors import PictureError
from gpuwm.images.formats import open_picture
from gpuwm.images.picture import Picture
from gpuwm.keys import Key
from gpuwm.marks.identity.fingerprint import LABELLED_VERSION
from gpuwm.marks.identity.writer import check_size
from gpuwm.marks.message.mark import check_fit
from gpuwm.pipeline.attempt import Attempts, SourceFacts, Task, Verification
from gpuwm.pipeline.batches import in_batches, no_memory_limit
from gpuwm.pipeline.jpeg_batch import file_batches
from gpuwm.pipeline.picture_batch import PictureBatch
from gpuwm.pipeline.retries import PSNR_FLOOR, Retries
from gpuwm.pipeline.settings import MOST_STRENGTH, Settings


class Marked(NamedTuple):
    id: int | None
    psnr: float
    pixels: int
    data: bytes = b""  # for an encoded picture
    fingerprint: int | None = None  # its version
    alpha_changed: bool = False
    binding: str | None = None  # see `binding_of`


class MarkNotHeld(PictureError):
    """Its text ends with the settings that may help."""


_Known = dict[tuple[int, ...], SourceFacts]  # by the members that share a first attempt


class Embedder:
    def __init__(self, key: Key, settings: Settings, backend: Backend) -> None:
        self.key, self.settings, self.backend = key, settings, backend
        self._attempts = Attempts(key, settings, backend)
        version = LABELLED_VERSION if settings.fingerprint_label else FINGERPRINT_VERSION
        self._version = version if settings.id and settings.fingerprint else None
        self._binding = settings.binding(key)
        self._floor = PSNR_FLOOR - 20 * math.log10(max(settings.strength, 1))

    def check(self, shape: Shape) -> None:
        if self.settings.id:
            check_size(shape)
        if self.settings.payload:
            check_fit(shape, self.settings.payload, self.settings.scheme)

    def mark_files(self, sources: Sequence[bytes], names: Sequence[str]) -> list[Marked | PictureError]:
        def work(indices: list[int], pictures: list[Picture]) -> list[Marked | PictureError]:
            return self.mark_pictures(pictures, [names[index] for index in indices])

        return in_batches(sources, work, self.backend.batch_pixels(), no_memory_limit)

    def mark_pictures(self, pictures: Sequence[Picture], names: Sequence[str]) -> list[Marked | PictureError]:
        return self.mark_copies(pictures, names, others=())[0]

    def mark_copies(
        self, pictures: Sequence[Picture], names: Sequence[str], others: Sequence[Embedder]
    ) -> list[list[Marked | PictureError]]:
        """Return this embedder's outcomes, and then those of `others`, which differ from it in their labels alone."""
        unfit: dict[int, Marked | PictureError] = {}
        for index, picture in enumerate(pictures):
            try:
                self.check(picture.shape)
            except PictureError as error:
                unfit[index] = PictureError(str(error))
        fit = [index for index in range(len(pictures)) if index not in unfit]

        def again(member: int) -> Picture:
            return self._converted(open_picture(pictures[fit[member]].data))

        copies, known = [], _Known()
        converted = [self._converted(pictures[index]) for index in fit]
        with closing(file_batches(self.backend, converted, again, is_repeated=bool(others))) as batches:
            for embedder, batch in zip((self, *others), batches, strict=False):
                outcomes = dict(unfit)
                for member, outcome in enumerate(embedder.mark(batch, [names[index] for index in fit], known)):
                    outcomes[fit[member]] = (
                        outcome._replace(data=batch.encoded[member]) if isinstance(outcome, Marked) else outcome
                    )
                copies.append([outcomes[index] for index in range(len(pictures))])
        return copies

    def mark(
        self, batch: PictureBatch, names: Sequence[str], known: _Known | None = None
    ) -> list[Marked | PictureError]:
        """Mark pictures whose shapes have passed `check`. Copies of one batch share what is `known`."""
        tasks = [
            Task(member, name, self.settings.id_for(self.key, name), Retries(self.settings, batch, member))
            for member, name in enumerate(names)
        ]
        outcomes: dict[int, Marked | PictureError] = {}
        waiting: list[Task] = []
        for part, group in _grouped(batch, tasks):
            members = tuple(task.member for task in group)
            facts = SourceFacts() if known is None else known.setdefault(members, SourceFacts())
            waiting += self._attempt(part, group, outcomes, facts)
        while waiting:
            groups = _grouped(batch, waiting)
            waiting = [task for part, group in groups for task in self._attempt(part, group, outcomes, facts=None)]
        return [outcomes[task.member] for task in tasks]

    def _attempt(
        self,
        batch: PictureBatch,
        tasks: list[Task],
        outcomes: dict[int, Marked | PictureError],
        facts: SourceFacts | None,
    ) -> list[Task]:
        """Put what is decided into `outcomes`, and return the tasks that need another attempt."""
        again: list[Task] = []
        accepted: dict[int, Task] = {}  # by position in this attempt
        for position, (task, result) in enumerate(zip(tasks, self._attempts.run(batch, tasks, facts), strict=True)):
            too_noisy = result.psnr < self._floor
            if result.earlier_id not in (None, task.id):
                reason = f"it already carries ID {result.earlier_id:016x} under this key; mark the original instead"
                outcomes[task.member] = PictureError(reason, cause=causes.FOREIGN)
            elif result.is_crowded and not task.retries.uses_high_bands:
                task.retries.uses_high_bands = True
                again.append(task)
            elif result.id_shortfall is None and result.message_holds and not too_noisy:
                outcomes[task.member] = self._marked(batch, task, result)
                accepted[position] = task
            elif task.retries.advance(result.id_shortfall, result.message_holds, too_noisy):
                again.append(task)
            else:
                outcomes.setdefault(task.member, self._failure(result, batch.is_lossy(task.member)))
        batch.keep(list(accepted))
        if not self.settings.payload:
            # A fainter mark may keep such a file near its size. If that does not hold, this one stands.
            again += [task for task in accepted.values() if batch.has_grown(task.member) and task.retries.weaken()]
        return again

    def _marked(self, batch: PictureBatch, task: Task, result: Verification) -> Marked:
        pixels, alpha_changed = math.prod(batch.shapes[task.member]), batch.changed_alpha(task.member)
        return Marked(task.id, round(result.psnr, 2), pixels, b"", self._version, alpha_changed, self._binding)

    def _converted(self, picture: Picture) -> Picture:
        if not self.settings.converts:
            return picture
        from gpuwm.images.convert import converted  # it loads every codec

        return converted(picture, self.settings.format, self.settings.quality)

    def _failure(self, result: Verification, lossy: bool) -> MarkNotHeld:
        mark = "ID" if result.id_shortfall is not None or not self.settings.payload else "message"
        remedies = {
            "a higher --quality": lossy and self.settings.quality != 100,
            "--format png": lossy,
            "a shorter message": mark == "message",
            "a higher --strength": self.settings.strength < MOST_STRENGTH,
        }
        advice = " or ".join(remedy for remedy, may_help in remedies.items() if may_help) or "a larger picture"
        return MarkNotHeld(
            f"the {mark} does not read back within the quality floor of {self._floor:.1f} dB; try {advice}"
        )


def _grouped(batch: PictureBatch, tasks: Sequence[Task]) -> list[tuple[PictureBatch, list[Task]]]:
    """Return the tasks that can share an attempt. A tile in the high bands is written and read with other weights."""
    groups: dict[tuple[PictureBatch, bool], list[Task]] = {}
    for task in sorted(tasks, key=attrgetter("member")):
        part = batch.part_for(task.member, task.retries.effort)
        groups.setdefault((part, task.retries.uses_high_bands), []).append(task)
    return [(part, group) for (part, _), group in groups.items()]
