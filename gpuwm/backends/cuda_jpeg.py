"""Baseline JPEG on a GPU, and the choice between that and the host.

Compressed bytes go up, and compressed bytes come down. See kernels/cuda/jpeg_*.cu.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np

from gpuwm.arrays import Array, Table
from gpuwm.backends.base import Backend
from gpuwm.backends.compiled import THREADS, CompiledBackend
from gpuwm.backends.jpeg import (
    MOST_CHANGED,
    NO_DITHER,
    DecodedJpegs,
    HostJpegs,
    JpegHeader,
    JpegLibrary,
    Purpose,
    jpeg_library,
    sources_of,
)
from gpuwm.backends.planes import Heads, Planes, Shape, lay_out_heads, quantisations_of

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
    """Files whose headers say that they fit the device. One that is damaged or unusual is not loaded."""

    _backend: CompiledBackend

    def __init__(
        self,
        backend: CompiledBackend,
        library: JpegLibrary,
        handle: int,
        files: Sequence[bytes],
        headers: Sequence[JpegHeader],
        purpose: Purpose,
    ) -> None:
        super().__init__(backend, library, handle, [(header.height, header.width) for header in headers])
        self._xp = backend.xp
        self._originals: Array | None = None
        self._block_tasks: dict[tuple[int, ...], _Tasks] = {}
        self._with_chroma: set[int] = set()
        self._stage(files, headers)
        staged = np.flatnonzero(self.is_loaded).tolist()
        if not staged:
            return
        is_unsound = self._xp.zeros(len(files), np.int32)
        self._find_blocks(staged, is_unsound)
        self._decode_blocks(staged, is_unsound)
        if purpose is Purpose.HEADS:
            layout, size = lay_out_heads(self._shapes)
            self.heads = Heads(Planes(self._xp.empty(size, np.int16), layout), quantisations_of(self.steps))
            planes = backend.upload_table(layout.table[staged])
            self._over_blocks(
                "jpeg_take_heads", staged, self._tables, self._coefficients, planes, self.heads.planes.data
            )
        else:
            self.luma = backend.empty(self._shapes)
            self._render(staged, self.luma.subset(staged))
        self.is_loaded *= backend.download(is_unsound) == 0

    def set_heads(self, members: Sequence[int], heads: Array) -> None:
        planes = self._backend.upload_table(self.heads.planes.table[members])
        self._over_blocks("jpeg_set_heads", members, planes, heads, self._coefficients)

    def render(self, members: Sequence[int]) -> Planes:
        return self._render(members, self._backend.empty([self._shapes[member] for member in members]))

    def requantise(
        self, members: Sequence[int], wanted: Planes, shown: Planes, carriers: int, dither: Table | None
    ) -> Planes:
        upload = self._backend.upload_table
        if self._originals is None:
            self._originals = self._xp.empty(MOST_CHANGED * self._totals.blocks, np.int16)
            self._keep_originals(np.flatnonzero(self.is_loaded).tolist(), restore=False)
        change = upload(wanted.table), wanted.data, upload(shown.table), shown.data
        rounding = carriers, int(dither is not None), (dither or NO_DITHER).on(self._xp)
        self._over_blocks("jpeg_requantise", members, self._tables, *change, *rounding, self._coefficients)
        return self.render(members)

    def restore(self, members: Sequence[int]) -> None:
        if self._originals is not None:
            self._keep_originals(members, restore=True)

    def encode(self, members: Sequence[int], optimise: bool) -> list[memoryview]:
        backend = self._backend
        xp = self._xp
        tasks = self._tasks_of_blocks(members)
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

    def _stage(self, files: Sequence[bytes], headers: Sequence[JpegHeader]) -> None:
        """Upload scans and tables."""
        backend = self._backend
        count = len(headers)
        scan_bytes = sum(len(file) - header.scan_start for file, header in zip(files, headers, strict=True))
        stream = backend.pinned(scan_bytes + _STAGING_SPARE)
        tables = backend.pinned(2 * _TABLE_HALVES * count).view(np.uint16)
        rows = np.empty((count, len(_Files._fields)), np.int64)
        segments = np.empty((sum(header.segments for header in headers), _SEGMENT_FIELDS), np.int64)
        totals = np.zeros(len(_Totals._fields), np.int64)
        outs = rows, tables, segments, stream, totals, self._table
        self._library.call("jpeg_stage_batch", self._handle, count, sources_of(files), *outs)

        self._totals = _Totals(*totals.tolist())
        self._columns = _Files(*rows.T)
        self._rows = backend.upload(rows)
        self._tables = backend.upload(tables)
        self._segments = backend.upload(segments[: self._totals.segments])
        self._stream = backend.upload(stream[: self._totals.stream_bytes].view(np.uint32))
        columns = self._columns
        blocks_in_mcu = columns.luma_across * columns.luma_down + columns.components - 1
        self._block_counts = columns.mcus_across * columns.mcus_down * blocks_in_mcu
        self._segment_blocks = columns.segment_mcus * blocks_in_mcu
        self._segment_counts = columns.segments

    def _find_blocks(self, members: Sequence[int], is_unsound: Array) -> None:
        xp = self._xp
        count = self._totals.subsequences
        tasks = self._tasks(members, -(-self._columns.subsequences[members] // _OWN_SUBSEQUENCES) * THREADS)
        scan = self._tables, self._segments, self._stream, len(self._stream)
        starts = xp.empty(count, np.int32)
        ends = xp.empty(count, np.int32)
        block_counts = xp.zeros(count + 1, np.int64)
        for kernel in ("jpeg_synchronise", "jpeg_join_blocks"):
            self._launch(kernel, tasks, *scan, MOST_ROUNDS, starts, ends, block_counts, is_unsound)
        self._block_starts = xp.zeros(self._totals.blocks, np.int64)
        self._launch("jpeg_block_starts", tasks, *scan, starts, xp.cumsum(block_counts), self._block_starts)

    def _decode_blocks(self, members: Sequence[int], is_unsound: Array) -> None:
        xp = self._xp
        blocks = self._totals.blocks
        self._coefficients = xp.zeros(64 * blocks, np.int16)
        self._block_lengths = xp.zeros(blocks, np.uint16)
        self._chroma = xp.empty(self._totals.chroma_bytes + 8, np.uint8)
        dc_differences = xp.zeros(blocks + 1, np.int64)
        scan = self._tables, self._segments, self._stream, self._block_starts, self._block_lengths
        self._over_blocks("jpeg_decode_blocks", members, *scan, self._coefficients, dc_differences, is_unsound)
        self._over_blocks("jpeg_set_dc", members, xp.cumsum(dc_differences), self._coefficients, is_unsound)

    def _render(self, members: Sequence[int], out: Planes) -> Planes:
        if not self._with_chroma.issuperset(members):
            self._over_blocks("jpeg_render_chroma", members, self._tables, self._coefficients, self._chroma)
            self._with_chroma.update(members)
        planes = self._backend.upload_table(out.table)
        columns = out.layout.columns
        self._over_blocks("jpeg_render_luma", members, self._tables, self._coefficients, planes, out.data)
        runs = self._tasks(members, np.asarray(columns.stride // 8 * columns.height))
        self._launch("jpeg_clip_colours", runs, self._chroma, planes, out.data)
        return out

    def _keep_originals(self, members: Sequence[int], restore: bool) -> None:
        self._over_blocks("jpeg_keep_originals", members, int(restore), self._coefficients, self._originals)

    def _codes(self, members: Sequence[int], optimise: bool) -> np.ndarray:
        counts = np.zeros(1, np.int64)
        if optimise:
            on_device = self._xp.zeros((len(members), 2, 256), np.int64)
            self._over_blocks("jpeg_count_symbols", members, self._coefficients, on_device)
            counts = self._backend.download(on_device)
        codes = self._backend.pinned(len(members) * 2 * 256 * 4).view(np.uint32)
        self._call("jpeg_choose_codes", members, int(optimise), counts, codes)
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


@contextmanager
def decoded_jpegs(
    backend: Backend,
    files: Sequence[bytes],
    shapes: Sequence[Shape],
    headers: Sequence[JpegHeader | None],
    purpose: Purpose,
) -> Iterator[list[tuple[DecodedJpegs, dict[int, int]]]]:
    """Decode on the device what it takes, and the rest on the host. The coefficients last until the block ends.

    Give each batch with the member that each of its loaded files is, by that file's place.
    """
    library = jpeg_library(backend.cpu_level)
    if isinstance(library, str):
        yield []
        return
    with ExitStack() as workspaces:
        batches = []
        rest = list(range(len(files)))
        if backend.devices and isinstance(backend, CompiledBackend):
            fitting = {place: header for place, header in enumerate(headers) if header and header.fits_device}
            if fitting:
                handle = workspaces.enter_context(library.workspace())
                chosen = [files[place] for place in fitting]
                on_device = DeviceJpegs(backend, library, handle, chosen, list(fitting.values()), purpose)
                batches.append(_with_members(on_device, list(fitting)))
                rest = [place for place in rest if place not in batches[0][1]]
        if rest:
            handle = workspaces.enter_context(library.workspace())
            chosen = [files[place] for place in rest]
            on_host = HostJpegs(backend, library, handle, chosen, [shapes[place] for place in rest], purpose)
            batches.append(_with_members(on_host, rest))
        yield [batch for batch in batches if batch[1]]


def _with_members(jpegs: DecodedJpegs, places: list[int]) -> tuple[DecodedJpegs, dict[int, int]]:
    return jpegs, {places[member]: member for member in np.flatnonzero(jpegs.is_loaded).tolist()}
