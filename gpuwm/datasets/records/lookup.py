"""From IDs back to labels and sources: one pass over the manifests' bytes for many IDs at once."""

from __future__ import annotations

import binascii
import itertools
import json
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from gpuwm.datasets.records.deliveries import served_releases
from gpuwm.datasets.records.files import SUFFIX, as_json, check_version, lines_with, places_beside, whole_lines
from gpuwm.datasets.records.grants import SERVED, Grants
from gpuwm.datasets.records.manifest import RETIRED, Manifest
from gpuwm.datasets.records.releases import Release, Releases
from gpuwm.datasets.stores.locations import Location, open_store
from gpuwm.datasets.stores.store import STATE, Entry, Store
from gpuwm.errors import GpuwmError, GpuwmWarning
from gpuwm.keys import Key

Row = dict[str, Any]
DeriveIds = Callable[[str, str, Sequence[str]], list[str]]  # from a key's public name, a label and names; or none
_ROWS_AT_ONCE = 10_000


def trials_folder(state: str) -> str:
    """It has a manifest for each set of settings that was served."""
    return f"{state}/{SERVED}/trials".lstrip("/")


class Served:
    def __init__(self, store: Store, state: str, derive: DeriveIds | None) -> None:
        self._derive = derive
        folder = trials_folder(state)
        self.server = Manifest(store, f"{state}/{SERVED}".lstrip("/"))  # it has only releases
        self.labels = sorted({grant.label for grant in Grants(store, state)})
        names = store.children(folder) if any(store.walk(folder)) else []
        manifests = (Manifest(store, f"{folder}/{name}") for name in names)
        self._manifests = [each for each in manifests if each.exists()]

    def keys(self) -> set[str]:
        return {each.settings()["key"] for each in self._manifests}

    def jobs(self) -> Iterator[Row]:
        return (each.settings() | {"label": label} for each in self._manifests for label in self.labels)

    def ids(self) -> Iterator[list[str]]:
        for manifest in self._manifests:
            names = (row["source"] for row in manifest.rows(with_retired=True) if row["id"])
            while self._derive and (some := list(itertools.islice(names, _ROWS_AT_ONCE))):
                yield from (self._derive(manifest.settings()["key"], label, some) for label in self.labels)

    def rows_with(self, field: str, values: Collection[str]) -> Iterator[tuple[Manifest, Row]]:
        """An ID is None where the key is not at hand."""
        if not values:
            return
        for manifest in self._manifests:
            key = manifest.settings()["key"]
            rows = manifest.rows(with_retired=True)
            marked = (row for row in rows if (row["id"] if field == "id" else row.get(field) in values))
            while some := list(itertools.islice(marked, _ROWS_AT_ONCE)):
                for label in self.labels:
                    ids = self._derive(key, label, [row["source"] for row in some]) if self._derive else []
                    for row, mark_id in itertools.zip_longest(some, ids):
                        if field != "id" or mark_id in values:
                            yield manifest, row | {"label": label, "id": row["id"] and mark_id}


_ID = re.compile(rb'"id"\s*:\s*"([0-9a-f]{16})"')
_DEEPEST = 4  # folders between a parent and a manifest


class Origin(NamedTuple):
    """Where one ID went. With `--id` many rows have it, and a field in which they differ is None."""

    label: str | None
    source: str | None
    manifest: str | None


class _Place(NamedTuple):
    shown: str
    store: Store
    start: str


