"""Marking encoded files. `Watermarker`, `embed`, `eval` and `bench` all come through `mark_files`."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image

from gpuwm import causes
from gpuwm.backends.jpeg import Purpose
from gpuwm.errors import PictureError
from gpuwm.images import inside, limits, sniff
from gpuwm.images.annotations import Appearance, Certainty, appearance_of
from gpuwm.images.formats import open_picture
from gpuwm.images.picture import Picture
from gpuwm.pipeline.batches import Batches
from gpuwm.pipeline.embedding import Embedder, KnownFacts, Marked
from gpuwm.pipeline.jpeg_batch import file_batch

# Holding back a dataset's annotations: masks, depth, flow and normal maps, and mattes. A verdict follows from a
# picture's bytes, its name and the sources beside it, and so not from how a job is divided.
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
        is_annotation = name_tells
        is_one_if_paired = True
    elif appearance.certainty is Certainty.POSSIBLE:
        is_annotation = False
        is_one_if_paired = name_tells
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


class FileToMark(NamedTuple):
    data: bytes
    name: str  # which its IDs come from
    labels: Sequence[str]  # it gets a copy for each. With none, it is only looked at
    clues: Clues | None = None  # without them, it is marked whatever it looks like


class FileResult(NamedTuple):
    screened: Screened  # a refusal holds for every recipient
    copies: Sequence[Marked | PictureError] = ()
    unmarked_inside: int = 0  # further frames, pictures or videos
    is_signed: bool = False  # and marking breaks that

    def copy(self, number: int) -> Marked | PictureError:
        return self.screened.refusal or self.copies[number]


def mark_files(embedder: Embedder, files: Sequence[FileToMark], streams: int = 1) -> list[FileResult]:
    """Each file is decoded once for all its recipients. `streams` says how many such calls share the device."""
    backend = embedder.backend
    on_heads = not embedder.settings.payload and not embedder.settings.converts
    batches: Batches[FileResult] = Batches(
        [file.data for file in files], backend, backend.batch_pixels(streams), on_heads
    )
    for batch in batches:
        with batches.working_on(batch):
            results = _mark_batch(embedder.on(batch.backend), [files[place] for place in batch.places], batch.pictures)
            batches.results.update(zip(batch.places, results, strict=True))
    return [
        FileResult(screened_unopened(file.data, file.clues, result)) if isinstance(result, PictureError) else result
        for file, result in zip(files, batches.in_order(), strict=True)
    ]


def _mark_batch(embedder: Embedder, files: list[FileToMark], pictures: list[Picture]) -> list[FileResult]:
    verdicts = [
        screened(picture, file.clues, embedder.is_small(picture.shape))
        for file, picture in zip(files, pictures, strict=True)
    ]
    tried = [place for place, verdict in enumerate(verdicts) if not verdict.refusal]
    copies: dict[int, list[Marked | PictureError]] = {}
    for place in tried:
        try:
            embedder.check(pictures[place].shape)
            if files[place].labels:
                copies[place] = []
        except PictureError as error:
            verdicts[place] = verdicts[place]._replace(refusal=PictureError(str(error)))
    if copies:
        chosen = [_prepared(embedder, pictures[place], len(files[place].labels)) for place in copies]
        _mark_copies(embedder, [files[place] for place in copies], chosen, list(copies.values()))

    results = [FileResult(verdict, copies.get(place, ())) for place, verdict in enumerate(verdicts)]
    for place in tried:
        if not pictures[place].is_bare():
            results[place] = _with_further_pictures(embedder, files[place], pictures[place], results[place])
    return results


def _prepared(embedder: Embedder, picture: Picture, recipients: int) -> Picture:
    if embedder.settings.converts:
        from gpuwm.images.convert import converted  # it loads every codec

        picture = converted(picture, embedder.settings.format, embedder.settings.quality)
    picture.is_reused = recipients > 1
    return picture


def _mark_copies(
    embedder: Embedder, files: list[FileToMark], pictures: list[Picture], copies: list[list[Marked | PictureError]]
) -> None:
    """Add to each file's list of copies: for all first labels, then for all second ones, and so on."""
    names = [file.name for file in files]
    known = KnownFacts()
    purpose = Purpose.PIXELS if embedder.settings.payload else Purpose.HEADS
    with file_batch(embedder.backend, pictures, purpose) as batch:
        for turn in range(max(len(file.labels) for file in files)):
            labels = {member: file.labels[turn] for member, file in enumerate(files) if turn < len(file.labels)}
            for member, outcome in embedder.mark(batch, names, labels, known).items():
                copies[member].append(outcome)


def _with_further_pictures(embedder: Embedder, file: FileToMark, picture: Picture, result: FileResult) -> FileResult:
    if file.clues and inside.is_end_to_end(picture, file.clues.has_picture_name):
        return FileResult(Screened(PictureError("it is pictures laid end to end", cause=causes.CONTAINER)))
    count = inside.unmarked_inside(picture)
    is_signed = inside.is_signed(picture)
    copies = result.copies
    if count and (thumbnails := inside.smaller_thumbnails(picture)):
        count = inside.unmarked_inside(open_picture(inside.with_exchanged(file.data, thumbnails)))
        copies = [
            each._replace(data=inside.with_exchanged(each.data, thumbnails)) if isinstance(each, Marked) else each
            for each in copies
        ]
    marked = next((copy for copy in copies if isinstance(copy, Marked)), None)
    if (count or is_signed) and marked and embedder.settings.converts:
        converted = open_picture(marked.data)
        count, is_signed = inside.unmarked_inside(converted), inside.is_signed(converted)
    return FileResult(result.screened, copies, count, is_signed)
