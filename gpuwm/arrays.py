"""What code needs in order to run on NumPy and CuPy arrays alike."""

from __future__ import annotations

import sys
import threading
from typing import Any

import numpy as np

Array = Any  # a numpy.ndarray or a cupy.ndarray


def namespace(array: Array) -> Any:
    """Return the module that `array` belongs to, without importing CuPy."""
    cupy = sys.modules.get("cupy")
    return cupy if cupy is not None and isinstance(array, cupy.ndarray) else np


class _InUse(threading.local):
    """What this thread's stream may still read. Were a cache to drop it, another stream would get its memory."""

    def __init__(self) -> None:
        self.arrays: dict[int, Array] = {}


_in_use = _InUse()


def kept_until_wait(array: Array) -> Array:
    _in_use.arrays[id(array)] = array
    return array


def note_wait() -> None:
    """Say that this thread's stream has done all that it was given."""
    _in_use.arrays.clear()


class Table:
    """A constant array that is copied once to each device that uses it."""

    def __init__(self, values: Any, dtype: Any = np.int32) -> None:
        self.host = np.ascontiguousarray(values, dtype)
        self._on_device: dict[int, Array] = {}

    def on(self, xp: Any) -> Array:
        if xp is np:
            return self.host
        device = xp.cuda.Device().id
        if device not in self._on_device:
            # Blocking, because other streams may use the copy at once. Of two threads' copies, the first must stay.
            self._on_device.setdefault(device, xp.asarray(self.host, blocking=True))
        return kept_until_wait(self._on_device[device])

    def __getitem__(self, index: Array) -> Array:
        """Gather rows, on the device that holds `index`."""
        return self.on(namespace(index)).take(index, axis=0)
