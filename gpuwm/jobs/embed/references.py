"""The last step of a job: files that refer to others are updated, or found stale."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from functools import cached_property, partial

from gpuwm import causes
from gpuwm.datasets.blobs import Blob, Held, Spool
from gpuwm.datasets.containers import open_container
from gpuwm.datasets.containers.base import Allowance, Container, Damaged, Member, NotOpened, Replacement
from gpuwm.datasets.contents.classify import joined, unreadable
from gpuwm.datasets.database import as_blob, as_text
from gpuwm.datasets.records.manifest import Done
from gpuwm.datasets.references import referrers, text
from gpuwm.datasets.references.changes import Change
from gpuwm.datasets.references.digests import Exchange, with_new_facts
from gpuwm.datasets.references.referrers import Role, Update
from gpuwm.datasets.stores.store import Entry, ReadError
from gpuwm.execution.plan import File, Plan
from gpuwm.images import sniff
from gpuwm.jobs.embed import packed_text
from gpuwm.jobs.embed.delivery import Delivery, Referrer, UnitResult, load
from gpuwm.jobs.embed.job_changes import OUTPUTS, JobChanges, opened
from gpuwm.jobs.embed.member_changes import all_members
from gpuwm.jobs.embed.member_references import TURNS
from gpuwm.jobs.embed.options import Copy, EmbedJob
from gpuwm.jobs.embed.outcome import Outcome
from gpuwm.jobs.embed.rows import Rows
from gpuwm.jobs.embed.scopes import ContainerScope, FolderScope, LooseFile

_AT_ONCE = 512


class References:
    """Keeps what became of each source, and the files that wait for that."""

    def __init__(self, plan: Plan, job: EmbedJob, copy: Copy) -> None:
        self._database, self._job, self._copy = plan.database, job, copy
        self._is_whole_job, self._converting = job.options.share.total == 1, job.settings.format != "keep"
        self._database.execute(OUTPUTS)
        self._database.execute("CREATE TABLE referrers (name BLOB PRIMARY KEY, turn INT, pickled BLOB) WITHOUT ROWID")

    def note(self, finished: Iterable[Done], waiting: Iterable[Referrer] = ()) -> None:
        outputs = (
            (
                as_blob(d.name),
                d.written and as_blob(d.written),
                d.written_size,
                d.changed or d.marked > 0,
                d.is_container,
                d.sha256,
                d.source_sha256,
                d.refers,
            )
            for d in finished
        )
        self._database.executemany("INSERT OR REPLACE INTO outputs VALUES (?, ?, ?, ?, ?, ?, ?, ?)", outputs)
        rows = ((as_blob(referrer.file.entry.name), pickle.dumps(referrer)) for referrer in waiting)
        self._database.executemany("INSERT INTO referrers VALUES (?, 0, ?)", rows)

    def update_all(self) -> Iterator[UnitResult]:
        """One that refers to another of them takes a later turn."""
        for turn in range(TURNS):
            query = f"SELECT name, pickled FROM referrers WHERE turn = ? AND name > ? ORDER BY name LIMIT {_AT_ONCE}"
            last = b""
            while rows := self._database.execute(query, (turn, last)).fetchall():
                last = rows[-1][0]
                if result := self._update([pickle.loads(pickled) for _, pickled in rows], may_wait=turn < TURNS - 1):
                    yield result
        yield self._stale_members()

    @cached_property
    def _changes(self) -> JobChanges:
        return JobChanges(self._database, self._job, self._copy)

    def _update(self, unit: list[Referrer], may_wait: bool) -> UnitResult | None:
        delivery, files = Delivery(self._job, self._copy), []
        for referrer in unit:
            member, name = load(self._job, referrer.file), referrer.file.entry.name
            if (outcome := self._outcome(member, referrer, may_wait)) is None:
                self._database.execute("UPDATE referrers SET turn = turn + 1 WHERE name = ?", (as_blob(name),))
                continue
            outcome, receipt = delivery.write(member, outcome)
            delivery.record(member, outcome, receipt, refers=True)
            files.append(referrer.file)
            new = outcome.replacement and outcome.replacement.blob
            written = outcome.replacement.claimed if outcome.replacement else None
            self._changes.settle(Change(name, written, member.size, new.size if new else 0, new is not member.blob))
        return delivery.finish(["referrers", files]) if files else None

    def _outcome(self, member: LooseFile, referrer: Referrer, may_wait: bool) -> Outcome | None:
        """None if it must wait."""
        try:
            if member.blob is None:
                raise ReadError("it is gone")
            if referrer.is_container:
                update = self._container(member.name, member.blob, may_wait)
            elif referrer.role is Role.VALUES and member.file.same_stem and not self._is_whole_job:
                update = self._sidecar_of_a_share(member, member.blob)
            else:
                update = packed_text.update(referrer.role, member.name, member.blob, self._changes, may_wait)
        except (ReadError, Damaged) as error:
            return Outcome.of_error(unreadable(ReadError(str(error))), copy=None)
        if update.stale and update.blob and not self._is_whole_job:
            update = update._replace(stale=f"{update.stale}, or when all shares are done, run once without --shard")
        copy = Replacement(FolderScope(self._job).copied_name(member), member.blob)
        outcome = Outcome.of_update(update, copy, self._job.options.is_served)._replace(
            temporary=not self._is_whole_job
        )
        return None if update.waits else outcome

    def _sidecar_of_a_share(self, member: LooseFile, blob: Blob) -> Update:
        """Every task has some, and should not read the whole source for them."""
        old = "".join(text.pieces_of(blob))
        for name, _ in member.file.same_stem:
            if (file := self._changes.get(name)) and file.changed and file.written:
                exchange = Exchange(Held(self._job.source.read(name)), Held(b""), name, file.written)
                if with_new_facts(old, [exchange], member.name) != old:
                    return Update(blob, referrers.advice(f"it describes {name}, which changes"))
        return Update(blob)

    def _container(self, name: str, blob: Blob, may_wait: bool) -> Update:
        """It holds no pictures: a table, or packed texts."""
        container, fresh = open_container(name, blob, Allowance(blob.size), depth=0), Spool()
        try:
            if container is None or container.holds_files:
                return self._packed_texts(name, blob, container, may_wait) if container else Update(blob)
            found = referrers.scanned(name, container.as_text, self._changes, may_wait)
            if found.waits or found.stale or not found.edits:
                return Update(blob, found.stale and referrers.advice(found.stale), found.waits)
            container.write_from_text(found.updated(container.as_text()), fresh.file)
        except NotOpened as error:
            return Update(blob, referrers.advice(f"it describes files that change, and {error}"))
        return Update(fresh)

    def _packed_texts(self, name: str, blob: Blob, container: Container, may_wait: bool) -> Update:
        fresh, is_changed = Spool(), False
        with closing(container.writer(fresh.file)) as writer:
            for member in container.members_to_rewrite():
                own, update = joined(name, member.name), Update(member.blob)
                if member.blob and self._role_of(own, member) is Role.VALUES:
                    update = packed_text.update(Role.VALUES, own, member.blob, self._changes, may_wait)
                if update.waits or update.stale:
                    return Update(blob, update.stale and f"in {member.claimed}, {update.stale}", update.waits)
                is_changed |= update.blob is not member.blob
                writer.add(member, Replacement.keeping(member)._replace(blob=update.blob))
            writer.finish()
        return Update(fresh if is_changed else blob)

    def _stale_members(self) -> UnitResult:
        """Texts within containers were seen to for their own container. They may still speak of what lies outside."""
        rows = Rows(self._job.options.patterns, self._copy.label)
        query = (
            "SELECT name, size FROM outputs JOIN files USING (name) WHERE refers AND written NOTNULL AND is_container"
        )
        for blob, size in self._database.execute(query).fetchall():
            if (container := opened(self._job.source, name := as_text(blob), size)) is None:
                continue
            outermost = LooseFile(name, None, file=File(Entry(name, size, ""), name))
            scope = ContainerScope(container, outermost, FolderScope(self._job), self._job)
            for within, own, pieces in self._texts_in(container, name):
                found = referrers.scanned(own, pieces, self._changes, may_wait=False, ignored=within)
                if reason := found.stale or (found.edits and f"it describes {found.first_found}, which changes"):
                    member = Member(own.removeprefix(name).removeprefix("/"), None)
                    rows.add(
                        member, Outcome(Replacement.keeping(member), causes.STALE, referrers.advice(reason)), scope
                    )
        if self._copy.manifest:
            self._copy.manifest.write_stale_members(rows.lines)
        return UnitResult(rows.tally, [], [])

    def _texts_in(self, container: Container, name: str) -> Iterator[tuple[str, str, Callable[[], Iterator[str]]]]:
        """Yield each after the name of its container, and its own."""
        if not container.holds_files:
            yield name, name, container.as_text
            return
        for outer, own, member in all_members(container, name):
            if not member.blob or member.row is not None or own == outer or sniff.format_of(member.blob.head):
                continue
            if self._role_of(own, member) is Role.VALUES:
                yield outer, own, partial(text.pieces_of, packed_text.unpacked(own, member.blob))
            with suppress(Damaged, NotOpened):
                if (table := open_container(own, member.blob, container.allowance, depth=1)) and not table.holds_files:
                    yield own, own, table.as_text

    def _role_of(self, source: str, member: Member) -> Role | None:
        if member.blob is None or self._job.options.patterns.skips(source):
            return None
        with suppress(Damaged, NotOpened):  # it was reported in its own turn
            return packed_text.role_of(member.name or member.claimed, member.blob, self._converting)
        return None
