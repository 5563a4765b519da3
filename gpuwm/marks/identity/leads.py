"""What a search turns up before anything decodes, and which of it is worth more time."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from gpuwm.backends.tables import TILE
from gpuwm.marks.identity.align import Alignment
from gpuwm.marks.identity.decoding import Attempt
from gpuwm.marks.identity.geometry import View
from gpuwm.marks.identity.lattice import Lattice
from gpuwm.marks.identity.windows import SearchWindow

LEAST_PILOT, SURE_PILOT = 4.8, 5.6  # for decoding, and for a sign of a mark
_STRONG_LATTICE = 1.5  # times the least; with that, a fainter pilot will do
_RUNNER_UP = 1.2  # times the least, for a lattice that is not its window's best
_MOST_WINDOWS, _MOST_LATTICES = 3, 3
_SMALL_TILE = 32  # pixels; little of its pilot is left
_KNOWN_RADIUS = 1.7 * TILE


class Candidate(NamedTuple):
    """A lattice that was found in one window of one picture."""

    picture: int
    window: SearchWindow
    lattice: Lattice


class TrackStart(NamedTuple):
    """An upright view, which is known to hold within `radius` of the picture's point `middle`."""

    picture: int
    view: View
    middle: complex
    radius: float
    polarity: int = 1


class Straightened(NamedTuple):
    """A candidate whose affine map was undone, and what it then showed."""

    candidate: Candidate
    attempt: Attempt
    alignment: Alignment

    @property
    def is_worth_tracking(self) -> bool:
        least = LEAST_PILOT + (-0.1 if is_trusted(self.candidate) else 0.2)
        return not self.attempt.is_read and self.alignment.strength >= least

    @property
    def is_sure(self) -> bool:
        return self.alignment.strength >= SURE_PILOT

    @property
    def promise(self) -> float:
        return self.alignment.strength + self.candidate.lattice.score / 8

    @property
    def track_start(self) -> TrackStart:
        picture, window, _ = self.candidate
        middle = complex(window.left + window.shape[1] / 2, window.top + window.shape[0] / 2)
        radius = _KNOWN_RADIUS if window.spreads else np.inf
        return TrackStart(picture, self.attempt.view, middle, radius, self.alignment.polarity)


def likeliest(groups: list[list[Candidate]]) -> list[list[Candidate]]:
    """Keep each picture's best few windows."""
    counts: Counter[int] = Counter()
    kept = []
    for group in sorted(groups, key=lambda group: -group[0].lattice.score):
        picture = group[0].picture
        counts[picture] += 1
        if counts[picture] <= _MOST_WINDOWS:
            kept.append(group)
    return kept


def runners_up_of(group: list[Candidate]) -> list[Candidate]:
    least = _RUNNER_UP * group[0].window.wanted.least_score
    return [candidate for candidate in group[1:_MOST_LATTICES] if candidate.lattice.score >= least]


def first_of_each(leads: list[Straightened]) -> dict[int, Straightened]:
    return {each.candidate.picture: each for each in reversed(leads)}


def is_trusted(candidate: Candidate) -> bool:
    window, lattice = candidate.window, candidate.lattice
    right, down = lattice.right, lattice.down
    is_upright_square = max(abs(right.imag), abs(down.real), abs(right.real - down.imag)) < 0.3
    is_tiny_square = is_upright_square and abs(right.real) * window.factor < _SMALL_TILE
    return is_tiny_square or lattice.score >= _STRONG_LATTICE * window.wanted.least_score
