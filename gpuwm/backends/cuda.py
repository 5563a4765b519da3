"""The CUDA backend: CuPy raw kernels over a whole batch, with no wait for the device until `download`."""

from __future__ import annotations

import hashlib
import importlib
import logging
import os
import re
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from gpuwm.arrays import Array, Table, note_wait
from gpuwm.backends import selftest
from gpuwm.backends.base import MARKING, Quantiser, Stack, Survey, node_shapes, reduced_shapes, wall_clock
from gpuwm.backends.compiled import THREADS, CompiledBackend, Threads, runs_of, spans_of
from gpuwm.backends.declarations import declared_kernels, inlined_source
from gpuwm.backends.libraries import has_nvidia_driver
from gpuwm.backends.planes import Heads, Layout, Plane, Planes, Shape, lay_out
from gpuwm.backends.tables import TILE
from gpuwm.errors import GpuwmError, describe, install_hint

_PLANS_KEPT = 128  # for each thread and device; CuPy's own choice is 16
_PLAN_BYTES = 1 << 30  # of their work areas, on which CuPy sets no limit. It refuses a plan that is larger alone.
MOST_PIXELS = _PLAN_BYTES // 32  # in one transform. cuFFT may ask for eight times its input, of four bytes a pixel.
_LEAST_PADDED_SIZE = 1 << 19  # elements; a GPU takes no longer over these than over fewer


def fft_library(cupy: Any) -> Any:
    plans = cupy.fft.config.get_plan_cache()
    if 0 <= plans.get_size() < _PLANS_KEPT:
        plans.set_size(_PLANS_KEPT)
    if plans.get_memsize() < 0:
        plans.set_memsize(_PLAN_BYTES)
    return importlib.import_module("cupyx.scipy.fft")


