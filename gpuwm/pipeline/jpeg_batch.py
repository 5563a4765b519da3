"""Files of which some are JPEGs. Those go through the backend's JPEG stage, all at once."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import cast

import numpy as np

from gpuwm import backends
from gpuwm.arrays import Array
from gpuwm.backends.base import Backend
from gpuwm.backends.cuda_jpeg import decoded_jpegs
from gpuwm.backends.jpeg import DecodedJpegs, Purpose
from gpuwm.backends.planes import Heads, Planes
from gpuwm.images.jpeg import Jpeg
from gpuwm.images.picture import LAST_RESORT, Picture, Rounding
from gpuwm.pipeline.picture_batch import FileBatch, PictureBatch

_MOST_GROWTH_UNOPTIMISED = 1.12  # past this, the slower optimised Huffman tables are worth their time
_EXACT_PASSES = 4  # in saturated colours some channels clip, so luma follows only part of the way in each

Decoded = list[tuple[DecodedJpegs, dict[int, int]]]


@contextmanager
def decoded_pictures(backend: Backend, pictures: Mapping[int, Picture], purpose: Purpose) -> Iterator[Decoded]:
    """Give batches of the JPEGs that could be decoded, each with the row of a picture by its place."""
    jpegs = {place: picture for place, picture in pictures.items() if isinstance(picture, Jpeg)}
    places = list(jpegs)
    files = [each.data for each in jpegs.values()]
    shapes = [each.shape for each in jpegs.values()]
    headers = [each.header for each in jpegs.values()]
    with decoded_jpegs(backend, files, shapes, headers, purpose) as batches:
        decoded = [(batch, {places[at]: row for at, row in rows.items()}) for batch, rows in batches]
        for batch, rows in decoded:
            ends = batch.ends.tolist()
            for place, row in rows.items():
                jpegs[place].end = ends[row]
        yield decoded


@contextmanager
def file_batch(backend: Backend, pictures: Sequence[Picture], purpose: Purpose) -> Iterator[PictureBatch]:
    """The one interface through which files are marked, whichever codec each takes."""
    with decoded_pictures(backend, dict(enumerate(pictures)), purpose) as decoded:
        yield _MixedBatch(backend, pictures, decoded, purpose)


class _MixedBatch(FileBatch):
    """What no batch of JPEGs has, and a JPEG's last resort, is decoded to pixels one by one."""

    def __init__(self, backend: Backend, pictures: Sequence[Picture], decoded: Decoded, purpose: Purpose) -> None:
        super().__init__(backend, pictures)
        self._purpose = purpose
        self._parts = [_JpegBatch(backend, pictures, jpegs, rows, purpose) for jpegs, rows in decoded]
        self._share({}, set(), set())

    def _share(self, encoded: dict[int, bytes], with_changed_alpha: set[int], too_large: set[int]) -> None:
        self.with_changed_alpha = with_changed_alpha
        self._too_large = too_large
        self.encoded = encoded
        for part in self._parts:
            part.encoded = encoded
            part.too_large = too_large

    @contextmanager
    def on_cpu(self, members: Sequence[int]) -> Iterator[PictureBatch]:
        cpu = backends.on_cpu()
        with decoded_pictures(cpu, {member: self._pictures[member] for member in members}, self._purpose) as decoded:
            batch = _MixedBatch(cpu, self._pictures, decoded, self._purpose)
            batch._share(self.encoded, self.with_changed_alpha, self._too_large)
            yield batch

    def parts(self, members: np.ndarray, efforts: np.ndarray) -> list[tuple[PictureBatch, np.ndarray]]:
        parts: list[tuple[PictureBatch, np.ndarray]] = []
        is_left = np.ones(len(members), bool)
        for part in self._parts:
            is_own = (part.rows[members] >= 0) & (efforts != LAST_RESORT)
            has_heads = part.has_heads[members]
            parts += [(part, members[is_own & has_heads]), (part, members[is_own & ~has_heads])]
            is_left &= ~is_own
        return [*parts, (self, members[is_left])]

    def begin_copy(self) -> None:
        self._too_large.clear()

    def coarsest_steps(self, carriers: int) -> np.ndarray:
        steps = np.full(len(self.shapes), -1)
        for part in self._parts:
            steps = np.maximum(steps, part.coarsest_steps(carriers))
        for member in np.flatnonzero(steps < 0).tolist():
            steps[member] = self._pictures[member].coarsest_step(carriers)
        return steps


