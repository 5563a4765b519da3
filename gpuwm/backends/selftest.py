"""The parity suite: every operation of a backend beside the reference, on inputs that reach each branch."""

from __future__ import annotations

import io
import itertools
from collections.abc import Callable, Iterator

import numpy as np
from PIL import Image

from gpuwm.arrays import Array, Table
from gpuwm.backends.base import ALIGNING, MARKING, SEARCH, Backend, Quantiser, Stack, stack_shapes
from gpuwm.backends.cuda_jpeg import decoded_jpegs
from gpuwm.backends.jpeg import Purpose, jpeg_library
from gpuwm.backends.planes import HEAD, HEAD_DEPTH, Heads, Planes, Window, lay_out_heads, quantisations_of
from gpuwm.backends.reference import NumpyBackend
from gpuwm.backends.reference.equaliser import patterns_table
from gpuwm.backends.reference.fourier import BINS, band_of
from gpuwm.backends.reference.lattice import pilots_table
from gpuwm.backends.reference.texture import TEXTURES, WINDOW
from gpuwm.backends.tables import CHIPS, DITHER_SHAPE, FREQUENCIES, HEADER_FLAG, PILOT, SLOTS
from gpuwm.coding.codes import PAPER_CODES, bch
from gpuwm.coding.decode import error_positions

_JPEG_KINDS: list[dict[str, int]] = [
    {"subsampling": 2, "quality": 75},
    {"subsampling": 1, "quality": 90, "restart_marker_blocks": 2, "optimize": True},
    {"subsampling": 0, "quality": 100},
    {"quality": 30, "optimize": True},
]
Results = Iterator[tuple[str, Planes | Array | bytes]]
Suite = Callable[[Backend, Planes, np.random.Generator, bool], Results]


def differences(backend: Backend, thorough: bool = True, seed: int = 0, family: str | None = None) -> list[str]:
    """Name the operations in which `backend` does not give the reference's bytes, or for floats, nearly its values.

    The quick form has CuPy compile next to nothing, and still meets every kernel of the `family`, or of all.
    """
    reference = NumpyBackend()
    reference.cpu_level = "baseline"
    suites = _FAMILIES[family] if family else list(itertools.chain(*_FAMILIES.values()))
    ours, theirs = (_run(each, suites, thorough, seed) for each in (backend, reference))
    return list(dict.fromkeys(name for (name, a), (_, b) in zip(ours, theirs, strict=True) if not _agree(a, b)))


def _agree(ours: np.ndarray, theirs: np.ndarray) -> bool:
    if theirs.dtype.kind in "fc":
        return ours.shape == theirs.shape and np.allclose(ours, theirs, 1e-3, 1e-2)
    return np.array_equal(ours, theirs)


def _run(backend: Backend, suites: list[Suite], thorough: bool, seed: int) -> Iterator[tuple[str, np.ndarray]]:
    random = np.random.default_rng(seed)
    shapes = [(41, 77), (64, 136), (75, 43), (33, 531), (523, 35), (330, 259)][: 6 if thorough else 2]
    planes = backend.pack([_picture(random, shape) for shape in shapes])
    for suite in suites:
        for name, result in suite(backend, planes, random, thorough):
            if isinstance(result, bytes):
                arrays = [np.frombuffer(result, np.uint8)]
            else:
                arrays = backend.unpack(result) if isinstance(result, Planes) else [backend.download(result)]
            yield name, np.concatenate([array.ravel() for array in arrays])


