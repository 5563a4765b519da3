"""16-bit samples as the 256 levels that carry a mark."""

from __future__ import annotations

from typing import Any, NamedTuple

from gpuwm.errors import PictureError

_FULL = 65535
_WIDE = 32768  # from this span on, the levels are the high byte
_NARROWEST = 768


class LevelWindow(NamedTuple):
    """The range in use. Marking keeps its ends where they are, so that a reader finds the same window."""

    low: int = 0
    high: int = _FULL

    @classmethod
    def of(cls, samples: Any, no_data: int | None = None) -> LevelWindow:
        """Zero and the greatest value often stand for no data and for saturation, so they do not count."""
        used = (samples > 0) & (samples < _FULL)
        if no_data is not None:
            used &= samples != no_data
        if not used.any():
            return cls()
        low, high = int((samples | ~used * samples.dtype.type(_FULL)).min()), int((samples * used).max())
        return cls(low, high) if high - low < _WIDE else cls()

    @property
    def is_narrow(self) -> bool:
        return self != LevelWindow()

    def check(self) -> None:
        if self.high - self.low < _NARROWEST:
            raise PictureError(
                f"its 16-bit samples span only {self.high - self.low + 1} values, under three levels of what a "
                "viewer shows, so a mark would be lost with the first conversion; scale it to its range first"
            )

    def levels(self, samples: Any) -> Any:
        return ((samples.clip(self.low, self.high) - self.low) // self._unit).astype("uint8")

    def moved(self, samples: Any, levels: Any) -> Any:
        """Return the samples at other levels. What lies within a level stays."""
        moved = samples + (levels.astype("int32") - self.levels(samples)) * self._unit
        if self.is_narrow:
            inner = (samples > self.low) & (samples < self.high)
            moved = samples + inner * (moved.clip(self.low, self.high) - samples)
        return moved.astype("uint16")

    @property
    def _unit(self) -> int:
        return (self.high - self.low) // 256 + 1