class _JpegBatch(PictureBatch):
    def __init__(
        self, backend: Backend, pictures: Sequence[Picture], jpegs: DecodedJpegs, rows: dict[int, int], purpose: Purpose
    ) -> None:
        super().__init__(backend, [picture.shape for picture in pictures])
        self._pictures = cast(Sequence[Jpeg], pictures)
        self._jpegs = jpegs
        self._has_luma = purpose is Purpose.PIXELS
        self._changed_rows: set[int] = set()
        self.too_large: set[int] = set()  # members that grew too much, even with tables of their own
        self.rows = np.full(len(pictures), -1)  # in `jpegs`
        self.rows[list(rows)] = list(rows.values())
        self.has_heads = (jpegs.has_heads[self.rows] > 0) & (purpose is Purpose.HEADS)
        if self._has_luma and any(pictures[member].is_reused for member in rows):
            jpegs.restore(list(rows.values()))

    def coarsest_steps(self, carriers: int) -> np.ndarray:
        """Give -1 for a member that is not among these."""
        return np.where(self.rows >= 0, self._jpegs.steps[self.rows, 1 : carriers + 1].max(axis=1), -1)

    def load_heads(self, members: Sequence[int]) -> Heads | None:
        if not self.has_heads[members[0]]:
            return None
        self._members = members
        self._rows: list[int] = self.rows[members].tolist()
        return self._jpegs.heads.subset(self._rows)

    def set_heads(self, marked: Array) -> None:
        self._jpegs.set_heads(self._rows, marked)

    def render(self, positions: Sequence[int]) -> Planes:
        return self._jpegs.render([self._rows[position] for position in positions])

    def load(self, members: Sequence[int], efforts: Sequence[int]) -> Planes:
        self._members = members
        self._efforts = efforts
        self._rows = self.rows[members].tolist()
        if self.has_heads[members[0]]:
            self.set_heads(self._jpegs.heads.planes.data)
        elif changed := [row for row in self._rows if row in self._changed_rows]:
            self._jpegs.restore(changed)
        self._changed_rows.update(self._rows)
        self._shown = self._jpegs.luma.subset(self._rows) if self._has_luma else self._jpegs.render(self._rows)
        return self._shown

    def apply(self, wanted: Planes, rounding: Rounding) -> Planes:
        self._shown = self._jpegs.requantise(self._rows, wanted, self._shown, *rounding)
        again = [position for position, effort in enumerate(self._efforts) if effort and rounding.exact]
        if again:
            rows = [self._rows[position] for position in again]
            shown = self._shown.subset(again)
            for _ in range(_EXACT_PASSES - 1):
                shown = self._jpegs.requantise(rows, wanted.subset(again), shown, *rounding)
            self._shown = self._jpegs.render(self._rows)
        return self._shown

    def keep(self, positions: Sequence[int]) -> list[int]:
        members = [self._members[position] for position in positions]
        # A file that is tried again because it grew too much would need tables of its own again.
        self._encode([member for member in members if member not in self.too_large], optimise=False)
        grown = [member for member in members if member in self.too_large or self._needs_own_tables(member)]
        self._encode(grown, optimise=True)
        too_large = [member for member in grown if self._pictures[member].has_grown(self.encoded[member])]
        self.too_large.difference_update(members)
        self.too_large.update(too_large)
        return too_large

    def _needs_own_tables(self, member: int) -> bool:
        return len(self.encoded[member]) > _MOST_GROWTH_UNOPTIMISED * len(self._pictures[member].data)

    def _encode(self, members: list[int], optimise: bool) -> None:
        if members:
            for member, scan in zip(members, self._jpegs.encode(self.rows[members].tolist(), optimise), strict=True):
                self.encoded[member] = self._pictures[member].around(scan)
