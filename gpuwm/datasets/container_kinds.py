"""All that is known of each kind of container, without opening one."""

from __future__ import annotations

import re
from typing import NamedTuple


class ContainerKind(NamedTuple):
    module: str  # in containers/
    class_name: str
    suffixes: tuple[str, ...]
    signature: re.Pattern[bytes] | None  # without one, the module's `has_header` tells by a checksum
    needs_seeking: bytes | None = None  # how those files start that cannot be read as a stream
    needs_pyarrow: bool = False


_PACKED_TARS = (".tgz", ".txz", ".tbz2", ".tzst", ".tar.gz", ".tar.xz", ".tar.bz2", ".tar.zst")
_ARROW = re.compile(rb"ARROW1\0\0|\xff{4}...\0[\x10\x14\x04]\0\0\0", re.DOTALL)
TAR = ContainerKind("tar", "Tar", (".tar", *_PACKED_TARS), None)
KINDS = (
    TAR,
    ContainerKind("zip", "Zip", (".zip",), re.compile(rb"PK(\x03\x04|\x05\x06)"), b"PK"),
    ContainerKind("parquet", "Parquet", (".parquet",), re.compile(rb"PAR1"), b"PAR1", needs_pyarrow=True),
    ContainerKind("arrow", "Arrow", (".arrow", ".feather"), _ARROW, b"ARROW1", needs_pyarrow=True),
    ContainerKind("warc", "Warc", (".warc", ".warc.gz"), re.compile(rb"WARC/[01]\.\d+\r?\n")),
    ContainerKind("tfrecord", "TfRecord", (".tfrecord", ".tfrecords"), None),
)
# Arrays are opened only where the user says that they hold photos. Otherwise they are reported as these.
ARRAYS = "arrays shaped like pictures"
HDF5 = "an HDF5 file"
# What people split into parts: zip, gzip, xz, bzip2, Zstandard, 7z, RAR, LZ4 and Parquet, besides tar.
SPLIT_ARCHIVE = re.compile(
    rb"PK[\x03\x07]|\x1f\x8b\x08|\xfd7zXZ|BZh[1-9]|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!|\x04\x22\x4d\x18|PAR1"
)
_SUFFIXES = tuple(suffix for kind in KINDS for suffix in kind.suffixes)
_NUMBERED = re.compile(r"-\d{5}-of-\d{5}$")


def is_hdf5(head: bytes) -> bool:
    """It may follow a block of the user's, as in MATLAB 7.3."""
    return any(head.startswith(b"\x89HDF\r\n\x1a\n", offset) for offset in (0, 512, 1024, 2048))


def has_container_name(name: str) -> bool:
    return name.lower().endswith(_SUFFIXES) or ("-of-" in name and bool(_NUMBERED.search(name)))
