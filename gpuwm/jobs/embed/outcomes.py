"""What becomes of one file or member, as a row of the manifest and as a count in the summary."""

from __future__ import annotations

from collections import Counter
from json.encoder import encode_basestring_ascii as quoted
from typing import NamedTuple

from gpuwm import causes
from gpuwm.datasets import names
from gpuwm.datasets.blobs import CHUNK, Spool
from gpuwm.datasets.containers.base import Member, Replacement
from gpuwm.datasets.contents.classify import joined
from gpuwm.datasets.patterns import Patterns
from gpuwm.datasets.records.manifest import VERSION, MemberRecord
from gpuwm.datasets.references.referrers import Role, Update
from gpuwm.datasets.stores.store import HISTORY as HISTORY_FOLDERS
from gpuwm.errors import PictureError
from gpuwm.jobs.embed.levels import Level
from gpuwm.jobs.embed.options import WrittenFile
from gpuwm.jobs.embed.summary import COPIED, LEFT_OUT, MARKED, MOST_EXAMPLES, REWRITTEN, Group, Tally
from gpuwm.pipeline.embedding import Marked


class Outcome(NamedTuple):
    replacement: Replacement | None  # None leaves it out
    cause: str | None = None
    reason: str = ""
    marked: Marked | None = None
    unmarked_inside: int = 0
    has_row: bool = True
    temporary: bool = False  # a later run should try again
    role: Role | None = None  # of a file that refers to others, and that is still to be updated
    refers: bool = False  # it was such a file
    members: Rows | None = None  # of a container
    written: WrittenFile | None = None  # of a loose file, once it is in the copy
    is_written: bool = False  # of a link, which comes a second time if its target was left out after it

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


_MOST_WAITING = 1000  # groups


class Rows:
    """The rows and counts of some members. A container's count only once all of it is written, so they wait apart."""

    def __init__(self, patterns: Patterns, label: str) -> None:
        self._patterns = patterns or None
        self._label = _text(label or None)
        self.lines = Spool(CHUNK)
        self.temporary = False
        self.has_referrers = False  # some members may speak of files outside their container
        self.members = Spool(CHUNK)  # a line for each member of a container, at any depth
        self._tally = Tally()
        self._as_planned = Counter[tuple[str, str, str | None]]()

    @property
    def has_rows(self) -> bool:
        return self.lines.size > 0

    @property
    def tally(self) -> Tally:
        self._count_waiting()
        return self._tally

    def add(self, member: Member, outcome: Outcome, level: Level) -> Group | None:
        """Return how the member itself was counted, if it did not go as planned."""
        source = joined(level.source, member.name)
        tally = self._tally
        replacement = outcome.replacement
        path = _path(member, replacement, level) if replacement else None
        self.temporary |= outcome.temporary
        self.has_referrers |= bool(outcome.members and outcome.members.has_referrers)
        if self._patterns is not None:
            tally.matched |= self._patterns.matching(source, tally.matched)
        if level.depth and replacement and replacement.blob:
            self.members.file.write(MemberRecord.of(path or "", replacement.blob).line())
            if outcome.members:
                outcome.members.members.copy_to(self.members.file)
        if outcome.members and outcome.members.tally.groups:
            outcome.members.lines.copy_to(self.lines.file)
            tally.add(outcome.members.tally)
            return None
        if outcome.has_row:
            self.lines.file.write(self._row(source, path, member, outcome, level).encode())
        if outcome.cause == causes.OTHER and (member.blob is None or member.row is not None):
            return None
        if outcome.marked:
            tally.pixels += outcome.marked.pixels
            tally.psnr_sum += outcome.marked.psnr
            tally.measured += 1
        if outcome.cause in (None, causes.OTHER):
            self._as_planned[names.group_of(source, member.row), _fate(member, outcome), outcome.cause] += 1
            if len(self._as_planned) > _MOST_WAITING:
                self._count_waiting()
            return None
        tally.count([group := _group(source, member, outcome)])
        if outcome.cause == causes.KEY:
            tally.keys_left_out.append(source)
        elif not outcome.marked and group.is_fault and len(tally.examples) < MOST_EXAMPLES:
            tally.examples.append((source, outcome.reason))
        return group

    def _count_waiting(self) -> None:
        self._tally.count(Group(*alike, files) for alike, files in self._as_planned.items())
        self._as_planned.clear()

    def _row(self, source: str, path: str | None, member: Member, outcome: Outcome, level: Level) -> str:
        """JSON in ASCII, so that a name which is not valid Unicode survives. `json.dumps` takes four times as long."""
        shard = f' "shard": {_text(level.outermost)},' if level.depth else ""
        place = f'"source": {quoted(source)}, "path": {_text(path)},{shard}'
        known = f'"version": {VERSION}, {place} "label": {self._label}'
        marked = outcome.marked
        blob = outcome.replacement and outcome.replacement.blob
        if marked is None or not blob or member.blob is None:
            why = f'"cause": {_text(outcome.cause)}, "reason": {quoted(outcome.reason)}'
            return f'{{{known}, "status": "unmarked", {why}, "id": null, "psnr": null, "crc32": null}}\n'
        mark_id = "null" if marked.id is None else f'"{marked.id:016x}"'
        is_stale = outcome.cause == causes.STALE
        why = f'"cause": "stale", "reason": {quoted(outcome.reason)}' if is_stale else '"cause": null, "reason": null'
        binding = f', "binding": "{marked.binding}"' if marked.binding else ""
        return (
            f'{{{known}, "status": "marked", {why}, "id": {mark_id}, '
            f'"fingerprint": {marked.fingerprint or "null"}, "psnr": {marked.psnr}, "crc32": "{blob.crc32()}", '
            f'"source_sha256": "{member.blob.sha256()}", "unmarked_inside": {outcome.unmarked_inside}, '
            f'"alpha_changed": {"true" if marked.alpha_changed else "false"}{binding}}}\n'
        )


def _text(value: str | None) -> str:
    return "null" if value is None else quoted(value)


def _path(member: Member, replacement: Replacement, level: Level) -> str:
    return joined(level.path, replacement.claimed if member.row is None and member.name else member.name)


def _fate(member: Member, outcome: Outcome) -> str:
    if outcome.marked:
        return MARKED
    if outcome.replacement is None:
        return LEFT_OUT
    return COPIED if outcome.replacement.blob is member.blob else REWRITTEN


def _group(source: str, member: Member, outcome: Outcome) -> Group:
    pattern = names.group_of(source, member.row)
    if outcome.cause == causes.HISTORY:
        parts = source.split("/")
        end = next((at + 1 for at, part in enumerate(parts) if part in HISTORY_FOLDERS), None)
        pattern = names.exactly("/".join(parts[:end])) if end else pattern
    return Group(pattern, _fate(member, outcome), outcome.cause, 1, outcome.reason, [source])
