"""Benchmarks in memory: arrays, batches of JPEGs, and the paper's pipeline, stage by stage."""

from __future__ import annotations

import importlib
import importlib.util
import itertools
import statistics
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from gpuwm import backends
from gpuwm.backends.base import Backend, Stack, wall_clock
from gpuwm.backends.compiled import CompiledBackend
from gpuwm.backends.cuda_jpeg import decoded_jpegs
from gpuwm.backends.jpeg import JpegLibrary, Purpose, jpeg_library
from gpuwm.backends.planes import Planes
from gpuwm.backends.tables import CARRIERS, TILE
from gpuwm.coding.decode import chien_roots, error_positions
from gpuwm.keys import Key
from gpuwm.marks.identity.writer import GAINS
from gpuwm.marks.message.header import Header
from gpuwm.marks.message.mark import MessageMark
from gpuwm.marks.message.scheme import Scheme
from gpuwm.measure.bench.workload import MARKS, Row, Workload, format_of, row
from gpuwm.measure.timing import Timing, timed

_SIDE = 512
_SCHEME = Scheme("syndrome", (31, 16, 3))
_COPIED_BYTES = 256 << 20  # more than any cache


class TimedStage(NamedTuple):
    run: Callable[[], Any]
    bytes_a_pixel: float  # the least that must be read and written


def time_stages(load: Workload, present: Sequence[Backend]) -> Iterator[Row]:
    checked = load.stack(_SIDE, 2)[..., 1]
    reference = backends.select("numpy")
    expected = {name: _on_host(reference, stage.run()) for name, stage in _stages(reference, checked).items()}
    for backend in present:
        results = {name: _on_host(backend, stage.run()) for name, stage in _stages(backend, checked).items()}
        lumas = load.stack(_SIDE, 256 if backend.devices else 4 if load.quick else 8)[..., 1]
        source, target = backend.xp.ones(_COPIED_BYTES, np.uint8), backend.xp.empty(_COPIED_BYTES, np.uint8)
        copy = timed(lambda: backend.xp.copyto(target, source), load.budget, backend.stopwatch)  # noqa: B023
        bandwidth = 2 * _COPIED_BYTES / copy.seconds / 1e9
        source = target = None
        for name, stage in _stages(backend, lumas).items():
            timing = timed(stage.run, load.budget, backend.stopwatch)
            moved = stage.bytes_a_pixel * lumas.size / timing.seconds / 1e9
            correct = np.array_equal(results[name], expected[name]) if name in expected else None
            traffic = {"gigabytes_a_second": round(moved, 3), "copy_gigabytes_a_second": round(bandwidth, 1)}
            yield row(backend.name, name, timing, lumas.size, correct, **traffic)


def _stages(backend: Backend, lumas: np.ndarray) -> dict[str, TimedStage]:
    code = _SCHEME.code
    step = _SCHEME.default_step
    planes = backend.pack(list(lumas))
    quantiser = MessageMark(Key.public(), backend).quantiser([Header(_SCHEME, "text", step, 0)] * len(lumas))
    targets = backend.upload(_SCHEME.targets(np.arange(planes.block_count) * 40503 % (1 << _SCHEME.bits)))
    carriers = backend.carriers(planes)
    changes = carriers >> 4
    syndromes = backend.carrier_syndromes(planes, quantiser, carriers)
    gains = backend.survey(planes, GAINS).gains
    ones = np.array([(1, 0)] * len(lumas), np.int32)
    tiles = backend.upload(np.resize(np.arange(-700, 700, 17, dtype=np.int16), (len(lumas), TILE, TILE)))
    nodes = backend.fingerprints(planes, seeds := np.full((len(lumas), 3), 30, np.uint64))
    stacks = [Stack(backend.upload(np.stack([lumas, lumas[:, ::-1], lumas[..., ::-1]], axis=-1)), False)]
    outs = [backend.xp.empty(stacks[0].pixels.shape, np.uint8)]
    others = backend.stack_luma(stacks)
    coefficients = 2 * CARRIERS / 64
    word = 4 / 64
    stages = {
        "DCT": TimedStage(lambda: backend.carriers(planes), 1 + coefficients),
        "syndromes": TimedStage(lambda: backend.carrier_syndromes(planes, quantiser, carriers), coefficients + word),
        "roots by table": TimedStage(lambda: error_positions(code, syndromes)[0], 4 * word),
        "roots by Chien search": TimedStage(lambda: error_positions(code, syndromes, chien_roots)[0], 4 * word),
        "inverse DCT": TimedStage(lambda: backend.add_carriers(planes, changes), 2 + coefficients),
        "fused message read": TimedStage(lambda: backend.read_blocks(planes, quantiser, targets)[1], 1 + 3 * word),
        "fused message write": TimedStage(lambda: backend.write_blocks(planes, quantiser, targets, True), 2 + word),
        "luma of RGB": TimedStage(lambda: backend.stack_luma(stacks), 4),
        "RGB to a new luma": TimedStage(lambda: backend.recolour(stacks, planes, False, outs), 8),
        "squared error": TimedStage(lambda: backend.squared_error(planes, others), 2),
        "ID: survey": TimedStage(lambda: backend.survey(planes, GAINS).tiles, 1 + 2 / 16),
        "ID: fingerprint": TimedStage(lambda: backend.fingerprints(planes, seeds), 2 / 16),
        "ID: residuals": TimedStage(lambda: backend.residuals(planes), 2),
        "ID: whiten and fold": TimedStage(lambda: backend.fold(planes), 1),
        "ID: add tiles": TimedStage(lambda: backend.add_tiles(planes, ones, tiles, nodes, gains), 2),
    }
    if backend.devices:
        staged = backend.staged(planes.shapes)
        stages["transfer to the device"] = TimedStage(lambda: backend.to_device(staged).data, 1)
        stages["transfer to the host"] = TimedStage(lambda: backend.download(planes.data), 1)
    return stages


