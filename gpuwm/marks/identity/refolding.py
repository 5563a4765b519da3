"""Folding a view again, with the weights that suit this picture and what was done to it.

The usual whitening suits a clean photo. Under noise a linear filter does better, and after strong compression the
calm areas have lost their mark. So the view is folded through several filters, each also times a few measures of its
surroundings, and those tiles are mixed as best fits the pilot and the bits that seem sure. That gains about a tenth."""

from __future__ import annotations

import numpy as np

from gpuwm.arrays import Array, Table
from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Plane, Planes
from gpuwm.backends.reference.equaliser import IS_USED, slot_bands
from gpuwm.backends.reference.fourier import band_of
from gpuwm.backends.reference.texture import QUIETEST, TEXTURES, WINDOW, textures_of
from gpuwm.backends.tables import PILOT, TILE
from gpuwm.marks.identity.decoding import patterns_of
from gpuwm.marks.identity.tile import Tile

_SAMPLED = 8192  # windows of a plane, for 325 covariances in each class
_SHARED_WINDOWS = 100  # a class of few windows leans on the covariance of all
_RIDGE = 0.05  # of the mean variance; keeps the quietest directions from being trusted without limit
_VALUES = WINDOW**2
_CENTRING = np.eye(_VALUES, dtype=np.float32) - np.float32(1 / _VALUES)


def texture_residuals(backend: Backend, planes: Planes) -> Planes:
    """They gain about 6 % of signal over the usual ones, at fifty times the cost."""
    places = [_sampled_places(plane) for plane in planes.layout]
    pixels = backend.download(planes.data.take(backend.upload(np.concatenate(places))))
    samples = np.split(pixels.astype(np.int32), np.cumsum([len(each) for each in places[:-1]]))
    return backend.texture_residuals(planes, np.array(list(map(_inverse_covariances, samples)), np.float32))


def _sampled_places(plane: Plane) -> np.ndarray:
    down, across = max(plane.height - WINDOW, 0), max(plane.width - WINDOW, 0)
    top, left = np.divmod(np.linspace(0, down * across, min(down * across, _SAMPLED), False, dtype=int), max(across, 1))
    within = np.arange(WINDOW)[:, None] * plane.stride + np.arange(WINDOW)
    return (plane.offset + top * plane.stride + left)[:, None, None] + within


def _inverse_covariances(windows: np.ndarray) -> np.ndarray:
    """Each has a determinant of 1, so that a window's loudness is its own, and takes no notice of its mean."""
    textures = textures_of(windows)
    values = windows.reshape(-1, _VALUES).astype(np.float32) @ _CENTRING
    slopes = np.diff(windows, axis=1)[:, :, 1:] ** 2 + np.diff(windows, axis=2)[:, 1:] ** 2
    values /= np.sqrt(2 * slopes.mean(axis=(1, 2)) + QUIETEST)[:, None]
    sums = np.array([(own := values[textures == texture]).T @ own for texture in range(TEXTURES)], float)
    covariances = sums + _SHARED_WINDOWS * sums.sum(axis=0) / (len(windows) + 1)
    mean_variances = np.trace(covariances, axis1=1, axis2=2)[:, None, None] / _VALUES + 1e-9
    covariances += mean_variances * (_RIDGE * np.eye(_VALUES) + 1 / _VALUES)  # centring left no variance in the mean
    scales = np.exp(np.linalg.slogdet(covariances)[1] / _VALUES)[:, None, None]
    return _CENTRING @ np.linalg.inv(covariances) @ _CENTRING * scales


PLANES = 16  # about so many planes of floats are alive at once
_DOUBT = 0.05  # holds the mix near the first tile, as a share of each tile's power
_PLACES = np.arange(TILE)
_GAPS = np.abs(_PLACES[:, None] - _PLACES)
_BLURS = {sigma: Table(np.exp(-0.5 * (_GAPS / sigma) ** 2) * (4 * sigma > _GAPS), np.float32) for sigma in (0.9, 2, 4)}


def folds(backend: Backend, residuals: Array, by_texture: Array, luma: Array, weights: np.ndarray) -> np.ndarray:
    """Return tiles for each lead, from its weighed patches: a blend to start from, the usual one, and more."""
    xp, (count, patches) = backend.xp, weights.shape
    inside = (xp.abs(luma) + xp.abs(residuals) > 0).astype(np.float32)
    covers = {sigma: _blurred(backend, inside, sigma) + np.float32(1e-3) for sigma in _BLURS}

    def mean_around(values: Array, sigma: float) -> Array:
        return _blurred(backend, values * inside, sigma) / covers[sigma]

    smooth, light = mean_around(luma, 0.9), mean_around(luma, 4)
    detail = (luma - smooth) * inside
    fine = mean_around(xp.abs(detail), 4)
    coarse = mean_around(xp.abs(mean_around(luma, 2) - light), 4)
    filtered = xp.stack([residuals, by_texture, detail / (fine + 1)], axis=2)

    measures = xp.stack([xp.log(fine + np.float32(0.3)), xp.log(coarse + np.float32(0.3)), light], axis=2)
    shares = inside[:, :, None] / (inside.sum(axis=(1, 2, 3), keepdims=True)[..., None] + 1)
    measures -= (measures * shares).sum(axis=(1, 3, 4), keepdims=True)
    measures /= xp.sqrt((measures * measures * shares).sum(axis=(1, 3, 4), keepdims=True)) + np.float32(1e-6)
    factors = xp.concatenate([inside[:, :, None], xp.clip(measures, -2, 2)], axis=2)

    products = (filtered[:, :, :, None] * factors[:, :, None]).reshape(count, patches, -1)
    tiles = backend.download(backend.upload(weights[:, None]) @ products).reshape(count, -1, TILE, TILE)
    plain = tiles[:, [0, factors.shape[2]]]
    blend = (plain / (plain.std(axis=(2, 3), keepdims=True) + np.float32(1e-9))).sum(axis=1, keepdims=True)
    return np.concatenate([blend, tiles], axis=1)


def mixed(tile: Tile, tiles: np.ndarray, soft: np.ndarray) -> np.ndarray:
    """Return one tile for each lead: the least-squares mix of its `folds`, given the soft bits so far."""
    slots = slot_bands(patterns_of(tile))
    sizes = (np.abs(slots) ** 2).sum(axis=0) ** 0.25 + np.float32(1e-6)
    beliefs = np.tanh(soft)
    beliefs[:, PILOT] = 1
    expected = (beliefs @ slots / sizes).view(np.float32)
    bands = (band_of(tiles) * (IS_USED * sizes)).view(np.float32)
    scales = 1 / (np.linalg.norm(bands, axis=2, keepdims=True) + np.float32(1e-9))
    bands *= scales
    covariances = bands @ bands.swapaxes(1, 2)
    matches = bands @ expected[..., None]
    beyond_first = matches / np.maximum(matches[:, :1], 1e-9) - covariances[..., :1]
    mix = np.linalg.solve(covariances + _DOUBT * np.eye(tiles.shape[1]), beyond_first)
    mix[:, 0] += 1
    return ((mix * scales / scales[:, :1])[..., None] * tiles).sum(axis=1, keepdims=True).astype(np.float32)


def _blurred(backend: Backend, patches: Array, sigma: float) -> Array:
    blur = _BLURS[sigma].on(backend.xp)
    return blur @ (patches.reshape(-1, TILE) @ blur).reshape(patches.shape)
