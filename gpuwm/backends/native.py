"""The CPU backend: the kernels' arithmetic, built once for each vector width and called through ctypes."""

from __future__ import annotations

from collections.abc import Sequence
from time import perf_counter
from typing import Any

import numpy as np

from gpuwm.arrays import Table
from gpuwm.backends.base import Quantiser, Stack, Survey, node_shapes, reduced_shapes
from gpuwm.backends.compiled import CompiledBackend, Threads, blocks_of, expect
from gpuwm.backends.libraries import Library, cpu_levels
from gpuwm.backends.planes import Heads, Planes, Shape
from gpuwm.backends.tables import TILE

SOURCES = (
    "cpu/message.cpp",
    "cpu/identity.cpp",
    "cpu/heads.cpp",
    "cpu/colour.cpp",
    "cpu/steps.cpp",
    "cpu/transforms.cpp",
)


class NativeBackend(CompiledBackend):
    name = "native"

    def __init__(self, level: str | None = None) -> None:
        self.detail = level or cpu_levels()[-1]
        self.cpu_level = level
        self._library = Library("kernels", self.detail, SOURCES)
        self.kernels = self._library.entries

    def _launch(self, name: str, planes: Planes, threads: Threads, arguments: tuple[Any, ...]) -> None:
        if self._call(name, len(planes), planes.table, *arguments):
            raise MemoryError

    def _launch_step(self, name: str, rows: int, items: int, arguments: tuple[Any, ...]) -> None:
        self._call(name, rows, items, *arguments)

    def _call(self, name: str, *arguments: Any) -> int:
        start = perf_counter()
        status = self._library.status_of(name, arguments)
        if self._meter:
            seconds = perf_counter() - start
            self._meter.launches.append((name, lambda: seconds))
            self._meter.waited += seconds
        return status

    def _address(self, array: np.ndarray) -> int:
        return array.ctypes.data

    def recolour(self, stacks: Sequence[Stack], wanted: Planes, exact: bool, outs: Sequence[np.ndarray]) -> Planes:
        return self._recolour(stacks, wanted, exact, outs)

    def write_blocks(self, planes: Planes, quantiser: Quantiser, targets: np.ndarray, by_syndrome: bool) -> Planes:
        marked = Planes(planes.data.copy(), planes.layout)
        return self._write_blocks(planes, quantiser, targets, by_syndrome, marked, blocks_of)

    def plane_spectra(self, residuals: Planes, canvas: Shape, columns: int) -> np.ndarray:
        expect(bool((residuals.table[:, 2:0:-1] <= canvas).all()) and _can_transform(canvas, columns), True)
        spectra = np.empty((len(residuals), canvas[0], columns), np.complex64)
        self._run("plane_spectra", residuals, blocks_of, residuals.data, *canvas, columns, spectra.view(np.float32))
        return spectra

    def plane_lags(self, powers: np.ndarray, width: int, down: int) -> np.ndarray:
        count, height, columns = powers.shape
        expect(2 * down <= height and _can_transform((height, width), columns), True)
        lags = np.empty((count, down, width), np.float32)
        if self._call("plane_lags", count, down, *self._checked("plane_lags", (powers, height, width, columns, lags))):
            raise MemoryError
        return lags

    def fold(self, planes: Planes, parts: int = 1) -> np.ndarray:
        tiles = np.zeros((len(planes), parts, TILE, TILE), np.int32)
        self._run("fold", planes, blocks_of, planes.data, parts, tiles)
        return tiles

    def survey(self, planes: Planes, gain_table: Table) -> Survey:
        tiles = np.zeros((len(planes), TILE, TILE), np.int32)
        sums = np.zeros((len(planes), 64, 2), np.int64)
        gains = self.empty(node_shapes(planes), np.int16)
        self._run("survey", planes, blocks_of, planes.data, gain_table.host, gains.table, tiles, gains.data, sums)
        return Survey(self.tile_chips(tiles[:, None]), gains, sums, tiles=tiles)

    def reduce_heads(self, heads: Heads, marked: np.ndarray, sizings: np.ndarray) -> Planes:
        planes = heads.planes
        reduced = self.empty(reduced_shapes(planes, sizings[:, 0]))
        markings, taps = self._markings(heads, sizings, is_reducing=True)
        self._run("reduce_heads", planes, blocks_of, markings, planes.data, marked, taps, reduced.table, reduced.data)
        return reduced

    def _add_tiles(
        self, planes: Planes, sizings: np.ndarray, tiles: np.ndarray, nodes: Planes, gains: Planes, out: np.ndarray
    ) -> None:
        self._run("add_tiles", planes, blocks_of, planes.data, sizings, tiles, nodes.table, nodes.data, gains.data, out)


def _can_transform(canvas: Shape, columns: int) -> bool:
    """A side that divides a high power of 210 has no prime factors but 2, 3, 5 and 7."""
    return 2 * columns <= canvas[1] and not any(pow(210, 32, side) for side in canvas)
