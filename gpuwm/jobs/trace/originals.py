"""The originals of a trace, in one source or several. A large source is indexed only once a leak needs that."""

from __future__ import annotations

import hashlib
import os
import sqlite3
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from gpuwm.datasets.stores.locations import Source
from gpuwm.errors import GpuwmError, GpuwmWarning
from gpuwm.execution.run import Runner
from gpuwm.jobs.trace.workers import IndexWorker
from gpuwm.tracing.index import Index, Original

_FEW_FILES, _FEW_BYTES = 500, 200 << 20  # a smaller source is indexed again sooner than its index is missed


class Originals:
    def __init__(self, sources: Sequence[Source], index: str | os.PathLike[str] | None, runner: Runner) -> None:
        """With several sources, the second is indexed in `index`.2, and so on."""
        self.sources, self._runner = sources, runner
        self._are_small = [_is_small(source) for source in sources]
        if index is None:
            self._paths = [
                "" if is_small else _in_cache(source) for source, is_small in zip(sources, self._are_small, strict=True)
            ]
            return
        self._paths = [os.path.abspath(index) + (f".{at + 1}" if at else "") for at in range(len(sources))]
        if any(not each.single and os.path.realpath(index).startswith(f"{each.store.locate('')}/") for each in sources):
            raise GpuwmError(f"{index}: it lies within the source, and sources are never written to")

    def close(self) -> None:
        for index in self.indexes if self.is_indexed else ():
            index.close()

    @property
    def is_indexed(self) -> bool:
        return "indexes" in vars(self)

    @property
    def is_cheap_to_index(self) -> bool:
        known = zip(self._are_small, self._paths, strict=True)
        return self.is_indexed or all(is_small or os.path.exists(path) for is_small, path in known)

    @cached_property
    def indexes(self) -> list[Index]:
        return [self._updated(source, path) for source, path in zip(self.sources, self._paths, strict=True)]

    def shown(self) -> str:
        return ", ".join(each.store.show(each.single.name if each.single else each.pattern) for each in self.sources)

    def named(self, name: str, file: str) -> Iterator[tuple[int, Original]]:
        """`file` is the picture itself, or the container that has it. Yield each after the number of its source."""
        for number, source in enumerate(self.sources):
            if self.is_indexed:
                yield from ((number, each) for each in [self.indexes[number].named(name)] if each)
            elif (entry := source.store.entry(file)) and source.single in (None, entry) and ".." not in file.split("/"):
                yield number, Original(entry, name)

    def names_of(self, sha256: str) -> list[str]:
        return [name for index in self.indexes for name in index.names_of(sha256)] if self.is_indexed else []

    def _updated(self, source: Source, path: str) -> Index:
        try:
            index, faults = Index(path), []
            outdated = (entry._replace(name=f"0/{entry.name}") for entry in index.outdated(source.entries()))
            for unit in self._runner.run(outdated, IndexWorker, source.store):
                for file, pictures, passing in unit:
                    index.add(file._replace(stamp="") if passing else file, pictures)
                    faults += passing
            index.flush()
        except sqlite3.Error as error:
            where = path or "TMPDIR"
            raise GpuwmError(f"{where}: cannot keep the index there ({error}); give another --index") from error
        if faults:
            name, reason = faults[0]
            text = f"{source.store.show(name)}: {reason}; originals that were passed over: {len(faults):,}"
            warnings.warn(text, GpuwmWarning, stacklevel=3)
        if not len(index):
            index.close()
            raise GpuwmError(f"{source.store.show(source.single.name if source.single else '')}: no pictures there")
        return index


def _is_small(source: Source) -> bool:
    size = 0
    for count, entry in enumerate(source.entries()):
        size += entry.size
        if count >= _FEW_FILES or size >= _FEW_BYTES or entry.size >= _FEW_BYTES // 8:
            return False
    return True


def _in_cache(source: Source) -> str:
    where = source.store.locate(source.single.name if source.single else source.pattern)
    with suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "gpuwm")
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK) and not str(folder.resolve()).startswith(f"{where}/"):
            return str(folder / f"{hashlib.sha256(os.fsencode(where)).hexdigest()[:24]}.index")
    warnings.warn("there is no cache folder to keep the index in; give --index", GpuwmWarning, stacklevel=4)
    return ""
