"""Arrays through the marks, in batches that fit the device, and lists that mix them with other pictures."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from PIL import Image

from gpuwm.arrays import Array
from gpuwm.backends.base import Backend, Stack
from gpuwm.errors import GpuwmWarning, PictureError
from gpuwm.images.formats import PillowImage
from gpuwm.images.tensors import Tensor
from gpuwm.pipeline.batches import is_out_of_memory
from gpuwm.pipeline.embedding import Embedder, Marked
from gpuwm.pipeline.files import FileToMark, mark_files
from gpuwm.pipeline.picture_batch import FileBatch, StackBatch

if TYPE_CHECKING:
    from gpuwm.pipeline.extraction import Extractor
    from gpuwm.pipeline.finding import Finding

Result = TypeVar("Result")
Outcomes = list[Marked | PictureError]


class _Piece(NamedTuple):
    number: int  # of its tensor
    part: slice


def embed_tensors(
    embedder: Embedder, tensors: Sequence[Tensor], names: Sequence[Sequence[str]]
) -> tuple[list[Any], list[Outcomes]]:
    """Return for each tensor its marked copy, and an outcome for each of its pictures."""
    backend = embedder.backend
    levels: list[list[Array]] = [[] for _ in tensors]
    outcomes: list[Outcomes] = [[] for _ in tensors]

    def mark(pieces: list[_Piece], stacks: list[Stack]) -> list[tuple[Array, Outcomes]]:
        batch = StackBatch(backend, stacks)
        by_member = embedder.mark(batch, [name for number, part in pieces for name in names[number][part]])
        marked = [by_member[member] for member in range(len(by_member))]
        for member, outcome in enumerate(marked):
            if isinstance(outcome, PictureError):
                batch.restore(member)
        on_host = tensors[pieces[0].number].device is None
        return list(
            zip(map(backend.hand_over, batch.results) if on_host else batch.results, _cut(marked, pieces), strict=True)
        )

    fit = []
    for number, tensor in enumerate(tensors):
        try:
            embedder.check(tensor.shape)
            fit.append(number)
        except PictureError as error:
            outcomes[number] = [error] * len(tensor)
    for (number, _), (stack, marked) in _in_batches(backend, tensors, fit, Tensor.levels, mark):
        levels[number].append(stack)
        outcomes[number] += marked
    return [tensor.with_levels(parts) for tensor, parts in zip(tensors, levels, strict=True)], outcomes


def extract_tensors(extractor: Extractor, tensors: Sequence[Tensor]) -> list[list[Finding]]:
    def read(pieces: list[_Piece], stacks: list[Stack]) -> list[list[Finding]]:
        return _cut(extractor.read(extractor.backend.stack_luma(stacks)), pieces)

    findings: list[list[Finding]] = [[] for _ in tensors]
    for (number, _), part in _in_batches(extractor.backend, tensors, range(len(tensors)), Tensor.levels_to_read, read):
        findings[number] += part
    return findings


def _in_batches(
    backend: Backend,
    tensors: Sequence[Tensor],
    numbers: Sequence[int],
    levels: Callable[[Tensor, slice], Array],
    work: Callable[[list[_Piece], list[Stack]], list[Result]],
) -> Iterator[tuple[_Piece, Result]]:
    """A batch is of one device, and is halved if it does not fit there."""
    for device in dict.fromkeys(tensors[number].device for number in numbers):
        waiting = [
            _Piece(n, slice(0, len(tensors[n]))) for n in numbers if tensors[n].device == device and len(tensors[n])
        ]
        with _on(backend, device):
            most = backend.batch_pixels() if device is None else backend.resident_pixels()
            while waiting:
                pieces, rest, pixels = _first_batch(tensors, waiting, most)
                try:
                    arrays = [levels(tensors[number], part) for number, part in pieces]
                    arrays = list(map(backend.upload, arrays)) if device is None else arrays
                    results = work(
                        pieces, [Stack(array, tensors[n].planar) for array, (n, _) in zip(arrays, pieces, strict=True)]
                    )
                except Exception as error:
                    if sum(part.stop - part.start for _, part in pieces) == 1 or not is_out_of_memory(error):
                        raise
                    most = pixels // 2
                    continue
                yield from zip(pieces, results, strict=True)
                waiting = rest


def _first_batch(tensors: Sequence[Tensor], waiting: list[_Piece], most: int) -> tuple[list[_Piece], list[_Piece], int]:
    """Return at least one picture, those that are left, and the pixels taken."""
    pixels = 0
    for at, (number, part) in enumerate(waiting):
        size = max(math.prod(tensors[number].shape), 1)
        if (room := max((most - pixels) // size, not at)) < part.stop - part.start:
            cut = part.start + room
            taken = waiting[:at] + [_Piece(number, slice(part.start, cut))] * (room > 0)
            return taken, [_Piece(number, slice(cut, part.stop)), *waiting[at + 1 :]], pixels + room * size
        pixels += size * (part.stop - part.start)
    return waiting, [], pixels


def _cut(items: list[Result], pieces: list[_Piece]) -> list[list[Result]]:
    remaining = iter(items)
    return [[next(remaining) for _ in range(part.start, part.stop)] for _, part in pieces]


def _on(backend: Backend, device: int | None) -> AbstractContextManager[object]:
    return nullcontext() if device is None else backend.xp.cuda.Device(device)


Outcome = Marked | PictureError
_ENCODED = (bytes, bytearray, memoryview)


def embed_list(
    embedder: Embedder, pictures: Sequence[Any], names: Sequence[str], tensor_of: Callable[[Any], Tensor]
) -> tuple[list[Any], list[Outcome]]:
    """Return each picture in its own kind, marked or as it was, and its outcome."""
    encoded, images, arrays = _by_kind(pictures)
    tensors = [tensor_of(pictures[index]) for index in arrays]
    done: dict[int, tuple[Any, Outcome]] = {}
    if encoded:
        labels = (embedder.settings.label,)
        marked = mark_files(embedder, [FileToMark(bytes(pictures[index]), names[index], labels) for index in encoded])
        for index, result in zip(encoded, marked, strict=True):
            given = pictures[index]
            outcome = result.copy(0)
            if result.unmarked_inside and isinstance(outcome, Marked):
                which = f"picture {index}" if len(pictures) > 1 else "the picture"
                text = f"{which} holds {result.unmarked_inside} further frames, pictures or videos, unmarked"
                warnings.warn(text, GpuwmWarning, stacklevel=3)
            if result.is_signed and isinstance(outcome, Marked):
                warnings.warn(
                    f"picture {index} has a C2PA signature, which no longer holds", GpuwmWarning, stacklevel=3
                )
            done[index] = type(given)(outcome.data) if isinstance(outcome, Marked) else given, outcome
    done |= {index: _embed_image(embedder, pictures[index], names[index]) for index in images}
    results, outcomes = embed_tensors(embedder, tensors, [[names[index]] for index in arrays])
    done |= {index: (result, outcome) for index, result, (outcome,) in zip(arrays, results, outcomes, strict=True)}
    return [done[index][0] for index in range(len(pictures))], [done[index][1] for index in range(len(pictures))]


def extract_list(
    extractor: Extractor, pictures: Sequence[Any], tensor_of: Callable[[Any], Tensor]
) -> list[Finding | PictureError]:
    from gpuwm.pipeline.extraction import read_files

    encoded, images, arrays = _by_kind(pictures)
    tensors = [tensor_of(pictures[index]) for index in arrays]
    done = dict(zip(encoded, read_files([extractor], [bytes(pictures[index]) for index in encoded]), strict=True))
    done |= {index: extractor.read_picture(PillowImage(pictures[index])) for index in images}
    done |= {index: each for index, (each,) in zip(arrays, extract_tensors(extractor, tensors), strict=True)}
    return [done[index] for index in range(len(pictures))]


def _embed_image(embedder: Embedder, image: Image.Image, name: str) -> tuple[Image.Image, Outcome]:
    try:
        picture = PillowImage(image)
        embedder.check(picture.shape)
        outcome = embedder.mark(FileBatch(embedder.backend, [picture]), [name])[0]
    except PictureError as error:
        outcome = error
    return picture.result if isinstance(outcome, Marked) else image.copy(), outcome


def _by_kind(pictures: Sequence[Any]) -> tuple[list[int], list[int], list[int]]:
    """Return the places of encoded pictures, of Pillow images, and of all else."""
    kinds: tuple[list[int], list[int], list[int]] = [], [], []
    for index, picture in enumerate(pictures):
        kinds[0 if isinstance(picture, _ENCODED) else 1 if isinstance(picture, Image.Image) else 2].append(index)
    return kinds
