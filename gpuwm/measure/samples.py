"""A few pictures from a dataset of any size, the same ones every time."""

from __future__ import annotations

import hashlib
import heapq
import itertools
import os
from collections.abc import Iterator
from typing import NamedTuple

from gpuwm.datasets.container_kinds import has_container_name
from gpuwm.datasets.contents.classify import loose_content, pictures_in
from gpuwm.datasets.stores.locations import open_source
from gpuwm.datasets.stores.store import Entry, Store
from gpuwm.errors import GpuwmError
from gpuwm.images import sniff
from gpuwm.jobs.embed.rewriting import clues_of
from gpuwm.pipeline.annotations import seems_an_annotation

_SPARE = 200  # files to look at beyond the count, since some will prove to be no pictures


class Sample(NamedTuple):
    name: str
    data: bytes


def sample(source: str | os.PathLike[str], count: int) -> list[Sample]:
    opened = open_source(source)
    store, entries = opened.store, heapq.nsmallest(4 * count + _SPARE, opened.entries(), key=_rank)
    named = sum(not _rank(entry)[0] for entry in entries)
    from_a_shard = -(-count // max(named, 1))
    found = (
        each
        for entry in entries
        for each in itertools.islice(
            _pictures(store, entry, entry != opened.single or has_container_name(entry.name)), from_a_shard
        )
    )
    if not (samples := sorted(itertools.islice(found, count))):
        raise GpuwmError(f"{os.fspath(source)}: no pictures there")
    return samples


def _rank(entry: Entry) -> tuple[bool, bytes]:
    likely = sniff.has_picture_name(entry.name) or has_container_name(entry.name)
    return not likely, hashlib.sha256(entry.name.encode(errors="surrogatepass")).digest()


def _pictures(store: Store, entry: Entry, skip_annotations: bool) -> Iterator[Sample]:
    pictures = pictures_in(entry.name, loose_content(store, entry))
    found = (Sample(name, content) for name, content in pictures if isinstance(content, bytes))
    return (
        each
        for each in found
        if not skip_annotations or not seems_an_annotation(each.data, clues_of(each.name, each.name))
    )
