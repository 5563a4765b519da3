"""Arrays of any library as uint8 stacks, and back. Data on a GPU stays there."""

from __future__ import annotations

import sys
from contextlib import nullcontext
from functools import cached_property
from typing import Any

import numpy as np

from gpuwm.arrays import Array, namespace
from gpuwm.errors import GpuwmError, require
from gpuwm.images.raster import LevelWindow

_ON_CUDA = (2, 13)  # DLPack's device types for CUDA and CUDA managed memory
_MOST_CHANNELS = 4
_LAYOUTS = ("HW", "HWC", "CHW", "NHW", "NHWC", "NCHW")
_OVERSHOOT = 0.25  # more than a cubic resize leaves at the hardest edge


def is_array(value: object) -> bool:
    return hasattr(value, "__dlpack_device__")


def is_on_device(value: Any) -> bool:
    return is_array(value) and value.__dlpack_device__()[0] in _ON_CUDA


class Tensor:
    """Without a `layout`, a side of 4 or less is taken for the channels, the last side first."""

    def __init__(self, given: Any, layout: str | None = None, count: int | None = None) -> None:
        """`count` is how many pictures the caller is known to mean."""
        self._given = given
        self._array = array = _adopt(given)
        shape = array.shape
        kind = array.dtype.char
        if len(shape) not in (2, 3, 4) or (len(shape) == 4 and min(shape[1::2]) > _MOST_CHANNELS):
            raise GpuwmError(f"an array of shape {shape} is none of HW, HWC, CHW, NHW, NHWC and NCHW")
        if kind not in "BHefdg" or (kind == "H" and not array.dtype.isnative):
            raise GpuwmError(f"an array of {array.dtype} is not supported; use uint8, uint16, or floats from 0 to 1")
        self.device = None if isinstance(array, np.ndarray) else array.device.id

        layout = layout.upper() if layout else _layout_of(shape, count)
        if (
            layout not in _LAYOUTS
            or len(layout) != len(shape)
            or ("C" in layout and shape[layout.index("C")] > _MOST_CHANNELS)
        ):
            raise GpuwmError(
                f"an array of shape {shape} cannot have the layout {layout!r}; those are {', '.join(_LAYOUTS)}"
            )
        self.planar = not layout.endswith("C")
        self.single = "N" not in layout
        if len(shape) < 4:
            shape = (1, 1, *shape) if len(shape) == 2 else (1, *shape) if self.single else (shape[0], 1, *shape[1:])
        self._stack = array.reshape(shape)
        self._count = shape[0]
        self.shape = shape[2:] if self.planar else shape[1:3]
        self._is_plain = kind == "B" and array.flags.c_contiguous

    def __len__(self) -> int:
        return self._count

    @cached_property
    def _windows(self) -> list[LevelWindow]:
        colours = 3 if self._stack.shape[1 if self.planar else 3] > 2 else 1
        return [LevelWindow.of(each[:colours] if self.planar else each[..., :colours]) for each in self._stack]

    def levels_to_read(self, part: slice) -> Array:
        """Reading changes nothing, so any floats will do. Those that reach well below 0 are taken to be from -1 to 1,
        and those that fit neither range are stretched over their own."""
        xp = namespace(self._array)
        stack = self._stack[part]
        if stack.dtype.kind != "f" or not stack.size:
            return self.levels(part)
        stack = xp.nan_to_num(stack.astype(np.float32), posinf=0, neginf=0)
        low, high = stack.min(axis=(1, 2, 3), keepdims=True), stack.max(axis=(1, 2, 3), keepdims=True)
        is_wild = (low < -1 - 2 * _OVERSHOOT) | (high > 1 + 2 * _OVERSHOOT)
        black = xp.where(is_wild, low, (low < -_OVERSHOOT) * np.float32(-1))
        white = xp.where(is_wild, high, np.float32(1))
        scaled = (stack - black) * (255 / (white - black + np.float32(1e-20))) + np.float32(0.5)
        return xp.ascontiguousarray(xp.clip(scaled, 0, 255).astype(np.uint8))

    def levels(self, part: slice) -> Array:
        """Return some pictures as a contiguous uint8 stack, which may be the caller's own memory."""
        if self._is_plain and part.start == 0 and part.stop == self._count:
            return self._stack
        xp = namespace(self._array)
        stack = self._stack[part]
        if stack.dtype.kind == "f" and stack.size:
            if not (float(stack.min()) > -0.002 and float(stack.max()) < 1.002):
                raise GpuwmError("float pixels must lie from 0 to 1; mark pictures before normalising them")
            stack = xp.clip(stack.astype(np.float32) * 255 + 0.5, 0, 255).astype(np.uint8)
        elif stack.dtype == np.uint16:
            stack = xp.stack([window.levels(each) for window, each in zip(self._windows[part], stack, strict=True)])
        return xp.ascontiguousarray(stack)

    def with_levels(self, parts: list[Array]) -> Any:
        """Return what was given, in its own kind, shape and type, with these levels."""
        if self._is_plain and len(parts) == 1 and self._given is self._array:
            return parts[0].reshape(self._array.shape)
        with nullcontext() if self.device is None else self._array.device:
            return self._with_levels(parts)

    def _with_levels(self, parts: list[Array]) -> Any:
        xp = namespace(self._array)
        stack = self._stack
        result = parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=0) if parts else stack.copy()
        if parts and stack.dtype.kind == "f":
            same = result == self.levels(slice(None))
            result = xp.where(same, stack, (result.astype(np.float32) / 255).astype(stack.dtype))
        elif parts and stack.dtype == np.uint16:
            result = xp.stack([window.moved(*pair) for window, *pair in zip(self._windows, stack, result, strict=True)])
        result = result.reshape(self._array.shape)
        if isinstance(self._given, xp.ndarray):
            return result
        kind = type(self._given)
        library = getattr(self._given, "__array_namespace__", None)
        modules = [library()] if library else [sys.modules[each.__module__.partition(".")[0]] for each in kind.__mro__]
        module = next((each for each in modules if hasattr(each, "from_dlpack")), None)
        result = module.from_dlpack(result) if module else result
        return result.as_subclass(kind) if type(result) is not kind and hasattr(result, "as_subclass") else result


def _layout_of(shape: tuple[int, ...], count: int | None) -> str:
    if len(shape) == 2 or shape[-1] <= _MOST_CHANNELS:
        return {2: "HW", 3: "HWC", 4: "NHWC"}[len(shape)]
    if len(shape) == 4:
        return "NCHW"
    if not 0 < shape[0] <= _MOST_CHANNELS or count == shape[0] > 1:
        return "NHW"
    if shape[0] in (2, 4) and count != 1:  # the last would be taken for alpha, and stay unmarked
        raise GpuwmError(
            f"an array of shape {shape} may be grey pictures or one with alpha; give layout='NHW' or 'CHW'"
        )
    return "CHW"


def _adopt(given: Any) -> Array:
    if isinstance(given, np.ndarray) or namespace(given) is not np:
        return given
    if getattr(given, "requires_grad", False):
        given = given.detach()
    on_cuda = given.__dlpack_device__()[0] in _ON_CUDA
    xp = require("cupy", "cuda13", "an array on a GPU") if on_cuda else np
    try:
        return xp.from_dlpack(given)
    except (BufferError, RuntimeError, TypeError) as error:
        raise GpuwmError(f"the array cannot be shared through DLPack: {error}") from error
