"""Bringing an encoded picture to a given length, with bytes that its decoders pass over."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Callable
from functools import cache

import deflate
import google_crc32c

from gpuwm.images import sniff
from gpuwm.images.jpeg import Markers, moved_index

OVERHEAD = 80  # bytes that the padding of any format fits into
_FREE = 16  # bytes of a seal; it takes 64 independent bits to set two CRCs
_LONGEST_COMMENT = 60_000
_POLYNOMIALS = (0xEDB88320, 0x82F63B78)  # of CRC-32 and CRC-32C; the highest bit stands for 1
_END_OF_PNG = b"\0\0\0\0IEND\xaeB`\x82"
Ending = Callable[[bytes], bytes]


def padded(data: bytes, length: int, sealed: bool = False) -> bytes:
    """`length` must leave room for OVERHEAD. A sealed file has 0 for its CRC-32 and for its CRC-32C.

    So the checksums of a zip or a TFRecord are the same around every recipient's picture.
    """
    format = sniff.format_of(data[: sniff.HEAD_BYTES])
    spare = length - len(data)
    if format in ("jpeg", "bmp"):  # strict decoders want nothing after the pixels
        before, after = (_cut_jpeg if format == "jpeg" else _cut_bmp)(data, spare)
        return _sealed(before[:-_FREE], bytes, after) if sealed else before + after
    if format == "png" and data.endswith(_END_OF_PNG):
        body = data[:-12] + _chunk(bytes(spare - 12 - sealed * (3 * 12 + _FREE)))
        return _sealed(body, _png_ending) if sealed else body + _END_OF_PNG
    box = struct.pack(">I4s", spare, b"free") if format in ("avif", "heic") else b""
    return with_seal(data + box, length) if sealed else (data + box).ljust(length, b"\0")


def with_seal(data: bytes, length: int) -> bytes:
    """Follow any bytes with zeros and a seal."""
    return _sealed(data.ljust(length - _FREE, b"\0"), bytes)


def _cut_jpeg(data: bytes, spare: int) -> tuple[bytes, bytes]:
    """Return it up to the end of some comments, and the rest. An index of further pictures counts from itself."""
    at = 2
    while data[at] == 0xFF and 0xE0 <= data[at + 1] <= 0xEF and data[at + 4 : at + 8] != b"MPF\0":
        at += 2 + int.from_bytes(data[at + 2 : at + 4], "big")
    rest = data[at:]
    if rest[4:8] == b"MPF\0":
        end = 2 + int.from_bytes(rest[2:4], "big")
        rest = moved_index(rest[:end], Markers(data).end + spare, shift=0) + rest[end:]
    count = -(-spare // _LONGEST_COMMENT)
    sizes = ((spare + number) // count for number in range(count))
    return b"".join(
        [data[:at], *(struct.pack(">2sH", b"\xff\xfe", size - 2) + bytes(size - 4) for size in sizes)]
    ), rest


def _cut_bmp(data: bytes, spare: int) -> tuple[bytes, bytes]:
    """Return it up to the end of a gap before the pixels, and the rest."""
    pixels_at, header_size = struct.unpack_from("<2I", data, 10)
    head = bytearray(data[:pixels_at])
    struct.pack_into("<I", head, 2, len(data) + spare)
    struct.pack_into("<I", head, 10, pixels_at + spare)
    if header_size == 124 and (profile_at := struct.unpack_from("<I", head, 126)[0]) >= pixels_at - 14:
        struct.pack_into("<I", head, 126, profile_at + spare)
    return bytes(head) + bytes(spare), data[pixels_at:]


def _png_ending(free: bytes) -> bytes:
    """A chunk's own CRC cancels half of what its bytes do to the file's, so it takes several."""
    return _chunk(free[:5]) + _chunk(free[5:10]) + _chunk(free[10:]) + _END_OF_PNG


def _chunk(body: bytes) -> bytes:
    """Its letters say that it is ancillary, private, and safe to copy."""
    return struct.pack(">I4s", len(body), b"paDd") + body + struct.pack(">I", zlib.crc32(b"paDd" + body))


def _sealed(body: bytes, ending: Ending, rest: bytes = b"") -> bytes:
    """CRCs are linear, so each free bit turns a fixed set of their bits.

    Each byte of the rest multiplies that by x^8.
    """
    crcs = divmod(_crcs(body + ending(bytes(_FREE)) + rest), 1 << 32)
    high, low = (_before(crc, len(rest), polynomial) for crc, polynomial in zip(crcs, _POLYNOMIALS, strict=True))
    wrong = high << 32 | low
    free = 0
    for highest, effect, bits in _basis(ending):
        if wrong >> highest & 1:
            wrong, free = wrong ^ effect, free ^ bits
    if wrong:
        raise ArithmeticError("a seal cannot set both checksums")
    return body + ending(free.to_bytes(_FREE, "big")) + rest


def _before(difference: int, count: int, polynomial: int) -> int:
    """Return the difference in a CRC that becomes this one over so many further bytes."""
    for power in range(count.bit_length()):
        if count >> power & 1:
            difference = _product(difference, _inverse_of_x(power + 3, polynomial), polynomial)
    return difference


@cache
def _inverse_of_x(squarings: int, polynomial: int) -> int:
    if not squarings:
        return (polynomial << 1 | 1) & 0xFFFFFFFF
    root = _inverse_of_x(squarings - 1, polynomial)
    return _product(root, root, polynomial)


def _product(first: int, second: int, polynomial: int) -> int:
    product = 0
    for bit in reversed(range(32)):
        if first >> bit & 1:
            product ^= second
        second = second >> 1 ^ polynomial * (second & 1)
    return product


@cache
def _basis(ending: Ending) -> list[tuple[int, int, int]]:
    """By Gaussian elimination: each effect's highest bit, the effect, and the free bits that have it."""
    plain = _crcs(ending(bytes(_FREE)))
    basis = dict[int, tuple[int, int]]()
    for bits in (1 << at for at in range(8 * _FREE)):
        effect = _crcs(ending(bits.to_bytes(_FREE, "big"))) ^ plain
        while effect and (known := basis.get(effect.bit_length() - 1)):
            effect, bits = effect ^ known[0], bits ^ known[1]
        if effect:
            basis[effect.bit_length() - 1] = effect, bits
    return [(highest, *basis[highest]) for highest in sorted(basis, reverse=True)]


def _crcs(data: bytes) -> int:
    return int(deflate.crc32(data) << 32 | google_crc32c.value(data))
