"""A batch of JPEGs from bytes to bytes, and each stage of the JPEG codec in that."""

from __future__ import annotations

import importlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from gpuwm.backends.base import Backend, wall_clock
from gpuwm.backends.cuda_jpeg import decoded_jpegs
from gpuwm.backends.jpeg import JpegLibrary, Purpose, jpeg_library
from gpuwm.measure.bench.workload import Row, Workload, row
from gpuwm.measure.timing import Timing, timed

_PIXELS_ON_GPU, _PIXELS_ON_CPU = 32_000_000, 4_000_000


def measure(load: Workload, present: Sequence[Backend]) -> Iterator[Row]:
    library = jpeg_library(None)
    if isinstance(library, str):
        return
    for backend in present:
        if backend.name != "numpy":  # its JPEG stage is that of native
            yield from _of_backend(load, backend, library)


def _of_backend(load: Workload, backend: Backend, library: JpegLibrary) -> Iterator[Row]:
    pairs = zip(load.jpegs, library.read_headers(load.jpegs), strict=True)
    taken = [(file, header) for file, header in pairs if header and header.fits_device]
    if not taken:
        return
    mean_pixels = sum(header.height * header.width for _, header in taken) // len(taken)
    count = max((_PIXELS_ON_GPU if backend.devices else _PIXELS_ON_CPU) // mean_pixels, 1)
    files, headers = map(list, zip(*itertools.islice(itertools.cycle(taken), count), strict=True))
    pixels = sum(header.height * header.width for header in headers)

    def result(who: str, work: str, timing: Timing, correct: bool | None = None) -> Row:
        return row(who, work, timing, pixels, correct, files=count, files_a_second=round(count / timing.seconds, 1))

    decoded = partial(decoded_jpegs, backend, files, [(header.height, header.width) for header in headers], headers)

    def decode(purpose: Purpose) -> None:
        with decoded(purpose):
            pass

    def stage(name: str, work: Callable[[], object]) -> Row:
        return result(backend.name, name, timed(work, load.budget, backend.stopwatch))

    embed = partial(load.marker(backend.name).embed, files, unmarked="copy")
    is_correct = embed()[:2] == load.marker("numpy").embed(files[:2], unmarked="copy")
    yield result(backend.name, "embed ID", timed(embed, load.budget, wall_clock), is_correct)
    yield stage("read headers", partial(library.read_headers, files))
    yield stage("decode and render", partial(decode, Purpose.READING))
    yield stage("decode to coefficients", partial(decode, Purpose.HEADS))
    with decoded(Purpose.HEADS) as ((jpegs, rows), *_):
        members = [member for member in rows.values() if jpegs.has_heads[member]]
        jpegs.set_heads(members, jpegs.heads.planes.data)
        yield stage("encode", partial(jpegs.encode, members, optimise=False))
    if backend.devices and (resave := _nvjpeg_resave(files)):
        yield result("nvJPEG", "re-save", timed(resave, load.budget, wall_clock))


def _nvjpeg_resave(files: Sequence[bytes]) -> Callable[[], Any] | None:
    """Return None unless torchvision is there, and codes lists of JPEGs on the GPU, as it does from 0.19."""
    try:
        torch, codecs = importlib.import_module("torch"), importlib.import_module("torchvision.io")
        tensors = [torch.frombuffer(bytearray(file), dtype=torch.uint8) for file in files]

        def resave() -> list[Any]:
            pictures = codecs.decode_jpeg(tensors, mode=codecs.ImageReadMode.RGB, device="cuda")
            return [encoded.cpu() for encoded in codecs.encode_jpeg(pictures, quality=90)]

        resave()
    except Exception:  # a missing or older package, or one built without nvJPEG
        return None
    return resave
