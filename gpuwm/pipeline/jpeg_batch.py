"""Files of which some are baseline JPEGs. Those go through the backend's JPEG stage, all at once."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager

from gpuwm.backends.base import Backend
from gpuwm.backends.jpeg import DecodedJpegs
from gpuwm.backends.planes import Planes
from gpuwm.images.jpeg.baseline import BaselineJpeg
from gpuwm.images.jpeg.coefficients import EXACT_PASSES, MOST_GROWTH_UNOPTIMISED
from gpuwm.images.picture import LAST_RESORT, Picture, Rounding
from gpuwm.pipeline.picture_batch import FileBatch, PictureBatch


@contextmanager
def decoded_jpegs(
    backend: Backend, pictures: Sequence[Picture]
) -> Iterator[tuple[DecodedJpegs | None, dict[int, int]]]:
    """Decode those that the backend takes. Also give the row of each that proved sound, by its place in `pictures`."""
    taken = {
        place: picture
        for place, picture in enumerate(pictures)
        if isinstance(picture, BaselineJpeg) and backend.takes_jpeg(picture.header)
    }
    if not taken:
        yield None, {}
        return
    files, headers = [each.data for each in taken.values()], [each.header for each in taken.values()]
    with backend.decode_jpegs(files, headers) as jpegs:
        for picture, end in zip(taken.values(), jpegs.ends, strict=True):
            picture.end = end
        yield jpegs, {place: row for row, place in enumerate(taken) if jpegs.ends[row]}


def file_batches(
    backend: Backend, pictures: Sequence[Picture], again: Callable[[int], Picture], is_repeated: bool
) -> Generator[FileBatch]:
    """Yield the same files as often as asked, each time unchanged. Baseline JPEGs are decoded only once.

    `again` opens any other anew, since a picture remembers what it has been through.
    """
    with decoded_jpegs(backend, pictures) as (jpegs, rows):
        current, changed_rows = list(pictures), set[int]()
        if jpegs and is_repeated:
            jpegs.restore(list(rows.values()))
        while True:
            batch = None if jpegs is None else _JpegBatch(backend, current, jpegs, rows, changed_rows)
            yield batch or FileBatch(backend, current)
            for member in sorted(batch.taken_one_by_one) if batch else range(len(current)):
                current[member].close()
                used, current[member] = current[member], again(member)
                if isinstance(used, BaselineJpeg):
                    current[member] = fresh = BaselineJpeg(used.data, used.header)
                    fresh.end = used.end


class _JpegBatch(FileBatch):
    def __init__(
        self,
        backend: Backend,
        pictures: Sequence[Picture],
        jpegs: DecodedJpegs,
        rows: dict[int, int],
        changed_rows: set[int],
    ) -> None:
        super().__init__(backend, pictures)
        self._jpegs, self._row_of, self._changed_rows = jpegs, rows, changed_rows
        self._one_by_one = FileBatch(backend, pictures)
        self._one_by_one.encoded = self.encoded
        self.taken_one_by_one: set[int] = set()

    def part_for(self, member: int, effort: int) -> PictureBatch:
        if member in self._row_of and effort != LAST_RESORT:
            return self
        self.taken_one_by_one.add(member)
        return self._one_by_one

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

    def settle(self, shown: Planes) -> tuple[Planes, list[float | None]]:
        return shown, [None] * len(shown)

    def keep(self, positions: Sequence[int]) -> None:
        del self._shown
        members = [self._members[position] for position in positions]
        self._encode(members, optimise=False)
        grown = [m for m in members if len(self.encoded[m]) > MOST_GROWTH_UNOPTIMISED * len(self._pictures[m].data)]
        self._encode(grown, optimise=True)

    def _encode(self, members: Sequence[int], optimise: bool) -> None:
        scans = self._jpegs.encode([self._row_of[member] for member in members], optimise) if members else []
        for member, scan in zip(members, scans, strict=True):
            picture = self._pictures[member]
            assert isinstance(picture, BaselineJpeg)
            self.encoded[member] = picture.around(scan)
