"""The parity suite: every operation of a backend beside the reference, on inputs that reach each branch."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gpuwm.backends.base import Backend, Quantiser
from gpuwm.backends.planes import Planes
from gpuwm.backends.reference import NumpyBackend
from gpuwm.backends.tables import DITHER_SHAPE, HEADER_FLAG
from gpuwm.bch.arrays import Array, Table
from gpuwm.bch.codes import PAPER_CODES, bch
from gpuwm.bch.decode import error_positions

Results = Iterator[tuple[str, Planes | Array]]


def differences(backend: Backend, thorough: bool = True, seed: int = 0) -> list[str]:
    """Name the operations in which `backend` does not give the reference's bytes."""
    ours, theirs = (_run(each, thorough, seed) for each in (backend, NumpyBackend()))
    pairs = zip(ours, theirs, strict=True)
    return list(dict.fromkeys(name for (name, a), (_, b) in pairs if not np.array_equal(a, b)))


def _run(backend: Backend, thorough: bool, seed: int) -> Iterator[tuple[str, np.ndarray]]:
    random = np.random.default_rng(seed)
    shapes = [(41, 77), (64, 136), (75, 43), (33, 531), (523, 35), (130, 259)][: 6 if thorough else 2]
    planes = backend.pack([_picture(random, shape) for shape in shapes])
    for suite in (_colour, _message, _identity):
        for name, result in suite(backend, planes, random, thorough):
            arrays = backend.unpack(result) if isinstance(result, Planes) else [backend.download(result)]
            yield name, np.concatenate([array.ravel() for array in arrays])


def _picture(random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Patches of white, black, flat grey, faint noise, full noise and the hardest edges."""
    noise = random.integers(0, 256, shape)
    kinds = random.integers(0, 6, [side // 12 + 1 for side in shape[:2]]).repeat(12, 0).repeat(12, 1)
    kinds = kinds[: shape[0], : shape[1]].reshape(shape[:2] + (1,) * (len(shape) - 2))
    return np.choose(kinds, [255, 0, 90, 120 + noise // 40, noise, noise // 128 * 255]).astype(np.uint8)


def _colour(backend: Backend, planes: Planes, random: np.random.Generator, thorough: bool) -> Results:
    for channels in (1, 2, 3, 4) if thorough else (3,):
        for planar, exact in ((False, False), (False, True), (True, False), (True, True)):
            stack = np.stack([_picture(random, (19, 80 - 9 * exact, channels)) for _ in range(2)])
            pixels = backend.upload(np.ascontiguousarray(stack.transpose(0, 3, 1, 2) if planar else stack))
            yield "stack_luma", backend.stack_luma(pixels, planar)
            wanted = backend.pack([_picture(random, (19, 80 - 9 * exact)) for _ in range(2)])
            for out in (backend.xp.zeros(pixels.shape, np.uint8), pixels):
                yield "recolour", backend.recolour(pixels, planar, wanted, exact, out)
                yield "recolour", out
    others = backend.pack([_picture(random, shape) for shape in planes.shapes[::-1]])
    yield "squared_error", backend.squared_error(planes, others.subset(range(len(planes))[::-1]))


def _message(backend: Backend, planes: Planes, random: np.random.Generator, thorough: bool) -> Results:
    dither = Table(random.integers(0, 256, DITHER_SHAPE), np.uint8)
    yield "carriers", (carriers := backend.carriers(planes))
    yield "add_carriers", backend.add_carriers(planes, carriers >> 4)
    for n, k, t in PAPER_CODES if thorough else ((15, 7, 2), (31, 26, 1)):
        code = bch(n, t)
        steps = np.array([(192, 192), (32, 1020), (1020, 96), (72, 96), (144, 288), (500, 704)], np.int32)
        quantiser = Quantiser(code, dither, steps[: len(planes)])
        for by_syndrome in (True, False):
            values = random.integers(0, 1 << (n - k if by_syndrome else n), planes.block_count, np.int32)
            header = random.integers(0, 256, len(values), np.int32) | HEADER_FLAG
            values = code.syndrome_of_remainder[values] if by_syndrome else values
            targets = backend.upload(np.where(random.random(len(values)) < 0.1, header, values))
            yield "write_blocks", backend.write_blocks(planes, quantiser, targets, by_syndrome)
        words, syndromes = backend.read_blocks(planes, quantiser, targets)
        yield "read_blocks", words
        yield "read_blocks", syndromes
        yield "roots", error_positions(code, syndromes)[0]
        yield "carrier_syndromes", backend.carrier_syndromes(planes, quantiser, carriers)


def _identity(backend: Backend, planes: Planes, random: np.random.Generator, thorough: bool) -> Results:
    factors = [1, 2, 3, 1, 4, 7][: len(planes)]
    working = backend.reduce(planes, factors)
    yield "reduce", working
    yield "fold", backend.fold(planes.subset(range(len(planes))[::-1]))
    yield "whiten", backend.whiten(working, (136, 544))
    survey = backend.survey(working, Table(random.integers(0, 256, 256), np.uint8))
    for part in survey:
        yield "survey", part
    tiles = backend.upload(random.integers(-32768, 32768, (len(planes), 64, 64), np.int16) >> 2)
    seeds = random.integers(0, [2**64, 2**64, 256], (len(planes), 3), np.uint64)
    yield "fingerprints", (nodes := backend.fingerprints(working, seeds))
    yield "add_tiles", backend.add_tiles(planes, working, factors, tiles, nodes, survey.gains)
    matrices = random.uniform(-1.5, 1.5, (len(planes), 2, 3)) * [1, 1, 8] + [0, 0, 20]
    warps = np.c_[np.arange(len(planes))[::-1], matrices.reshape(-1, 6) * 65536].astype(np.int64)
    windows = planes.parts([plane.window(3, 5, (plane.height - 5, plane.width - 3)) for plane in planes.layout])
    yield "reduce", backend.reduce(windows, factors)
    yield "warp", backend.warp(windows, warps, [(37 + i, 50 + 3 * i) for i in range(len(planes))])
