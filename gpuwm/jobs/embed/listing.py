"""The pictures of a container, to look up by name and by sample. It lies in SQLite."""

from __future__ import annotations

import posixpath
from collections.abc import Iterable
from typing import NamedTuple

from gpuwm.datasets.database import as_blob, as_text, temporary_database

_HEAVIER = 1.5


class Listed(NamedTuple):
    name: str
    sample: str = ""
    size: int = 0
    shape: str = ""
    is_jpeg: bool = False


class Listing:
    def __init__(self, files: Iterable[Listed]) -> None:
        self._db = temporary_database(self, f"CREATE TABLE files ({', '.join(Listed._fields)})")
        rows = ([as_blob(each) if isinstance(each, str) else each for each in file] for file in files)
        self._db.executemany(f"INSERT INTO files VALUES ({', '.join('?' * len(Listed._fields))})", rows)
        for key in ("name", "sample, shape"):
            self._db.execute(f"CREATE INDEX '{key}' ON files ({key})")

    def get(self, name: str) -> Listed | None:
        return self._first("name = ?", posixpath.normpath(name))

    def photo_beside(self, own: Listed) -> Listed | None:
        """See `outweighs`."""
        query = "sample = ? AND shape = ? AND name != ? AND (size > ? OR is_jpeg > ?)"
        return self._first(query, own.sample, own.shape, own.name, _HEAVIER * own.size, own.is_jpeg)

    def collides(self, old_suffix: str, new_suffix: str) -> bool:
        """Tell whether any picture would take another file's name by changing one suffix for the other."""
        renamed = "CAST(substr(name, 1, length(name) - ?) || ? AS BLOB)"
        query = f"CAST(name AS TEXT) LIKE '%' || CAST(? AS TEXT) AND {renamed} IN (SELECT name FROM files)"
        return self._first(query, old_suffix, len(old_suffix), new_suffix) is not None

    def _first(self, condition: str, *values: object) -> Listed | None:
        query = f"SELECT * FROM files WHERE {condition} LIMIT 1"
        row = self._db.execute(query, [as_blob(each) if isinstance(each, str) else each for each in values]).fetchone()
        return row and Listed._make(as_text(each) if isinstance(each, bytes) else each for each in row)


def outweighs(other: Listed, own: Listed) -> bool:
    """Of two pictures of one sample and size, the photo is the JPEG, or else the one with many more bytes."""
    return other.shape == own.shape and (other.size > _HEAVIER * own.size or other.is_jpeg > own.is_jpeg)
