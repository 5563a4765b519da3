"""The last step of a job: loose files that speak of others are written afresh, or found stale."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from gpuwm.batch.embed_worker import Delivery, EmbedJob, Worked
from gpuwm.batch.plan import File, Plan
from gpuwm.batch.records import Outcome
from gpuwm.batch.rewriting import ruled
from gpuwm.batch.scopes import LooseFile
from gpuwm.datasets import referrers
from gpuwm.datasets.blobs import CHUNK, Blob, Held
from gpuwm.datasets.containers.base import Replacement
from gpuwm.datasets.digests import refreshed
from gpuwm.datasets.listing import Listing
from gpuwm.datasets.referrers import Role, Ruling
from gpuwm.datasets.sorting import unreadable
from gpuwm.datasets.store import ReadError

_AT_ONCE = 512


def settle_referrers(job: EmbedJob, plan: Plan, is_whole_job: bool) -> Iterator[Worked]:
    """They are ruled on again in every run, since what they speak of may have changed."""
    waiting = plan.referrers()
    if not (unit := list(itertools.islice(waiting, _AT_ONCE))):
        return
    delivery, listing = Delivery(job), Listing(plan.fates())

    def read(name: str) -> Iterator[bytes]:
        if job.target:
            with job.target.open(name) as file:
                yield from iter(lambda: file.read(CHUNK), b"")

    def sidecar(blob: Blob, file: File) -> Ruling:
        changed = [each for name, _ in file.kin if (each := listing.get(name)) and each.changed and each.written]
        if changed and not is_whole_job:
            return Ruling(blob, f"it has a checksum of {changed[0].name}, whose bytes change")
        pairs = [(job.source.read(each.name), b"".join(read(each.written or ""))) for each in changed]
        return Ruling(Held(refreshed(blob.read(), pairs)) if pairs else blob)

    def outcome(file: File, role: Role) -> tuple[LooseFile, Outcome]:
        member = delivery.load(file)
        try:
            if member.blob is None:
                raise ReadError("it is gone")
            if role is Role.SIDECAR:
                ruling = sidecar(member.blob, file)
            else:
                ruling = referrers.rule(role, member.name, member.blob, listing, read if is_whole_job else None)
        except ReadError as error:
            return member, Outcome(None, "unreadable", str(unreadable(error)), temporary=True)
        if ruling.stale and not is_whole_job and role in (Role.CHECKSUMS, Role.NAMES, Role.SIDECAR):
            ruling = ruling._replace(stale=f"{ruling.stale}; when all shares are done, run once without --shard")
        return member, ruled(Replacement(delivery.scope.copied_name(member), member.blob), ruling)._replace(
            temporary=True
        )

    while unit:
        yield delivery.deliver(["referrers", [file for file, _ in unit]], itertools.starmap(outcome, unit))
        unit = list(itertools.islice(waiting, _AT_ONCE))
