"""Files that are parts of one thing, and so share one outcome: Zarr's chunks, and the parts of a split archive."""

from __future__ import annotations

import itertools
import posixpath
import re
import string
from collections.abc import Iterator
from contextlib import suppress

from gpuwm.datasets.blobs import HEAD_BYTES
from gpuwm.datasets.containers import starts_an_archive
from gpuwm.datasets.contents.arrays import zarr_holds_pictures
from gpuwm.datasets.stores.store import ReadError, Store
from gpuwm.execution.plan import Plan

_FIRST_PART = re.compile(r"(?s)(.*?)(a{2,}|(?<!\d)0*[01])")


def keep_parts_unopened(plan: Plan, source: Store) -> None:
    """A file that cannot be read here is reported in its own turn."""
    for name in plan.named(".zarray", "zarr.json"):  # a chunk has no signature; only this tells what it is
        with suppress(ReadError):
            if zarr_holds_pictures(source.read(name)):
                plan.keep_unopened(posixpath.dirname(name), "it is part of arrays shaped like pictures")
    for name in plan.named("aa", "0", "1"):
        with suppress(ReadError):
            for part in _parts_from(name, plan, source):
                plan.keep_unopened(part, f"it is part of a split archive that starts in {name}")


def _parts_from(first: str, plan: Plan, source: Store) -> list[str]:
    """Their names count up, and only the first starts as an archive does."""
    if not (match := _FIRST_PART.fullmatch(first)):
        return []
    names = (match[1] + counter for counter in _counting_from(match[2]))
    later = list(itertools.takewhile(lambda name: plan.size_of(name) is not None, names))
    if not later or not starts_an_archive(_head(source, first)):
        return []
    is_split = not all(starts_an_archive(_head(source, name)) for name in later[:3])
    return [first, *later] if is_split else []


def _counting_from(first: str) -> Iterator[str]:
    if first.isdigit():
        return (str(number).zfill(len(first)) for number in itertools.count(int(first) + 1))
    return map("".join, itertools.islice(itertools.product(string.ascii_lowercase, repeat=len(first)), 1, None))


def _head(source: Store, name: str) -> bytes:
    with source.open(name) as file:
        return file.read(HEAD_BYTES)
