"""What the native and CUDA backends share: their kernels have the same names and arguments."""

from __future__ import annotations

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from gpuwm.arrays import Array, Table
from gpuwm.backends.base import (
    Backend,
    PlannedTiles,
    Quantiser,
    Stack,
    Survey,
    block_planes,
    node_shapes,
    reduced_shapes,
    stack_shapes,
    wall_clock,
)
from gpuwm.backends.declarations import Parameter, check_arguments
from gpuwm.backends.planes import HEAD_RUN, Heads, Plane, Planes, Shape, stored_head_rows
from gpuwm.backends.reference.fourier import BINS, FOURIER
from gpuwm.backends.reference.heads import taps_table
from gpuwm.backends.reference.lattice import CLIMBED, GUESSES, SPECTRUM_CELL
from gpuwm.backends.reference.texture import REGION, TEXTURES, WINDOW
from gpuwm.backends.tables import (
    CARRIERS,
    CHIPS,
    FREQUENCIES,
    HEADER_BASIS,
    HEADER_SCALES,
    HEADER_STEPS,
    MESH,
    PILOT,
    SLOTS,
    TILE,
    WEIGHTS,
    basis,
)
from gpuwm.coding.codes import Code, bch
from gpuwm.coding.flips import solution_table


@dataclass
class Meter:
    seconds: float = 0.0
    waited: float = 0.0  # the part of that in which the host only waited for kernels
    bytes_up: int = 0
    bytes_down: int = 0
    launches: list[tuple[str, Callable[[], float]]] = field(default_factory=list)  # the time is known once all is done

    def by_kernel(self) -> dict[str, float]:
        """Return each kernel's seconds, the longest first."""
        totals: dict[str, float] = defaultdict(float)
        for name, seconds in self.launches:
            totals[name] += seconds()
        return dict(sorted(totals.items(), key=lambda each: -each[1]))


Threads = Callable[[Plane], Any]  # for each picture, given a Plane whose fields are columns
THREADS = 128  # in a block, on a GPU. A step with so many items gives each row a block
_VOTERS = 8  # see kernels/steps/votes.h
_BY_FREQUENCY = Table(basis(FREQUENCIES), np.float64)
_WEIGHTS = Table(WEIGHTS)
_BY_PIXEL = Table(np.pad(basis(FREQUENCIES), ((0, 2), (0, 0))).T, np.float64)


def blocks_of(plane: Plane) -> int:
    return plane.grid[0] * plane.grid[1]


@cache
def runs_of(rows: int) -> Threads:
    """A thread for 8 columns of so many rows."""
    return lambda plane: plane.stride // 8 * -(-plane.height // rows)


@cache
def spans_of(columns: int) -> Threads:
    """A thread for so many columns of one row."""
    return lambda plane: plane.width // columns * plane.height


def quarter_runs(plane: Plane) -> int:
    return plane.stride // 4 * plane.height


