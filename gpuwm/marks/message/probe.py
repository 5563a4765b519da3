"""Looking for a header. It touches a hundred blocks or so, which makes an unmarked picture cheap."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from gpuwm.arrays import Table
from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Planes
from gpuwm.backends.tables import HEADER_STEPS
from gpuwm.marks.keyed import decoded_words


def header_words(
    backend: Backend, planes: Planes, orientations: Sequence[int], dither: Table, slots_of: Callable[[int], np.ndarray]
) -> list[tuple[int, int, int]]:
    """Return plane, orientation and word of all that decode: at most one for each header step.

    `slots_of` gives the table of a header's slots, for a plane of so many blocks.
    """
    offset, width, height, stride = (planes.table[:, column, None] for column in range(4))
    flip_x, flip_y, transposed = (np.array(orientations) >> bit & 1 for bit in range(3))
    right, down = 1 - 2 * flip_x + 0 * stride, (1 - 2 * flip_y) * stride
    counts, kinds = np.unique((width // 8 * (height // 8)).ravel(), return_inverse=True)
    tables = list(map(slots_of, counts.tolist()))
    sizes = np.array(list(map(len, tables)))
    walks = np.broadcast_arrays(
        offset + flip_x * (width - 1) + flip_y * (height - 1) * stride,
        np.where(transposed, right, down),
        np.where(transposed, down, right),
        np.where(transposed, height, width) // 8,
        (np.cumsum(sizes) - sizes)[kinds, None],
        sizes[kinds, None],
    )
    votes = backend.header_votes(planes, np.stack(walks, axis=-1).reshape(-1, 6), np.concatenate(tables), dither)
    words = backend.download(backend.correct_words(votes))
    rows = np.flatnonzero(words[:, 1] >> np.uint64(63) == 0)
    views = rows // len(HEADER_STEPS)
    found = zip(
        (views // len(orientations)).tolist(),
        (views % len(orientations)).tolist(),
        decoded_words(words[rows]),
        strict=True,
    )
    return [(plane, orientations[turn], word or 0) for plane, turn, word in found]
