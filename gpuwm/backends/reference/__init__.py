"""The readable reference, and the fallback. Its modules are named after their twins in kernels/."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpuwm.arrays import Array, Table
from gpuwm.backends.base import Backend, PlannedTiles, Quantiser, Stack, Survey, block_planes, node_shapes
from gpuwm.backends.planes import HEAD, Heads, Planes, Shape
from gpuwm.backends.reference import colour, equaliser, fingerprint, identity, lattice, message, texture, tile
from gpuwm.backends.reference import heads as on_heads
from gpuwm.backends.reference.dct import to_blocks, transform_blocks
from gpuwm.backends.reference.fourier import band_of
from gpuwm.backends.tables import OUTSIDE
from gpuwm.coding.codes import Code, bch
from gpuwm.coding.decode import chase, correct


class NumpyBackend(Backend):
    name = "numpy"
    detail = f"NumPy {np.__version__}"

    def stack_luma(self, stacks: Sequence[Stack]) -> Planes:
        return self.pack([colour.luma(picture) for stack in stacks for picture in _channels_last(*stack)])

    def recolour(self, stacks: Sequence[Stack], wanted: Planes, exact: bool, outs: Sequence[np.ndarray]) -> Planes:
        pictures: list[np.ndarray] = []
        for stack, out in zip(stacks, outs, strict=True):
            out[...] = stack.pixels
            pictures += list(_channels_last(out, stack.planar))
        return self.pack([colour.recolour(picture, wanted[i], exact) for i, picture in enumerate(pictures)])

    def squared_error(self, planes: Planes, others: Planes) -> np.ndarray:
        differences = (planes[i].astype(np.int32) - others[i] for i in range(len(planes)))
        return np.array([np.square(difference, out=difference).sum(dtype=np.int64) for difference in differences])

    def read_blocks(self, planes: Planes, quantiser: Quantiser, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        words, syndromes = np.empty((2, planes.block_count), np.int32)
        for i, plane in enumerate(planes.layout):
            at = plane.blocks
            words[at], syndromes[at] = message.read_plane(planes[i], quantiser, quantiser.steps[i], targets[at])
        return words, syndromes

    def write_blocks(self, planes: Planes, quantiser: Quantiser, targets: np.ndarray, by_syndrome: bool) -> Planes:
        marked = Planes(planes.data.copy(), planes.layout)
        for i, plane in enumerate(planes.layout):
            message.write_plane(marked[i], quantiser, quantiser.steps[i], targets[plane.blocks], by_syndrome)
        return marked

    def carriers(self, planes: Planes) -> np.ndarray:
        return np.concatenate([message.carriers(to_blocks(planes[i])) for i in range(len(planes))]).T.astype(
            np.int16, "C"
        )

    def carrier_syndromes(self, planes: Planes, quantiser: Quantiser, carriers: np.ndarray) -> np.ndarray:
        pairs = zip(planes.layout, quantiser.steps, strict=True)
        return np.concatenate(
            [message.carrier_syndromes(carriers.T[p.blocks], p.grid, quantiser, steps) for p, steps in pairs]
        )

    def add_carriers(self, planes: Planes, changes: np.ndarray) -> Planes:
        changed = Planes(planes.data.copy(), planes.layout)
        for i, plane in enumerate(planes.layout):
            blocks = to_blocks(changed[i])
            blocks[...] = (blocks + message.from_carriers(changes.T[plane.blocks]).reshape(blocks.shape)).clip(0, 255)
        return changed

    def header_votes(self, planes: Planes, walks: np.ndarray, slots: np.ndarray, dither: Table) -> np.ndarray:
        return np.concatenate([message.header_votes(planes.data, walk, slots, dither.host) for walk in walks])

    def payload_votes(self, symbols: np.ndarray, bits: int, ballots: np.ndarray, slots: np.ndarray) -> np.ndarray:
        return np.concatenate([message.payload_votes(symbols, bits, ballot, slots) for ballot in ballots])

    def wrong_blocks(self, words: np.ndarray, carried: np.ndarray, targets: np.ndarray) -> np.ndarray:
        differences = np.where(targets < 0, (words ^ targets) & 255, carried ^ targets)
        return np.packbits(differences != 0, bitorder="little")

    def transform_blocks(self, values: np.ndarray, columns: int, is_inverse: bool) -> np.ndarray:
        return transform_blocks(values, columns, is_inverse) if values.size else values

    def word_syndromes(self, code: Code, words: np.ndarray) -> np.ndarray:
        return code.syndromes(words)

    def correct_words(self, soft: np.ndarray) -> np.ndarray:
        signs = (soft[..., :-1] < 0).view(np.uint8)
        words, errors = correct(bch(127, 3), signs, bch(127, 3).syndromes(signs))
        return np.packbits(np.concatenate([words, errors[..., None] < 0], axis=-1), -1, "little").view("<u8")

    def chase_words(self, soft: np.ndarray, orders: np.ndarray, listed: int, doubtful: int) -> np.ndarray:
        found = (chase(bch(127, 3), row[:-1], order, listed, doubtful) for row, order in zip(soft, orders, strict=True))
        return np.stack(
            [np.c_[np.packbits(words, 1, "little").view("<u8"), costs.astype(np.uint64)] for words, costs in found]
        )

    def reduce(self, planes: Planes, factors: Sequence[int]) -> Planes:
        return self.pack([identity.reduce(planes[i], factor) for i, factor in enumerate(factors)])

    def warp(self, planes: Planes, meshes: np.ndarray, shapes: Sequence[Shape]) -> Planes:
        return self.pack([identity.warp(planes[i], meshes[i], shape) for i, shape in enumerate(shapes)])

    def residuals(self, planes: Planes) -> Planes:
        return self.pack([identity.residuals(planes[i]) for i in range(len(planes))])

    def fold_residuals(self, planes: Planes) -> np.ndarray:
        wholes = (planes[i][: height // 8 * 8, : width // 8 * 8] for i, (height, width) in enumerate(planes.shapes))
        return np.stack([identity.fold_parts(whole.astype(np.int32) - OUTSIDE, 4) for whole in wholes])

    def on_canvas(self, planes: Planes, canvas: Shape) -> np.ndarray:
        canvases = np.zeros((len(planes), *canvas), np.float32)
        for i, (height, width) in enumerate(planes.shapes):
            canvases[i, :height, : width // 8 * 8] = planes[i][:, : width // 8 * 8] - np.float32(OUTSIDE)
        return canvases

    def fold(self, planes: Planes, parts: int = 1) -> np.ndarray:
        return np.stack([identity.fold_parts(identity.whiten(planes[i]).values, parts) for i in range(len(planes))])

    def tile_chips(self, tiles: np.ndarray) -> np.ndarray:
        return tile.tile_chips(tiles).reshape(*tiles.shape[:2], -1)

    def slot_sums(self, keyed: Table, chips: np.ndarray, is_even: np.ndarray) -> np.ndarray:
        chips = chips if chips.shape[1] == 1 else np.concatenate([chips.sum(axis=1, keepdims=True), chips], axis=1)
        sums = tile.slot_sums(tile.Keyed.of(keyed.host), chips, is_even.repeat(chips.shape[1]))
        return sums.astype(np.int32).reshape(*chips.shape[:2], -1)

    def plan_tiles(
        self, keyed: Table, survey: Survey, limits: np.ndarray, words: np.ndarray, draws: bool
    ) -> PlannedTiles:
        tables = tile.Keyed.of(keyed.host)
        columns = tile.Limits.of(limits)
        levels, notes = tile.slot_levels(tables, survey.chips, survey.sums, columns, words)
        chips = tile.chips_of(tables, levels, columns.weights)
        return PlannedTiles(tile.listed_chips(chips), tile.tile_pixels(chips) if draws else None, notes)

    def survey(self, planes: Planes, gain_table: Table) -> Survey:
        gains = self.empty(node_shapes(planes), np.int16)
        tiles, sums = zip(*(identity.survey(planes[i], gain_table, gains[i]) for i in range(len(planes))), strict=True)
        return Survey(self.tile_chips(np.stack(tiles)[:, None]), gains, np.stack(sums), tiles=np.stack(tiles))

    def survey_heads(self, heads: Heads, gain_table: Table) -> Survey:
        gains = block_planes(np, heads)
        chips, powers, sizes = _folded_heads(heads, heads.planes.data)
        sums = np.empty((len(gains), 64, 2), np.int64)
        for i, steps in enumerate(heads.quantisations[:, :HEAD]):
            gains[i][...], sums[i] = on_heads.gains(heads.lines(i, heads.planes.data), steps, sizes[i], gain_table)
        return Survey(chips, gains, sums, powers=powers)

    def fold_heads(self, heads: Heads, marked: np.ndarray) -> np.ndarray:
        return _folded_heads(heads, marked)[0]

    def reduce_heads(self, heads: Heads, marked: np.ndarray, sizings: np.ndarray) -> Planes:
        pictures = zip(_head_pictures(heads, marked), sizings[:, 0].tolist(), strict=True)
        return self.pack([on_heads.reduce(*picture, factor) for picture, factor in pictures])

    def mark_heads(
        self, heads: Heads, sizings: np.ndarray, chips: Array, values: Planes, gains: Planes, dither: Table, out: Array
    ) -> np.ndarray:
        errors = []
        for i, (source, marked, _, (height, width)) in enumerate(_head_pictures(heads, out)):
            marked[...] = source
            grid = -(-height // 8), -(-width // 8)
            changes = on_heads.change(grid, sizings[i].tolist(), chips[i], values[i], gains[i])
            errors.append(on_heads.mark(marked, heads.quantisations[i], changes, dither.host))
        return np.array(errors)

    def working_changes(self, shapes: Sequence[Shape], tiles: np.ndarray, nodes: Planes, gains: Planes) -> Planes:
        changes = self.empty(shapes, np.int16)
        for i, shape in enumerate(shapes):
            changes[i][...] = identity.working_change(shape, tiles[i], nodes[i], gains[i])
        return changes

    def fingerprints(self, working: Planes, seeds: np.ndarray) -> Planes:
        nodes = self.empty(node_shapes(working), np.int16)
        for i, (own, common, level) in enumerate(seeds):
            nodes[i][...] = fingerprint.nodes(own, common, level, nodes.shapes[i])
        return nodes

    def add_tiles(self, planes: Planes, sizings: np.ndarray, tiles: np.ndarray, nodes: Planes, gains: Planes) -> Planes:
        pairs = enumerate(sizings.tolist())
        return self.pack([identity.add_tile(planes[i], sizing, tiles[i], nodes[i], gains[i]) for i, sizing in pairs])

    def align_tiles(self, tiles: Array, pilots: Table, hints: np.ndarray) -> np.ndarray:
        pairs = zip(tiles.sum(axis=1), hints, strict=True)
        return np.array([lattice.align(each, pilots, own) for each, own in pairs], np.float32)

    def upright_tiles(self, tiles: Array, gains: np.ndarray, orientations: np.ndarray) -> np.ndarray:
        return np.array(list(map(lattice.upright, tiles, _as_complex(gains), orientations)), np.float32, order="C")

    def equalise_tiles(self, tiles: Array, patterns: Table) -> tuple[np.ndarray, np.ndarray]:
        soft, matched = equaliser.equalise(band_of(tiles.sum(axis=1)), patterns)
        return soft, matched.view(np.float32).reshape(len(tiles), -1, 2)

    def match_patches(self, residuals: Planes, grid: Shape, patterns: Array, reach: int) -> np.ndarray:
        bands = enumerate(_as_complex(patterns))
        return np.stack([lattice.match_patches(residuals[i], grid, band, reach) for i, band in bands])

    def best_shifts(self, matches: Array, reach: int, expectations: np.ndarray) -> np.ndarray:
        shifts = lattice.best_shifts(matches.reshape(-1, matches.shape[-1]), reach, expectations.reshape(-1, 2))
        return shifts.reshape(*matches.shape[:-1], 4)

    def texture_residuals(self, planes: Planes, inverses: np.ndarray) -> Planes:
        return self.pack([texture.residuals(planes[i], own) for i, own in enumerate(inverses)])

    def straight_edges(self, planes: Planes) -> np.ndarray:
        return np.array([lattice.straight_edges(planes[i]) for i in range(len(planes))], np.int32)

    def plane_spectra(self, residuals: Planes, canvas: Shape, columns: int) -> np.ndarray:
        return np.fft.fft(np.fft.rfft(self.on_canvas(residuals, canvas))[..., :columns], axis=1)

    def plane_lags(self, powers: Array, width: int, down: int) -> np.ndarray:
        return np.fft.irfft(np.fft.ihfft(powers, axis=1, norm="forward")[:, :down], width, norm="forward")

    def flatten_spectra(self, spectra: Array, passband: Table) -> np.ndarray:
        return lattice.flatten(spectra, passband.host)

    def best_lattices(self, lags: Array, bounds: np.ndarray) -> np.ndarray:
        return np.array(list(map(lattice.best_lattices, lags, bounds)), np.float32)


def _head_pictures(heads: Heads, marked: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray, Shape]]:
    """Return each picture's source heads, marked heads, steps and shape."""
    return [
        (heads.lines(i, heads.planes.data), heads.lines(i, marked), heads.quantisations[i, :HEAD], shape)
        for i, shape in enumerate(heads.planes.shapes)
    ]


def _folded_heads(heads: Heads, marked: np.ndarray) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, ...]]:
    chips, powers, sizes = zip(*(on_heads.fold(*picture) for picture in _head_pictures(heads, marked)), strict=True)
    return np.stack(chips).reshape(len(chips), 1, -1), np.array(powers), sizes


def _as_complex(pairs: np.ndarray) -> np.ndarray:
    return pairs.view(np.complex64)[..., 0]


def _channels_last(pixels: np.ndarray, planar: bool) -> np.ndarray:
    return pixels.transpose(0, 2, 3, 1) if planar else pixels
