"""Chase decoding: list the codewords near a soft word, likeliest first."""

from __future__ import annotations

import numpy as np

from gpuwm.bch.arrays import Array, namespace, to_host
from gpuwm.bch.codes import Code, unpack
from gpuwm.bch.decode import error_positions


def chase(code: Code, soft: Array, doubtful: int, listed: int) -> list[np.ndarray]:
    """Return up to `listed` distinct codewords for each row of `soft`, where positive means 0.

    Every pattern of flips on the `doubtful` least sure bits is a trial word, and the root tables solve
    the trials of all rows at once.
    """
    xp = namespace(soft)
    rows = xp.arange(len(soft))[:, None]
    hard = (soft < 0).astype(np.uint8)
    sureness = xp.concatenate([xp.abs(soft), xp.zeros((len(soft), 1), soft.dtype)], axis=1)
    weakest = xp.argsort(sureness[:, : code.n], axis=1)[:, :doubtful]
    columns, prices = code.columns[weakest], sureness[rows, weakest]

    syndromes, costs = code.syndromes(hard)[:, None], sureness[:, code.n :]
    for i in range(doubtful):
        syndromes = xp.concatenate([syndromes, syndromes ^ columns[:, i : i + 1]], axis=1)
        costs = xp.concatenate([costs, costs + prices[:, i : i + 1]], axis=1)
    positions, solved = error_positions(code, syndromes)
    # A correction on a doubtful bit leads to a word that another trial reaches without it.
    sureness[rows, weakest] = np.inf
    costs = xp.where(solved, costs + sureness[rows[..., None], positions].sum(axis=-1), np.inf)

    best = xp.argsort(costs, axis=1)[:, :listed]
    flips = xp.zeros((len(soft), best.shape[1], code.n + 1), np.uint8)
    trials = xp.arange(best.shape[1])[None, :, None]
    flips[rows[..., None], trials, weakest[:, None, :]] = unpack(best, doubtful)
    flips[rows[..., None], trials, positions[rows, best]] = 1
    words, usable = to_host(flips[..., : code.n] ^ hard[:, None, :]), to_host(costs[rows, best] < np.inf)
    return [row[keep] for row, keep in zip(words, usable, strict=True)]
