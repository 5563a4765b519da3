"""Lists that mix encoded pictures, Pillow images and arrays. Each kind goes through the marks as one batch."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from PIL import Image

from gpuwm.errors import GpuwmWarning, PictureError
from gpuwm.images.pillow_images import PillowImage
from gpuwm.images.tensors import Tensor
from gpuwm.pipeline.arrays import embed_tensors, extract_tensors
from gpuwm.pipeline.embedding import Embedder, Marked
from gpuwm.pipeline.files import FileToMark, mark_files
from gpuwm.pipeline.picture_batch import FileBatch

if TYPE_CHECKING:
    from gpuwm.pipeline.extraction import Extractor
    from gpuwm.pipeline.finding import Finding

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
            given, outcome = pictures[index], result.copy(0)
            if result.unmarked_inside and isinstance(outcome, Marked):
                which = f"picture {index}" if len(pictures) > 1 else "the picture"
                text = f"{which} holds {result.unmarked_inside} further frames, pictures or videos, unmarked"
                warnings.warn(text, GpuwmWarning, stacklevel=3)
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
