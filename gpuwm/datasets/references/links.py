"""Which members of an archive were renamed or left out, for its links to follow."""

from __future__ import annotations

import posixpath
import sqlite3

from gpuwm.datasets.database import as_blob, as_text, temporary_database


class Links:
    _db: sqlite3.Connection | None = None  # most archives need none

    def note(self, name: str, written: str | None) -> None:
        if name == written or not name:
            return
        if self._db is None:
            self._db = temporary_database(
                self, "CREATE TABLE moved (name BLOB PRIMARY KEY, written BLOB) WITHOUT ROWID"
            )
        names = (each and as_blob(posixpath.normpath(each)) for each in (name, written))
        self._db.execute("INSERT OR REPLACE INTO moved VALUES (?, ?)", tuple(names))

    def followed(self, name: str) -> str | None:
        """Return a member's name in the copy, or None if it is left out."""
        row = self._db and self._db.execute("SELECT written FROM moved WHERE name = ?", (as_blob(name),)).fetchone()
        return (row[0] and as_text(row[0])) if row else name
