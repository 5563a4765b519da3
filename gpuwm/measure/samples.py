"""Pictures to measure on: a few from a dataset, the same ones every time, or made-up landscapes."""

from __future__ import annotations

import hashlib
import heapq
import importlib.resources
import importlib.util
import itertools
import os
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from PIL import Image

from gpuwm.backends.planes import Shape
from gpuwm.datasets.container_kinds import has_container_name
from gpuwm.datasets.contents.classify import loose_content, pictures_in
from gpuwm.datasets.stores.locations import open_source
from gpuwm.datasets.stores.store import Entry, Store
from gpuwm.errors import GpuwmError
from gpuwm.images import sniff
from gpuwm.images.picture import saved
from gpuwm.jobs.embed.rewrite import clues_of
from gpuwm.pipeline.files import seems_an_annotation

_HOSTS = ("astronaut.png", "brick.png", "camera.png", "ihc.png", "moon.png")
_SPARE = 200  # files to look at beyond the count, since some will prove to be no pictures


class Sample(NamedTuple):
    name: str
    data: bytes


def sample(source: str | os.PathLike[str], count: int) -> list[Sample]:
    opened = open_source(source)
    store = opened.store
    entries = heapq.nsmallest(4 * count + _SPARE, opened.entries(), key=_rank)
    named = sum(not _rank(entry)[0] for entry in entries)
    from_a_shard = -(-count // max(named, 1))
    found = (
        each
        for entry in entries
        for each in itertools.islice(
            _pictures(store, entry, entry != opened.single or has_container_name(entry.name)), from_a_shard
        )
    )
    if not (samples := sorted(itertools.islice(found, count))):
        raise GpuwmError(f"{os.fspath(source)}: no pictures there")
    return samples


def standard_hosts() -> list[Sample]:
    """Return the pictures of 512x512 that come with scikit-image, or made-up ones if that is not installed."""
    if importlib.util.find_spec("skimage") is None:
        return [Sample(f"scene{seed}.png", saved(scene(seed, (512, 512)), "PNG")) for seed in range(len(_HOSTS))]
    folder = importlib.resources.files("skimage") / "data"
    return [Sample(name, (folder / name).read_bytes()) for name in _HOSTS]


def _rank(entry: Entry) -> tuple[bool, bytes]:
    likely = sniff.has_picture_name(entry.name) or has_container_name(entry.name)
    return not likely, hashlib.sha256(entry.name.encode(errors="surrogatepass")).digest()


def _pictures(store: Store, entry: Entry, skip_annotations: bool) -> Iterator[Sample]:
    pictures = pictures_in(entry.name, loose_content(store, entry))
    found = (Sample(name, content) for name, content in pictures if isinstance(content, bytes))
    return (
        each
        for each in found
        if not skip_annotations or not seems_an_annotation(each.data, clues_of(each.name, each.name))
    )


_SKIES = (  # the zenith and the horizon
    ((58, 112, 196), (205, 224, 238)),
    ((52, 66, 128), (250, 182, 122)),
    ((104, 142, 178), (232, 226, 206)),
)
_GROUNDS = ((104, 108, 128), (92, 96, 88), (58, 92, 56), (104, 126, 52))  # from far to near


def scene(seed: int, shape: Shape = (480, 640)) -> Image.Image:
    random = np.random.default_rng(seed)
    height, width = shape
    depth = np.linspace(0, 1, height, dtype=np.float32)[:, None, None]
    zenith, horizon = np.array(_SKIES[seed % len(_SKIES)], np.float32)
    picture = zenith + (horizon - zenith) * np.minimum(depth * 2.2, 1)
    cloud = np.clip(_fractal(random, shape, 0.55, stretch=3)[..., None] * 0.5 - 0.1, 0, 0.9)
    picture = picture + (248 - picture) * cloud
    for layer, colour in enumerate(_GROUNDS):
        nearness = (layer + 1) / len(_GROUNDS)
        ridge = 0.36 + 0.135 * layer + (0.075 - 0.015 * layer) * _fractal(random, (1, width), 0.52)[..., None]
        relief = _fractal(random, shape, 0.72 + 0.22 * nearness)[..., None]
        tint = _fractal(random, shape, 0.7)[..., None] * np.array([12, 3, -4], np.float32)
        ground = (np.array(colour, np.float32) + tint * nearness) * (1 + (0.12 + 0.2 * nearness) * relief)
        ground += (horizon - ground) * 0.5 * (1 - nearness) ** 1.5
        picture += (ground - picture) * np.clip((depth - ridge) * height, 0, 1)
    picture += random.standard_normal((height, width, 1), np.float32)
    return Image.fromarray(picture.clip(0, 255).astype(np.uint8))


def _fractal(random: np.random.Generator, shape: Shape, roughness: float, stretch: int = 1) -> np.ndarray:
    """Noise of unit variance, in which each finer octave has `roughness` times the amplitude."""
    total = np.zeros((1, 1), np.float32)
    cells = 3
    amplitude = 1.0
    while cells < 2 * shape[1]:
        size = (min(cells, shape[1]), min(max(cells * stretch * shape[0] // shape[1], 1), shape[0]))
        total = np.asarray(Image.fromarray(total).resize(size, Image.Resampling.BICUBIC))
        total = total + np.float32(amplitude) * random.standard_normal(total.shape, np.float32)
        cells = 2 * cells
        amplitude = amplitude * roughness
    total = np.asarray(Image.fromarray(total).resize(shape[::-1], Image.Resampling.BICUBIC))
    return (total - total.mean()) / total.std()
