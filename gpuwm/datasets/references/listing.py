"""The files of a folder or a container and what becomes of them, to look up by name. It lies in SQLite."""

from __future__ import annotations

import posixpath
from collections import Counter
from collections.abc import Collection, Iterable
from typing import NamedTuple

from gpuwm.datasets.database import as_blob, as_text, temporary_database

_HEAVIER = 1.5
_MOST_NAMESAKES = 16


class Listed(NamedTuple):
    name: str
    written: str | None  # its name in the copy, or None if it is left out
    changed: bool
    is_picture: bool
    sample: str = ""
    size: int = 0
    shape: str = ""
    is_jpeg: bool = False


class Listing:
    def __init__(self, files: Iterable[Listed]) -> None:
        self._db = temporary_database(self, f"CREATE TABLE files (base, stem, {', '.join(Listed._fields)})")
        self._folder_sizes: dict[str, dict[int, str]] = {}
        rows = ((*_keys(file.name), *(as_blob(v) if isinstance(v, str) else v for v in file)) for file in files)
        self._db.executemany(f"INSERT INTO files VALUES ({', '.join('?' * (2 + len(Listed._fields)))})", rows)
        for key in ("name", "base", "stem", "sample, shape"):
            self._db.execute(f"CREATE INDEX '{key}' ON files ({key})")

    def get(self, name: str) -> Listed | None:
        return self._first("name = ?", posixpath.normpath(name))

    def changed_with_base(self, base: str, renamed: bool = False) -> Listed | None:
        return self._first(f"base = ? AND {'written != name' if renamed else 'changed'}", base)

    def all_changed_with_base(self, base: str) -> list[Listed]:
        return self._some("base = ? AND changed", base, most=_MOST_NAMESAKES)

    def all_changed_with_stem(self, stem: str) -> list[Listed]:
        return self._some("stem = ? AND changed", stem, most=_MOST_NAMESAKES)

    def changed_archive_beside(self, stem: str) -> Listed | None:
        return self._first("name > ? AND name < ? AND changed AND NOT is_picture", f"{stem}.", f"{stem}/")

    def renamed_with_stem(self, stem: str) -> Listed | None:
        return self._first("name > ? AND name < ? AND written != name", f"{stem}.", f"{stem}/")

    def changed_folder_of_size(self, beside: str, sizes: Collection[int]) -> str | None:
        """Look at a file's folder, and those in it, for one whose files or whose changed files add up to a size."""
        folder = posixpath.dirname(beside)
        if folder not in self._folder_sizes:
            self._folder_sizes = {folder: self._sizes_within(folder)}
        return next((self._folder_sizes[folder][size] for size in sizes if size in self._folder_sizes[folder]), None)

    def note_change(self, name: str, written: str | None) -> None:
        self._db.execute(
            "UPDATE files SET changed = 1, written = ? WHERE name = ?", (written and as_blob(written), as_blob(name))
        )

    def _sizes_within(self, folder: str) -> dict[int, str]:
        prefix = f"{folder}/" if folder else ""
        bounds = as_blob(prefix), as_blob(f"{folder}0") if folder else b"\xff"
        totals, changed = Counter[str](), Counter[str]()
        for name, size, is_changed in self._db.execute(
            "SELECT name, size, changed FROM files WHERE name > ? AND name < ?", bounds
        ):
            child, slash, _ = as_text(name).removeprefix(prefix).partition("/")
            for each in (prefix or "./", prefix + child + slash)[: 1 + bool(slash)]:
                totals[each] += size
                changed[each] += size * is_changed
        return {size: name for name, part in changed.items() if part for size in (totals[name], part)}

    def changed_archive_with_stem(self, stem: str) -> Listed | None:
        return self._first("stem = ? AND changed AND NOT is_picture", stem)

    def changed_within(self, folder: str) -> Listed | None:
        return (
            self._first("name > ? AND name < ? AND changed", f"{folder}/", f"{folder}0")
            if folder
            else self._first("changed")
        )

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
        return next(iter(self._some(condition, *values, most=1)), None)

    def _some(self, condition: str, *values: object, most: int) -> list[Listed]:
        query = f"SELECT {', '.join(Listed._fields)} FROM files WHERE {condition} LIMIT {most}"
        rows = self._db.execute(query, [as_blob(v) if isinstance(v, str) else v for v in values])
        return [Listed._make(as_text(v) if isinstance(v, bytes) else v for v in row) for row in rows]


def outweighs(other: Listed, own: Listed) -> bool:
    """Of two pictures of one sample and size, the photo is the JPEG, or else the one with many more bytes."""
    return other.shape == own.shape and (other.size > _HEAVIER * own.size or other.is_jpeg > own.is_jpeg)


def _keys(name: str) -> tuple[bytes, bytes]:
    base = posixpath.basename(name)
    return as_blob(base), as_blob(base.partition(".")[0])
