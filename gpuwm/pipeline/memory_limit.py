"""Taking turns at huge pictures, so that memory does not grow with the number of workers."""

from __future__ import annotations

import fcntl
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager

LARGE = 40_000_000  # pixels
_MEMORY_A_TURN, _MOST_TURNS = 12 << 30, 8


@contextmanager
def limit_large_pictures(pixels: int) -> Iterator[None]:
    """Turns are file locks, so they hold across all of a user's jobs on a machine and end with their process."""
    lock = _wait_for_turn() if pixels >= LARGE else None
    try:
        yield
    finally:
        if lock is not None:
            os.close(lock)


def turns() -> int:
    return min(max(round(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / _MEMORY_A_TURN), 1), _MOST_TURNS)


def _wait_for_turn() -> int | None:
    while True:
        for turn in range(turns()):
            path = os.path.join(tempfile.gettempdir(), f"gpuwm-{os.getuid()}-large-{turn}.lock")
            lock = None
            try:
                lock = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600)
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return lock
            except OSError as error:
                if lock is not None:
                    os.close(lock)
                if not isinstance(error, BlockingIOError):  # no locks here; better to go on than to stop
                    return None
        time.sleep(0.05)
