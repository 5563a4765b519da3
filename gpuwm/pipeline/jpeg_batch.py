"""Files of which some are baseline JPEGs. Those go through the backend's JPEG stage, all at once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from gpuwm.backends.base import Backend
from gpuwm.backends.jpeg import DecodedJpegs
from gpuwm.backends.planes import Planes
from gpuwm.images.jpeg.coefficients import EXACT_PASSES, MOST_GROWTH_UNOPTIMISED, Jpeg
from gpuwm.images.picture import LAST_RESORT, Picture, Rounding
from gpuwm.pipeline.picture_batch import FileBatch, PictureBatch


@contextmanager
def decoded_jpegs(
    backend: Backend, pictures: Sequence[Picture]
) -> Iterator[tuple[DecodedJpegs | None, dict[int, int]]]:
    """Decode those that the backend takes. Also give the row of each that proved sound, by its place in `pictures`."""
    taken = [
        (place, picture, picture.header)
        for place, picture in enumerate(pictures)
        if isinstance(picture, Jpeg) and picture.header and backend.takes_jpeg(picture.header)
    ]
    if not taken:
        yield None, {}
        return
    places, jpeg_pictures, headers = zip(*taken, strict=True)
    with backend.decode_jpegs([picture.data for picture in jpeg_pictures], headers) as jpegs:
        for picture, end in zip(jpeg_pictures, jpegs.ends, strict=True):
            picture.end = end
        yield jpegs, {place: row for row, place in enumerate(places) if jpegs.ends[row]}


@contextmanager
def file_batch(backend: Backend, pictures: Sequence[Picture]) -> Iterator[PictureBatch]:
    """The one interface through which files are marked, whichever codec each takes."""
    with decoded_jpegs(backend, pictures) as (jpegs, rows):
        yield FileBatch(backend, pictures) if jpegs is None else _JpegBatch(backend, pictures, jpegs, rows)


class _JpegBatch(FileBatch):
    def __init__(
        self, backend: Backend, pictures: Sequence[Picture], jpegs: DecodedJpegs, rows: dict[int, int]
    ) -> None:
        super().__init__(backend, pictures)
        self._jpegs, self._row_of, self._changed_rows = jpegs, rows, set[int]()
        self._too_large: set[int] = set()
        self._is_decoded = np.zeros(len(pictures), bool)
        self._is_decoded[list(rows)] = True
        self._one_by_one = FileBatch(backend, pictures)
        self._one_by_one.encoded, self._one_by_one.with_changed_alpha = self.encoded, self.with_changed_alpha
        if reused := [row for member, row in rows.items() if pictures[member].is_reused]:
            jpegs.restore(reused)

    def parts(self, members: np.ndarray, efforts: np.ndarray) -> list[tuple[PictureBatch, np.ndarray]]:
        is_ours = self._is_decoded[members] & (efforts != LAST_RESORT)
        return [(self, members[is_ours]), (self._one_by_one, members[~is_ours])]

    def load(self, members: Sequence[int], efforts: Sequence[int]) -> Planes:
        self._members, self._efforts = members, efforts
        self._rows = [self._row_of[member] for member in members]
        if changed := [row for row in self._rows if row in self._changed_rows]:
            self._jpegs.restore(changed)
        self._changed_rows.update(self._rows)
        self._shown = self._jpegs.luma.subset(self._rows)
        return self._shown

    def apply(self, wanted: Planes, rounding: Rounding) -> Planes:
        out = self._backend.empty(wanted.shapes)
        self._jpegs.requantise(self._rows, wanted, self._shown, *rounding, out)
        again = [position for position, effort in enumerate(self._efforts) if effort and rounding.exact]
        for _ in range(EXACT_PASSES - 1) if again else ():
            rows, shown = [self._rows[position] for position in again], out.subset(again)
            self._jpegs.requantise(rows, wanted.subset(again), shown, *rounding, shown)
        self._shown = out
        return out

    def seen(self) -> None:
        return None

    def settle(self, shown: Planes) -> tuple[Planes, dict[int, float]]:
        return shown, {}

    def keep(self, positions: Sequence[int]) -> list[int]:
        del self._shown
        members = [self._members[position] for position in positions]
        # A file that is tried again because it grew too much would need tables of its own again.
        self._encode([member for member in members if member not in self._too_large], optimise=False)
        grown = [m for m in members if m in self._too_large or self._needs_own_tables(m)]
        self._encode(grown, optimise=True)
        self._too_large = self._too_large - set(members) | set(too_large := list(filter(self._has_grown, grown)))
        return too_large

    def begin_copy(self) -> None:
        self._too_large.clear()

    def _needs_own_tables(self, member: int) -> bool:
        return len(self.encoded[member]) > MOST_GROWTH_UNOPTIMISED * len(self._pictures[member].data)

    def _encode(self, members: Sequence[int], optimise: bool) -> None:
        scans = self._jpegs.encode([self._row_of[member] for member in members], optimise) if members else []
        for member, scan in zip(members, scans, strict=True):
            picture = self._pictures[member]
            assert isinstance(picture, Jpeg)
            self.encoded[member] = picture.around(scan)
