"""What a message mark carries: text, a file or a logo."""

from __future__ import annotations

import os
from dataclasses import dataclass

import numpy as np

from gpuwm.errors import GpuwmError, describe

KINDS = ("text", "file", "logo")
LARGEST = 2**24 - 1  # bytes; the header's length field
LARGEST_LOGO = 2**12 - 1  # pixels a side; width and height share that field


@dataclass(frozen=True)
class Payload:
    kind: str
    length: int  # as the header states it
    body: bytes

    @classmethod
    def of_text(cls, text: str) -> Payload:
        try:
            return cls._of_bytes("text", text.encode())
        except UnicodeEncodeError:
            raise GpuwmError("the message is not valid Unicode; give raw bytes as a message file") from None

    @classmethod
    def of_file(cls, content: bytes, name: str = "") -> Payload:
        encoded = name.encode(errors="replace")[:255]
        return cls._of_bytes("file", bytes([len(encoded)]) + encoded + content)

    @classmethod
    def of_path(cls, path: str | os.PathLike[str]) -> Payload:
        try:
            with open(path, "rb") as file:
                return cls.of_file(file.read(LARGEST + 1), os.path.basename(path))
        except (OSError, GpuwmError) as error:
            raise GpuwmError(f"{os.fspath(path)}: cannot use the message file: {describe(error)}") from error

    @classmethod
    def of_logo(cls, white: np.ndarray) -> Payload:
        height, width = white.shape
        if not 0 < min(height, width) <= max(height, width) <= LARGEST_LOGO:
            raise GpuwmError(f"the logo is {width}x{height}; a side may have 1 to {LARGEST_LOGO} pixels")
        return cls("logo", width << 12 | height, np.packbits(white, bitorder="little").tobytes())

    @classmethod
    def _of_bytes(cls, kind: str, body: bytes) -> Payload:
        if len(body) > LARGEST:
            raise GpuwmError(f"the message is larger than the limit of {LARGEST:,} bytes")
        return cls(kind, len(body), body)

    @property
    def text(self) -> str:
        return self.body.decode(errors="replace")

    @property
    def file(self) -> tuple[str, bytes]:
        """The name, which nobody has vetted, and the content."""
        start = 1 + self.body[0] if self.body else 0
        return self.body[1:start].decode(errors="ignore"), self.body[start:]

    @property
    def logo(self) -> np.ndarray:
        width, height = divmod(self.length, 1 << 12)
        bits = np.unpackbits(np.frombuffer(self.body, np.uint8), count=width * height, bitorder="little")
        return bits.reshape(height, width).astype(bool)


def body_size(kind: str, length: int) -> int:
    return -(-(length >> 12) * (length & LARGEST_LOGO) // 8) if kind == "logo" else length
