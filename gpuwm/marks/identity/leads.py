"""What a search knows of each picture: where the tile may lie in it, and what has been read."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from gpuwm.backends.planes import Shape
from gpuwm.marks.identity.geometry import Geometry, Perspective, View
from gpuwm.marks.identity.tile import Scan


class IdReading(NamedTuple):
    id: int
    geometry: Geometry
    false_hit_bound: float
    signal: float  # the bits' mean over their spread; near 1.4 is the least that decodes


class UnreadView(NamedTuple):
    """A view in which a mark shows, but no word decodes. Records may still tell its ID."""

    soft: list[float]  # of the data bits
    geometry: Geometry
    key: str  # its public name


@dataclass(slots=True)
class ReadState:
    """How far one picture has got."""

    scan: Scan
    readings: dict[int, IdReading] = field(default_factory=dict)
    is_settled: bool = False  # one ID accounts for all of it
    leads: list[Lead] = field(default_factory=list)  # in which a pilot showed
    unread: list[UnreadView] = field(default_factory=list)
    best_lattice: float = 0.0
    has_slanted_edge: bool = False

    @property
    def ranked(self) -> list[IdReading]:
        return sorted(self.readings.values(), key=attrgetter("signal"), reverse=True)


@dataclass(slots=True)
class Patchwork:
    """What tracking has made of a lead's view."""

    shape: Shape  # whole tiles, each of which is a patch
    weights: np.ndarray  # for each patch
    node_moves: np.ndarray  # for each node of the view's mesh, as (x, y)


@dataclass(slots=True, eq=False)
class Lead:
    """One view of a picture, in which the tile may be square and 64 pixels again."""

    picture: int
    state: ReadState
    view: View
    perspective: Perspective | None = None  # if the view is of a rectified copy
    is_of_all: bool = True  # its quarters are those of the whole picture
    middle: complex | None = None  # of the part in which it was found
    radius: float = math.inf  # around that, within which it is known to hold
    has_strong_lattice: bool = False
    is_local: bool = False  # it comes from a local pilot, so only tracking can judge it
    pilot: float = 0.0
    polarity: int = 1
    sureness: float = 0.0  # of its latest soft bits
    patchwork: Patchwork | None = None
    is_read: bool = False

    def copy(self) -> Lead:
        """Its picture keeps both."""
        self.state.leads.append(other := replace(self, is_of_all=True))
        return other

    @property
    def view_in_picture(self) -> View:
        return self.view.through(self.perspective.in_the_middle) if self.perspective else self.view
