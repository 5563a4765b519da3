"""GIF, by blocks: the first frame is replaced, and all else is copied."""

from __future__ import annotations

import copy
import io
import struct
from typing import NamedTuple

import numpy as np
from PIL import GifImagePlugin, Image

from gpuwm.backends.reference.colour import luma
from gpuwm.errors import PictureError
from gpuwm.images import limits
from gpuwm.images.picture import Picture, Rounding, saved, truncated

_FARTHEST = 3 * 18**2  # squared distance past which another colour would show as a speck
_SHADE = 3  # levels between a colour and the shades of it that fill unused entries
_MOST_MOVES = 12


class Indexed:
    def __init__(self, indices: np.ndarray, palette: np.ndarray, transparent: int | None) -> None:
        self.indices = indices.copy()
        self._source = indices
        self.palette = np.zeros((256, 3), np.uint8)
        self.palette[: len(palette)] = palette
        self._usable = np.arange(256) != transparent
        self._defined = len(palette)

    def render(self, out: np.ndarray) -> None:
        out[...] = luma(self.palette)[self.indices]

    def add_shades(self) -> None:
        """Give unused entries to lighter and darker shades of the commonest colours."""
        counts = np.bincount(self.indices.ravel(), minlength=256) * self._usable
        if self._defined == 256 and (self.palette == np.arange(256)[:, None]).all():
            return
        used = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        colours = self.palette[used].astype(np.int16)
        shades = [(colours[:, None] + np.array([[far], [-far]])).clip(0, 255) for far in (_SHADE, 2 * _SHADE)]
        known = set(map(tuple, colours.tolist()))
        fresh = [
            shade for shade in dict.fromkeys(map(tuple, np.reshape(shades, (-1, 3)).tolist())) if shade not in known
        ]
        free = np.flatnonzero((counts == 0) & self._usable)
        self.palette[free[: len(fresh)]] = np.reshape(fresh[: len(free)], (-1, 3))

    def apply(self, wanted: np.ndarray) -> None:
        """Step to lighter or darker neighbours. A step longer than the need is taken by a matching share of pixels."""
        levels = luma(self.palette).astype(np.int32)
        neighbours = np.stack([self._neighbours(levels), self._neighbours(-levels)])
        flat = self.indices.reshape(-1)
        goal = wanted.reshape(-1)
        moving = np.flatnonzero(levels[flat] != goal)
        darker = (goal[moving] < levels[flat[moving]]).view(np.uint8)
        for _ in range(_MOST_MOVES):
            rows, columns = np.divmod(moving, wanted.shape[1])
            here = flat[moving]
            there = neighbours[darker, here]
            need = (goal[moving] - levels[here]) * (1 - 2 * darker.astype(np.int32))
            threshold = (193 * columns + 146 * rows + 97 * (columns >> 6) + 59 * (rows >> 6)) & 255
            go = (there != here) & (256 * need > threshold * np.abs(levels[there] - levels[here]))
            moving, darker = moving[go], darker[go]
            flat[moving] = there[go]

    def squared_error(self) -> float:
        moved = self.indices != self._source
        change = self.palette[self.indices[moved]].astype(np.int32) - self.palette[self._source[moved]]
        return float(np.square(change).sum(dtype=np.int64)) / (3 * moved.size)

    def _neighbours(self, levels: np.ndarray) -> np.ndarray:
        """Return for each entry the one that gains levels at the least error for each, or else itself."""
        colours = self.palette.astype(np.int32)
        distance = np.square(colours[:, None] - colours).sum(axis=2)
        gain = levels - levels[:, None]
        allowed = (gain > 0) & (distance <= _FARTHEST) & self._usable & self._usable[:, None]
        best = np.where(allowed, distance / gain.clip(1), np.inf).argmin(axis=1)
        return np.where(allowed.any(axis=1), best, np.arange(256)).astype(np.uint8)


_HAS_PALETTE, _INTERLACED = 0x80, 0x40
_RAMP = np.arange(256, dtype=np.uint8).repeat(3).tobytes()


