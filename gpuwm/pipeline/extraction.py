"""Reading both marks from a batch, the cheap attempts first."""

from __future__ import annotations

from collections.abc import Sequence

from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Planes
from gpuwm.errors import PictureError
from gpuwm.images.formats import open_picture
from gpuwm.images.picture import Picture
from gpuwm.keys import Key
from gpuwm.marks.identity.mark import IdMark
from gpuwm.marks.identity.reader import IdReading
from gpuwm.marks.message.mark import MessageMark
from gpuwm.marks.orientation import ORIENTATIONS
from gpuwm.pipeline.batches import Gate, in_batches, no_gate
from gpuwm.pipeline.finding import Finding, finding_of


class Extractor:
    def __init__(self, key: Key, backend: Backend) -> None:
        self.backend = backend
        self._id_mark, self._message_mark = IdMark(key, backend), MessageMark(key, backend)

    def read_files(
        self, sources: Sequence[bytes], lanes: int = 1, gate: Gate = no_gate
    ) -> list[Finding | PictureError]:
        def work(indices: list[int], pictures: list[Picture]) -> list[Finding]:
            staged = self.backend.staged([picture.shape for picture in pictures])
            for index, picture in enumerate(pictures):
                picture.read(staged[index])
            return self.read(self.backend.to_device(staged))

        return in_batches(sources, open_picture, work, self.backend.batch_pixels(lanes), gate)

    def read(self, planes: Planes) -> list[Finding]:
        reader = self._id_mark.reader(len(planes))
        reader.read_unscaled(planes)
        messages = self._message_mark.read(planes, [0])
        if maybe_turned := [i for i, found in enumerate(messages) if not found and not _upright(reader.readings[i])]:
            turned = self._message_mark.read(planes.subset(maybe_turned), ORIENTATIONS[1:])
            for index, reading in zip(maybe_turned, turned, strict=True):
                messages[index] = reading
        # A message that reads shows that the picture was neither scaled nor cropped, so there is nothing to search for.
        reader.search(planes, [index for index, found in enumerate(messages) if not found])
        versions = [scan.newer_version for scan in reader.scans]
        return list(map(finding_of, reader.readings, messages, versions))


def _upright(reading: IdReading | None) -> bool:
    return reading is not None and reading.geometry.rotation == 0 and not reading.geometry.mirrored