class Lookup:
    def __init__(self, locations: Sequence[Location], derive: DeriveIds | None = None) -> None:
        """Each location has a manifest, or has folders that do, or is a `.gpuwm` folder or a file of rows."""
        self._places: list[_Place] = []
        self._served: list[tuple[str, Served]] = []
        empty: list[str] = []
        for location in locations:
            for place in _places(location):
                if _is_state(place.start) and (served := Served(place.store, place.start, derive)).labels:
                    self._served.append((place.shown, served))
                    self._places.append(place)
                elif any(_files(place.store, place.start)):
                    self._places.append(place)
                else:
                    empty.append(place.shown)
        if not self._places:
            raise GpuwmError(f"{', '.join(empty)}: no records there; give the destination of 'gpuwm embed'")
        if empty:
            text = f"{first_of(empty)}: no records of pictures there, so nothing can be traced to it"
            warnings.warn(text, GpuwmWarning, stacklevel=2)

    @property
    def shown(self) -> list[str]:
        return [place.shown for place in self._places]

    def jobs(self) -> Iterator[tuple[dict | None, Iterator[dict]]]:
        """Yield the settings of each job, which spare reading its rows; or None, and rows whose job is not there."""
        for _, store, start in self._places:
            files = list(_files(store, start))
            jobs = [] if files == [start] else [e.name for e in _walk(store, start) if e.name.endswith("job.json")]
            for name in jobs:
                yield _settings(store, name), iter(())
            if not jobs:
                yield None, _rows(store, files)
        yield from ((settings, iter(())) for _, served in self._served for settings in served.jobs())

    def releases(self) -> Iterator[tuple[str | None, Release | None]]:
        """Yield each recipient with each release that they got. A stored copy that has none comes with None."""
        for manifest in self.manifests():
            label = manifest.settings().get("label") or None
            yield from ((label, release) for release in Releases(manifest).all or (None,))
        for _, served in self._served:
            yield from served_releases(served.server)

    def servers(self) -> list[Manifest]:
        return [served.server for _, served in self._served]

    def manifests(self) -> list[Manifest]:
        jobs = ((store, entry.name) for _, store, start in self._places for entry in _walk(store, start))
        return [_manifest_at(store, name.rpartition("/")[0]) for store, name in jobs if name.endswith("job.json")]

    def rows_with(self, field: str, values: Collection[str]) -> Iterator[tuple[Manifest, dict]]:
        """Yield the rows, retired ones too, whose field has one of some texts; each after its manifest."""
        wanted = set(map(as_json, values))
        if wanted:
            for _, store, start in self._places:
                for name in _files(store, start):
                    folder = re.sub(r"(^|/)(parts|retired)/[^/]+/[^/]+$", "", name)
                    for line in lines_with(store, name, field, wanted):
                        yield _manifest_at(store, folder), _parse(line, store.show(name))
        for _, served in self._served:
            yield from served.rows_with(field, set(values))

    def ids(self) -> Iterator[bytes]:
        """Yield every ID that was given out, many at a time, in eight bytes each with the highest first."""
        for _, store, start in self._places:
            for name in _files(store, start):
                yield from (binascii.unhexlify(b"".join(_ID.findall(chunk))) for chunk in whole_lines(store, name))
        for _, served in self._served:
            yield from (bytes.fromhex("".join(ids)) for ids in served.ids())

    def made_with_another_key(self, keys: Sequence[Key]) -> list[str]:
        known = {key.fingerprint for key in keys}
        jobs = ((shown, store, f"{start}/job.json".lstrip("/")) for shown, store, start in self._places)
        return [
            shown for shown, store, name in jobs if store.entry(name) and _settings(store, name).get("key") not in known
        ]

    def find(self, ids: Collection[str], on_row: Callable[[str, dict], None] | None = None) -> dict[str, Origin]:
        """`on_row` gets each row that goes into the answer, after the name of its manifest."""
        origins: dict[str, Origin] = {}
        for shown, store, start in self._places:
            wanted = set(map(as_json, ids))
            if not wanted:
                continue
            for name in _files(store, start):
                for line in lines_with(store, name, "id", wanted):
                    row = _parse(line, store.show(name))
                    if as_json(row.get("id")) not in wanted:
                        continue
                    if on_row:
                        on_row(shown, row)
                    new = Origin(row.get("label"), row.get("source"), shown)
                    old = origins.get(row["id"], new)
                    origins[row["id"]] = Origin(*(a if a == b else None for a, b in zip(old, new, strict=True)))
                    if old.source != new.source:  # more rows of this manifest would tell nothing new
                        wanted.discard(as_json(row["id"]))
        for shown, served in self._served:
            for _, row in served.rows_with("id", set(ids) - origins.keys()):
                origins[row["id"]] = Origin(row["label"], row["source"], shown)
        return origins


