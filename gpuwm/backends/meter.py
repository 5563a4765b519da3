"""What some work costs on a compiled backend, apart from its whole time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass
class Meter:
    seconds: float = 0.0
    waited: float = 0.0  # the part of that in which the host only waited for kernels
    bytes_up: int = 0
    bytes_down: int = 0
    launches: list[tuple[str, Callable[[], float]]] = field(default_factory=list)  # the time is known once all is done

    def by_kernel(self) -> dict[str, float]:
        """Return each kernel's seconds, the longest first."""
        totals: dict[str, float] = defaultdict(float)
        for name, seconds in self.launches:
            totals[name] += seconds()
        return dict(sorted(totals.items(), key=lambda each: -each[1]))
