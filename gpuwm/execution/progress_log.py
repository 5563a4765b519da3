"""Progress where there is no terminal: a line now and then."""

from __future__ import annotations

import datetime
import sys
import time
from collections.abc import Callable

from gpuwm.execution.worker import Progress

_SECONDS = 30


class ProgressLog:
    def __init__(self, size: int, clock: Callable[[], float] = time.monotonic) -> None:
        self._size, self._clock = size, clock
        self._started = self._logged = clock()
        self._pictures = self._bytes = 0

    def advance(self, step: Progress) -> None:
        self._pictures += step.pictures
        self._bytes = min(self._bytes + step.size, self._size)
        if (now := self._clock()) - self._logged < _SECONDS or not self._bytes:
            return
        self._logged, seconds = now, now - self._started
        left = datetime.timedelta(seconds=round(seconds * (self._size - self._bytes) / self._bytes))
        pictures = f"{self._pictures:,} pictures, {self._pictures / seconds:,.0f} a second, " if self._pictures else ""
        rate = self._bytes / seconds / 1e6
        print(f"{self._bytes / self._size:.0%}: {pictures}{rate:,.1f} MB/s, {left} left", file=sys.stderr, flush=True)
