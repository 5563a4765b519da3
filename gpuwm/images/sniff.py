"""Telling pictures from other files, and formats from each other, by content."""

from __future__ import annotations

HEAD_BYTES = 512
SAMPLES = b"\x93gpuwm samples\n"  # see samples.py

# The first suffix is the one that a converted file gets.
SUFFIXES = {
    "jpeg": (".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"),
    "png": (".png", ".apng"),
    "webp": (".webp",),
    "tiff": (".tif", ".tiff"),
    "bmp": (".bmp", ".dib"),
    "gif": (".gif",),
    "avif": (".avif", ".avifs"),
    "heic": (".heic", ".heif", ".hif", ".heics", ".heifs"),
}
# A file with one of these names is reported, not passed on in silence like a caption.
_UNSUPPORTED = "jxl jp2 j2k jpx ppm pgm pbm pnm pam tga ico psd exr hdr qoi pcx dds svg dcm cr3 raf orf rw2"
SUPPORTED_SUFFIXES = tuple(suffix for each in SUFFIXES.values() for suffix in each)
_PICTURE_SUFFIXES = (*SUPPORTED_SUFFIXES, *(f".{s}" for s in _UNSUPPORTED.split()))
_OTHER_SIGNATURES = (b"\0\0\0\x0cJXL \r\n", b"\0\0\0\x0cjP  \r\n", b"8BPS\0", b"v/1\x01", b"qoif")
_BMP_HEADER_SIZES = (12, 40, 52, 56, 64, 108, 124)


def format_of(head: bytes) -> str | None:
    if head.startswith(b"\xff\xd8\xff"):
        return "jpeg"
    if head.startswith(b"\x89PNG\r\n\x1a\n"):
        return "png"
    if head.startswith(SAMPLES):
        return "samples"
    if head.startswith(b"RIFF") and head[8:12] == b"WEBP":
        return "webp"
    if head[128:132] == b"DICM":  # its preamble may pose as another format, whose rewrite would break it
        return None
    if head.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return "tiff"
    if head.startswith((b"GIF87a", b"GIF89a")):
        return "gif"
    if head.startswith(b"BM") and int.from_bytes(head[14:18], "little") in _BMP_HEADER_SIZES:
        return "bmp"
    if head[4:8] == b"ftyp":
        brands = {head[at : at + 4] for at in range(8, min(int.from_bytes(head[:4], "big"), HEAD_BYTES), 4)}
        if brands & {b"avif", b"avis"}:
            return "avif"
        if brands & {b"heic", b"heix", b"hevc", b"hevx", b"heim", b"heis", b"mif1", b"msf1"}:
            return "heic"
    return None


def is_picture(name: str, head: bytes) -> bool:
    """Tell whether a file is a picture or claims to be one."""
    if head.startswith(b"\0\x05\x16\x07"):  # the ._photo.jpg that macOS leaves beside photo.jpg
        return False
    return format_of(head) is not None or has_picture_name(name) or head.startswith(_OTHER_SIGNATURES)


def has_picture_name(name: str) -> bool:
    return name.lower().endswith(_PICTURE_SUFFIXES)


def format_named(name: str) -> str | None:
    return next((format for format, suffixes in SUFFIXES.items() if name.lower().endswith(suffixes)), None)
