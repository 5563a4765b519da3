"""Residuals that suit each picture's own textures. backends/reference/texture.py has the method."""

from __future__ import annotations

import numpy as np

from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Plane, Planes
from gpuwm.backends.reference.texture import QUIETEST, TEXTURES, WINDOW, textures_of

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
    textures, values = textures_of(windows), windows.reshape(-1, _VALUES).astype(np.float32) @ _CENTRING
    slopes = np.diff(windows, axis=1)[:, :, 1:] ** 2 + np.diff(windows, axis=2)[:, 1:] ** 2
    values /= np.sqrt(2 * slopes.mean(axis=(1, 2)) + QUIETEST)[:, None]
    sums = np.array([(own := values[textures == texture]).T @ own for texture in range(TEXTURES)], float)
    covariances = sums + _SHARED_WINDOWS * sums.sum(axis=0) / (len(windows) + 1)
    mean_variances = np.trace(covariances, axis1=1, axis2=2)[:, None, None] / _VALUES + 1e-9
    covariances += mean_variances * (_RIDGE * np.eye(_VALUES) + 1 / _VALUES)  # centring left no variance in the mean
    scales = np.exp(np.linalg.slogdet(covariances)[1] / _VALUES)[:, None, None]
    return _CENTRING @ np.linalg.inv(covariances) @ _CENTRING * scales
