"""Marking encoded files. `Watermarker`, `embed`, `eval` and `bench` all come through `mark_files`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from gpuwm import causes
from gpuwm.backends.jpeg import Purpose
from gpuwm.errors import PictureError
from gpuwm.images import inside
from gpuwm.images.formats import open_picture
from gpuwm.images.picture import Picture
from gpuwm.pipeline.annotations import Clues, Screened, screened, screened_unopened
from gpuwm.pipeline.batches import Batches
from gpuwm.pipeline.embedding import Embedder, KnownFacts, Marked
from gpuwm.pipeline.jpeg_batch import file_batch


class FileToMark(NamedTuple):
    data: bytes
    name: str  # which its IDs come from
    labels: Sequence[str]  # it gets a copy for each. With none, it is only looked at
    clues: Clues | None = None  # without them, it is marked whatever it looks like


class FileResult(NamedTuple):
    screened: Screened  # a refusal holds for every recipient
    copies: Sequence[Marked | PictureError] = ()
    unmarked_inside: int = 0  # further frames, pictures or videos

    def copy(self, number: int) -> Marked | PictureError:
        return self.screened.refusal or self.copies[number]


def mark_files(embedder: Embedder, files: Sequence[FileToMark], streams: int = 1) -> list[FileResult]:
    """Each file is decoded once for all its recipients. `streams` says how many such calls share the device."""
    backend = embedder.backend
    on_heads = not embedder.settings.payload and not embedder.settings.converts
    batches = Batches[FileResult]([file.data for file in files], backend, backend.batch_pixels(streams), on_heads)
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
    names, known = [file.name for file in files], KnownFacts()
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
    marked = next((copy for copy in result.copies if isinstance(copy, Marked)), None)
    if count and marked and embedder.settings.converts:
        count = inside.unmarked_inside(open_picture(marked.data))
    return result._replace(unmarked_inside=count)
