"""How hard to mark one picture next, given how the last attempt went."""

from __future__ import annotations

import numpy as np

from gpuwm.backends.tables import FREQUENCIES
from gpuwm.images.picture import FINE_STEP, LAST_RESORT
from gpuwm.marks.identity.writer import Strength, is_small
from gpuwm.marks.message.header import LEAST_STEP, MOST_STEP
from gpuwm.pipeline.picture_batch import PictureBatch
from gpuwm.pipeline.settings import Settings

PSNR_FLOOR = 33.5  # at strength 1 or less; a user who asks for more has accepted less
_ID_FACTORS = (1.0, 0.7, 0.4, 0.0)  # at the last, only the corrections are left
_WEAKER, _WEAKEST = 0.8, 0.3  # for a file that grew too much: each time, and in all
_STEP_FACTORS = {-3: 0.5, -2: 0.6, -1: 0.8, 0: 1.0, 1: 1.15, 2: 1.45, 3: 1.8, 4: 2.3}
_FAINTEST_FINGERPRINT = 0.7
_MANY_ATTEMPTS, _MOST_ATTEMPTS = 8, 20


class Retries:
    """Every attempt starts from the source, so the noise of one is never added to the next."""

    # Most pictures need one attempt, and never change these.
    _id_index = _step_index = _attempts = 0
    _weakening, _at_last_resort = 1.0, False
    _extra: np.ndarray | None = None

    def __init__(self, settings: Settings, batch: PictureBatch, member: int) -> None:
        self._settings, self._batch, self._member = settings, batch, member
        self._chip_step = batch.coarsest_step(member, FREQUENCIES)
        self._carrier_step = batch.coarsest_step(member, settings.scheme.parameters[0]) if settings.payload else 0
        self.uses_high_bands = is_small(batch.shapes[member])

    @property
    def strength(self) -> Strength:
        return Strength(self._settings.strength * self._id_factor, self._chip_step, self.uses_high_bands, self._extra)

    @property
    def fingerprint_strength(self) -> float:
        """No correction stands in for the fingerprint, so it never fades away as the tile may."""
        return self._settings.strength * self._settings.fingerprint * max(self._id_factor, _FAINTEST_FINGERPRINT)

    @property
    def step(self) -> int:
        """The message's, in quarter levels. A cell must be wider than the file's step, or rounding would leave it."""
        own = min(self._carrier_step, FINE_STEP) if self._at_last_resort else self._carrier_step
        step = (
            max(self._settings.scheme.default_step * self._settings.strength, 4 * own + 4)
            * _STEP_FACTORS[self._step_index]
        )
        return min(max(round(step), LEAST_STEP), MOST_STEP)

    @property
    def effort(self) -> int:
        """For `Picture.load`."""
        return LAST_RESORT if self._at_last_resort else max(self._step_index, self._attempts // 3)

    @property
    def may_settle(self) -> bool:
        """A bit that is still wrong after so many corrections lies where the picture cannot be changed."""
        return self._attempts >= _MANY_ATTEMPTS

    def advance(self, id_shortfall: np.ndarray | None, message_holds: bool, too_much: bool) -> bool:
        """Move to the next attempt. Return False if none is worth making."""
        if self._adjust(id_shortfall, message_holds, too_much):
            return True
        if self._at_last_resort or self._weakening < 1 or not self._batch.has_last_resort(self._member):
            return False
        self._at_last_resort, self._extra = True, None
        self._id_index = self._step_index = self._attempts = 0
        return True

    def weaken(self) -> bool:
        """After an attempt that held, move to a fainter one, if there is any."""
        self._weakening *= _WEAKER
        return self._weakening >= _WEAKEST

    @property
    def _id_factor(self) -> float:
        return _ID_FACTORS[self._id_index] * self._weakening

    def _adjust(self, id_shortfall: np.ndarray | None, message_holds: bool, too_much: bool) -> bool:
        self._attempts += 1
        if id_shortfall is not None:
            # Where corrections keep falling short, most of each is being lost, as to transparency.
            self._extra = id_shortfall * max(self._attempts - 2, 1) + (0 if self._extra is None else self._extra)
        if too_much:
            if not message_holds or self._step_index > 0:
                return False
            self._id_index, self._step_index = self._id_index + 1, self._step_index - 1
        elif not message_holds:
            if self._step_index < 0:
                return False
            self._step_index += 1
        return (
            self._attempts < _MOST_ATTEMPTS and self._id_index < len(_ID_FACTORS) and self._step_index in _STEP_FACTORS
        )
