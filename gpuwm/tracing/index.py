"""The index of a source's pictures: one SQLite file with their names, and Faiss indexes of their codes.

Codes lie in segments, which are searched in turn, so memory does not grow with the dataset. An update adds a
segment, and forgets the names of pictures that changed. Pictures with the same bytes share their codes.
Its format has a version, but it is only a cache: an older one is built again.
"""

from __future__ import annotations

import itertools
import sqlite3
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import faiss
import numpy as np

from gpuwm.datasets.database import as_blob, as_text
from gpuwm.datasets.stores.store import Entry
from gpuwm.errors import GpuwmError
from gpuwm.tracing.likeness import CODE_BYTES, Likeness

_APPLICATION, _VERSION = int.from_bytes(b"gpwm", "big"), 2
_VERSION_1_TABLES = ("files", "pictures", "segments")
_SEGMENT = 25_000  # pictures; also the most that a kill can undo
_MOST_FLAT, _PROBES = 50_000, 10
_NEIGHBOURS = 8
_MOST_TWINS = 1000  # names of the same bytes; each costs a match about a millisecond
_WHOLE_REACH, _FEATURE_REACH = 36, 30  # in bits
_MOST_CANDIDATES = 4  # of each kind
_STANDING_OUT = 3  # times the votes of the first that is no candidate


class Original(NamedTuple):
    file: Entry
    name: str


class IndexEntry(NamedTuple):
    name: str
    sha256: str
    likeness: Likeness


class Index:
    def __init__(self, path: str) -> None:
        """An empty path stands for a temporary file."""
        self._db = sqlite3.connect(path, timeout=600)
        self._waiting: list[tuple[Entry, list[IndexEntry]]] = []
        self._waiting_pictures = 0
        stamp = [self._db.execute(f"PRAGMA {name}").fetchone()[0] for name in ("application_id", "user_version")]
        if stamp[0] == _APPLICATION and stamp[1] < _VERSION:
            self._db.executescript("".join(f"DROP TABLE IF EXISTS {each};" for each in _VERSION_1_TABLES))
        elif stamp != [_APPLICATION, _VERSION] and self._db.execute("SELECT 1 FROM sqlite_master").fetchone():
            self._db.close()
            raise GpuwmError(f"{path}: it is no index of this gpuwm; give another --index")
        self._db.executescript(f"""
            BEGIN IMMEDIATE; PRAGMA application_id = {_APPLICATION}; PRAGMA user_version = {_VERSION};
            CREATE TABLE IF NOT EXISTS files (name BLOB PRIMARY KEY, size INT, stamp TEXT) WITHOUT ROWID;
            CREATE TABLE IF NOT EXISTS contents (number INTEGER PRIMARY KEY AUTOINCREMENT, sha256 BLOB UNIQUE);
            CREATE TABLE IF NOT EXISTS pictures (number INT, file BLOB, name BLOB);
            CREATE INDEX IF NOT EXISTS by_number ON pictures (number);
            CREATE INDEX IF NOT EXISTS by_file ON pictures (file);
            CREATE INDEX IF NOT EXISTS by_name ON pictures (name);
            CREATE TABLE IF NOT EXISTS segments (first INT, last INT, wholes BLOB, features BLOB);
            CREATE TEMPORARY TABLE listed (name BLOB PRIMARY KEY) WITHOUT ROWID; COMMIT;
        """)

    def close(self) -> None:
        self._db.close()

    def __len__(self) -> int:
        return int(self._db.execute("SELECT count(*) FROM pictures").fetchone()[0])

    def outdated(self, entries: Iterable[Entry]) -> Iterator[Entry]:
        """Yield the files that are new or have changed, and forget all but the others."""
        for entry in entries:
            name = as_blob(entry.name)
            known = self._db.execute("SELECT size, stamp FROM files WHERE name = ?", (name,)).fetchone()
            if known == (entry.size, entry.stamp) and entry.stamp:
                self._db.execute("INSERT OR IGNORE INTO listed VALUES (?)", (name,))
            else:
                yield entry
        self._db.executescript("""
            BEGIN IMMEDIATE;
            DELETE FROM pictures WHERE file NOT IN listed;
            DELETE FROM files WHERE name NOT IN listed;
            DELETE FROM contents WHERE number NOT IN (SELECT number FROM pictures);
            DELETE FROM segments WHERE NOT EXISTS (SELECT 1 FROM pictures WHERE number BETWEEN first AND last);
            COMMIT;
        """)

    def add(self, file: Entry, pictures: list[IndexEntry]) -> None:
        self._waiting.append((file, pictures))
        self._waiting_pictures += len(pictures)
        if self._waiting_pictures >= _SEGMENT:
            self.flush()

    def flush(self) -> None:
        numbered = []
        with self._db:
            for file, pictures in self._waiting:
                self._db.execute("REPLACE INTO files VALUES (?, ?, ?)", (as_blob(file.name), file.size, file.stamp))
                self._db.execute("DELETE FROM pictures WHERE file = ?", (as_blob(file.name),))
                for name, sha256, likeness in pictures:
                    digest = bytes.fromhex(sha256)
                    if (new := self._db.execute("INSERT OR IGNORE INTO contents VALUES (NULL, ?)", (digest,))).rowcount:
                        numbered.append((new.lastrowid or 0, likeness))
                    row = as_blob(file.name), as_blob(name), digest
                    self._db.execute("INSERT INTO pictures SELECT number, ?, ? FROM contents WHERE sha256 = ?", row)
            for start in range(0, len(numbered), 2 * _SEGMENT):
                numbers, likenesses = zip(*numbered[start : start + 2 * _SEGMENT], strict=True)
                wholes, features = zip(*likenesses, strict=True)
                codes = _built(numbers, wholes, exact=True), _built(numbers, features, exact=False)
                self._db.execute("INSERT INTO segments VALUES (?, ?, ?, ?)", (numbers[0], numbers[-1], *codes))
        self._waiting, self._waiting_pictures = [], 0

    def names(self) -> Iterator[str]:
        return (as_text(name) for (name,) in self._db.execute("SELECT name FROM pictures"))

    def names_of(self, sha256: str) -> list[str]:
        query = f"SELECT name FROM pictures JOIN contents USING (number) WHERE sha256 = ? LIMIT {_MOST_TWINS}"
        return [as_text(name) for (name,) in self._db.execute(query, (bytes.fromhex(sha256),))]

    def named(self, name: str) -> Original | None:
        return self._original("pictures.name", as_blob(name))

    def candidates(self, leaks: Sequence[Likeness], thorough: bool = True) -> list[dict[Original, int]]:
        """Return for each leak the few pictures that look most like it, and the effort that each is worth.

        Unless `thorough`, a picture whose features do not stand out from the others' is not returned for them.
        """
        queries = [np.concatenate(codes) for codes in zip(*leaks, strict=True)]
        nearest = [_Nearest(len(codes)) for codes in queries]
        living = np.fromiter((number for (number,) in self._db.execute("SELECT number FROM contents")), np.int64)
        for segment in self._db.execute("SELECT wholes, features FROM segments"):
            for blob, codes, found in zip(segment, queries, nearest, strict=True):
                found.add(faiss.deserialize_index_binary(np.frombuffer(blob, np.uint8)), codes, living)
        ends = np.cumsum([(0, 0), *((len(leak.wholes), len(leak.features)) for leak in leaks)], axis=0)
        results = []
        for start, end in itertools.pairwise(ends):
            in_part = _by_features(*nearest[1].rows(start[1], end[1]), thorough)
            whole = _by_whole(*nearest[0].rows(start[0], end[0]))
            efforts = dict.fromkeys(whole, 0) | dict.fromkeys(in_part + whole[:1], 1) | dict.fromkeys(in_part[:1], 2)
            results.append({each: efforts[number] for number in efforts if (each := self._original("number", number))})
        return results

    def _original(self, column: str, value: object) -> Original | None:
        query = (
            f"SELECT file, size, stamp, pictures.name FROM pictures JOIN files ON file = files.name WHERE {column} = ?"
        )
        row = self._db.execute(query, (value,)).fetchone()
        return row and Original(Entry(as_text(row[0]), row[1], row[2]), as_text(row[3]))


