"""What becomes of one file or member."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from gpuwm import causes
from gpuwm.datasets.containers.base import Replacement
from gpuwm.datasets.references.referrers import Role, Update
from gpuwm.errors import PictureError
from gpuwm.pipeline.embedding import Marked

if TYPE_CHECKING:
    from gpuwm.jobs.embed.rows import Rows


class Outcome(NamedTuple):
    replacement: Replacement | None  # None leaves it out
    cause: str | None = None
    reason: str = ""
    marked: Marked | None = None
    unmarked_inside: int = 0
    has_row: bool = True
    temporary: bool = False  # a later run should try again
    role: Role | None = None  # of a file that refers to others, and that is still to be updated
    members: Rows | None = None  # of a container

    @classmethod
    def left_out(cls, cause: str, reason: str, has_row: bool = True) -> Outcome:
        return cls(replacement=None, cause=cause, reason=reason, has_row=has_row)

    @classmethod
    def no_picture(cls, replacement: Replacement | None) -> Outcome:
        return cls(replacement, cause=causes.OTHER, has_row=False)

    @classmethod
    def of_error(cls, error: PictureError, copy: Replacement | None) -> Outcome:
        return cls(copy, cause=error.cause, reason=str(error), temporary=error.temporary)

    @classmethod
    def of_update(cls, update: Update, copy: Replacement, omits_stale: bool) -> Outcome:
        replacement = copy._replace(blob=update.blob) if update.blob and not (update.stale and omits_stale) else None
        if update.stale:
            return cls(replacement, cause=causes.STALE, reason=update.stale)
        return cls.no_picture(replacement)
