"""Timing: warm up, repeat, and give the median and the spread."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

from gpuwm.backends.base import wall_clock

Stopwatch = Callable[[Callable[[], object]], float]
_LEAST_RUNS, _MOST_RUNS = 3, 200


class Timing(NamedTuple):
    seconds: float  # the median
    spread: float  # between the quartiles, as a share of the median
    runs: int


def timed(work: Callable[[], object], budget: float, stopwatch: Stopwatch = wall_clock, warm: bool = False) -> Timing:
    """Repeat for about `budget` seconds, and at least three times. `warm` says that the work has just run."""
    if not warm:
        stopwatch(work)
    deadline = time.perf_counter() + budget
    times: list[float] = []
    while len(times) < _LEAST_RUNS or (time.perf_counter() < deadline and len(times) < _MOST_RUNS):
        times.append(max(stopwatch(work), 1e-9))
    low, median, high = statistics.quantiles(times, method="inclusive")
    return Timing(median, round((high - low) / median, 3), len(times))
