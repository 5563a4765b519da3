"""Timing: warm up, repeat, and give the median and the spread."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from gpuwm.backends.base import wall_clock

Stopwatch = Callable[[Callable[[], object]], float]
_LEAST_RUNS, _MOST_RUNS = 3, 200


class Timing(NamedTuple):
    seconds: float  # the median
    spread: float  # between the quartiles, as a share of the median
    runs: int

    @classmethod
    def of(cls, times: Sequence[float]) -> Timing:
        low, median, high = statistics.quantiles(times, method="inclusive")
        return cls(median, round((high - low) / median, 3), len(times))


def timed(work: Callable[[], object], budget: float, stopwatch: Stopwatch = wall_clock, warm: bool = False) -> Timing:
    """Repeat for about `budget` seconds, and at least three times. `warm` says that the work has just run."""
    if not warm:
        stopwatch(work)
    return Timing.of(in_turns([partial(stopwatch, work)], budget)[0])


def in_turns(rivals: Sequence[Callable[[], float]], budget: float) -> list[list[float]]:
    """Return each rival's seconds in each round. What slows the host for a while then slows them all."""
    deadline = time.perf_counter() + budget * len(rivals)
    rounds: list[list[float]] = []
    while len(rounds) < _LEAST_RUNS or (time.perf_counter() < deadline and len(rounds) < _MOST_RUNS):
        rounds.append([max(rival(), 1e-9) for rival in rivals])
    return [list(times) for times in zip(*rounds, strict=True)]


def ratio(times: Sequence[float], others: Sequence[float]) -> float:
    """Return the median of the ratios within each round."""
    return round(statistics.median(one / other for one, other in zip(times, others, strict=True)), 2)
