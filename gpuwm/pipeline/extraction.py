"""Reading both marks from a batch, the cheap attempts first."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from gpuwm.backends.base import Backend
from gpuwm.backends.jpeg import Purpose
from gpuwm.backends.planes import Planes
from gpuwm.errors import PictureError
from gpuwm.images.picture import Picture, PixelPicture
from gpuwm.keys import Key
from gpuwm.marks.identity.leads import ReadState
from gpuwm.marks.identity.reader import IN_PLACE, SEARCH, SHIFTED, SearchBatch, run_stages
from gpuwm.marks.identity.tile import Scan, Tile
from gpuwm.marks.message.mark import MessageMark
from gpuwm.marks.orientation import ORIENTATIONS
from gpuwm.pipeline.batches import Batches
from gpuwm.pipeline.finding import Finding, after_keys, finding_of, with_message, with_views_of
from gpuwm.pipeline.jpeg_batch import decoded_pictures


class Extractor:
    def __init__(self, key: Key, backend: Backend, is_thorough: bool = False) -> None:
        self.backend = backend
        self._is_thorough = is_thorough
        self._key = key
        self._tile = Tile(key)
        self._message_mark = MessageMark(key, backend)

    def on(self, backend: Backend) -> Extractor:
        return self if backend is self.backend else Extractor(self._key, backend, self._is_thorough)

    def second_look(self, picture: Picture, luma: np.ndarray, finding: Finding) -> Finding:
        """Look where else a mark may be in a picture whose stored luma gave `finding`."""
        if picture.backdrop:
            for backdrop in (picture.backdrop, picture.backdrop.other):
                if finding.id is None and (seen := self.read(self.backend.pack([backdrop.seen(luma)]))[0]).id:
                    finding = with_message(seen, finding)
        if isinstance(picture, PixelPicture) and picture.quieter_mix is not None and not finding:
            finding = self.read(self.backend.pack([picture.read_mixed()]))[0] or finding
        if isinstance(picture, PixelPicture) and picture.is_narrow and not finding.kind:
            finding = with_message(finding, self._high_byte_message(picture))
        return finding

    def read_picture(self, picture: Picture) -> Finding:
        picture.read((staged := self.backend.staged([picture.shape]))[0])
        return self.second_look(picture, staged[0], self.read(self.backend.to_device(staged))[0])

    def _high_byte_message(self, picture: PixelPicture) -> Finding:
        """Version 1 wrote into the high byte of 16 bits, however little of the range was in use."""
        picture.read_high_bytes((staged := self.backend.staged([picture.shape]))[0])
        return finding_of(None, self._message_mark.read(self.backend.to_device(staged), [0])[0])

    def read(self, planes: Planes) -> list[Finding]:
        scans = [Scan(self._key) for _ in range(len(planes))]
        batch = SearchBatch(self.backend, self._tile, planes, scans, self._is_thorough)
        run_stages(batch, range(len(planes)), IN_PLACE)
        messages = self._message_mark.read(planes, [0])
        run_stages(batch, [index for index, found in enumerate(messages) if not (found and found.intact)], SHIFTED)
        if maybe_turned := [i for i, found in enumerate(messages) if not found and not _upright(batch.states[i])]:
            turned = self._message_mark.read(planes.subset(maybe_turned), ORIENTATIONS[1:])
            for index, reading in zip(maybe_turned, turned, strict=True):
                messages[index] = reading
        # A message that reads shows that the picture was neither scaled nor cropped, so there is nothing to search for.
        run_stages(batch, [index for index, found in enumerate(messages) if not found], SEARCH)
        return list(map(finding_of, batch.states, messages))


def read_files(
    extractors: Sequence[Extractor], files: Sequence[bytes], streams: int = 1
) -> list[Finding | PictureError]:
    """Decode once, and try each key on what the ones before it did not find."""
    backend = extractors[0].backend
    batches: Batches[Finding] = Batches(files, backend, backend.batch_pixels(streams))
    for batch in batches:
        with batches.working_on(batch):
            findings = _read_batch([each.on(batch.backend) for each in extractors], batch.pictures)
            batches.results.update(zip(batch.places, findings, strict=True))
    return batches.in_order()


def _read_batch(extractors: Sequence[Extractor], pictures: Sequence[Picture]) -> list[Finding]:
    findings: dict[int, Finding] = {}
    with decoded_pictures(extractors[0].backend, dict(enumerate(pictures)), Purpose.READING) as decoded:
        lumas = [(list(rows), jpegs.luma.subset(list(rows.values()))) for jpegs, rows in decoded]
    del decoded  # the search needs the memory
    for places, luma in lumas:
        findings.update(zip(places, _with_each_key(extractors, luma, None), strict=True))
    if others := {place: picture for place, picture in enumerate(pictures) if place not in findings}:
        findings.update(zip(others, _one_by_one(extractors, list(others.values())), strict=True))
    return [findings[place] for place in range(len(pictures))]


def _one_by_one(extractors: Sequence[Extractor], pictures: Sequence[Picture]) -> list[Finding]:
    backend = extractors[0].backend
    staged = backend.staged([picture.shape for picture in pictures])
    for index, picture in enumerate(pictures):
        picture.read(staged[index])

    def second_look(extractor: Extractor, index: int, finding: Finding) -> Finding:
        return extractor.second_look(pictures[index], staged[index], finding)

    return _with_each_key(extractors, backend.to_device(staged), second_look)


def _with_each_key(
    extractors: Sequence[Extractor], planes: Planes, second_look: Callable[[Extractor, int, Finding], Finding] | None
) -> list[Finding]:
    findings = [Finding()] * len(planes)
    for tried, extractor in enumerate(extractors, 1):
        left = [index for index, finding in enumerate(findings) if not finding]
        if not left:
            break
        for index, finding in zip(left, extractor.read(planes.subset(left)), strict=True):
            finding = second_look(extractor, index, finding) if second_look else finding
            if finding or tried == 1 or finding.note or finding.kind:
                findings[index] = after_keys(finding, tried)
            else:
                findings[index] = with_views_of(findings[index], finding)
    return findings


def _upright(state: ReadState) -> bool:
    return (0, False) in [(each.geometry.rotation, each.geometry.mirrored) for each in state.readings.values()]
