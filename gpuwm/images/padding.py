"""Bringing an encoded picture to a given length, with bytes that its decoders pass over."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Callable
from functools import cache

import deflate
import google_crc32c

from gpuwm.images import sniff

OVERHEAD = 80  # bytes that the padding of any format fits into
_FREE = 16  # bytes of a seal; it takes 64 independent bits to set two CRCs
_END_OF_JPEG, _END_OF_PNG = b"\xff\xd9", b"\0\0\0\0IEND\xaeB`\x82"
Ending = Callable[[bytes], bytes]


def padded(data: bytes, length: int, sealed: bool = False) -> bytes:
    """`length` must leave room for OVERHEAD. A sealed file has 0 for its CRC-32 and for its CRC-32C.

    So the checksums of a zip or a TFRecord are the same around every recipient's picture.
    """
    format, spare = sniff.format_of(data[: sniff.HEAD_BYTES]), length - len(data)
    if format == "jpeg" and data.endswith(_END_OF_JPEG) and b"MPF\0" not in data[: 1 << 17]:
        if not sealed:
            return b"".join([memoryview(data)[:-2], b"\xff" * spare, _END_OF_JPEG])
        return _sealed(data[:-2] + b"\xff" * (spare - _FREE - 4), _jpeg_ending)
    if format == "png" and data.endswith(_END_OF_PNG):
        body = data[:-12] + _chunk(bytes(spare - 12 - sealed * (3 * 12 + _FREE)))
        return _sealed(body, _png_ending) if sealed else body + _END_OF_PNG
    box = struct.pack(">I4s", spare, b"free") if format in ("avif", "heic") else b""
    return with_seal(data + box, length) if sealed else (data + box).ljust(length, b"\0")


def with_seal(data: bytes, length: int) -> bytes:
    """Follow any bytes with zeros and a seal."""
    return _sealed(data.ljust(length - _FREE, b"\0"), bytes)


def _jpeg_ending(free: bytes) -> bytes:
    return struct.pack(">2sH", b"\xff\xfe", 2 + len(free)) + free + _END_OF_JPEG


def _png_ending(free: bytes) -> bytes:
    """A chunk's own CRC cancels half of what its bytes do to the file's, so it takes several."""
    return _chunk(free[:5]) + _chunk(free[5:10]) + _chunk(free[10:]) + _END_OF_PNG


def _chunk(body: bytes) -> bytes:
    """Its letters say that it is ancillary, private, and safe to copy."""
    return struct.pack(">I4s", len(body), b"paDd") + body + struct.pack(">I", zlib.crc32(b"paDd" + body))


def _sealed(body: bytes, ending: Ending) -> bytes:
    """CRCs are linear, so each free bit turns a fixed set of their bits."""
    wrong, free = _crcs(body + ending(bytes(_FREE))), 0
    for highest, effect, bits in _basis(ending):
        if wrong >> highest & 1:
            wrong, free = wrong ^ effect, free ^ bits
    if wrong:
        raise ArithmeticError("a seal cannot set both checksums")
    return body + ending(free.to_bytes(_FREE, "big"))


@cache
def _basis(ending: Ending) -> list[tuple[int, int, int]]:
    """By Gaussian elimination: each effect's highest bit, the effect, and the free bits that have it."""
    plain, basis = _crcs(ending(bytes(_FREE))), dict[int, tuple[int, int]]()
    for bits in (1 << at for at in range(8 * _FREE)):
        effect = _crcs(ending(bits.to_bytes(_FREE, "big"))) ^ plain
        while effect and (known := basis.get(effect.bit_length() - 1)):
            effect, bits = effect ^ known[0], bits ^ known[1]
        if effect:
            basis[effect.bit_length() - 1] = effect, bits
    return [(highest, *basis[highest]) for highest in sorted(basis, reverse=True)]


def _crcs(data: bytes) -> int:
    return int(deflate.crc32(data) << 32 | google_crc32c.value(data))
