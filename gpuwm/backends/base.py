"""The interface that every backend fills. Results in integers are equal on all of them."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from gpuwm.arrays import Array, Table
from gpuwm.backends.planes import Heads, Planes, Shape, lay_out, with_spare_runs
from gpuwm.coding.codes import Code

# Families of kernels, each of which a device must get right before it is given such work.
MARKING = "marking"
ALIGNING = "aligning"
SEARCH = "search"
FOR_MARKING = (MARKING,)
FOR_READING = (MARKING, ALIGNING, SEARCH)


class Quantiser(NamedTuple):
    code: Code
    dither: Table  # of DITHER_SHAPE
    steps: np.ndarray  # (pictures, 2) int32: for payload and header blocks, in sixteenths of a level


class Stack(NamedTuple):
    """Contiguous uint8 pictures of one size."""

    pixels: Array
    planar: bool  # NCHW, or else NHWC


class Survey(NamedTuple):
    chips: Array  # (pictures, 1, 896) int64: what `tile_chips` gives for the folded picture
    gains: Planes  # int16 in 1/32 of a level: at the nodes of the fingerprint, or from heads, for each whole block
    sums: Array  # (pictures, 64, 2) int64: gain^2 and gain * weight, over the repeats of each block of the tile
    tiles: Array = None  # from pixels: (pictures, 64, 64) int32, as `fold` gives them
    powers: Array = None  # from heads: (pictures, 64) int64, the energy of the chips before they are folded


class PlannedTiles(NamedTuple):
    chips: Array  # (pictures, 8, 14, 16) int16 in 1/512: by block row, chip and block column, twice over
    tiles: Array  # (pictures, 64, 64) int16 in 1/512, if they were drawn
    notes: Array  # the table of `TileNotes` in reference/tile.py


class Backend(ABC):
    name: str
    detail: str
    xp: Any = np
    devices = 0
    is_exclusive = False  # whether a device takes one process only
    cpu_level: str | None = None  # of the native code that it uses; by default, the best

    def fault_in(self, family: str) -> str | None:
        """Say why a family of kernels cannot be trusted on the current device, if that is so."""
        return None

    def stream(self, device: int = 0) -> AbstractContextManager[None]:
        """Give the calling thread a device and a stream of its own."""
        return nullcontext()

    def batch_pixels(self, streams: int = 1) -> int:
        """How many pixels a batch should have when `streams` batches share the device."""
        return 6_000_000

    def transform_pixels(self) -> int:
        """How many pixels to take through an FFT at once. A CPU does best on what fits its cache."""
        return 500_000

    def transform_shape(self, least: Shape) -> Shape:
        """Return the shape of an FFT that has room for `least`, which is a quick one already."""
        return least

    def release_memory(self, all_of_it: bool = True) -> None:  # noqa: B027
        """Give back to the device what no array holds; or unless `all_of_it`, only if it is over the user's cap."""

    def resident_pixels(self) -> int:
        """How many pixels a batch should have if they are on the device already."""
        return self.batch_pixels()

    def stopwatch(self, work: Callable[[], object]) -> float:
        """Return the seconds that some work takes, by the device's own clock."""
        return wall_clock(work)

    def upload(self, array: np.ndarray) -> Array:
        return array

    def upload_table(self, table: np.ndarray) -> Array:
        """For a small table of shapes and places that nothing writes to. A device may have it already."""
        return self.upload(table)

    def download(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def download_all(self, *arrays: Array) -> list[np.ndarray]:
        """A device is waited for only once."""
        return list(map(self.download, arrays))

    def taken(self, array: Array, rows: Sequence[int]) -> Array:
        """Return some rows, in rising order, as a contiguous array."""
        return (
            self.xp.ascontiguousarray(array)
            if len(rows) == len(array)
            else array.take(self.upload(np.array(rows)), axis=0)
        )

    def hand_over(self, array: Array) -> np.ndarray:
        """Download into ordinary memory, for a caller who may keep it."""
        return self.download(array)

    def empty(self, shapes: Sequence[Shape], dtype: type = np.uint8) -> Planes:
        layout, size = lay_out(tuple(shapes))
        return Planes(self.xp.empty(size, dtype), layout)

    def staged(self, shapes: Sequence[Shape]) -> Planes:
        """Return planes in host memory, to be filled and then passed to `to_device`."""
        layout, size = lay_out(tuple(shapes))
        return Planes(self.pinned(size), layout)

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

    def pinned(self, size: int) -> np.ndarray:
        """Return bytes of host memory, of the kind that goes to the device fastest."""
        return np.empty(size, np.uint8)

    @abstractmethod
    def stack_luma(self, stacks: Sequence[Stack]) -> Planes: ...

    @abstractmethod
    def recolour(self, stacks: Sequence[Stack], wanted: Planes, exact: bool, outs: Sequence[Array]) -> Planes:
        """Move stacks toward the wanted luma, into `outs`, which may be themselves. Return their luma then.

        All channels move alike. If `exact`, channels that clip leave their share to the others.
        """

    def recolour_with_errors(
        self, stacks: Sequence[Stack], before: Planes, wanted: Planes, exact: bool, outs: Sequence[Array]
    ) -> tuple[Planes, Array]:
        """Also return the `squared_error` against their luma `before`, which a GPU gets in the same pass."""
        shown = self.recolour(stacks, wanted, exact, outs)
        return shown, self.squared_error(before, shown)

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
    def header_votes(self, planes: Planes, walks: np.ndarray, slots: np.ndarray, dither: Table) -> Array:
        """Return 128 soft bits for each walk and each header step; see kernels/steps/votes.h."""

    @abstractmethod
    def payload_votes(self, symbols: Array, bits: int, ballots: np.ndarray, slots: np.ndarray) -> Array:
        """Return 128 soft bits for each word of each ballot, from every block's symbol of so many bits."""

    @abstractmethod
    def wrong_blocks(self, words: Array, carried: Array, targets: Array) -> Array:
        """Return a bit for each block that does not carry its target, the lowest first in each byte."""

    @abstractmethod
    def transform_blocks(self, values: Array, columns: int, is_inverse: bool) -> Array:
        """Between the float32 rows of a plane of so many blocks across, and its blocks of coefficients.

        Both are flat.
        """

    @abstractmethod
    def word_syndromes(self, code: Code, words: Array) -> Array:
        """Of (count, n) bits in uint8."""

    @abstractmethod
    def correct_words(self, soft: Array) -> Array:
        """Decode rows of 128 int32, negative for 1, as BCH(127,106,3). Each gives two uint64; bit 127 is failure."""

    @abstractmethod
    def chase_words(self, soft: Array, orders: Array, listed: int, doubtful: int) -> Array:
        """Return 2^listed words near each such row, each with its cost as a third uint64; see coding/decode.py."""

    @abstractmethod
    def reduce(self, planes: Planes, factors: Sequence[int]) -> Planes:
        """Shrink each plane by averaging squares of its factor."""

    @abstractmethod
    def warp(self, planes: Planes, meshes: np.ndarray, shapes: Sequence[Shape]) -> Planes:
        """Resample each plane through its square int32 mesh of (x, y); see kernels/identity.h."""

    @abstractmethod
    def residuals(self, planes: Planes) -> Planes:
        """Whiten with more care than `fold` takes, into bytes around mid-grey; see kernels/identity.h."""

    @abstractmethod
    def fold_residuals(self, planes: Planes) -> Array:
        """Sum each quarter of such planes into an int32 tile."""

    @abstractmethod
    def on_canvas(self, planes: Planes, canvas: Shape) -> Array:
        """Return such planes as float32, each in the corner of a canvas of zeros, less any last few columns."""

    @abstractmethod
    def fold(self, planes: Planes, parts: int = 1) -> Array:
        """Whiten each plane and sum it into one int32 tile, or with 4 `parts` each quarter: (planes, parts, 64, 64)."""

    @abstractmethod
    def tile_chips(self, tiles: Array) -> Array:
        """Return (planes, parts, 896) int64 chips of int32 tiles, by block and frequency, and scaled by 2^12."""

    @abstractmethod
    def slot_sums(self, keyed: Table, chips: Array, is_even: np.ndarray) -> Array:
        """Despread such chips into (planes, sums, 128) int32: of all parts together, and then of each.

        Where a plane `is_even`, all frequencies count alike.
        """

    @abstractmethod
    def plan_tiles(
        self, keyed: Table, survey: Survey, limits: np.ndarray, words: np.ndarray, draws: bool
    ) -> PlannedTiles:
        """Choose the chips that carry the words."""

    @abstractmethod
    def survey(self, planes: Planes, gain_table: Table) -> Survey:
        """Fold, and give each node the gain that its brightness and texture can hide."""

    @abstractmethod
    def fingerprints(self, working: Planes, seeds: np.ndarray) -> Planes:
        """Return each plane's int16 nodes, from its row of uint64 seeds; see kernels/fingerprint.h."""

    @abstractmethod
    def add_tiles(self, planes: Planes, sizings: np.ndarray, tiles: Array, nodes: Planes, gains: Planes) -> Planes:
        """Repeat each tile at the working size, join the fingerprint, apply the gains, enlarge, and add.

        `sizings` has an int32 row for each plane; see `Sizing` in kernels/identity.h.
        """

    @abstractmethod
    def working_changes(self, shapes: Sequence[Shape], tiles: Array, nodes: Planes, gains: Planes) -> Planes:
        """Return what `add_tiles` enlarges, as int16 in sixteenths of a level."""

    @abstractmethod
    def survey_heads(self, heads: Heads, gain_table: Table) -> Survey:
        """For pictures at their working size; see kernels/heads.h."""

    @abstractmethod
    def fold_heads(self, heads: Heads, marked: Array) -> Array:
        """Forecast the `tile_chips` of such pictures, once they have the heads in `marked`."""

    @abstractmethod
    def reduce_heads(self, heads: Heads, marked: Array, sizings: np.ndarray) -> Planes:
        """Forecast what `reduce` gives for larger ones."""

    @abstractmethod
    def mark_heads(
        self, heads: Heads, sizings: np.ndarray, chips: Array, values: Planes, gains: Planes, dither: Table, out: Array
    ) -> Array:
        """Write marked heads into `out`, and return int64 squared errors. See `HeadChange` in kernels/heads.h."""

    @abstractmethod
    def align_tiles(self, tiles: Array, pilots: Table, hints: np.ndarray) -> Array:
        """Find the pilot in (tiles, parts, 64, 64) int32. Each gives an `Alignment`; see kernels/steps/pilot.h."""

    @abstractmethod
    def upright_tiles(self, tiles: Array, gains: np.ndarray, orientations: np.ndarray) -> Array:
        """Pass int32 tiles of four parts through (tiles, BINS, 2) filters, and turn them. Return floats."""

    @abstractmethod
    def equalise_tiles(self, tiles: Array, patterns: Table) -> tuple[Array, Array]:
        """Return the soft bits and the matched band of each float tile; see kernels/steps/equaliser.h."""

    @abstractmethod
    def match_patches(self, residuals: Planes, grid: Shape, patterns: Array, reach: int) -> Array:
        """Correlate a grid of patches with each plane's band. Return (planes, *grid, shifts and then their spread)."""

    @abstractmethod
    def best_shifts(self, matches: Array, reach: int, expectations: np.ndarray) -> Array:
        """Given each patch's polarity and doubt, return the strength, x, y and spread of its best match."""

    @abstractmethod
    def texture_residuals(self, planes: Planes, inverses: np.ndarray) -> Planes:
        """Whiten through (planes, 7, 25, 25) inverse covariances; see kernels/steps/texture.h."""

    @abstractmethod
    def straight_edges(self, planes: Planes) -> Array:
        """Return an `Edge` for each side of each plane; see kernels/steps/edges.h."""

    @abstractmethod
    def plane_spectra(self, residuals: Planes, canvas: Shape, columns: int) -> Array:
        """Return the first columns of each plane's FFT, as `on_canvas` lays it out."""

    @abstractmethod
    def plane_lags(self, powers: Array, width: int, down: int) -> Array:
        """Return the first rows of the inverse FFT of the power of such columns. It does not divide."""

    @abstractmethod
    def flatten_spectra(self, spectra: Array, passband: Table) -> Array:
        """Return the power of complex spectra, as it stands out from its surroundings."""

    @abstractmethod
    def best_lattices(self, lags: Array, bounds: np.ndarray) -> Array:
        """Return four of `Lattice` for each plane's lags, which may be changed; see kernels/steps/lattice.h."""


def wall_clock(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def stack_shapes(stacks: Sequence[Stack]) -> list[Shape]:
    shapes: list[Shape] = []
    for pixels, planar in stacks:
        shape = pixels.shape
        shapes += [shape[2:] if planar else shape[1:3]] * shape[0]
    return shapes


def node_shapes(working: Planes) -> list[Shape]:
    """Whole runs of nodes, which reach past the last tile."""
    return [(height // 4 + 3, (width // 4 + 49) // 32 * 32) for height, width in working.shapes]


def reduced_shapes(planes: Planes, factors: Sequence[int] | np.ndarray) -> list[Shape]:
    heights, widths = planes.table[:, 2:0:-1].T // np.array(factors)
    return list(zip(heights.tolist(), widths.tolist(), strict=True))


def block_planes(xp: Any, heads: Heads) -> Planes:
    """Return empty int16 planes with a number for each whole block."""
    columns = heads.planes.layout.columns
    layout, size = with_spare_runs(columns.width // 8, columns.height // 8, columns.stride, columns.height // 8)
    return Planes(xp.empty(size, np.int16), layout)
