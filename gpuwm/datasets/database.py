"""Tables that may outgrow memory lie in SQLite. Names go in as bytes, since not all are valid Unicode."""

from __future__ import annotations

import sqlite3
import weakref


def temporary_database(owner: object, schema: str) -> sqlite3.Connection:
    """Return a nameless database in TMPDIR, which lasts no longer than its owner."""
    database = sqlite3.connect("", check_same_thread=False)
    weakref.finalize(owner, database.close)
    database.executescript(schema)
    return database


def as_blob(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def as_text(blob: bytes) -> str:
    return blob.decode(errors="surrogatepass")


def bounds_of(folder: str) -> tuple[bytes, bytes]:
    """The names of all that is in a folder lie between these."""
    return as_blob(f"{folder}/"), as_blob(f"{folder}0")
