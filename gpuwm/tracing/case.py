"""Gathering matches between leaks and originals, and weighing them into a verdict. They wait on disk."""

from __future__ import annotations

import dataclasses
import itertools
import pickle
import sqlite3
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gpuwm.datasets.database import as_blob, as_text
from gpuwm.keys import Key
from gpuwm.tracing import explanation
from gpuwm.tracing.evidence import Evidence
from gpuwm.tracing.explanation import Observations
from gpuwm.tracing.scoring import RISK, Scores, Showing
from gpuwm.tracing.spellings import KnownNames, Reading, Speller
from gpuwm.tracing.suspects import Holder
from gpuwm.tracing.verdict import Recipient, TracedPicture, Verdict

_WORSE_FIT = 1.5
_AS_THE_ORIGINAL = 0.3  # of `Evidence.noise`: rounding leaves 0.2, and a mark of half the usual strength 0.6


class Match(NamedTuple):
    leak: int  # its number among the case's pictures
    source: str
    sha256: str  # of that original
    evidence: Evidence
    source_id: str | None = None  # that the original carries itself, though it should not


class Case:
    def __init__(self, key: Key, holders: Sequence[Holder], speller: Speller, keys: int) -> None:
        """`keys` counts the cases of this run, which share its risk."""
        self._keys = keys
        self.key = key
        self.holders = holders
        self._speller = speller
        self.pictures: list[TracedPicture] = []
        self.id_sources: dict[str, set[str]] = {}  # the originals whose copies got each ID that was read
        self.matched: dict[int, set[str]] = {}  # the digests of each picture's originals
        self._clues = Observations()
        self._seen = dict[int, float]()
        self._db = sqlite3.connect("")
        self._db.execute("CREATE TABLE matches (name, source, sha256, leak, evidence, reading)")

    def close(self) -> None:
        self._db.close()

    def add(self, matches: Sequence[tuple[Match, KnownNames]]) -> None:
        """Take all of one leak's. Of two originals that claim the same part of it, a much worse fit is dropped."""
        for (leak, source, sha256, evidence, source_id), known in matches:
            if any(_outdoes(other.evidence, evidence) for other, _ in matches):
                continue
            mark_id = self.pictures[leak].id
            self.matched.setdefault(leak, set()).add(sha256)
            reading = self._speller.read(source, evidence, mark_id, known)
            if reading.name is not None and reading.name in known.twins:
                source = reading.name
            if source_id:
                self._clues.marked_sources.add(source)
            elif evidence.noise < _AS_THE_ORIGINAL and not mark_id:
                self._clues.originals_leaked.add(leak)
            readings = [(twin, Reading(twin, {})) for twin in reading.undecided if twin != source]
            for name, each in [(source, reading), *readings]:
                row = as_blob(name), sha256, leak, pickle.dumps(evidence), pickle.dumps(each)
                self._db.execute("INSERT INTO matches VALUES (NULL, ?, ?, ?, ?, ?)", row)

    def verdict(self, originals: int) -> Verdict:
        scores = Scores(self.key, self.holders, self._name_matches(), self._keys)
        shown: dict[int, list[_Shown]] = {}
        rows = self._db.execute("SELECT name, source, sha256, leak, evidence FROM matches ORDER BY name")
        for name, group in itertools.groupby(rows, lambda row: as_text(row[0])):
            _, sources, digests, leaks, evidence = zip(*group, strict=True)
            ids = [int(text, 16) if (text := self.pictures[leak].id) else None for leak in leaks]
            showings = scores.add(name, list(map(pickle.loads, evidence)), ids, [self._seen[leak] for leak in leaks])
            for leak, source, sha256, showing in zip(leaks, sources, digests, showings, strict=True):
                shown.setdefault(leak, []).append(_Shown(as_text(source), sha256, name, showing))
        standings = scores.standings()
        proven = {number for number, each in enumerate(standings) if each.bound < RISK and not each.by_tile}
        for leak, matches in shown.items():
            self._describe(self.pictures[leak], matches, scores, proven)

        counts = Counter(label for each in self.pictures for label in each.labels)
        recipients = {}
        warnings = [explanation.PUBLIC_KEY] if self.key == Key.public() else []
        ranked = sorted(zip(standings, self.holders, strict=True), key=lambda pair: -pair[0].score)
        for (score, bound, by_tile), holder in ranked:
            kind = None if bound >= RISK else "id" if by_tile else "fingerprint"
            if (label := holder.shown) not in recipients:
                caveats = list(explanation.warnings_about(holder, by_tile)) if kind else []
                recipients[label] = Recipient(label, bound < RISK, round(score, 2), bound, kind, counts[label], caveats)
                warnings += caveats
        verdict = Verdict(
            list(recipients.values()), self.pictures, round(scores.threshold, 2), originals, warnings=warnings
        )
        self._clues.shows_fingerprint = not scores.tiles_count
        reasons = [] if verdict else explanation.why_nobody(self.key, self.holders, self.pictures, self._clues)
        return dataclasses.replace(verdict, reasons=reasons)

    def _name_matches(self) -> int:
        """Settle the name that each match is scored under. Return how many there are."""
        rows = self._db.execute("SELECT rowid, source, leak, reading FROM matches").fetchall()
        for number, blob, leak, pickled in rows:
            source = as_text(blob)
            reading = pickle.loads(pickled)
            name = self._speller.name_of(source, reading)
            self._db.execute("UPDATE matches SET name = ? WHERE rowid = ?", (as_blob(name), number))
            self._seen[leak] = max(self._seen.get(leak, 0.0), reading.scores.get(name, 0.0))
        return len(rows)

    def _describe(self, picture: TracedPicture, matches: Sequence[_Shown], scores: Scores, proven: set[int]) -> None:
        """`proven` are the holders whose fingerprint the leak as a whole shows."""

        def labels(numbers: Iterable[int]) -> list[str]:
            return sorted({self.holders[number].shown for number in numbers})

        best = max(matches, key=lambda each: (bool(scores.counted_tiles(each.showing)), each.showing.strongest))
        picture.source = best.source
        picture.marked_as = None if best.name == best.source else best.name
        picture.source_sha256 = best.sha256
        showings = [each.showing for each in matches]
        names = {each.name for each in matches}
        by_fingerprint = [number for each in showings for number in each.by_fingerprint]
        by_tile = [number for each in showings for number in scores.counted_tiles(each)]
        id_without_fingerprint = [number for each in showings for number in each.id_without_fingerprint + each.by_tile]
        if picture.id is None and not by_fingerprint:  # what wore the ID down so far may have taken the fingerprint
            id_without_fingerprint = [number for number in id_without_fingerprint if number not in proven]
        picture.labels = labels(by_fingerprint + by_tile)
        picture.needs = [] if picture.labels else picture.needs
        if picture.source in self._clues.marked_sources or picture.needs:
            return
        rightful = self.id_sources.get(picture.id or "")
        fine, coarse = map(labels, best.showing.by_layer)
        own_ids = {picture.id, *(self._id(number, name) for number in by_fingerprint for name in names)}
        other_ids = set(picture.other_ids) - own_ids
        if fine and coarse and set(fine).isdisjoint(coarse):
            picture.parts = {"its fine detail": " and ".join(fine), "its coarse shading": " and ".join(coarse)}
        elif other_ids and picture.labels:
            holders = labels(n for n in range(len(self.holders)) for name in names if self._id(n, name) in other_ids)
            theirs = " and ".join(holders) or f"ID {min(other_ids)}"
            picture.parts = {"its fingerprint": " and ".join(picture.labels), "the ID in its full-size detail": theirs}
        # Whoever put it there, the ID of one who is not named is material from a second copy.
        named_ids = {self._id(number, name) for number in {*proven, *by_fingerprint, *by_tile} for name in names}
        strays = labels(n for each in matches for n in each.showing.with_id if self._id(n, each.name) not in named_ids)
        if picture.parts:
            whose = ", and ".join(f"{part} is from {holder}" for part, holder in picture.parts.items())
            picture.disagreement = f"it was made from several copies: {whose}"
        elif strays and by_fingerprint:
            theirs = " and ".join(strays)
            named = " and ".join(picture.labels)
            picture.parts = {"its fingerprint": named, "its ID": theirs}
            picture.disagreement = f"it has the ID of {theirs}, but the fingerprint of {named}"
        elif strays and proven:
            picture.parts = {"its ID": " and ".join(strays)}
            picture.disagreement = f"it has the ID of {picture.parts['its ID']}, but not their fingerprint"
        elif suspicious := set(labels(id_without_fingerprint)) - set(picture.labels):
            theirs = f"the fingerprint of {' and '.join(picture.labels)}" if by_fingerprint else "not their fingerprint"
            picture.disagreement = f"it has the ID of {' and '.join(sorted(suspicious))}, but {theirs}"
        elif rightful and rightful.isdisjoint(names):
            picture.disagreement = (
                f"it has an ID that was given to a copy of {min(rightful)}, but shows {picture.source}"
            )

    def _id(self, holder: int, name: str) -> str:
        return f"{self.holders[holder].id_for(self.key, name):016x}"


class _Shown(NamedTuple):
    source: str
    sha256: str
    name: str  # that it was marked under
    showing: Showing


def _outdoes(one: Evidence, other: Evidence) -> bool:
    shared = np.maximum(np.minimum(one.box[2:], other.box[2:]) - np.maximum(one.box[:2], other.box[:2]), 0).prod()
    return bool(other.noise > _WORSE_FIT * one.noise and shared > 0.8 * (other.box[2:] - other.box[:2]).prod())
