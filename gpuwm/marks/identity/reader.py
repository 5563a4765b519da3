"""The blind reader: a table of stages, the cheapest first. Each runs once, for all pictures that still need it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from gpuwm.marks.identity import stages
from gpuwm.marks.identity.stages import SearchBatch
from gpuwm.marks.identity.windows import LEAST_SIDE


class Stage(NamedTuple):
    name: str
    run: Callable[[SearchBatch, list[int]], None]
    is_needed: Callable[[SearchBatch, int], bool] = stages.is_unread


# `scripts/stages.py` measures what each costs on strangers, and which edits only it recovers.
STAGES: Sequence[Stage] = (
    Stage("in place", stages.in_place),  # as the writer left it, or recompressed
    Stage("shifted", stages.shifted),  # cropped, mirrored, turned by quarters, or inverted
    Stage("lattice", stages.by_lattice),  # scaled, turned or sheared
    Stage("outline", stages.by_outline),  # in perspective, before any background
    Stage("windows", stages.by_small_windows),  # in perspective, with no border to see
    Stage("other sizes", stages.at_other_sizes),  # much enlarged, or a small part of a large picture
    Stage("local pilot", stages.by_local_pilot),  # bent; it only gives a lead
    Stage("halves", stages.in_halves, stages.may_have_parts),  # a collage, or a picture on a page of text
    Stage("thirds", stages.in_thirds, stages.may_have_smaller_parts),
    Stage("tracking", stages.by_tracking),  # follows the best lead, patch by patch
    Stage("refolding", stages.by_refolding),  # weighs the best leads afresh, and tries long lists of words
)
IN_PLACE, SHIFTED, SEARCH = slice(0, 1), slice(1, 2), slice(2, None)


def run_stages(batch: SearchBatch, pictures: Iterable[int], which: slice) -> None:
    states, shapes = batch.states, batch.planes.shapes
    listed = [picture for picture in pictures if not states[picture].is_settled and min(shapes[picture]) >= LEAST_SIDE]
    for stage in STAGES[which]:
        if chosen := [picture for picture in listed if stage.is_needed(batch, picture)]:
            stage.run(batch, chosen)
            listed = [picture for picture in listed if not states[picture].is_settled]
