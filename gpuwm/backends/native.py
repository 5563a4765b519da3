"""The CPU backend: the kernels' arithmetic, built once for each vector width and called through ctypes."""

from __future__ import annotations

import ctypes
from functools import cache
from typing import Any

import numpy as np

from gpuwm.backends.base import Survey
from gpuwm.backends.compiled import SIGNATURES, CompiledBackend, Threads, package_file, pixels_of
from gpuwm.backends.planes import Planes, Shape
from gpuwm.backends.tables import TILE
from gpuwm.bch.arrays import Table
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


def cpu_levels() -> tuple[str, ...]:
    """Return the builds that this processor can run, the fastest last."""
    return LEVELS[: load_library("kernels", "baseline").cpu_level() + 1]


class NativeBackend(CompiledBackend):
    name = "native"
    signatures = SIGNATURES | {"fold": "Bi", "survey": "BBiBq", "whiten": "B##f"}

    def __init__(self, level: str | None = None) -> None:
        self.detail = level or cpu_levels()[-1]
        self._library = load_library("kernels", self.detail)
        for name, signature in self.signatures.items():
            kinds = [ctypes.c_int64 if kind == "#" else ctypes.c_void_p for kind in "#q" + signature]
            getattr(self._library, name).argtypes = kinds

    def _launch(self, name: str, planes: Planes, threads: Threads, arguments: tuple[Any, ...]) -> None:
        table = planes.table
        values = (argument if isinstance(argument, int) else argument.ctypes.data for argument in arguments)
        if getattr(self._library, name)(len(planes), table.ctypes.data, *values):
            raise MemoryError

    def whiten(self, planes: Planes, canvas: Shape) -> np.ndarray:
        canvases = np.zeros((len(planes), *canvas), np.float32)
        self._run("whiten", planes, pixels_of, planes.data, *canvas, canvases)
        return canvases

    def fold(self, planes: Planes) -> np.ndarray:
        tiles = np.zeros((len(planes), TILE, TILE), np.int32)
        self._run("fold", planes, pixels_of, planes.data, tiles)
        return tiles

    def survey(self, planes: Planes, gain_table: Table) -> Survey:
        tiles, sums = np.zeros((len(planes), TILE, TILE), np.int32), np.zeros((len(planes), 64, 2), np.int64)
        survey = Survey(tiles, np.empty(planes.block_count, np.uint8), sums)
        self._run("survey", planes, pixels_of, planes.data, gain_table.host, *survey)
        return survey