def _on_host(backend: Backend, result: Any) -> np.ndarray:
    if isinstance(result, Planes):
        return np.stack(backend.unpack(result))
    values = result if isinstance(result, np.ndarray) else backend.download(result)
    return np.sort(values, axis=1) if values.shape[1:] == (_SCHEME.code.t,) else values  # roots come in any order


PEER = "dwtDct"
_CHECKED = 2  # pictures of each batch that numpy does too


def time_arrays(load: Workload, present: Sequence[Backend]) -> Iterator[Row]:
    @cache
    def expected(mark: str, side: int) -> np.ndarray:
        return load.marker("numpy", mark).embed(load.stack(side, _CHECKED), unmarked="copy")

    for backend in present:
        for side, count in _sizes(backend, load.quick):
            stack = load.stack(side, count)
            for mark in MARKS:
                marker = load.marker(backend.name, mark)
                marked = marker.embed(stack, unmarked="copy")
                same = np.array_equal(marked[:_CHECKED], expected(mark, side)[:count])
                read = [bool(found) for found in marker.extract(marked)] == (marked != stack).any(
                    axis=(1, 2, 3)
                ).tolist()
                works = (
                    (f"embed {mark}", partial(marker.embed, unmarked="copy"), stack, same),
                    (f"read {mark}", marker.extract, marked, read),
                )
                for work, call, pictures, correct in works:
                    inputs = {"host": pictures} | ({"device": backend.upload(pictures)} if backend.devices else {})
                    for place, given in inputs.items():
                        timing = timed(partial(call, given), load.budget, backend.stopwatch, warm=place == "host")
                        yield row(
                            backend.name, work, timing, count * side**2, correct, side=side, batch=count, data=place
                        )
    if not load.quick and importlib.util.find_spec("imwatermark"):
        yield _peer(load)


def _sizes(backend: Backend, quick: bool) -> list[tuple[int, int]]:
    """Sides and batch sizes."""
    if backend.devices:
        return [(512, 1), (512, 64), (2048, 8)] + ([] if quick else [(256, 512), (512, 8), (512, 256), (1024, 64)])
    return [(256, 8), (512, 1), (512, 4), (1024, 1)] if quick else [(256, 32), (512, 1), (512, 8), (1024, 2), (2048, 1)]


def _peer(load: Workload) -> Row:
    """The method of the invisible-watermark package, if the user has installed that."""
    importlib.import_module("cv2").setNumThreads(1)
    encoder = importlib.import_module("imwatermark").WatermarkEncoder()
    stack = load.stack(512, 8)
    encoder.set_watermark("bytes", bytes(range(8)))
    timing = timed(lambda: [encoder.encode(picture, PEER) for picture in stack], load.budget)
    return row(PEER, "embed ID", timing, stack[..., 0].size, None, side=512, batch=len(stack), data="host")


_METERED_RUNS = 3


def time_resident(load: Workload, present: Sequence[Backend]) -> Iterator[Row]:
    for backend in present:
        if isinstance(backend, CompiledBackend):
            count = 4 if not backend.devices else 64 if load.quick else 256
            for name, (work, pixels) in _works(load, backend, count).items():
                yield _measured(backend, name, work, pixels, load.budget)


