"""Telling arrays of pixels from labels and embeddings, by their shapes and names."""

from __future__ import annotations

from collections.abc import Sequence

from gpuwm.datasets import names

LEAST_SIDE = 24  # kernels and patches are smaller
_FLATTENED = {side * side * channels for side in (28, 32, 48, 64, 96, 128, 224, 256) for channels in (1, 3)}


def is_shaped_like_pictures(shape: Sequence[int], of_bytes: bool) -> bool:
    """Colour is told by shape alone. Grey and flattened pictures are told from embeddings by being bytes."""
    sides = [side for side in shape if side != 1]
    if 0 in sides or len(sides) < 2:
        return of_bytes and len(shape) == 2 and shape[1] in _FLATTENED
    least = 16 if of_bytes else LEAST_SIDE
    for at in range(len(sides) - 2):
        first, middle, last = sides[at : at + 3]
        if middle >= least and ((first >= least and last in (3, 4)) or (first == 3 and last >= least)):
            return True
    return of_bytes and ((len(shape) > 2 and min(sides[-2:]) >= least) or sides[-1] in _FLATTENED - {1024, 4096})


def holds_pixels(field: str, count: int) -> bool:
    """Judge a run of numbers or bytes in a record by the name of its field."""
    said = names.words(field)
    return (
        count >= 784
        and bool(said & {"image", "img", "pixel"})
        and not said & (names.NOT_PIXEL_WORDS | names.ANNOTATION_WORDS)
    )
