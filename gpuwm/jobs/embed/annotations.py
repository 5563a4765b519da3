"""Marking a dataset's pictures, but not annotations: masks, depth, flow and normal maps, and mattes.

A verdict follows from a picture's bytes, its name and the sources beside it, and so not from how a job is divided.
"""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image

from gpuwm import causes
from gpuwm.datasets import names
from gpuwm.errors import PictureError
from gpuwm.execution.memory_limit import limit_large_pictures
from gpuwm.images import inside, limits, sniff
from gpuwm.images.annotations import Appearance, Certainty, appearance_of
from gpuwm.images.formats import open_picture
from gpuwm.images.picture import Picture
from gpuwm.pipeline.batches import in_batches
from gpuwm.pipeline.embedding import Embedder, Marked, MarkNotHeld

_SEEMS = "it seems to be an annotation"
_SELDOM_PHOTOS = ("F", "I")  # Pillow's modes for one channel of floats, or of 32-bit integers


class Request(NamedTuple):
    data: bytes
    source: str
    claimed: str
    may_be_annotation: bool
    jpeg_beside: bool = False  # another JPEG has its stem, so one of the two may be the other's annotation
    copies: tuple[int, ...] = (0,)  # the numbers of those to mark it for


class Screened(NamedTuple):
    outcome: Marked | PictureError | None  # None in a dry run, for a picture that would be tried
    annotation_if_paired: str = ""  # why it is one after all, if a photo of its stem and size lies beside it
    shape: tuple[int, int] = (0, 0)
    unmarked_inside: int = 0


class Screener:
    def __init__(self, embedders: Sequence[Embedder], sharing: int, dry: bool) -> None:
        """There is an embedder for each copy."""
        self._embedders, self._embedder, self._sharing, self._dry = embedders, embedders[0], sharing, dry

    def process(self, requests: list[Request]) -> list[list[Screened] | PictureError]:
        """Return for each request what became of it in each of its copies. All requests are for the same copies."""

        def work(indices: list[int], pictures: list[Picture]) -> list[list[Screened]]:
            return self._screened([requests[index] for index in indices], pictures)

        most = self._embedder.backend.batch_pixels(self._sharing)
        results = in_batches([each.data for each in requests], work, most, limit_large_pictures)
        return [
            [_unopened(request, result)] * len(request.copies) if isinstance(result, PictureError) else result
            for request, result in zip(requests, results, strict=True)
        ]

    def _screened(self, requests: list[Request], pictures: list[Picture]) -> list[list[Screened]]:
        verdicts = [_screen(request, picture) for request, picture in zip(requests, pictures, strict=True)]
        tried = [index for index, verdict in enumerate(verdicts) if verdict.outcome is None]
        chosen, sources = [pictures[index] for index in tried], [requests[index].source for index in tried]
        first, *others = embedders = [self._embedders[copy] for copy in requests[0].copies]
        copies: Sequence[Sequence[Marked | PictureError | None]]
        if self._dry:
            copies = [list(map(self._foreseen, chosen))] * len(embedders)
        else:
            copies = first.mark_copies(chosen, sources, others)
        results = [[verdict] * len(embedders) for verdict in verdicts]
        for index, picture, outcomes in zip(tried, chosen, zip(*copies, strict=True), strict=True):
            if inside.is_end_to_end(picture, sniff.has_picture_name(requests[index].claimed)):
                error = PictureError("it is pictures laid end to end", cause=causes.CONTAINER)
                results[index] = [Screened(error)] * len(embedders)
            else:
                verdict = verdicts[index]._replace(unmarked_inside=inside.unmarked_inside(picture))
                results[index] = [self._with_outcome(verdict, outcome) for outcome in outcomes]
        return results

    def _with_outcome(self, verdict: Screened, outcome: Marked | PictureError | None) -> Screened:
        if isinstance(outcome, MarkNotHeld):  # a destination keeps the settings that it was begun with
            outcome = PictureError(f"{outcome}, with a new destination")
        if verdict.unmarked_inside and isinstance(outcome, Marked) and self._embedder.settings.converts:
            verdict = verdict._replace(unmarked_inside=inside.unmarked_inside(open_picture(outcome.data)))
        return verdict._replace(outcome=outcome)

    def _foreseen(self, picture: Picture) -> PictureError | None:
        try:
            self._embedder.check(picture.shape)
        except PictureError as error:
            return PictureError(str(error))
        return None


