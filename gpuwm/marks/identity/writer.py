"""Embedding an ID. Every step is exact in integers, so all backends give the same bytes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuwm.arrays import Array, Table
from gpuwm.backends.base import Backend, PlannedTiles, Survey
from gpuwm.backends.planes import Heads, Layout, Planes, Shape
from gpuwm.backends.reference.fingerprint import between
from gpuwm.backends.reference.tile import WHOLE, Limits
from gpuwm.backends.tables import PILOT, PILOT_CHIPS, UNIT
from gpuwm.errors import PictureError
from gpuwm.marks.identity.tile import BANDS, CHIPS_A_BIT, Tile

LEAST_SIDE, LEAST_BLOCKS = 48, 64
WORKING_SIDE = 448  # of a square with the working area; 512x384 is near it
_LEAST_WORKING_SIDE = 96

# Gains are in 1/32 of a level, by activity in eighths. They start from a floor that skies can bear, and past a point
# texture drowns whatever the eye would allow.
_ACTIVITIES, _LEVELS = (0, 4, 8, 16, 32, 64), (22, 26, 37, 56, 81, 102)
_BY_TEXTURE = (np.interp(np.arange(256), _ACTIVITIES, _LEVELS) + 1e-6).astype(int)
# By sixteenths of the brightness, in 1/256. On a screen, a level is a larger step in shadow than in light.
_BY_BRIGHTNESS = np.array([200, 214, 228, 242, 250, 257, 263, 268, 272] + [274] * 7)
GAINS = Table(_BY_BRIGHTNESS[:, None] * _BY_TEXTURE // WHOLE)

# Factors, in 1/256.
_CANCELLED, _CANCELLED_IF_SMALL = 150, 256  # of what the picture holds against a bit
_SMALL = 600  # blocks; so few repeats outlast no crop, and leave the picture too loud to outweigh
_ENLARGED = 240  # a large picture has room to spare, and an enlarged change is coarser to the eye
# A survey of heads cannot see the calm between sharp edges within a block, so it takes such pictures for louder than
# they are. What they seem to need is held to the least scale of a mark.
_MOST_FOR_HOST_OF_HEADS = 232
_NO_LIMIT = 1 << 30
_FINE_SHARE, _FINE_FROM = 96, 3  # from this reduction on, a crop of 512 pixels needs the tile at full size too

_FINE_STEP = 6  # JPEG quality 88 or so; the tilt is complete at twice this, which is quality 75
_USUAL_BANDS = np.array([202, 252, 340, 252])[BANDS]  # a picture is loudest in the lowest
_TILT = np.array([4, 16, 10, -200])[BANDS]
# Rounding to coarse steps adds noise to every chip that is used, so the highest band gives way to the others.
_BANDS_BY_STEP = _USUAL_BANDS + _TILT * np.arange(-_FINE_STEP, _FINE_STEP + 1).clip(0)[:, None] // _FINE_STEP
# Two tiles at the same frequencies would drown each other, so a second one keeps to those that the first spares.
# So does a small picture, which is quieter there, and would outlast no shrinking anyway.
_HIGH_BANDS = np.array([120, 120, 370, 1000])[BANDS]

# What a correction aims for, in UNITs of a mean chip: each bit on its right side, and a pilot that can be found.
_GOALS = np.array([CHIPS_A_BIT * UNIT * 3 // 10] * PILOT + [PILOT_CHIPS * UNIT * 3 // 5])


class Strengths(NamedTuple):
    """How hard to mark some pictures, with a row for each."""

    factors: np.ndarray
    coarsest_steps: np.ndarray  # of the file's quantiser among the chips, or 0
    extras: np.ndarray  # for each slot's level: the sum of the corrections that earlier attempts called for
    uses_high_bands: np.ndarray

    def subset(self, rows: np.ndarray) -> Strengths:
        return Strengths._make(column[rows] for column in self)


class Surveyed(NamedTuple):
    """What some planes allow, whichever ID they get."""

    working: Planes  # or heads, which have the same sizes
    factors: list[int]
    survey: Survey


def has_room(shape: Shape) -> bool:
    return min(shape) >= LEAST_SIDE and (shape[0] // 8) * (shape[1] // 8) >= LEAST_BLOCKS


def check_size(shape: Shape) -> None:
    if not has_room(shape):
        raise PictureError(
            f"too small for an ID: {shape[1]}x{shape[0]} pixels, where the least is 64x64, or 88x48 for a strip"
        )


def reductions(heights: Array, widths: Array) -> np.ndarray:
    """Return the whole number by which each picture is shrunk to its working size."""
    by_area = (np.sqrt(heights * widths).astype(np.int64) + 180) // WORKING_SIDE
    return np.maximum(np.minimum(by_area, np.minimum(heights, widths) // _LEAST_WORKING_SIDE), 1)


@lru_cache(1024)
def reduction(shape: Shape) -> int:
    return int(reductions(*np.array(shape).reshape(2, 1))[0])


def are_small(layout: Layout) -> np.ndarray:
    columns = layout.columns
    factors = reductions(columns.height, columns.width)
    return (columns.height // factors // 8) * (columns.width // factors // 8) < _SMALL


def to_working_size(backend: Backend, planes: Planes) -> tuple[Planes, list[int]]:
    factors = reductions(planes.layout.columns.height, planes.layout.columns.width).tolist()
    return (planes if max(factors) == 1 else backend.reduce(planes, factors)), factors


def gain_map(backend: Backend, working: Planes) -> np.ndarray:
    """Return the gain at each pixel of one plane."""
    return between(backend.unpack(backend.survey(working, GAINS).gains)[0], working.shapes[0]) / np.float32(16)


def surveyed(backend: Backend, planes: Planes) -> Surveyed:
    working, factors = to_working_size(backend, planes)
    return Surveyed(working, factors, backend.survey(working, GAINS))


def surveyed_heads(backend: Backend, heads: Heads) -> list[tuple[np.ndarray, Heads, Surveyed]]:
    """Return the positions, heads and survey of the pictures that are at their working size, and of the others.

    A larger one is reduced straight from its heads, and its pixels are then few.
    """
    factors = reductions(heads.planes.layout.columns.height, heads.planes.layout.columns.width)
    groups = []
    if len(positions := np.flatnonzero(factors == 1)):
        own = heads.subset(positions.tolist())
        groups.append((positions, own, Surveyed(own.planes, [1] * len(positions), backend.survey_heads(own, GAINS))))
    if len(positions := np.flatnonzero(factors > 1)):
        own = heads.subset(positions.tolist())
        working = backend.reduce_heads(own, own.planes.data, _sizings(factors[positions]))
        groups.append((positions, own, Surveyed(working, factors[positions].tolist(), backend.survey(working, GAINS))))
    return groups


class Marking(NamedTuple):
    """What some pictures get, with a row for each."""

    words: np.ndarray
    seeds: np.ndarray
    strengths: Strengths

    def subset(self, rows: np.ndarray) -> Marking:
        return Marking(self.words[rows], self.seeds[rows], self.strengths.subset(rows))


def embed(backend: Backend, tile: Tile, planes: Planes, known: Surveyed, marking: Marking) -> tuple[Planes, Array]:
    """Return the marked planes, and the `TileNotes`."""
    planned = _planned(backend, tile, known, marking, draws=True)
    nodes = backend.fingerprints(known.working, marking.seeds)
    marked = backend.add_tiles(planes, _sizings(known.factors), planned.tiles, nodes, known.survey.gains)
    return marked, planned.notes


def embed_heads(
    backend: Backend, tile: Tile, dither: Table, heads: Heads, known: Surveyed, marking: Marking, out: Array
) -> tuple[Array, Array, Array]:
    """Write marked heads into `out`. Return the `TileNotes`, the squared errors, and a forecast of the slot sums."""
    sizings = _sizings(known.factors)
    gains = known.survey.gains
    is_enlarged = known.factors[0] > 1
    planned = _planned(backend, tile, known, marking, draws=is_enlarged)
    values = backend.fingerprints(known.working, marking.seeds)
    if is_enlarged:
        shapes = [(height + 2, width + 2) for height, width in known.working.shapes]
        values = backend.working_changes(shapes, planned.tiles, values, gains)
    errors = backend.mark_heads(heads, sizings, planned.chips, values, gains, dither, out)
    if is_enlarged:
        chips = backend.tile_chips(backend.fold(backend.reduce_heads(heads, out, sizings)))
    else:
        chips = backend.fold_heads(heads, out)
    return planned.notes, errors, backend.slot_sums(tile.keyed, chips, marking.strengths.uses_high_bands)


def corrections(margins: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Return the levels that would bring weak slots up, now that clipping and rounding have had their say."""
    return WHOLE * np.maximum(_GOALS - margins, 0) // (reach + 1)


