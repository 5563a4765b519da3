"""Which members of an archive were renamed or left out, for its links to follow."""

from __future__ import annotations

import posixpath
import sqlite3
from collections.abc import Iterator
from functools import cached_property

from gpuwm.datasets.database import as_blob, as_text, temporary_database

_SCHEMA = """
    CREATE TABLE moved (name BLOB PRIMARY KEY, written BLOB) WITHOUT ROWID;
    CREATE TABLE links (name BLOB, target BLOB);
    CREATE INDEX by_target ON links (target);
"""
_DEAD = """WITH RECURSIVE dead (name, target) AS (
    SELECT links.name, target FROM links JOIN moved ON moved.name = target WHERE written ISNULL
    UNION SELECT links.name, links.target FROM links JOIN dead ON dead.name = links.target
) SELECT * FROM dead"""


class Links:
    @cached_property
    def _db(self) -> sqlite3.Connection:
        """Most archives need none."""
        return temporary_database(self, _SCHEMA)

    def note(self, name: str, written: str | None) -> None:
        if name != written and name:
            names = (each and as_blob(posixpath.normpath(each)) for each in (name, written))
            self._db.execute("INSERT OR REPLACE INTO moved VALUES (?, ?)", tuple(names))

    def note_link(self, name: str, target: str) -> None:
        self._db.execute("INSERT INTO links VALUES (?, ?)", (as_blob(posixpath.normpath(name)), as_blob(target)))

    def followed(self, name: str) -> str | None:
        """Return a member's name in the copy, or None if it is left out."""
        row = self._db.execute("SELECT written FROM moved WHERE name = ?", (as_blob(name),)).fetchone()
        return (row[0] and as_text(row[0])) if row else name

    def dead(self) -> Iterator[tuple[str, str]]:
        """Yield the links, with their targets, that lead to what was left out after them."""
        rows = self._db.execute(_DEAD) if "_db" in vars(self) else ()
        return ((as_text(name), as_text(target)) for name, target in rows)
