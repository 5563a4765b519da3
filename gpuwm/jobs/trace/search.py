"""Matching leaks to originals under one key, a round of them at a time."""

from __future__ import annotations

import hashlib
import os
import re
import sqlite3
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from gpuwm.datasets.records.deliveries import Delivery, deliveries
from gpuwm.datasets.records.lookup import Lookup, Row
from gpuwm.datasets.records.manifest import Manifest
from gpuwm.datasets.shares import Share
from gpuwm.datasets.stores.locations import Source
from gpuwm.errors import GpuwmError, GpuwmWarning
from gpuwm.execution.run import Runner
from gpuwm.execution.worker import numbered_entries
from gpuwm.jobs.trace.workers import CompareJob, CompareWorker, IndexWorker, Leak, LeakJob, LeakWorker
from gpuwm.pipeline.settings import label_text
from gpuwm.tracing.case import Case, Match
from gpuwm.tracing.index import Index, Original
from gpuwm.tracing.spellings import KnownNames
from gpuwm.tracing.verdict import TracedPicture, Verdict

_IN_A_WEB_ARCHIVE = re.compile(r"/(\d{4}-\d\d-\d\dT[\d:.]+Z)/(\w+://.+)")
_MOST_NAMES = 200  # that the same bytes are tried under


class History:
    def __init__(self, lookup: Lookup | None) -> None:
        self._lookup = lookup
        self._rows_by_id: dict[str, list[tuple[Manifest, Row]]] = {}

    def look_up(self, ids: set[str]) -> set[str]:
        """Return those that the records have."""
        origins = self._lookup.find(ids) if self._lookup else {}
        of_one_name = {mark_id for mark_id, origin in origins.items() if origin.source} - self._rows_by_id.keys()
        for manifest, row in self._rows_with("id", of_one_name):
            self._rows_by_id.setdefault(row["id"], []).append((manifest, row))
        return set(origins)

    def rows_of(self, mark_id: str | None) -> list[Row]:
        """One for each version of the picture that had this ID's name. An ID that many pictures share has none."""
        return [row for _, row in self._rows_by_id.get(mark_id or "", ())]

    def names_of(self, digests: Collection[str]) -> dict[str, list[str]]:
        """The names under which these bytes were ever marked."""
        names: dict[str, dict[str, None]] = {}
        for _, row in self._rows_with("source_sha256", digests):
            if len(known := names.setdefault(row["source_sha256"], {})) < _MOST_NAMES:
                known[row["source"]] = None
        return {digest: list(known) for digest, known in names.items()}

    def handovers_of(self, ids: Collection[str]) -> dict[str, list[Delivery]]:
        found: dict[str, list[Delivery]] = {}
        for row, handover in deliveries(pair for mark_id in ids for pair in self._rows_by_id.get(mark_id, ())):
            found.setdefault(row["id"], []).append(handover)
        return found

    def add_handovers(self, verdict: Verdict) -> None:
        """Say of each matched picture in which files those who are named got it."""
        matched = [each for each in verdict.pictures if each.source is not None] if verdict else []
        names = [each.source or "" if each.marked_as is None else each.marked_as for each in matched]
        rows = (pair for pair in self._rows_with("source", names) if label_text(pair[1].get("label")) in verdict.named)
        by_name: dict[str, list[Delivery]] = {}
        for row, handover in deliveries(rows):
            by_name.setdefault(row["source"], []).append(handover)
        for picture, name in zip(matched, names, strict=True):
            theirs = [each for each in by_name.get(name, ()) if each.label in (picture.labels or verdict.named)]
            of_these_bytes = [each for each in theirs if each.source_sha256 == picture.source_sha256]
            picture.handovers = of_these_bytes or theirs

    def _rows_with(self, field: str, values: Collection[str]) -> Iterator[tuple[Manifest, Row]]:
        rows = self._lookup.rows_with(field, values) if self._lookup else ()
        return ((manifest, row) for manifest, row in rows if row.get("status") == "marked" and "source" in row)


_FEW_FILES, _FEW_BYTES = 500, 200 << 20  # a smaller source is indexed again sooner than its index is missed


