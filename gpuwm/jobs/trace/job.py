"""Tracing leaked pictures to the holders of copies."""

from __future__ import annotations

import dataclasses
import datetime
import hashlib
import heapq
import os
import sqlite3
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpuwm import __version__
from gpuwm.api import Watermarker, parts_of
from gpuwm.datasets.records.lookup import Lookup
from gpuwm.datasets.shares import Share
from gpuwm.datasets.stores.locations import Location, Source, open_source, several
from gpuwm.datasets.stores.store import Entry
from gpuwm.errors import GpuwmError, GpuwmWarning, require
from gpuwm.execution.plan import Plan
from gpuwm.execution.run import listing_errors_explained, open_pool, run_plan
from gpuwm.execution.sources import numbered_entries
from gpuwm.execution.worker import Job, Result, Worker
from gpuwm.keys import Key
from gpuwm.tracing.suspects import Holder, holders_of
from gpuwm.tracing.verdict import TracedPicture, Verdict

if TYPE_CHECKING:
    from gpuwm.jobs.trace.workers import Leak
    from gpuwm.tracing.case import Case, Match
    from gpuwm.tracing.index import Index

_ROUND_LEAKS, _ROUND_BYTES = 256, 128 << 20  # what the workers hold at a time
_FEW_FILES, _FEW_BYTES = 500, 200 << 20  # a smaller source is indexed again sooner than its index is missed
_MOST_DERIVED = 1_000_000  # IDs that are worked out to see whose a blind one is
_MOST_PREVIEWS = 200
_MOST_UNMATCHED = 200  # leaks; after so many, only clear likenesses are worth a comparison
_MOST_PAGES = 300  # leaks that are searched for originals that fill only a small part of them


def trace_leaks(
    leaks: Location | Sequence[Location],
    source: Location,
    marker: Watermarker,
    *,
    labels: str | Sequence[str] = (),
    manifests: Location | Sequence[Location] = (),
    index: str | os.PathLike[str] | None = None,
    previews: bool = False,
    workers: int | None = None,
    ray: str | None = None,
    progress: bool = False,
) -> Verdict:
    """Say whose copies of a dataset some leaked pictures came from.

    Args:
        leaks: Pictures, containers, folders or fsspec URLs, under any names.
        source: The originals, best as they were given to `embed_dataset`.
        marker: Gives the key and the backend.
        labels: Recipients to suspect.
        manifests: Copies or records. All whom they record are suspected too.
        index: The file that keeps the index of `source`; by default, one in the user's cache.
        previews: Keep small JPEGs of leaks and originals in the verdict.
        workers, ray, progress: As for `embed_dataset`.

    Returns:
        A verdict, which is true if someone is named.

    Raises:
        GpuwmError: There is no suspect, no leaked picture or no original, or the `trace` extra is missing.
    """
    for module in ("cv2", "faiss"):
        require(module, "trace", "tracing")
    from gpuwm.tracing.case import Case
    from gpuwm.tracing.spellings import Speller

    key, _, backend = parts_of(marker)
    opened, origin = [open_source(each) for each in several(leaks)], open_source(source)
    lookup = Lookup(several(manifests)) if manifests else None
    holders = holders_of(key, list(map(str, labels)) if _is_several(labels) else [str(labels)], lookup)
    speller = Speller(key, holders, origin.store.shown, origin.store.locate(""))
    runner = _Runner(backend, workers, ray, progress)
    with (
        listing_errors_explained(),
        closing(_indexed(origin, index, runner)) as kept,
        closing(Case(key, holders, speller)) as case,
    ):
        search = _Search(key, origin, kept, holders, lookup, runner, case, previews)
        search.run(opened)
        if not case.pictures:
            raise GpuwmError(f"{', '.join(map(str, several(leaks)))}: no pictures there")
        verdict = case.verdict(len(kept))
    foreign = lookup.made_with_another_key([key]) if lookup else []
    notes = [f"{each}: the manifest was made with another key, so it gave no suspects." for each in foreign]
    if search.compared_less:
        notes.append(
            f"The leak has many pictures, so {search.compared_less:,} that match no original were compared less "
            f"closely. To find small crops or parts of pages among them, trace {_MOST_UNMATCHED} at a time."
        )
    inputs = {
        "date": datetime.datetime.now(datetime.timezone.utc).isoformat(timespec="seconds"),
        "gpuwm": __version__,
        "key": key.fingerprint,
        "source": origin.store.show(origin.single.name if origin.single else origin.pattern),
        "manifests": lookup.shown if lookup else [],
    }
    return dataclasses.replace(verdict, previews=search.previews(), warnings=verdict.warnings + notes, inputs=inputs)


