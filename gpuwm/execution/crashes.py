"""What to run after a unit has killed its worker, so that in the end only the file to blame is given up."""

from __future__ import annotations

from typing import NamedTuple

from gpuwm.errors import GpuwmError
from gpuwm.execution.plan import Unit


class Call(NamedTuple):
    unit: Unit
    isolate: bool = False  # see `Worker.run`

    def after_crash(self, ending: str) -> list[Call]:
        """First the pictures are decoded apart. If it still dies, that was in the library of some container."""
        if not self.isolate:
            return [Call(self.unit, isolate=True)]
        if len(self.unit) > 1:
            return [Call([file], isolate=True) for file in self.unit]
        (file,) = self.unit
        if file.unopened:
            raise GpuwmError(f"a worker died again and again ({ending}) at {file.entry.name}")
        reason = f"it crashed the library that reads it, or ran out of memory ({ending})"
        return [Call([file._replace(unopened=reason)], isolate=True)]
