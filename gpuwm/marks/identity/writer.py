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
from gpuwm.marks.identity.tile import (
    AMPLITUDES,
    BANDS,
    BASIS,
    CHIPS_A_BIT,
    PILOT,
    PILOT_CHIPS,
    UNIT,
    Tile,
    in_units,
    mean_size,
)

LEAST_SIDE, LEAST_BLOCKS = 48, 64
WORKING_SIDE = 448  # of a square with the working area; 512x384 is near it
_LEAST_WORKING_SIDE = 96

# In 1/32 of a level, by activity in eighths: the root of the texture, from a floor that skies can bear.
GAINS = Table([isqrt(950 + 170 * min(activity, 120)) for activity in range(256)], np.uint8)
_FLAT_RMS = 52  # a picture whose gains are under this is flat, and recompression is hardest on it

# Factors, in 1/256.
_BOOST_LOW, _BOOST_HIGH = 240, 340  # for the most and the fewest repeats
_ENLARGED = 264  # makes up for the smoothing of an enlarged change
_FLAT_MOST = 300
_CANCEL = 150  # of what the picture holds against a bit
_LOWEST = 110  # for a bit that the picture already favours; a crop may not
_HIGHEST, _HIGHEST_CORRECTED = 640, 2048
_PATTERNED = 76  # of a fresh mark's chips
_FAINT_PILOT = PILOT_CHIPS * UNIT // 3

_FINE_STEP = 6  # JPEG quality 88 or so; the tilt is complete at twice this, which is quality 75
_TILT = np.array([28, 68, 44, -190])[BANDS]

_MOST_RMS = 80  # in 1/32 of a level: 40.2 dB
_TYPICAL_BLOCKS = 4096


# What a correction aims for, in UNITs of a mean chip: each bit on its right side, and a pilot that can be found.
_GOALS = np.array([CHIPS_A_BIT * UNIT * 3 // 10] * PILOT + [PILOT_CHIPS * UNIT * 3 // 5])


class Push(NamedTuple):
    """How hard to mark one picture."""

    strength: float
    coarsest_step: int  # of the file's quantiser among the chips, or 0
    extra: np.ndarray  # for each slot's level: the sum of the corrections that earlier attempts called for


class Written(NamedTuple):
    planes: Planes
    tiles: Array  # folded, of the planes as they came
    suspect: Array  # where those show the pilot, or are strong enough to hide a shifted mark
    reach: Array  # (pictures, 128): how far a level of 1 moves each slot's plain sum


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


def gain_map(backend: Backend, working: Planes) -> np.ndarray:
    """Return the gain at each pixel of one plane."""
    plane = working.layout[0]
    gains = backend.download(backend.survey(working, GAINS).gains).reshape(plane.grid)
    return gains.take(np.arange(plane.height) // 8, 0, mode="clip").take(np.arange(plane.width) // 8, 1, mode="clip")


def embed(
    backend: Backend, tile: Tile, planes: Planes, words: np.ndarray, seeds: np.ndarray, pushes: Sequence[Push]
) -> Written:
    working, factors = to_working_size(backend, planes)
    survey = backend.survey(working, GAINS)
    rows = list(map(_limits, (plane.grid for plane in working.layout), factors, pushes))
    symbols = backend.upload(symbols_of(words))
    weights = backend.upload(np.array([_weights(push.coarsest_step) for push in pushes]))[:, None, :]
    levels, suspect, reach = _levels(tile, survey, symbols, weights, backend.upload(np.array(rows, np.int64)))
    levels = backend.xp.minimum(levels + backend.upload(np.array([push.extra for push in pushes])), _HIGHEST_CORRECTED)
    tiles = tile.pixels(levels * symbols, weights)
    marked = backend.add_tiles(planes, working, factors, tiles, backend.fingerprints(working, seeds), survey.gains)
    return Written(marked, survey.tiles, suspect, reach)


def corrections(margins: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Return the levels that would bring weak slots up, now that clipping and rounding have had their say."""
    return 256 * np.maximum(_GOALS - margins, 0) // (reach + 1)


def symbols_of(words: np.ndarray) -> np.ndarray:
    """Return the sign of each slot. The pilot's is positive."""
    return np.concatenate([1 - 2 * words.astype(np.int64), np.ones((len(words), 1), np.int64)], axis=1)


def _limits(grid: Shape, factor: int, push: Push) -> tuple[int, int, int]:
    """Return blocks, scale and greatest RMS."""
    blocks = grid[0] * grid[1]
    # Fewer repeats need more of each: the fourth root of the shortfall, within bounds.
    boost = min(max(isqrt(isqrt((_TYPICAL_BLOCKS << 32) // blocks)), _BOOST_LOW), _BOOST_HIGH)
    enlarged = _ENLARGED if factor > 1 else 256
    scale = round(push.strength * 256) * boost * enlarged >> 16
    return blocks, scale, round(push.strength * _MOST_RMS) * max(boost, 256) * enlarged >> 16


def _weights(coarsest_step: int) -> np.ndarray:
    """Rounding to coarse steps adds noise to every chip that is used, so the highest band gives way to the others."""
    coarseness = min(max(coarsest_step - _FINE_STEP, 0), _FINE_STEP)
    return 256 + _TILT * coarseness // _FINE_STEP


def _levels(tile: Tile, survey: Survey, symbols: Array, weights: Array, limits: Array) -> tuple[Array, Array, Array]:
    """Return each slot's level in 1/256, `suspect` and `reach`. Bits that the picture opposes get more."""
    xp = namespace(symbols)
    blocks, scale, most_rms = (limits[:, i : i + 1] for i in range(3))
    rms = _root(survey.sums[..., 0].sum(axis=1, keepdims=True) // blocks) + 1
    scale = xp.minimum(scale * xp.clip(_root((_FLAT_RMS << 16) // rms), 256, _FLAT_MOST) >> 8, (most_rms << 8) // rms)

    host = tile.chips(survey.tiles).astype(np.int64) >> 12
    response = survey.sums[..., 1:] * _RESPONSES.on(xp) * weights >> 31  # of each folded chip, to a level of 1
    host_size, response_size = mean_size(host), mean_size(response) * scale[..., None] >> 8
    spread = host_size + response_size  # the reader evens out frequencies
    help_given, reach = (
        tile.sum_bits(in_units(host, spread)) * symbols[:, :-1],
        tile.sum_slots(in_units(response, spread)),
    )
    levels = xp.clip(256 - _CANCEL * help_given // ((reach[:, :-1] * scale >> 8) + 1), _LOWEST, _HIGHEST)
    levels = xp.concatenate([levels, xp.full((len(levels), 1), 256, np.int64)], axis=1)

    excess = _root((levels * levels).sum(axis=1, keepdims=True) // levels.shape[1])
    scale = xp.minimum(scale, (most_rms << 16) // (rms * excess))
    patterned = 256 * host_size.sum(axis=(1, 2)) > _PATTERNED * response_size.sum(axis=(1, 2))
    return levels * scale >> 8, patterned | (tile.pilot_sum(in_units(host, host_size)) >= _FAINT_PILOT), reach


def _root(values: Array) -> Array:
    """Integer square root; exact, because IEEE square roots are and the values are under 2^52."""
    return namespace(values).sqrt(values.astype(np.float64)).astype(np.int64)