def _is_several(labels: object) -> bool:
    return isinstance(labels, Iterable) and not isinstance(labels, str)


@dataclasses.dataclass
class _Runner:
    backend: str
    workers: int | None
    ray: str | None
    progress: bool

    def run(self, entries: Iterable[Entry], worker: type[Worker[Job, Any, Any, Result]], job: Job) -> Iterator[Result]:
        with closing(Plan(entries, Share())) as plan, open_pool(self.backend, self.workers, self.ray) as pool:
            yield from run_plan(pool, plan, worker, job, self.progress, ordered=True)


def _indexed(origin: Source, given: str | os.PathLike[str] | None, runner: _Runner) -> Index:
    from gpuwm.jobs.trace.workers import IndexWorker
    from gpuwm.tracing.index import Index

    path = _usual_index(origin) if given is None else os.path.abspath(given)
    if not origin.single and os.path.realpath(path).startswith(f"{origin.store.locate('')}/") and given is not None:
        raise GpuwmError(f"{given}: it lies within the source, and sources are never written to")
    try:
        index, faults = Index(path), []
        for unit in runner.run(_first(index.outdated(origin.entries())), IndexWorker, origin.store):
            for file, pictures, passing in unit:
                index.add(file._replace(stamp="") if passing else file, pictures)
                faults += passing
        index.flush()
    except sqlite3.Error as error:
        raise GpuwmError(f"{path or 'TMPDIR'}: cannot keep the index there ({error}); give another --index") from error
    if faults:
        text = f"{origin.store.show(faults[0][0])}: {faults[0][1]}; originals that were passed over: {len(faults):,}"
        warnings.warn(text, GpuwmWarning, stacklevel=3)
    if not len(index):
        index.close()
        raise GpuwmError(f"{origin.store.show(origin.single.name if origin.single else '')}: no pictures there")
    return index


def _usual_index(origin: Source) -> str:
    """Return a file in the user's cache, or nothing for a small source."""
    size = 0
    for count, entry in enumerate(origin.entries()):
        if count >= _FEW_FILES or (size := size + entry.size) >= _FEW_BYTES or entry.size >= _FEW_BYTES // 8:
            break
    else:
        return ""
    where = origin.store.locate(origin.single.name if origin.single else origin.pattern)
    with suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "gpuwm")
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK) and not str(folder.resolve()).startswith(f"{where}/"):
            return str(folder / f"{hashlib.sha256(os.fsencode(where)).hexdigest()[:24]}.index")
    warnings.warn("there is no cache folder to keep the index in; give --index", GpuwmWarning, stacklevel=4)
    return ""


def _first(entries: Iterable[Entry]) -> Iterator[Entry]:
    """Name files as `numbered_entries` does those of its first source."""
    return (entry._replace(name=f"0/{entry.name}") for entry in entries)


