"""What was read from one picture."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from gpuwm.marks.identity.geometry import Geometry
from gpuwm.marks.identity.leads import ReadState, UnreadView
from gpuwm.marks.identity.tile import FALSE_HIT_BOUND
from gpuwm.marks.message.mark import MessageReading


@dataclass(frozen=True, eq=False, kw_only=True)
class Finding:
    """True exactly when an ID or an intact message was found. What is absent is None."""

    found: bool = False
    id: str | None = None
    other_ids: tuple[str, ...] = ()  # weaker ones, as in a collage
    decided_by: str | None = None  # of the ID: "tag", or "records" where no word decoded
    geometry: Geometry | None = None
    confidence: float | None = None  # one less the bound on the chance that this ID is a false hit
    signal: float | None = None  # the ID's bits: their mean over their spread
    kind: str | None = None  # of the message: "text", "file" or "logo"
    intact: bool | None = None  # whether the message's tag matched. Only a logo is given without that
    message: str | None = None
    file_name: str | None = None  # as the marker wrote it: never use it as a path
    file: bytes | None = field(default=None, repr=False)
    logo: np.ndarray | None = field(default=None, repr=False)  # booleans, true for white
    changed: np.ndarray | None = field(default=None, repr=False)  # a boolean for each 8x8 block
    note: str | None = None  # on a mark that is there but cannot be read
    error: str | None = None  # why the picture could not be decoded
    _unread: tuple[UnreadView, ...] = field(default=(), repr=False)

    def __bool__(self) -> bool:
        return self.found


def after_keys(finding: Finding, tried: int) -> Finding:
    """Each key that was tried before had its own chance of a false hit."""
    if tried == 1 or finding.confidence is None:
        return finding
    return replace(finding, confidence=finding.confidence - (tried - 1) * FALSE_HIT_BOUND)


def unread_views(finding: Finding) -> tuple[UnreadView, ...]:
    return finding._unread


def without_views(finding: Finding) -> Finding:
    return replace(finding, _unread=()) if finding._unread else finding


def with_views_of(finding: Finding, other: Finding) -> Finding:
    return replace(finding, _unread=finding._unread + other._unread) if other._unread else finding


def with_message(finding: Finding, other: Finding) -> Finding:
    carried = {
        name: getattr(other, name) for name in ("kind", "intact", "message", "file_name", "file", "logo", "changed")
    }
    return replace(finding, found=finding.found or other.found, **carried)


def finding_of(state: ReadState | None, message: MessageReading | None) -> Finding:
    identities = state.ranked if state else []
    fields: dict = {"found": bool(identities or (message and message.intact))}
    if identities:
        best = identities[0]
        fields.update(
            id=f"{best.id:016x}", geometry=best.geometry, signal=best.signal, confidence=1 - best.false_hit_bound
        )
        fields["decided_by"] = "tag"
        if len(identities) > 1:
            fields["other_ids"] = tuple(f"{each.id:016x}" for each in identities[1:])
            fields["confidence"] = 1 - max(each.false_hit_bound for each in identities)
    elif state and (newer_version := state.scan.newer_version):
        fields["note"] = f"an ID mark of version {newer_version}, newer than this gpuwm reads; upgrade gpuwm"
    elif state:
        fields["_unread"] = tuple(state.unread)
    if message and message.problem:
        fields["note"] = message.problem
    if message and (payload := message.payload):
        fields |= {
            "kind": payload.kind,
            "intact": message.intact,
            "changed": message.changed if message.intact else None,
        }
        if payload.kind == "logo":
            fields["logo"] = payload.logo
        elif message.intact and payload.kind == "text":
            fields["message"] = payload.text
        elif message.intact:
            fields["file_name"], fields["file"] = payload.file
    return Finding(**fields)
