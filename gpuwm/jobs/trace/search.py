"""Matching leaks to originals under one key, a round of them at a time."""

from __future__ import annotations

from collections.abc import Sequence

from gpuwm.datasets.shares import Share
from gpuwm.datasets.stores.locations import Source
from gpuwm.execution.run import Runner
from gpuwm.execution.sources import numbered_entries
from gpuwm.jobs.trace.history import History
from gpuwm.jobs.trace.originals import Originals
from gpuwm.jobs.trace.workers import CompareJob, CompareWorker, Leak, LeakJob, LeakWorker
from gpuwm.tracing.case import Case, Match
from gpuwm.tracing.index import Original
from gpuwm.tracing.spellings import KnownNames
from gpuwm.tracing.verdict import TracedPicture

_ROUND_LEAKS, _ROUND_BYTES = 4096, 128 << 20  # what the workers hold at a time
_MOST_DERIVED = 1_000_000  # IDs that are worked out to see whose a blind one is
_MOST_PREVIEWS = 200
_FULL_EFFORT = 2

Pairs = dict[tuple[int, Original], dict[int, int]]  # for each original after its source: leaks, and how hard to look


class Search:
    def __init__(self, case: Case, originals: Originals, history: History, runner: Runner, previews: bool) -> None:
        self._case, self._originals, self._history = case, originals, history
        self._runner, self._wants_previews = runner, previews
        self._previews: dict[int, dict[str, tuple[bytes, bytes]]] = {}
        self.compared: set[str] = set()  # the digests of the originals that matched

    def run(self, leaks: Sequence[Source], thorough: bool) -> None:
        pictures, waiting, waiting_bytes = self._case.pictures, dict[int, Leak](), 0
        job = LeakJob(self._case.key, [each.store for each in leaks], self._wants_previews, thorough)
        for unit in self._runner.run(numbered_entries(leaks, None, Share()), LeakWorker, job):
            for path, leak in unit:
                if isinstance(leak, str):
                    pictures.append(TracedPicture(path, error=leak))
                    continue
                waiting[len(pictures)] = leak
                pictures.append(TracedPicture(path, id=leak.id, sha256=leak.sha256, other_ids=leak.other_ids))
                waiting_bytes += len(leak.file) + len(leak.preview)
                if len(waiting) >= _ROUND_LEAKS or waiting_bytes > _ROUND_BYTES:
                    self._match(waiting)
                    waiting, waiting_bytes = {}, 0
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
        for unit in self._runner.run(files, CompareWorker, job) if files else ():
            for matches, preview in unit:
                for match in matches:
                    found.setdefault(match.leak, {}).setdefault(match.sha256, match)
                    self.compared.add(match.sha256)
                    if preview and len(self._previews) < _MOST_PREVIEWS:
                        self._previews.setdefault(match.leak, {})[match.sha256] = leaks[match.leak].preview, preview
        return {number: list(by_digest.values()) for number, by_digest in found.items()}

    def _names(self, match: Match, leak: Leak, earlier: dict[str, list[str]]) -> KnownNames:
        """An ID can be moved to another picture, so its name is trusted only if nothing speaks against that."""
        rows, trusted = self._history.rows_of(leak.id), list(earlier.get(match.sha256, ()))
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
            matched, versions = self._case.matched.get(number, set()), handovers.get(picture.id or "", [])
            if matched.isdisjoint(each.source_sha256 for each in versions):
                picture.needs = [
                    each
                    for each in versions
                    if (not self._originals.names_of(each.source_sha256) if each.source_sha256 else not matched)
                ]
