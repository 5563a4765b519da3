"""Files that hold other files, known by their content. `base.py` has the interface, and each kind its module."""

from __future__ import annotations

import importlib
import posixpath
from functools import cache
from typing import Any

from gpuwm.datasets.blobs import Blob
from gpuwm.datasets.container_kinds import KINDS, SPLIT_ARCHIVE, TAR, ContainerKind
from gpuwm.datasets.containers.base import DEEPEST, Allowance, Container, NotOpened, PastLimit
from gpuwm.errors import GpuwmError, require

_EMPTY_TAR = bytes(1024)


def open_container(name: str, blob: Blob, allowance: Allowance, depth: int) -> Container | None:
    """Return None for what is no container. `depth` counts those around it. May raise Damaged or NotOpened."""
    from gpuwm.datasets.containers import compressed

    if posixpath.basename(name) == "_metadata":  # Parquet's footers, of other files
        return None

    codec = compressed.codec_of(blob, allowance)
    inner = compressed.Unpacked(blob, codec, allowance) if codec else blob
    kind = _kind_of(name, inner.head)
    if kind is None and codec is None:
        return None
    if depth >= DEEPEST:
        raise PastLimit(f"it lies deeper than the limit of {DEEPEST} containers within each other")
    is_stream = kind and not (kind.needs_seeking and inner.head.startswith(kind.needs_seeking))
    if isinstance(inner, compressed.Unpacked) and not is_stream:
        inner = inner.whole()
    if kind:
        container = getattr(_module(kind), kind.class_name)(inner, allowance)
    else:
        container = compressed.OneFile(inner, allowance, name)
    return compressed.Compressed(container, codec) if codec else container


def open_hdf5(blob: Blob, allowance: Allowance) -> Container:
    _require("h5py", "hdf5", "HDF5")
    from gpuwm.datasets.containers.hdf5 import Hdf5

    return Hdf5(blob, allowance)


def starts_an_archive(head: bytes) -> bool:
    return bool(SPLIT_ARCHIVE.match(head)) or _module(TAR).has_header(head)


def _kind_of(name: str, head: bytes) -> ContainerKind | None:
    if head.startswith(_EMPTY_TAR) and not any(head) and name.lower().endswith(TAR.suffixes):
        return TAR
    for kind in KINDS:
        if kind.signature.match(head) if kind.signature else _module(kind).has_header(head):
            return kind
    return None


@cache
def _module(kind: ContainerKind) -> Any:
    if kind.needs_pyarrow:
        _require("pyarrow", "parquet", kind.class_name)
    return importlib.import_module(f"gpuwm.datasets.containers.{kind.module}")


def _require(module: str, extra: str, what: str) -> None:
    try:
        require(module, extra, what)
    except GpuwmError as error:
        raise NotOpened(str(error), temporary=True) from None
