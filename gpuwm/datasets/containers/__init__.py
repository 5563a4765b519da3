"""Files that hold other files, known by their content. `base.py` has the interface, and each kind its module."""

from __future__ import annotations

import importlib
import posixpath
import re
from typing import Any

from gpuwm.datasets.blobs import Blob
from gpuwm.datasets.containers.base import DEEPEST, Allowance, Container, NotOpened, PastLimit
from gpuwm.datasets.names import has_container_name
from gpuwm.errors import GpuwmError, require

_SIGNATURES = {  # the module, and its class
    ("zip", "Zip"): re.compile(rb"PK(\x03\x04|\x05\x06)"),
    ("parquet", "Parquet"): re.compile(rb"PAR1"),
    ("arrow", "Arrow"): re.compile(rb"ARROW1\0\0|\xff{4}...\0[\x10\x14\x04]\0\0\0", re.DOTALL),
}
_ARCHIVE = re.compile(
    rb"PK[\x03\x07]|\x1f\x8b\x08|\xfd7zXZ|BZh[1-9]|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!|\x04\x22\x4d\x18|PAR1"
)
_NEED_SEEKING = (b"PK", b"PAR1", b"ARROW1")


def open_container(name: str, blob: Blob, allowance: Allowance, depth: int) -> Container | None:
    """Return None for what is no container. `depth` counts those around it. May raise Damaged or StaysShut."""
    from gpuwm.datasets.containers import compressed

    if posixpath.basename(name) == "_metadata":  # Parquet's footers, of other files
        return None

    codec = compressed.codec_of(blob, allowance)
    inner = compressed.Unpacked(blob, codec, allowance) if codec else blob
    kind = _kind(name, inner.head)
    if kind is None and codec is None:
        return None
    if depth >= DEEPEST:
        raise PastLimit(f"it lies deeper than the limit of {DEEPEST} containers within each other")
    if isinstance(inner, compressed.Unpacked) and (kind is None or inner.head.startswith(_NEED_SEEKING)):
        inner = inner.whole()
    container = kind(inner, allowance) if kind else compressed.OneFile(inner, allowance, name)
    return compressed.Compressed(container, codec) if codec else container


def _kind(name: str, head: bytes) -> Any:
    from gpuwm.datasets.containers import tar

    if tar.is_tar(head) or (len(head) >= 1024 and not any(head) and ".t" in name[-8:] and has_container_name(name)):
        return tar.Tar
    for (module, kind), signature in _SIGNATURES.items():
        if signature.match(head):
            return getattr(_module(module), kind)
    if head[4:8] == bytes(4) and (tfrecord := _module("tfrecord")).is_tfrecord(head):
        return tfrecord.TfRecord
    return None


def _module(name: str) -> Any:
    if name in ("parquet", "arrow"):
        try:
            require("pyarrow", "parquet", name.title())
        except GpuwmError as error:
            raise NotOpened(str(error), temporary=True) from None
    return importlib.import_module(f"gpuwm.datasets.containers.{name}")


def starts_an_archive(head: bytes) -> bool:
    from gpuwm.datasets.containers import tar

    return bool(_ARCHIVE.match(head)) or tar.is_tar(head)
