"""Two ways to the roots of locator polynomials: the paper's lookup tables, and the Chien search.

Both take the coefficients [s1, ..., st] of x^t + s1 x^(t-1) + ... + st, one polynomial for each array
element. They return (..., t) roots and where these are valid. A locator of fewer than t flips has 0
among its roots; it is valid when its other roots all exist and differ.
"""

from __future__ import annotations

import numpy as np

from gpuwm.arrays import Array, namespace
from gpuwm.bch.field import NO_ROOT, Field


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
