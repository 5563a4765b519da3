"""What is not opened: files that may hold pictures, and those that are known to hold none."""

from __future__ import annotations

import itertools
import re
import string
import struct
import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from PIL import Image

from gpuwm.datasets.blobs import Blob
from gpuwm.datasets.container_kinds import ARRAYS, HDF5, is_hdf5
from gpuwm.datasets.containers.npy import MAGIC
from gpuwm.datasets.contents import arrays
from gpuwm.datasets.shapes import LEAST_VALUES, are_pixels
from gpuwm.datasets.stores.store import ReadError
from gpuwm.images import embedded
from gpuwm.keys import holds_key

_KINDS = {
    "an LMDB database": rb"(.{12}|.{16})\xde\xc0\xef\xbe",
    "an HDF4 or NetCDF file": rb"\x0e\x03\x13\x01|CDF[\x01\x02\x05]",
    "a database": rb"SQLite format 3\0|.{8}DUCK|PGDMP|\x37\x7f\x06[\x82\x83]",
    "a PDF or PostScript file": rb".{0,1024}%PDF-\d|%!PS|AT&TFORM",
    "a video": (
        rb"....ftyp(?!M4A|M4B)|\0...(moov|mdat|wide)|\x1a\x45\xdf\xa3|RIFF....AVI |FLV\x01|\x30\x26\xb2\x75\x8e\x66"
        rb"|YUV4MPEG2|\0\0\x01[\xb3\xba][^\0]{2}|\0\0\0\x01[\x67\x27][\x42\x4d\x64]|\0\0\0\x01\x40\x01\x0c|DKIF\0"
        rb"|OggS.{24}\x80theora|(....)?(G[\0-\x1f\x40-\x5f].[\x10-\x3f].{184}(....)?){8}|\x06\x0e\x2b\x34\x02\x05"
    ),
    "an archive of an unsupported kind": (
        rb"7z\xbc\xaf\x27\x1c|Rar!\x1a\x07|MSCF\0\0\0\0|07070[127][0-9A-Fa-f]{40}|!<arch>\n|hsqs|\x04\x22\x4d\x18|LZIP\x01"
        rb"|\x1f\x9d\x90|\x89LZO|\xff\x06\0\0sNaPpY|PK\x07\x08|MSWIM\0|xar!\0|\x5d\0\0[\x80\x10\x20\x40\0]\0\xff{8}"
    ),
    "a file of records": (
        rb"\x0a\x23\xd7\xce|\x83\xaf\x70\xd1\x0d\x88\x4a\x3f|#ROSBAG V|\x89MCAP0|PARE|FEA1|SEQ\x06"
        rb"|Obj\x01.*\"(bytes|fixed)\""
    ),
    "a medical or scientific picture": (
        rb".{128}DICM|.{344}n[+i]1\0|....n\+2\0|NRRD000|SIMPLE  = |ObjectType = Image"
        rb"|ZISRAWFILE|\xda\xce\xbe\x0a"
    ),
    "a pointer to a file that is kept elsewhere": rb"version https://git-lfs\.github\.com/spec/|/annex/objects/",
    "a table of pixels": rb"[^\n]{0,200}pixel_?0*1\"?[,;\t]\"?pixel_?0*2\"?[,;\t]",
}
_HEADS = {kind: re.compile(pattern, re.DOTALL) for kind, pattern in _KINDS.items()}
_TAILS = {
    "a Lance file": re.compile(rb"LANC\Z"),
    "a database": re.compile(
        rb"(\x57\xfb\x80\x8b\x24\x75\x47\xdb|\xf7\xcf\xf4\x85\xb7\x41\xe2\x88)\Z"
    ),  # LevelDB, RocksDB
    "an archive of an unsupported kind": re.compile(rb"PK\x05\x06.{16}\0\0\Z|koly\0\0\0\x04", re.DOTALL),
}
_SEPARATORS = b" ,;[]\t\r\n"
_NUMERIC = bytes(ord("0" if at in b"0123456789.-+e" + _SEPARATORS else "x") for at in range(256))
_AS_SPACES = bytes.maketrans(_SEPARATORS, b" " * len(_SEPARATORS))
_RUNS_LOOKED_AT, _LONGEST_RUN = 3, 1 << 17  # in each megabyte; and bytes
_OVERLAP = 1024
_SHORTEST = 32


class Inspection(NamedTuple):
    unopened: str = ""  # what it is, if it may hold pictures
    has_key: bool = False


def inspect(blob: Blob) -> Inspection:
    """Past the signatures, all of a file is searched, so that no format needs to be known."""
    if blob.size < _SHORTEST:
        return Inspection()
    head = blob.head
    kind = HDF5 if is_hdf5(head) else next((kind for kind, pattern in _HEADS.items() if pattern.match(head)), "")
    if not kind and _is_shard_of_samples(blob):
        kind = "a shard of samples, as MDS and litdata write them"
    if not kind and arrays.holds_pictures(blob):
        kind = (
            ARRAYS
            if head.startswith(MAGIC) and b"O'" not in head[:64]
            else "pictures in a store of arrays that is not written back"
        )
    if kind == "a video":
        return Inspection(kind)
    is_wide_text = head.startswith((b"\xff\xfe", b"\xfe\xff")) or not any(head[1:64:2])
    tail = b""
    for chunk in blob.chunks():
        raw = tail + chunk
        text = raw.replace(b"\0", b"") if is_wide_text else raw
        tail = raw[-_OVERLAP:]
        if holds_key(text):
            return Inspection(kind, has_key=True)
        if not kind and any(True for _ in itertools.islice(embedded.raw_starts(raw), 1)):
            kind = "a file with pictures in it"
        if not kind and any(True for _ in itertools.islice(embedded.text_starts(text), 1)):
            kind = "text with pictures in it"
        if not kind and _has_pixels_as_numbers(text):
            kind = "a table of pixels"
    return Inspection(kind or next((kind for kind, pattern in _TAILS.items() if pattern.search(tail)), ""))


def _has_pixels_as_numbers(text: bytes) -> bool:
    """Look at the first few long runs of numbers."""
    classes = text.translate(_NUMERIC)
    start = 0
    for _ in range(_RUNS_LOOKED_AT):
        if (start := classes.find(b"0" * 2 * LEAST_VALUES, start)) < 0:
            break
        end = classes.find(b"x", start) % (len(classes) + 1)
        with suppress(ValueError):
            words = text[start : min(end, start + _LONGEST_RUN)].translate(_AS_SPACES).split()[1:-1]
            if are_pixels(np.array(words, float)):
                return True
        start = end
    return False


def _is_shard_of_samples(blob: Blob) -> bool:
    """A count, and then one offset more than that, of which the last is the end."""
    count, first = struct.unpack_from("<2I", blob.head)
    if not 0 < 4 * (count + 2) <= first < blob.size or not count:
        return False
    with blob.open() as file:
        return file.read(4 * (count + 2))[-4:] == struct.pack("<I", blob.size % 2**32)


def is_other_picture(blob: Blob) -> bool:
    """Tell whether Pillow identifies it. It is not decoded."""
    try:
        with blob.open() as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            Image.open(file)
    except Image.DecompressionBombError:
        return True
    except ReadError:
        raise
    except Exception:  # its plug-ins raise all manner of things at what is not theirs
        return False
    return True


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
