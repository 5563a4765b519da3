"""GF(2^m), and the paper's lookup tables for the roots of quadratics and cubics.

An element is an integer whose bit i is the coefficient of alpha^i.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from gpuwm.arrays import Array, Table

PRIMITIVE_POLYNOMIALS = {4: 0b10011, 5: 0b100101, 6: 0b1000011, 7: 0b10001001}
NO_ROOT = -1


class Field:
    def __init__(self, m: int) -> None:
        self.m = m
        self.n = n = (1 << m) - 1
        powers = [1]
        for _ in range(n - 1):
            doubled = powers[-1] << 1
            powers.append(doubled ^ PRIMITIVE_POLYNOMIALS[m] if doubled > n else doubled)
        exp = np.array(powers)
        log = np.full(n + 1, n)
        log[exp] = np.arange(n)
        x = np.arange(n + 1)
        product = exp[(log[:, None] + log) % n] * (x[:, None] > 0) * (x > 0)
        square, cube = product[x, x], product[product[x, x], x]

        self.exp = Table(exp)
        self.log = Table(log)  # log 0 is n, which stands for "no position"
        self.inverse = Table(exp[-log % n] * (x > 0))  # 1/0 is 0
        self.square, self.cube = Table(square), Table(cube)
        self.square_root = Table(np.argsort(square))
        self.product = Table(product.ravel())

        # Row i holds the roots of y^2 + y + i, of y^3 + y + i and of y^3 + i, where they are all there.
        self.quadratic = Table(_preimages(square ^ x, 2))
        self.cubic = Table(_preimages(cube ^ x, 3))
        self.cube_roots = Table(_preimages(cube, 1 if m % 2 else 3))
        self.k = Table(np.flatnonzero(self.cubic.host[:, 0] != NO_ROOT))

    def multiply(self, a: Array, b: Array) -> Array:
        return self.product[(a << self.m) | b]

    def divide(self, a: Array, b: Array) -> Array:
        """Return a / b, and 0 where b is 0."""
        return self.multiply(a, self.inverse[b])


def _preimages(values: np.ndarray, count: int) -> np.ndarray:
    rows = np.full((len(values), count), NO_ROOT)
    for value in np.flatnonzero(np.bincount(values) == count):
        rows[value] = np.flatnonzero(values == value)
    return rows


@cache
def galois_field(m: int) -> Field:
    return Field(m)
