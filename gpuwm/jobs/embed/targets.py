"""The name that each file gets in the copy."""

from __future__ import annotations

import itertools
import posixpath
from collections.abc import Iterator

from gpuwm.datasets.database import as_blob, as_text
from gpuwm.execution.plan import Plan
from gpuwm.images import sniff

_ROWS_AT_ONCE = 4096


def converted_names(name: str, format: str) -> Iterator[str]:
    """Yield the names that a file may get, the best first: a.jpg for a.png, then a.png.jpg, and so on."""
    if format == "keep" or not sniff.has_picture_name(name):
        yield name
        return
    if sniff.format_named(name) == format:
        yield name
    suffix = sniff.SUFFIXES[format][0]
    yield posixpath.splitext(name)[0] + suffix
    yield name + suffix
    yield from (f"{name}.{number}{suffix}" for number in itertools.count(2))


def assign_targets(plan: Plan, format: str, file_name: str | None) -> None:
    """Give pictures the suffix of their new format, and never a name that another file has or gets."""
    if file_name:
        plan.database.execute("UPDATE files SET target = ?", (as_blob(file_name),))
    elif format != "keep":
        plan.database.execute("CREATE TABLE taken (name BLOB PRIMARY KEY) WITHOUT ROWID")
        for name in _names_while_updating(plan):
            target = next(each for each in converted_names(name, format) if each == name or _take(plan, each))
            plan.database.execute("UPDATE files SET target = ? WHERE name = ?", (as_blob(target), as_blob(name)))


def _names_while_updating(plan: Plan) -> Iterator[str]:
    last = b""
    query = f"SELECT name FROM files WHERE name > ? ORDER BY name LIMIT {_ROWS_AT_ONCE}"
    while rows := plan.database.execute(query, (last,)).fetchall():
        for (last,) in rows:
            yield as_text(last)


def _take(plan: Plan, name: str) -> bool:
    """Reserve a name, unless it is that of a source file or folder, or is reserved already."""
    query = "SELECT 1 FROM files WHERE name = ? OR (name > ? AND name < ?) LIMIT 1"
    if plan.database.execute(query, [as_blob(name + end) for end in ("", "/", "0")]).fetchone():
        return False
    return plan.database.execute("INSERT OR IGNORE INTO taken VALUES (?)", (as_blob(name.lower()),)).rowcount == 1
