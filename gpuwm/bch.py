"""Binary BCH codes on NumPy or CuPy arrays of bits, solved for all words at once."""

from __future__ import annotations

import numpy as np

from gpuwm import backends
from gpuwm.arrays import Array, namespace
from gpuwm.coding.codes import PAPER_CODES, PRIMITIVE_POLYNOMIALS, bch, pack, unpack
from gpuwm.coding.decode import ROOT_FINDERS, correct
from gpuwm.coding.flips import cheapest
from gpuwm.errors import GpuwmError

_BITS_AT_ONCE = 1 << 20  # on the CPU, so that a step's arrays stay in its cache
_BITS_ON_DEVICE = 1 << 24


class BCH:
    """A narrow-sense primitive code of `n` bits, of which `k` are data, that corrects `t` errors.

    The last axis of an array holds a word. Bit j is the coefficient of x^j, so the data bits come last.
    Results are on the device of the arguments.

    Raises:
        GpuwmError: There is no such code with `n` from 7 to 255 and `t` up to 3.
    """

    def __init__(self, n: int, k: int) -> None:
        lengths = [2**m - 1 for m in PRIMITIVE_POLYNOMIALS]
        if n not in lengths:
            raise GpuwmError(f"n must be one of {lengths}, not {n!r}")
        codes = {code.k: code for code in (bch(n, t) for t in (1, 2, 3))}
        if k not in codes:
            raise GpuwmError(f"for n = {n}, k must be one of {list(codes)}, not {k!r}")
        self._code = codes[k]
        self.n, self.k, self.t = self._code.parameters

    def __repr__(self) -> str:
        return f"BCH({self.n}, {self.k})"

    def encode(self, data: Array) -> Array:
        """Turn (..., k) data bits into (..., n) codewords."""
        return self._code.encode(_bits(data, self.k))

    def syndromes(self, words: Array) -> Array:
        """Return the (..., t) power sums S1, S3 and S5 of (..., n) words. All are 0 for a codeword."""
        words = _bits(words, self.n)
        return namespace(words).stack(self._code.power_sums(self._packed_syndromes(words)), axis=-1)

    def decode(self, words: Array, roots: str = "table") -> tuple[Array, Array]:
        """Return the (..., k) data bits, and how many bits of each word were corrected.

        Where t flips lead to no codeword, the count is -1 and the data bits are as they came.
        `roots` is "table" for the paper's lookup tables, or "chien" for the search that they replace.
        """
        if roots not in ROOT_FINDERS:
            raise GpuwmError(f"roots must be 'table' or 'chien', not {roots!r}")
        words = _bits(words, self.n)
        xp = namespace(words)
        rows = words.reshape(-1, self.n)
        data = xp.empty((len(rows), self.k), np.uint8)
        counts = xp.empty(len(rows), np.int32)
        for part in self._parts(rows):
            syndromes = self._packed_syndromes(rows[part])
            corrected, counts[part] = correct(self._code, rows[part], syndromes, ROOT_FINDERS[roots])
            data[part] = corrected[:, -self.k :]
        return data.reshape(*words.shape[:-1], self.k), counts.reshape(words.shape[:-1])

    def embed(self, host: Array, message: Array) -> Array:
        """Flip the fewest bits of (..., n) words so that `extract` gives the (..., n - k) message bits."""
        self._check_is_paper_code()
        host = _bits(host, self.n)
        message = namespace(host).asarray(_bits(message, self.n - self.k))
        if host.shape[:-1] != message.shape[:-1]:
            raise GpuwmError(f"each word needs a message, but the shapes are {host.shape} and {message.shape}")
        marked = host.reshape(-1, self.n).copy()
        wanted = self._code.syndrome_of_remainder[pack(message.reshape(-1, self.n - self.k))]
        for part in self._parts(marked):
            words = marked[part]
            costs = namespace(words).ones(words.shape, np.float32)
            words ^= unpack(cheapest(self._code, self._packed_syndromes(words) ^ wanted[part], costs), self.n)
        return marked.reshape(host.shape)

    def extract(self, words: Array) -> Array:
        """Return the (..., n - k) bits that `embed` put into (..., n) words: their remainders by the generator."""
        self._check_is_paper_code()
        syndromes = self._packed_syndromes(_bits(words, self.n))
        return unpack(self._code.remainder_of_syndrome[syndromes], self.n - self.k)

    def _packed_syndromes(self, words: Array) -> Array:
        backend, words = backends.holding(words, np.uint8)
        return backend.word_syndromes(self._code, words.reshape(-1, self.n)).reshape(words.shape[:-1])

    def _parts(self, rows: Array) -> list[slice]:
        step = (_BITS_AT_ONCE if namespace(rows) is np else _BITS_ON_DEVICE) // self.n
        return [slice(start, start + step) for start in range(0, len(rows), step)]

    def _check_is_paper_code(self) -> None:
        if self._code.parameters not in PAPER_CODES:
            raise GpuwmError(f"{self} carries no message; the paper's codes have n = 15 or 31")


def _bits(values: Array, length: int) -> Array:
    values = namespace(values).asarray(values)
    if values.shape[-1:] != (length,):
        raise GpuwmError(f"the last axis must have {length} bits, but the shape is {values.shape}")
    return (values != 0).view(np.uint8)