class Originals:
    def __init__(self, sources: Sequence[Source], index: str | os.PathLike[str] | None, runner: Runner) -> None:
        """With several sources, the second is indexed in `index`.2, and so on."""
        self.sources = sources
        self._runner = runner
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
        if self.is_indexed:
            for index in self.indexes:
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
            index = Index(path)
            faults = []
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


_ROUND_LEAKS, _ROUND_BYTES = 4096, 128 << 20  # what the workers hold at a time
_MOST_DERIVED = 1_000_000  # IDs that are worked out to see whose a blind one is
_MOST_PREVIEWS = 200
_FULL_EFFORT = 2

Pairs = dict[tuple[int, Original], dict[int, int]]  # for each original after its source: leaks, and how hard to look


class Search:
    def __init__(self, case: Case, originals: Originals, history: History, runner: Runner, previews: bool) -> None:
        self._case = case
        self._originals = originals
        self._history = history
        self._runner = runner
        self._wants_previews = previews
        self._previews: dict[int, dict[str, tuple[bytes, bytes]]] = {}
        self.passed_over: list[str] = []
        self.compared: set[str] = set()  # the digests of the originals that matched

    def run(self, leaks: Sequence[Source], thorough: bool) -> None:
        pictures = self._case.pictures
        waiting = dict[int, Leak]()
        waiting_bytes = 0
        job = LeakJob(self._case.key, [each.store for each in leaks], self._wants_previews, thorough)
        for unit in self._runner.run(numbered_entries(leaks, None, Share()), LeakWorker, job):
            for found, leak in unit:
                path = job.stores[found.origin].show(found.name)
                if found.is_not_searched:
                    self.passed_over.append(f"{path} ({found.error})")
                    continue
                if not isinstance(leak, Leak):
                    pictures.append(TracedPicture(path, error=str(leak or found.error)))
                    continue
                waiting[len(pictures)] = leak
                pictures.append(TracedPicture(path, id=leak.id, sha256=leak.sha256, other_ids=leak.other_ids))
                if crawled := _IN_A_WEB_ARCHIVE.search(found.name):
                    pictures[-1].seen, pictures[-1].url = crawled.groups()
                waiting_bytes += len(leak.file) + len(leak.preview)
                if len(waiting) >= _ROUND_LEAKS or waiting_bytes > _ROUND_BYTES:
                    self._match(waiting)
                    waiting = {}
                    waiting_bytes = 0
        if waiting:
            self._match(waiting)
        self._note_missing_originals()

    def previews(self) -> dict[str, tuple[bytes, bytes]]:
        """Call it after the verdict, which settles each picture's source."""
        shown = ((self._case.pictures[number], pairs) for number, pairs in self._previews.items())
        return {each.path: pairs.get(each.source_sha256 or "", (b"", b"")) for each, pairs in shown}

    def _match(self, leaks: dict[int, Leak]) -> None:
        """IDs and records may lead to all originals, and then no others need be described."""
        recorded = self._history.look_up({leak.id for leak in leaks.values() if leak.id})
        for mark_id in recorded:
            self._case.id_sources[mark_id] = {row["source"] for row in self._history.rows_of(mark_id)}
        found: dict[int, list[Match]] = {}
        if not self._originals.is_cheap_to_index:
            found = self._compare(leaks, self._by_id(leaks))
        unsettled = {
            number: leak for number, leak in leaks.items() if not self._is_settled(leak, found.get(number, ()))
        }
        if unsettled:
            pairs = self._by_likeness(unsettled)
            self._derive_sources({leak.id for leak in unsettled.values() if leak.id} - self._case.id_sources.keys())
            for original, efforts in self._by_id(unsettled).items():
                pairs.setdefault(original, {}).update(efforts)
            found |= self._compare(unsettled, pairs)
        earlier = self._history.names_of({match.sha256 for matches in found.values() for match in matches})
        for number, matches in found.items():
            self._case.add([(match, self._names(match, leaks[number], earlier)) for match in matches])

    def _is_settled(self, leak: Leak, matches: Sequence[Match]) -> bool:
        digests = {row.get("source_sha256") for row in self._history.rows_of(leak.id)}
        return not leak.other_ids and any(digests & {match.sha256, None} for match in matches)

    def _by_id(self, leaks: dict[int, Leak]) -> Pairs:
        pairs: Pairs = {}
        for number, leak in leaks.items():
            files = {row["source"]: row.get("shard") for row in self._history.rows_of(leak.id)}
            for name in self._case.id_sources.get(leak.id or "", ()):
                for original in self._originals.named(name, files.get(name) or name):
                    pairs.setdefault(original, {})[number] = _FULL_EFFORT
        return pairs

    def _by_likeness(self, leaks: dict[int, Leak]) -> Pairs:
        pairs: Pairs = {}
        likenesses, thorough = [leak.likeness for leak in leaks.values()], [leak.is_thorough for leak in leaks.values()]
        for source, index in enumerate(self._originals.indexes):
            for number, originals in zip(leaks, index.candidates(likenesses, thorough), strict=True):
                for original, effort in originals.items():
                    pairs.setdefault((source, original), {})[number] = effort
        return pairs

    def _compare(self, leaks: dict[int, Leak], pairs: Pairs) -> dict[int, list[Match]]:
        files = {original.file._replace(name=f"{source}/{original.file.name}") for source, original in pairs}
        wanted = {(source, original.name): efforts for (source, original), efforts in pairs.items()}
        leaked = {number: leaks[number].file for efforts in pairs.values() for number in efforts}
        stores = [source.store for source in self._originals.sources]
        found: dict[int, dict[str, Match]] = {}
        job = CompareJob(self._case.key, stores, leaked, wanted, self._wants_previews)
        if files:
            for unit in self._runner.run(files, CompareWorker, job):
                for matches, preview in unit:
                    for match in matches:
                        found.setdefault(match.leak, {}).setdefault(match.sha256, match)
                        self.compared.add(match.sha256)
                        if preview and len(self._previews) < _MOST_PREVIEWS:
                            self._previews.setdefault(match.leak, {})[match.sha256] = leaks[match.leak].preview, preview
        return {number: list(by_digest.values()) for number, by_digest in found.items()}

    def _names(self, match: Match, leak: Leak, earlier: dict[str, list[str]]) -> KnownNames:
        """An ID can be moved to another picture, so its name is trusted only if nothing speaks against that."""
        rows = self._history.rows_of(leak.id)
        trusted = list(earlier.get(match.sha256, ()))
        for row in rows:
            is_absent = not any(self._originals.named(row["source"], row.get("shard") or row["source"]))
            if row.get("source_sha256") == match.sha256 or ("source_sha256" not in row and is_absent):
                trusted.append(row["source"])
        return KnownNames(self._originals.names_of(match.sha256), trusted, [row["source"] for row in rows])

    def _derive_sources(self, ids: set[str]) -> None:
        """Without records, an ID leads to its original by working out every suspect's, if they are few."""
        key, holders, indexes = self._case.key, self._case.holders, self._originals.indexes
        wanted = {int(each, 16) for each in ids}
        if wanted and sum(map(len, indexes)) * len(holders) <= _MOST_DERIVED:
            for name in (name for index in indexes for name in index.names()):
                derived = (holder.id_for(key, name) for holder in holders if holder.fixed_id is None)
                self._case.id_sources.update({f"{each:016x}": {name} for each in wanted.intersection(derived)})

    def _note_missing_originals(self) -> None:
        """Records from before digests were kept can tell only that nothing matched."""
        with_id = {number: each for number, each in enumerate(self._case.pictures) if each.id}
        handovers = self._history.handovers_of({each.id for each in with_id.values() if each.id})
        for number, picture in with_id.items():
            matched = self._case.matched.get(number, set())
            versions = handovers.get(picture.id or "", [])
            if matched.isdisjoint(each.source_sha256 for each in versions):
                picture.needs = [
                    each
                    for each in versions
                    if (not self._originals.names_of(each.source_sha256) if each.source_sha256 else not matched)
                ]
