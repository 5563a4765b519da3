"""Updating what refers to other files: the members of an archive, and at the end of a job, loose files."""

from __future__ import annotations

import itertools
import pickle
import posixpath
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from typing import NamedTuple

from gpuwm import causes
from gpuwm.datasets.blobs import Blob, Held, Spool
from gpuwm.datasets.containers import open_container
from gpuwm.datasets.containers.base import Allowance, Container, Damaged, Member, NotOpened, Replacement
from gpuwm.datasets.contents.classify import is_history, joined, unreadable
from gpuwm.datasets.database import as_blob, as_text, temporary_database
from gpuwm.datasets.references.changes import Change, Changes, Exchange, SampleChanges
from gpuwm.datasets.references.links import Links
from gpuwm.datasets.references.referrers import Role, Update, advice, role_of, scanned, update
from gpuwm.datasets.references.scan import LARGEST_SIDECAR, TextScan, may_refer
from gpuwm.datasets.references.text import digests_in, digests_of, is_text, pieces_of, written_like
from gpuwm.datasets.shares import WHOLE
from gpuwm.datasets.stores.store import ReadError
from gpuwm.execution.plan import File
from gpuwm.images import sniff
from gpuwm.jobs.embed.changes import JobChanges, all_members, changes_of_members, digests_of_members, opened
from gpuwm.jobs.embed.inventory import Inventory
from gpuwm.jobs.embed.levels import Folder, Inside, Level, LooseFile, load
from gpuwm.jobs.embed.options import EmbedJob
from gpuwm.jobs.embed.outcomes import Outcome, Rows
from gpuwm.jobs.embed.summary import Tally

_TURNS = 4  # a list of checksums may cover a table, BagIt's tag manifest that list, and a signature any
_AT_ONCE = 512  # loose files
_LARGEST_SAMPLE = 16  # members
_USUAL_DIGESTS = ("md5", "sha1", "sha256", "sha512", "crc32")
_LEADS_NOWHERE = "it is a link to {}, which is left out"
Decided = tuple[Member, list[Outcome]]  # with an outcome for each copy


class Referrer(NamedTuple):
    file: File
    role: Role
    is_container: bool


class RefersToMembers(Exception):
    """A text in an archive has old values of other members, whose new ones must be known before it is written."""


def role_of_file(name: str, blob: Blob, converting: bool) -> Role | None:
    """For a file that was found to hold no pictures. A text refers to the same files whether or not it is packed."""
    return role_of(name, _unpacked(name, blob), converting)


def updated_file(
    role: Role, name: str, blob: Blob, changes: Changes, may_wait: bool, is_container: bool = False
) -> Update:
    """Update a text, a table, or an archive of texts."""
    container = open_container(name, blob, Allowance(blob.size), depth=0) if not is_text(blob.head) else None
    if container is None or not (is_container or _is_one_file(container)):
        return update(role, name, blob, changes, may_wait)
    fresh = Spool()
    try:
        if not container.holds_files:
            found = scanned(name, container.as_text, changes, may_wait)
            if found.waits or found.stale or not found.has_edits:
                return Update(blob, found.stale and advice(found.stale), found.waits)
            container.write_from_text(found.updated(container.as_text()), fresh.file)
            return Update(fresh)
        is_changed = False
        with closing(container.writer(fresh.file)) as writer:
            for member in container.members_to_rewrite():
                own = Update(member.blob)
                if member.blob and not member.name:
                    own = update(role, name, member.blob, changes, may_wait)
                elif member.blob and role_of_file(member.name, member.blob, changes.is_converting) is Role.VALUES:
                    own = updated_file(Role.VALUES, joined(name, member.name), member.blob, changes, may_wait)
                if own.waits or own.stale:
                    where = f"in {member.name}, " if member.name and own.stale else ""
                    return Update(own.blob and blob, where + own.stale, own.waits)
                is_changed |= own.blob is not member.blob
                writer.add(member, Replacement.keeping(member)._replace(blob=own.blob))
            writer.finish()
        return Update(fresh if is_changed else blob)
    except NotOpened as error:
        return Update(blob, advice(f"it describes files that change, and {error}"))


def _is_one_file(container: Container) -> bool:
    return container.is_one_object and not next(container.members()).name


