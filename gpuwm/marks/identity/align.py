"""Finding a folded tile's shift, quarter turns, mirroring and polarity from its pilot, and undoing them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuwm.arrays import Array, Table, root_mean_squares
from gpuwm.backends.base import Backend
from gpuwm.backends.reference.lattice import vertex
from gpuwm.backends.tables import TILE
from gpuwm.marks.identity.geometry import View
from gpuwm.marks.identity.tile import Tile
from gpuwm.marks.orientation import ORIENTATIONS, orient

_ORIENTED = Table([orient(np.arange(TILE * TILE).reshape(TILE, TILE), each).ravel() for each in ORIENTATIONS])
_DOWN, _ACROSS = np.meshgrid(np.fft.fftfreq(TILE), np.fft.rfftfreq(TILE), indexing="ij")
# No chip reaches the Nyquist row or column, and a shift would leave them other than Hermitian.
_BELOW_NYQUIST = Table((np.abs(_DOWN) < 0.5) & (_ACROSS < 0.5), np.float32)
_TURNS = [Table(2j * np.pi * frequencies, np.complex64) for frequencies in (_ACROSS, _DOWN)]
_RADII = Table(np.hypot(_DOWN, _ACROSS) * TILE, np.float32)
_RINGS = np.maximum(1 - np.abs(_RADII.host.reshape(-1, 1) / 2.5 - np.arange(19)), 0)
_TO_RINGS, _FROM_RINGS = Table(_RINGS / _RINGS.sum(axis=0), np.float32), Table(_RINGS.T, np.float32)
_TURNING_PRICE = 5.5  # in squared deviations: twice the logarithm of the 15 other ways to turn and invert
_EDGE_BONUS = 5.0
# For each place of each orientation: itself, and its neighbours to the west, east, north and south.
_PLACES = np.arange(len(ORIENTATIONS) * TILE**2).reshape(-1, TILE, TILE)
_AROUND = Table(
    np.stack([np.roll(_PLACES, by, (1, 2)).ravel() for by in ((0, 0), (0, 1), (0, -1), (1, 0), (-1, 0))], axis=1)
)


class Alignment(NamedTuple):
    strength: float  # of the pilot, in standard deviations. Chance gives about 4.3, and a mark that just decodes 6.
    orientation: int
    shift: complex
    polarity: int


def align(backend: Backend, tile: Tile, tiles: Array, views: Sequence[View]) -> list[Alignment]:
    xp, fft, count = backend.xp, backend.tile_fft, len(tiles)
    spectra = fft.rfft2(tiles.astype(np.float32))
    # Even out what edits did to each ring. A few strong lines, such as a JPEG's grid, would otherwise choose the peak.
    sizes = xp.abs(spectra)
    usual = (sizes.reshape(count, -1) @ _TO_RINGS.on(xp) @ _FROM_RINGS.on(xp)).reshape(sizes.shape) + np.float32(1e-6)
    periods = np.array([view.period for view in views], np.float32)
    highest = backend.upload(0.55 * periods)[:, None, None]  # no more is left of a tile that small
    evened = spectra * ((_RADII.on(xp) < highest) / xp.maximum(usual, sizes / 3))
    flat = fft.irfft2(evened[:, None] * pilot_spectra(tile).on(xp)).reshape(count, -1)
    spread = root_mean_squares(flat[:, ::7])
    starts = backend.upload(np.arange(count)[:, None] * flat.shape[1])
    # Most pictures are neither turned nor inverted, and many keep their left or top edge.
    corners = np.array([view.corner for view in views], np.complex64).view(np.float32).reshape(-1, 2, 1)
    is_near_edge = np.abs((np.arange(TILE, dtype=np.float32) - corners + TILE // 2) % TILE - TILE // 2) < 1.3
    bonuses = backend.upload(np.float32(_EDGE_BONUS) * is_near_edge)
    upright_ones = xp.maximum(flat[:, : TILE**2] / spread, 0)
    merits = upright_ones**2 + xp.maximum(bonuses[:, 0, None], bonuses[:, 1, :, None]).reshape(count, -1)
    anywhere = xp.abs(flat).argmax(axis=1)[:, None]
    gain = (flat.reshape(-1).take(anywhere + starts) / spread) ** 2 - merits.max(axis=1, keepdims=True)
    best = xp.where(gain > _TURNING_PRICE, anywhere, merits.argmax(axis=1)[:, None])
    heights = flat.reshape(-1).take(_AROUND[best[:, 0]] + starts) / spread
    place, peak, west, east, north, south = backend.download(
        xp.concatenate([best.astype(np.float32), heights], axis=1)
    ).T
    across = place % TILE + vertex(west, peak, east).clip(-1, 1)
    down = place // TILE % TILE + vertex(north, peak, south).clip(-1, 1)
    orientations, polarities = (place // TILE**2).astype(int).tolist(), np.where(peak < 0, -1, 1).tolist()
    return list(map(Alignment, np.abs(peak).tolist(), orientations, (across + 1j * down).tolist(), polarities))


def upright(backend: Backend, tiles: Array, alignments: list[Alignment]) -> Array:
    """Return (tiles, parts, 64, 64) floats, as they were written."""
    xp, fft = backend.xp, backend.tile_fft
    moves = backend.upload(
        np.array([(each.shift.real, each.shift.imag, each.polarity) for each in alignments], np.float32)
    )[..., None, None]
    ramps = (
        xp.exp(moves[:, 0] * _TURNS[0].on(xp) + moves[:, 1] * _TURNS[1].on(xp)) * moves[:, 2] * _BELOW_NYQUIST.on(xp)
    )
    shifted = fft.irfft2(fft.rfft2(tiles.astype(np.float32)) * ramps[:, None])
    places = _ORIENTED[backend.upload(np.array([each.orientation for each in alignments]))]
    starts = backend.upload(np.arange(0, tiles.size, TILE**2).reshape(len(tiles), -1, 1))
    return shifted.reshape(-1).take(starts + places[:, None]).reshape(tiles.shape)


@lru_cache(4)
def pilot_spectra(tile: Tile) -> Table:
    spectra = np.fft.rfft2(tile.pilots.host).conj() * _BELOW_NYQUIST.host
    usual = np.abs(spectra).mean(axis=0).ravel() @ _TO_RINGS.host @ _FROM_RINGS.host
    return Table(spectra / (usual + 0.5 * usual.max()).reshape(_DOWN.shape), np.complex64)
