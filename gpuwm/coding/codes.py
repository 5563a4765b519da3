"""GF(2^m) with the paper's tables of roots, and narrow-sense primitive BCH codes over it."""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np

from gpuwm.arrays import Array, Table, namespace

# GF(2^m), and the paper's lookup tables for the roots of quadratics and cubics. An element is an integer whose bit i
# is the coefficient of alpha^i.
PRIMITIVE_POLYNOMIALS = {3: 0b1011, 4: 0b10011, 5: 0b100101, 6: 0b1000011, 7: 0b10001001, 8: 0b100011101}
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
        square = product[x, x]
        cube = product[product[x, x], x]

        self.exp = Table(exp)
        self.log = Table(log)  # log 0 is n, which stands for "no position"
        self.inverse = Table(exp[-log % n] * (x > 0))  # 1/0 is 0
        self.square = Table(square)
        self.cube = Table(cube)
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


# Narrow-sense primitive BCH codes: parameters, encoding and syndromes. Position j of a word is the coefficient of
# x^j. A codeword has its n-k parity bits first and its k data bits after them. A syndrome packs the power sums S1, S3
# and S5 into m bits each, S1 lowest.
PAPER_CODES = ((15, 11, 1), (15, 7, 2), (15, 5, 3), (31, 26, 1), (31, 21, 2), (31, 16, 3))


class Code:
    def __init__(self, n: int, t: int) -> None:
        self.n = n
        self.t = t
        self.field = field = galois_field(n.bit_length())
        self.generator = self._generator()
        self.k = n - self.generator.bit_length() + 1
        self.syndrome_count = 1 << (field.m * t)
        positions = np.arange(n)
        self.columns = Table(sum(field.exp.host[(2 * i + 1) * positions % n] << (field.m * i) for i in range(t)))
        self._column_bits = Table(unpack(self.columns.host, field.m * t), np.float32)
        remainders = [self._remainder(1 << j) for j in range(n - self.k, n)]
        self._parity_bits = Table(unpack(np.array(remainders), n - self.k), np.float32)

    @property
    def parameters(self) -> tuple[int, int, int]:
        return self.n, self.k, self.t

    def encode(self, data: Array) -> Array:
        """Turn (..., k) data bits into (..., n) codeword bits."""
        parity = _binary_product(data, self._parity_bits)
        return namespace(data).concatenate([parity.astype(data.dtype), data], axis=-1)

    def syndromes(self, words: Array) -> Array:
        """Return the syndrome of each (..., n) word."""
        return pack(_binary_product(words, self._column_bits))

    def power_sums(self, syndromes: Array) -> list[Array]:
        return [(syndromes >> (self.field.m * i)) & self.n for i in range(self.t)]

    @cached_property
    def syndrome_of_remainder(self) -> Table:
        """Number the 2^(n-k) syndromes that occur: BCH(15,5,3) has 1,024 of them in 12 bits."""
        return Table(self.syndromes(unpack(np.arange(1 << (self.n - self.k)), self.n)))

    @cached_property
    def remainder_of_syndrome(self) -> Table:
        remainders = np.zeros(self.syndrome_count)
        remainders[self.syndrome_of_remainder.host] = np.arange(1 << (self.n - self.k))
        return Table(remainders)

    def _generator(self) -> int:
        exponents = {(odd << i) % self.n for odd in range(1, 2 * self.t, 2) for i in range(self.field.m)}
        polynomial = np.array([1])
        for root in self.field.exp.host[sorted(exponents)]:
            polynomial = np.r_[0, polynomial] ^ np.r_[self.field.multiply(polynomial, root), 0]
        return sum(int(coefficient) << j for j, coefficient in enumerate(polynomial))

    def _remainder(self, polynomial: int) -> int:
        while (excess := polynomial.bit_length() - self.generator.bit_length()) >= 0:
            polynomial ^= self.generator << excess
        return polynomial


@cache
def bch(n: int, t: int) -> Code:
    return Code(n, t)


def unpack(values: Array, count: int) -> Array:
    """Spread integers over a new last axis of `count` bits, lowest first."""
    xp = namespace(values)
    return ((values[..., None] >> xp.arange(count, dtype=np.int32)) & 1).astype(np.uint8)


def pack(bits: Array) -> Array:
    """Undo `unpack`, for up to 31 bits."""
    shifts = namespace(bits).arange(bits.shape[-1], dtype=np.int32)
    return (bits.astype(np.int32) << shifts).sum(axis=-1, dtype=np.int32)


def _binary_product(bits: Array, matrix: Table) -> Array:
    # Sums of up to 255 ones are exact in float32, which has the fast matrix product.
    return (bits.astype(np.float32) @ matrix.on(namespace(bits))).astype(np.int32) & 1
