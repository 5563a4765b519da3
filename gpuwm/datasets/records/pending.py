"""What a run is about to write. If it is killed, only this says that its unrecorded files are gpuwm's own."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterable, Iterator

from gpuwm.datasets.records.manifest import Manifest, check_version
from gpuwm.datasets.shares import Share
from gpuwm.datasets.stores.store import ReadError
from gpuwm.errors import GpuwmError

VERSION = 1
_A_LINE = 1000  # files


class Pending:
    def __init__(self, manifest: Manifest, share: Share) -> None:
        self._store, self._folder, self._share = manifest.store, f"{manifest.folder}/pending", share
        self._own = f"{self._folder}/{share.name}"

    def files(self) -> Iterator[tuple[str, str]]:
        """Yield the source and the target of each in this share, however earlier runs were shared out."""
        for name in self._lists():
            try:
                with self._store.open(name) as lines:
                    check_version(json.loads(lines.readline())["version"], self._store.show(name), VERSION)
                    listed = (pair for line in lines for pair in json.loads(line))
                    yield from ((source, target) for source, target in listed if self._share.has(source))
            except ReadError:
                if self._store.entry(name):  # or else another task has just finished
                    raise
            except (ValueError, KeyError, TypeError) as error:
                raise GpuwmError(f"{self._store.show(name)}: the manifest is damaged ({error})") from None

    def replace(self, files: Iterable[tuple[str, str]]) -> None:
        """A run of the whole job takes over the lists of all shares."""
        files = iter(files)
        if some := list(itertools.islice(files, _A_LINE)):
            with self._store.writing(self._own) as target:
                target.write(json.dumps({"version": VERSION}).encode() + b"\n")
                while some:
                    target.write(json.dumps(some).encode() + b"\n")
                    some = list(itertools.islice(files, _A_LINE))
        else:
            self._store.remove(self._own)
        for name in self._lists() if self._share.total == 1 else ():
            if name != self._own:
                self._store.remove(name)

    def _lists(self) -> list[str]:
        return [entry.name for entry in self._store.walk(self._folder) if not entry.is_empty_folder]
