"""The last step of a job: loose files that refer to others are updated, or found stale."""

from __future__ import annotations

import itertools
import pickle
import posixpath
from collections.abc import Iterable, Iterator
from functools import partial

from gpuwm.datasets.blobs import CHUNK, Blob, Held
from gpuwm.datasets.container_kinds import has_container_name
from gpuwm.datasets.containers import open_container
from gpuwm.datasets.containers.base import Allowance, Replacement
from gpuwm.datasets.contents.classify import unreadable
from gpuwm.datasets.database import as_blob, as_text
from gpuwm.datasets.records.manifest import Done
from gpuwm.datasets.references import referrers
from gpuwm.datasets.references.digests import with_new_facts
from gpuwm.datasets.references.facts import Examiner, Readers
from gpuwm.datasets.references.listing import Listed, Listing
from gpuwm.datasets.references.referrers import Role, Update
from gpuwm.datasets.stores.store import ReadError, Store
from gpuwm.execution.plan import File, Plan
from gpuwm.images import sniff
from gpuwm.jobs.embed.delivery import Delivery, Referrer, UnitResult, load
from gpuwm.jobs.embed.options import Copy, EmbedJob
from gpuwm.jobs.embed.outcome import Outcome
from gpuwm.jobs.embed.scopes import FolderScope, LooseFile

_AT_ONCE, _TURNS = 512, 4
_NEED_ALL_SHARES = (Role.CHECKSUMS, Role.NAMES, Role.SIDECAR, Role.FACTS)


class References:
    """Keeps what became of each source, and the files that wait for that. Those are looked at again in every run."""

    def __init__(self, plan: Plan, job: EmbedJob, copy: Copy) -> None:
        self._database, self._job, self._copy = plan.database, job, copy
        self._is_whole_job = is_whole_job = job.options.share.total == 1
        self._readers = Readers(partial(_chunks, job.source), partial(_chunks, copy.store)) if is_whole_job else None
        self._database.executescript("""
            CREATE TABLE outputs (name BLOB PRIMARY KEY, written BLOB, changed INT, is_container INT) WITHOUT ROWID;
            CREATE TABLE referrers (name BLOB PRIMARY KEY, turn INT, pickled BLOB) WITHOUT ROWID;
        """)

    def note(self, finished: Iterable[Done], waiting: Iterable[Referrer] = ()) -> None:
        outputs = ((as_blob(d.name), d.written and as_blob(d.written), d.changed, d.is_container) for d in finished)
        self._database.executemany("INSERT OR REPLACE INTO outputs VALUES (?, ?, ?, ?)", outputs)
        rows = ((as_blob(referrer.file.entry.name), _turn(referrer), pickle.dumps(referrer)) for referrer in waiting)
        self._database.executemany("INSERT INTO referrers VALUES (?, ?, ?)", rows)

    def update_all(self) -> Iterator[UnitResult]:
        listing = None
        for turn in range(_TURNS):
            rows = self._database.execute("SELECT pickled FROM referrers WHERE turn = ? ORDER BY name", (turn,))
            waiting = (pickle.loads(pickled) for (pickled,) in rows)
            while unit := list(itertools.islice(waiting, _AT_ONCE)):
                listing = listing or Listing(self._outputs())
                delivery = Delivery(self._job, self._copy)
                for member, outcome in (self._outcome(referrer, listing) for referrer in unit):
                    delivery.record(member, *delivery.write(member, outcome))
                result = delivery.finish(["referrers", [referrer.file for referrer in unit]])
                for done in result.done:
                    if done.changed:
                        listing.note_change(done.name, done.written)
                yield result

    def _outputs(self) -> Iterator[Listed]:
        """Say what became of every source. Of another share's, say what its name leads one to expect."""
        query = "SELECT name, size, target, written, changed, is_container FROM files LEFT JOIN outputs USING (name)"
        for blob, size, target, written, changed, is_container in self._database.execute(query):
            name = as_text(blob)
            if changed is None:
                is_container, written = has_container_name(name), target
                changed = is_container or sniff.has_picture_name(name)
            yield Listed(name, written and as_text(written), bool(changed), is_picture=not is_container, size=size)

    def _outcome(self, referrer: Referrer, listing: Listing) -> tuple[LooseFile, Outcome]:
        member = load(self._job, referrer.file)
        try:
            if member.blob is None:
                raise ReadError("it is gone")
            if referrer.role is Role.SIDECAR:
                update = self._sidecar(member.blob, referrer.file, listing)
            elif referrer.is_table:
                update = self._table(member.name, member.blob, listing)
            else:
                update = referrers.update(referrer.role, member.name, member.blob, listing, self._readers)
        except ReadError as error:
            return member, Outcome.of_error(unreadable(error), copy=None)
        if update.stale and not self._is_whole_job and referrer.role in _NEED_ALL_SHARES:
            update = update._replace(stale=f"{update.stale}; when all shares are done, run once without --shard")
        copy = Replacement(FolderScope(self._job).copied_name(member), member.blob)
        return member, Outcome.of_update(update, copy)._replace(temporary=True)

    def _table(self, name: str, blob: Blob, listing: Listing) -> Update:
        """Its values are not rewritten, so what would be updated in a text makes it stale."""
        container = open_container(name, blob, Allowance(blob.size), depth=0)
        examiner = Examiner(name, listing, self._readers)
        pieces, again = itertools.tee(filter(None, container.as_text() if container else ()))
        if any(new != old for new, old in zip(examiner.updated(pieces), again, strict=True)):
            return Update(blob, stale="it has checksums of files whose bytes change; correct them")
        return Update(blob, examiner.stale)

    def _sidecar(self, blob: Blob, file: File, listing: Listing) -> Update:
        pictures = filter(None, (listing.get(neighbour.name) for neighbour in file.same_stem))
        changed = [picture for picture in pictures if picture.changed and picture.written]
        if not changed:
            return Update(blob)
        if not self._is_whole_job:
            return Update(blob, stale=f"it has a checksum of {changed[0].name}, whose bytes change")
        pairs = [
            (self._job.source.read(each.name), b"".join(_chunks(self._copy.store, each.written or "")))
            for each in changed
        ]
        return Update(Held(with_new_facts(blob.read(), pairs)))


def _turn(referrer: Referrer) -> int:
    """A list of checksums may cover the other referrers, BagIt's tag manifest those lists, and a signature any."""
    if referrer.role is Role.CHECKSUMS:
        return 2 if posixpath.basename(referrer.file.entry.name).startswith("tag") else 1
    return 3 if referrer.role is Role.SEAL else 0


def _chunks(store: Store | None, name: str) -> Iterator[bytes]:
    if store:
        with store.open(name) as file:
            yield from iter(lambda: file.read(CHUNK), b"")
