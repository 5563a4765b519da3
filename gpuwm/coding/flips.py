"""Every short flip pattern that has a given syndrome, and the choice of the cheapest.

Patterns are bit masks. They have up to 2 flips for t = 1, 3 for t = 2 and 5 for t = 3, which reaches
every syndrome of the paper's six codes and leaves a choice for most.
"""

from __future__ import annotations

import itertools
from functools import cache
from typing import Any

import numpy as np

from gpuwm.arrays import Array, kept_until_wait, namespace
from gpuwm.coding.codes import NO_ROOT, Code, unpack
from gpuwm.coding.decode import error_positions, position_masks

MOST_FLIPS = {1: 2, 2: 3, 3: 5}
_NONE = 2**31 - 1  # sorts after every pattern
_SYNDROMES_AT_ONCE = 4096


def solution_table(code: Code, xp: Any = np) -> Array:
    """Return the patterns of every syndrome, in rising order; a short row repeats its first.

    A picture has more blocks than a code has syndromes, or nearly so. The root finder therefore runs
    once over all syndromes, on the device that asks, and blocks gather their rows from the result.
    """
    if xp is np:
        return _solution_table(code, xp, None)
    return kept_until_wait(_solution_table(code, xp, xp.cuda.Device().id))


@cache
def _solution_table(code: Code, xp: Any, device: int | None) -> Array:
    syndromes = xp.arange(code.syndrome_count, dtype=np.int32)
    positions, solved = error_positions(code, syndromes)
    nearest = xp.where(solved, position_masks(code, positions), _NONE)
    further = _three_flips(code, syndromes) if code.t == 2 else _with_fixed_positions(code, syndromes, positions)
    patterns = xp.sort(xp.concatenate([nearest[:, None], further], axis=1), axis=1)
    patterns = patterns[:, : int((patterns != _NONE).sum(axis=1).max())]
    table = xp.ascontiguousarray(xp.where(patterns == _NONE, patterns[:, :1], patterns))
    if device is not None:
        xp.cuda.get_current_stream().synchronize()  # other streams may use the table at once
    return table


def _three_flips(code: Code, syndromes: Array) -> Array:
    """The paper's step 5: each row o of table k gives x = rho y + S1, with rho^3 = (S1^3 + S3) / o."""
    xp = namespace(syndromes)
    field = code.field
    s1, s3 = code.power_sums(syndromes)
    determinant = field.cube[s1] ^ s3
    rows = field.k.on(xp)
    rho = field.cube_roots[field.divide(determinant[:, None], rows)]
    triples = field.multiply(rho[..., None] & field.n, field.cubic[rows][:, None, :]).reshape(len(s1), -1, 3)
    exists = (rho != NO_ROOT).reshape(len(s1), -1)
    if field.m % 2 == 0:  # the case a = 0, where the three cube roots are themselves the solution
        pure = field.cube_roots[determinant][:, None, :]
        triples = xp.concatenate([triples, pure & field.n], axis=1)
        exists = xp.concatenate([exists, pure[..., 0] != NO_ROOT], axis=1)
    roots = triples ^ s1[:, None, None]
    valid = exists & (determinant != 0)[:, None] & (roots != 0).all(axis=-1)
    return xp.where(valid, position_masks(code, field.log[roots]), _NONE)


def _with_fixed_positions(code: Code, syndromes: Array, positions: Array) -> Array:
    """Fix the lowest one or two positions in every way, and take the other t from the root finder."""
    xp = namespace(syndromes)
    counts = range(1, MOST_FLIPS[code.t] - code.t + 1)
    fixed = [list(chosen) for count in counts for chosen in itertools.combinations(range(code.n), count)]
    masks = xp.asarray(np.array([sum(1 << j for j in chosen) for chosen in fixed], np.int32))
    shifts = xp.asarray(np.array([np.bitwise_xor.reduce(code.columns.host[chosen]) for chosen in fixed]))
    rest = position_masks(code, positions) * (positions < code.n).all(axis=-1)
    rows = []
    for start in range(0, len(syndromes), _SYNDROMES_AT_ONCE):
        others = rest.take(syndromes[start : start + _SYNDROMES_AT_ONCE, None] ^ shifts)
        patterns = xp.where((others & -others) > masks, others | masks, _NONE)
        rows.append(xp.sort(patterns, axis=1)[:, : code.n].copy())  # no syndrome has more than n
    return xp.concatenate(rows, axis=0)


def cheapest(code: Code, syndromes: Array, costs: Array) -> Array:
    """Return for each syndrome the pattern whose (blocks, n) costs sum least; the lowest wins a tie."""
    xp = namespace(syndromes)
    patterns = solution_table(code, xp).take(syndromes, axis=0)
    totals = unpack(patterns, code.n).astype(np.float32) @ costs.astype(np.float32)[..., None]
    return patterns[xp.arange(len(patterns)), totals[..., 0].argmin(axis=1)]
