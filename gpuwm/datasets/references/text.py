"""Reading text as people save it, and writing it back the same way."""

from __future__ import annotations

import io
import re
from collections.abc import Iterable, Iterator

from gpuwm.datasets.blobs import Blob, Spool
from gpuwm.keys import encoding_of

_PIECE = 1 << 16
_LAST_BREAK = re.compile(r"(?s).*[\s;\"<>]|.*,")


def is_text(head: bytes) -> bool:
    return "\0" not in head.decode(_encoding(head), "replace")


def lines_of(blob: Blob) -> Iterator[str]:
    with _opened(blob) as file:
        yield from file


def pieces_of(blob: Blob) -> Iterator[str]:
    """Yield all of the text, cut only between words. A line may be gigabytes long. May raise UnicodeError."""
    with _opened(blob) as file:
        rest = ""
        while len(chunk := file.read(_PIECE)) == _PIECE:
            text = rest + chunk
            cut = match.end() if (match := _LAST_BREAK.match(text)) else len(text)
            yield text[:cut]
            rest = text[cut:]
        yield rest + chunk


def written_like(blob: Blob, pieces: Iterable[str]) -> Blob:
    encoding, spool = _encoding(blob.head), Spool()
    for piece in pieces:
        spool.file.write(piece.encode(encoding, "surrogateescape"))
    return spool


def _opened(blob: Blob) -> io.TextIOWrapper:
    return io.TextIOWrapper(blob.open(), _encoding(blob.head), "surrogateescape", newline="")


def _encoding(head: bytes) -> str:
    """A mark of the byte order is read as a character, and so is written back."""
    encoding = encoding_of(head).removesuffix("-sig")
    return (
        encoding + ("-le" if head.startswith(b"\xff\xfe") else "-be") if encoding in ("utf-16", "utf-32") else encoding
    )