def _unpacked(name: str, blob: Blob) -> Blob:
    container = None if is_text(blob.head) else open_container(name, blob, Allowance(blob.size), depth=0)
    return (container and _is_one_file(container) and next(container.members()).blob) or blob


def has_telling_rows(level: Inside, job: EmbedJob, is_plain: bool) -> bool:
    """A table with pictures has names and numbers of its own, so only a digest counts there."""
    if level.container.holds_files or job.options.patterns.skips(level.source):
        return False
    with level.container.allowance.for_another_pass():
        start = list(itertools.islice(level.container.as_text(), 1))
    return may_refer(level.source, start, job.is_converting) if is_plain else any(digests_in("".join(start)))


class LooseReferences:
    """The loose files of one copy that wait until all else is written."""

    def __init__(self, inventory: Inventory, job: EmbedJob) -> None:
        self._inventory = inventory
        self._job = job
        self.folder = Folder(job)
        self._waiting = temporary_database(self, "CREATE TABLE waiting (name BLOB PRIMARY KEY, pickled BLOB)")
        self._changes = JobChanges(inventory, job, self._is_waiting)

    def add(self, referrers: Iterable[Referrer]) -> None:
        rows = ((as_blob(referrer.file.entry.name), pickle.dumps(referrer)) for referrer in referrers)
        self._waiting.executemany("INSERT INTO waiting VALUES (?, ?)", rows)

    def in_turns(self) -> Iterator[tuple[list[Referrer], bool]]:
        """Yield some, and whether one that refers to another of them may take a later turn."""
        query = f"SELECT name, pickled FROM waiting WHERE name > ? ORDER BY name LIMIT {_AT_ONCE}"
        for turn in range(_TURNS):
            last = b""
            while rows := self._waiting.execute(query, (last,)).fetchall():
                last = rows[-1][0]
                yield [pickle.loads(pickled) for _, pickled in rows], turn < _TURNS - 1

    def updated(self, referrers: Iterable[Referrer], may_wait: bool) -> Iterator[tuple[LooseFile, Outcome]]:
        for referrer in referrers:
            member = load(self._job, referrer.file)
            if outcome := self._outcome(member, referrer, may_wait):
                yield member, outcome._replace(refers=True)
                new = outcome.replacement and outcome.replacement.blob
                written = outcome.replacement.claimed if outcome.replacement else None
                self._changes.replace(
                    Change(member.name, written, member.size, new.size if new else 0, new is not member.blob)
                )
                self._waiting.execute("DELETE FROM waiting WHERE name = ?", (as_blob(member.name),))

    def stale_members(self) -> Tally:
        """Texts within containers were seen to for their own container. They may still speak of what lies outside."""
        job = self._job
        copy = self._job.copies[self._inventory.number]
        rows = Rows(job.options.patterns, copy.label)
        query = (
            "SELECT name, size FROM outputs JOIN files USING (name) WHERE copy = ? AND refers AND written "
            "NOTNULL AND is_container"
        )
        for blob, size in self._inventory.database.execute(query, (self._inventory.number,)).fetchall():
            name = as_text(blob)
            if (container := opened(job.source, name, size)) is None:
                continue
            level = Inside(container, Member(name, None), self.folder, job)
            for within, own, pieces in self._texts_in(container, name):
                found = scanned(own, pieces, self._changes, may_wait=False, ignored=within)
                if reason := found.stale or (found.has_edits and f"it describes {found.first_found}, which changes"):
                    member = Member(own.removeprefix(name).removeprefix("/"), None)
                    rows.add(member, Outcome(Replacement.keeping(member), causes.STALE, advice(reason)), level)
        if not job.options.dry_run:
            copy.manifest.write_stale_members(rows.lines)
        return rows.tally

    def _is_waiting(self, name: str) -> bool:
        return bool(self._waiting.execute("SELECT 1 FROM waiting WHERE name = ?", (as_blob(name),)).fetchone())

    def _outcome(self, member: LooseFile, referrer: Referrer, may_wait: bool) -> Outcome | None:
        """None if it must wait."""
        options = self._job.options
        try:
            if member.blob is None:
                raise ReadError("it is gone")
            if referrer.role is Role.VALUES and member.file.same_stem and options.share != WHOLE:
                new = self._sidecar_of_a_share(member, member.blob)
            else:
                new = updated_file(
                    referrer.role, member.name, member.blob, self._changes, may_wait, referrer.is_container
                )
        except (ReadError, Damaged) as error:
            return Outcome.of_error(unreadable(ReadError(str(error))), copy=None)
        if new.stale and new.blob and options.share != WHOLE:
            new = new._replace(stale=f"{new.stale}, or when all shares are done, run once without --share")
        outcome = Outcome.of_update(new, Replacement(self.folder.copied_name(member), member.blob), options.is_served)
        return None if new.waits else outcome._replace(temporary=options.share != WHOLE)

    def _sidecar_of_a_share(self, member: LooseFile, blob: Blob) -> Update:
        """Every task has some, and should not read the whole source for them."""
        for name, _ in member.file.same_stem:
            if (file := self._changes.get(name)) and file.changed and file.written:
                new = _of_sidecar(
                    member.name, blob, [Exchange(Held(self._job.source.read(name)), Held(b""), name, file.written)]
                )
                if new != Update(blob):
                    return Update(blob, advice(f"it describes {name}, which changes"))
        return Update(blob)

    def _texts_in(self, container: Container, name: str) -> Iterator[tuple[str, str, Callable[[], Iterator[str]]]]:
        """Yield each after the name of its container, and its own."""
        if not container.holds_files:
            yield name, name, container.as_text
            return
        for outer, own, member in all_members(container, name):
            if not member.blob or member.row is not None or own == outer or sniff.format_of(member.blob.head):
                continue
            with suppress(Damaged, NotOpened):  # it was reported in its own turn
                role = role_of_file(member.name, member.blob, self._job.is_converting)
                if role is Role.VALUES and not self._job.options.patterns.skips(own):
                    yield outer, own, partial(pieces_of, _unpacked(own, member.blob))
                if (table := open_container(own, member.blob, container.allowance, depth=1)) and not table.holds_files:
                    yield own, own, table.as_text


