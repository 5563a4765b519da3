"""A batch of pictures as the marks see it: luma planes on the backend's device, which can be painted."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuwm.backends.base import Backend, stack_shapes
from gpuwm.backends.planes import Planes, Shape
from gpuwm.bch.arrays import Array
from gpuwm.images.picture import Picture, Stroke

_MOST_GROWTH, _SLACK = 1.2, 1000


class Canvas(ABC):
    shapes: list[Shape]

    @abstractmethod
    def load(self, members: Sequence[int], efforts: Sequence[int]) -> Planes:
        """Take some of the pictures afresh from their sources. The other methods then mean these."""

    @abstractmethod
    def paint(self, wanted: Planes, stroke: Stroke) -> Planes:
        """Return what a decoder shows after moving toward `wanted`; see `Picture.paint`."""

    @abstractmethod
    def keep(self, positions: Sequence[int]) -> None:
        """Accept some of the loaded pictures as they now are."""

    def settle(self, shown: Planes) -> tuple[Planes, list[float | None]]:
        """See `Picture.settle`."""
        return shown, [None] * len(shown)

    def coarsest_step(self, member: int, carriers: int) -> int:
        return 0

    def is_lossy(self, member: int) -> bool:
        return False

    def is_swollen(self, member: int) -> bool:
        """Tell whether a kept picture takes more bytes than its user would expect."""
        return False


class FileCanvas(Canvas):
    def __init__(self, backend: Backend, pictures: Sequence[Picture]) -> None:
        self._backend, self._pictures = backend, pictures
        self.shapes = [picture.shape for picture in pictures]
        self.encoded: dict[int, bytes] = {}

    def load(self, members: Sequence[int], efforts: Sequence[int]) -> Planes:
        self._members = members
        self._shown = self._backend.staged([self.shapes[member] for member in members])
        for position, (member, effort) in enumerate(zip(members, efforts, strict=True)):
            self._pictures[member].load(self._shown[position], effort)
        return self._backend.to_device(self._shown)

    def paint(self, wanted: Planes, stroke: Stroke) -> Planes:
        before, self._shown = self._shown, self._backend.staged(wanted.shapes)
        for position, (member, goal) in enumerate(zip(self._members, self._backend.unpack(wanted), strict=True)):
            self._pictures[member].paint(goal, before[position], stroke, self._shown[position])
        return self._backend.to_device(self._shown)

    def settle(self, shown: Planes) -> tuple[Planes, list[float | None]]:
        errors = [self._pictures[member].settle(self._shown[at]) for at, member in enumerate(self._members)]
        return shown if errors.count(None) == len(errors) else self._backend.to_device(self._shown), errors

    def keep(self, positions: Sequence[int]) -> None:
        del self._shown
        for position, member in enumerate(self._members):
            if position in positions:
                self.encoded[member] = self._pictures[member].encode()
            self._pictures[member].close()

    def coarsest_step(self, member: int, carriers: int) -> int:
        return self._pictures[member].coarsest_step(carriers)

    def is_lossy(self, member: int) -> bool:
        return self._pictures[member].lossy

    def is_swollen(self, member: int) -> bool:
        picture = self._pictures[member]
        return picture.format == "jpeg" and len(self.encoded[member]) > _MOST_GROWTH * len(picture.data) + _SLACK


class StackCanvas(Canvas):
    """A uint8 stack on the backend's device. The stack itself is never written to."""

    def __init__(self, backend: Backend, pixels: Array, planar: bool) -> None:
        self._backend, self._source, self._planar = backend, pixels, planar
        self.shapes = stack_shapes(pixels, planar)
        self.result = pixels

    def load(self, members: Sequence[int], efforts: Sequence[int]) -> Planes:
        self._members = members
        whole = len(members) == len(self._source)
        self._pixels = self._source if whole else self._source.take(self._indices(members), axis=0)
        return self._backend.stack_luma(self._pixels, self._planar)

    def paint(self, wanted: Planes, stroke: Stroke) -> Planes:
        before = self._pixels
        if before is self._source:
            self._pixels = self._backend.xp.empty(before.shape, np.uint8)
        return self._backend.recolour(before, self._planar, wanted, stroke.exact, self._pixels)

    def keep(self, positions: Sequence[int]) -> None:
        if len(positions) == len(self._source):
            self.result = self._pixels
        elif positions:
            self.result = self.result.copy() if self.result is self._source else self.result
            members = [self._members[position] for position in positions]
            self.result[self._indices(members)] = self._pixels.take(self._indices(positions), axis=0)

    def _indices(self, values: Sequence[int]) -> Any:
        return self._backend.upload(np.array(values, np.int64))
