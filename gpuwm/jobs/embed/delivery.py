"""Loose files on their way to a copy: reading them, writing what takes their place, and recording that."""

from __future__ import annotations

from contextlib import closing
from typing import NamedTuple

from gpuwm import causes
from gpuwm.datasets.blobs import Held, Stored, Written, gathered
from gpuwm.datasets.contents.classify import loose_content, unreadable
from gpuwm.datasets.records.manifest import Done
from gpuwm.datasets.references.referrers import Role
from gpuwm.datasets.stores.local import LocalStore
from gpuwm.datasets.stores.store import ReadError, Store
from gpuwm.errors import PictureError
from gpuwm.execution.plan import File
from gpuwm.jobs.embed.options import Copy, EmbedJob
from gpuwm.jobs.embed.outcome import Outcome
from gpuwm.jobs.embed.rows import Rows
from gpuwm.jobs.embed.scopes import FolderScope, LooseFile
from gpuwm.jobs.embed.tally import Tally

_KEEP_THEIR_FOLDER = (causes.OTHER, causes.UNMARKABLE, causes.CONTAINER, causes.UNKNOWN)


class Referrer(NamedTuple):
    file: File
    role: Role
    is_container: bool


class Receipt(NamedTuple):
    """Of a file that was written."""

    sha256: str | None = None
    stamp: str | None = None
    source_sha256: str | None = None
    size: int | None = None  # if it is not that of the bytes that were handed to the store


class UnitResult(NamedTuple):
    tally: Tally
    done: list[Done]
    referrers: list[Referrer]  # they wait until all that they refer to is written


def load(job: EmbedJob, file: File) -> LooseFile:
    name, target = file.entry.name, job.copies[0].store
    content = None if job.options.patterns.rule(name) == causes.EXCLUDE else loose_content(job.source, file.entry)
    if isinstance(content, PictureError):
        return LooseFile(name, None, file=file, fault=content)
    try:
        if isinstance(content, Stored) and len(job.copies) > 1 and not isinstance(job.source, LocalStore):
            with content.open() as remote:  # it may be read once more for each copy
                content = gathered(remote)
        headers = job.source.headers(name) if content and target and target.keeps_headers else None
    except ReadError as error:
        return LooseFile(name, None, file=file, fault=unreadable(error))
    return LooseFile(name, content, file=file, headers=headers)


class Delivery:
    """Some files for one copy, which become one part of its manifest."""

    def __init__(self, job: EmbedJob, copy: Copy) -> None:
        self._patterns, self._copy, self.scope = job.options.patterns, copy, FolderScope(job)
        self._hashes_all_sources = job.options.checksum  # for a container, that takes a pass of its own
        self._rows, self._done, self._referrers = Rows(self._patterns, copy.label), list[Done](), list[Referrer]()

    def write(self, member: LooseFile, outcome: Outcome) -> tuple[Outcome, Receipt]:
        """Threads call this at once."""
        if self._copy.store is None or outcome.role:
            return outcome, Receipt()
        try:
            receipt = _write(self._copy.store, member, outcome)
            if member.blob and outcome.replacement and outcome.replacement.blob is member.blob:
                receipt = receipt._replace(source_sha256=receipt.sha256)
            elif member.blob and (isinstance(member.blob, Held) or outcome.marked or self._hashes_all_sources):
                receipt = receipt._replace(source_sha256=member.blob.sha256())
        except ReadError as error:
            return Outcome.of_error(unreadable(error), copy=None), Receipt()
        if receipt.sha256 and outcome.members and self._copy.manifest:
            self._copy.manifest.write_members(receipt.sha256, outcome.members.members)
        return outcome, receipt

    def record(self, member: LooseFile, outcome: Outcome, receipt: Receipt, refers: bool = False) -> None:
        if outcome.role:
            self._referrers.append(Referrer(member.file, outcome.role, is_container=outcome.members is not None))
            return
        entry, replacement = member.file.entry, outcome.replacement
        group, inner = self._rows.add(member, outcome, self.scope), outcome.members and outcome.members.tally
        blob = replacement and replacement.blob
        done = Done(
            name=entry.name,
            size=entry.size,
            stamp=None if outcome.temporary else entry.stamp,
            target=member.file.target,
            written=replacement.claimed if replacement and blob else None,
            written_size=receipt.size or (blob.size if blob else 0),
            marked=inner.marked if inner else int(outcome.marked is not None),
            unmarked=inner.unmarked if inner else int(bool(group and group.is_fault and not outcome.marked)),
            changed=blob is not member.blob or (member.blob is None and outcome.cause != causes.OTHER),
            is_container=inner is not None,
            choice=self._patterns.stamp(entry.name, inner is not None),
            matched=sorted(inner.matched) if inner else (),
            groups=[group] if group else (inner and inner.groups) or (),
            sha256=receipt.sha256,
            written_stamp=receipt.stamp,
            source_sha256=receipt.source_sha256,
            refers=refers or bool(outcome.members and outcome.members.has_referrers),
        )
        self._done.append(done)

    def finish(self, identity: object) -> UnitResult:
        if self._copy.manifest:
            self._copy.manifest.write_part(identity, self._done, self._rows.lines)
        return UnitResult(self._rows.tally, self._done, self._referrers)


def _write(store: Store, member: LooseFile, outcome: Outcome) -> Receipt:
    if outcome.replacement is None or (blob := outcome.replacement.blob) is None:
        if outcome.cause in _KEEP_THEIR_FOLDER and "/" in member.name:
            store.make_folder(member.name.rpartition("/")[0])  # a class keeps its number only if its folder stays
        return Receipt()
    name = outcome.replacement.claimed
    traits = member.traits(
        converted=outcome.marked is not None and name != member.name, new=None if isinstance(blob, Written) else blob
    )
    if blob is member.blob:
        traits = traits._replace(is_unchanged=True)
    if isinstance(blob, Held):
        return Receipt(blob.sha256(), store.write(name, blob.data, traits))
    if not isinstance(blob, Written):
        with store.writing(name, traits) as file, closing(Written(file)) as written:
            blob.copy_to(written.file)
        blob = written
    entry = store.entry(name)
    return Receipt(blob.sha256(), entry.stamp if entry else "", size=entry.size if entry else None)
