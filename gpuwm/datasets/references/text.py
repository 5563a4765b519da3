"""Reading text as people save it, and finding the names of files in it."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator

from gpuwm.datasets.blobs import Blob
from gpuwm.keys import encoding_of

_FILE_NAME = re.compile(r"(?<![^\s\"'<>,;:=()\[\]|/\\])[^\s\"'<>,;:=()\[\]|/\\]{1,255}\.[A-Za-z]\w{1,8}(?![\w.])")
_URL = re.compile(r"\w+:\\?/\\?/[^\s\"'<>]*")
_PIECE = 1 << 16
_LAST_BREAK = re.compile(r"(?s).*[\s,;\"<>]")


def named_files(text: str) -> Iterator[str]:
    """Yield what look like file names, without their folders. A URL tells where a picture came from, and stays true."""
    return iter(dict.fromkeys(_FILE_NAME.findall(_URL.sub("", text))))


def decoded(data: bytes) -> str:
    return data.decode(encoding_of(data), "replace")


def _open_text(blob: Blob) -> io.TextIOWrapper:
    return io.TextIOWrapper(blob.open(), encoding_of(blob.head), "surrogateescape", newline="")


def lines_of(blob: Blob) -> Iterator[str]:
    with _open_text(blob) as file:
        yield from file


def pieces_of(blob: Blob) -> Iterator[str]:
    """Yield all of the text, cut only between words. A line may be gigabytes long."""
    with _open_text(blob) as file:
        rest = ""
        while chunk := file.read(_PIECE):
            text = rest + chunk
            cut = match.end() if (match := _LAST_BREAK.match(text)) else len(text)
            yield text[:cut]
            rest = text[cut:]
        yield rest
