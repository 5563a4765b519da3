"""Further copies that lie in a picture's file, which marking its first frame does not reach."""

from __future__ import annotations

import base64
import io
import itertools
import re
import struct
from collections.abc import Sequence
from contextlib import suppress

from PIL import Image

from gpuwm.errors import PictureError
from gpuwm.images import embedded
from gpuwm.images.embedded import ICON
from gpuwm.images.formats import open_picture
from gpuwm.images.jpeg import APP1, APP2, EOI, Markers
from gpuwm.images.picture import Picture, saved

_LEAST_BYTES, _PIXELS_A_BYTE = 8192, 20  # a copy worth having takes at least 0.4 bits a pixel
_PADDING, _JUMBF = 64, 0xEB  # bytes; and the marker of the JPEG segments that C2PA uses
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x1a]")  # no text has these, and any coded picture does
_USUAL_METADATA = (b"Exif", b"ICC_PROFILE", b"http://ns.adobe.com/", b"Photoshop", b"MPF")
_NO_COPIES = (b"hdrgm:GainMapMax", b"HDRGainMap", b"urn:iso:std:iso:ts:21496", b"urn:com:apple:photo")
_INDEXES = (b"MPF\0", b"Exif\0", b"http://ns.adobe.com/")
_POINTERS = (b"MotionPhoto", b"MicroVideo", b"Container:Directory", b"HasExtendedXMP", b"hdrgm:")


def unmarked_inside(picture: Picture) -> int:
    """Count further frames, pictures, videos and other parts that may hold a copy: no icon or gain map."""
    height, width = picture.shape
    least_bytes = max(_LEAST_BYTES, height * width // _PIXELS_A_BYTE)
    count = picture.frames - 1 + picture.hidden_parts(least_bytes, ICON + 1)
    for extra in (extras := picture.extras()):
        raw = () if picture.format == "tiff" else embedded.raw_starts(extra)  # a TIFF's own tiles may be JPEGs
        count += sum(_is_copy(head) for head in itertools.chain(raw, embedded.text_starts(extra)))
    if not count and picture.has_trailer:
        count = int(_unexplained_bytes(extras if picture.format == "jpeg" else extras[-1:]) >= least_bytes)
    return count


def _unexplained_bytes(extras: list[bytes]) -> int:
    """Add up the parts that are no usual metadata, text or padding, and hold no picture that was judged before."""
    total = 0
    for index, extra in enumerate(extras):
        is_trailer = index == len(extras) - 1
        is_usual = not is_trailer and any(sign in extra[:40] for sign in _USUAL_METADATA)
        if len(extra) > _PADDING and not (is_usual or _is_text(extra) or any(embedded.raw_starts(extra))):
            total += len(extra) - extra.count(0) - extra.count(0xFF)
    return total


def _is_text(part: bytes) -> bool:
    """Past a segment's marker and name. Editors give their XMP and comments all manner of names."""
    return not _CONTROL.search(part[_PADDING:].rstrip(b"\0"))


def is_end_to_end(picture: Picture, has_picture_name: bool) -> bool:
    """Tell whether this is only the first of many pictures in one file, and not a camera's file with its extras."""
    *metadata, trailer = picture.extras() or [b""]
    if not picture.has_trailer or not any(embedded.raw_starts(trailer[:256])):
        return False
    if any(b"MPF\0" in part[:32] for part in metadata):
        return False
    if not has_picture_name:
        return True
    return not any(part[4:].startswith(_INDEXES) for part in metadata) and bool(embedded.shape_at(trailer))


def without_copies(data: bytes) -> bytes | None:
    """Return a file with nothing unmarked left in it, or None if that cannot be had."""
    picture = open_picture(data)
    if picture.format == "jpeg":
        markers = Markers(data)
        parts = []
        position = 0
        end = markers.end
        for segment in markers.segments:
            body = data[segment.start + 4 : segment.end] if segment.marker in (APP1, APP2) else b""
            extended = body.startswith(b"http://ns.adobe.com/xmp/extension/")
            xmp = body.startswith(b"http://ns.adobe.")
            stale = xmp and (any(sign in body for sign in _POINTERS) or any(True for _ in embedded.text_starts(body)))
            if (
                extended
                or stale
                or (segment.marker == _JUMBF and is_signed(picture))
                or body.startswith((b"MPF\0", b"FPXR\0"))
            ):
                parts.append(data[position : segment.start])
                position = segment.end
        data = b"".join([*parts, data[position:end]])
    elif picture.has_trailer:
        data = data[: len(data) - len(picture.extras()[-1])]
    stripped = open_picture(data)
    return None if unmarked_inside(stripped) or is_signed(stripped) else data


def smaller_thumbnails(picture: Picture) -> list[tuple[bytes, bytes]]:
    """Return the bytes of each thumbnail that is larger than an icon, and as many that hold it at that size."""
    extras = [] if picture.format == "tiff" else picture.extras()
    exchanges = []
    for extra in extras[:-1] if picture.has_trailer else extras:
        for head in embedded.raw_starts(extra):
            if smaller := _as_icon(head, picture):
                exchanges.append((head[: len(smaller)], smaller))
        for run in re.findall(rb"/9j/(?:[A-Za-z0-9+/]|&#xA;|\s)+", extra):
            letters = re.sub(rb"&#xA;|\s", b"", run)
            if smaller := _as_icon(base64.b64decode(letters[: len(letters) // 4 * 4]) + b"\xff\xd9", picture):
                text = (
                    base64.b64encode(smaller.rstrip(b"\0").ljust(len(letters) // 4 * 3, b"\0"))
                    + b"AAA"[: len(letters) % 4]
                )
                exchanges.append((run, text.ljust(len(run))))
    return exchanges


def with_exchanged(data: bytes, exchanges: Sequence[tuple[bytes, bytes]]) -> bytes:
    for old, new in exchanges:
        if data.startswith(b"\x89PNG"):
            from gpuwm.images.png import with_bytes_exchanged

            data = with_bytes_exchanged(data, old, new)
        else:
            data = data.replace(old, new)
    return data


def is_signed(picture: Picture) -> bool:
    """By C2PA, whose signature covers the pixels."""
    return any(b"jumdc2pa" in extra for extra in picture.extras())


def _as_icon(head: bytes, picture: Picture) -> bytes | None:
    """Of a JPEG that is a thumbnail of this picture, at its own length."""
    side = max(embedded.shape_at(head) or (0,))
    if not (head.startswith(b"\xff\xd8") and _is_copy(head) and 0 < side < max(picture.shape)):
        return None
    with suppress(PictureError, OSError, ValueError, struct.error):
        markers = Markers(head)
        length = markers.end
        image = Image.open(io.BytesIO(head[:length]))
        if markers.segments[-1].marker == EOI:
            for most in (ICON, ICON // 2, ICON // 8):
                image.thumbnail((most, most))
                if len(smaller := saved(image, "JPEG", optimize=True)) < length - 2:
                    return smaller.ljust(length, b"\0")
    return None


def _is_copy(head: bytes) -> bool:
    return max(embedded.shape_at(head) or (ICON + 1,)) > ICON and not any(sign in head[:4096] for sign in _NO_COPIES)
