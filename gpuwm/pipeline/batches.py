"""Running encoded pictures in batches, so that a bad one, or a full device, costs the others nothing."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

from gpuwm.errors import GpuwmError, PictureError, describe
from gpuwm.images.formats import open_picture
from gpuwm.images.jpeg.baseline import BaselineJpeg, baseline_headers
from gpuwm.images.picture import Picture

_OUT_OF_MEMORY = ("MemoryAllocation", "ALLOC_FAILED", "CUDA_ERROR_OUT_OF_MEMORY")
_DEVICE_CODE = ("cupy", "cuda.", "gpuwm.backends.cuda")
Result = TypeVar("Result")
MemoryLimit = Callable[[int], AbstractContextManager[object]]  # is entered with a batch's count of pixels


def no_memory_limit(pixels: int) -> AbstractContextManager[object]:
    return nullcontext()


def in_batches(
    sources: Sequence[bytes],
    work: Callable[[list[int], list[Picture]], list[Result]],
    most_pixels: int,
    memory_limit: MemoryLimit,
) -> list[Result | PictureError]:
    results: dict[int, Result | PictureError] = {}
    pictures: dict[int, Picture] = {}
    for index, (data, header) in enumerate(zip(sources, baseline_headers(sources), strict=True)):
        try:
            pictures[index] = BaselineJpeg(data, header) if header else open_picture(data)
        except Exception as error:
            results[index] = _blame(error)

    pending = list(_grouped(pictures, most_pixels))[::-1]
    while pending:
        batch = pending.pop()
        try:
            with memory_limit(sum(_pixels(pictures[index]) for index in batch)):
                results.update(zip(batch, work(batch, [pictures[index] for index in batch]), strict=True))
        except Exception as error:  # decoders raise all manner of things at a damaged file
            if is_device_fault(error):
                raise GpuwmError(f"the GPU failed: {describe(error)}; see 'gpuwm doctor'") from error
            if len(batch) > 1:
                pending += [batch[len(batch) // 2 :], batch[: len(batch) // 2]]
            else:
                results[batch[0]] = _blame(error)
        finally:
            for index in batch:
                pictures[index].close()
    return [results[index] for index in range(len(sources))]


def is_out_of_memory(error: Exception) -> bool:
    """CuPy's pool raises MemoryError, but its driver, runtime, cuFFT and cuBLAS only say so."""
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in _OUT_OF_MEMORY)


def is_device_fault(error: Exception) -> bool:
    """Whatever passed through the device's code is one, since a missing library raises a plain ImportError there."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    return any(each.startswith(_DEVICE_CODE) for each in (type(error).__module__, *modules)) and not is_out_of_memory(
        error
    )


def _blame(error: Exception) -> PictureError:
    if isinstance(error, PictureError):
        return PictureError(str(error), error.temporary, error.cause)  # without the traceback, which holds the pixels
    if is_out_of_memory(error):
        return PictureError("there was not enough memory for it", temporary=True)
    return PictureError(f"the file is damaged or of an unsupported kind ({' '.join(describe(error).split())})")


def _pixels(picture: Picture) -> int:
    return picture.shape[0] * picture.shape[1]


def _grouped(pictures: dict[int, Picture], most_pixels: int) -> Iterator[list[int]]:
    batch: list[int] = []
    total = 0
    for index, picture in pictures.items():
        if batch and total + _pixels(picture) > most_pixels:
            yield batch
            batch, total = [], 0
        batch.append(index)
        total += _pixels(picture)
    if batch:
        yield batch
