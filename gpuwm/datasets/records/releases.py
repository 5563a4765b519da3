"""Named states of a copy. Each lists all its files, so that it stands whatever becomes of the copy."""

from __future__ import annotations

import datetime
import hashlib
import itertools
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from gpuwm.datasets.blobs import Spool
from gpuwm.datasets.database import as_blob
from gpuwm.datasets.records.files import as_line, read_record, record_names, write_record
from gpuwm.datasets.records.manifest import Manifest
from gpuwm.errors import GpuwmError

ADDED = "added"
CHANGED = "changed"
REMOVED = "removed"
_SUFFIX = ".release"


class Release(NamedTuple):
    name: str
    number: int  # from 1, in the order in which they were recorded
    date: str
    sha256: str  # of the whole copy
    files: int
    added: int  # since the one before
    changed: int
    removed: int


class ReleasedFile(NamedTuple):
    path: str
    size: int
    sha256: str
    source: str
    source_sha256: str | None


def check_name(name: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._+-]{0,99}", name):
        raise GpuwmError(
            f"a release is named with up to 100 letters, digits and . _ + -, such as 2027-01; not {name!r}"
        )


def differences(before: Iterable[ReleasedFile], after: Iterable[ReleasedFile]) -> Iterator[tuple[str, str]]:
    """Yield each path that differs, and how. Both are in the order of their paths' bytes."""
    olds = iter(before)
    old = next(olds, None)
    for new in after:
        while old and as_blob(old.path) < as_blob(new.path):
            yield old.path, REMOVED
            old = next(olds, None)
        if old is None or old.path != new.path:
            yield new.path, ADDED
            continue
        if old.sha256 != new.sha256:
            yield new.path, CHANGED
        old = next(olds, None)
    while old:
        yield old.path, REMOVED
        old = next(olds, None)


class Releases:
    def __init__(self, manifest: Manifest) -> None:
        self._store = manifest.store
        self._folder = f"{manifest.folder}/releases"
        names = record_names(self._store, self._folder, _SUFFIX)
        self.all = sorted(map(self._header, names), key=lambda release: release.number)

    def named(self, name: str) -> Release:
        for release in self.all:
            if release.name == name:
                return release
        known = ", ".join(release.name for release in self.all) or "none"
        raise GpuwmError(f"{self._store.show(self._folder)}: there is no release {name}; it has {known}")

    def before(self, release: Release) -> Release | None:
        return next((each for each in reversed(self.all) if each.number < release.number), None)

    def files(self, release: Release | None) -> Iterator[ReleasedFile]:
        """A list that does not match its digest raises at its end."""
        if release is None:
            return
        digest = hashlib.sha256()
        with read_record(self._store, self._file(release.name)) as (_, lines):
            for file in itertools.starmap(ReleasedFile, lines):
                digest.update(_digest_line(file))
                yield file
            if digest.hexdigest() != release.sha256:
                raise ValueError("its files do not match its digest")

    def record(self, name: str, files: Iterable[ReleasedFile]) -> Release:
        """`files` are in the order of their paths' bytes. Recording the same state again changes nothing."""
        lines = Spool()
        digest = hashlib.sha256()
        count = 0
        for file in files:
            lines.file.write(as_line(file))
            digest.update(_digest_line(file))
            count += 1
        for known in self.all:
            if known.name.lower() == name.lower():
                if (known.name, known.sha256) == (name, digest.hexdigest()):
                    return known
                raise GpuwmError(
                    f"{self._store.show(self._file(known.name))}: that release is recorded already, and never changes. "
                    "The copy is up to date; run again with a new name"
                )
        latest = self.all[-1] if self.all else None
        with lines.open() as listed:
            own = (ReleasedFile(*json.loads(line)) for line in listed)
            counts = Counter(how for _, how in differences(self.files(latest), own))
        date = datetime.datetime.now(datetime.timezone.utc).isoformat(timespec="seconds")
        number = latest.number + 1 if latest else 1
        release = Release(
            name, number, date, digest.hexdigest(), count, counts[ADDED], counts[CHANGED], counts[REMOVED]
        )
        write_record(self._store, self._file(name), release._asdict(), lines, only_if_new=True)
        self.all.append(release)
        return release

    def _file(self, name: str) -> str:
        return f"{self._folder}/{name}{_SUFFIX}"

    def _header(self, name: str) -> Release:
        with read_record(self._store, name) as (header, _):
            return Release(*(header[field] for field in Release._fields))


def _digest_line(file: ReleasedFile) -> bytes:
    """As `sha256sum --zero` prints it."""
    return f"{file.sha256}  ".encode() + as_blob(file.path) + b"\0"