def symbols_of(words: np.ndarray) -> np.ndarray:
    """Return the sign of each slot. The pilot's is positive."""
    return np.concatenate([1 - 2 * words.astype(np.int32), np.ones((len(words), 1), np.int32)], axis=1)


def _sizings(factors: Sequence[int] | np.ndarray) -> np.ndarray:
    """Return the rows of `Sizing` in kernels/identity.h."""
    return np.column_stack([factors, np.greater_equal(factors, _FINE_FROM) * _FINE_SHARE]).astype(np.int32)


def _planned(backend: Backend, tile: Tile, known: Surveyed, marking: Marking, draws: bool) -> PlannedTiles:
    blocks = known.working.layout.blocks
    strengths = marking.strengths
    by_step = _BANDS_BY_STEP.take(strengths.coarsest_steps, axis=0, mode="clip")
    limits = Limits(
        blocks=blocks,
        strength=np.rint(strengths.factors * np.where(np.greater(known.factors, 1), _ENLARGED, WHOLE)).astype(int),
        cancelled=np.where(blocks < _SMALL, _CANCELLED_IF_SMALL, _CANCELLED),
        most_for_host=np.full(len(blocks), _NO_LIMIT if known.survey.powers is None else _MOST_FOR_HOST_OF_HEADS),
        is_even=strengths.uses_high_bands,
        weights=np.where(strengths.uses_high_bands[:, None], _HIGH_BANDS, by_step),
        extra=strengths.extras,
    )
    return backend.plan_tiles(tile.keyed, known.survey, np.column_stack(limits), marking.words, draws)
