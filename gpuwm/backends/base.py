"""The interface that every backend fills. All results but `whiten`'s floats are integers, and equal."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from gpuwm.backends.planes import Planes, Shape, lay_out
from gpuwm.bch.arrays import Array, Table
from gpuwm.bch.codes import Code


class Quantiser(NamedTuple):
    code: Code
    dither: Table  # of DITHER_SHAPE
    steps: np.ndarray  # (pictures, 2) int32: for payload and header blocks, in sixteenths of a level


class Survey(NamedTuple):
    tiles: Array  # (pictures, 64, 64) int32: what `fold` gives
    gains: Array  # uint8, one for each block
    sums: Array  # (pictures, 64, 2) int64: gain^2 and gain * weight, over the repeats of each block of the tile


class Backend(ABC):
    name: str
    detail: str
    xp: Any = np
    devices = 0

    @property
    def fft(self) -> Any:
        import scipy.fft

        return scipy.fft

    def lane(self, device: int = 0) -> AbstractContextManager[None]:
        """Give the calling thread a device and a stream of its own."""
        return nullcontext()

    def batch_pixels(self, lanes: int = 1) -> int:
        """How many pixels a batch should have when `lanes` batches share the device."""
        return 4_000_000

    def stopwatch(self, work: Callable[[], object]) -> float:
        """Return the seconds that some work takes, by the device's own clock."""
        return wall_clock(work)

    def upload(self, array: np.ndarray) -> Array:
        return array

    def download(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def empty(self, shapes: Sequence[Shape], dtype: type = np.uint8) -> Planes:
        layout, size = lay_out(shapes)
        return Planes(self.xp.empty(size, dtype), layout)

    def staged(self, shapes: Sequence[Shape]) -> Planes:
        """Return planes in host memory, to be filled and then passed to `to_device`."""
        layout, size = lay_out(shapes)
        return Planes(self._staging(size), layout)

    def to_device(self, staged: Planes) -> Planes:
        return Planes(self.upload(staged.data), staged.layout)

    def pack(self, lumas: Sequence[np.ndarray]) -> Planes:
        staged = self.staged([luma.shape for luma in lumas])
        for index, luma in enumerate(lumas):
            staged[index][...] = luma
        return self.to_device(staged)

    def unpack(self, planes: Planes) -> list[np.ndarray]:
        on_host = Planes(self.download(planes.data), planes.layout)
        return [on_host[index] for index in range(len(planes))]

    def _staging(self, size: int) -> np.ndarray:
        return np.empty(size, np.uint8)

    @abstractmethod
    def stack_luma(self, pixels: Array, planar: bool) -> Planes:
        """Return the luma of a contiguous uint8 stack: NCHW if `planar`, else NHWC."""

    @abstractmethod
    def recolour(self, pixels: Array, planar: bool, wanted: Planes, exact: bool, out: Array) -> Planes:
        """Move a stack toward the wanted luma, into `out`, which may be itself. Return the luma that it then has.

        All channels move alike. If `exact`, channels that clip leave their share to the others.
        """

    @abstractmethod
    def squared_error(self, planes: Planes, others: Planes) -> Array: ...

    @abstractmethod
    def read_blocks(self, planes: Planes, quantiser: Quantiser, targets: Array) -> tuple[Array, Array]:
        """Return each block's host bits and their syndrome. Of `targets`, only the header flag counts."""

    @abstractmethod
    def write_blocks(self, planes: Planes, quantiser: Quantiser, targets: Array, by_syndrome: bool) -> Planes:
        """Give each block its target, as its syndrome or else as its word."""

    @abstractmethod
    def carriers(self, planes: Planes) -> Array:
        """Return (31, blocks) int16 coefficients. This and the next two are the stages that the two above fuse."""

    @abstractmethod
    def carrier_syndromes(self, planes: Planes, quantiser: Quantiser, carriers: Array) -> Array: ...

    @abstractmethod
    def add_carriers(self, planes: Planes, changes: Array) -> Planes:
        """Add the inverse DCT of (31, blocks) int16 changes, each within +-2^11."""

    @abstractmethod
    def reduce(self, planes: Planes, factors: Sequence[int]) -> Planes:
        """Shrink each plane by averaging squares of its factor."""

    @abstractmethod
    def warp(self, planes: Planes, warps: np.ndarray, shapes: Sequence[Shape]) -> Planes:
        """Resample: one new plane for each row of `warps` (see `Warp` in kernels/identity.h)."""

    @abstractmethod
    def whiten(self, planes: Planes, canvas: Shape) -> Array:
        """Return the whitened planes as float32, each in the corner of a canvas of zeros."""

    @abstractmethod
    def fold(self, planes: Planes) -> Array:
        """Whiten each plane and sum it into one tile."""

    @abstractmethod
    def survey(self, planes: Planes, gain_table: Table) -> Survey:
        """Fold, and give each block the gain that its texture can hide."""

    @abstractmethod
    def fingerprints(self, working: Planes, seeds: np.ndarray) -> Planes:
        """Return each plane's int16 nodes, from its row of uint64 seeds; see kernels/fingerprint.h."""

    @abstractmethod
    def add_tiles(
        self, planes: Planes, working: Planes, factors: Sequence[int], tiles: Array, nodes: Planes, gains: Array
    ) -> Planes:
        """Repeat each int16 tile over its working plane, join its fingerprint, apply the gains, enlarge, and add."""


def wall_clock(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def stack_shapes(pixels: Array, planar: bool) -> list[Shape]:
    return [pixels.shape[2:] if planar else pixels.shape[1:3]] * len(pixels)


def node_shapes(working: Planes) -> list[Shape]:
    """Whole runs of nodes, which reach past the last tile."""
    return [(height // 4 + 3, (width // 4 + 49) // 32 * 32) for height, width in working.shapes]


def reduced_shapes(planes: Planes, factors: Sequence[int]) -> list[Shape]:
    return [(height // f, width // f) for (height, width), f in zip(planes.shapes, factors, strict=True)]
