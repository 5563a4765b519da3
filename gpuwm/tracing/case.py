"""Gathering matches between leaks and originals, and weighing them into a verdict. They wait on disk."""

from __future__ import annotations

import itertools
import pickle
import sqlite3
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuwm.datasets.database import as_blob, as_text
from gpuwm.keys import Key
from gpuwm.tracing.evidence import Evidence
from gpuwm.tracing.scoring import RISK, Scores, Showing
from gpuwm.tracing.suspects import Holder
from gpuwm.tracing.verdict import Recipient, TracedPicture, Verdict

_WORSE_FIT = 1.5


class Match(NamedTuple):
    leak: int  # its number among the case's pictures
    source: str
    evidence: Evidence


class Case:
    def __init__(self, key: Key, holders: Sequence[Holder]) -> None:
        self._key, self._holders = key, holders
        self.pictures: list[TracedPicture] = []
        self.id_sources: dict[str, set[str]] = {}  # the originals whose copies got each ID that was read
        self._db = sqlite3.connect("")
        self._db.executescript(
            "CREATE TABLE matches (source, leak, evidence); CREATE INDEX by_source ON matches (source)"
        )

    def close(self) -> None:
        self._db.close()

    def add(self, matches: Sequence[Match]) -> None:
        """Take all of one leak's. Of two originals that claim the same part of it, a much worse fit is dropped."""
        for match in matches:
            if not any(_outdoes(other.evidence, match.evidence) for other in matches):
                row = as_blob(match.source), match.leak, pickle.dumps(match.evidence)
                self._db.execute("INSERT INTO matches VALUES (?, ?, ?)", row)

    def verdict(self, originals: int) -> Verdict:
        scores = Scores(self._key, self._holders, self._db.execute("SELECT count(*) FROM matches").fetchone()[0])
        shown: dict[int, dict[str, Showing]] = {}
        for blob, group in itertools.groupby(
            self._db.execute("SELECT * FROM matches ORDER BY source"), lambda row: row[0]
        ):
            _, leaks, evidence = zip(*group, strict=True)
            ids = [int(text, 16) if (text := self.pictures[leak].id) else None for leak in leaks]
            for leak, showing in zip(
                leaks, scores.add(as_text(blob), list(map(pickle.loads, evidence)), ids), strict=True
            ):
                shown.setdefault(leak, {})[as_text(blob)] = showing
        for leak, showings in shown.items():
            self._describe(self.pictures[leak], showings, scores.tiles_count)

        counts, recipients = Counter(label for each in self.pictures for label in each.labels), {}
        ranked = sorted(zip(scores.standings(), self._holders, strict=True), key=lambda pair: -pair[0].score)
        for (score, bound, by_tile), holder in ranked:
            kind = None if bound >= RISK else "id" if by_tile else "fingerprint"
            if (label := holder.shown) not in recipients:
                recipients[label] = Recipient(label, bound < RISK, round(score, 2), bound, kind, counts[label])
        return Verdict(list(recipients.values()), self.pictures, round(scores.threshold, 2), originals)

    def _describe(self, picture: TracedPicture, showings: dict[str, Showing], tiles_count: bool) -> None:
        def labels(numbers: list[int]) -> list[str]:
            return sorted({self._holders[number].shown for number in numbers})

        picture.source = max(showings, key=lambda name: (bool(showings[name].by_tile), showings[name].strongest))
        by_fingerprint = [number for each in showings.values() for number in each.by_fingerprint]
        by_tile = [number for each in showings.values() for number in each.by_tile]
        id_without_fingerprint = [number for each in showings.values() for number in each.id_without_fingerprint]
        picture.labels = labels(by_fingerprint + by_tile * tiles_count)
        rightful = self.id_sources.get(picture.id or "")
        if suspicious := set(labels(id_without_fingerprint + by_tile * (not tiles_count))) - set(picture.labels):
            theirs = f"the fingerprint of {' and '.join(picture.labels)}" if by_fingerprint else "not their fingerprint"
            picture.disagreement = f"it has the ID of {' and '.join(sorted(suspicious))}, but {theirs}"
        elif rightful and rightful.isdisjoint(showings):
            picture.disagreement = (
                f"it has an ID that was given to a copy of {min(rightful)}, but shows {picture.source}"
            )


def _outdoes(one: Evidence, other: Evidence) -> bool:
    shared = np.maximum(np.minimum(one.box[2:], other.box[2:]) - np.maximum(one.box[:2], other.box[:2]), 0).prod()
    return bool(other.noise > _WORSE_FIT * one.noise and shared > 0.8 * (other.box[2:] - other.box[:2]).prod())
