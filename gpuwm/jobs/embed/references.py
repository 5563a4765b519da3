"""The last step of a job: loose files that refer to others are updated, or found stale."""

from __future__ import annotations

import itertools
import pickle
from collections.abc import Iterable, Iterator

from gpuwm.datasets.blobs import CHUNK, Blob, Held
from gpuwm.datasets.containers.base import Replacement
from gpuwm.datasets.contents.classify import unreadable
from gpuwm.datasets.database import as_blob, as_text
from gpuwm.datasets.names import has_container_name
from gpuwm.datasets.records.manifest import Done
from gpuwm.datasets.references import referrers
from gpuwm.datasets.references.digests import with_new_digests
from gpuwm.datasets.references.listing import Listed, Listing
from gpuwm.datasets.references.referrers import Role, Update
from gpuwm.datasets.stores.store import ReadError
from gpuwm.execution.plan import File, Plan
from gpuwm.images import sniff
from gpuwm.jobs.embed.outcome import Outcome
from gpuwm.jobs.embed.scopes import LooseFile
from gpuwm.jobs.embed.worker import Delivery, EmbedJob, Referrer, UnitResult

_AT_ONCE = 512
_NEED_ALL_SHARES = (Role.CHECKSUMS, Role.NAMES, Role.SIDECAR)


class References:
    """Keeps what became of each source, and the files that wait for that. Those are looked at again in every run."""

    def __init__(self, plan: Plan, job: EmbedJob, is_whole_job: bool) -> None:
        self._database, self._job, self._is_whole_job = plan.database, job, is_whole_job
        self._delivery = Delivery(job)
        self._database.executescript("""
            CREATE TABLE outputs (name BLOB PRIMARY KEY, written BLOB, changed INT, is_container INT) WITHOUT ROWID;
            CREATE TABLE referrers (name BLOB PRIMARY KEY, pickled BLOB) WITHOUT ROWID;
        """)

    def note(self, finished: Iterable[Done], waiting: Iterable[Referrer] = ()) -> None:
        outputs = ((as_blob(d.name), d.written and as_blob(d.written), d.changed, d.is_container) for d in finished)
        self._database.executemany("INSERT OR REPLACE INTO outputs VALUES (?, ?, ?, ?)", outputs)
        rows = ((as_blob(referrer.file.entry.name), pickle.dumps(referrer)) for referrer in waiting)
        self._database.executemany("INSERT INTO referrers VALUES (?, ?)", rows)

    def update_all(self) -> Iterator[UnitResult]:
        rows = self._database.execute("SELECT pickled FROM referrers ORDER BY name")
        waiting = (pickle.loads(pickled) for (pickled,) in rows)
        listing = None
        while unit := list(itertools.islice(waiting, _AT_ONCE)):
            listing = listing or Listing(self._outputs())
            outcomes = (self._outcome(referrer, listing) for referrer in unit)
            yield self._delivery.deliver(["referrers", [referrer.file for referrer in unit]], outcomes)

    def _outputs(self) -> Iterator[Listed]:
        """Say what became of every source. Of another share's, say what its name leads one to expect."""
        query = "SELECT name, target, written, changed, is_container FROM files LEFT JOIN outputs USING (name)"
        for blob, target, written, changed, is_container in self._database.execute(query):
            name = as_text(blob)
            if changed is None:
                is_container, written = has_container_name(name), target
                changed = is_container or sniff.has_picture_name(name)
            yield Listed(name, written and as_text(written), bool(changed), is_picture=not is_container)

    def _outcome(self, referrer: Referrer, listing: Listing) -> tuple[LooseFile, Outcome]:
        member = self._delivery.load(referrer.file)
        try:
            if member.blob is None:
                raise ReadError("it is gone")
            if referrer.role is Role.SIDECAR:
                update = self._sidecar(member.blob, referrer.file, listing)
            else:
                read = self._read_output if self._is_whole_job else None
                update = referrers.update(referrer.role, member.name, member.blob, listing, read)
        except ReadError as error:
            return member, Outcome.of_error(unreadable(error), copy=None)
        if update.stale and not self._is_whole_job and referrer.role in _NEED_ALL_SHARES:
            update = update._replace(stale=f"{update.stale}; when all shares are done, run once without --shard")
        copy = Replacement(self._delivery.scope.copied_name(member), member.blob)
        return member, Outcome.of_update(update, copy)._replace(temporary=True)

    def _sidecar(self, blob: Blob, file: File, listing: Listing) -> Update:
        pictures = filter(None, (listing.get(neighbour.name) for neighbour in file.same_stem))
        changed = [picture for picture in pictures if picture.changed and picture.written]
        if not changed:
            return Update(blob)
        if not self._is_whole_job:
            return Update(blob, stale=f"it has a checksum of {changed[0].name}, whose bytes change")
        pairs = [
            (self._job.source.read(each.name), b"".join(self._read_output(each.written or ""))) for each in changed
        ]
        return Update(Held(with_new_digests(blob.read(), pairs)))

    def _read_output(self, name: str) -> Iterator[bytes]:
        if self._job.target:
            with self._job.target.open(name) as file:
                yield from iter(lambda: file.read(CHUNK), b"")
