"""The kinds of shard. Each module offers `pictures(file)` and `rewrite(source, target, transform)`."""

from __future__ import annotations

import importlib
import zlib
from types import ModuleType

from gpuwm.errors import require

SNIFFED_BYTES = 4096
_TAR_SUFFIXES = (".tar", ".tar.gz", ".tgz")


def has_shard_name(name: str) -> bool:
    return name.lower().endswith((*_TAR_SUFFIXES, ".parquet"))


def shard_module(name: str, head: bytes) -> ModuleType | None:
    if head.startswith(b"PAR1") or name.lower().endswith(".parquet"):
        require("pyarrow", "parquet", f"{name}: Parquet")
        return importlib.import_module("gpuwm.datasets.parquet")
    if name.lower().endswith(_TAR_SUFFIXES) or _unzipped(head)[257:262] == b"ustar":
        return importlib.import_module("gpuwm.datasets.tar")
    return None


def _unzipped(head: bytes) -> bytes:
    try:
        return zlib.decompressobj(31).decompress(head, 512) if head.startswith(b"\x1f\x8b") else head
    except zlib.error:
        return head