class MemberChanges(Changes):
    """At first it has what is expected of an archive. A run that writes nothing then adds what really becomes of it."""

    def __init__(self, job: EmbedJob, level: Inside) -> None:
        super().__init__(job.is_converting, level.source)
        self._job = job
        self._container = level.container
        self._waiting: dict[str, Role] = {}
        self._is_known = False

    def read_members(self) -> Iterator[tuple[Change, Sequence[int]]]:
        return changes_of_members(self._job, self._container, self._root, None)

    def read_digests(self, algorithms: Collection[str]) -> Iterator[tuple[str, dict[str, bytes]]]:
        return digests_of_members(self._container, self._root, algorithms)

    def read_new_digests(self, file: Change, algorithm: str) -> Iterator[tuple[str, bytes]]:
        return iter(())

    def add(self, member: Member, outcome: Outcome) -> None:
        if member.blob is None:
            return
        new = outcome.replacement
        written = joined(self._root, new.claimed) if new else None
        blob = new.blob if new else None
        size = None if outcome.role else blob.size if blob else 0
        name = joined(self._root, member.name)
        self.replace(Change(name, written, member.size, size, blob is not member.blob, bool(outcome.role), self._root))
        if outcome.role:
            self._waiting[member.name] = outcome.role
        if written and blob and blob is not member.blob:
            self.note_new_digests(written, digests_of(blob.chunks(), _USUAL_DIGESTS))

    def update_referrers(self) -> None:
        """They may refer to each other, so each is updated once those that it refers to are."""
        self._is_known = True
        for turn in range(_TURNS):
            if self._waiting:
                with self._container.allowance.for_another_pass():
                    for member in self._container.members():
                        role = self._waiting.get(member.name)
                        if role and not (new := self._update(member, role, may_wait=turn < _TURNS - 1)).waits:
                            self.add(
                                member, Outcome.of_update(new, Replacement.keeping(member), self._job.options.is_served)
                            )
                            del self._waiting[member.name]

    def updated(self, member: Member, role: Role) -> Outcome:
        new = self._update(member, role, may_wait=False)
        if not self._is_known and new != Update(member.blob):
            raise RefersToMembers
        return Outcome.of_update(new, Replacement.keeping(member), self._job.options.is_served)

    def _update(self, member: Member, role: Role, may_wait: bool) -> Update:
        assert member.blob is not None
        return updated_file(role, joined(self._root, posixpath.normpath(member.claimed)), member.blob, self, may_wait)


