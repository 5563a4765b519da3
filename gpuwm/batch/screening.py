"""Marking a dataset's pictures, but not those that are data: masks, depth, flow and normal maps, and mattes.

A verdict follows from a picture's bytes, its name and the sources beside it, and so not from how a job is divided.
"""

from __future__ import annotations

import io
from typing import NamedTuple

import numpy as np
from PIL import Image

from gpuwm.batch.gate import large_picture_gate
from gpuwm.datasets import names
from gpuwm.errors import PictureError
from gpuwm.images import inside, limits, sniff
from gpuwm.images.formats import open_picture
from gpuwm.images.likeness import Doubt, Likeness, likeness
from gpuwm.images.picture import Picture
from gpuwm.pipeline.batches import in_batches
from gpuwm.pipeline.embedding import Embedder, Marked

_SELDOM_PHOTOS = ("F", "I")  # Pillow's modes for one channel of floats, or of 32-bit integers


class Request(NamedTuple):
    data: bytes
    source: str
    claimed: str
    guess: bool  # whether it may be taken for data
    jpeg_beside: bool = False  # another JPEG has its stem, so one of the two may be the other's label


class Screened(NamedTuple):
    outcome: Marked | PictureError | None  # None in a dry run, for a picture that would be tried
    data_if_paired: str = ""  # why it is data after all, if a photo of its stem and size lies beside it
    shape: tuple[int, int] = (0, 0)
    inside: int = 0


class Screener:
    def __init__(self, embedder: Embedder, sharing: int, dry: bool) -> None:
        self._embedder, self._sharing, self._dry = embedder, sharing, dry

    def process(self, requests: list[Request]) -> list[Screened | PictureError]:
        def work(indices: list[int], pictures: list[Picture]) -> list[Screened]:
            return self._screened([requests[index] for index in indices], pictures)

        most = self._embedder.backend.batch_pixels(self._sharing)
        results = in_batches([each.data for each in requests], open_picture, work, most, large_picture_gate)
        return [
            _unopened(request, result) if isinstance(result, PictureError) else result
            for request, result in zip(requests, results, strict=True)
        ]

    def _screened(self, requests: list[Request], pictures: list[Picture]) -> list[Screened]:
        results = [_guess(request, picture) for request, picture in zip(requests, pictures, strict=True)]
        tried = [index for index, result in enumerate(results) if result.outcome is None]
        chosen, sources = [pictures[index] for index in tried], [requests[index].source for index in tried]
        outcomes = map(self._foreseen, chosen) if self._dry else self._embedder.mark_pictures(chosen, sources)
        for index, picture, outcome in zip(tried, chosen, outcomes, strict=True):
            if inside.is_end_to_end(picture, sniff.has_picture_name(requests[index].claimed)):
                results[index] = Screened(PictureError("it is pictures laid end to end", cause="container"))
                continue
            count = inside.unmarked_inside(picture)
            if count and isinstance(outcome, Marked) and self._embedder.settings.converts:
                count = inside.unmarked_inside(open_picture(outcome.data))
            results[index] = results[index]._replace(outcome=outcome, inside=count)
        return results

    def _foreseen(self, picture: Picture) -> PictureError | None:
        try:
            self._embedder.check(picture.shape)
        except PictureError as error:
            return PictureError(str(error))
        return None


def _guess(request: Request, picture: Picture) -> Screened:
    if not request.guess:
        return Screened(None)
    word = names.data_word(request.source)
    markers = getattr(picture, "markers", None)
    if markers and not word and not request.jpeg_beside and markers.is_plainly_a_photo():
        return Screened(None)
    lossy = picture.lossy and picture.format != "gif"
    return _verdict(likeness(picture.peek(), lossy), word)._replace(shape=picture.shape)


def _verdict(looks: Likeness, word: str | None) -> Screened:
    named = word is not None and not (looks.grey and word in names.COLOUR_DATA_WORDS)
    why = f"it looks like data: {looks.why}" + (f", and its name says '{word}'" if named else "")
    if looks.doubt <= named:
        return Screened(PictureError(why, cause="data"))
    return Screened(None, why if looks.doubt == named + 1 and looks.doubt < Doubt.NONE else "")


def _unopened(request: Request, error: PictureError) -> Screened | PictureError:
    """What cannot be marked may be data all the same, and must then not be left out: depth in floats, or a PGM mask."""
    if not request.guess or error.temporary:
        return error
    word = names.data_word(request.source)
    try:
        with Image.open(io.BytesIO(request.data), formats=("TIFF", "PPM", "TGA", "JPEG2000")) as image:
            limits.check_shape((image.height, image.width))
            samples = np.asarray(image.convert("RGB") if image.mode in ("P", "1") else image)
            if image.mode in _SELDOM_PHOTOS and (samples.dtype.kind == "f" or samples.min() < 0 or samples.max() >> 16):
                return Screened(
                    PictureError("it looks like data: one channel of floats or wide integers", cause="data")
                )
        verdict = _verdict(likeness(np.atleast_3d(samples)[..., :3], False), word)
        return verdict._replace(outcome=verdict.outcome or error, shape=samples.shape[:2])
    except Exception:  # decoders raise all manner of things at a damaged file
        if word and request.data and sniff.format_of(request.data[: sniff.HEAD_BYTES]) in (None, "tiff"):
            return Screened(PictureError(f"it looks like data: its name says '{word}', and {error}", cause="data"))
        return error
