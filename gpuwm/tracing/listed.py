"""Finding the ID that soft bits show, among those that records list, where no word decodes.

An ID that is not in the picture has keyed bits that are independent of it, whatever else it holds. So its score is
a weighted sum of random signs, and Chernoff's bound holds. All 106 data bits of a derived ID are keyed, and the 42 of
a chosen one's tag. The parity bits follow from the others, and do not count.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gpuwm.keys import Key
from gpuwm.marks.identity.tile import TAG_BITS, data_bits
from gpuwm.tracing.bounds import chernoff, cumulants

MOST_VIEWS = 4096  # in one pass over the list
_IDS_AT_ONCE = 4096


class Match(NamedTuple):
    id: int
    signal: float
    bound_if_derived: float  # on the chance that any absent ID of the list scores so high in this view
    bound_if_chosen: float


def best_matches(key: Key, soft: np.ndarray, listed: Iterable[np.ndarray]) -> list[Match]:
    """Return a match for each row of (views, 106) soft data bits, or none at all if nothing is listed.

    One matrix product scores the IDs' own bits. Only the best of each lot needs its tag, so the list is never held.
    """
    soft = soft.astype(np.float32)
    best_ids = np.zeros(len(soft), np.uint64)
    best_sums = np.full(len(soft), -np.inf)
    count = 0
    for part in listed:
        for start in range(0, len(part), _IDS_AT_ONCE):
            ids = np.unique(part[start : start + _IDS_AT_ONCE]).astype("<u8")
            ones = np.unpackbits(ids.view(np.uint8).reshape(-1, 8), axis=1, bitorder="little").astype(np.float32)
            likeliest = ids[(soft[:, TAG_BITS:] @ ones.T).argmin(axis=1)]
            sums = _margins(key, soft, likeliest).sum(axis=1)
            best_ids = np.where(sums > best_sums, likeliest, best_ids)
            best_sums = np.maximum(sums, best_sums)
            count += len(ids)
    if not count:
        return []
    return [
        Match(mark_id, float(own.mean() / (own.std() + 1e-9)), count * _bound(own), count * _bound(own[:TAG_BITS]))
        for mark_id, own in zip(best_ids.tolist(), _margins(key, soft, best_ids), strict=True)
    ]


def _margins(key: Key, soft: np.ndarray, ids: np.ndarray) -> np.ndarray:
    return soft * (1 - 2.0 * data_bits(key, ids))


def _bound(margins: np.ndarray) -> float:
    return float(np.exp(chernoff(margins.sum(keepdims=True), cumulants(margins))[0]))
