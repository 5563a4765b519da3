"""A TIFF's first directory, and writing the file again with other tags and strips in it."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Mapping, Sequence

from gpuwm.errors import PictureError
from gpuwm.images import limits
from gpuwm.images.picture import truncated

STRIP_OFFSETS, STRIP_SIZES, TILE_OFFSETS, TILE_SIZES = 273, 279, 324, 325
Value = Sequence[int] | None  # bytes are written as they are, and None removes the tag
_FORMATS = {1: "B", 2: "B", 3: "H", 4: "I", 7: "B", 8: "h", 9: "i", 13: "I", 16: "Q", 18: "Q"}
_UNDEFINED, _SHORT, _LONG = 7, 3, 4
_TYPE_SIZES = {3: 2, 4: 4, 5: 8, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 16: 8, 17: 8, 18: 8}  # others take a byte
_GDAL_FRAMES = b"BLOCK_LEADER=SIZE_AS_UINT4"  # each tile then follows its size, and its last four bytes are repeated


class Directory:
    def __init__(self, data: bytes, position: int | None = None) -> None:
        self.data, self.order = data, "<" if data[:2] == b"II" else ">"
        big = 43 in data[2:4]
        self._offset, self._count = (struct.Struct(self.order + code) for code in ("QQ" if big else "IH"))
        self._entry = struct.Struct(self.order + ("HHQ8s" if big else "HHI4s"))
        try:
            self.position: int = position or self._offset.unpack_from(data, self._offset.size)[0]
            entries, self.next = self._at(self.position)
        except (struct.error, OverflowError):
            raise truncated() from None
        self.entries = {entry[0]: entry for entry in self._entry.iter_unpack(entries)}

    def values(self, tag: int, default: tuple[int, ...] = ()) -> tuple[int, ...]:
        if tag not in self.entries:
            return default
        _, kind, count, field = self.entries[tag]
        if kind not in _FORMATS or count > len(self.data):
            raise PictureError(f"TIFF tag {tag} is damaged")
        layout = struct.Struct(f"{self.order}{count}{_FORMATS[kind]}")
        if layout.size <= len(field):
            return layout.unpack_from(field) or default
        return layout.unpack_from(self.data, *self._offset.unpack(field))

    def value(self, tag: int, default: int = 0) -> int:
        return self.values(tag, (default,))[0]

    def count_pages(self) -> int:
        seen, following = set(), self.next
        while following and following not in seen:
            seen.add(following)
            limits.check_frames(len(seen) + 1)
            try:
                following = self._at(following)[1]
            except (struct.error, OverflowError):  # a broken link ends the chain, as it does for decoders
                return len(seen)
        return len(seen) + 1

    def extents(self) -> list[tuple[int, int]]:
        """Return where each strip or tile starts, and its size."""
        offsets = self.values(TILE_OFFSETS) or self.values(STRIP_OFFSETS)
        return list(zip(offsets, self.values(TILE_SIZES) or self.values(STRIP_SIZES), strict=False))

    def place_of(self, tag: int) -> tuple[int, int]:
        """Return where a tag's values start and their size, or zeros if they lie in its entry."""
        _, kind, count, field = self.entries[tag]
        size = count * _TYPE_SIZES.get(kind, 1)
        return (self._offset.unpack(field)[0], size) if size > len(field) else (0, 0)

    @property
    def size(self) -> int:
        return self._count.size + len(self.entries) * self._entry.size + self._offset.size

    def with_tags(self, changes: Mapping[int, Value]) -> bytes:
        return self._written(bytearray(self.data), changes, in_place=False)

    def with_strips(self, changes: Mapping[int, Value], strips: Sequence[bytes]) -> bytes:
        """Erase the old strips or tiles, which would give the picture away, and put the new ones in their place.

        They keep their order, and the directory stays on its side of them.
        """
        extents, margin = self.extents(), 4 if _GDAL_FRAMES in self.data[:1024] else 0
        framed = [(start - margin, size + 2 * margin) for start, size in extents if size]
        output, gaps = bytearray(self.data), merged(framed, len(self.data))
        for start, end in gaps:
            output[start:end] = bytes(end - start)
        comes_first = bool(gaps) and self.position < gaps[0][0]
        if gaps and gaps[-1][1] == len(output):
            del output[gaps.pop()[0] :]
        offsets = []
        for strip in strips:
            if margin:
                strip = struct.pack("<I", len(strip)) + strip + strip[-margin:]
            while gaps and gaps[0][1] - gaps[0][0] < len(strip):
                del gaps[0]
            gap = gaps[0] if gaps else [len(output), 0]
            offsets.append(gap[0] + margin)
            output[gap[0] : gap[0] + len(strip)] = strip
            gap[0] += len(strip)
        tags = (TILE_OFFSETS, TILE_SIZES) if TILE_OFFSETS in self.entries else (STRIP_OFFSETS, STRIP_SIZES)
        placed = dict(zip(tags, (offsets, list(map(len, strips))), strict=True))
        return self._written(output, {**changes, **placed}, in_place=comes_first or max(offsets) < self.position)

    def _written(self, output: bytearray, changes: Mapping[int, Value], in_place: bool) -> bytes:
        entries = {tag: entry for tag, entry in self.entries.items() if tag not in changes}
        for tag, values in changes.items():
            if values is None:
                continue
            kind = _UNDEFINED if isinstance(values, bytes) else _SHORT if max(values) < 1 << 16 else _LONG
            field = struct.pack(f"{self.order}{len(values)}{_FORMATS[kind]}", *values)
            if len(field) > self._offset.size:
                start, room = self.place_of(tag) if in_place and tag in self.entries else (0, 0)
                if room < len(field) or start + room > len(output):
                    output += bytes(len(output) % 2)
                    start = len(output)
                output[start : start + len(field)] = field
                field = self._offset.pack(start)
            entries[tag] = tag, kind, len(values), field
        table = self._count.pack(len(entries)) + b"".join(self._entry.pack(*entries[tag]) for tag in sorted(entries))
        table += self._offset.pack(self.next)
        start = self.position
        if in_place and len(table) > self.size and self.position < min(self.extents())[0]:
            raise PictureError("it would need more tags than its directory has room for; try --format png")
        if not in_place or len(table) > self.size:
            output += bytes(len(output) % 2)
            start = len(output)
        self._offset.pack_into(output, self._offset.size, start)
        output[start : start + len(table)] = table
        return bytes(output)

    def _at(self, position: int) -> tuple[bytes, int]:
        start = position + self._count.size
        end = start + self._entry.size * self._count.unpack_from(self.data, position)[0]
        following = 0 if end == len(self.data) else self._offset.unpack_from(self.data, end)[0]
        return self.data[start:end], following


def merged(extents: Iterable[tuple[int, int]], limit: int) -> list[list[int]]:
    gaps: list[list[int]] = []
    for start, size in sorted(extent for extent in extents if 8 <= extent[0] < limit):
        if gaps and start <= gaps[-1][1]:
            gaps[-1][1] = max(gaps[-1][1], min(start + size, limit))
        else:
            gaps.append([start, min(start + size, limit)])
    return gaps
