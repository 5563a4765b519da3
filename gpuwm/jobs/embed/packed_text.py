"""A text refers to the same files whether or not it is compressed."""

from __future__ import annotations

from contextlib import closing

from gpuwm.datasets.blobs import Blob, Spool
from gpuwm.datasets.containers import open_container
from gpuwm.datasets.containers.base import Allowance, Container, Member, Replacement
from gpuwm.datasets.references import referrers, text
from gpuwm.datasets.references.changes import Changes
from gpuwm.datasets.references.referrers import Role, Update


def role_of(name: str, blob: Blob, converting: bool) -> Role | None:
    """For a file that was found to hold no pictures."""
    return referrers.role_of(name, unpacked(name, blob), converting)


def update(role: Role, name: str, blob: Blob, changes: Changes, may_wait: bool) -> Update:
    container, member = _opened(name, blob)
    result = referrers.update(role, name, member.blob or blob, changes, may_wait)
    if container is None or result.blob is None:
        return result
    if result.blob is member.blob:
        return result._replace(blob=blob)
    with closing(container.writer((packed := Spool()).file)) as writer:
        writer.add(member, Replacement(member.claimed, result.blob))
        writer.finish()
    return result._replace(blob=packed)


def unpacked(name: str, blob: Blob) -> Blob:
    return _opened(name, blob)[1].blob or blob


def _opened(name: str, blob: Blob) -> tuple[Container | None, Member]:
    container = None if text.is_text(blob.head) else open_container(name, blob, Allowance(blob.size), depth=0)
    if container and container.is_one_object and not (member := next(container.members())).name:
        return container, member
    return None, Member(name, blob)
