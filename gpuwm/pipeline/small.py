"""Marking pictures that cannot hold an ID: they get the fingerprint alone, and a stronger one."""

from __future__ import annotations

import numpy as np

from gpuwm import causes
from gpuwm.backends.planes import Planes, Shape
from gpuwm.backends.tables import FREQUENCIES, TILE
from gpuwm.errors import PictureError
from gpuwm.images.picture import Rounding
from gpuwm.marks.identity import fingerprint, writer
from gpuwm.marks.identity.fingerprint import LEAST_SMALL_SIDE, MOST_SMALL_SIDE
from gpuwm.marks.identity.mark import IdMark
from gpuwm.pipeline.attempt import IdValues, psnrs_of
from gpuwm.pipeline.picture_batch import PictureBatch

_STRONGER, _WEAKER, _MOST_ATTEMPTS = 1.5, 0.7, 4
# A fingerprint holds if so much of its size reaches the decoded picture, and makes up so much of all that changed.
_LEAST_DELIVERED, _LEAST_CORRELATION = 0.5, 0.35
_LEAST_CHANGE = 32  # squared levels; a picture that is nearly all black or white has no room for more


def is_small(shape: Shape) -> bool:
    return max(shape) <= MOST_SMALL_SIDE or not writer.has_room(shape)


def check_size(shape: Shape) -> None:
    if min(shape) < LEAST_SMALL_SIDE:
        least = f"{LEAST_SMALL_SIDE}x{LEAST_SMALL_SIDE}"
        raise PictureError(f"too small for a fingerprint: {shape[1]}x{shape[0]} pixels, where the least is {least}")


def mark_small(
    mark: IdMark, batch: PictureBatch, members: list[int], values: IdValues, strength: float, floor: float
) -> dict[int, float | PictureError]:
    """Return each member's PSNR, which is at least `floor`, or why it was not marked."""
    factors, outcomes = np.full(len(batch.shapes), strength), dict[int, float | PictureError]()
    waiting = np.array(sorted(members))
    for attempt in range(_MOST_ATTEMPTS):
        for part, own in batch.parts(waiting, np.zeros(len(waiting), int)):
            if not len(own):
                continue
            original = part.load(own.tolist(), [0] * len(own))
            known = mark.survey(original)
            foreign = _foreign_ids(mark, known, values.ids[own]) if attempt == 0 else {}
            seeds = values.seeds[own]
            seeds[:, 2] = fingerprint.levels(factors[own] * fingerprint.ALONE)
            psnrs, holds = _tried(mark, part, original, _with_fingerprint(mark, original, known, seeds))
            accepted = [at for at in np.flatnonzero(holds & (psnrs >= floor)).tolist() if at not in foreign]
            part.keep(accepted)
            outcomes.update(zip(own[accepted].tolist(), psnrs[accepted].round(2).tolist(), strict=True))
            outcomes.update({int(own[at]): carries_another(mark_id) for at, mark_id in foreign.items()})
            factors[own] *= np.where(psnrs < floor, _WEAKER, _STRONGER)
        if not len(waiting := np.array([member for member in waiting.tolist() if member not in outcomes], int)):
            break
    reason = f"the fingerprint does not read back within the quality floor of {floor:.1f} dB"
    return outcomes | dict.fromkeys(waiting.tolist(), PictureError(reason))


def carries_another(mark_id: int) -> PictureError:
    reason = f"it already carries ID {mark_id:016x} under this key; mark the original instead"
    return PictureError(reason, cause=causes.FOREIGN)


def _foreign_ids(mark: IdMark, known: writer.Surveyed, own_ids: np.ndarray) -> dict[int, int]:
    rows = [row for row, shape in enumerate(known.working.shapes) if writer.has_room(shape)]
    earlier = mark.ids_in_place(known.survey.tiles, rows) if rows else {}
    return {row: mark_id for row, mark_id in earlier.items() if mark_id != own_ids[row]}


def _with_fingerprint(mark: IdMark, planes: Planes, known: writer.Surveyed, seeds: np.ndarray) -> Planes:
    """Pure black and white stay, since a background is told by them."""
    backend, xp = mark.backend, mark.backend.xp
    sizings = np.array([known.factors, [0] * len(planes)], np.int32).T.copy()
    no_tiles, nodes = xp.zeros((len(planes), TILE, TILE), np.int16), backend.fingerprints(known.working, seeds)
    source = backend.reduce(planes, [1] * len(planes))  # laid out as every backend lays out what follows
    marked = backend.add_tiles(source, sizings, no_tiles, nodes, known.survey.gains)
    return Planes(xp.where((source.data == 0) | (source.data == 255), source.data, marked.data), marked.layout)


def _tried(mark: IdMark, batch: PictureBatch, original: Planes, wanted: Planes) -> tuple[np.ndarray, np.ndarray]:
    """Return the PSNR of what a decoder will show, and whether the fingerprint reads back from that."""
    backend = mark.backend
    shown, colour_errors = batch.settle(batch.apply(wanted, Rounding(FREQUENCIES, mark.dither)))
    changed, planned, missed = backend.download_all(
        batch.squared_errors(original, shown), *(backend.squared_error(each, wanted) for each in (original, shown))
    )
    delivered = (changed + planned - missed) / 2  # the product of the change that was wanted and the one that came
    holds = (delivered >= _LEAST_DELIVERED * planned) & (
        delivered >= _LEAST_CORRELATION * np.sqrt(1.0 * changed * planned)
    )
    return psnrs_of(changed, shown, colour_errors), holds & (delivered >= _LEAST_CHANGE)