def _picture(random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Patches of white, black, flat grey, faint noise, full noise and the hardest edges."""
    noise = random.integers(0, 256, shape)
    kinds = random.integers(0, 6, [side // 12 + 1 for side in shape[:2]]).repeat(12, 0).repeat(12, 1)
    kinds = kinds[: shape[0], : shape[1]].reshape(shape[:2] + (1,) * (len(shape) - 2))
    return np.choose(kinds, [255, 0, 90, 120 + noise // 40, noise, noise // 128 * 255]).astype(np.uint8)


def _colour(backend: Backend, planes: Planes, random: np.random.Generator, thorough: bool) -> Results:
    kinds = itertools.product((1, 2, 3, 4) if thorough else (3,), (False, True), (80, 71))
    stacks = []
    for channels, planar, width in kinds:
        stack = np.stack([_picture(random, (19, width, channels)) for _ in range(2)])
        stacks.append(
            Stack(backend.upload(np.ascontiguousarray(stack.transpose(0, 3, 1, 2) if planar else stack)), planar)
        )
    yield "stack_luma", backend.stack_luma(stacks)
    for exact, in_place in ((False, False), (True, False), (False, True), (True, True))[: 4 if thorough else 2]:
        wanted = backend.pack([_picture(random, shape) for shape in stack_shapes(stacks)])
        outs = [pixels if in_place else backend.xp.zeros(pixels.shape, np.uint8) for pixels, _ in stacks]
        for part in backend.recolour_with_errors(stacks, backend.stack_luma(stacks), wanted, exact, outs):
            yield "recolour", part
        yield from (("recolour", out) for out in outs)
    others = backend.pack([_picture(random, shape) for shape in planes.shapes[::-1]])
    yield "squared_error", backend.squared_error(planes, others.subset(range(len(planes))[::-1]))


def _message(backend: Backend, planes: Planes, random: np.random.Generator, thorough: bool) -> Results:
    dither = Table(random.integers(0, 256, DITHER_SHAPE), np.uint8)
    yield "carriers", (carriers := backend.carriers(planes))
    yield (
        "add_carriers",
        backend.add_carriers(planes, backend.upload(random.integers(-999, 999, carriers.shape, np.int16))),
    )
    for n, k, t in PAPER_CODES if thorough else ((15, 7, 2), (31, 26, 1)):
        code = bch(n, t)
        steps = np.array([(192, 192), (32, 1020), (1020, 96), (72, 96), (144, 288), (500, 704)], np.int32)
        quantiser = Quantiser(code, dither, steps[: len(planes)])
        for by_syndrome in (True, False) if thorough else (False,):
            values = random.integers(0, 1 << (n - k if by_syndrome else n), planes.block_count, np.int32)
            header = random.integers(0, 256, len(values), np.int32) | HEADER_FLAG
            values = code.syndrome_of_remainder[values] if by_syndrome else values
            targets = backend.upload(np.where(random.random(len(values)) < 0.1, header, values))
            yield "write_blocks", backend.write_blocks(planes, quantiser, targets, by_syndrome)
        words, syndromes = backend.read_blocks(planes, quantiser, targets)
        yield "read_blocks", words
        yield "read_blocks", syndromes
        yield "wrong_blocks", backend.wrong_blocks(words, targets, targets)
        yield "wrong_blocks", backend.wrong_blocks(targets, syndromes, targets)
        if thorough:
            yield "roots", error_positions(code, syndromes)[0]
        yield "carrier_syndromes", backend.carrier_syndromes(planes, quantiser, carriers)


def _votes(backend: Backend, planes: Planes, random: np.random.Generator, thorough: bool) -> Results:
    offset, width, height, stride, _ = planes.layout[1]
    slots = np.c_[random.permutation(128), random.integers(-(2**31), 2**31, 128)].astype(np.int32)
    walks = [(offset, stride, 1, width // 8, 0, 112), (offset + width - 1, -1, stride, height // 8, 16, 32)]
    dither = Table(random.integers(0, 256, DITHER_SHAPE), np.uint8)
    yield "header_votes", backend.header_votes(planes, np.array(walks), slots, dither)
    symbols = backend.upload(random.integers(0, 2**11, 200, np.int32))
    ballots = np.array([(0, 0, 128, 24, 0, 2), (60, 16, 100, 12, 2, 1)])
    yield "payload_votes", backend.payload_votes(symbols, 11, ballots, slots)
    words = bch(127, 3).encode(random.integers(0, 2, (600 if thorough else 40, 106)))
    words ^= random.random(words.shape) < 0.025
    yield (
        "correct_words",
        backend.correct_words(backend.upload(np.pad(1 - 2 * words, ((0, 0), (0, 1))).astype(np.int32))),
    )
    soft = random.integers(-999, 9999, (3, SLOTS), np.int32)
    orders = backend.upload(np.argsort(np.abs(soft[:, :PILOT])))
    yield "chase_words", backend.chase_words(backend.upload(soft), orders, 4, 7)


def _pieces(backend: Backend, planes: Planes, random: np.random.Generator, thorough: bool) -> Results:
    values = backend.upload(random.uniform(-65535, 65535, 2 * 3 * 64).astype(np.float32))
    for is_inverse in (False, True):
        yield "transform_blocks", backend.download(backend.transform_blocks(values, 3, is_inverse)).tobytes()
    for n, t in ((7, 1), (31, 2), (255, 3)):
        yield (
            "word_syndromes",
            backend.word_syndromes(bch(n, t), backend.upload(random.integers(0, 2, (9, n), np.uint8))),
        )


def _identity(backend: Backend, planes: Planes, random: np.random.Generator, thorough: bool) -> Results:
    count = len(planes)
    factors = [1, 2, 3, 1, 4, 7][: len(planes)]
    working = backend.reduce(planes, factors)
    yield "reduce", working
    keyed = _keyed(random)
    for parts in (1, 4):
        yield "fold", backend.fold(planes.subset(range(count)[::-1]), parts)
        chips = backend.tile_chips(backend.upload(random.integers(-9999, 9999, (3, parts, 64, 64), np.int32)))
        yield "tile_chips", chips
        yield "slot_sums", backend.slot_sums(keyed, chips, np.array([False, True, False]))
    yield "residuals", backend.residuals(planes)
    yield "fold_residuals", backend.fold_residuals(planes)
    yield "on_canvas", backend.on_canvas(working, (136, 544))
    survey = backend.survey(working, Table(random.integers(1, 256, (16, 256))))
    for part in survey[:4]:
        yield "survey", part
    limits = np.c_[
        random.integers((20, 1, 40, 0, 0), (4000, 1400, 300, 999, 2), (count, 5)),
        random.integers(60, 330, (count, FREQUENCIES + SLOTS)),
    ]
    for part in backend.plan_tiles(keyed, survey, limits, random.integers(0, 2, (count, PILOT), np.uint8), draws=True):
        yield "plan_tiles", part
    tiles = backend.upload(random.integers(-32768, 32768, (count, 64, 64), np.int16) >> 2)
    seeds = random.integers(0, [2**64, 2**64, 256], (count, 3), np.uint64)
    yield "fingerprints", (nodes := backend.fingerprints(working, seeds))
    sizings = np.array([factors, [0, 99, 0, 0, 256, 130][:count]], np.int32).T.copy()
    yield "add_tiles", backend.add_tiles(planes, sizings, tiles, nodes, survey.gains)
    yield "working_changes", backend.working_changes(working.shapes, tiles, nodes, survey.gains)
    windows = planes.windows(
        [Window(row, 3, 5, height - 5, width - 3) for row, (height, width) in enumerate(planes.shapes)]
    )
    yield "reduce", backend.reduce(windows, factors)
    meshes = random.integers(-8 << 8, 60 << 8, (count, 4, 4, 2), np.int32)
    yield "warp", backend.warp(windows, meshes, [(37 + i, 50 + 3 * i) for i in range(count)])


def _keyed(random: np.random.Generator) -> Table:
    slots = np.minimum(random.permutation(CHIPS) // 6, PILOT)
    sizes = random.integers(900, 1400, 2 * FREQUENCIES)
    return Table([*slots, *random.choice([-1, 1], CHIPS), *sizes, *range(200, 200 + FREQUENCIES)])


def _heads(backend: Backend, planes: Planes, random: np.random.Generator, thorough: bool) -> Results:
    count = len(planes)
    factors = [1, 2, 3, 1, 11, 7][: len(planes)]
    layout, size = lay_out_heads(planes.shapes)
    steps = random.integers(1, [[4], [20], [99], [3000], [20], [20]][:count], (count, HEAD))
    heads = Heads(Planes(np.zeros(size, np.int16), layout), quantisations_of(steps))
    for i in range(count):
        lines = heads.lines(i, heads.planes.data)
        lines[...] = random.integers(-1023, 1024, lines.shape) >> random.integers(0, 12, lines[:, :1].shape)
        lines[:, HEAD_DEPTH - 1] = random.random(lines[:, 0].shape) < 0.2
    heads = heads._replace(planes=Planes(backend.upload(heads.planes.data), layout))
    survey = backend.survey_heads(heads, Table(random.integers(1, 256, (16, 256))))
    for part in (survey.chips, survey.gains, survey.sums, survey.powers):
        yield "survey_heads", part
    sizings = np.array([factors, [0, 0, 96, 0, 256, 130][:count]], np.int32).T.copy()
    chips = backend.upload(np.tile(random.integers(-9999, 9999, (count, 8, FREQUENCIES, 8), np.int16), 2))
    values = backend.fingerprints(planes, random.integers(0, [2**64, 2**64, 256], (count, 3), np.uint64))
    dither = Table(np.tile(random.integers(0, 256, (8, 16, 8)), 2), np.uint8)
    marked = backend.xp.zeros(size, np.int16)
    yield "mark_heads", backend.mark_heads(heads, sizings, chips, values, survey.gains, dither, marked)
    on_host = backend.download(marked)
    yield "mark_heads", b"".join(heads.lines(i, on_host)[:, : HEAD + 1].tobytes() for i in range(count))
    yield "fold_heads", backend.fold_heads(heads, marked)
    larger = np.flatnonzero(sizings[:, 0] > 1).tolist()
    yield "reduce_heads", backend.reduce_heads(heads.subset(larger), marked, sizings[larger])


def _marked_tiles(random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return some patterns, and tiles of which the first holds one."""
    patterns = random.standard_normal((SLOTS, 64, 64), np.float32) / 64
    tiles = random.integers(-99, 99, (count, 4, 64, 64), np.int32)
    tiles[0, 0] -= np.roll(999 * patterns[5], (9, 63), (0, 1)).astype(np.int32)
    return patterns, tiles


def _aligning(backend: Backend, planes: Planes, random: np.random.Generator, thorough: bool) -> Results:
    count = 3 if thorough else 1
    patterns, tiles = _marked_tiles(random, count)
    hints = np.array([(35, 0, 0), (12, 63.5, 20), (20, 7, 7)], np.float32)[:count]
    yield "align_tiles", backend.align_tiles(backend.upload(tiles), pilots_table(band_of(patterns[:8])), hints)


def _pilot(backend: Backend, planes: Planes, random: np.random.Generator, thorough: bool) -> Results:
    count = 3 if thorough else 1
    patterns, tiles = _marked_tiles(random, count)
    gains = random.standard_normal((max(count, len(planes)), BINS, 2), np.float32)
    orientations = np.array([5, 2, 7][:count], np.int32)
    yield "upright_tiles", backend.upright_tiles(backend.upload(tiles), gains[:count], orientations)
    marks = np.tensordot(random.choice(np.array([-99, 99], np.float32), (count, 1, SLOTS)), patterns, 1)
    for part in backend.equalise_tiles(backend.upload(marks + np.float32(tiles)), patterns_table(band_of(patterns))):
        yield "equalise_tiles", part
    yield "match_patches", backend.match_patches(planes, (2, 3), backend.upload(gains[: len(planes)]), 3)
    matches = random.standard_normal((5, 50), np.float32)
    expectations = random.uniform(1, 4, (5, 2)).astype(np.float32)
    matches[:, -1] = 0.5
    expectations[:, 0] = (1, -1, 1, -1, 1)
    yield "best_shifts", backend.best_shifts(backend.upload(matches), 3, expectations)
    roots = random.standard_normal((2, TEXTURES, WINDOW**2, WINDOW**2), np.float32) / 3
    whitened = backend.texture_residuals(planes.subset([2, 3] if thorough else [0, 1]), roots @ roots.swapaxes(2, 3))
    for plane in backend.unpack(whitened):  # a level off is within the floats' tolerance there
        yield "texture_residuals", backend.upload(plane + np.float32(1000))
    yield "straight_edges", backend.straight_edges(planes.subset([0, 3, 5] if thorough else [0]))


def _lattice(backend: Backend, planes: Planes, random: np.random.Generator, thorough: bool) -> Results:
    spectra = (random.standard_normal((2, 24, 80), np.float32) ** 3).view(np.complex64)
    yield (
        "flatten_spectra",
        backend.flatten_spectra(backend.upload(spectra), Table(random.random((24, 40)), np.float32)),
    )
    lags = random.standard_normal((2, 60, 101), np.float32)
    bounds = np.array([(90, 70, 1, 0, 2, 48, 2.6), (90, 70, 0.8, 20, 9, 6, 1.6)], np.float32)
    yield "best_lattices", backend.best_lattices(backend.upload(lags), bounds)
    yield "matrix product", backend.upload(bounds) @ backend.upload(random.standard_normal((7, 8), np.float32))
    for canvas, columns in (((48, 80), 40), ((112, 90), 24))[: 2 if thorough else 1]:
        spectra = backend.plane_spectra(planes.subset([0]), canvas, columns)
        yield "plane_spectra", backend.upload(backend.download(spectra) / 100)
        powers = np.abs(backend.download(spectra)) ** 2 / np.float32(1e9)
        yield "plane_lags", backend.plane_lags(backend.upload(powers), canvas[1], 21)


def _jpeg(backend: Backend, planes: Planes, random: np.random.Generator, thorough: bool) -> Results:
    """JPEG has no twin in NumPy. The reference is the plainest native build, which tests hold against libjpeg."""
    library = jpeg_library(None)
    if isinstance(library, str):
        return
    files = []
    for options in _JPEG_KINDS:
        image = Image.fromarray(_picture(random, (*random.integers(17, 150 if thorough else 60, 2), 3)))
        (image if "subsampling" in options else image.convert("L")).save(file := io.BytesIO(), "JPEG", **options)
        files.append(file.getvalue())
    if thorough:  # with a flat area, and long enough for several blocks of threads
        long = _picture(random, (176, 240, 3))
        long[40:120] = 255
        Image.fromarray(long).save(file := io.BytesIO(), "JPEG", quality=96)
        files.append(file.getvalue())
    headers = library.read_headers(files)
    shapes = [(header.height, header.width) for header in headers if header]
    dither = Table(np.tile(random.integers(0, 256, (8, 16, 8)), 2), np.uint8)
    with decoded_jpegs(backend, files, shapes, headers, Purpose.PIXELS) as ((jpegs, _),):
        yield "JPEG decoding", jpegs.ends.tobytes()
        yield "JPEG decoding", jpegs.luma
        for members, carriers, thresholds in (([0, 1, 2, 3], 14, dither), ([1, 3], 31, None), ([0, 2, 3], 15, None)):
            shown = jpegs.luma.subset(members)
            wanted = backend.pack(
                [(each + random.integers(-9, 10, each.shape)).clip(0, 255) for each in backend.unpack(shown)]
            )
            yield "JPEG requantising", jpegs.requantise(members, wanted, shown, carriers, thresholds)
            yield "JPEG encoding", b"".join(jpegs.encode(members, optimise=carriers == 15))
            jpegs.restore(members[1:])
    with decoded_jpegs(backend, files, shapes, headers, Purpose.HEADS) as ((jpegs, _),):
        members = list(range(len(files)))
        marked = backend.download(jpegs.heads.planes.data).copy()
        for member, (height, width) in enumerate(shapes):
            lines = jpegs.heads.lines(member, marked)[: -(-height // 8), :, : -(-width // 8)]
            yield "JPEG heads", lines.tobytes()
            lines[:, :HEAD] = (lines[:, :HEAD] + random.integers(-2, 3, lines[:, :HEAD].shape)).clip(-1023, 1023)
        jpegs.set_heads(members, backend.upload(marked))
        for optimise in (False, True):
            yield "JPEG encoding", b"".join(jpegs.encode(members, optimise))
        yield "JPEG rendering", jpegs.render(members[1:])


# Marking is exact in integers, and needs neither cuBLAS nor cuFFT. The others are in floats.
_FAMILIES: dict[str, list[Suite]] = {
    MARKING: [_colour, _message, _votes, _pieces, _identity, _heads, _jpeg],
    ALIGNING: [_aligning],
    SEARCH: [_pilot, _lattice],
}
