"""Decoding: from syndromes to a locator polynomial and its roots, and Chase's list for a soft word."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpuwm.arrays import Array, namespace
from gpuwm.coding.codes import NO_ROOT, Code, Field, unpack


# Two ways to the roots of locator polynomials: the paper's lookup tables, and the Chien search. Both take the
# coefficients [s1, ..., st] of x^t + s1 x^(t-1) + ... + st, one polynomial for each array element. They return (...,
# t) roots and where these are valid. A locator of fewer than t flips has 0 among its roots; it is valid when its other
# roots all exist and differ.
def table_roots(field: Field, sigma: list[Array]) -> tuple[Array, Array]:
    xp = namespace(sigma[0])
    if len(sigma) == 1:
        return sigma[0][..., None], sigma[0] >= 0
    roots, valid = _quadratic(field, *sigma) if len(sigma) == 2 else _cubic(field, *sigma)
    return xp.where(valid[..., None], roots, 0), valid


def _quadratic(field: Field, s1: Array, s2: Array) -> tuple[Array, Array]:
    """Substituting x = s1 y leaves y^2 + y + s2 / s1^2."""
    y = field.quadratic[field.divide(s2, field.square[s1])]
    valid = (y[..., 0] != NO_ROOT) & ((s1 != 0) | (s2 == 0))
    return field.multiply(s1[..., None], y & field.n), valid


def _cubic(field: Field, s1: Array, s2: Array, s3: Array) -> tuple[Array, Array]:
    """Substituting x = sqrt(a) y + s1 leaves y^3 + y + b / a^(3/2), or y^3 + b when a is 0."""
    xp = namespace(s1)
    a = field.square[s1] ^ s2
    b = field.multiply(s1, s2) ^ s3
    scale = field.square_root[a]
    y = field.cubic[field.divide(b, field.cube[scale])]
    valid = y[..., 0] != NO_ROOT
    shifted = field.multiply(scale[..., None], y & field.n)
    if field.m % 2 == 0:  # only then has an element three cube roots
        pure = field.cube_roots[b]
        valid = xp.where(a == 0, pure[..., 0] != NO_ROOT, valid)
        shifted = xp.where((a == 0)[..., None], pure, shifted)
    at_most_one = (s2 | s3) == 0  # 0 is then a double root, which no table lists
    single = s1[..., None] * (xp.arange(3, dtype=np.int32) == 0)
    return xp.where(at_most_one[..., None], single, shifted ^ s1[..., None]), valid | at_most_one


def chien_roots(field: Field, sigma: list[Array]) -> tuple[Array, Array]:
    """Evaluate every polynomial at every non-zero element: the baseline that the tables replace."""
    xp = namespace(sigma[0])
    elements = field.exp.on(xp)
    values = elements ^ sigma[0][..., None]
    flips = (sigma[0] != 0).astype(np.int32)
    for degree, coefficient in enumerate(sigma[1:], 2):
        values = field.multiply(values, elements) ^ coefficient[..., None]
        flips = xp.where(coefficient != 0, degree, flips)
    hits = (values == 0) * elements
    roots = []
    for _ in sigma:
        roots.append(hits.max(axis=-1))
        hits = hits * (hits != roots[-1][..., None])
    found = xp.stack(roots, axis=-1)
    valid = (found != 0).sum(axis=-1) == flips
    return xp.where(valid[..., None], found, 0), valid


RootFinder = Callable[[Field, list[Array]], tuple[Array, Array]]
ROOT_FINDERS: dict[str, RootFinder] = {"table": table_roots, "chien": chien_roots}


def locator(code: Code, syndromes: Array) -> tuple[list[Array], Array]:
    """Solve Newton's identities in Peterson's closed form. Return the coefficients and where they exist."""
    field = code.field
    sums = code.power_sums(syndromes)
    s1 = sums[0]
    if code.t == 1:
        return [s1], s1 >= 0
    determinant = field.cube[s1] ^ sums[1]
    if code.t == 2:
        return [s1, field.divide(determinant, s1)], (s1 != 0) | (determinant == 0)
    numerator = field.multiply(field.square[s1], sums[1]) ^ sums[2]
    sigma2 = field.divide(numerator, determinant)
    return [s1, sigma2, determinant ^ field.multiply(s1, sigma2)], (determinant != 0) | (numerator == 0)


def error_positions(code: Code, syndromes: Array, find_roots: RootFinder = table_roots) -> tuple[Array, Array]:
    """Return the (..., t) positions that explain each syndrome, and where t flips are enough.

    Position n means no flip, and fills every row that is not solved.
    """
    sigma, exists = locator(code, syndromes)
    roots, valid = find_roots(code.field, sigma)
    solved = exists & valid
    return code.field.log[roots * solved[..., None]], solved


def correct(code: Code, words: Array, syndromes: Array, find_roots: RootFinder = table_roots) -> tuple[Array, Array]:
    """Correct (..., n) bits. Return them and the number of errors in each word, or -1 where it failed."""
    xp = namespace(words)
    positions, solved = error_positions(code, syndromes, find_roots)
    rows = positions.reshape(-1, code.t)
    flips = xp.zeros((len(rows), code.n + 1), np.uint8)
    flips[xp.arange(len(rows))[:, None], rows] = 1
    return words ^ flips[:, :-1].reshape(words.shape), xp.where(solved, (positions < code.n).sum(axis=-1), -1)


def position_masks(code: Code, positions: Array) -> Array:
    """Turn a last axis of distinct positions into one bit mask, for n up to 31."""
    bits = (positions < code.n).astype(np.int32) << (positions % code.n)
    return bits.sum(axis=-1, dtype=np.int32)


_TOO_DEAR = 1 << 40


def chase(code: Code, soft: np.ndarray, order: np.ndarray, listed: int, doubtful: int) -> tuple[np.ndarray, np.ndarray]:
    """Return for each pattern of flips on the `listed` least sure bits the likeliest codeword, and its cost or -1.

    `soft` is in integers, positive for 0, and `order` has the least sure first. Every pattern on the `doubtful` least
    sure bits is a trial word, and the root tables solve all trials at once.
    """
    hard = (soft < 0).view(np.uint8)
    sureness = np.append(np.abs(soft), 0).astype(np.int64)
    weakest = order[:doubtful]
    syndromes = code.syndromes(hard[None])
    costs = np.zeros(1, np.int64)
    for place in weakest:
        syndromes = np.append(syndromes, syndromes ^ code.columns.host[place])
        costs = np.append(costs, costs + sureness[place])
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
