"""WebDataset shards, plain or gzipped, streamed member by member."""

from __future__ import annotations

import gzip
import shutil
import tarfile
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import IO, Any

from gpuwm.datasets.items import Item, ShardError, Transform
from gpuwm.errors import PictureError, describe
from gpuwm.images import limits, sniff

_IN_MEMORY = 8 << 20  # a larger side file, such as a video, waits on disk


def pictures(source: IO[bytes]) -> Iterator[Item]:
    return _members(source, with_side_files=False)


def rewrite(source: IO[bytes], target: IO[bytes], transform: Transform) -> None:
    zipped = gzip.GzipFile("", "wb", 1, target, mtime=0) if _is_gzip(source) else None
    out: Any
    with zipped or nullcontext(target) as out:
        written = 0
        for item, replacement in transform(_members(source, with_side_files=True)):
            member, body = item.context
            if replacement:
                member.name, member.size, body = replacement.name, len(replacement.data), replacement.data
            elif item.picture is not None:
                continue
            for field in [field for field in member.pax_headers if field in ("path", "size") or "sparse" in field]:
                del member.pax_headers[field]
            member.type = tarfile.REGTYPE if member.issparse() else member.type
            header = member.tobuf(tarfile.PAX_FORMAT, "utf-8")
            out.write(header)
            if isinstance(body, bytes):
                out.write(body)
            else:
                with body:
                    shutil.copyfileobj(body, out)
            size = len(body) if isinstance(body, bytes) else member.size
            out.write(bytes(-size % tarfile.BLOCKSIZE))
            written += len(header) + size + -size % tarfile.BLOCKSIZE
        out.write(bytes(2 * tarfile.BLOCKSIZE + -(written + 2 * tarfile.BLOCKSIZE) % tarfile.RECORDSIZE))


class _StrictInfo(tarfile.TarInfo):
    """`tarfile` takes a shard that stops between members, or at a broken header, for a whole one."""

    @classmethod
    def fromtarfile(cls, archive: Any) -> Any:
        try:
            member = super().fromtarfile(archive)
        except tarfile.EOFHeaderError:  # type: ignore[attr-defined]
            archive.at_end_marker = True
            raise
        except tarfile.HeaderError as error:
            if getattr(archive, "at_end_marker", False) and isinstance(error, tarfile.EmptyHeaderError):  # type: ignore[attr-defined]
                raise
            raise ShardError(f"the shard is truncated or damaged at byte {archive.offset:,}") from None
        archive.at_end_marker = False
        return member


def _members(source: IO[bytes], with_side_files: bool) -> Iterator[Item]:
    stream: Any = gzip.GzipFile(fileobj=source, mode="rb") if _is_gzip(source) else source
    with (
        _damage_explained(),
        tarfile.TarFile(fileobj=stream, tarinfo=_StrictInfo, ignore_zeros=True, encoding="utf-8") as archive,
    ):
        while member := archive.next():
            archive.members.clear()  # type: ignore[attr-defined]
            content = archive.extractfile(member) if member.isreg() else None
            head = content.read(_IN_MEMORY if member.size <= _IN_MEMORY else sniff.HEAD_BYTES) if content else b""
            is_picture = content is not None and sniff.is_picture(member.name, head)
            if content is None or member.size <= _IN_MEMORY:
                yield Item(member.name, head if is_picture else None, member.size, (member, head))
            elif is_picture:
                try:
                    limits.check_bytes(member.size)
                except PictureError as error:
                    raise ShardError(f"{member.name}: {error}") from None
                yield Item(member.name, head + content.read(), member.size, (member, b""))
            elif with_side_files:
                spool = tempfile.TemporaryFile()  # noqa: SIM115 (closed once it is written out)
                spool.write(head)
                shutil.copyfileobj(content, spool)
                spool.seek(0)
                yield Item(member.name, None, member.size, (member, spool))


@contextmanager
def _damage_explained() -> Iterator[None]:
    try:
        yield
    except (tarfile.TarError, EOFError, zlib.error, gzip.BadGzipFile, ValueError) as error:
        raise ShardError(f"the shard is truncated or damaged ({describe(error)})") from None


def _is_gzip(source: IO[bytes]) -> bool:
    start = source.read(2)
    source.seek(0)
    return start == b"\x1f\x8b"
