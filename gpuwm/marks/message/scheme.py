"""The paper's two ways to put a symbol into a block, with each of its six codes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpuwm.arrays import Array
from gpuwm.coding.codes import PAPER_CODES, Code, bch, pack, unpack
from gpuwm.coding.decode import RootFinder, error_positions, position_masks, table_roots
from gpuwm.errors import GpuwmError

SCHEMES = ("syndrome", "codeword")
DEFAULT_CODE = (15, 7, 2)

# In quarter levels. Each gives 40 to 43 dB: more carriers, or more flips, take a finer step.
_STEPS = {("syndrome", 15): 48, ("syndrome", 31): 36, ("codeword", 15): 28, ("codeword", 31): 19}


@dataclass(frozen=True)
class Scheme:
    name: str = SCHEMES[0]
    parameters: tuple[int, int, int] = DEFAULT_CODE

    def __post_init__(self) -> None:
        if self.name not in SCHEMES:
            raise GpuwmError(f"unknown scheme {self.name!r}; choose from {', '.join(SCHEMES)}")
        if self.parameters not in PAPER_CODES:
            choices = "  ".join(",".join(map(str, code)) for code in PAPER_CODES)
            raise GpuwmError(f"unknown code {self.parameters}; choose from {choices}")

    @property
    def code(self) -> Code:
        return bch(self.parameters[0], self.parameters[2])

    @property
    def by_syndrome(self) -> bool:
        return self.name == "syndrome"

    @property
    def bits(self) -> int:
        """The size of a block's symbol."""
        n, k, _ = self.parameters
        return n - k if self.by_syndrome else k

    @property
    def default_step(self) -> int:
        return _STEPS[self.name, self.parameters[0]]

    def targets(self, symbols: np.ndarray) -> np.ndarray:
        """Return the syndrome, or else the word, that carries each symbol."""
        if self.by_syndrome:
            return self.code.syndrome_of_remainder[symbols]
        return pack(self.code.encode(unpack(symbols, self.bits)))

    def symbols(self, words: Array, syndromes: Array, find_roots: RootFinder = table_roots) -> Array:
        """Undo `targets`, for all blocks at once. A word with too many errors is taken as it is."""
        code = self.code
        if self.by_syndrome:
            return code.remainder_of_syndrome[syndromes]
        return (words ^ position_masks(code, error_positions(code, syndromes, find_roots)[0])) >> (code.n - code.k)
