"""Which backend `auto` takes for files. A slow or busy GPU may lose to the CPU."""

from __future__ import annotations

from functools import cache, partial
from typing import NamedTuple

import numpy as np
from PIL import Image

from gpuwm import backends
from gpuwm.backends.base import Backend, wall_clock
from gpuwm.images.picture import saved
from gpuwm.keys import Key
from gpuwm.marks.message.scheme import Scheme
from gpuwm.pipeline.embedding import Embedder
from gpuwm.pipeline.settings import AUTO, Settings

_PICTURES, _ROUNDS = 96, 2  # a worker's batch on a GPU; in a smaller one, launches would count for too much


class BackendChoice(NamedTuple):
    backend: Backend
    reason: str = ""  # if there was a choice


@cache
def for_files() -> BackendChoice:
    device, cpu = backends.select(), backends.on_cpu()
    if device is cpu:
        return BackendChoice(cpu)
    clouds = Image.fromarray(np.random.default_rng(0).integers(40, 216, (24, 32, 3), np.uint8))
    files = [saved(clouds.resize((512, 384), Image.Resampling.BICUBIC), "JPEG", quality=88)] * _PICTURES
    settings = Settings(AUTO, "", None, Scheme(), 1.0, "keep", None)
    embedders = [Embedder(Key.public(), settings, each) for each in (device, cpu)]
    rounds = [
        [wall_clock(partial(each.mark_files, files, [""] * _PICTURES)) for each in embedders] for _ in range(_ROUNDS)
    ]
    on_device, on_cpu = 1000 * np.min(rounds, axis=0) / _PICTURES
    best = device if on_device < on_cpu else cpu
    times = f"{on_device:.2f} ms on {device.name} and {on_cpu:.2f} ms on {cpu.name}"
    return BackendChoice(best, f"Using {best.name}: a small JPEG took {times}.")
