"""What the native and CUDA backends share: their kernels have the same names and arguments."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import gpuwm
from gpuwm.backends.base import Backend, Quantiser, node_shapes, reduced_shapes, stack_shapes
from gpuwm.backends.planes import Plane, Planes, Shape
from gpuwm.backends.tables import CARRIERS
from gpuwm.bch.arrays import Array
from gpuwm.bch.flips import solution_table

# The arguments after a kernel's table: "#" is a 64-bit integer, and a letter is NumPy's code for an
# array's elements. Neither ctypes nor CuPy checks any of it.
SIGNATURES = {
    "stack_luma": "BB###",
    "recolour": "BBB####B",
    "squared_error": "BqBq",
    "read_blocks": "B#iBiiii",
    "write_blocks": "B#iBii#i",
    "carriers": "B#h",
    "carrier_syndromes": "h##iBii",
    "add_carriers": "B#h",
    "reduce": "BqBi",
    "warp": "BqBq",
    "fingerprints": "Qh",
    "add_tiles": "BqihqhBB",
}
Threads = Callable[[Plane], int]


def pixels_of(plane: Plane) -> int:
    return plane.width * plane.height


def blocks_of(plane: Plane) -> int:
    return plane.grid[0] * plane.grid[1]


def package_file(name: str) -> Path | None:
    """Find a file that the build adds to the package. An editable install keeps it in another folder."""
    folders = [*gpuwm.__path__, str(Path(gpuwm.__file__).parents[1])]
    return next((path for folder in folders if (path := Path(folder, name)).exists()), None)


class CompiledBackend(Backend):
    signatures = SIGNATURES

    @abstractmethod
    def _launch(self, name: str, planes: Planes, threads: Threads, arguments: tuple[Any, ...]) -> None: ...

    def _run(self, name: str, planes: Planes, threads: Threads, *arguments: Any) -> None:
        for kind, argument in zip(self.signatures[name], arguments, strict=True):
            if kind == "#":
                fits = isinstance(argument, int)
            else:
                fits = isinstance(argument, self.xp.ndarray) and argument.dtype == kind and argument.flags.c_contiguous
            if not fits:
                raise TypeError(f"kernel {name} was given a {type(argument).__name__} that is no contiguous {kind!r}")
        self._launch(name, planes, threads, arguments)

    def stack_luma(self, pixels: Array, planar: bool) -> Planes:
        planes = self.empty(stack_shapes(pixels, planar))
        self._run("stack_luma", planes, pixels_of, planes.data, pixels, *_stack_steps(pixels, planar))
        return planes

    def recolour(self, pixels: Array, planar: bool, wanted: Planes, exact: bool, out: Array) -> Planes:
        _expect(out.shape, pixels.shape)
        _expect(wanted.shapes, stack_shapes(pixels, planar))
        shown, steps = self._like(wanted), _stack_steps(pixels, planar)
        self._run("recolour", wanted, pixels_of, wanted.data, pixels, out, *steps, int(exact), shown.data)
        return shown

    def squared_error(self, planes: Planes, others: Planes) -> Array:
        _expect(planes.shapes, others.shapes)
        sums = self.xp.zeros(len(planes), np.int64)
        arguments = planes.data, self.upload(others.table), others.data, sums
        self._run("squared_error", planes, lambda plane: plane.width * -(-plane.height // 64), *arguments)
        return sums

    def read_blocks(self, planes: Planes, quantiser: Quantiser, targets: Array) -> tuple[Array, Array]:
        words, syndromes = (self.xp.empty(planes.block_count, np.int32) for _ in range(2))
        arguments = self._block_arguments(planes, quantiser, targets)
        self._run("read_blocks", planes, blocks_of, planes.data, *arguments, targets, words, syndromes)
        return words, syndromes

    def write_blocks(self, planes: Planes, quantiser: Quantiser, targets: Array, by_syndrome: bool) -> Planes:
        marked = Planes(planes.data.copy(), planes.layout)
        patterns = solution_table(quantiser.code, self.xp) if by_syndrome else targets
        choices = patterns.shape[1] if by_syndrome else 0
        arguments = self._block_arguments(planes, quantiser, targets)
        self._run("write_blocks", marked, blocks_of, marked.data, *arguments, patterns, choices, targets)
        return marked

    def carriers(self, planes: Planes) -> Array:
        carriers = self.xp.empty((CARRIERS, planes.block_count), np.int16)
        self._run("carriers", planes, blocks_of, planes.data, planes.block_count, carriers)
        return carriers

    def carrier_syndromes(self, planes: Planes, quantiser: Quantiser, carriers: Array) -> Array:
        _expect(carriers.shape, (CARRIERS, planes.block_count))
        syndromes = self.xp.empty(planes.block_count, np.int32)
        arguments = self._block_arguments(planes, quantiser, syndromes)
        self._run("carrier_syndromes", planes, blocks_of, carriers, planes.block_count, *arguments, syndromes)
        return syndromes

    def add_carriers(self, planes: Planes, changes: Array) -> Planes:
        _expect(changes.shape, (CARRIERS, planes.block_count))
        changed = Planes(planes.data.copy(), planes.layout)
        self._run("add_carriers", changed, blocks_of, changed.data, planes.block_count, changes)
        return changed

    def reduce(self, planes: Planes, factors: Sequence[int]) -> Planes:
        reduced = self.empty(reduced_shapes(planes, factors))
        arguments = self.upload(planes.table), planes.data, self.upload(np.array(factors, np.int32))
        self._run("reduce", reduced, pixels_of, reduced.data, *arguments)
        return reduced

    def warp(self, planes: Planes, warps: np.ndarray, shapes: Sequence[Shape]) -> Planes:
        _expect(warps.shape, (len(shapes), 7))
        warped = self.empty(shapes)
        self._run("warp", warped, pixels_of, warped.data, self.upload(planes.table), planes.data, self.upload(warps))
        return warped

    def fingerprints(self, working: Planes, seeds: np.ndarray) -> Planes:
        _expect(seeds.shape, (len(working), 3))
        nodes = self.empty(node_shapes(working), np.int16)
        self._run("fingerprints", nodes, lambda plane: pixels_of(plane) // 32, self.upload(seeds), nodes.data)
        return nodes

    def add_tiles(
        self, planes: Planes, working: Planes, factors: Sequence[int], tiles: Array, nodes: Planes, gains: Array
    ) -> Planes:
        _expect((working.shapes, nodes.shapes), (reduced_shapes(planes, factors), node_shapes(working)))
        _expect((tiles.shape, gains.shape), ((len(planes), 64, 64), (working.block_count,)))
        marked, sizes = self._like(planes), (self.upload(working.table), self.upload(np.array(factors, np.int32)))
        arguments = *sizes, tiles, self.upload(nodes.table), nodes.data, gains, marked.data
        self._run("add_tiles", planes, lambda plane: -(-plane.width // 4) * plane.height, planes.data, *arguments)
        return marked

    def _like(self, planes: Planes) -> Planes:
        return Planes(self.xp.empty(planes.data.size, np.uint8), planes.layout)

    def _block_arguments(self, planes: Planes, quantiser: Quantiser, targets: Array) -> tuple[Any, ...]:
        code, dither, steps = quantiser
        _expect((targets.shape, steps.shape), ((planes.block_count,), (len(planes), 2)))
        return code.n, self.upload(steps), dither.on(self.xp), code.columns.on(self.xp)


def _stack_steps(pixels: Array, planar: bool) -> tuple[int, int, int]:
    channels = pixels.shape[1 if planar else 3]
    return (channels, 1, pixels.shape[2] * pixels.shape[3]) if planar else (channels, channels, 1)


def _expect(given: object, expected: object) -> None:
    if given != expected:
        raise ValueError(f"a kernel was given shapes {given}, not {expected}")
