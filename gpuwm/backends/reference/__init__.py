"""The readable reference, and the fallback. Its modules are named after their twins in kernels/."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpuwm.backends.base import Backend, Quantiser, Survey, node_shapes
from gpuwm.backends.planes import Planes, Shape
from gpuwm.backends.reference import colour, fingerprint, identity, message
from gpuwm.backends.reference.dct import to_blocks
from gpuwm.bch.arrays import Table


class NumpyBackend(Backend):
    name = "numpy"
    detail = f"NumPy {np.__version__}"

    def stack_luma(self, pixels: np.ndarray, planar: bool) -> Planes:
        return self.pack([colour.luma(picture) for picture in _channels_last(pixels, planar)])

    def recolour(self, pixels: np.ndarray, planar: bool, wanted: Planes, exact: bool, out: np.ndarray) -> Planes:
        out[...] = pixels
        pictures = _channels_last(out, planar)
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

    def reduce(self, planes: Planes, factors: Sequence[int]) -> Planes:
        return self.pack([identity.reduce(planes[i], factor) for i, factor in enumerate(factors)])

    def warp(self, planes: Planes, warps: np.ndarray, shapes: Sequence[Shape]) -> Planes:
        pairs = zip(warps, shapes, strict=True)
        return self.pack([identity.warp(planes[row[0]], row[1:], shape) for row, shape in pairs])

    def whiten(self, planes: Planes, canvas: Shape) -> np.ndarray:
        canvases = np.zeros((len(planes), *canvas), np.float32)
        for i in range(len(planes)):
            white = identity.whiten(planes[i]).values
            canvases[i, : white.shape[0], : white.shape[1]] = white
        return canvases

    def fold(self, planes: Planes) -> np.ndarray:
        return np.stack([identity.fold(identity.whiten(planes[i]).values) for i in range(len(planes))])

    def survey(self, planes: Planes, gain_table: Table) -> Survey:
        tiles, gains, sums = zip(*(identity.survey(planes[i], gain_table) for i in range(len(planes))), strict=True)
        return Survey(np.stack(tiles), np.concatenate(gains), np.stack(sums))

    def fingerprints(self, working: Planes, seeds: np.ndarray) -> Planes:
        nodes = self.empty(node_shapes(working), np.int16)
        for i, (own, common, level) in enumerate(seeds):
            nodes[i][...] = fingerprint.nodes(own, common, level, nodes.shapes[i])
        return nodes

    def add_tiles(
        self,
        planes: Planes,
        working: Planes,
        factors: Sequence[int],
        tiles: np.ndarray,
        nodes: Planes,
        gains: np.ndarray,
    ) -> Planes:
        grids = [gains[plane.blocks].reshape(plane.grid) for plane in working.layout]
        return self.pack(
            [identity.add_tile(planes[i], factors[i], tiles[i], nodes[i], grid) for i, grid in enumerate(grids)]
        )


def _channels_last(pixels: np.ndarray, planar: bool) -> np.ndarray:
    return pixels.transpose(0, 2, 3, 1) if planar else pixels
