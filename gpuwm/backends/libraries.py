"""The native libraries, which are built once for each vector width."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from gpuwm.backends.declarations import declared_kernels, inlined_source, package_file
from gpuwm.errors import GpuwmError

LEVELS = ("baseline", "avx2", "avx512")


@cache
def load_library(name: str, level: str) -> ctypes.CDLL:
    path = package_file(f"lib/lib{name}_{level}.so")
    if path is None:
        missing = "a C++17 compiler (g++ or clang++)" if name == "kernels" else "libjpeg-turbo's headers (libjpeg-dev)"
        raise GpuwmError(f"it was not built; install {missing}, then install gpuwm again")
    try:
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise GpuwmError(f"{error}; install gpuwm again on this machine") from error


class Library:
    """Its entry points, as some files of kernels/ declare them."""

    def __init__(self, name: str, level: str, sources: Sequence[str]) -> None:
        self._loaded = load_library(name, level)
        self.entries = declared_kernels(inlined_source(sources))
        for entry, parameters in self.entries.items():
            types = [ctypes.c_int64 if each.elements is None else ctypes.c_void_p for each in parameters]
            getattr(self._loaded, entry).argtypes = types

    def status_of(self, entry: str, arguments: Sequence[Any]) -> int:
        values = [each if isinstance(each, int) else _address_of(each) for each in arguments]
        return getattr(self._loaded, entry)(*values)


def _address_of(array: np.ndarray) -> int:
    """Of a contiguous array. A call has many, and NumPy's own way takes four times as long."""
    if array.size and array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return array.ctypes.data


def cpu_levels() -> tuple[str, ...]:
    """Return the builds that this processor can run, the fastest last."""
    return LEVELS[: load_library("kernels", "baseline").cpu_level() + 1]


def has_nvidia_driver() -> bool:
    """Loading it opens no context."""
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return False
    return True
