"""How hard to mark each picture next, given how the last attempt went."""

from __future__ import annotations

import numpy as np

from gpuwm.backends.planes import Shape, lay_out
from gpuwm.backends.tables import FREQUENCIES, SLOTS
from gpuwm.images.picture import FINE_STEP, LAST_RESORT
from gpuwm.marks.identity import fingerprint
from gpuwm.marks.identity.writer import Strengths, are_small, has_room
from gpuwm.marks.message.header import LEAST_STEP, MOST_STEP
from gpuwm.pipeline.picture_batch import PictureBatch
from gpuwm.pipeline.settings import Settings

PSNR_FLOOR = 33.5  # at strength 1 or less; a user who asks for more has accepted less
_ID_FACTORS = np.array([1.0, 0.7, 0.4, 0.0])  # at the last, only the corrections are left
_WEAKER, _WEAKEST = 0.8, 0.3  # for a file that grew too much: each time, and in all
_STEP_FACTORS, _USUAL_STEP = np.array([0.5, 0.6, 0.8, 1.0, 1.15, 1.45, 1.8, 2.3]), 3  # the second indexes the first
_FAINTEST_FINGERPRINT = 0.7
_MANY_ATTEMPTS, _MOST_ATTEMPTS = 8, 20
_STRONGER_ALONE, _WEAKER_ALONE, _MOST_ATTEMPTS_ALONE = 1.5, 0.7, 4


def is_small(shape: Shape) -> bool:
    """Tell whether, with the setting `small`, such a picture gets the fingerprint alone from the start."""
    return max(shape) <= fingerprint.MOST_SMALL_SIDE or not has_room(shape)


class Retries:
    """Columns, with a row for each member of a batch.

    Every attempt starts from the source, so the noise of one is never added to the next.
    """

    def __init__(self, settings: Settings, batch: PictureBatch) -> None:
        self._settings, self._batch, count = settings, batch, len(batch.shapes)
        self._id_index, self._step_index, self._attempts = np.zeros((3, count), np.int64)
        self._weakening, self._at_last_resort = np.ones(count), np.zeros(count, bool)
        self._extras = np.zeros((count, SLOTS), np.int64)
        self._chip_steps = batch.coarsest_steps(FREQUENCIES)
        self.uses_high_bands = are_small(lay_out(tuple(batch.shapes))[0])
        self.is_alone = np.array(list(map(is_small, batch.shapes))) if settings.small else np.zeros(count, bool)

    def strengths(self, members: np.ndarray) -> Strengths:
        factors = self._settings.strength * self._id_factors(members)
        return Strengths(factors, self._chip_steps[members], self._extras[members], self.uses_high_bands[members])

    def fingerprint_levels(self, members: np.ndarray) -> np.ndarray:
        """No correction stands in for the fingerprint, so it never fades away as the tile may."""
        beside_id = np.maximum(self._id_factors(members), _FAINTEST_FINGERPRINT)
        factors = np.where(self.is_alone[members], fingerprint.ALONE * self._weakening[members], beside_id)
        return fingerprint.levels(self._settings.strength * self._settings.fingerprint * factors)

    def message_steps(self, members: np.ndarray) -> list[int]:
        """In quarter levels. A cell must be wider than the file's step, or rounding would leave it."""
        scheme = self._settings.scheme
        own = self._batch.coarsest_steps(scheme.parameters[0])[members]
        own = np.where(self._at_last_resort[members], np.minimum(own, FINE_STEP), own)
        usual = np.maximum(scheme.default_step * self._settings.strength, 4 * own + 4)
        steps = np.rint(usual * _STEP_FACTORS[_USUAL_STEP + self._step_index[members]])
        return steps.clip(LEAST_STEP, MOST_STEP).astype(int).tolist()

    def efforts(self, members: np.ndarray) -> np.ndarray:
        """For `Picture.load`."""
        return np.where(self._at_last_resort, LAST_RESORT, np.maximum(self._step_index, self._attempts // 3))[members]

    def may_settle(self, members: np.ndarray) -> np.ndarray:
        """A bit that is still wrong after so many corrections, or twice at the quality floor, cannot be set right."""
        return (self._attempts[members] >= _MANY_ATTEMPTS) | (self._id_index[members] >= 2)

    def advance(self, member: int, id_shortfall: np.ndarray | None, message_holds: bool, too_much: bool) -> bool:
        """Move to the next attempt. Return False if none is worth making."""
        if self.is_alone[member]:
            self._attempts[member] += 1
            self._weakening[member] *= _WEAKER_ALONE if too_much else _STRONGER_ALONE
            return bool(self._attempts[member] < _MOST_ATTEMPTS_ALONE)
        if self._adjust(member, id_shortfall, message_holds, too_much):
            return True
        if self._weakening[member] < 1:  # a stronger one has held
            return False
        if not self._at_last_resort[member] and self._batch.has_last_resort(member):
            self._at_last_resort[member] = True
        elif self._settings.small:
            self._at_last_resort[member] = False
            self.is_alone[member] = True
        else:
            return False
        self._extras[member] = self._id_index[member] = self._step_index[member] = self._attempts[member] = 0
        return True

    def weaken(self, member: int) -> bool:
        """After an attempt that held, move to a fainter ID, if there is any."""
        if self._settings.payload or self.is_alone[member]:
            return False
        self._weakening[member] *= _WEAKER
        return bool(self._weakening[member] >= _WEAKEST)

    def _id_factors(self, members: np.ndarray) -> np.ndarray:
        return _ID_FACTORS[self._id_index[members]] * self._weakening[members]

    def _adjust(self, member: int, id_shortfall: np.ndarray | None, message_holds: bool, too_much: bool) -> bool:
        self._attempts[member] += 1
        attempts, step_index = int(self._attempts[member]), int(self._step_index[member])
        if id_shortfall is not None:
            # Where corrections keep falling short, most of each is being lost, as to transparency. An encoder
            # whose steps are not known loses half from the start.
            least = 2 if self._batch.is_lossy(member) and not self._chip_steps[member] else 1
            self._extras[member] += id_shortfall * max(attempts - 2, least)
        if too_much:
            if not message_holds or step_index > 0:
                return False
            self._id_index[member] += 1
            step_index -= 1
        elif not message_holds:
            if step_index < 0:
                return False
            step_index += 1
        self._step_index[member] = step_index
        has_step = 0 <= _USUAL_STEP + step_index < len(_STEP_FACTORS)
        return bool(attempts < _MOST_ATTEMPTS and self._id_index[member] < len(_ID_FACTORS) and has_step)
