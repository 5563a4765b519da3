"""What is known to hold no picture. Any other file is reported as unknown."""

from __future__ import annotations

import re
import string

import numpy as np

from gpuwm.datasets.blobs import Blob
from gpuwm.datasets.contents import arrays

FEWEST_BYTES = 256  # for a picture that has no signature
_CONTROLS = bytes(set(range(32)) - set(b"\t\n\v\f\r\x1a\x1b\b"))
_AS_BASE64 = bytes(ord("a") if chr(at) in string.ascii_letters + string.digits + "+/" else at for at in range(256))
_ENCODED_RUNS = (b"a" * 16384, (b"a" * 76 + b"\n") * 200, (b"a" * 76 + b"\r\n") * 200)
# What the library of signatures lacks.
_SIGNATURES = re.compile(
    rb"ply\r?\n|(#.*\n)*(VERSION .*\n)?FIELDS x y|LASF|ASTM-E57|DRACO"  # point clouds and meshes
    rb"|PIEH|NIST_1A\n|\0\0\0\x01Bud1|\0\x05\x16\x07"  # optical flow, SPHERE sound, and what macOS leaves in folders
)
_HARMLESS_TYPES = ("audio/", "font/", "application/ogg")
_SOUND_SUFFIXES = (".m4a", ".m4b", ".caf", ".aif", ".aiff", ".aifc")
_MPEG_SOUND_NAMES = (".mp3", ".mp2", ".aac")
_SURE_SIGNATURE = 4  # bytes


def is_harmless(name: str, blob: Blob) -> bool:
    """For a file in which no picture's signature was found."""
    if blob.size < FEWEST_BYTES or _SIGNATURES.match(blob.head):
        return True
    return _is_text(blob) or arrays.holds_pictures(blob) is False or _is_sound_or_font(name, blob) or _is_numbers(blob)


def _is_text(blob: Blob) -> bool:
    """In any encoding. A long run of base64 or hex could be anything."""
    is_wide = blob.head.startswith((b"\xff\xfe", b"\xfe\xff"))
    for chunk in blob.chunks():
        if is_wide:
            chunk = chunk.decode("utf-16-le" if blob.head[0] == 0xFF else "utf-16-be", "ignore").encode()
            if _is_unlike_any_script(chunk):
                return False
        text = chunk.replace(b"\0", b"") if is_wide or _is_padded(chunk) else chunk
        if len(text) - len(text.translate(None, _CONTROLS)) > len(text) // 1000:
            return False
        if len(text) >= 15_000 and any(run in text.translate(_AS_BASE64) for run in _ENCODED_RUNS):
            return False
        if len(text) >= 4096 and not _has_spaces_or_marks(text):
            return False
    return True


def _is_padded(chunk: bytes) -> bool:
    """Zeros hold nothing: a sparse file's holes, or the high bytes of UTF-16 with no mark of its order."""
    return chunk.count(0) > 0.45 * len(chunk) and chunk.isascii()


def _is_unlike_any_script(utf8: bytes) -> bool:
    return utf8.count(b"\xee") > len(utf8) // 100  # Unicode's private area, into which a tenth of random pairs fall


def _has_spaces_or_marks(text: bytes) -> bool:
    """The raw pixels of a light picture have no control characters either."""
    if len(text) - len(text.translate(None, b' \t\n\r,;"')) > len(text) // 200:
        has_lines = b"\n" in text or b"\r" in text or b"\t" in text
        return has_lines or _is_utf8(text) or not arrays.is_smooth(np.frombuffer(text, np.uint8))  # any code page
    return _is_utf8(text)


def _is_utf8(text: bytes) -> bool:
    return text.decode(errors="replace").count("\ufffd") <= 6  # a character may be cut at each end


def _is_sound_or_font(name: str, blob: Blob) -> bool:
    import puremagic

    try:
        matches = puremagic.magic_string(blob.head)
    except puremagic.PureError:
        return False
    has_mpeg_name = name.lower().endswith(_MPEG_SOUND_NAMES)  # their signature is too short to count alone
    return any(
        (match.mime_type.startswith(_HARMLESS_TYPES) or match.extension in _SOUND_SUFFIXES)
        and (
            has_mpeg_name
            or len(match.byte_match.strip(b"\0")) >= _SURE_SIGNATURE
            or name.lower().endswith(match.extension)
        )
        for match in matches
    )


def _is_numbers(blob: Blob) -> bool:
    """Bare floats, as in a lidar sweep or an embedding. Pixels are not far under zero, and resemble neighbours."""
    if blob.size % 4:
        return False
    with blob.open() as file:
        values = np.frombuffer(file.read(1 << 18), "<f4")
    sizes = np.abs(values)
    if not ((sizes < 1e7) & ((sizes > 1e-12) | (sizes == 0))).all():
        return False
    return bool(values.min() < -3) or not any(arrays.is_smooth(values[::step]) for step in (1, 3, 4))