class _Nearest:
    """The nearest codes to each query, over all segments so far."""

    _FAR = 8 * CODE_BYTES

    def __init__(self, queries: int) -> None:
        self._distances, self._numbers = np.full((queries, _NEIGHBOURS), self._FAR), np.full((queries, _NEIGHBOURS), -1)

    def add(self, index: Any, codes: np.ndarray, living: np.ndarray) -> None:
        distances, numbers = index.search(codes, _NEIGHBOURS)
        distances = np.hstack([self._distances, np.where(np.isin(numbers, living), distances, self._FAR)])
        best = np.argsort(distances, axis=1, kind="stable")[:, :_NEIGHBOURS]
        self._distances = np.take_along_axis(distances, best, 1)
        self._numbers = np.take_along_axis(np.hstack([self._numbers, numbers]), best, 1)

    def rows(self, start: int, end: int) -> tuple[np.ndarray, np.ndarray]:
        return self._distances[start:end], self._numbers[start:end]


def _built(numbers: Sequence[int], codes: Sequence[np.ndarray], exact: bool) -> bytes:
    joined, bits = np.concatenate(codes), 8 * CODE_BYTES
    index: Any = faiss.IndexBinaryIDMap(flat := faiss.IndexBinaryFlat(bits))
    if not exact and len(joined) > _MOST_FLAT:
        index = faiss.IndexBinaryIVF(flat, bits, int(len(joined) ** 0.5 * 0.7))
        index.nprobe, index.cp.max_points_per_centroid = _PROBES, 64
        index.train(joined)
    index.add_with_ids(joined, np.repeat(numbers, [len(each) for each in codes]))
    return bytes(faiss.serialize_index_binary(index))


def _by_whole(distances: np.ndarray, numbers: np.ndarray) -> list[int]:
    order = np.argsort(distances, axis=None, kind="stable")
    near = order[distances.ravel()[order] <= min(_WHOLE_REACH, distances.min() + 8)]
    return list(dict.fromkeys(numbers.ravel()[near].tolist()))[:_MOST_CANDIDATES]


def _by_features(distances: np.ndarray, numbers: np.ndarray, thorough: bool) -> list[int]:
    """A feature votes by how much nearer a code is than the last of its neighbours, so common ones say little."""
    margins = np.maximum(np.minimum(distances[:, -1:], _FEATURE_REACH) - distances, 0) ** 2
    votes: Counter[int] = Counter()
    voting = margins[:, 0] > 0
    for row_margins, row_numbers in zip(margins[voting].tolist(), numbers[voting].tolist(), strict=True):
        votes.update(dict(zip(row_numbers[::-1], row_margins[::-1], strict=True)))  # once for each picture
    best = (+votes).most_common(_MOST_CANDIDATES + 1)
    least = 0 if thorough or len(best) <= _MOST_CANDIDATES else _STANDING_OUT * best[-1][1]
    return [number for number, count in best[:_MOST_CANDIDATES] if 4 * count >= best[0][1] and count >= least]
