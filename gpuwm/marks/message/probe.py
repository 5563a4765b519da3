"""Looking for a header. It touches a hundred blocks or so, which makes an unmarked picture cheap."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Plane, Planes
from gpuwm.backends.tables import HEADER_CARRIERS, basis, reciprocal
from gpuwm.bch.arrays import Table
from gpuwm.bch.codes import unpack
from gpuwm.bch.decode import correct
from gpuwm.marks.message.framing import HEADER_BLOCKS, MOST_HEADER_COPIES, Slots, header_slots
from gpuwm.marks.message.header import HEADER_STEPS, OUTER

_SLOTS = HEADER_BLOCKS * MOST_HEADER_COPIES
_BASIS = Table(basis(HEADER_CARRIERS).T / 256, np.float32)  # gives sixteenths of a level
_SCALES = reciprocal(4 * np.array(HEADER_STEPS, np.int32))[:, None, None]


def header_words(
    backend: Backend, planes: Planes, views: Sequence[tuple[int, int]], dither: Table, slots_of: Callable[[int], Slots]
) -> list[np.ndarray]:
    """For each (picture, orientation), return the words that decode, at most one for each header step."""
    corners, steps = np.zeros((len(views), _SLOTS), np.int64), np.zeros((len(views), 2), np.int64)
    phases, signs = np.zeros((2, len(views), _SLOTS, HEADER_CARRIERS), np.int32)
    for view, (index, orientation) in enumerate(views):
        origin, down, right, grid = _walk(planes.layout[index], orientation)
        count, slots = header_slots(grid[0] * grid[1]), slots_of(grid[0] * grid[1])
        rows, columns = np.divmod(slots.blocks[:count].astype(np.int64), grid[1])
        corners[view], steps[view] = origin, (down, right)
        corners[view, :count] += 8 * (rows * down + columns * right)
        phases[view, :count] = dither.host[rows % 64, :HEADER_CARRIERS, columns % 64]
        signs[view, :count] = 1 - 2 * unpack(slots.masks[:count], HEADER_CARRIERS).view(np.int8)

    within = (steps @ np.indices((8, 8)).reshape(2, 64))[:, None, :]
    pixels = planes.data.take(backend.upload(corners)[..., None] + backend.upload(within))
    carriers = backend.download(pixels.astype(np.float32) @ _BASIS.on(backend.xp)).astype(np.int32)
    cell = (carriers[:, None] * _SCALES + (phases[:, None] << 13)) >> 12
    soft = (128 - np.abs(((cell + 128) & 511) - 256)) * signs[:, None]  # +128 at the centre of a 0, -128 of a 1
    votes = soft.reshape(len(views), len(HEADER_STEPS), MOST_HEADER_COPIES, -1).sum(axis=2)[..., : OUTER.n]
    words, errors = correct(OUTER, (votes < 0).view(np.uint8))
    return [tried[count >= 0] for tried, count in zip(words, errors, strict=True)]


def _walk(plane: Plane, orientation: int) -> tuple[int, int, int, tuple[int, int]]:
    """Return the first pixel, the steps down and right, and the block grid of the oriented plane."""
    origin, down, right = plane.offset, plane.stride, 1
    if orientation & 1:
        origin, right = origin + plane.width - 1, -1
    if orientation & 2:
        origin, down = origin + (plane.height - 1) * plane.stride, -down
    return (origin, right, down, plane.grid[::-1]) if orientation & 4 else (origin, down, right, plane.grid)
