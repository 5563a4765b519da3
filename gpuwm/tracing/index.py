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

_APPLICATION = int.from_bytes(b"gpwm", "big")
_VERSION = 3
_TABLES = ("files", "contents", "pictures", "segments")
_SEGMENT = 25_000  # pictures; also the most that a kill can undo
_MOST_FLAT, _PROBES = 50_000, 10
_NEIGHBOURS = 8
_MOST_TWINS = 1000  # names of the same bytes; each costs a match about a millisecond
_WHOLE_REACH, _FEATURE_REACH = 36, 30  # in bits
_MOST_CANDIDATES = 4  # of each kind
# Unless it is thorough, a search wants more. One stranger in a hundred passes these, and nine in ten crops and shots.
_CLEAR_REACH, _LEAST_VOTES, _PLENTY_OF_VOTES = 28, 400, 1500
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
            self._db.executescript("".join(f"DROP TABLE IF EXISTS {each};" for each in _TABLES))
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
            CREATE TABLE IF NOT EXISTS segments (first INT, last INT, wholes BLOB, features BLOB, middles BLOB);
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
                wholes, features, middles = zip(*likenesses, strict=True)
                codes = _built(numbers, wholes, True), _built(numbers, features, False), _built(numbers, middles, True)
                self._db.execute("INSERT INTO segments VALUES (?, ?, ?, ?, ?)", (numbers[0], numbers[-1], *codes))
        self._waiting = []
        self._waiting_pictures = 0

    def names(self) -> Iterator[str]:
        return (as_text(name) for (name,) in self._db.execute("SELECT name FROM pictures"))

    def names_of(self, sha256: str) -> list[str]:
        query = f"SELECT name FROM pictures JOIN contents USING (number) WHERE sha256 = ? LIMIT {_MOST_TWINS}"
        return [as_text(name) for (name,) in self._db.execute(query, (bytes.fromhex(sha256),))]

    def named(self, name: str) -> Original | None:
        return self._original("pictures.name", as_blob(name))

    def candidates(self, leaks: Sequence[Likeness], thorough: Sequence[bool]) -> list[dict[Original, int]]:
        """Return for each leak the few pictures that look most like it, and the effort that each is worth.

        For one that is not `thorough`, only a clear likeness counts.
        """
        nearest = [_Nearest(codes) for codes in zip(*leaks, strict=True)]
        living = np.fromiter((number for (number,) in self._db.execute("SELECT number FROM contents")), np.int64)
        is_living = np.zeros(self._db.execute("SELECT ifnull(max(last), 0) + 2 FROM segments").fetchone()[0], bool)
        is_living[living] = True  # the last place stands for no neighbour
        for segment in self._db.execute("SELECT wholes, features, middles FROM segments"):
            for blob, found in zip(segment, nearest, strict=True):
                found.add(faiss.deserialize_index_binary(np.frombuffer(blob, np.uint8)), is_living)
        results = []
        by_kind = [each.by_leak() for each in nearest]
        for leak, is_thorough in enumerate(thorough):
            wholes, features, middles = (each[leak] for each in by_kind)
            in_part, whole = _by_features(*features, is_thorough), _by_whole(*wholes, is_thorough)
            efforts = dict.fromkeys(_by_whole(*middles, is_thorough) + whole, 0)
            efforts |= dict.fromkeys(in_part + whole[:1], 1) | dict.fromkeys(in_part[:1] * is_thorough, 2)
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

    def __init__(self, codes_of_leaks: Sequence[np.ndarray]) -> None:
        self._codes = np.concatenate(codes_of_leaks)
        self._ends = np.cumsum([0, *map(len, codes_of_leaks)])
        self._heap = faiss.ResultHeap(len(self._codes), _NEIGHBOURS)

    def add(self, index: Any, is_living: np.ndarray) -> None:
        distances, numbers = index.search(self._codes, _NEIGHBOURS)
        self._heap.add_result(np.where(is_living[numbers], distances, self._FAR).astype(np.float32), numbers)

    def by_leak(self) -> list[tuple[np.ndarray, np.ndarray]]:
        self._heap.finalize()
        distances = self._heap.D.clip(max=self._FAR).astype(np.int64)
        return [(distances[a:b], self._heap.I[a:b]) for a, b in itertools.pairwise(self._ends)]


def _built(numbers: Sequence[int], codes: Sequence[np.ndarray], exact: bool) -> bytes:
    joined = np.concatenate(codes)
    bits = 8 * CODE_BYTES
    index: Any = faiss.IndexBinaryIDMap(flat := faiss.IndexBinaryFlat(bits))
    if not exact and len(joined) > _MOST_FLAT:
        index = faiss.IndexBinaryIVF(flat, bits, int(len(joined) ** 0.5 * 0.7))
        index.nprobe = _PROBES
        index.cp.max_points_per_centroid = 64
        index.train(joined)
    index.add_with_ids(joined, np.repeat(numbers, [len(each) for each in codes]))
    return bytes(faiss.serialize_index_binary(index))


def _by_whole(distances: np.ndarray, numbers: np.ndarray, thorough: bool) -> list[int]:
    reach = _WHOLE_REACH if thorough else _CLEAR_REACH
    if not distances.size or distances.min() > reach:
        return []
    order = np.argsort(distances, axis=None, kind="stable")
    near = order[distances.ravel()[order] <= min(reach, distances.min() + 8)]
    return list(dict.fromkeys(numbers.ravel()[near].tolist()))[:_MOST_CANDIDATES]


def _by_features(distances: np.ndarray, numbers: np.ndarray, thorough: bool) -> list[int]:
    """A feature votes by how much nearer a code is than the last of its neighbours, so common ones say little."""
    if not distances.size:
        return []
    margins = np.maximum(np.minimum(distances[:, -1:], _FEATURE_REACH) - distances, 0) ** 2
    votes: Counter[int] = Counter()
    voting = margins[:, 0] > 0
    for row_margins, row_numbers in zip(margins[voting].tolist(), numbers[voting].tolist(), strict=True):
        votes.update(dict(zip(row_numbers[::-1], row_margins[::-1], strict=True)))  # once for each picture
    best = (+votes).most_common(_MOST_CANDIDATES + 1)
    by_chance = best[-1][1] if len(best) > _MOST_CANDIDATES else 0
    least = 0 if thorough else np.clip(_STANDING_OUT * by_chance, _LEAST_VOTES, _PLENTY_OF_VOTES)
    return [number for number, count in best[:_MOST_CANDIDATES] if 4 * count >= best[0][1] and count >= least]
