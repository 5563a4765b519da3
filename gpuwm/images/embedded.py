"""Finding the starts of pictures and videos within other bytes, as they are or spelt out as text.

Every signature is long enough not to turn up by chance in terabytes of other data.
"""

from __future__ import annotations

import base64
import re
from collections.abc import Iterator

Shape = tuple[int, int]
ICON = 160  # the longest side of a copy that may stay unmarked inside a file
_JPEG = (
    rb"\xff\xd8\xff(?:[\xe0-\xef]..(?:JFIF|JFXX|Exif|http|ICC_|Adob|Phot|Duck|AVI1|MPF\0|urn:)"
    rb"|\xdb\0[\x43\x84\xc5]\0[^\0]|\xfe\0.[ -~]{8}|\xc0\0[\x0b\x11]\x08|\xc4(?:\0\x1f|\x01\xa2)\0\0)"
)
_RAW = {
    b"\xff\xd8\xff": _JPEG,
    b"\x89PNG": rb"\x89PNG\r\n\x1a\n",
    b"RIFF": rb"RIFF....WEBPVP8",
    b"GIF8": rb"GIF8[79]a(?=.[\0-\x1f].[\0-\x1f])",
    b"ftyp": rb"ftyp(?:avif|heic|mif1|mp4[12]|isom|iso2|qt  |3gp)",
}
_PATTERNS = {start: re.compile(pattern, re.DOTALL) for start, pattern in _RAW.items()}
_BASE64_STARTS = (b"/9j/", b"\\/9j\\/", b"_9j_", b"iVBORw0KGg", b"UklGR", b"R0lGOD")
_SPELT_OUT = (b"\\xff\\xd8\\xff\\x", b"\\x89PNG\\r\\n", b"ffd8ffe000104a46", b"89504e470d0a1a0a")
TEXT_SIGNS = (*_BASE64_STARTS, *_SPELT_OUT, b"data:image/")
_BASE64_RUN = re.compile(rb"[\w+/\\-]+(?:(?:\r?\n|&#xA;)[\w+/\\-]+)*")
_LONGEST_HEAD = 1 << 17


def raw_starts(data: bytes) -> Iterator[bytes]:
    """Yield the first bytes of each."""
    for start, pattern in _PATTERNS.items():
        if start in data:
            yield from (data[match.start() : match.start() + _LONGEST_HEAD] for match in pattern.finditer(data))


def text_starts(data: bytes) -> Iterator[bytes]:
    for start in _BASE64_STARTS:
        at = -1
        while (at := data.find(start, at + 1)) >= 0:
            if any(pattern.match(_decoded(data, at, 64)) for pattern in _PATTERNS.values()):
                yield _decoded(data, at, _LONGEST_HEAD)
    yield from (b"" for sign in _SPELT_OUT if sign in data)
    if b"data:image/" in data and re.search(rb"data:image/(?:bmp|tiff|avif|heic|jxl);base64,\w{8}", data):
        yield b""


def shape_at(head: bytes) -> Shape | None:
    """Return the height and width that a JPEG's or a PNG's first bytes give."""
    if head.startswith(b"\x89PNG") and len(head) >= 24:
        return int.from_bytes(head[20:24], "big"), int.from_bytes(head[16:20], "big")
    at = 2 if head.startswith(b"\xff\xd8") else len(head)
    while at + 9 <= len(head) and head[at] == 0xFF:
        if head[at + 1] in (0xC0, 0xC1, 0xC2, 0xC9, 0xCA):
            return int.from_bytes(head[at + 5 : at + 7], "big"), int.from_bytes(head[at + 7 : at + 9], "big")
        at += 2 + int.from_bytes(head[at + 2 : at + 4], "big")
    return None


def _decoded(data: bytes, at: int, most: int) -> bytes:
    run = _BASE64_RUN.match(data, at, at + most)
    text = re.sub(rb"\\[nr]|&#xA;|[\\\r\n]", b"", run[0] if run else b"")
    return base64.b64decode(text[: len(text) // 4 * 4].translate(bytes.maketrans(b"-_", b"+/")))
