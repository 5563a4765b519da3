"""Baseline JPEG on a GPU: compressed bytes go up, and compressed bytes come down. See kernels/cuda/jpeg_*.cu."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gpuwm.arrays import Array, Table
from gpuwm.backends.compiled import THREADS
from gpuwm.backends.jpeg import MOST_CHANGED, NO_DITHER, DecodedJpegs, JpegHeader, JpegLibrary, sources_of
from gpuwm.backends.planes import Planes

if TYPE_CHECKING:
    from gpuwm.backends.cuda import CudaBackend

MOST_ROUNDS = 64  # of synchronising, where photos are published to need 17. A file that needs more goes to the CPU.
_OWN_SUBSEQUENCES = 112  # of a block of threads; see kernels/cuda/jpeg_synchronise.cu
_WARP = 32
_SEGMENT_FIELDS = 6
_TABLE_HALVES = 3 * 64 + 6 * (512 + 8 + 8 + 256)  # the size of `DeviceTables` in 16 bits
_STAGING_SPARE = 4096  # bytes that unstuffing may write past the end


class _Files(NamedTuple):
    """The columns of `DeviceFile` in kernels/jpeg/device.h."""

    width: np.ndarray
    height: np.ndarray
    components: np.ndarray
    luma_across: np.ndarray
    luma_down: np.ndarray
    mcus_across: np.ndarray
    mcus_down: np.ndarray
    segment_mcus: np.ndarray
    first_segment: np.ndarray
    first_block: np.ndarray
    first_chroma: np.ndarray
    segments: np.ndarray
    subsequences: np.ndarray
    flat_bits: np.ndarray
    flat_code: np.ndarray


class _Totals(NamedTuple):
    stream_bytes: int
    segments: int
    subsequences: int
    blocks: int
    chroma_bytes: int


class _Tasks(NamedTuple):
    """A launch over some files; see `JpegTask` in kernels/cuda/jpeg_blocks.cuh."""

    table: Array
    first_items: np.ndarray
    items: int


class DeviceJpegs(DecodedJpegs):
    def __init__(
        self,
        backend: CudaBackend,
        library: JpegLibrary,
        handle: int,
        files: Sequence[bytes],
        headers: Sequence[JpegHeader],
    ) -> None:
        super().__init__(library, handle, files)
        self._backend, self._xp = backend, backend.xp
        self.luma = backend.empty([(header.height, header.width) for header in headers])
        self._originals: Array | None = None
        self._block_tasks: dict[tuple[int, ...], _Tasks] = {}
        ends = self._stage(headers)
        if staged := np.flatnonzero(ends).tolist():
            is_unsound = self._xp.zeros(len(files), np.int32)
            self._find_blocks(staged, is_unsound)
            self._decode_blocks(staged, is_unsound)
            self._render(staged, self.luma.subset(staged))
            ends *= backend.download(is_unsound) == 0
        self.ends = ends.tolist()

    def requantise(
        self, members: Sequence[int], wanted: Planes, shown: Planes, carriers: int, dither: Table | None, out: Planes
    ) -> None:
        upload = self._backend.upload_table
        if self._originals is None:
            self._originals = self._xp.empty(MOST_CHANGED * self._totals.blocks, np.int16)
            self._keep_originals(np.flatnonzero(self.ends).tolist(), restore=False)
        change = upload(wanted.table), wanted.data, upload(shown.table), shown.data
        rounding = carriers, int(dither is not None), (dither or NO_DITHER).on(self._xp)
        self._over_blocks("jpeg_requantise", members, self._tables, *change, *rounding, self._coefficients)
        self._render(members, out)

    def restore(self, members: Sequence[int]) -> None:
        if self._originals is not None:
            self._keep_originals(members, restore=True)

    def encode(self, members: Sequence[int], optimise: bool) -> list[memoryview]:
        backend, xp, tasks = self._backend, self._xp, self._tasks_of_blocks(members)
        codes = backend.upload(self._codes(members, optimise))
        bit_counts = xp.zeros(tasks.items + 1, np.int64)
        self._over_blocks("jpeg_count_bits", members, codes, self._coefficients, self._block_lengths, bit_counts)
        bits_before = xp.cumsum(bit_counts)

        bounds = np.append(self._first_items_of_segments(members, tasks), tasks.items)
        first_bits = backend.download(bits_before.take(backend.upload_table(bounds)))
        segment_bits = np.diff(first_bits)
        segment_words = -(-segment_bits // 32)
        shifts = backend.upload(32 * _starts(segment_words) - first_bits[:-1])
        words = xp.zeros(int(segment_words.sum()), np.uint32)
        chroma = self._stream, self._block_starts, self._block_lengths
        self._over_blocks("jpeg_write_bits", members, codes, self._coefficients, *chroma, bits_before, shifts, words)
        return self._written("jpeg_finish_batch", members, segment_bits, backend.download(words).view(np.uint8))

    def _stage(self, headers: Sequence[JpegHeader]) -> np.ndarray:
        """Upload scans and tables. Return each picture's end, or 0."""
        backend, count = self._backend, len(headers)
        scan_bytes = sum(len(file) - header.scan_start for file, header in zip(self._files, headers, strict=True))
        stream = backend.pinned(scan_bytes + _STAGING_SPARE)
        tables = backend.pinned(2 * _TABLE_HALVES * count).view(np.uint16)
        rows = np.empty((count, len(_Files._fields)), np.int64)
        segments = np.empty((sum(header.segments for header in headers), _SEGMENT_FIELDS), np.int64)
        totals, ends = np.zeros(len(_Totals._fields), np.int64), np.zeros(count, np.int64)
        sources = sources_of(self._files)
        self._library.call(
            "jpeg_stage_batch", self._handle, count, sources, rows, tables, segments, stream, totals, ends
        )

        self._totals, self._columns = _Totals(*totals.tolist()), _Files(*rows.T)
        self._rows, self._tables = backend.upload(rows), backend.upload(tables)
        self._segments = backend.upload(segments[: self._totals.segments])
        self._stream = backend.upload(stream[: self._totals.stream_bytes].view(np.uint32))
        files = self._columns
        mcus = files.mcus_across * files.mcus_down
        blocks_in_mcu = files.luma_across * files.luma_down + files.components - 1
        self._block_counts, self._segment_blocks = mcus * blocks_in_mcu, files.segment_mcus * blocks_in_mcu
        self._segment_counts = files.segments
        return ends

    def _find_blocks(self, members: Sequence[int], is_unsound: Array) -> None:
        xp, count = self._xp, self._totals.subsequences
        tasks = self._tasks(members, -(-self._columns.subsequences[members] // _OWN_SUBSEQUENCES) * THREADS)
        scan = self._tables, self._segments, self._stream, len(self._stream)
        starts, ends, block_counts = xp.empty(count, np.int32), xp.empty(count, np.int32), xp.zeros(count + 1, np.int64)
        for kernel in ("jpeg_synchronise", "jpeg_join_blocks"):
            self._launch(kernel, tasks, *scan, MOST_ROUNDS, starts, ends, block_counts, is_unsound)
        self._block_starts = xp.zeros(self._totals.blocks, np.int64)
        self._launch("jpeg_block_starts", tasks, *scan, starts, xp.cumsum(block_counts), self._block_starts)

    def _decode_blocks(self, members: Sequence[int], is_unsound: Array) -> None:
        xp, blocks = self._xp, self._totals.blocks
        self._coefficients, self._block_lengths = xp.zeros(64 * blocks, np.int16), xp.zeros(blocks, np.uint16)
        self._chroma = xp.empty(self._totals.chroma_bytes + 8, np.uint8)
        dc_differences = xp.zeros(blocks + 1, np.int64)
        scan = self._tables, self._segments, self._stream, self._block_starts, self._block_lengths
        self._over_blocks("jpeg_decode_blocks", members, *scan, self._coefficients, dc_differences, is_unsound)
        self._over_blocks("jpeg_set_dc", members, xp.cumsum(dc_differences), self._coefficients, is_unsound)
        self._over_blocks("jpeg_render_chroma", members, self._tables, self._coefficients, self._chroma)

    def _render(self, members: Sequence[int], out: Planes) -> None:
        planes, columns = self._backend.upload_table(out.table), out.layout.columns
        self._over_blocks("jpeg_render_luma", members, self._tables, self._coefficients, planes, out.data)
        runs = self._tasks(members, np.asarray(columns.stride // 8 * columns.height))
        self._launch("jpeg_clip_colours", runs, self._chroma, planes, out.data)

    def _keep_originals(self, members: Sequence[int], restore: bool) -> None:
        self._over_blocks("jpeg_keep_originals", members, int(restore), self._coefficients, self._originals)

    def _codes(self, members: Sequence[int], optimise: bool) -> np.ndarray:
        counts = np.zeros(1, np.int64)
        if optimise:
            on_device = self._xp.zeros((len(members), 2, 256), np.int64)
            self._over_blocks("jpeg_count_symbols", members, self._coefficients, on_device)
            counts = self._backend.download(on_device)
        codes = self._backend.pinned(len(members) * 2 * 256 * 4).view(np.uint32)
        chosen = len(members), np.array(members, np.int64)
        self._library.call("jpeg_choose_codes", self._handle, *chosen, int(optimise), counts, codes)
        return codes

    def _first_items_of_segments(self, members: Sequence[int], tasks: _Tasks) -> np.ndarray:
        counts = self._segment_counts[members]
        within_file = np.arange(counts.sum()) - _starts(counts).repeat(counts)
        return tasks.first_items.repeat(counts) + within_file * self._segment_blocks[members].repeat(counts)

    def _tasks(self, members: Sequence[int], item_counts: np.ndarray) -> _Tasks:
        whole_warps = -(-item_counts // _WARP) * _WARP
        first_items = _starts(whole_warps)
        table = np.column_stack([first_items, members, _starts(self._segment_counts[members])])
        return _Tasks(self._backend.upload_table(table), first_items, int(whole_warps.sum()))

    def _tasks_of_blocks(self, members: Sequence[int]) -> _Tasks:
        if (which := tuple(members)) not in self._block_tasks:
            self._block_tasks[which] = self._tasks(members, self._block_counts[members])
        return self._block_tasks[which]

    def _over_blocks(self, kernel: str, members: Sequence[int], *arguments: Any) -> None:
        self._launch(kernel, self._tasks_of_blocks(members), *arguments)

    def _launch(self, kernel: str, tasks: _Tasks, *arguments: Any) -> None:
        self._backend.step(kernel, 1, tasks.items, tasks.table, len(tasks.first_items), self._rows, *arguments)


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.cumsum(sizes) - sizes
