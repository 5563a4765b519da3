"""Changing the luma of a picture that must stay within 256 colours."""

from __future__ import annotations

import numpy as np

from gpuwm.backends.reference.colour import luma

_FARTHEST = 3 * 18**2  # squared distance past which another colour would show as a speck
_SHADE = 3  # levels between a colour and the shades of it that fill unused entries
_MOST_MOVES = 12


class Indexed:
    def __init__(self, indices: np.ndarray, palette: np.ndarray, transparent: int | None) -> None:
        self.indices, self._source = indices.copy(), indices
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
        flat, goal = self.indices.reshape(-1), wanted.reshape(-1)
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
        distance, gain = np.square(colours[:, None] - colours).sum(axis=2), levels - levels[:, None]
        allowed = (gain > 0) & (distance <= _FARTHEST) & self._usable & self._usable[:, None]
        best = np.where(allowed, distance / gain.clip(1), np.inf).argmin(axis=1)
        return np.where(allowed.any(axis=1), best, np.arange(256)).astype(np.uint8)
