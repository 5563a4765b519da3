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


class Directory:
    def __init__(self, data: bytes) -> None:
        self.data, self.order = data, "<" if data[:2] == b"II" else ">"
        big = 43 in data[2:4]
        self._offset, self._count = (struct.Struct(self.order + code) for code in ("QQ" if big else "IH"))
        self._entry = struct.Struct(self.order + ("HHQ8s" if big else "HHI4s"))
        try:
            (first,) = self._offset.unpack_from(data, self._offset.size)
            entries, self._next = self._at(first)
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
        seen, following = set(), self._next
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

    def with_tags(self, changes: Mapping[int, Value]) -> bytes:
        return self._append(bytearray(self.data), changes)

    def with_strips(self, changes: Mapping[int, Value], strips: Sequence[bytes]) -> bytes:
        """Erase the old strips, which would give the unmarked picture away, and put the new ones in their place."""
        output, gaps = bytearray(self.data), _merged(self.extents(), len(self.data))
        for start, end in gaps:
            output[start:end] = bytes(end - start)
        if gaps and gaps[-1][1] == len(output):
            del output[gaps.pop()[0] :]
        offsets = []
        for strip in strips:
            gap = next((gap for gap in gaps if gap[1] - gap[0] >= len(strip)), [len(output), 0])
            offsets.append(gap[0])
            output[gap[0] : gap[0] + len(strip)] = strip
            gap[0] += len(strip)
        placed = {STRIP_OFFSETS: offsets, STRIP_SIZES: list(map(len, strips)), TILE_OFFSETS: None, TILE_SIZES: None}
        return self._append(output, {**changes, **placed})

    def _append(self, output: bytearray, changes: Mapping[int, Value]) -> bytes:
        entries = {tag: entry for tag, entry in self.entries.items() if tag not in changes}
        for tag, values in changes.items():
            if values is None:
                continue
            kind = _UNDEFINED if isinstance(values, bytes) else _SHORT if max(values) < 1 << 16 else _LONG
            field = struct.pack(f"{self.order}{len(values)}{_FORMATS[kind]}", *values)
            if len(field) > self._offset.size:
                output += bytes(len(output) % 2)
                field, output[len(output) :] = self._offset.pack(len(output)), field
            entries[tag] = tag, kind, len(values), field
        output += bytes(len(output) % 2)
        self._offset.pack_into(output, self._offset.size, len(output))
        output += self._count.pack(len(entries)) + b"".join(self._entry.pack(*entries[tag]) for tag in sorted(entries))
        return bytes(output + self._offset.pack(self._next))

    def _at(self, position: int) -> tuple[bytes, int]:
        start = position + self._count.size
        end = start + self._entry.size * self._count.unpack_from(self.data, position)[0]
        following = 0 if end == len(self.data) else self._offset.unpack_from(self.data, end)[0]
        return self.data[start:end], following


def _merged(extents: Iterable[tuple[int, int]], limit: int) -> list[list[int]]:
    gaps: list[list[int]] = []
    for start, size in sorted(extent for extent in extents if 8 <= extent[0] < limit):
        if gaps and start <= gaps[-1][1]:
            gaps[-1][1] = max(gaps[-1][1], min(start + size, limit))
        else:
            gaps.append([start, min(start + size, limit)])
    return gaps
