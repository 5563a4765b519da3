"""A strict stand-in for the part of CuPy that gpuwm uses. Raw kernels run in the emulator, built as libcuda.so.1."""

import ctypes
from types import SimpleNamespace

import numpy as np

from cupy import cuda, state
from cupy.array import forwarded, ndarray, unwrap, wrap

__all__ = ["cuda", "ndarray"]
__version__ = "stand-in"
_MOST_GRID_ROWS, _LAUNCH_BOUND = 65535, 128

for _name in (
    *(
        "abs",
        "arange",
        "argsort",
        "ascontiguousarray",
        "clip",
        "concatenate",
        "copyto",
        "cumsum",
        "exp",
        "full",
        "log",
        "maximum",
    ),
    *("minimum", "nan_to_num", "ones", "sort", "sqrt", "stack", "tanh", "where", "zeros"),
):
    globals()[_name] = forwarded(f"cupy.{_name}", getattr(np, _name))


def _dirty(shape, dtype):
    """Fresh device memory holds anything."""
    values = np.empty(shape, dtype)
    values.view(np.uint8)[...] = 0xA5
    return values


empty = forwarded("cupy.empty", _dirty, launches=False)


def asarray(values, **keywords):
    state.record("cupy.asarray", [values], keywords)
    if isinstance(values, ndarray):
        return values
    assert isinstance(values, np.ndarray)
    state.counts["waits" if keywords.get("blocking") else "operations"] += 1
    return wrap(values.copy(order="K"))


def from_dlpack(foreign):
    state.record("cupy.from_dlpack", [foreign])
    return foreign.__dlpack__()


def _method(name, function):
    def call(*arguments):
        state.record(name, ["self", *arguments])
        return function(*arguments)

    return call


def _free_all_blocks():
    state.pooled_bytes[0] = 0


def get_default_memory_pool():
    state.record("cupy.get_default_memory_pool")
    return SimpleNamespace(
        free_bytes=_method("cupy.cuda.MemoryPool.free_bytes", lambda: state.pooled_bytes[0]),
        free_all_blocks=_method("cupy.cuda.MemoryPool.free_all_blocks", _free_all_blocks),
    )


_plan_cache = SimpleNamespace(
    get_size=_method("cupy.fft._cache.PlanCache.get_size", lambda: 16),
    set_size=_method("cupy.fft._cache.PlanCache.set_size", lambda size: None),
    get_memsize=_method("cupy.fft._cache.PlanCache.get_memsize", lambda: state.plan_bytes[0]),
    set_memsize=_method("cupy.fft._cache.PlanCache.set_memsize", lambda size: state.plan_bytes.__setitem__(0, size)),
    clear=_method("cupy.fft._cache.PlanCache.clear", lambda: None),
)
fft = SimpleNamespace(config=SimpleNamespace(get_plan_cache=lambda: _plan_cache))


class RawModule:
    def __init__(self, **keywords):
        state.record("cupy.RawModule", (), keywords)
        assert "#include" not in keywords["code"], "NVRTC has no headers"
        self._library = ctypes.CDLL("libcuda.so.1")

    def get_function(self, name):
        state.record("cupy.RawModule.get_function", [self, name])
        describe = getattr(self._library, f"parameters_{name}")
        describe.restype = ctypes.c_char_p

        def launch(grid, block, arguments):
            assert min(grid) > 0 and grid[1] <= _MOST_GRID_ROWS and block[0] <= _LAUNCH_BOUND
            words = [_word(*pair) for pair in zip(describe().decode().split(), arguments, strict=True)]
            state.counts["launches"] += 1
            getattr(self._library, f"launch_{name}")(*grid, *block, (ctypes.c_int64 * len(words))(*words))

        return launch


def _word(kind, argument):
    """CuPy checks none of this, and would pass the wrong bits."""
    if kind == "#":
        assert isinstance(argument, np.int64)
        return int(argument)
    values = unwrap(argument)
    assert values.flags.c_contiguous and kind[0] in f"s{values.dtype.kind.replace('u', 'i')}"
    assert int(kind[1:]) == values.itemsize
    return values.ctypes.data
