"""From IDs back to labels and sources: one pass over the manifests' bytes for many IDs at once."""

from __future__ import annotations

import codecs
import json
import os
import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from gpuwm.datasets.manifest import check_version
from gpuwm.datasets.store import STATE, ReadError, Store, open_source
from gpuwm.errors import GpuwmError, describe
from gpuwm.keys import encoding_of

_CHUNK = 1 << 20
_LONGEST_ROW = 1 << 20
_ID = re.compile(rb'"id"\s*:\s*"([0-9a-f]{16})"')
_FEW = 3  # IDs for which a plain search beats the pattern


class Origin(NamedTuple):
    """Where one ID went. With `--id` many rows have it, and a field in which they differ is None."""

    label: str | None
    source: str | None
    manifest: str | None


class Lookup:
    def __init__(self, locations: Sequence[str | os.PathLike[str]]) -> None:
        """Each location is a destination of `embed`, its `.gpuwm` folder, or a file of rows."""
        self._places = [(os.fspath(location), *_place(location)) for location in locations]
        for shown, store, name in self._places:
            if next(_files(store, name), None) is None:
                raise GpuwmError(f"{shown}: no manifest there; give the destination of 'gpuwm embed'")

    def find(self, ids: Collection[str]) -> dict[str, Origin]:
        origins: dict[str, Origin] = {}
        for shown, store, start in self._places:
            wanted = {mark_id.encode() for mark_id in ids}
            for name in _files(store, start) if wanted else ():
                for chunk in _chunks(store, name):
                    for mark_id, line in _matches(chunk, wanted):
                        row = _parse(line, store.show(name))
                        if row.get("id") != mark_id.decode():
                            continue
                        new = Origin(row.get("label"), row.get("source"), shown)
                        old = origins.get(row["id"], new)
                        origins[row["id"]] = Origin(*(a if a == b else None for a, b in zip(old, new, strict=True)))
                        if old.source != new.source:  # more rows of this manifest would tell nothing new
                            wanted.discard(mark_id)
        return origins


def _place(location: str | os.PathLike[str]) -> tuple[Store, str]:
    store, entry = open_source(location)
    if entry and entry.name.lower().endswith((".jsonl", ".json")):
        return store, entry.name
    return store, "" if store.locate("").endswith(f"/{STATE}") else STATE


def _files(store: Store, start: str) -> Iterator[str]:
    if start not in ("", STATE):
        return iter([start])
    return (entry.name for entry in store.walk(start) if entry.name.endswith(".jsonl"))


def _chunks(store: Store, name: str) -> Iterator[bytes]:
    """Yield whole lines, many at a time, as UTF-8."""
    try:
        with store.open(name) as file:
            chunk, rest = file.read(_CHUNK), b""
            encoding = encoding_of(chunk)
            decoder = None if encoding == "utf-8" else codecs.getincrementaldecoder(encoding)("replace")
            while chunk:
                chunk = rest + (decoder.decode(chunk).encode() if decoder else chunk)
                end = max(chunk.rfind(b"\n"), chunk.rfind(b"\r", max(len(chunk) - 4096, 0))) + 1
                if len(chunk) - end > _LONGEST_ROW:
                    raise ReadError("it is not JSON Lines")
                yield chunk[:end]
                rest, chunk = chunk[end:], file.read(_CHUNK)
            yield rest
    except (OSError, ReadError) as error:
        raise GpuwmError(f"{store.show(name)}: cannot read the manifest: {describe(error)}") from error


def _matches(chunk: bytes, wanted: set[bytes]) -> Iterator[tuple[bytes, bytes]]:
    if len(wanted) <= _FEW:
        present = any(mark_id in chunk for mark_id in wanted)
    else:
        present = not wanted.isdisjoint(_ID.findall(chunk))
    for line in chunk.splitlines() if present else ():
        for mark_id in _ID.findall(line):
            if mark_id in wanted:
                yield mark_id, line


def _parse(line: bytes, where: str) -> dict:
    try:
        row = json.loads(line.decode().strip("\ufeff\x1a\0 \t\xa0"))
        check_version(row.get("version"), where)
    except (ValueError, AttributeError) as error:
        raise GpuwmError(
            f"{where}: a row of the manifest is damaged ({error}); it must be JSON Lines in UTF-8"
        ) from None
    return row
