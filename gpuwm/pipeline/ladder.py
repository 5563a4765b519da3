"""How hard to mark one picture next, given how the last attempt went."""

from __future__ import annotations

from dataclasses import dataclass

from gpuwm.marks.identity.writer import Push
from gpuwm.marks.message.header import LEAST_STEP, MOST_STEP

PSNR_FLOOR = 33.5  # at strength 1 or less; a user who asks for more has accepted less
_ID_RUNGS = {-2: 0.55, -1: 0.75, 0: 1.0, 1: 1.0, 2: 1.3, 3: 1.7, 4: 2.2}
_STEP_RUNGS = {-2: 0.6, -1: 0.8, 0: 1.0, 1: 1.15, 2: 1.45, 3: 1.8, 4: 2.3}
_MOST_ATTEMPTS = 6


@dataclass
class Ladder:
    strength: float
    first_step: float  # the message's, in quarter levels
    id_rung: int = 0
    step_rung: int = 0
    attempts: int = 0
    was_too_faint: bool = False

    @property
    def push(self) -> Push:
        return Push(self.strength * _ID_RUNGS[self.id_rung], insist=self.id_rung != 0)

    @property
    def step(self) -> int:
        return min(max(round(self.first_step * _STEP_RUNGS[self.step_rung]), LEAST_STEP), MOST_STEP)

    def climb(self, id_holds: bool, message_holds: bool, too_noisy: bool) -> bool:
        """Move to the next attempt. Return False if none is worth making."""
        self.attempts += 1
        if too_noisy:
            if self.was_too_faint or not (id_holds and message_holds):
                return False
            self.id_rung, self.step_rung = self.id_rung - 1, self.step_rung - 1
        else:
            if self.id_rung < 0:
                return False
            self.was_too_faint = True
            self.id_rung, self.step_rung = self.id_rung + (not id_holds), self.step_rung + (not message_holds)
        return self.attempts < _MOST_ATTEMPTS and self.id_rung in _ID_RUNGS and self.step_rung in _STEP_RUNGS