def seems_an_annotation(data: bytes, source: str) -> bool:
    """Judge by one picture and its name. One that may be an annotation and is named so is taken for one."""
    request = Request(data, source, source, may_be_annotation=True)
    try:
        outcome, if_paired, *_ = _screen(request, open_picture(data))
    except Exception as error:  # decoders raise all manner of things at a damaged file
        outcome, if_paired, *_ = _unopened(request, PictureError(str(error)))
    is_sure = isinstance(outcome, PictureError) and outcome.cause == causes.ANNOTATION
    return is_sure or bool(if_paired and names.annotation_word(source))


def _screen(request: Request, picture: Picture) -> Screened:
    if not request.may_be_annotation:
        return Screened(None)
    word = names.annotation_word(request.source)
    if not word and not request.jpeg_beside and picture.is_plainly_a_photo():
        return Screened(None)
    lossy = picture.lossy and picture.format != "gif"
    return _verdict(appearance_of(picture.peek(), lossy), word)._replace(shape=picture.shape)


def _verdict(appearance: Appearance, word: str | None) -> Screened:
    """There are two clues besides the pixels: a telling name, and a photo of the same stem and size nearby."""
    name_tells = word is not None and not (appearance.grey and word in names.COLOUR_ANNOTATION_WORDS)
    reason = f"{_SEEMS}: {appearance.why}" + (f", and its name says '{word}'" if name_tells else "")
    if appearance.certainty is Certainty.SURE:
        is_annotation, is_one_if_paired = True, True
    elif appearance.certainty is Certainty.LIKELY:
        is_annotation, is_one_if_paired = name_tells, True
    elif appearance.certainty is Certainty.POSSIBLE:
        is_annotation, is_one_if_paired = False, name_tells
    else:
        is_annotation, is_one_if_paired = False, False
    if is_annotation:
        return Screened(PictureError(reason, cause=causes.ANNOTATION))
    return Screened(None, annotation_if_paired=reason if is_one_if_paired else "")


def _unopened(request: Request, error: PictureError) -> Screened:
    """What cannot be marked may be an annotation, and must then not be left out: depth in floats, or a PGM mask."""
    if not request.may_be_annotation or error.temporary:
        return Screened(error)
    word = names.annotation_word(request.source)
    try:
        with Image.open(io.BytesIO(request.data), formats=("TIFF", "PPM", "TGA", "JPEG2000")) as image:
            limits.check_shape((image.height, image.width))
            samples = np.asarray(image.convert("RGB") if image.mode in ("P", "1") else image)
            if image.mode in _SELDOM_PHOTOS and (samples.dtype.kind == "f" or samples.min() < 0 or samples.max() >> 16):
                return Screened(
                    PictureError(f"{_SEEMS}: one channel of floats or wide integers", cause=causes.ANNOTATION)
                )
        verdict = _verdict(appearance_of(np.atleast_3d(samples)[..., :3], False), word)
        return verdict._replace(outcome=verdict.outcome or error, shape=samples.shape[:2])
    except Exception:  # decoders raise all manner of things at a damaged file
        if word and request.data and sniff.format_of(request.data[: sniff.HEAD_BYTES]) in (None, "tiff"):
            return Screened(PictureError(f"{_SEEMS}: its name says '{word}', and {error}", cause=causes.ANNOTATION))
        return Screened(error)
