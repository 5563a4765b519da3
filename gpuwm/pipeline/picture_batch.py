"""A batch of pictures as the marks see it: luma planes on the backend's device, which can be changed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager

import numpy as np

from gpuwm.arrays import Array
from gpuwm.backends.base import Backend, Stack, stack_shapes
from gpuwm.backends.planes import Heads, Planes, Shape
from gpuwm.images.picture import Picture, Rounding


class PictureBatch(ABC):
    def __init__(self, backend: Backend, shapes: list[Shape]) -> None:
        self._backend = backend
        self.shapes = shapes
        self.encoded: dict[int, bytes] = {}  # the files that were kept, by member
        self.with_changed_alpha: set[int] = set()

    @abstractmethod
    def load(self, members: Sequence[int], efforts: Sequence[int]) -> Planes:
        """Take some of the pictures again from their sources. The other methods then mean these."""

    @abstractmethod
    def apply(self, wanted: Planes, rounding: Rounding) -> Planes:
        """Return what a decoder shows after moving toward `wanted`; see `Picture.apply`."""

    @abstractmethod
    def keep(self, positions: Sequence[int]) -> list[int]:
        """Accept some of the loaded pictures. Return the members that take more bytes than a user would expect."""

    def load_heads(self, members: Sequence[int]) -> Heads | None:
        """In place of `load`, if they are JPEGs that can be marked on their coefficients."""
        return None

    def set_heads(self, marked: Array) -> None:
        """After `load_heads`, in place of `apply`."""
        raise NotImplementedError

    def render(self, positions: Sequence[int]) -> Planes:
        """After `set_heads`, return what a decoder shows of some."""
        raise NotImplementedError

    def on_cpu(self, members: Sequence[int]) -> AbstractContextManager[PictureBatch] | None:
        """Give a batch in which the CPU can go on with some, and which shares what is kept; or None."""
        return None

    def begin_copy(self) -> None:  # noqa: B027 (most keep nothing)
        """Forget what earlier attempts showed, so that no copy's bytes depend on another's."""

    def parts(self, members: np.ndarray, efforts: np.ndarray) -> list[tuple[PictureBatch, np.ndarray]]:
        """Divide some members among the batches that can load them so."""
        return [(self, members)]

    def seen(self) -> Planes | None:
        """Return what a viewer makes of the latest planes, if any has transparency."""
        return None

    def apply_as_seen(self, wanted: Planes, bare: Planes, rounding: Rounding) -> Planes:
        """After `seen` gave planes; see `Picture.apply_as_seen`."""
        return self.apply(bare, rounding)

    def has_last_resort(self, member: int) -> bool:
        return False

    def settle(self, shown: Planes) -> tuple[Planes, dict[int, float]]:
        """See `Picture.settle`. The errors in colour are by position."""
        return shown, {}

    def squared_errors(self, original: Planes, shown: Planes) -> Array:
        """Between what `load` gave and the latest planes."""
        return self._backend.squared_error(original, shown)

    def coarsest_steps(self, carriers: int) -> np.ndarray:
        return np.zeros(len(self.shapes), np.int64)

    def is_lossy(self, member: int) -> bool:
        return False


class FileBatch(PictureBatch):
    """Pictures that are decoded and encoded one by one."""

    def __init__(self, backend: Backend, pictures: Sequence[Picture]) -> None:
        super().__init__(backend, [picture.shape for picture in pictures])
        self._pictures = pictures

    def load(self, members: Sequence[int], efforts: Sequence[int]) -> Planes:
        self._members = members
        self._shown = self._backend.staged([self.shapes[member] for member in members])
        for position, (member, effort) in enumerate(zip(members, efforts, strict=True)):
            self._pictures[member].load(self._shown[position], effort)
        return self._backend.to_device(self._shown)

    def apply(self, wanted: Planes, rounding: Rounding) -> Planes:
        before = self._shown
        self._shown = self._backend.staged(wanted.shapes)
        for position, (member, goal) in enumerate(zip(self._members, self._backend.unpack(wanted), strict=True)):
            self._pictures[member].apply(goal, before[position], rounding, self._shown[position])
        return self._backend.to_device(self._shown)

    def apply_as_seen(self, wanted: Planes, bare: Planes, rounding: Rounding) -> Planes:
        before = self._shown
        self._shown = self._backend.staged(wanted.shapes)
        goals = zip(self._members, self._backend.unpack(wanted), self._backend.unpack(bare), strict=True)
        for position, (member, as_seen, as_stored) in enumerate(goals):
            self._pictures[member].apply_as_seen(as_seen, as_stored, before[position], rounding, self._shown[position])
        return self._backend.to_device(self._shown)

    def seen(self) -> Planes | None:
        if not any(backdrops := [self._pictures[member].backdrop for member in self._members]):
            return None
        return self._backend.pack(
            [each.seen(self._shown[at]) if each else self._shown[at] for at, each in enumerate(backdrops)]
        )

    def has_last_resort(self, member: int) -> bool:
        return self._pictures[member].has_last_resort

    def settle(self, shown: Planes) -> tuple[Planes, dict[int, float]]:
        settled = (self._pictures[member].settle(self._shown[at]) for at, member in enumerate(self._members))
        errors = {position: error for position, error in enumerate(settled) if error is not None}
        return self._backend.to_device(self._shown) if errors else shown, errors

    def keep(self, positions: Sequence[int]) -> list[int]:
        del self._shown
        kept = {self._members[position] for position in positions}
        for member in self._members:
            picture = self._pictures[member]
            if member in kept:
                self.encoded[member] = picture.encode()
                (self.with_changed_alpha.add if picture.alpha_changed else self.with_changed_alpha.discard)(member)
            picture.unload()
        return [member for member in kept if self._pictures[member].has_grown(self.encoded[member])]

    def coarsest_steps(self, carriers: int) -> np.ndarray:
        return np.array([picture.coarsest_step(carriers) for picture in self._pictures])

    def is_lossy(self, member: int) -> bool:
        return self._pictures[member].lossy


class StackBatch(PictureBatch):
    """Stacks on the backend's device, which are never written to. Each attempt goes straight into `results`."""

    def __init__(self, backend: Backend, stacks: Sequence[Stack]) -> None:
        super().__init__(backend, stack_shapes(stacks))
        self._stacks = stacks
        self._places = [(number, index) for number, stack in enumerate(stacks) for index in range(len(stack.pixels))]
        self.results = [backend.xp.empty(stack.pixels.shape, np.uint8) for stack in stacks]

    def load(self, members: Sequence[int], efforts: Sequence[int]) -> Planes:
        self._current = self._stacks
        self._outs = self.results
        if len(members) < len(self.shapes):
            parts = [(number, slice(index, index + 1)) for number, index in map(self._places.__getitem__, members)]
            self._current = [
                Stack(self._stacks[number].pixels[at], self._stacks[number].planar) for number, at in parts
            ]
            self._outs = [self.results[number][at] for number, at in parts]
        self._loaded = self._shown = self._backend.stack_luma(self._current)
        return self._loaded

    def apply(self, wanted: Planes, rounding: Rounding) -> Planes:
        is_first = self._shown is self._loaded
        self._shown, errors = self._backend.recolour_with_errors(
            self._current, self._shown, wanted, rounding.exact, self._outs
        )
        self._errors = errors if is_first else None
        self._current = [Stack(out, stack.planar) for out, stack in zip(self._outs, self._current, strict=True)]
        return self._shown

    def squared_errors(self, original: Planes, shown: Planes) -> Array:
        return super().squared_errors(original, shown) if self._errors is None else self._errors

    def keep(self, positions: Sequence[int]) -> list[int]:
        """They are in place already."""
        return []

    def restore(self, member: int) -> None:
        """Put back a picture that could not be marked."""
        number, index = self._places[member]
        self.results[number][index] = self._stacks[number].pixels[index]
