"""The length that a file has for every recipient, and how a copy is brought to it."""

from __future__ import annotations

import dataclasses
import struct
from typing import IO

from gpuwm.datasets.containers import npy, tfrecord
from gpuwm.errors import PictureError
from gpuwm.images import inside, sniff
from gpuwm.images.padding import OVERHEAD, padded
from gpuwm.pipeline.embedding import Embedder
from gpuwm.pipeline.files import FileResult, FileToMark, mark_files
from gpuwm.pipeline.settings import LEAST_STRENGTH

# Over the trial's size. Between recipients a JPEG varies by about 1 %. A lossy encoder may have to raise its quality.
_SLACK = {"jpeg": 0.02, "png": 0.02, "bmp": 0.0, "webp": 0.1, "avif": 0.1, "heic": 0.1}
_OTHER_SLACK, _LEAST_SLACK, _CONTAINER_SLACK = 0.04, 64, 4096  # a share, and bytes
_WEAKER = (0.85, 0.7, 0.5)  # of the strength, for a picture that overflows
_EMPTY_GZIP = b"\x1f\x8b\x08\x04\0\0\0\0\0\xff", b"\x03\0" + bytes(8)  # a member, around its extra field
_LONGEST_EXTRA = 60_000
_PADDED_BEFORE_FOOTER = {b"PAR1": 8, b"ARRO": 10}  # the footer's length stands so far from the end


def length_for(trial: bytes) -> int:
    slack = _SLACK.get(sniff.format_of(trial[: sniff.HEAD_BYTES]) or "", _OTHER_SLACK)
    return len(trial) + int(slack * len(trial)) + _LEAST_SLACK + OVERHEAD


def fitted(
    embedder: Embedder, file: FileToMark, result: FileResult, length: int, is_sealed: bool, strips: bool
) -> bytes:
    """One that is too long is marked again, more faintly. `strips` takes out further frames. May raise PictureError."""
    for factor in (1, *_WEAKER):
        if factor < 1:
            strength = max(embedder.settings.strength * factor, LEAST_STRENGTH)
            weaker = Embedder(embedder.key, dataclasses.replace(embedder.settings, strength=strength), embedder.backend)
            (result,) = mark_files(weaker, [file])
        if isinstance(marked := result.copy(0), PictureError):
            raise marked
        data = inside.without_copies(marked.data) if strips and result.unmarked_inside else marked.data
        if data is not None and len(data) + OVERHEAD <= length:
            return padded(data, length, is_sealed)
    raise PictureError(f"marked for this recipient, it does not fit its {length:,} bytes")


def container_length_for(head: bytes, trial_size: int) -> int:
    """For a container whose bytes differ throughout. An array, or a plain zip or TFRecord, has one length anyway."""
    if head.startswith((b"PK", npy.MAGIC)) or tfrecord.has_header(head):
        return trial_size
    return trial_size + (int(_SLACK["jpeg"] * trial_size) + _CONTAINER_SLACK) // 512 * 512


def pad_container(file: IO[bytes], length: int) -> None:
    """May raise PictureError."""
    spare = length - (size := file.seek(0, 2))
    if spare and spare < 64:
        raise PictureError(f"marked for this recipient, it does not fit its {length:,} bytes")
    file.seek(0)
    head, footer = file.read(4), b""
    if distance := _PADDED_BEFORE_FOOTER.get(head):
        file.seek(size - distance)
        start = file.seek(size - distance - int.from_bytes(file.read(4), "little"))
        footer = file.read()
        file.seek(start)
    else:
        file.seek(size)
    while spare and head.startswith(b"\x1f\x8b"):  # zeros would do for gzip itself, but not for every library
        (start_of_member, end), step = _EMPTY_GZIP, spare if spare <= _LONGEST_EXTRA + 64 else _LONGEST_EXTRA
        spare -= file.write(
            start_of_member + struct.pack("<H2sH", step - 22, b"PD", step - 26) + bytes(step - 26) + end
        )
    if spare and head == b"\x28\xb5\x2f\xfd":
        spare -= file.write(struct.pack("<2I", 0x184D2A50, spare - 8))  # a skippable frame
    file.truncate(file.tell() + spare)
    file.seek(spare, 1)
    file.write(footer)
