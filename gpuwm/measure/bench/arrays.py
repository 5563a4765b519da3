"""Embedding and reading RGB arrays through the public object, by picture size and batch size."""

from __future__ import annotations

import importlib.util
from collections.abc import Iterator, Sequence
from functools import cache, partial

import numpy as np

from gpuwm.backends.base import Backend
from gpuwm.measure.bench.workload import MARKS, Row, Workload, row
from gpuwm.measure.timing import timed

PEER = "dwtDct"
_CHECKED = 2  # pictures of each batch that numpy does too


def measure(load: Workload, present: Sequence[Backend]) -> Iterator[Row]:
    @cache
    def expected(mark: str, side: int) -> np.ndarray:
        return load.marker("numpy", mark).embed(load.stack(side, _CHECKED), unmarked="copy")

    for backend in present:
        for side, count in _sizes(backend, load.quick):
            stack = load.stack(side, count)
            for mark in MARKS:
                marker = load.marker(backend.name, mark)
                marked = marker.embed(stack, unmarked="copy")
                same = np.array_equal(marked[:_CHECKED], expected(mark, side)[:count])
                read = [bool(found) for found in marker.extract(marked)] == (marked != stack).any(
                    axis=(1, 2, 3)
                ).tolist()
                works = (
                    (f"embed {mark}", partial(marker.embed, unmarked="copy"), stack, same),
                    (f"read {mark}", marker.extract, marked, read),
                )
                for work, call, pictures, correct in works:
                    inputs = {"host": pictures} | ({"device": backend.upload(pictures)} if backend.devices else {})
                    for place, given in inputs.items():
                        timing = timed(partial(call, given), load.budget, backend.stopwatch, warm=place == "host")
                        yield row(
                            backend.name, work, timing, count * side**2, correct, side=side, batch=count, data=place
                        )
    if not load.quick and importlib.util.find_spec("imwatermark"):
        yield _peer(load)


def _sizes(backend: Backend, quick: bool) -> list[tuple[int, int]]:
    """Sides and batch sizes."""
    if backend.devices:
        return [(512, 1), (512, 64), (2048, 8)] + ([] if quick else [(256, 512), (512, 8), (512, 256), (1024, 64)])
    return [(256, 8), (512, 1), (512, 4), (1024, 1)] if quick else [(256, 32), (512, 1), (512, 8), (1024, 2), (2048, 1)]


def _peer(load: Workload) -> Row:
    """The method of the invisible-watermark package, if the user has installed that."""
    importlib.import_module("cv2").setNumThreads(1)
    encoder, stack = importlib.import_module("imwatermark").WatermarkEncoder(), load.stack(512, 8)
    encoder.set_watermark("bytes", bytes(range(8)))
    timing = timed(lambda: [encoder.encode(picture, PEER) for picture in stack], load.budget)
    return row(PEER, "embed ID", timing, stack[..., 0].size, None, side=512, batch=len(stack), data="host")