def _works(load: Workload, backend: Backend, count: int) -> dict[str, tuple[Callable[[], Any], int]]:
    stack = backend.upload(load.stack(_SIDE, count))
    works = {}
    for mark in MARKS:
        marker = load.marker(backend.name, mark)
        embed = partial(marker.embed, stack, unmarked="copy")
        works[f"embed {mark}"] = embed
        works[f"read {mark}"] = partial(marker.extract, embed())
    marker = load.marker(backend.name)
    works["search unmarked"] = partial(marker.extract, stack)
    sizes = np.random.default_rng(0).integers(_SIDE // 2, 3 * _SIDE // 2, (max(count // 4, 2), 2)).tolist()
    larger = load.stack(3 * _SIDE // 2, len(sizes))
    mixed = [backend.upload(each[:height, :width].copy()) for each, (height, width) in zip(larger, sizes, strict=True)]
    listed = partial(marker.embed, mixed, unmarked="copy"), sum(height * width for height, width in sizes)
    return {name: (work, count * _SIDE**2) for name, work in works.items()} | {"embed ID, mixed list": listed}


def _measured(backend: CompiledBackend, name: str, work: Callable[[], Any], pixels: int, budget: float) -> Row:
    timing = timed(work, budget, backend.stopwatch)
    meters = [backend.metered(work) for _ in range(_METERED_RUNS)]
    kernels = meters[-1].by_kernel()
    costs = {
        "host_seconds": statistics.median(each.seconds - each.waited for each in meters),
        "kernel_seconds": sum(kernels.values()),
        "launches": len(meters[-1].launches),
        "bytes_up": meters[-1].bytes_up,
        "bytes_down": meters[-1].bytes_down,
    }
    return row(backend.name, name, timing, pixels, None, **costs, kernels=kernels)


_PIXELS_ON_GPU, _PIXELS_ON_CPU = 32_000_000, 4_000_000


def time_jpeg(load: Workload, present: Sequence[Backend]) -> Iterator[Row]:
    library = jpeg_library(None)
    if isinstance(library, str):
        return
    for backend in present:
        if backend.name != "numpy":  # its JPEG stage is that of native
            yield from _of_backend(load, backend, library)


def _of_backend(load: Workload, backend: Backend, library: JpegLibrary) -> Iterator[Row]:
    given = [each for each in load.kinds[load.main_kind] if format_of(each) == "jpeg"]
    pairs = zip(given, library.read_headers(given), strict=True)
    taken = [(file, header) for file, header in pairs if header and header.fits_device]
    if not taken:
        return
    mean_pixels = sum(header.height * header.width for _, header in taken) // len(taken)
    count = max((_PIXELS_ON_GPU if backend.devices else _PIXELS_ON_CPU) // mean_pixels, 1)
    files, headers = map(list, zip(*itertools.islice(itertools.cycle(taken), count), strict=True))
    pixels = sum(header.height * header.width for header in headers)

    def result(who: str, work: str, timing: Timing, correct: bool | None = None) -> Row:
        return row(who, work, timing, pixels, correct, files=count, files_a_second=round(count / timing.seconds, 1))

    decoded = partial(decoded_jpegs, backend, files, [(header.height, header.width) for header in headers], headers)

    def decode(purpose: Purpose) -> None:
        with decoded(purpose):
            pass

    def stage(name: str, work: Callable[[], object]) -> Row:
        return result(backend.name, name, timed(work, load.budget, backend.stopwatch))

    embed = partial(load.marker(backend.name).embed, files, unmarked="copy")
    is_correct = embed()[:2] == load.marker("numpy").embed(files[:2], unmarked="copy")
    yield result(backend.name, "embed ID", timed(embed, load.budget, wall_clock), is_correct)
    yield stage("read headers", partial(library.read_headers, files))
    yield stage("decode and render", partial(decode, Purpose.READING))
    yield stage("decode to coefficients", partial(decode, Purpose.HEADS))
    with decoded(Purpose.HEADS) as ((jpegs, rows), *_):
        members = [member for member in rows.values() if jpegs.has_heads[member]]
        jpegs.set_heads(members, jpegs.heads.planes.data)
        yield stage("encode", partial(jpegs.encode, members, optimise=False))
    if backend.devices and (resave := _nvjpeg_resave(files)):
        yield result("nvJPEG", "re-save", timed(resave, load.budget, wall_clock))


def _nvjpeg_resave(files: Sequence[bytes]) -> Callable[[], Any] | None:
    """Return None unless torchvision is there, and codes lists of JPEGs on the GPU, as it does from 0.19."""
    try:
        torch = importlib.import_module("torch")
        codecs = importlib.import_module("torchvision.io")
        tensors = [torch.frombuffer(bytearray(file), dtype=torch.uint8) for file in files]

        def resave() -> list[Any]:
            pictures = codecs.decode_jpeg(tensors, mode=codecs.ImageReadMode.RGB, device="cuda")
            return [encoded.cpu() for encoded in codecs.encode_jpeg(pictures, quality=90)]

        resave()
    except Exception:  # a missing or older package, or one built without nvJPEG
        return None
    return resave
