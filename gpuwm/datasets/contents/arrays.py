"""Stored arrays that are shaped like pictures. Labels and embeddings are not."""

from __future__ import annotations

import io
import json
import math
import pickletools
import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from gpuwm.datasets.blobs import CHUNK, Blob
from gpuwm.datasets.containers.npy import MAGIC, read_header
from gpuwm.datasets.shapes import FEW_VALUES, LEAST_SIDE, are_pixels, is_shaped_like_pictures

_LONGEST_PLAIN = 4096


def holds_pictures(blob: Blob) -> bool | None:
    """Look at NumPy, safetensors, pickle, MATLAB and IDX files, and never load them. Return None for all else."""
    head = blob.head
    with suppress(
        ValueError,
        TypeError,
        KeyError,
        AttributeError,
        EOFError,
        SyntaxError,
        RecursionError,
        MemoryError,
        OverflowError,
    ):
        if head.startswith(MAGIC):
            return _npy_holds_pictures(blob)
        if head[8:10] == b'{"' and (length := int.from_bytes(head[:8], "little")) < min(blob.size, 64 * CHUNK):
            tensors = json.loads(_start(blob, 8 + length)[8:]).values()
            return any(is_shaped_like_pictures(t.get("shape", ()), t.get("dtype") == "U8") for t in tensors)
        if re.match(rb"\x80[\x02-\x05]", head):
            return _pickle_holds_pictures(_start(blob, 4 * CHUNK)) or (False if _is_plain_pickle(blob) else None)
        if head.startswith(b"MATLAB 5"):
            return _matlab_holds_pictures(blob)
        if re.match(rb"\0\0\x08[\x01-\x04]", head):
            shape = np.frombuffer(head, ">u4", head[3], 4).tolist()
            return len(shape) > 2 if math.prod(shape) + 4 + 4 * len(shape) == blob.size else None
    return None


def zarr_holds_pictures(description: bytes) -> bool:
    with suppress(ValueError, TypeError, KeyError, AttributeError):
        fields = json.loads(description)
        return is_shaped_like_pictures(
            fields["shape"], fields.get("dtype", fields.get("data_type")) in ("|u1", "uint8")
        )
    return False


def _npy_holds_pictures(blob: Blob) -> bool:
    file = io.BytesIO(_start(blob, 4 * CHUNK))
    shape, _, kind, _ = read_header(file)
    data = file.read()
    if kind.hasobject:
        return _pickle_holds_pictures(data)
    if kind.fields:
        return any(
            is_shaped_like_pictures((1, *field[0].shape), field[0].base == np.uint8) for field in kind.fields.values()
        )
    if kind.kind not in "uif":
        return False
    if is_shaped_like_pictures(shape, False):
        return True
    values = np.frombuffer(data, kind, min(len(data) // kind.itemsize, 1 << 18))
    if len(np.unique(values)) <= FEW_VALUES:
        return False
    if is_shaped_like_pictures(shape, kind == np.uint8) or are_pixels(values):
        return True
    if len(shape) < 2:
        return False
    could_be_grey = is_shaped_like_pictures(shape, True) or (kind == np.uint8 and min(shape) >= 2 * LEAST_SIDE)
    return could_be_grey and is_smooth(values)


def is_smooth(values: np.ndarray) -> bool:
    """Neighbouring pixels are alike, and neighbouring features are not."""
    with np.errstate(all="ignore"):
        return bool(np.corrcoef(values[1:].astype(float), values[:-1].astype(float))[0, 1] > 0.6)


def _pickle_holds_pictures(data: bytes) -> bool:
    of_bytes = bool(re.search(rb"ByteStorage|uint8|(\x02|\x02\0\0\0)u1", data))
    return b"PIL." in data or any(is_shaped_like_pictures(shape, of_bytes) for shape in _tuples(data))


def _is_plain_pickle(blob: Blob) -> bool:
    """Long strings of bytes are accounted for only as the content of arrays."""
    has_arrays = False
    with blob.open() as file:
        for _, argument, _ in pickletools.genops(file):
            if isinstance(argument, str):
                has_arrays |= argument.startswith(("numpy", "torch"))
                is_opaque = len(argument) > _LONGEST_PLAIN and "\0" in argument  # bytes, in protocols 0 to 2
            else:
                is_opaque = isinstance(argument, bytes | bytearray) and len(argument) > _LONGEST_PLAIN
            if is_opaque and not has_arrays:
                return False
    return True


def _tuples(data: bytes) -> Iterator[list[int]]:
    """Yield a pickle's tuples of numbers that follow an array's constructor."""
    run: list[int] = []
    if b"numpy" not in data and b"torch" not in data:
        return
    if data[2:3] == b"\x95":  # its first frame may be longer than what was read
        data = data[:2] + data[11:]
    awaited = False
    with suppress(ValueError):
        for operation, argument, _ in pickletools.genops(data):
            name = operation.name
            if name.startswith("BININT") or name == "LONG1":
                run.append(int(argument))  # type: ignore[arg-type]
            elif name not in ("MEMOIZE", "BINPUT", "LONG_BINPUT", "FRAME"):
                if awaited and name.startswith("TUPLE") and len(run) > 1:
                    yield run[-int(name[5:] or len(run)) :]
                awaited = name in ("REDUCE", "BINPERSID") or "BYTE" in name or (awaited and name == "MARK")
                run = []


def _matlab_holds_pictures(blob: Blob) -> bool:
    from scipy.io import whosmat

    with blob.open() as file:
        try:
            return any(is_shaped_like_pictures(shape, kind == "uint8") for _, shape, kind in whosmat(file))
        except (OSError, NotImplementedError):
            return True


def _start(blob: Blob, count: int) -> bytes:
    with blob.open() as file:
        return file.read(count)
