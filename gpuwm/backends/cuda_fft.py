"""cuFFT with few plans. A plan is for one batch size too, and takes longer to make than to run."""

from __future__ import annotations

import importlib
from functools import partial
from typing import Any

from gpuwm.arrays import Array

_PLANS_KEPT = 128  # for each thread and device; CuPy's own choice is 16
_LEAST_PADDED_SIZE = 1 << 19  # elements; a GPU takes no longer over these than over fewer


class DeviceFft:
    """Transforms of a stack, whose count is padded to a power of two."""

    def __init__(self, cupy: Any) -> None:
        self._xp, self._library = cupy, importlib.import_module("cupyx.scipy.fft")
        for name in ("fft", "ihfft", "rfft", "irfft"):
            setattr(self, name, partial(self._transformed, getattr(self._library, name)))

    def forget_plans(self) -> None:
        self._xp.fft.config.get_plan_cache().clear()

    def _transformed(self, transform: Any, values: Array, **options: int) -> Array:
        plans = self._xp.fft.config.get_plan_cache()
        if 0 <= plans.get_size() < _PLANS_KEPT:
            plans.set_size(_PLANS_KEPT)
        count = len(values)
        least = max(count, _LEAST_PADDED_SIZE * count // values.size)
        padded_count = 1 << (least - 1).bit_length()
        if padded_count == count:
            return transform(values, **options)
        padded = self._xp.zeros((padded_count, *values.shape[1:]), values.dtype)
        padded[:count] = values
        return transform(padded, **options)[:count]