def padded_count(count: int, canvas: Shape) -> int:
    """A power of two, or one and a half times that."""
    least = max(count, _LEAST_PADDED_SIZE // (canvas[0] * canvas[1]))
    power = 1 << (least - 1).bit_length()
    return power * 3 // 4 if power * 3 // 4 >= least else power


def inverse(cupy: Any, powers: Array, width: int, down: int) -> Array:
    """See `Backend.plane_lags`."""
    count, height, columns = powers.shape
    spectra = cupy.zeros((padded_count(count, (height, width)), height, width // 2 + 1), "complex64")
    spectra[:count, :, :columns] = powers
    spectra[:count, height // 2 + 1 :, 0] = powers[:, height // 2 - 1 : 0 : -1, 0]  # or cuFFT leaves the result open
    return cupy.ascontiguousarray(fft_library(cupy).irfft2(spectra, norm="forward", overwrite_x=True)[:count, :down])


SOURCES: tuple[str, ...] = ("cuda/message.cu", "cuda/identity.cu", "cuda/whiten.cu", "cuda/colour.cu", "cuda/steps.cu")
SOURCES += ("cuda/heads.cu",)
SOURCES += ("cuda/jpeg_synchronise.cu", "cuda/jpeg_decode.cu", "cuda/jpeg_pixels.cu", "cuda/jpeg_encode.cu")
OPTIONS = ("--std=c++17",)
BYTES_A_PIXEL = 48  # the reader's FFTs are the peak
_MOST_STAGED, _MOST_RESIDENT = 32_000_000, 256_000_000  # pixels. Past the first, only host memory would grow.
_MOST_INLINE = 1 << 16  # bytes; the driver queues so few from ordinary memory, with no pinned buffer
_MOST_GRIDS = 128
_STRIP_ROWS, _STRIPS_A_BLOCK = 32, 120  # see kernels/cuda/whiten.cu
_COMPUTE_MODE, _EXCLUSIVE_PROCESS = 20, 3  # cudaDevAttrComputeMode, and one of its values
_LARGEST_SQUARE = 512  # to which a transform is padded
_ORDERS = ("", "_planar", "_any")  # see `Order` in kernels/cuda/colour.cu
CUPY_HINT = f"{install_hint('cuda13')} (or '.[cuda12]' for a CUDA 12 driver, or a card older than sm_75)"


def kernel_source() -> str:
    """Return all kernels as one text. CuPy's cache would not notice a change in an included header."""
    return inlined_source(SOURCES)


def _import_cupy() -> Any:
    if "cupy" not in sys.modules and not has_nvidia_driver():  # importing CuPy takes a second
        raise GpuwmError(f"no NVIDIA driver was found; install one, and {CUPY_HINT}")
    try:
        return importlib.import_module("cupy")
    except Exception as error:
        raise GpuwmError(f"CuPy does not load ({describe(error)}); {CUPY_HINT}") from error


def _memory_cap() -> int:
    text = os.environ.get("GPUWM_GPU_MEMORY", "")
    match = re.fullmatch(r"(?i)\s*(\d+\.?\d*)\s*([MG])i?B?\s*", text)
    if text and not match:
        raise GpuwmError(f"GPUWM_GPU_MEMORY must be a size such as 500M or 2G, not {text!r}")
    return int(float(match[1]) * (1 << 20 if match[2] in "Mm" else 1 << 30)) if match else sys.maxsize


def _kernel_cache() -> Path | None:
    """CuPy keeps compiled kernels in HOME, which many containers cannot write to. All processes must find the same."""
    folder = Path(os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache"))
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return folder
    folder = Path(tempfile.gettempdir(), f"gpuwm-{os.getuid()}-kernels")
    with suppress(OSError):
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:  # or another user could put code there
            os.environ["CUPY_CACHE_DIR"] = str(folder)
            return folder
    os.environ["CUPY_CACHE_DIR"] = tempfile.gettempdir()
    os.environ["CUPY_CACHE_IN_MEMORY"] = "1"
    return None


class CudaBackend(CompiledBackend):
    """Making one opens no context, and compiles nothing."""

    name = "cuda"

    def __init__(self) -> None:
        self._cache = _kernel_cache() if has_nvidia_driver() else None
        self.xp = cupy = _import_cupy()
        self._local = threading.local()
        self._functions: dict[tuple[int, str], Any] = {}
        self._faults: dict[tuple[int, str], str | None] = {}
        self._testing = threading.Lock()
        self._source = kernel_source()
        self.kernels = declared_kernels(self._source)
        try:
            self.devices = cupy.cuda.runtime.getDeviceCount()
            modes = (cupy.cuda.runtime.deviceGetAttribute(_COMPUTE_MODE, each) for each in range(self.devices))
            self.is_exclusive = _EXCLUSIVE_PROCESS in modes
            self.detail = f"{self.devices} × {self._model()}, CuPy {cupy.__version__}"
            # Load NVRTC on one thread. A second that met it half loaded would find no built-ins, and fail to compile.
            cupy.cuda.nvrtc.getVersion()
            self._module = cupy.RawModule(code=self._source, options=OPTIONS)
        except Exception as error:  # CuPy's driver, compiler and memory errors share no base class
            raise GpuwmError(f"{describe(error)}; check the driver, and {CUPY_HINT}") from error

    def fault_in(self, family: str) -> str | None:
        which = self.xp.cuda.Device().id, family
        with self._testing:
            if which not in self._faults:
                self._faults[which] = self._tested(family)
            return self._faults[which]

    def _tested(self, family: str) -> str | None:
        """A pass is noted beside the compiled kernels, for this model of device, driver and build."""
        code = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
        facts = self._model(), self.xp.cuda.runtime.driverGetVersion(), self.xp.__version__, self._source, code
        passed = self._cache and self._cache / f"gpuwm-{hashlib.sha256(repr(facts).encode()).hexdigest()}.{family}"
        if passed and passed.exists():
            return None
        if family == MARKING:
            logging.getLogger("gpuwm").warning("Compiling and testing the kernels for this GPU, which is done once.")
        try:
            wrong = selftest.differences(self, thorough=False, family=family)
        except Exception as error:
            return f"{describe(error)}; check the driver, and {CUPY_HINT}"
        if wrong:
            return f"on this device it differs from numpy in {', '.join(wrong)}; please report that"
        if passed:
            with suppress(OSError):
                passed.touch()
        return None

    def _model(self) -> str:
        return str(self.xp.cuda.runtime.getDeviceProperties(self.xp.cuda.Device().id)["name"].decode())

    def plane_spectra(self, residuals: Planes, canvas: Shape, columns: int) -> Array:
        canvases = self.on_canvas(residuals, canvas, padded_count(len(residuals), canvas))
        return self.xp.ascontiguousarray(fft_library(self.xp).rfft2(canvases)[: len(residuals), :, :columns])

    def plane_lags(self, powers: Array, width: int, down: int) -> Array:
        return inverse(self.xp, powers, width, down)

    def transform_shape(self, least: Shape) -> Shape:
        """Fewer shapes make fewer plans and launches, which cost more than the padding does."""
        height, width = map(_transform_side, least)
        longer = max(height, width)
        return (longer, longer) if longer <= min(_LARGEST_SQUARE, 2 * min(height, width)) else (height, width)

    def release_memory(self, all_of_it: bool = True) -> None:
        pool = self.xp.get_default_memory_pool()
        if all_of_it or pool.free_bytes() > _memory_cap():
            self.xp.fft.config.get_plan_cache().clear()
            pool.free_all_blocks()

    @contextmanager
    def stream(self, device: int = 0) -> Iterator[None]:
        streams = vars(self._local).setdefault("streams", {})
        with self.xp.cuda.Device(device):
            if device not in streams:  # kept, because CuPy pools memory by stream
                streams[device] = self.xp.cuda.Stream(non_blocking=True)
            with streams[device]:
                yield

    def batch_pixels(self, streams: int = 1) -> int:
        return min(self.resident_pixels() // streams, _MOST_STAGED)

    def resident_pixels(self) -> int:
        free = self.xp.cuda.runtime.memGetInfo()[0] + self.xp.get_default_memory_pool().free_bytes()
        return int(min(free // (2 * BYTES_A_PIXEL), _memory_cap() // BYTES_A_PIXEL, _MOST_RESIDENT))

    def transform_pixels(self) -> int:
        return min(self.resident_pixels(), MOST_PIXELS) // 2  # a stack may be padded to twice its count

    def stopwatch(self, work: Callable[[], object]) -> float:
        start, end = self.xp.cuda.Event(), self.xp.cuda.Event()
        start.record()
        work()
        end.record()
        self._wait()
        return self._between(start, end)

    def _between(self, start: Any, end: Any) -> float:
        return float(self.xp.cuda.get_elapsed_time(start, end)) / 1000

    def upload(self, array: np.ndarray) -> Array:
        # The copy is asynchronous, so its source must live until the next wait.
        vars(self._local).setdefault("in_flight", []).append(array)
        if self._meter:
            self._meter.bytes_up += array.nbytes
        if not 0 < array.nbytes <= _MOST_INLINE or not array.flags.c_contiguous:
            return self.xp.asarray(array)
        uploaded = self.xp.empty(array.shape, array.dtype)
        uploaded.data.copy_from_host_async(array.ctypes.data, array.nbytes)
        return uploaded

    def upload_table(self, table: np.ndarray) -> Array:
        """Tables are dropped only after a wait."""
        tables = vars(self._local).setdefault("tables", {})
        which = table.tobytes(), table.dtype.char, table.shape, self.xp.cuda.Device().id
        if which not in tables:
            tables[which] = self.upload(table)
        return tables[which]

    def download(self, array: Array) -> np.ndarray:
        return self.download_all(array)[0]

    def download_all(self, *arrays: Array) -> list[np.ndarray]:
        outs = [self.pinned(array.nbytes).view(array.dtype).reshape(array.shape) for array in arrays]
        for array, out in zip(arrays, outs, strict=True):
            array.get(out=out, blocking=False)
        waited = wall_clock(self._wait)
        if len(getattr(self._local, "grids", ())) > _MOST_GRIDS:
            self._local.grids = {}
        if len(getattr(self._local, "tables", ())) > _MOST_GRIDS:
            self._local.tables = {}
        if self._meter:
            self._meter.waited += waited
            self._meter.bytes_down += sum(array.nbytes for array in arrays)
        return outs

    def _wait(self) -> None:
        """On an event that blocks, since a stream's own wait spins on a core that could feed the device."""
        done = self.xp.cuda.Event(block=True, disable_timing=True)
        done.record()
        done.synchronize()
        self._local.in_flight = []
        note_wait()

    def hand_over(self, array: Array) -> np.ndarray:
        return self.download(array).copy()

    def pinned(self, size: int) -> np.ndarray:
        return np.frombuffer(self.xp.cuda.alloc_pinned_memory(max(size, 1)), np.uint8, size)

    def _address(self, array: Array) -> int:
        return int(array.data.ptr)

    def _launch(self, name: str, planes: Planes, threads: Threads, arguments: tuple[Any, ...]) -> None:
        table, blocks = self._grid(planes.layout, threads)
        if blocks:
            self._start(name, blocks, (table, len(planes), *arguments))

    def _grid(self, layout: Layout, threads: Threads) -> tuple[Array, int]:
        """Return the table that `Share` reads in kernels/cuda/thread.cuh, and the count of thread blocks.

        Many kernels go over the same grid, and so do all batches of one shape. Grids are dropped only after a wait.
        """
        grids = vars(self._local).setdefault("grids", {})
        which = (id(layout), threads, self.xp.cuda.Device().id)
        if which not in grids:
            blocks = (threads(layout.columns) + (THREADS - 1)) // THREADS
            ends = blocks.cumsum()
            grids[which] = (
                self.upload_table(np.concatenate([layout.table.ravel(), ends - blocks])),
                int(ends[-1]),
                layout,
            )
        return grids[which][:2]  # the layout is kept so that its id stays its own

    def _launch_step(self, name: str, rows: int, items: int, arguments: tuple[Any, ...]) -> None:
        if rows * items >= 2**31:
            raise MemoryError("a step has at most 2^31 items")
        if rows * items:
            self._start(name, -(-rows * items // THREADS), (rows, items, *arguments))

    def _start(self, name: str, blocks: int, arguments: tuple[Any, ...]) -> None:
        if (which := (self.xp.cuda.Device().id, name)) not in self._functions:
            self._functions[which] = self._module.get_function(name)
        values = [np.int64(argument) if isinstance(argument, int) else argument for argument in arguments]
        if self._meter:
            start, end = self.xp.cuda.Event(), self.xp.cuda.Event()
            self._meter.launches.append((name, partial(self._between, start, end)))
            start.record()
        self._functions[which]((blocks, 1), (THREADS,), tuple(values))
        if self._meter:
            end.record()

    def _on_pixels(self, name: str, planes: Planes, stored: np.ndarray, *arguments: Any) -> None:
        source, target, channels, pixel_step, _ = stored.T
        is_wide = ((source | target | planes.layout.columns.width) % 8 == 0) & (channels == 3)
        orders = np.where(is_wide, pixel_step == 1, 2)
        uploaded = self.upload(stored)
        for order in set(orders.tolist()):
            self._run(
                name + _ORDERS[order], planes, _only(orders == order, runs_of(4)), planes.data, uploaded, *arguments
            )

    def recolour(self, stacks: Sequence[Stack], wanted: Planes, exact: bool, outs: Sequence[Array]) -> Planes:
        return self._recolour(stacks, wanted, exact, outs, self.xp.zeros(len(wanted), np.int64))

    def recolour_with_errors(
        self, stacks: Sequence[Stack], before: Planes, wanted: Planes, exact: bool, outs: Sequence[Array]
    ) -> tuple[Planes, Array]:
        errors = self.xp.zeros(len(wanted), np.int64)
        return self._recolour(stacks, wanted, exact, outs, errors), errors

    def write_blocks(self, planes: Planes, quantiser: Quantiser, targets: Array, by_syndrome: bool) -> Planes:
        return self._write_blocks(planes, quantiser, targets, by_syndrome, self._like(planes), _blocks_and_edges)

    def fold(self, planes: Planes, parts: int = 1) -> Array:
        tiles = self.xp.zeros((len(planes), parts, TILE, TILE), np.int32)
        self._run("fold", planes, strip_threads(parts), planes.data, parts, tiles)
        return tiles

    def survey(self, planes: Planes, gain_table: Table) -> Survey:
        xp = self.xp
        gains = self.empty(node_shapes(planes), np.int16)
        tiles = xp.zeros((len(planes), TILE, TILE), np.int32)
        sums = xp.zeros((len(planes), 64, 2), np.int64)
        quads = xp.empty(planes.data.size // 16, np.uint16)
        weights = xp.empty(planes.block_count, np.int32)
        self._run("survey", planes, strip_threads(1), planes.data, tiles, quads, weights)
        arguments = self.upload_table(planes.table), quads, weights, gain_table.on(xp), gains.data, sums
        self._run("node_gains", gains, spans_of(8), *arguments)
        return Survey(self.tile_chips(tiles.reshape(-1, 1, TILE, TILE)), gains, sums, tiles=tiles)

    def reduce_heads(self, heads: Heads, marked: Array, sizings: np.ndarray) -> Planes:
        planes = heads.planes
        reduced = self.empty(reduced_shapes(planes, sizings[:, 0]))
        layout, size = lay_out(tuple((height + 1, width + 1) for height, width in reduced.shapes))
        grids = self.upload_table(layout.table)
        sums = self.xp.zeros(size, np.int32)
        markings, taps = self._markings(heads, sizings, is_reducing=True)
        self._run("sum_heads", planes, _blocks_and_edges, markings, planes.data, marked, taps, grids, sums)
        self._run("levels_of_sums", reduced, runs_of(1), reduced.data, grids, sums)
        return reduced

    def _add_tiles(
        self, planes: Planes, sizings: np.ndarray, tiles: Array, nodes: Planes, gains: Planes, out: Array
    ) -> None:
        grids = self.upload_table(nodes.table)
        is_enlarged = sizings[:, 0] > 1
        pattern = tiles, grids, nodes.data, gains.data
        self._run("add_tiles", planes, _only(~is_enlarged, runs_of(4)), planes.data, *pattern, out)
        if is_enlarged.any():
            sizes = (planes.table[:, 2:0:-1] // sizings[:, :1] + 2) * is_enlarged[:, None]
            changes = self.working_changes(list(map(tuple, sizes.tolist())), tiles, nodes, gains)
            arguments = (
                self.upload_table(sizings),
                tiles,
                grids,
                gains.data,
                self.upload_table(changes.table),
                changes.data,
                out,
            )
            self._run("add_enlarged", planes, _only(is_enlarged, runs_of(32)), planes.data, *arguments)


@cache
def strip_threads(parts: int) -> Threads:
    """See `Strip` in kernels/cuda/whiten.cu."""

    def threads(plane: Plane) -> np.ndarray:
        rows, columns = plane.grid
        height = 8 * rows
        across = np.maximum(columns, 2) * (np.asarray(columns) > 0)
        middle = np.minimum((height + TILE) // (2 * TILE) * TILE, height) if parts > 1 else height
        upper, lower = (-(-half // _STRIP_ROWS) * across for half in (middle, height - middle))
        return THREADS * (-(-upper // _STRIPS_A_BLOCK) + -(-lower // _STRIPS_A_BLOCK))

    return threads


def _blocks_and_edges(plane: Plane) -> int:
    return (plane.grid[0] + 1) * (plane.grid[1] + 1)


def _transform_side(least: int) -> int:
    power = 1 << (least - 1).bit_length()
    return power * 3 // 4 if least > 512 and power * 3 // 4 >= least else power


def _only(chosen: np.ndarray, threads: Threads) -> Threads:
    return threads if chosen.all() else _masked(chosen.tobytes(), threads)


@lru_cache(32)
def _masked(chosen: bytes, threads: Threads) -> Threads:
    return lambda plane: threads(plane) * np.frombuffer(chosen, bool)
