"""PNG's rows, filtered and ready to be deflated."""

from __future__ import annotations

import numpy as np

_ADAM7 = ((0, 0, 8, 8), (0, 4, 8, 8), (4, 0, 8, 4), (0, 2, 4, 4), (2, 0, 4, 2), (0, 1, 2, 2), (1, 0, 2, 1))
_SUB, _UP, _AVERAGE, _PAETH = _FILTERS = range(1, 5)
_BAND_BYTES, _SAMPLED_ROWS = 1 << 17, 3


def filtered(samples: np.ndarray, interlaced: bool) -> np.ndarray:
    """Each band of rows takes the filter that does best on a few of them."""
    parts = [samples[top::down, left::across] for top, left, down, across in _ADAM7] if interlaced else [samples]
    parts, pixel = [part for part in parts if part.size], samples.shape[2] * samples.itemsize
    stream, done = np.empty(sum(len(part) + part.nbytes for part in parts), np.uint8), 0
    for part in parts:
        width = part.shape[1] * pixel
        rows, at_once = stream[done : done + len(part) * (width + 1)].reshape(len(part), -1), _BAND_BYTES // width + 1
        done += rows.size
        for top in range(0, len(part), at_once):
            band = part[max(top - 1, 0) : top + at_once].astype(part.dtype.newbyteorder(">"), "C", copy=False)
            framed = np.zeros((len(band) + (top == 0), pixel + width), np.uint8)
            framed[int(top == 0) :, pixel:] = band.view(np.uint8).reshape(len(band), -1)
            step = max(len(framed) // _SAMPLED_ROWS, 1)
            above, own = framed[:-1:step], framed[1::step]
            best = min(
                _FILTERS, key=lambda kind: np.abs(_rest(kind, above, own, pixel).view(np.int8)).view(np.uint8).sum()
            )
            rows[top : top + at_once, 0], rows[top : top + at_once, 1:] = (
                best,
                _rest(best, framed[:-1], framed[1:], pixel),
            )
    return stream


def _rest(kind: int, above: np.ndarray, own: np.ndarray, pixel: int) -> np.ndarray:
    left, up, corner, here = own[:, :-pixel], above[:, pixel:], above[:, :-pixel], own[:, pixel:]
    if kind in (_SUB, _UP):
        return here - (left if kind == _SUB else up)
    if kind == _AVERAGE:
        return here - ((left & up) + ((left ^ up) >> 1))
    # Paeth's choice in unsigned bytes: the corner wins only where it lies well between the other two.
    low, high = np.minimum(left, up), np.maximum(left, up)
    within = np.minimum(np.maximum(corner, low), high)
    to_low, to_high = within - low, high - within
    takes_high, takes_low = to_low <= to_high >> 1, to_high <= to_low >> 1
    return here - (within + to_high * takes_high - to_low * (takes_low & ~takes_high))
