"""cuFFT with few plans. A plan is for one batch size too, and takes longer to make than to run."""

from __future__ import annotations

import importlib
from typing import Any

from gpuwm.arrays import Array
from gpuwm.backends.planes import Shape

_PLANS_KEPT = 128  # for each thread and device; CuPy's own choice is 16
_PLAN_BYTES = 1 << 30  # of their work areas, on which CuPy sets no limit. It refuses a plan that is larger alone.
MOST_PIXELS = _PLAN_BYTES // 32  # in one transform. cuFFT may ask for eight times its input, of four bytes a pixel.
_LEAST_PADDED_SIZE = 1 << 19  # elements; a GPU takes no longer over these than over fewer


def library(cupy: Any) -> Any:
    plans = cupy.fft.config.get_plan_cache()
    if 0 <= plans.get_size() < _PLANS_KEPT:
        plans.set_size(_PLANS_KEPT)
    if plans.get_memsize() < 0:
        plans.set_memsize(_PLAN_BYTES)
    return importlib.import_module("cupyx.scipy.fft")


def padded_count(count: int, canvas: Shape) -> int:
    """A power of two, or one and a half times that."""
    least = max(count, _LEAST_PADDED_SIZE // (canvas[0] * canvas[1]))
    power = 1 << (least - 1).bit_length()
    return power * 3 // 4 if power * 3 // 4 >= least else power


def inverse(cupy: Any, powers: Array, width: int, down: int) -> Array:
    """See `Backend.plane_lags`."""
    count, height, columns = powers.shape
    spectra = cupy.zeros((padded_count(count, (height, width)), height, width // 2 + 1), "complex64")
    spectra[:count, :, :columns] = powers
    spectra[:count, height // 2 + 1 :, 0] = powers[:, height // 2 - 1 : 0 : -1, 0]  # or cuFFT leaves the result open
    return cupy.ascontiguousarray(library(cupy).irfft2(spectra, norm="forward", overwrite_x=True)[:count, :down])
