"""What became of a member, as a row of the manifest and as a count in the summary."""

from __future__ import annotations

from collections import Counter
from json.encoder import encode_basestring_ascii as quoted

from gpuwm import causes
from gpuwm.datasets import names
from gpuwm.datasets.blobs import CHUNK, Spool
from gpuwm.datasets.containers.base import Member, Replacement
from gpuwm.datasets.contents.classify import joined
from gpuwm.datasets.patterns import Patterns
from gpuwm.datasets.records.manifest import VERSION, MemberRecord
from gpuwm.datasets.stores.store import HISTORY as HISTORY_FOLDERS
from gpuwm.jobs.embed.outcome import Outcome
from gpuwm.jobs.embed.scopes import Scope
from gpuwm.jobs.embed.tally import COPIED, LEFT_OUT, MARKED, MOST_EXAMPLES, REWRITTEN, Group, Tally

_MOST_WAITING = 1000  # groups


class Rows:
    """The rows and counts of some members. A container's count only once all of it is written, so they wait apart."""

    def __init__(self, patterns: Patterns, label: str) -> None:
        self._patterns, self._label = patterns or None, _text(label or None)
        self.lines, self.temporary = Spool(CHUNK), False
        self.has_referrers = False  # some members may speak of files outside their container
        self.members = Spool(CHUNK)  # a line for each member of a container, at any depth
        self._tally, self._as_planned = Tally(), Counter[tuple[str, str, str | None]]()

    @property
    def has_rows(self) -> bool:
        return self.lines.size > 0

    @property
    def tally(self) -> Tally:
        self._count_waiting()
        return self._tally

    def add(self, member: Member, outcome: Outcome, scope: Scope) -> Group | None:
        """Return how the member itself was counted, if it did not go as planned."""
        source, tally, replacement = joined(scope.source, member.name), self._tally, outcome.replacement
        path = _path(member, replacement, scope) if replacement else None
        self.temporary |= outcome.temporary
        self.has_referrers |= bool(outcome.members and outcome.members.has_referrers)
        if self._patterns is not None:
            tally.matched |= self._patterns.matching(source, tally.matched)
        if scope.depth and replacement and replacement.blob:
            self.members.file.write(MemberRecord.of(path or "", replacement.blob).line())
            if outcome.members:
                outcome.members.members.copy_to(self.members.file)
        if outcome.members and outcome.members.tally.groups:
            outcome.members.lines.copy_to(self.lines.file)
            tally.add(outcome.members.tally)
            return None
        if outcome.has_row:
            self.lines.file.write(self._row(source, path, member, outcome, scope).encode())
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

    def _row(self, source: str, path: str | None, member: Member, outcome: Outcome, scope: Scope) -> str:
        """JSON in ASCII, so that a name which is not valid Unicode survives. `json.dumps` takes four times as long."""
        shard = f' "shard": {_text(scope.outermost)},' if scope.depth else ""
        place = f'"source": {quoted(source)}, "path": {_text(path)},{shard}'
        known = f'"version": {VERSION}, {place} "label": {self._label}'
        marked, blob = outcome.marked, outcome.replacement and outcome.replacement.blob
        if marked is None or not blob or member.blob is None:
            why = f'"cause": {_text(outcome.cause)}, "reason": {quoted(outcome.reason)}'
            return f'{{{known}, "status": "unmarked", {why}, "id": null, "psnr": null, "crc32": null}}\n'
        mark_id = "null" if marked.id is None else f'"{marked.id:016x}"'
        binding = f', "binding": "{marked.binding}"' if marked.binding else ""
        return (
            f'{{{known}, "status": "marked", "cause": null, "reason": null, "id": {mark_id}, '
            f'"fingerprint": {marked.fingerprint or "null"}, "psnr": {marked.psnr}, "crc32": "{blob.crc32()}", '
            f'"source_sha256": "{member.blob.sha256()}", "unmarked_inside": {outcome.unmarked_inside}, '
            f'"alpha_changed": {"true" if marked.alpha_changed else "false"}{binding}}}\n'
        )


def _text(value: str | None) -> str:
    return "null" if value is None else quoted(value)


def _path(member: Member, replacement: Replacement, scope: Scope) -> str:
    return joined(scope.path, replacement.claimed if member.row is None and member.name else member.name)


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
