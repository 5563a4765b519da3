"""Bounded-distance decoding: syndromes -> locator polynomial -> roots -> positions."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpuwm.arrays import Array, namespace
from gpuwm.bch.codes import Code
from gpuwm.bch.field import Field
from gpuwm.bch.roots import table_roots

RootFinder = Callable[[Field, list[Array]], tuple[Array, Array]]


def locator(code: Code, syndromes: Array) -> tuple[list[Array], Array]:
    """Solve Newton's identities in Peterson's closed form. Return the coefficients and where they exist."""
    field, sums = code.field, code.power_sums(syndromes)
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


def correct(code: Code, words: Array) -> tuple[Array, Array]:
    """Correct (..., n) bits. Return them and the number of errors in each word, or -1 where it failed."""
    xp = namespace(words)
    positions, solved = error_positions(code, code.syndromes(words))
    flips = (positions[..., None] == xp.arange(code.n, dtype=np.int32)).any(axis=-2)
    return words ^ flips, xp.where(solved, (positions < code.n).sum(axis=-1), -1)


def position_masks(code: Code, positions: Array) -> Array:
    """Turn a last axis of distinct positions into one bit mask, for n up to 31."""
    bits = (positions < code.n).astype(np.int32) << (positions % code.n)
    return bits.sum(axis=-1, dtype=np.int32)
