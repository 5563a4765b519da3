"""The message mark's blocks: host bits, syndromes, cheapest flips, new pixels. See kernels/message.h."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gpuwm.backends.base import Quantiser
from gpuwm.backends.planes import Shape
from gpuwm.backends.reference.dct import forward_dct, inverse_dct, to_blocks
from gpuwm.backends.tables import (
    CARRIERS,
    HEADER_BASIS,
    HEADER_BLOCKS,
    HEADER_CARRIERS,
    HEADER_SCALES,
    HEADROOM_ATTEMPTS,
    ZIGZAG,
    reciprocal,
)
from gpuwm.coding.codes import Code, pack, unpack
from gpuwm.coding.flips import cheapest


def header_votes(pixels: np.ndarray, walk: np.ndarray, slots: np.ndarray, dither: np.ndarray) -> np.ndarray:
    origin, down, right, width, first, count = walk
    blocks, masks = slots[first : first + count].T
    rows, columns = np.divmod(blocks.astype(np.int64), width)
    within = np.array([down, right]) @ np.indices((8, 8)).reshape(2, 64)
    carriers = pixels[(origin + 8 * (rows * down + columns * right))[:, None] + within] @ HEADER_BASIS.host >> 8
    phases = dither[rows % 64, :HEADER_CARRIERS, columns % 64].astype(np.int32)
    cell = carriers * HEADER_SCALES.host[:, None, None] + (phases << 13) >> 12
    soft = 128 - np.abs((cell + 128 & 511) - 256)  # +128 at the centre of a 0, -128 of a 1
    signs = 1 - 2 * unpack(masks, HEADER_CARRIERS).view(np.int8)
    return (soft * signs).reshape(len(cell), -1, HEADER_BLOCKS * HEADER_CARRIERS).sum(axis=1, dtype=np.int32)


def payload_votes(symbols: np.ndarray, bits: int, ballot: np.ndarray, slots: np.ndarray) -> np.ndarray:
    first_block, first_slot, count, period, _, words = ballot
    blocks, masks = slots[first_slot : first_slot + count].T
    votes = np.zeros((-(-count // period) * period, bits), np.int8)
    votes[:count] = 1 - 2 * unpack(symbols[first_block + blocks] ^ masks, bits).view(np.int8)
    summed = votes.reshape(-1, period * bits).sum(axis=0, dtype=np.int32)
    return np.pad(summed[: 127 * words].reshape(127, words).T, ((0, 0), (0, 1)))


_BLOCKS_AT_ONCE = 2048  # keeps the temporaries in cache, and their size independent of the picture


def carriers(blocks: np.ndarray, count: int = CARRIERS) -> np.ndarray:
    return forward_dct(blocks)[:, ZIGZAG[:count]]


def from_carriers(changes: np.ndarray) -> np.ndarray:
    coefficients = np.zeros((len(changes), 64), np.int16)
    coefficients[:, ZIGZAG[: changes.shape[1]]] = changes
    return inverse_dct(coefficients)


def host_bits(values: np.ndarray, step: np.ndarray, dither: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each carrier's bit, and its offset from the centre of its cell in 1/256 of a cell."""
    phase = values * reciprocal(step)[:, None] + (dither.astype(np.int32) << 13)
    return (phase >> 20) & 1, ((phase >> 12) & 255) - 128


def carrier_syndromes(values: np.ndarray, grid: Shape, quantiser: Quantiser, steps: np.ndarray) -> np.ndarray:
    code = quantiser.code
    result = np.empty(len(values), np.int32)
    for index, _, _, dither in _runs(grid, quantiser):
        result[index] = code.syndromes(host_bits(values[index, : code.n], steps[:1], dither)[0])
    return result


def read_plane(plane: np.ndarray, quantiser: Quantiser, steps: np.ndarray, targets: np.ndarray) -> np.ndarray:
    blocks = to_blocks(plane)
    result = np.empty((2, len(targets)), np.int32)
    for index, rows, columns, dither in _runs(blocks.shape[:2], quantiser):
        values = carriers(blocks[rows, columns], quantiser.code.n)
        bits, _ = host_bits(values, np.where(targets[index] < 0, steps[1], steps[0]), dither)
        result[:, index] = pack(bits), quantiser.code.syndromes(bits)
    return result


def write_plane(
    plane: np.ndarray, quantiser: Quantiser, steps: np.ndarray, targets: np.ndarray, by_syndrome: bool
) -> None:
    blocks = to_blocks(plane)
    for index, rows, columns, dither in _runs(blocks.shape[:2], quantiser):
        original = blocks[rows, columns]
        target = targets[index]
        step = np.where(target < 0, steps[1], steps[0])
        todo = np.arange(len(index))
        for attempt in range(HEADROOM_ATTEMPTS):
            headroom = attempt * max(int(steps[0]) // 96, 1)
            drawn_in = original[todo].clip(headroom, 255 - headroom)
            wanted = drawn_in + _change(drawn_in, quantiser.code, step[todo], dither[todo], target[todo], by_syndrome)
            shown = wanted.clip(0, 255)
            blocks[rows[todo], columns[todo]] = shown
            todo = todo[np.abs(wanted - shown).sum(axis=(1, 2)) * 16 > step[todo]]
            if not len(todo):
                break


def _change(
    blocks: np.ndarray, code: Code, step: np.ndarray, dither: np.ndarray, target: np.ndarray, by_syndrome: bool
) -> np.ndarray:
    bits, offsets = host_bits(carriers(blocks, code.n), step, dither)
    in_header = target < 0
    flips = pack(bits) ^ target
    if by_syndrome:
        difference = np.where(in_header, 0, code.syndromes(bits) ^ target)
        flips = np.where(in_header, flips, cheapest(code, difference, 128 - np.abs(offsets)))
    jump = unpack(flips, code.n) * np.where(offsets < 0, np.int32(-256), np.int32(256))
    move = ((jump - offsets) * step[:, None] + 128) >> 8
    move[in_header, HEADER_CARRIERS:] = 0
    return from_carriers(move)


def _runs(grid: Shape, quantiser: Quantiser) -> Iterator[tuple[np.ndarray, ...]]:
    count = grid[0] * grid[1]
    for start in range(0, count, _BLOCKS_AT_ONCE):
        index = np.arange(start, min(start + _BLOCKS_AT_ONCE, count))
        rows, columns = np.divmod(index, grid[1])
        yield index, rows, columns, quantiser.dither.host[rows % 64, : quantiser.code.n, columns % 64]