class Frame(NamedTuple):
    start: int
    pixels_at: int
    end: int
    box: tuple[int, ...]  # left, top, width, height
    flags: int
    palette: bytes
    transparent: int | None


class Gif(Picture):
    format = "gif"
    lossy = True
    _with_shades: Indexed | None = None

    def __init__(self, data: bytes) -> None:
        frames = _frames(data)
        self._frame = frames[0]
        super().__init__(data, (self._frame.box[3], self._frame.box[2]), len(frames))

    def read(self, out: np.ndarray) -> None:
        self._decode().render(out)

    def peek(self) -> np.ndarray:
        indexed = self._decode()
        return indexed.palette[indexed.indices]

    def load(self, out: np.ndarray, effort: int) -> None:
        width, height = struct.unpack_from("<HH", self.data, 6)
        if self._frame.box[:2] != (0, 0) or self.shape[0] < height or self.shape[1] < width:
            raise PictureError("the GIF's first frame does not cover the picture")
        if self._with_shades is None:
            self._with_shades = self._decode()
            self._with_shades.add_shades()
        self._indexed = copy.deepcopy(self._with_shades)
        self._indexed.render(out)

    def apply(self, wanted: np.ndarray, shown: np.ndarray, rounding: Rounding, out: np.ndarray) -> None:
        self._indexed.apply(wanted)
        self._indexed.render(out)

    def settle(self, out: np.ndarray) -> float:
        return self._indexed.squared_error()

    def encode(self) -> bytes:
        frame = self._frame
        palette = self._indexed.palette.tobytes()
        fresh = saved(
            Image.fromarray(self._indexed.indices), "GIF", optimize=False, interlace=frame.flags & _INTERLACED
        )
        written = _frames(fresh)[0]
        own_palette = palette != frame.palette or frame.flags & _HAS_PALETTE
        flags = written.flags & _INTERLACED | (_HAS_PALETTE | 7 if own_palette else 0)
        head = self.data[: frame.start + 9] + bytes([flags]) + (palette if own_palette else b"")
        return head + fresh[written.pixels_at : written.end] + self.data[frame.end :]

    def unload(self) -> None:
        vars(self).pop("_indexed", None)
        if not self.is_reused:
            self._with_shades = None

    def _decode(self) -> Indexed:
        """Decode the first frame alone under a grey ramp, which makes its pixels its indices."""
        frame = self._frame
        size = struct.pack("<HH", *self._frame.box[2:])
        head = b"GIF89a" + size + b"\xf7\0\0" + _RAMP + b",\0\0\0\0" + size + bytes([frame.flags & _INTERLACED])
        image = GifImagePlugin.GifImageFile(io.BytesIO(head + self.data[frame.pixels_at : frame.end] + b";"))
        return Indexed(np.asarray(image), np.frombuffer(frame.palette, np.uint8).reshape(-1, 3), frame.transparent)


def _frames(data: bytes) -> list[Frame]:
    frames: list[Frame] = []
    try:
        position = 13 + _palette_size(data[10])
        shared = data[13:position] or _RAMP
        transparent = None
        while not (frames and position == len(data)) and data[position] != ord(";"):
            if data[position] == ord("!"):
                if data[position + 1] == 0xF9:
                    transparent = data[position + 6] if data[position + 3] & 1 else None
                position = _after_blocks(data, position + 2)
            elif data[position] == ord(","):
                *box, flags = struct.unpack_from("<4HB", data, position + 1)
                pixels_at = position + 10 + _palette_size(flags)
                end = _after_blocks(data, pixels_at + 1)
                palette = data[position + 10 : pixels_at] or shared
                frames.append(Frame(position, pixels_at, end, tuple(box), flags, palette, transparent))
                limits.check_frames(len(frames))
                position = end
            else:  # decoders skip stray bytes between blocks
                position += 1
    except (IndexError, struct.error):
        raise truncated() from None
    if not frames:
        raise PictureError("the GIF has no frame")
    return frames


def _palette_size(flags: int) -> int:
    return 6 << (flags & 7) if flags & _HAS_PALETTE else 0


def _after_blocks(data: bytes, position: int) -> int:
    while data[position]:
        position += data[position] + 1
    return position + 1
