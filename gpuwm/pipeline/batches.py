"""Encoded pictures in batches, so that a bad one, or a full device, costs the others nothing."""

from __future__ import annotations

import fcntl
import os
import tempfile
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Generic, NamedTuple, TypeVar

from gpuwm import backends
from gpuwm.backends.base import Backend
from gpuwm.errors import GpuwmError, PictureError, describe, own_fault
from gpuwm.images.formats import open_picture
from gpuwm.images.jpeg import baseline_jpegs
from gpuwm.images.picture import Picture

LARGE = 40_000_000  # pixels
_MEMORY_A_TURN = 12 << 30
_MOST_TURNS = 8


@contextmanager
def limit_large_pictures(pixels: int) -> Iterator[None]:
    """Turns are file locks, so they hold across all of a user's jobs on a machine and end with their process."""
    lock = _wait_for_turn() if pixels >= LARGE else None
    try:
        yield
    finally:
        if lock is not None:
            os.close(lock)


def turns() -> int:
    return min(max(round(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / _MEMORY_A_TURN), 1), _MOST_TURNS)


def _wait_for_turn() -> int | None:
    while True:
        for turn in range(turns()):
            path = os.path.join(tempfile.gettempdir(), f"gpuwm-{os.getuid()}-large-{turn}.lock")
            lock = None
            try:
                lock = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600)
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return lock
            except OSError as error:
                if lock is not None:
                    os.close(lock)
                if not isinstance(error, BlockingIOError):  # no locks here; better to go on than to stop
                    return None
        time.sleep(0.05)


_OUT_OF_MEMORY = ("MemoryAllocation", "ALLOC_FAILED", "CUDA_ERROR_OUT_OF_MEMORY")
_DEVICE_CODE = ("cupy", "cuda.", "gpuwm.backends.cuda")
_HEADS_A_PIXEL = 4  # a pixel takes about 7 bytes on its way through a batch, and under 2 in heads
Result = TypeVar("Result")


class Batch(NamedTuple):
    places: list[int]  # among the files
    pictures: list[Picture]
    backend: Backend


class Batches(Generic[Result]):
    """Go through it, and within `working_on` each batch, put a result for each of its places into `results`."""

    def __init__(self, files: Sequence[bytes], backend: Backend, most_pixels: int, on_heads: bool = False) -> None:
        """`on_heads` says that baseline JPEGs will seldom be turned into pixels, so that more of them fit."""
        self.results: dict[int, Result | PictureError] = {}
        self._waiting: list[Batch] = []
        pixels = most_pixels
        for place, picture in enumerate(baseline_jpegs(files)):
            try:
                opened = picture or open_picture(files[place])
            except Exception as error:
                self.results[place] = _blamed_on_file(error)
                continue
            size = opened.shape[0] * opened.shape[1] // (_HEADS_A_PIXEL if picture and on_heads else 1)
            pixels += size
            if pixels > most_pixels:
                self._waiting.insert(0, Batch([], [], backend))
                pixels = size
            self._waiting[0].places.append(place)
            self._waiting[0].pictures.append(opened)

    def __iter__(self) -> Iterator[Batch]:
        while self._waiting:
            yield self._waiting.pop()

    @contextmanager
    def working_on(self, batch: Batch) -> Iterator[None]:
        """A batch that fails comes again in halves, and a picture that is too large for a GPU, on the CPU."""
        places, pictures, backend = batch
        try:
            with limit_large_pictures(sum(picture.shape[0] * picture.shape[1] for picture in pictures)):
                yield
        except Exception as error:
            fault = _blamed_on_file(error)
            middle = len(places) // 2
            if middle:
                halves = slice(middle, None), slice(middle)
                self._waiting += [Batch(places[half], pictures[half], backend) for half in halves]
            elif backend.devices and is_out_of_memory(error):
                self._waiting.append(batch._replace(backend=backends.on_cpu()))
            else:
                self.results[places[0]] = fault
        finally:
            for picture in pictures:
                picture.close()

    def in_order(self) -> list[Result | PictureError]:
        return [self.results[place] for place in range(len(self.results))]


def is_out_of_memory(error: Exception) -> bool:
    """CuPy's pool raises MemoryError, but its driver, runtime, cuFFT and cuBLAS only say so."""
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in _OUT_OF_MEMORY)


def _blamed_on_file(error: Exception) -> PictureError:
    """Decoders raise all manner of things at a damaged file. What arose anywhere else stops the job."""
    if isinstance(error, PictureError):
        return PictureError(str(error), error.temporary, error.cause)  # without the traceback, which holds the pixels
    if is_out_of_memory(error):
        return PictureError("there was not enough memory for it", temporary=True)
    if isinstance(error, GpuwmError):
        raise error
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    # A missing library raises a plain ImportError in the device's code.
    if any(each.startswith(_DEVICE_CODE) for each in (type(error).__module__, *modules)):
        raise GpuwmError(f"the GPU failed: {describe(error)}; see 'gpuwm doctor'") from error
    last_of_ours = [each for each in modules if each.startswith("gpuwm.")][-1]
    if isinstance(error, NameError | ImportError) or not last_of_ours.startswith("gpuwm.images."):
        raise own_fault(error) from error
    return PictureError(f"the file is damaged or of an unsupported kind ({' '.join(describe(error).split())})")
