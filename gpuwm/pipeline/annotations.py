"""Holding back a dataset's annotations: masks, depth, flow and normal maps, and mattes.

A verdict follows from a picture's bytes, its name and the sources beside it, and so not from how a job is divided.
"""

from __future__ import annotations

import io
from typing import NamedTuple

import numpy as np
from PIL import Image

from gpuwm import causes
from gpuwm.errors import PictureError
from gpuwm.images import limits, sniff
from gpuwm.images.annotations import Appearance, Certainty, appearance_of
from gpuwm.images.formats import open_picture
from gpuwm.images.picture import Picture

_SEEMS = "it seems to be an annotation"
_SELDOM_PHOTOS = ("F", "I")  # Pillow's modes for one channel of floats, or of 32-bit integers


class Clues(NamedTuple):
    """What a picture's place in a dataset says of it."""

    may_be_annotation: bool = True  # unless the user has named it
    word: str | None = None  # in its path, that suggests an annotation
    word_needs_colour: bool = False  # among grey pictures, `normal` is a class
    jpeg_beside: bool = False  # another JPEG has its stem, so one of the two may be the other's annotation
    has_picture_name: bool = True


class Screened(NamedTuple):
    refusal: PictureError | None = None
    annotation_if_paired: str = ""  # why it is one after all, if a photo of its stem and size lies beside it
    shape: tuple[int, int] = (0, 0)


PHOTO = Screened()


def screened(picture: Picture, clues: Clues | None, is_small: bool = False) -> Screened:
    if clues is None or not clues.may_be_annotation:
        return PHOTO
    if is_small and picture.has_transparency():
        return Screened(PictureError("it seems to be an icon: small, with transparent parts", cause=causes.ANNOTATION))
    if not clues.word and not clues.jpeg_beside and picture.is_plainly_a_photo():
        return PHOTO
    lossy = picture.lossy and picture.format != "gif"
    return _verdict(appearance_of(picture.peek(), lossy), clues)._replace(shape=picture.shape)


def seems_an_annotation(data: bytes, clues: Clues) -> bool:
    """Judge by one picture and its name. One that may be an annotation and is named so is taken for one."""
    try:
        refusal, if_paired, _ = screened(open_picture(data), clues)
    except Exception as error:  # decoders raise all manner of things at a damaged file
        refusal, if_paired, _ = screened_unopened(data, clues, PictureError(str(error)))
    return bool((refusal and refusal.cause == causes.ANNOTATION) or (if_paired and clues.word))


def _verdict(appearance: Appearance, clues: Clues) -> Screened:
    """There are two clues besides the pixels: a telling name, and a photo of the same stem and size nearby."""
    name_tells = clues.word is not None and not (appearance.grey and clues.word_needs_colour)
    reason = f"{_SEEMS}: {appearance.why}" + (f", and its name says '{clues.word}'" if name_tells else "")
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


def screened_unopened(data: bytes, clues: Clues | None, error: PictureError) -> Screened:
    """What cannot be marked may be an annotation, and must then not be left out: depth in floats, or a PGM mask."""
    if clues is None or not clues.may_be_annotation or error.temporary:
        return Screened(error)
    word = clues.word
    try:
        with Image.open(io.BytesIO(data), formats=("TIFF", "PPM", "TGA", "JPEG2000")) as image:
            limits.check_shape((image.height, image.width))
            samples = np.asarray(image.convert("RGB") if image.mode in ("P", "1") else image)
            if image.mode in _SELDOM_PHOTOS and (samples.dtype.kind == "f" or samples.min() < 0 or samples.max() >> 16):
                return Screened(
                    PictureError(f"{_SEEMS}: one channel of floats or wide integers", cause=causes.ANNOTATION)
                )
        verdict = _verdict(appearance_of(np.atleast_3d(samples)[..., :3], False), clues)
        return verdict._replace(refusal=verdict.refusal or error, shape=samples.shape[:2])
    except Exception:  # decoders raise all manner of things at a damaged file
        if word and data and sniff.format_of(data[: sniff.HEAD_BYTES]) in (None, "tiff"):
            return Screened(PictureError(f"{_SEEMS}: its name says '{word}', and {error}", cause=causes.ANNOTATION))
        return Screened(error)
