"""A few pictures from a dataset of any size, the same ones every time."""

from __future__ import annotations

import hashlib
import heapq
import itertools
import os
from collections.abc import Iterator
from typing import NamedTuple

from gpuwm.batch.plan import File
from gpuwm.batch.worker import loose_item
from gpuwm.datasets.items import ShardError
from gpuwm.datasets.shards import has_shard_name
from gpuwm.datasets.store import Entry, ReadError, Store, open_source
from gpuwm.errors import GpuwmError
from gpuwm.images import sniff

_SPARE = 200  # files to look at beyond the count, since some will prove to be no pictures


class Sample(NamedTuple):
    name: str
    data: bytes


def sample(source: str | os.PathLike[str], count: int) -> list[Sample]:
    store, only = open_source(source)
    entries = [only] if only else heapq.nsmallest(4 * count + _SPARE, store.walk(), key=_rank)
    named = sum(not _rank(entry)[0] for entry in entries)
    from_a_shard = -(-count // max(named, 1))
    found = (each for entry in entries for each in itertools.islice(_pictures(store, entry), from_a_shard))
    if not (samples := sorted(itertools.islice(found, count))):
        raise GpuwmError(f"{os.fspath(source)}: no pictures there")
    return samples


def _rank(entry: Entry) -> tuple[bool, bytes]:
    likely = sniff.has_picture_name(entry.name) or has_shard_name(entry.name)
    return not likely, hashlib.sha256(entry.name.encode(errors="surrogatepass")).digest()


def _pictures(store: Store, entry: Entry) -> Iterator[Sample]:
    item = loose_item(store, File(entry, entry.name))
    if isinstance(item.picture, bytes):
        yield Sample(item.name, item.picture)
    elif (other := item.context[1]) and other.shard:
        try:
            with store.open(item.name) as file:
                for member in other.shard.pictures(file):
                    if isinstance(member.picture, bytes):
                        yield Sample(f"{item.name}/{member.name}", member.picture)
        except (ShardError, ReadError):  # what came before the damage is still a fair sample
            return
