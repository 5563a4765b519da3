"""What became of a member, as a row of the manifest and as a count in the summary."""

from __future__ import annotations

import deflate

from gpuwm import causes
from gpuwm.datasets import names
from gpuwm.datasets.blobs import CHUNK, Spool
from gpuwm.datasets.containers.base import Member, Replacement
from gpuwm.datasets.contents.classify import joined
from gpuwm.datasets.patterns import Patterns
from gpuwm.datasets.records.manifest import row_line
from gpuwm.datasets.records.members import MemberRecord
from gpuwm.datasets.stores.store import HISTORY as HISTORY_FOLDERS
from gpuwm.jobs.embed.outcome import Outcome
from gpuwm.jobs.embed.scopes import Scope
from gpuwm.jobs.embed.tally import COPIED, LEFT_OUT, MARKED, MOST_EXAMPLES, REWRITTEN, Group, Tally


class Rows:
    """The rows and counts of some members. A container's count only once all of it is written, so they wait apart."""

    def __init__(self, patterns: Patterns, label: str) -> None:
        self._patterns, self._label = patterns, label or None
        self.lines, self.tally, self.temporary = Spool(CHUNK), Tally(), False
        self.members = Spool(CHUNK)  # a line for each member of a container, at any depth

    @property
    def has_rows(self) -> bool:
        return self.lines.size > 0

    def add(self, member: Member, outcome: Outcome, scope: Scope) -> Group | None:
        """Return how the member itself was counted."""
        source, tally = joined(scope.source, member.name), self.tally
        self.temporary |= outcome.temporary
        if self._patterns:
            tally.matched |= self._patterns.matching(source, tally.matched)
        if scope.depth and outcome.replacement and outcome.replacement.blob:
            self.members.file.write(
                MemberRecord.of(_path(member, outcome.replacement, scope), outcome.replacement.blob).line()
            )
            if outcome.members:
                outcome.members.members.copy_to(self.members.file)
        if outcome.members and outcome.members.tally.groups:
            outcome.members.lines.copy_to(self.lines.file)
            tally.add(outcome.members.tally)
            return None
        if outcome.has_row:
            self.lines.file.write(self._row(source, member, outcome, scope))
        if outcome.cause == causes.OTHER and (member.blob is None or member.row is not None):
            return None
        tally.count([group := _group(source, member, outcome)])
        if outcome.marked:
            tally.pixels += outcome.marked.pixels
            tally.psnr_sum += outcome.marked.psnr
            tally.measured += 1
        elif outcome.cause == causes.KEY:
            tally.keys_left_out.append(source)
        elif group.is_fault and len(tally.examples) < MOST_EXAMPLES:
            tally.examples.append((source, outcome.reason))
        return group

    def _row(self, source: str, member: Member, outcome: Outcome, scope: Scope) -> bytes:
        replacement, marked = outcome.replacement, outcome.marked
        known = {
            "source": source,
            "path": replacement and _path(member, replacement, scope),
            **({"shard": scope.outermost} if scope.depth else {}),
            "label": self._label,
        }
        if marked is None or replacement is None or replacement.blob is None:
            return row_line(
                **known, status="unmarked", cause=outcome.cause, reason=outcome.reason, id=None, psnr=None, crc32=None
            )
        return row_line(
            **known,
            status="marked",
            cause=None,
            reason=None,
            id=None if marked.id is None else f"{marked.id:016x}",
            fingerprint=marked.fingerprint,
            psnr=marked.psnr,
            crc32=f"{deflate.crc32(replacement.blob.read()):08x}",
            unmarked_inside=outcome.unmarked_inside,
            alpha_changed=marked.alpha_changed,
            **({"binding": marked.binding} if marked.binding else {}),
        )


def _path(member: Member, replacement: Replacement, scope: Scope) -> str:
    return joined(scope.path, replacement.claimed if member.row is None and member.name else member.name)


def _group(source: str, member: Member, outcome: Outcome) -> Group:
    replacement, pattern = outcome.replacement, names.group_of(source, member.row)
    if outcome.cause == causes.HISTORY:
        parts = source.split("/")
        end = next((at + 1 for at, part in enumerate(parts) if part in HISTORY_FOLDERS), None)
        pattern = names.exactly("/".join(parts[:end])) if end else pattern
    if outcome.marked:
        fate = MARKED
    elif replacement is None:
        fate = LEFT_OUT
    else:
        fate = COPIED if replacement.blob is member.blob else REWRITTEN
    is_usual = outcome.cause in (None, causes.OTHER)
    return Group(pattern, fate, outcome.cause, 1, outcome.reason, () if is_usual else [source])
