"""Chase decoding: the codewords near a soft word. See `chase_words` in kernels/steps/words.h."""

from __future__ import annotations

import numpy as np

from gpuwm.bch.codes import Code, unpack
from gpuwm.bch.decode import error_positions

_TOO_DEAR = 1 << 40


def chase(code: Code, soft: np.ndarray, order: np.ndarray, listed: int, doubtful: int) -> tuple[np.ndarray, np.ndarray]:
    """Return for each pattern of flips on the `listed` least sure bits the likeliest codeword, and its cost or -1.

    `soft` is in integers, positive for 0, and `order` has the least sure first. Every pattern on the `doubtful` least
    sure bits is a trial word, and the root tables solve all trials at once.
    """
    hard, sureness, weakest = (soft < 0).view(np.uint8), np.append(np.abs(soft), 0).astype(np.int64), order[:doubtful]
    syndromes, costs = code.syndromes(hard[None]), np.zeros(1, np.int64)
    for place in weakest:
        syndromes, costs = (
            np.append(syndromes, syndromes ^ code.columns.host[place]),
            np.append(costs, costs + sureness[place]),
        )
    positions, solved = error_positions(code, syndromes)
    sureness[weakest] = _TOO_DEAR  # a correction there leads to a word that another trial reaches without it
    costs = np.where(solved, costs + sureness[positions].sum(axis=1), _TOO_DEAR)

    turns = np.arange(1 << doubtful - listed)
    trials = (turns ^ turns >> 1) << listed | np.arange(1 << listed)[:, None]
    best = trials[np.arange(len(trials)), costs[trials].argmin(axis=1)]
    flips = np.zeros((len(best), code.n + 1), np.uint8)
    flips[:, weakest] = unpack(best, doubtful)
    np.put_along_axis(flips, positions[best], 1, axis=1)
    is_found = costs[best] < _TOO_DEAR
    return (flips[:, :-1] ^ hard) * is_found[:, None], np.where(is_found, costs[best], -1)
