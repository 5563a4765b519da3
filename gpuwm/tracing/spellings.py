"""Under which name a picture was marked, where the source now calls it otherwise.

The choice rests on IDs that were read and on the signs that all copies share, and never on a suspect's own signs.
"""

from __future__ import annotations

import math
import os
import posixpath
from collections.abc import Sequence
from typing import NamedTuple

from gpuwm.keys import Key
from gpuwm.tracing.evidence import Evidence
from gpuwm.tracing.scoring import CLEARLY_SEEN, common_score
from gpuwm.tracing.suspects import Holder

_MOST_PARTS = 4  # that are put before a name, or taken off it
_MOST_TRIED_IDS = 10_000_000  # each agrees by chance once in 2 ** 64
_SEEN_POOLED = 4.5
_MOST_UNDECIDED = 32
_LIKELIER = 2.0  # standard deviations by which another name of the same bytes must beat the present one


class Reading(NamedTuple):
    """One leak against one original."""

    name: str | None  # that it settles by itself
    scores: dict[str, float]  # of the shared signs, under each spelling and under that name
    undecided: Sequence[str] = ()  # names of the same bytes that it may as well have; each is scored as a match


class KnownNames(NamedTuple):
    """Other names that a matched original may have been marked under."""

    twins: Sequence[str] = ()  # of the same bytes in the source
    trusted: Sequence[str] = ()  # that the records give for these bytes
    doubtful: Sequence[str] = ()  # that they give for the leak's ID; only the fingerprint can confirm those


class Speller:
    def __init__(self, key: Key, holders: Sequence[Holder], sources: Sequence[tuple[str, str]], keys: int = 1) -> None:
        """Each source's folder is given as the user typed it, and in full. `keys` share the run's chances."""
        self._key = key
        self._holders = [holder for holder in holders if holder.fixed_id is None]
        folders = []
        for typed, located in sources:
            parts = located.strip("/").split("/")
            folders += ["/".join(parts[-count:]) for count in range(1, min(len(parts), _MOST_PARTS) + 1)]
            folders += [typed.rstrip("/"), located, *([] if "://" in located else [os.path.relpath(located)])]
        self._folders = [each for each in dict.fromkeys(folders) if each]
        self._sums = [0.0] * len(self.spellings(""))
        self._count = 0
        self._ids_left = _MOST_TRIED_IDS // keys

    def spellings(self, name: str) -> list[str]:
        """The first is the name itself. Each place in the list stands for one way to spell all names."""
        parts = name.split("/")
        shorter = ["/".join(parts[min(count, len(parts) - 1) :]) for count in range(1, _MOST_PARTS + 1)]
        longer = [f"{folder}/{name}" for folder in self._folders]
        before, zip_file, inside = name.partition(".zip/")  # earlier releases kept a zip's backslashes
        from_windows = before + zip_file + inside.replace("/", "\\")
        return [name, from_windows, *shorter, parts[-1], *longer, posixpath.splitext(parts[-1])[0], ""]

    def read(self, source: str, evidence: Evidence, mark_id: str | None, known: KnownNames) -> Reading:
        spellings = self.spellings(source)
        of_same_bytes = [*known.twins, *known.trusted]
        names = list(dict.fromkeys([*spellings, *of_same_bytes]))
        scores = {name: common_score(self._key, name, evidence) for name in dict.fromkeys([*names, *known.doubtful])}
        best = max(scores, key=scores.__getitem__)
        name = best if scores[best] > CLEARLY_SEEN else self._by_id(mark_id, names)
        undecided = []
        if name is None and of_same_bytes:
            undecided = sorted(set(of_same_bytes), key=lambda each: -scores[each])[:_MOST_UNDECIDED]
            likeliest = max(of_same_bytes, key=scores.__getitem__)
            name = likeliest if scores[likeliest] > max(scores[source], 0) + _LIKELIER else None
        in_order = [scores[each] for each in spellings]
        self._sums = [a + b for a, b in zip(self._sums, in_order, strict=True)]
        self._count = self._count + 1
        return Reading(
            name,
            {each: scores[each] for each in (spellings if name is None else [name])},
            [each for each in undecided if each != name],
        )

    def name_of(self, source: str, reading: Reading) -> str:
        """After all are read: a leak that settles nothing goes by the spelling that they all together show."""
        if reading.name is not None:
            return reading.name
        best = max(range(len(self._sums)), key=self._sums.__getitem__)
        is_shown = self._sums[best] - max(self._sums[0], 0) > _SEEN_POOLED * math.sqrt(self._count)
        return self.spellings(source)[best] if is_shown else source

    def _by_id(self, mark_id: str | None, names: Sequence[str]) -> str | None:
        if not mark_id:
            return None
        for name in names:
            self._ids_left -= len(self._holders)
            if self._ids_left >= 0 and any(f"{each.id_for(self._key, name):016x}" == mark_id for each in self._holders):
                return name
        return None