def with_references_followed(decided: Iterable[Decided], level: Level, job: EmbedJob) -> Iterable[Decided]:
    """In an archive, links follow their targets, and a small text beside a picture speaks of that sample alone."""
    if not isinstance(level, Inside) or not level.container.holds_files:
        return decided
    return _LinkFollower(level, job.is_converting).followed(_with_sidecars_updated(decided, job))


def _with_sidecars_updated(decided: Iterable[Decided], job: EmbedJob) -> Iterator[Decided]:
    for sample in _samples(decided):
        for member, outcomes in sample:
            blob = member.blob
            if outcomes[0].role is Role.VALUES and blob and blob.size <= LARGEST_SIDECAR and is_text(blob.head):
                for number in range(len(outcomes)):
                    if pictures := _exchanged(sample, number):
                        new = _of_sidecar(member.name, blob, pictures)
                        outcomes[number] = Outcome.of_update(new, Replacement.keeping(member), job.options.is_served)
            yield member, outcomes


def _of_sidecar(name: str, blob: Blob, pictures: list[Exchange]) -> Update:
    found = TextScan(name, SampleChanges(pictures))
    new = found.whole("".join(pieces_of(blob)))
    if found.stale:
        return Update(blob, advice(found.stale))
    return Update(written_like(blob, [new]) if found.has_edits else blob)


def _samples(decided: Iterable[Decided]) -> Iterator[list[Decided]]:
    """Members of one sample follow each other, and have the same name up to its first dot."""
    sample: list[Decided] = []
    last = None
    for each in decided:
        folder, _, base = each[0].name.rpartition("/")
        key = folder, base.partition(".")[0]
        if key != last or len(sample) == _LARGEST_SAMPLE:
            yield sample
            sample = []
            last = key
        sample.append(each)
    yield sample


def _exchanged(sample: list[Decided], copy: int) -> list[Exchange]:
    return [
        Exchange(member.blob, new.blob, member.name, new.claimed)
        for member, outcomes in sample
        if member.blob and (new := outcomes[copy].replacement) and new.blob and sniff.format_of(member.blob.head)
    ]


class _LinkFollower:
    """A link is renamed or left out with its target."""

    def __init__(self, level: Inside, converting: bool) -> None:
        self._level = level
        self._converting = converting
        self._of_copy: defaultdict[int, Links] = defaultdict(Links)

    def followed(self, decided: Iterable[Decided]) -> Iterator[Decided]:
        """When converting, one that points ahead waits for the end."""
        waiting = []
        for member, outcomes in decided:
            link = member.link if self._converting and outcomes[0].replacement else None
            if link and self._of_copy[0].followed(link) == link and sniff.has_picture_name(link):
                waiting.append((member, outcomes))
            else:
                yield self._followed(member, outcomes)
        yield from itertools.starmap(self._followed, waiting)
        dead = [set(links.dead()) for links in self._of_copy.values()]  # written before their targets were left out
        for name, target in sorted(set().union(*dead)):
            member = Member(name, None, target)
            sound = Outcome.no_picture(Replacement.keeping(member))._replace(is_written=True)
            stale = sound._replace(cause=causes.STALE, reason=_LEADS_NOWHERE.format(target), has_row=True)
            yield member, [stale if (name, target) in own else sound for own in dead]

    def _followed(self, member: Member, outcomes: list[Outcome]) -> Decided:
        if member.link is not None:
            outcomes = [self._link_outcome(member, each, self._of_copy[at]) for at, each in enumerate(outcomes)]
        for number, outcome in enumerate(outcomes):
            self._of_copy[number].note(member.name, outcome.replacement and outcome.replacement.claimed)
        return member, outcomes

    def _link_outcome(self, member: Member, outcome: Outcome, links: Links) -> Outcome:
        if outcome.replacement is None:
            return outcome
        target = None if is_history(member.link or "") else links.followed(member.link or "")
        if target is None:
            return Outcome.left_out(causes.STALE, _LEADS_NOWHERE.format(member.link))
        if target == member.link:
            links.note_link(member.name, target)
            return outcome
        return outcome._replace(replacement=Replacement(self._level.marked_name(member), blob=None, link=target))
