"""Further copies that lie in a picture's file, which marking its first frame does not reach."""

from __future__ import annotations

import itertools
import re

from gpuwm.images import embedded
from gpuwm.images.formats import open_picture
from gpuwm.images.jpeg import APP1, APP2, Markers
from gpuwm.images.picture import Picture

_ICON, _THUMBNAIL = 160, 512  # longest sides; a thumbnail is also at most half the picture's
_LEAST_BYTES, _PIXELS_A_BYTE = 8192, 20  # a copy worth having takes at least 0.4 bits a pixel
_PADDING = 64
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x1a]")  # no text has these, and any coded picture does
_USUAL_METADATA = (b"Exif", b"ICC_PROFILE", b"http://ns.adobe.com/", b"Photoshop", b"MPF")
_NO_COPIES = (b"hdrgm:GainMapMax", b"HDRGainMap", b"urn:iso:std:iso:ts:21496", b"urn:com:apple:photo")
_INDEXES = (b"MPF\0", b"Exif\0", b"http://ns.adobe.com/")
_POINTERS = (b"MotionPhoto", b"MicroVideo", b"Container:Directory", b"HasExtendedXMP", b"hdrgm:")


def unmarked_inside(picture: Picture) -> int:
    """Count further frames, pictures, videos and other parts that may hold a copy: no thumbnail or gain map."""
    (height, width), longest_side = picture.shape, max(picture.shape)
    least_bytes = max(_LEAST_BYTES, height * width // _PIXELS_A_BYTE)
    count = picture.frames - 1 + picture.hidden_parts(least_bytes, _least_side(longest_side))
    for extra in (extras := picture.extras()):
        raw = () if picture.format == "tiff" else embedded.raw_starts(extra)  # a TIFF's own tiles may be JPEGs
        count += sum(_is_copy(head, longest_side) for head in itertools.chain(raw, embedded.text_starts(extra)))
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
        markers, parts, position = Markers(data), [], 0
        end = markers.end
        for segment in markers.segments:
            body = data[segment.start + 4 : segment.end] if segment.marker in (APP1, APP2) else b""
            extended, xmp = body.startswith(b"http://ns.adobe.com/xmp/extension/"), body.startswith(b"http://ns.adobe.")
            stale = xmp and (any(sign in body for sign in _POINTERS) or any(True for _ in embedded.text_starts(body)))
            if extended or stale or body.startswith((b"MPF\0", b"FPXR\0")):
                parts.append(data[position : segment.start])
                position = segment.end
        data = b"".join([*parts, data[position:end]])
    elif picture.has_trailer:
        data = data[: len(data) - len(picture.extras()[-1])]
    return None if unmarked_inside(open_picture(data)) else data


def _least_side(longest_side: int) -> int:
    """Of a copy."""
    return max(_ICON, min(_THUMBNAIL, longest_side // 2)) + 1


def _is_copy(head: bytes, longest_side: int) -> bool:
    side = max(embedded.shape_at(head) or (longest_side + _THUMBNAIL,))
    return side >= _least_side(longest_side) and not any(sign in head[:4096] for sign in _NO_COPIES)