def first_of(names: Sequence[str]) -> str:
    return f"{names[0]} and {len(names) - 1:,} more" if len(names) > 1 else names[0]


def _manifest_at(store: Store, folder: str) -> Manifest:
    """With no folder, the store is a `.gpuwm` itself."""
    if not folder:
        store, folder = store.split()
    return Manifest(store, folder)


def _places(location: Location) -> list[_Place]:
    """A copy need not be there any more, if its records are."""
    given = open_store(location)
    folder, name = given.split()
    is_file = bool(name and folder.entry(name))
    if is_file and name.lower().endswith((".jsonl", ".json")):
        return [_Place(given.shown, folder, name)]
    if given.locate("").endswith(f"/{STATE}"):
        return [_Place(given.shown, given, "")]
    places = [place for store in [*places_beside(given), given] if store.is_folder() for place in _places_under(store)]
    if is_file and not places:
        return [_Place(given.shown, folder, STATE)]
    if not places and not given.is_folder():
        raise GpuwmError(f"{given.shown}: no such file or folder")
    return places or [_Place(given.shown, given, STATE)]


def _places_under(store: Store, folder: str = "", depth: int = _DEEPEST) -> list[_Place]:
    """A folder without a manifest, beside some that have one, is a place too: it will prove empty."""
    children = store.children(folder)
    prefix = f"{folder}/" if folder else ""
    own = [_Place(store.show(folder) if folder else store.shown, store, prefix + STATE)] if STATE in children else []
    if not depth or (own and (folder or store.entry(f"{STATE}/job.json"))):
        return own
    below = {
        child: _places_under(store, prefix + child, depth - 1)
        for child in children
        if not child.startswith(".") and child + SUFFIX not in children
    }
    places = own + [place for found in below.values() for place in found]
    if places and not own:
        places += [_Place(store.show(prefix + c), store, f"{prefix}{c}/{STATE}") for c in below if not below[c]]
    return places


def _files(store: Store, start: str) -> Iterator[str]:
    if not _is_state(start):
        return iter([start])
    return (entry.name for entry in _walk(store, start) if entry.size and entry.name.endswith((".jsonl", RETIRED)))


def _is_state(start: str) -> bool:
    return not start or f"/{start}".endswith(f"/{STATE}")


def _walk(store: Store, start: str) -> Iterator[Entry]:
    """What the server records has no rows of recipients."""
    return store.walk(start, skip=store.locate(f"{start}/{SERVED}".lstrip("/")))


def _rows(store: Store, files: Iterable[str]) -> Iterator[dict]:
    for name in files:
        lines = (line for chunk in whole_lines(store, name) for line in chunk.splitlines() if _ID.search(line))
        yield from (_parse(line, store.show(name)) for line in lines)


def _settings(store: Store, name: str) -> dict:
    settings = _parse(b"".join(whole_lines(store, name)), store.show(name)).get("settings")
    if not isinstance(settings, dict) or not re.fullmatch("auto|[0-9a-f]{16}", str(settings.get("id") or "auto")):
        raise GpuwmError(f"{store.show(name)}: the records are damaged")
    return settings


def _parse(line: bytes, where: str) -> dict:
    try:
        row = json.loads(line.decode().strip("\ufeff\x1a\0 \t\xa0"))
        check_version(row.get("version"), where)
    except (ValueError, AttributeError) as error:
        raise GpuwmError(
            f"{where}: a row of the records is damaged ({error}); it must be JSON Lines in UTF-8"
        ) from None
    return row
