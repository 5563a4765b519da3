"""Telling of many folders of annotations as one, where one pattern names them all and nothing else."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from gpuwm import causes
from gpuwm.jobs.embed.tally import MOST_NAMES, Group


class _Place(NamedTuple):
    folders: tuple[str, ...]
    suffix: str

    @classmethod
    def of(cls, group: Group) -> _Place:
        *folders, base = group.pattern.removeprefix("/").split("/")
        return cls(tuple(folders), base.rpartition(".")[2] if "." in base else "")

    def may_hold(self, other: _Place) -> bool:
        if other.suffix not in (self.suffix, ""):
            return False
        pairs = zip(self.folders, other.folders, strict=False)
        is_below = len(other.folders) >= len(self.folders) and all(a == b or "*" in a + b for a, b in pairs)
        return is_below or "**" in other.folders


def fewest_guesses(groups: Sequence[Group]) -> list[Group]:
    others = [group for group in groups if group.cause != causes.ANNOTATION]
    taken = {_Place.of(group) for group in others if group.cause not in (causes.OTHER, *causes.SKIPPED)}
    together: dict[object, list[Group]] = {}
    for group in groups:
        if group.cause == causes.ANNOTATION:
            folders, suffix = _Place.of(group)
            wider = (_Place(folders[:depth], suffix) for depth in range(1, len(folders) + 1) if suffix)
            widest = next((place for place in wider if not any(map(place.may_hold, taken))), group.pattern)
            together.setdefault(widest, []).append(group)
    return sorted([*others, *map(_joined, together.values())], key=lambda group: group.pattern)


def _joined(groups: list[Group]) -> Group:
    if len(groups) == 1:
        return groups[0]
    places = list(map(_Place.of, groups))
    levels = zip(*(place.folders for place in places), strict=False)
    common = [level[0] for level in itertools.takewhile(lambda level: len(set(level)) == 1, levels)]
    return groups[0]._replace(
        pattern=f"{'/'.join(common)}/**/*.{places[0].suffix}",
        files=sum(group.files for group in groups),
        names=sorted(name for group in groups for name in group.names)[:MOST_NAMES],
    )
