"""The CUDA backend: CuPy raw kernels over a whole batch, with no wait for the device until `download`."""

from __future__ import annotations

import ctypes
import importlib
import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gpuwm.backends import selftest
from gpuwm.backends.base import Survey
from gpuwm.backends.compiled import SIGNATURES, CompiledBackend, Threads, blocks_of, package_file
from gpuwm.backends.planes import Plane, Planes, Shape
from gpuwm.backends.tables import TILE
from gpuwm.bch.arrays import Array, Table
from gpuwm.errors import GpuwmError, describe, install_hint

SOURCES = ("cuda/message.cu", "cuda/identity.cu", "cuda/colour.cu")
OPTIONS = ("--std=c++17",)
THREADS = 128  # the kernels' launch bound
MOST_PICTURES = 65535  # a grid's y
BYTES_A_PIXEL = 48  # the reader's FFTs are the peak
CUPY_HINT = f"{install_hint('cuda13')} (or '.[cuda12]' for a CUDA 12 driver, or a card older than sm_75)"


def kernel_source() -> str:
    """Return all kernels as one text. CuPy's cache would not notice a change in an included header."""
    folder, seen = package_file("kernels"), set()
    if folder is None:
        raise GpuwmError("its kernel sources are missing; install gpuwm again")

    def inline(path: Path) -> str:
        if path.resolve() in seen:
            return ""
        seen.add(path.resolve())
        text = path.read_text("utf-8").replace("#pragma once\n", "")
        return re.sub(r'#include "(.+)"', lambda match: inline(path.parent / match[1]), text)

    return "".join(inline(folder / name) for name in SOURCES)


def _import_cupy() -> Any:
    if "cupy" not in sys.modules:
        try:  # importing CuPy takes a second, and is no use without a driver
            ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
        except OSError:
            raise GpuwmError(f"no NVIDIA driver was found; install one, and {CUPY_HINT}") from None
    try:
        return importlib.import_module("cupy")
    except ImportError as error:
        raise GpuwmError(f"CuPy does not load ({describe(error)}); {CUPY_HINT}") from error


class CudaBackend(CompiledBackend):
    name = "cuda"
    signatures = SIGNATURES | {
        "band_cells": "BhH",
        "fold": "hHi",
        "whiten": "hH##f",
        "block_activity": "HBi",
        "block_gains": "BiBBq",
    }

    def __init__(self) -> None:
        self.xp = cupy = _import_cupy()
        self._local = threading.local()
        try:
            self.devices = cupy.cuda.runtime.getDeviceCount()
            model = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)["name"].decode()
            self.detail = f"{self.devices} × {model}, CuPy {cupy.__version__}"
            self._module = cupy.RawModule(code=kernel_source(), options=OPTIONS)
            wrong = selftest.differences(self, thorough=False)
        except Exception as error:  # CuPy's driver, compiler and memory errors share no base class
            raise GpuwmError(f"{describe(error)}; check the driver, and {CUPY_HINT}") from error
        if wrong:
            raise GpuwmError(f"on this device it differs from numpy in {', '.join(wrong)}; please report that")

    @property
    def fft(self) -> Any:
        return importlib.import_module("cupyx.scipy.fft")

    @contextmanager
    def lane(self, device: int = 0) -> Iterator[None]:
        streams = vars(self._local).setdefault("streams", {})
        with self.xp.cuda.Device(device):
            if device not in streams:  # kept, because CuPy pools memory by stream
                streams[device] = self.xp.cuda.Stream(non_blocking=True)
            with streams[device]:
                yield

    def batch_pixels(self, lanes: int = 1) -> int:
        free = self.xp.cuda.runtime.memGetInfo()[0] + self.xp.get_default_memory_pool().free_bytes()
        return int(min(free // (2 * lanes * BYTES_A_PIXEL), 32_000_000))  # past that, only host memory grows

    def stopwatch(self, work: Callable[[], object]) -> float:
        start, end = self.xp.cuda.Event(), self.xp.cuda.Event()
        start.record()
        work()
        end.record()
        end.synchronize()
        self._local.in_flight = []
        return float(self.xp.cuda.get_elapsed_time(start, end)) / 1000

    def upload(self, array: np.ndarray) -> Array:
        # The copy is asynchronous, so its source must live until the next wait.
        vars(self._local).setdefault("in_flight", []).append(array)
        return self.xp.asarray(array)

    def download(self, array: Array) -> np.ndarray:
        out = self._staging(array.nbytes).view(array.dtype).reshape(array.shape)
        array.get(out=out)
        self._local.in_flight = []
        return out

    def _staging(self, size: int) -> np.ndarray:
        return np.frombuffer(self.xp.cuda.alloc_pinned_memory(max(size, 1)), np.uint8, size)

    def _launch(self, name: str, planes: Planes, threads: Threads, arguments: tuple[Any, ...]) -> None:
        if len(planes) > MOST_PICTURES:
            raise MemoryError(f"a batch holds at most {MOST_PICTURES} pictures")
        if widest := max(map(threads, planes.layout)):
            values = (np.int64(argument) if isinstance(argument, int) else argument for argument in arguments)
            grid = (-(-widest // THREADS), len(planes))
            self._module.get_function(name)(grid, (THREADS,), (self.upload(planes.table), *values))

    def whiten(self, planes: Planes, canvas: Shape) -> Array:
        canvases = self.xp.zeros((len(planes), *canvas), np.float32)
        self._run("whiten", planes, _cells_of, *self._band(planes), *canvas, canvases)
        return canvases

    def fold(self, planes: Planes) -> Array:
        return self._fold(planes, self._band(planes))

    def survey(self, planes: Planes, gain_table: Table) -> Survey:
        xp, band = self.xp, self._band(planes)
        activities, gains = (xp.empty(planes.block_count, np.uint8) for _ in range(2))
        weights, sums = xp.empty(planes.block_count, np.int32), xp.zeros((len(planes), 64, 2), np.int64)
        self._run("block_activity", planes, blocks_of, band[1], activities, weights)
        self._run("block_gains", planes, blocks_of, activities, weights, gain_table.on(xp), gains, sums)
        return Survey(self._fold(planes, band), gains, sums)

    def _band(self, planes: Planes) -> tuple[Array, Array]:
        bands, energies = self.xp.empty(planes.data.size, np.int16), self.xp.empty(planes.data.size // 4, np.uint16)
        self._run("band_cells", planes, _cells_of, planes.data, bands, energies)
        return bands, energies

    def _fold(self, planes: Planes, band: tuple[Array, Array]) -> Array:
        tiles = self.xp.empty((len(planes), TILE, TILE), np.int32)
        self._run("fold", planes, lambda _: (TILE // 2) ** 2, *band, tiles)
        return tiles


def _cells_of(plane: Plane) -> int:
    return 16 * blocks_of(plane)
