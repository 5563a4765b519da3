"""The kernels' sources, and what their declarations say of their arguments. Neither ctypes nor CuPy checks those."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import gpuwm
from gpuwm.errors import GpuwmError

_NUMBERS = {"u8": "u1", "i16": "i2", "u16": "u2", "int": "i4", "u32": "u4", "i64": "i8", "u64": "u8"}
_NUMBERS |= {"float": "f4", "double": "f8"}
_KERNEL = re.compile(r"\n(?:KERNEL|EXPORT int) (\w+)\(([^)]*)\)")
_STRUCT = re.compile(r"\nstruct (\w+) \{\n(?: *//.*\n)* *(?:const )?(\w+)(\*?)")
_PARAMETER = re.compile(r"\s*(?:const )?(\w+)(\*?) (\w+)\s*")


_ATOMIC_SUM = np.dtype(np.int64), np.dtype(np.uint64)  # CUDA adds only unsigned 64-bit numbers


class Parameter(NamedTuple):
    name: str
    elements: np.dtype | None  # of an array, or None for an i64


def check_arguments(kernel: str, parameters: Sequence[Parameter], arguments: Sequence[Any], array_type: Any) -> None:
    for (name, elements), argument in zip(parameters, arguments, strict=True):
        if elements is None:
            if not isinstance(argument, int):
                raise TypeError(f"kernel {kernel} takes an int as {name}")
        elif not (
            isinstance(argument, array_type)
            and (argument.dtype == elements or (argument.dtype, elements) == _ATOMIC_SUM)
            and argument.flags.c_contiguous
        ):
            raise TypeError(f"kernel {kernel} takes a contiguous array of {elements} as {name}")


def package_file(name: str) -> Path | None:
    """Find a file that the build adds to the package. An editable install keeps it in another folder."""
    folders = [*gpuwm.__path__, str(Path(gpuwm.__file__).parents[1])]
    return next((path for folder in folders if (path := Path(folder, name)).exists()), None)


def inlined_source(names: Sequence[str]) -> str:
    """Return some files of kernels/ as one text, with their own headers in place."""
    folder = package_file("kernels")
    if folder is None:
        raise GpuwmError("its kernel sources are missing; install gpuwm again")
    seen = set()

    def inline(path: Path) -> str:
        if (path := path.resolve()) in seen:
            return ""
        seen.add(path)
        text = path.read_text("utf-8").replace("#pragma once\n", "")
        return re.sub(r'#include "(.+)"', lambda match: inline(path.parent / match[1]), text)

    return "".join(inline(folder / name) for name in names)


def declared_kernels(source: str) -> dict[str, list[Parameter]]:
    """An array of structs counts as one of their first field's type, so all fields of such a struct are alike."""
    types = dict(_NUMBERS)
    for name, first_field, is_pointer in _STRUCT.findall(source):
        if is_pointer or first_field in types:
            types[name] = "i8" if is_pointer else types[first_field]

    def parameter(kernel: str, text: str) -> Parameter:
        match = _PARAMETER.fullmatch(text)
        if match is None or match[1] not in (types if match[2] else ["i64"]):
            raise TypeError(f"kernel {kernel} declares {text.strip()!r}, which is neither an i64 nor a known array")
        return Parameter(match[3], np.dtype(types[match[1]]) if match[2] else None)

    return {
        kernel: [parameter(kernel, text) for text in listed.split(",") if text]
        for kernel, listed in _KERNEL.findall(source)
    }
