"""From a picture's row to the files and releases in which it was handed over."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from gpuwm.datasets.records.manifest import Manifest
from gpuwm.datasets.records.releases import Release, ReleasedFile, Releases

Row = dict[str, Any]


class Delivered(NamedTuple):
    row: Row
    release: Release | None  # None for the copy as it is now, if no release has the picture
    file: ReleasedFile


def deliveries(manifest: Manifest, rows: Sequence[Row]) -> Iterator[Delivered]:
    """One pass over each release serves all rows, which must be this manifest's."""
    by_file: dict[str, list[Row]] = {}
    for row in rows:
        by_file.setdefault(row.get("shard") or row["source"], []).append(row)
    releases, released = Releases(manifest), set[int]()
    for release in releases.all:
        for file in releases.files(release):
            for row in _held_by(file, by_file.get(file.source, ()), manifest):
                released.add(id(row))
                yield Delivered(row, release, file)
    for _, sources in manifest.all_parts() if len(released) < len(rows) else ():
        for done in (each for each in sources if each.name in by_file):
            file = ReleasedFile(done.written or "", done.written_size, done.sha256 or "", done.name, done.source_sha256)
            unreleased = [row for row in by_file[done.name] if id(row) not in released]
            yield from (Delivered(row, None, file) for row in _held_by(file, unreleased, manifest) if file.sha256)


def _held_by(file: ReleasedFile, rows: Sequence[Row], manifest: Manifest) -> Iterator[Row]:
    """A name may have stood for several pictures over the years."""
    in_shard = any(row.get("shard") for row in rows)
    members = {member.path: member.crc32 for member in manifest.members_of(file.sha256)} if in_shard else {}
    for row in rows:
        if row.get("shard"):
            if members.get(row["path"], "") in (None, row.get("crc32")):
                yield row
        elif row.get("source_sha256") == file.source_sha256:
            yield row
