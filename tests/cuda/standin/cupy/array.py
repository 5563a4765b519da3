"""A device array that refuses what CuPy would refuse or mishandle, and counts what would wait for a device."""

import ctypes
from types import SimpleNamespace

import numpy as np

from cupy import state


class OutOfMemoryError(MemoryError):
    pass


class Device:
    def __init__(self, *number):
        state.record("cupy.cuda.Device", number)
        self.id = number[0] if number else state.device()
        assert self.id < len(state.visible)

    def __enter__(self):
        self._outer, state.current.device = state.device(), self.id

    def __exit__(self, *_):
        state.current.device = self._outer


def unwrap(value, nested=False):
    if isinstance(value, ndarray):
        assert value.device.id == state.device(), "an array was used from another device"
        return value.values
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was passed where CuPy needs a device array")
    if isinstance(value, list | tuple):
        if isinstance(value, list) and not nested and not all(isinstance(each, ndarray) for each in value):
            raise TypeError("a list was passed where CuPy needs a device array")
        return type(value)(unwrap(each, nested) for each in value)
    return value


def wrap(result):
    return ndarray(np.asarray(result)) if isinstance(result, np.ndarray | np.generic) else result


def forwarded(name, function, launches=True):
    def call(*arguments, **keywords):
        state.record(name, arguments, keywords)
        state.need_library(name)
        state.counts["operations"] += launches
        return wrap(function(*unwrap(arguments), **{key: unwrap(value) for key, value in keywords.items()}))

    return call


def _index(index):
    parts = index if isinstance(index, tuple) else (index,)
    if any(isinstance(part, ndarray) and part.dtype == bool for part in parts):
        state.counts["waits"] += 1
    return unwrap(index)


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, values):
        if values.base is None and state.largest_array[0] is not None and values.nbytes > state.largest_array[0]:
            raise OutOfMemoryError(f"Out of memory allocating {values.nbytes:,} bytes")
        self.values, self.device = values, Device()
        state.use_device()

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __len__(self):
        return len(self.values)

    def __getitem__(self, index):
        return wrap(self.values[_index(index)])

    def __setitem__(self, index, value):
        state.counts["operations"] += 1
        self.values[_index(index)] = unwrap(value)

    def __dlpack_device__(self):
        return 2, self.device.id

    @property
    def data(self):
        def copy_from_host_async(source, size):
            state.record("cupy.cuda.MemoryPointer.copy_from_host_async", [self, source, size])
            assert size == self.nbytes and self.flags.c_contiguous
            state.counts["operations"] += 1
            ctypes.memmove(address, source, size)

        address = unwrap(self).ctypes.data
        return SimpleNamespace(ptr=address, copy_from_host_async=copy_from_host_async)

    @property
    def real(self):
        return wrap(self.values.real)

    @property
    def T(self):
        return wrap(self.values.T)

    def get(self, **keywords):
        state.record("cupy.ndarray.get", [self], keywords)
        state.counts["waits"] += keywords.get("blocking", True)
        out = keywords.get("out", np.empty(self.shape, self.dtype))
        assert (out.shape, out.dtype, out.flags.c_contiguous) == (self.shape, self.dtype, True)
        out[...] = unwrap(self)
        return out

    def take(self, indices, **keywords):
        assert isinstance(indices, ndarray) and set(keywords) <= {"axis"}
        return forwarded("cupy.ndarray.take", np.ndarray.take)(self, indices, **keywords)


def _waiting(convert):
    def call(array):
        state.counts["waits"] += 1
        return convert(unwrap(array))

    return call


for _name in ("shape", "dtype", "ndim", "size", "nbytes", "flags"):
    setattr(ndarray, _name, property(lambda array, name=_name: getattr(array.values, name)))
for _name in ("reshape", "transpose", "view"):
    setattr(ndarray, _name, forwarded(f"cupy.ndarray.{_name}", getattr(np.ndarray, _name), launches=False))
for _name in (
    "all",
    "any",
    "argmax",
    "argmin",
    "astype",
    "clip",
    "conj",
    "copy",
    "max",
    "mean",
    "min",
    "repeat",
    "sum",
):
    setattr(ndarray, _name, forwarded(f"cupy.ndarray.{_name}", getattr(np.ndarray, _name)))
_BINARY = ("add", "sub", "mul", "truediv", "floordiv", "mod", "matmul", "pow", "and", "or", "xor", "lshift", "rshift")
for _name in (
    *(side + each for each in _BINARY for side in ("", "r", "i")),
    "neg",
    "invert",
    "eq",
    "ne",
    "lt",
    "le",
    "gt",
    "ge",
):
    setattr(ndarray, f"__{_name}__", forwarded(f"cupy.ndarray.__{_name}__", getattr(np.ndarray, f"__{_name}__")))
for _convert in (bool, int, float):
    setattr(ndarray, f"__{_convert.__name__}__", _waiting(_convert))
