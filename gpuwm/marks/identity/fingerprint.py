"""The fingerprint: a faint pattern with no period, which only a reader who has the original can find."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpuwm.backends.planes import Shape
from gpuwm.errors import PictureError
from gpuwm.keys import Key, tag
from gpuwm.marks.identity.tile import id_bytes, with_length
from gpuwm.marks.keyed import keyed_tags

LABELLED_VERSION = 2  # it differs from version 1 in its own seed alone
USUAL_LEVEL, MOST_LEVEL = 26, 255  # at the usual one its RMS is a fifth of the tile's
ALONE = 4  # times the usual level, where no tile goes with it; that makes it about as strong as one
LEAST_SMALL_SIDE, MOST_SMALL_SIDE = 16, 95  # of a picture that gets it alone; nine in ten JPEGs hold an ID from 96 on


def own_seed(key: Key, mark_id: int, name: str, label: str = "") -> int:
    """Give the label only where the ID does not come from it."""
    message = mark_id.to_bytes(8, "big") + (with_length(label) if label else b"") + name.encode(errors="surrogatepass")
    return tag(key, "fingerprint/holder" if label else "fingerprint/own", message)


def common_seed(key: Key, name: str) -> int:
    return tag(key, "fingerprint/common", name.encode(errors="surrogatepass"))


def seeds(key: Key, ids: np.ndarray, names: Sequence[bytes], labels: Sequence[str]) -> np.ndarray:
    """Return both for each picture, in a row of `Seeds` (kernels/fingerprint.h) whose level is still 0."""
    rows = np.zeros((len(ids), 3), np.uint64)
    numbers = id_bytes(ids)
    rows[:, 0] = keyed_tags(key, "fingerprint/own", map(bytes.__add__, numbers, names))
    rows[:, 1] = keyed_tags(key, "fingerprint/common", names)
    if labelled := [row for row, label in enumerate(labels) if label]:
        messages = (numbers[row] + with_length(labels[row]) + names[row] for row in labelled)
        rows[labelled, 0] = keyed_tags(key, "fingerprint/holder", messages)
    return rows


def levels(strengths: np.ndarray) -> np.ndarray:
    return np.minimum(np.rint(strengths * USUAL_LEVEL), MOST_LEVEL)


def check_size(shape: Shape) -> None:
    if min(shape) < LEAST_SMALL_SIDE:
        least = f"{LEAST_SMALL_SIDE}x{LEAST_SMALL_SIDE}"
        raise PictureError(f"too small for a fingerprint: {shape[1]}x{shape[0]} pixels, where the least is {least}")