class _Search:
    """Matching leaks to originals, a round of them at a time."""

    def __init__(
        self,
        key: Key,
        origin: Source,
        index: Index,
        holders: Sequence[Holder],
        lookup: Lookup | None,
        runner: _Runner,
        case: Case,
        previews: bool,
    ) -> None:
        self._key, self._origin, self._index, self._holders = key, origin, index, holders
        self._lookup, self._runner, self._case, self._wants_previews = lookup, runner, case, previews
        self._unmatched = self.compared_less = 0
        self._leak_previews: dict[int, bytes] = {}
        self._source_previews: dict[str, bytes] = {}

    def run(self, leaks: Sequence[Source]) -> None:
        from gpuwm.jobs.trace.workers import LeakJob, LeakWorker

        first_files = heapq.nsmallest(_MOST_PAGES, (each.name for each in numbered_entries(leaks, None, Share())))
        stores, pictures = [each.store for each in leaks], self._case.pictures
        job = LeakJob(self._key, stores, self._wants_previews, frozenset(first_files), _MOST_PAGES)
        waiting: dict[int, Leak] = {}
        for unit in self._runner.run(numbered_entries(leaks, None, Share()), LeakWorker, job):
            for path, leak in unit:
                if isinstance(leak, str):
                    pictures.append(TracedPicture(path, error=leak))
                    continue
                waiting[len(pictures)] = leak
                pictures.append(TracedPicture(path, id=leak.id, sha256=leak.sha256, other_ids=leak.other_ids))
                if len(waiting) >= _ROUND_LEAKS or sum(len(each.luma.data) for each in waiting.values()) > _ROUND_BYTES:
                    self._match(waiting)
                    waiting = {}
        if waiting:
            self._match(waiting)

    def previews(self) -> dict[str, tuple[bytes, bytes]]:
        pairs = ((self._case.pictures[number], preview) for number, preview in self._leak_previews.items())
        return {each.path: (preview, self._source_previews.get(each.source or "", b"")) for each, preview in pairs}

    def _match(self, leaks: dict[int, Leak]) -> None:
        from gpuwm.jobs.trace.workers import CompareJob, CompareWorker

        self._learn_sources({leak.id for leak in leaks.values() if leak.id})
        files, wanted = set(), dict[str, dict[int, int]]()
        is_thorough = self._unmatched < _MOST_UNMATCHED
        alike = self._index.candidates([leak.likeness for leak in leaks.values()], is_thorough)
        for (number, leak), originals in zip(leaks.items(), alike, strict=True):
            by_id = filter(None, map(self._index.named, self._case.id_sources.get(leak.id or "", ())))
            for (file, name), effort in (originals | dict.fromkeys(by_id, 2)).items():
                files.add(file)
                wanted.setdefault(name, {})[number] = effort
        lumas = {number: leak.luma for number, leak in leaks.items()}
        job, found = (
            CompareJob(self._key, self._origin.store, lumas, wanted, self._wants_previews),
            dict[int, list["Match"]](),
        )
        for unit in self._runner.run(_first(files), CompareWorker, job):
            for matches, preview in unit:
                for match in matches:
                    found.setdefault(match.leak, []).append(match)
                    if preview and len(self._leak_previews) < _MOST_PREVIEWS:
                        self._leak_previews[match.leak], self._source_previews[match.source] = (
                            leaks[match.leak].preview,
                            preview,
                        )
        unmatched = [leak for number, leak in leaks.items() if number not in found]
        self._unmatched += len(unmatched)
        self.compared_less += sum(not (is_thorough and leak.searched_as_page) for leak in unmatched)
        for matches in found.values():
            self._case.add(matches)

    def _learn_sources(self, ids: set[str]) -> None:
        """An ID leads to its original through a manifest, or by working out every suspect's, if they are few."""
        known = self._case.id_sources
        for mark_id, origin in self._lookup.find(ids - known.keys()).items() if self._lookup else ():
            known[mark_id] = {origin.source} if origin.source else set()
            if origin.source and not self._index.named(origin.source):
                self._case.absent_sources.add(origin.source)
        wanted = {int(each, 16) for each in ids - known.keys()}
        if wanted and len(self._index) * len(self._holders) <= _MOST_DERIVED:
            for name in self._index.names():
                derived = (holder.id_for(self._key, name) for holder in self._holders if holder.fixed_id is None)
                known.update({f"{each:016x}": {name} for each in wanted.intersection(derived)})
