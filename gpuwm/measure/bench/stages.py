"""The paper's pipeline stage by stage, and the fused kernels that a job runs in its place."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuwm import backends
from gpuwm.backends.base import Backend, Stack
from gpuwm.backends.planes import Planes
from gpuwm.backends.tables import CARRIERS, TILE
from gpuwm.bch.decode import error_positions
from gpuwm.bch.roots import chien_roots
from gpuwm.keys import Key
from gpuwm.marks.identity.writer import GAINS
from gpuwm.marks.message.header import Header
from gpuwm.marks.message.mark import MessageMark
from gpuwm.marks.message.scheme import Scheme
from gpuwm.measure.bench.workload import Row, Workload, row
from gpuwm.measure.timing import timed

_SIDE, _SCHEME = 512, Scheme("syndrome", (31, 16, 3))
_COPIED_BYTES = 256 << 20  # more than any cache


class TimedStage(NamedTuple):
    run: Callable[[], Any]
    bytes_a_pixel: float  # the least that must be read and written


def measure(load: Workload, present: Sequence[Backend]) -> Iterator[Row]:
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
    code, step, planes = _SCHEME.code, _SCHEME.default_step, backend.pack(list(lumas))
    quantiser = MessageMark(Key.public(), backend).quantiser([Header(_SCHEME, "text", step, 0)] * len(lumas))
    targets = backend.upload(_SCHEME.targets(np.arange(planes.block_count) * 40503 % (1 << _SCHEME.bits)))
    carriers = backend.carriers(planes)
    changes, syndromes = carriers >> 4, backend.carrier_syndromes(planes, quantiser, carriers)
    gains, ones = backend.survey(planes, GAINS).gains, np.array([(1, 0)] * len(lumas), np.int32)
    tiles = backend.upload(np.resize(np.arange(-700, 700, 17, dtype=np.int16), (len(lumas), TILE, TILE)))
    nodes = backend.fingerprints(planes, seeds := np.full((len(lumas), 3), 30, np.uint64))
    stacks = [Stack(backend.upload(np.stack([lumas, lumas[:, ::-1], lumas[..., ::-1]], axis=-1)), False)]
    outs, others = [backend.xp.empty(stacks[0].pixels.shape, np.uint8)], backend.stack_luma(stacks)
    coefficients, word = 2 * CARRIERS / 64, 4 / 64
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
