"""Lists that mix encoded pictures, Pillow images and arrays. Each kind goes through the marks as one batch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from PIL import Image

from gpuwm.errors import PictureError
from gpuwm.images.pillow_images import PillowImage
from gpuwm.images.tensors import Tensor
from gpuwm.pipeline.arrays import embed_tensors, extract_tensors
from gpuwm.pipeline.embedding import Embedder, Marked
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
        marked = embedder.mark_files([bytes(pictures[i]) for i in encoded], [names[i] for i in encoded])
        for index, outcome in zip(encoded, marked, strict=True):
            given = pictures[index]
            done[index] = type(given)(outcome.data) if isinstance(outcome, Marked) else given, outcome
    done |= {index: _embed_image(embedder, pictures[index], names[index]) for index in images}
    results, outcomes = embed_tensors(embedder, tensors, [[names[index]] for index in arrays])
    done |= {index: (result, outcome) for index, result, (outcome,) in zip(arrays, results, outcomes, strict=True)}
    return [done[index][0] for index in range(len(pictures))], [done[index][1] for index in range(len(pictures))]


def extract_list(
    extractor: Extractor, pictures: Sequence[Any], tensor_of: Callable[[Any], Tensor]
) -> list[Finding | PictureError]:
    encoded, images, arrays = _by_kind(pictures)
    tensors = [tensor_of(pictures[index]) for index in arrays]
    done = dict(zip(encoded, extractor.read_files([bytes(pictures[index]) for index in encoded]), strict=True))
    done |= {index: extractor.read_picture(PillowImage(pictures[index])) for index in images}
    done |= {index: each for index, (each,) in zip(arrays, extract_tensors(extractor, tensors), strict=True)}
    return [done[index] for index in range(len(pictures))]


def _embed_image(embedder: Embedder, image: Image.Image, name: str) -> tuple[Image.Image, Outcome]:
    try:
        picture = PillowImage(image)
        embedder.check(picture.shape)
        (outcome,) = embedder.mark(FileBatch(embedder.backend, [picture]), [name])
    except PictureError as error:
        outcome = error
    return picture.result if isinstance(outcome, Marked) else image.copy(), outcome


def _by_kind(pictures: Sequence[Any]) -> tuple[list[int], list[int], list[int]]:
    """Return the places of encoded pictures, of Pillow images, and of all else."""
    kinds: tuple[list[int], list[int], list[int]] = [], [], []
    for index, picture in enumerate(pictures):
        kinds[0 if isinstance(picture, _ENCODED) else 1 if isinstance(picture, Image.Image) else 2].append(index)
    return kinds
