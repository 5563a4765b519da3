"""Three backends with one arithmetic, and the choice between them."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import cache

import numpy as np

from gpuwm.arrays import Array, namespace
from gpuwm.backends.base import FOR_MARKING, Backend
from gpuwm.backends.libraries import has_nvidia_driver
from gpuwm.errors import GpuwmError

NAMES = ("cuda", "native", "numpy")
# An estimate, for CuPy's import, a context and the kernels. Under so much work for the CPU, `auto` does not try a GPU.
GPU_START_SECONDS = 4


@cache
def probe(name: str) -> Backend | str:
    """Return the backend, or the reason why it cannot run."""
    try:
        if name == "cuda":
            from gpuwm.backends.cuda import CudaBackend

            return CudaBackend()
        if name == "native":
            from gpuwm.backends.native import NativeBackend

            return NativeBackend()
    except GpuwmError as error:
        return str(error)
    from gpuwm.backends.reference import NumpyBackend

    return NumpyBackend()


def confine_to(device: int) -> None:
    """Hide all other GPUs from this process, so that it opens no context on them. It must not have used CUDA yet."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    os.environ["CUDA_VISIBLE_DEVICES"] = visible.split(",")[device] if visible else str(device)


def check_name(name: str) -> None:
    if name not in ("auto", *NAMES):
        raise GpuwmError(f"unknown backend {name!r}; choose from auto, {', '.join(NAMES)}")


def select(name: str = "auto", families: Sequence[str] = FOR_MARKING) -> Backend:
    """Return the named backend, or for "auto" the fastest that gets these families of kernels right."""
    check_name(name)
    if name == "auto" and not has_nvidia_driver():
        return on_cpu()
    backend = probe("cuda" if name == "auto" else name)
    fault = backend if isinstance(backend, str) else next(filter(None, map(backend.fault_in, families)), None)
    if isinstance(backend, Backend) and not fault:
        return backend
    if name == "auto":
        return on_cpu()
    raise GpuwmError(f"the {name} backend cannot run: {fault}")


def holding(array: Array, dtype: type) -> tuple[Backend, Array]:
    """Return the backend of an array's device, and the array as its kernels take it."""
    backend = on_cpu() if namespace(array) is np else select("cuda")
    return backend, backend.xp.ascontiguousarray(backend.xp.asarray(array).astype(dtype, copy=False))


def on_cpu() -> Backend:
    native = probe("native")
    return native if isinstance(native, Backend) else select("numpy")
