"""Tar archives and WebDataset shards, streamed member by member."""

from __future__ import annotations

import posixpath
import tarfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any, cast

from gpuwm.datasets.blobs import CHUNK, gathered
from gpuwm.datasets.containers.base import Container, Damaged, Member, Transform, damage_explained

_LONGEST_HEADER = 1 << 20  # of a long name, or of PAX attributes
_BLOCK = tarfile.BLOCKSIZE


@dataclass(slots=True, eq=False)
class _TarMember(Member):
    header: tarfile.TarInfo = field(kw_only=True)


def is_tar(head: bytes) -> bool:
    if head[257:262] == b"ustar":
        return True
    stated = head[148:156].strip(b" \0")  # the oldest kind has nothing but its checksum
    return (
        len(head) >= _BLOCK
        and stated.isdigit()
        and stated.lstrip(b"0") == b"%o" % (sum(head[:148] + head[156:_BLOCK]) + 256)
    )


class Tar(Container):
    def members(self) -> Iterator[_TarMember]:
        with (
            self.blob.open() as file,
            damage_explained("tar", tarfile.TarError, EOFError, ValueError, IndexError, RecursionError),
            tarfile.TarFile(
                fileobj=cast(Any, _Forward(file)), tarinfo=_StrictInfo, ignore_zeros=True, encoding="utf-8"
            ) as archive,
        ):
            while header := archive.next():
                archive.members.clear()  # type: ignore[attr-defined]
                blob = None
                if header.isreg() or header.type not in tarfile.SUPPORTED_TYPES:
                    (self.allowance.spend if header.issparse() else self.allowance.check)(header.size)
                    blob = gathered(archive.extractfile(header), header.size)  # type: ignore[arg-type]
                yield _TarMember(header.name, blob, _linked(header), header=header)

    def rewrite(self, target: IO[bytes], transform: Transform) -> None:
        written = 0
        for member, replacement in transform(self.members()):
            if replacement is None:
                continue
            header, blob = member.header, replacement.blob
            header.name, header.size = replacement.claimed, blob.size if blob else 0
            if replacement.link is not None and replacement.link != member.link:
                header.linkname = posixpath.join(
                    posixpath.dirname(header.linkname), posixpath.basename(replacement.link)
                )
            for name in [
                each for each in header.pax_headers if each in ("path", "linkpath", "size") or "sparse" in each
            ]:
                del header.pax_headers[name]  # type: ignore[attr-defined]
            header.type = tarfile.REGTYPE if header.issparse() else header.type
            with damage_explained("tar", ValueError):
                start = header.tobuf(tarfile.PAX_FORMAT, "utf-8")
            target.write(start)
            if blob:
                blob.copy_to(target)
            target.write(bytes(-header.size % _BLOCK))
            written += len(start) + header.size + -header.size % _BLOCK
        target.write(bytes(2 * _BLOCK + -(written + 2 * _BLOCK) % tarfile.RECORDSIZE))


def _linked(header: tarfile.TarInfo) -> str | None:
    if header.issym():
        return posixpath.normpath(posixpath.join(posixpath.dirname(header.name), header.linkname))
    return posixpath.normpath(header.linkname) if header.islnk() else None


class _Forward:
    """Lets `tarfile` seek in a stream. It only goes forward, but for one byte back to see that a member is whole."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._position, self._last, self._again = file, 0, b"", b""

    def tell(self) -> int:
        return self._position

    def seekable(self) -> bool:
        return True

    def seek(self, position: int) -> None:
        if position == self._position - 1 and not self._again:
            self._again, self._position = self._last, position
        elif position < self._position:
            raise ValueError("its members overlap")
        while self._position < position and self.read(min(position - self._position, CHUNK)):
            pass

    def read(self, count: int) -> bytes:
        if count <= 0:
            return b""
        data, self._again = self._again + self._file.read(count - len(self._again)), b""
        self._position, self._last = self._position + len(data), data[-1:] or self._last
        return data


class _StrictInfo(tarfile.TarInfo):
    """`tarfile` takes an archive that stops between members, or at a broken header, for a whole one."""

    @classmethod
    def fromtarfile(cls, archive: Any) -> Any:
        try:
            header = super().fromtarfile(archive)
        except tarfile.EOFHeaderError:  # type: ignore[attr-defined]
            archive.at_end_marker = True
            raise
        except tarfile.HeaderError as error:
            if getattr(archive, "at_end_marker", False) and isinstance(error, tarfile.EmptyHeaderError):  # type: ignore[attr-defined]
                raise
            raise Damaged(f"the tar is truncated or damaged at byte {archive.offset:,}") from None
        archive.at_end_marker = False
        return header

    def _proc_member(self, archive: Any) -> Any:
        if self.size < 0 or (self.type in b"LKxXg" and self.size > _LONGEST_HEADER):
            raise ValueError(f"a header claims {self.size:,} bytes")
        return super()._proc_member(archive)  # type: ignore[misc]
