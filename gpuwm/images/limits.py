"""What is refused before any decoding. All of it is well above what cameras make."""

from __future__ import annotations

from gpuwm.backends.planes import Shape
from gpuwm.errors import PictureError

MOST_PIXELS = 16384 * 16384
LONGEST_SIDE = 262_144
MOST_BYTES = 2**31 - 1
MOST_FRAMES = 10_000
MOST_SCANS = 256


def check_shape(shape: Shape) -> None:
    height, width = shape
    if height < 1 or width < 1:
        raise PictureError(f"it claims {width}x{height} pixels")
    if height * width > MOST_PIXELS or max(shape) > LONGEST_SIDE:
        raise PictureError(
            f"{width}x{height} pixels is past the limit of {MOST_PIXELS:,} in all and {LONGEST_SIDE:,} a side"
        )


def check_bytes(size: int) -> None:
    if size > MOST_BYTES:
        raise PictureError(f"{size:,} bytes is past the limit of 2 GiB for one picture")


def check_frames(count: int) -> None:
    if count > MOST_FRAMES:
        raise PictureError(f"it has more than the limit of {MOST_FRAMES:,} frames")


def check_scans(count: int) -> None:
    if count > MOST_SCANS:
        raise PictureError(f"it has more than the limit of {MOST_SCANS} JPEG scans")
