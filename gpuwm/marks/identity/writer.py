"""Embedding an ID. Every step is exact in integers, so all backends give the same bytes."""

from __future__ import annotations

from collections.abc import Sequence
from math import isqrt
from typing import NamedTuple

import numpy as np

from gpuwm.backends.base import Backend, Survey
from gpuwm.backends.planes import Planes, Shape
from gpuwm.backends.reference.identity import band
from gpuwm.bch.arrays import Array, Table, namespace
from gpuwm.errors import PictureError
from gpuwm.marks.identity.tile import AMPLITUDES, BASIS, Tile

LEAST_SIDE, LEAST_BLOCKS = 48, 64
WORKING_SIDE = 448  # of a square with the working area; 512x384 is near it
_LEAST_WORKING_SIDE = 96

# In 1/32 of a level, by activity in eighths: the root of the texture, from a floor that skies can bear.
GAINS = Table([isqrt(950 + 170 * min(activity, 120)) for activity in range(256)], np.uint8)
_FLAT_RMS = 52  # a picture whose gains are under this is flat, and recompression is hardest on it

# Factors, in 1/256.
_BOOST_LOW, _BOOST_HIGH = 240, 340  # for the most and the fewest repeats
_ENLARGED = 280  # makes up for the smoothing of an enlarged change
_FLAT_MOST = 300
_CANCEL = 150  # of what the picture holds against a bit
_LOWEST = 110  # for a bit that the picture already favours; a crop may not

_MOST_RMS = 80  # in 1/32 of a level: 40.2 dB
_TYPICAL_BLOCKS = 4096


class Push(NamedTuple):
    """How hard to mark one picture."""

    strength: float
    insist: bool  # cancel all that the picture holds against each bit, whatever that costs a cropped copy


def _band_responses() -> Table:
    """What a chip of gain 1 at weight 1 adds to the folded chip, in 2^-23."""
    pictures = BASIS.host.reshape(-1, 8, 8).astype(np.int64)
    passed = np.array([(band(np.pad(picture, 2)) * picture).sum() for picture in pictures])  # 2^28 at full response
    return Table(passed * AMPLITUDES >> 27, np.int64)


_RESPONSES = _band_responses()


def check_size(shape: Shape) -> None:
    if min(shape) < LEAST_SIDE or (shape[0] // 8) * (shape[1] // 8) < LEAST_BLOCKS:
        raise PictureError(
            f"too small for an ID: {shape[1]}x{shape[0]} pixels, where the least is 64x64, or 88x48 for a strip"
        )


def reduction(shape: Shape) -> int:
    """Return the whole number by which a picture is shrunk to its working size."""
    by_area = (isqrt(shape[0] * shape[1]) + 180) // WORKING_SIDE
    return max(min(by_area, min(shape) // _LEAST_WORKING_SIDE), 1)


def to_working_size(backend: Backend, planes: Planes) -> tuple[Planes, list[int]]:
    factors = [reduction(shape) for shape in planes.shapes]
    return (planes if max(factors) == 1 else backend.reduce(planes, factors)), factors


def embed(
    backend: Backend, tile: Tile, planes: Planes, words: np.ndarray, pushes: Sequence[Push]
) -> tuple[Planes, Array]:
    """Return the marked planes, and the folded tiles of the planes as they came."""
    working, factors = to_working_size(backend, planes)
    survey = backend.survey(working, GAINS)
    rows = [_limits(plane.grid, *rest) for plane, *rest in zip(working.layout, factors, pushes, strict=True)]
    limits = backend.upload(np.array(rows, np.int64))
    symbols = backend.upload(1 - 2 * np.pad(words, ((0, 0), (0, 1))).astype(np.int64))
    tiles = tile.pixels(_levels(tile, survey, symbols, limits))
    return backend.add_tiles(planes, working, factors, tiles, survey.gains), survey.tiles


def _limits(grid: Shape, factor: int, push: Push) -> tuple[int, ...]:
    """Return blocks, scale, greatest RMS, share of the picture to cancel, and greatest level of a bit."""
    blocks = grid[0] * grid[1]
    # Fewer repeats need more of each: the fourth root of the shortfall, within bounds.
    boost = min(max(isqrt(isqrt((_TYPICAL_BLOCKS << 32) // blocks)), _BOOST_LOW), _BOOST_HIGH)
    scale = round(push.strength * 256) * boost * (_ENLARGED if factor > 1 else 256) >> 16
    most_rms = round(push.strength * _MOST_RMS) * max(boost, 256) * (_ENLARGED if factor > 1 else 256) >> 16
    cancel, highest = (256, 2048) if push.insist else (_CANCEL, 640)
    return blocks, scale, most_rms, cancel, highest


def _levels(tile: Tile, survey: Survey, symbols: Array, limits: Array) -> Array:
    """Return each slot's signed level in 1/256. Bits that the picture opposes get more, and the others less."""
    xp = namespace(symbols)
    blocks, scale, most_rms, cancel, highest = (limits[:, i : i + 1] for i in range(5))
    rms = _root(survey.sums[..., 0].sum(axis=1, keepdims=True) // blocks) + 1
    scale = xp.minimum(scale * xp.clip(_root((_FLAT_RMS << 16) // rms), 256, _FLAT_MOST) >> 8, (most_rms << 8) // rms)

    host = tile.chips(survey.tiles).astype(np.int64) >> 12
    response = (survey.sums[..., 1:] * _RESPONSES.on(xp) >> 15) * scale[..., None] >> 16
    spread = (xp.abs(host) + response).sum(axis=1, keepdims=True) // 64 + 1  # the reader evens out frequencies
    help_given = tile.sum_bits((host << 12) // spread) * symbols[:, :-1]
    levels = 256 - cancel * help_given // (tile.sum_bits((response << 12) // spread) + 1)
    levels = xp.concatenate(
        [xp.minimum(xp.maximum(levels, _LOWEST), highest), xp.full((len(levels), 1), 256, np.int64)], axis=1
    )

    excess = _root((levels * levels).sum(axis=1, keepdims=True) // levels.shape[1])
    scale = xp.minimum(scale, (most_rms << 16) // (rms * excess))
    return (levels * scale >> 8) * symbols


def _root(values: Array) -> Array:
    """Integer square root; exact, because IEEE square roots are and the values are under 2^52."""
    return namespace(values).sqrt(values.astype(np.float64)).astype(np.int64)