@cache
def tile_runs(parts: int) -> Threads:
    return lambda plane: np.full_like(plane.width, parts * TILE * TILE // 8)


def head_runs(plane: Plane) -> int:
    return HEAD_RUN * plane.grid[0]


def stored_heads(plane: Plane) -> int:
    return plane.stride * stored_head_rows(plane.height)


class CompiledBackend(Backend):
    kernels: dict[str, list[Parameter]]
    _meter: Meter | None = None

    def metered(self, work: Callable[[], object]) -> Meter:
        """Run some work and count its costs. No other thread may use the backend meanwhile."""
        self._meter = meter = Meter()

        def clocked() -> None:
            meter.seconds = wall_clock(work)

        try:
            self.stopwatch(clocked)
        finally:
            self._meter = None
        return meter

    @abstractmethod
    def _launch(self, name: str, planes: Planes, threads: Threads, arguments: tuple[Any, ...]) -> None: ...

    @abstractmethod
    def _launch_step(self, name: str, rows: int, items: int, arguments: tuple[Any, ...]) -> None: ...

    @abstractmethod
    def _address(self, array: Array) -> int: ...

    def _run(self, name: str, planes: Planes, threads: Threads, *arguments: Any) -> None:
        self._launch(name, planes, threads, self._checked(name, arguments))

    def step(self, name: str, rows: int, items: int, *arguments: Any) -> None:
        self._launch_step(name, rows, items, self._checked(name, arguments))

    def _checked(self, name: str, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        """A kernel's first two arguments say what it goes over, and come from the launch."""
        check_arguments(name, self.kernels[name][2:], arguments, self.xp.ndarray)
        return arguments

    def stack_luma(self, stacks: Sequence[Stack]) -> Planes:
        planes = self.empty(stack_shapes(stacks))
        self._on_pixels("stack_luma", planes, self._stored(planes, stacks, ()))
        return planes

    def _recolour(
        self, stacks: Sequence[Stack], wanted: Planes, exact: bool, outs: Sequence[Array], *more: Array
    ) -> Planes:
        expect([out.shape for out in outs], [each.pixels.shape for each in stacks])
        expect(wanted.shapes, stack_shapes(stacks))
        shown = self._like(wanted)
        self._on_pixels("recolour", wanted, self._stored(wanted, stacks, outs), int(exact), shown.data, *more)
        return shown

    def _on_pixels(self, name: str, planes: Planes, stored: np.ndarray, *arguments: Any) -> None:
        self._run(name, planes, runs_of(4), planes.data, stored, *arguments)

    def _stored(self, planes: Planes, stacks: Sequence[Stack], outs: Sequence[Array]) -> np.ndarray:
        """Return a row for each picture; see `Stored` in kernels/colour.h."""
        arrays = [stack.pixels for stack in stacks] + list(outs)
        if not all(each.dtype == np.uint8 and each.flags.c_contiguous for each in arrays):
            raise TypeError("kernels stack_luma and recolour take contiguous uint8 pixels")
        addresses = list(map(self._address, arrays))
        layout = planes.layout
        rows: list[int] = []
        for (pixels, planar), start, target in zip(stacks, addresses, addresses[-len(stacks) :], strict=False):
            shape = pixels.shape
            _, width, height, _, _ = layout[len(rows) // 5]
            steps = (shape[1], 1, height * width) if planar else (shape[3], shape[3], 1)
            size = height * width * steps[0]
            for index in range(shape[0]):
                rows += start + index * size, target + index * size, *steps
        return np.fromiter(rows, np.int64, len(rows)).reshape(-1, 5)

    def squared_error(self, planes: Planes, others: Planes) -> Array:
        expect(planes.shapes, others.shapes)
        sums = self.xp.zeros(len(planes), np.int64)
        self._run("squared_error", planes, runs_of(8), planes.data, self.upload_table(others.table), others.data, sums)
        return sums

    def read_blocks(self, planes: Planes, quantiser: Quantiser, targets: Array) -> tuple[Array, Array]:
        words, syndromes = (self.xp.empty(planes.block_count, np.int32) for _ in range(2))
        arguments = self._block_arguments(planes, quantiser, targets)
        self._run("read_blocks", planes, blocks_of, planes.data, *arguments, targets, words, syndromes)
        return words, syndromes

    def _write_blocks(
        self, planes: Planes, quantiser: Quantiser, targets: Array, by_syndrome: bool, marked: Planes, threads: Threads
    ) -> Planes:
        patterns = solution_table(quantiser.code, self.xp) if by_syndrome else targets
        choices = patterns.shape[1] if by_syndrome else 0
        arguments = self._block_arguments(planes, quantiser, targets)
        self._run("write_blocks", marked, threads, planes.data, *arguments, patterns, choices, targets, marked.data)
        return marked

    def carriers(self, planes: Planes) -> Array:
        carriers = self.xp.empty((CARRIERS, planes.block_count), np.int16)
        self._run("carriers", planes, blocks_of, planes.data, planes.block_count, carriers)
        return carriers

    def carrier_syndromes(self, planes: Planes, quantiser: Quantiser, carriers: Array) -> Array:
        expect(carriers.shape, (CARRIERS, planes.block_count))
        syndromes = self.xp.empty(planes.block_count, np.int32)
        arguments = self._block_arguments(planes, quantiser, syndromes)
        self._run("carrier_syndromes", planes, blocks_of, carriers, planes.block_count, *arguments, syndromes)
        return syndromes

    def add_carriers(self, planes: Planes, changes: Array) -> Planes:
        expect(changes.shape, (CARRIERS, planes.block_count))
        changed = Planes(planes.data.copy(), planes.layout)
        self._run("add_carriers", changed, blocks_of, changed.data, planes.block_count, changes)
        return changed

    def header_votes(self, planes: Planes, walks: np.ndarray, slots: np.ndarray, dither: Table) -> Array:
        xp = self.xp
        votes = self.xp.zeros((len(walks) * len(HEADER_STEPS), SLOTS), np.int32)
        tables = self.upload(walks), self.upload(slots), dither.on(xp), HEADER_BASIS.on(xp), HEADER_SCALES.on(xp)
        self.step("header_votes", len(walks), int(walks[:, -1].max()), planes.data, *tables, votes)
        return votes

    def payload_votes(self, symbols: Array, bits: int, ballots: np.ndarray, slots: np.ndarray) -> Array:
        votes = self.xp.zeros((int(ballots[:, -1].sum()), SLOTS), np.int32)
        tables = map(self.upload, (ballots, slots))
        self.step(
            "payload_votes", len(ballots), _VOTERS * PILOT * int(ballots[:, -1].max()), symbols, bits, *tables, votes
        )
        return votes

    def wrong_blocks(self, words: Array, carried: Array, targets: Array) -> Array:
        expect((words.shape, carried.shape), (targets.shape, targets.shape))
        wrong = self.xp.empty(-(-len(targets) // 8), np.uint8)
        self.step("wrong_blocks", 1, len(wrong), words, carried, targets, len(targets), wrong)
        return wrong

    def transform_blocks(self, values: Array, columns: int, is_inverse: bool) -> Array:
        results = self.xp.empty(values.shape, np.float32)
        self.step("transform_blocks", values.size // (64 * columns or 1), columns, values, int(is_inverse), results)
        return results

    def word_syndromes(self, code: Code, words: Array) -> Array:
        expect(words.shape[1:], (code.n,))
        syndromes = self.xp.empty(len(words), np.int32)
        self.step("word_syndromes", len(words), 1, words, code.n, code.columns.on(self.xp), syndromes)
        return syndromes

    def correct_words(self, soft: Array) -> Array:
        expect(soft.shape[-1], SLOTS)
        words = self.xp.empty((*soft.shape[:-1], 2), np.uint64)
        self.step("correct_words", soft.size // SLOTS, THREADS, soft, _decoder().on(self.xp), words)
        return words

    def chase_words(self, soft: Array, orders: Array, listed: int, doubtful: int) -> Array:
        expect((soft.shape[1:], orders.shape), ((SLOTS,), (len(soft), PILOT)))
        words = self.xp.empty((len(soft), 1 << listed, 3), np.uint64)
        self.step("chase_words", len(soft), 1 << listed, soft, orders, listed, doubtful, _decoder().on(self.xp), words)
        return words

    def reduce(self, planes: Planes, factors: Sequence[int]) -> Planes:
        reduced = self.empty(reduced_shapes(planes, factors))
        arguments = self.upload_table(planes.table), planes.data, self.upload_table(np.array(factors, np.int32))
        self._run("reduce", reduced, quarter_runs, reduced.data, *arguments)
        return reduced

    def warp(self, planes: Planes, meshes: np.ndarray, shapes: Sequence[Shape]) -> Planes:
        side = meshes.shape[1]
        expect((meshes.shape, len(planes)), ((len(shapes), side, side, 2), len(shapes)))
        expect(max(map(max, shapes)) <= MESH * (side - 1), True)
        warped = self.empty(shapes)
        table = self.upload_table(planes.table)
        self._run("warp", warped, runs_of(1), warped.data, table, planes.data, side, self.upload(meshes))
        return warped

    def residuals(self, planes: Planes) -> Planes:
        self._run("residuals", planes, runs_of(8), planes.data, (out := self._like(planes)).data)
        return out

    def fold_residuals(self, planes: Planes) -> Array:
        tiles = self.xp.zeros((len(planes), 4, TILE, TILE), np.int32)
        self._run("fold_residuals", planes, tile_runs(4), planes.data, tiles)
        return tiles

    def on_canvas(self, planes: Planes, canvas: Shape, least_count: int = 0) -> Array:
        expect(bool((planes.table[:, 2:0:-1] <= canvas).all()), True)
        canvases = self.xp.zeros((max(len(planes), least_count), *canvas), np.float32)
        self._run("on_canvas", planes, spans_of(8), planes.data, *canvas, canvases)
        return canvases

    def fingerprints(self, working: Planes, seeds: np.ndarray) -> Planes:
        expect(seeds.shape, (len(working), 3))
        nodes = self.empty(node_shapes(working), np.int16)
        self._run("fingerprints", nodes, spans_of(32), self.upload(seeds), nodes.data)
        return nodes

    def add_tiles(self, planes: Planes, sizings: np.ndarray, tiles: Array, nodes: Planes, gains: Planes) -> Planes:
        expect(np.array_equal(nodes.table, gains.table), True)
        expect((tiles.shape, sizings.shape), ((len(planes), TILE, TILE), (len(planes), 2)))
        expect(bool((nodes.table[:, 1:3] > planes.table[:, 1:3] // sizings[:, :1] // 4 + 2).all()), True)
        self._add_tiles(planes, sizings, tiles, nodes, gains, (marked := self._like(planes)).data)
        return marked

    @abstractmethod
    def _add_tiles(
        self, planes: Planes, sizings: np.ndarray, tiles: Array, nodes: Planes, gains: Planes, out: Array
    ) -> None: ...

    def working_changes(self, shapes: Sequence[Shape], tiles: Array, nodes: Planes, gains: Planes) -> Planes:
        changes = self.empty(shapes, np.int16)
        pattern = tiles, self.upload_table(nodes.table), nodes.data, gains.data
        self._run("working_changes", changes, runs_of(4), *pattern, changes.data)
        return changes

    def survey_heads(self, heads: Heads, gain_table: Table) -> Survey:
        planes, xp = heads.planes, self.xp
        sizes = block_planes(xp, heads)
        chips, powers = self._fold_heads(heads, planes.data, sizes)
        gains = Planes(xp.empty(sizes.data.size, np.int16), sizes.layout)
        sums = xp.zeros((len(planes), 64, 2), np.int64)
        source = self.upload_table(heads.quantisations), planes.data, self.upload_table(sizes.table), sizes.data
        self._run("head_gains", planes, head_runs, *source, _WEIGHTS.on(xp), gain_table.on(xp), gains.data, sums)
        return Survey(chips, gains, sums, powers=powers)

    def fold_heads(self, heads: Heads, marked: Array) -> Array:
        return self._fold_heads(heads, marked, None)[0]

    def _fold_heads(self, heads: Heads, marked: Array, sizes: Planes | None) -> tuple[Array, Array]:
        planes = heads.planes
        count = len(heads.planes)
        expect(marked.shape, planes.data.shape)
        zeros = self.xp.zeros(count * (CHIPS + 64), np.int64)
        chips = zeros[64 * count :].reshape(count, 1, CHIPS)
        powers = zeros[: 64 * count].reshape(count, 64)
        source = self.upload_table(heads.quantisations), planes.data, marked, _WEIGHTS.on(self.xp)
        kept = planes if sizes is None else sizes
        outs = chips, powers, int(sizes is not None), self.upload_table(kept.table), kept.data
        self._run("fold_heads", planes, blocks_of, *source, *outs)
        return chips, powers

    def mark_heads(
        self, heads: Heads, sizings: np.ndarray, chips: Array, values: Planes, gains: Planes, dither: Table, out: Array
    ) -> Array:
        planes, xp = heads.planes, self.xp
        expect((out.shape, chips.shape), (planes.data.shape, (len(planes), 8, FREQUENCIES, HEAD_RUN)))
        markings, taps = self._markings(heads, sizings, is_reducing=False)
        grids = self.upload_table(np.concatenate([values.table, gains.table], axis=1))
        errors = xp.zeros(len(planes), np.int64)
        change = taps, chips, grids, values.data, gains.data, dither.on(xp)
        self._run("mark_heads", planes, stored_heads, markings, planes.data, *change, out, errors)
        return errors

    def _markings(self, heads: Heads, sizings: np.ndarray, is_reducing: bool) -> tuple[Array, Array]:
        """Return the rows of `HeadMarking`, and the taps for their factors."""
        markings = self.upload_table(np.concatenate([heads.quantisations, sizings], axis=1))
        return markings, taps_table(is_reducing, int(sizings[:, 0].max())).on(self.xp)

    def tile_chips(self, tiles: Array) -> Array:
        expect(tiles.shape[2:], (TILE, TILE))
        chips = self.xp.empty((*tiles.shape[:2], CHIPS), np.int64)
        self.step("tile_chips", chips.size // CHIPS, THREADS, tiles, _BY_PIXEL.on(self.xp), chips)
        return chips

    def slot_sums(self, keyed: Table, chips: Array, is_even: np.ndarray) -> Array:
        count, parts = chips.shape[:2]
        expect(is_even.shape, (count,))
        sums = self.xp.empty((count, kinds := parts + (parts > 1), SLOTS), np.int32)
        flags = self.upload_table(is_even.astype(np.uint8))
        self.step("slot_sums", count * kinds, THREADS, chips, parts, keyed.on(self.xp), flags, sums)
        return sums

    def plan_tiles(
        self, keyed: Table, survey: Survey, limits: np.ndarray, words: np.ndarray, draws: bool
    ) -> PlannedTiles:
        xp = self.xp
        count = len(survey.chips)
        expect((limits.shape, words.shape), ((count, 5 + FREQUENCIES + SLOTS), (count, PILOT)))
        planned = PlannedTiles(
            chips=xp.empty((count, 8, FREQUENCIES, HEAD_RUN), np.int16),
            tiles=xp.empty((count if draws else 1, TILE, TILE), np.int16),
            notes=xp.empty((count, SLOTS + 5), np.int64),
        )
        mark = keyed.on(xp), self.upload(limits), self.upload(words), _BY_FREQUENCY.on(xp)
        self.step("plan_tiles", count, THREADS, survey.chips, survey.sums, *mark, int(draws), *planned)
        return planned

    def align_tiles(self, tiles: Array, pilots: Table, hints: np.ndarray) -> Array:
        expect((tiles.shape[1] in (1, 4), tiles.shape[2:], hints.shape), (True, (TILE, TILE), (len(tiles), 3)))
        xp = self.xp
        alignments = self.xp.empty((len(tiles), 4), np.float32)
        tables = FOURIER.on(xp), pilots.on(xp), self.upload(hints)
        self.step("align_tiles", len(tiles), THREADS, tiles, tiles.shape[1], *tables, alignments)
        return alignments

    def upright_tiles(self, tiles: Array, gains: np.ndarray, orientations: np.ndarray) -> Array:
        expect((tiles.shape, gains.shape), ((len(orientations), 4, TILE, TILE), (len(tiles), BINS, 2)))
        turned = self.xp.empty(tiles.shape, np.float32)
        tables = FOURIER.on(self.xp), self.upload(gains), self.upload(orientations)
        self.step("upright_tiles", 2 * len(tiles), THREADS, tiles, *tables, turned)
        return turned

    def equalise_tiles(self, tiles: Array, patterns: Table) -> tuple[Array, Array]:
        expect((tiles.shape[1] in (1, 4), tiles.shape[2:]), (True, (TILE, TILE)))
        xp = self.xp
        count = len(tiles)
        bands, matched, soft = (xp.empty((count, *each), np.float32) for each in ((BINS, 2), (BINS, 2), (SLOTS,)))
        self.step("tile_spectra", count, THREADS, tiles, tiles.shape[1], FOURIER.on(xp), bands)
        self.step("equalise_tiles", count, THREADS, bands, patterns.on(xp), soft, matched)
        return soft, matched

    def match_patches(self, residuals: Planes, grid: Shape, patterns: Array, reach: int) -> Array:
        expect((patterns.shape, 0 <= reach < TILE // 2), ((len(residuals), BINS, 2), True))
        down = grid[0]
        pairs = -(-grid[1] // 2)
        matches = self.xp.zeros((len(residuals), down, 2 * pairs, (2 * reach + 1) ** 2 + 1), np.float32)
        planes = self.upload_table(residuals.table), residuals.data, down, pairs
        rows = len(residuals) * down * pairs
        self.step("match_patches", rows, THREADS, *planes, FOURIER.on(self.xp), patterns, reach, matches)
        return matches[:, :, : grid[1]]

    def best_shifts(self, matches: Array, reach: int, expectations: np.ndarray) -> Array:
        *patches, count = matches.shape
        expect((count, expectations.shape), ((2 * reach + 1) ** 2 + 1, (*patches, 2)))
        shifts = self.xp.empty((*patches, 4), np.float32)
        arguments = self.xp.ascontiguousarray(matches), reach, self.upload(expectations), shifts
        self.step("best_shifts", shifts.size // 4, 1, *arguments)
        return shifts

    def texture_residuals(self, planes: Planes, inverses: np.ndarray) -> Planes:
        expect(inverses.shape, (len(planes), TEXTURES, WINDOW**2, WINDOW**2))
        down, across = (-(-np.max(planes.shapes, axis=0) // REGION)).tolist()
        out = self._like(planes)
        table = self.upload_table(planes.table)
        arguments = table, planes.data, down, across, self.upload(inverses), out.data
        self.step("texture_residuals", len(planes) * down * across, THREADS, *arguments)
        return out

    def straight_edges(self, planes: Planes) -> Array:
        edges = self.xp.empty((len(planes), 4, 3), np.int32)
        self.step("straight_edges", 4 * len(planes), THREADS, self.upload_table(planes.table), planes.data, edges)
        return edges

    def flatten_spectra(self, spectra: Array, passband: Table) -> Array:
        down, across = (side // SPECTRUM_CELL for side in spectra.shape[1:])
        expect((spectra.shape[1:], passband.host.shape), ((down * SPECTRUM_CELL, across * SPECTRUM_CELL),) * 2)
        xp = self.xp
        sums = xp.empty((len(spectra), 2, down, across), np.float32)
        powers = xp.empty(spectra.shape, np.float32)
        arguments = spectra.view(np.float32), down, across, passband.on(xp), sums, powers
        self.step("flatten_spectra", len(spectra), THREADS, *arguments)
        return powers

    def best_lattices(self, lags: Array, bounds: np.ndarray) -> Array:
        expect((bounds.shape, lags.shape[1] >= 16 and lags.shape[2] >= 32), ((len(lags), 7), True))
        lattices = self.xp.empty((len(lags), CLIMBED, 5), np.float32)
        tables = self.upload_table(bounds), GUESSES.on(self.xp)
        self.step("best_lattices", len(lags), THREADS, lags, *lags.shape[1:], *tables, lattices)
        return lattices

    def _like(self, planes: Planes) -> Planes:
        return Planes(self.xp.empty(planes.data.size, np.uint8), planes.layout)

    def _block_arguments(self, planes: Planes, quantiser: Quantiser, targets: Array) -> tuple[Any, ...]:
        code, dither, steps = quantiser
        expect((targets.shape, steps.shape), ((planes.block_count,), (len(planes), 2)))
        return code.n, self.upload_table(steps), dither.on(self.xp), code.columns.on(self.xp)


@cache
def _decoder() -> Table:
    """See `Decoder` in kernels/steps/words.h."""
    code = bch(127, 3)
    tables = code.field.log, code.field.inverse, code.field.square_root, code.field.cubic, code.field.product
    return Table(np.concatenate([code.columns.host, [0], *(table.host.ravel() for table in tables)]))


def expect(given: object, expected: object) -> None:
    if given != expected:
        raise ValueError(f"a kernel was given shapes {given}, not {expected}")
