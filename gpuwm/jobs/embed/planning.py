"""What is settled from the listing alone: each file's name in the copy, and which files are not looked at singly."""

from __future__ import annotations

import itertools
import posixpath
import re
import string
from collections.abc import Iterator
from contextlib import suppress

from gpuwm import causes
from gpuwm.datasets import names
from gpuwm.datasets.blobs import HEAD_BYTES
from gpuwm.datasets.containers import starts_an_archive
from gpuwm.datasets.contents.arrays import zarr_holds_pictures
from gpuwm.datasets.database import as_blob, as_text
from gpuwm.datasets.records.files import copy_of_records, places_beside
from gpuwm.datasets.records.manifest import Manifest
from gpuwm.datasets.stores.locations import folders_above
from gpuwm.datasets.stores.store import STATE, ReadError, Store
from gpuwm.errors import GpuwmError
from gpuwm.execution.plan import Plan
from gpuwm.images import sniff
from gpuwm.jobs.embed.options import EmbedJob
from gpuwm.jobs.embed.summary import LEFT_OUT, Group
from gpuwm.keys import Key

_ROWS_AT_ONCE = 4096


def complete_plan(plan: Plan, job: EmbedJob, with_records: set[str]) -> list[Group]:
    """Return the groups of files that lie in earlier copies, and are left out."""
    groups = _drop_earlier_copies(plan, job, with_records)
    plan.group_by_sample()
    _assign_targets(plan, job.settings.format, job.copies[0].file_name)
    _keep_parts_unopened(plan, job.source)
    return groups


def _drop_earlier_copies(plan: Plan, job: EmbedJob, with_records: set[str]) -> list[Group]:
    """A picture with an ID gives itself away. One with the fingerprint alone does not, so only records tell."""
    if job.settings.small:
        for store in [job.source, *folders_above(job.source)]:
            if any(_is_under(Manifest(place), job.key) for place in [store, *places_beside(store)]):
                raise GpuwmError(
                    f"{store.shown}: it is a marked copy, and a leak of a copy of it would blame its "
                    "holder; mark the originals"
                )
    groups = []
    for folder in sorted(with_records - {""}):
        copy = copy_of_records(folder)
        is_wanted = job.options.patterns.rule(f"{copy}/") != causes.EXCLUDE
        if (
            is_wanted
            and _is_under(Manifest(job.source, f"{folder}/{STATE}"), job.key)
            and (count := plan.drop_folder(copy))
        ):
            reason = "it is an earlier copy, and a leak of it would blame its holder"
            groups.append(Group(f"{names.exactly(copy)}/", LEFT_OUT, causes.EARLIER_COPY, count, reason, [copy]))
    return groups


def _is_under(manifest: Manifest, key: Key) -> bool:
    try:
        return manifest.exists() and manifest.settings().get("key") == key.fingerprint
    except GpuwmError:  # pictures with an ID are still left out, one by one
        return False


def converted_names(name: str, format: str) -> Iterator[str]:
    """Yield the names that a file may get, the best first: a.jpg for a.png, then a.png.jpg, and so on."""
    if format == "keep" or not sniff.has_picture_name(name):
        yield name
        return
    if sniff.format_named(name) == format:
        yield name
    suffix = sniff.SUFFIXES[format][0]
    yield posixpath.splitext(name)[0] + suffix
    yield name + suffix
    yield from (f"{name}.{number}{suffix}" for number in itertools.count(2))


def _assign_targets(plan: Plan, format: str, file_name: str | None) -> None:
    """Give pictures the suffix of their new format, and never a name that another file has or gets."""
    if file_name:
        plan.database.execute("UPDATE files SET target = ?", (as_blob(file_name),))
    elif format != "keep":
        plan.database.execute("CREATE TABLE taken (name BLOB PRIMARY KEY) WITHOUT ROWID")
        for name in _names_while_updating(plan):
            target = next(each for each in converted_names(name, format) if each == name or _take(plan, each))
            plan.database.execute("UPDATE files SET target = ? WHERE name = ?", (as_blob(target), as_blob(name)))


def _names_while_updating(plan: Plan) -> Iterator[str]:
    last = b""
    query = f"SELECT name FROM files WHERE name > ? ORDER BY name LIMIT {_ROWS_AT_ONCE}"
    while rows := plan.database.execute(query, (last,)).fetchall():
        for (last,) in rows:
            yield as_text(last)


def _take(plan: Plan, name: str) -> bool:
    """Reserve a name, unless it is that of a source file or folder, or is reserved already."""
    query = "SELECT 1 FROM files WHERE name = ? OR (name > ? AND name < ?) LIMIT 1"
    if plan.database.execute(query, [as_blob(name + end) for end in ("", "/", "0")]).fetchone():
        return False
    return plan.database.execute("INSERT OR IGNORE INTO taken VALUES (?)", (as_blob(name.lower()),)).rowcount == 1


_FIRST_PART = re.compile(r"(?s)(.*?)(a{2,}|(?<!\d)0*[01])")


def _keep_parts_unopened(plan: Plan, source: Store) -> None:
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
