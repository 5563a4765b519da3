"""A copy that was packed into one tar or zip. It is hashed as it streams by, and only files in doubt are unpacked."""

from __future__ import annotations

import posixpath
from collections.abc import Iterator
from contextlib import contextmanager

from gpuwm.datasets.blobs import Blob, Stored
from gpuwm.datasets.containers import open_container
from gpuwm.datasets.containers.base import Allowance, Damaged, Member, NotOpened
from gpuwm.datasets.database import as_blob, as_text, temporary_database
from gpuwm.datasets.stores.local import LocalStore
from gpuwm.datasets.stores.store import STATE, Entry, ReadError, Store
from gpuwm.errors import GpuwmError
from gpuwm.execution.plan import Plan


class PackedCopy:
    def __init__(self, store: Store, entry: Entry, scratch: str) -> None:
        """Records that lie in it are unpacked into `scratch`, which becomes `unpacked`."""
        self._blob = Stored(store, entry)
        self._name = entry.name
        self._shown = store.show(entry.name)
        self._database = temporary_database(
            self, "CREATE TABLE packed (name BLOB PRIMARY KEY, size, sha256) WITHOUT ROWID"
        )
        self.unpacked = LocalStore(self._shown, scratch)
        self.with_records: set[str] = set()
        self.repeated: list[str] = []  # names that it has twice
        self.folder = ""  # that holds the copy, with a slash at its end
        links = []
        for name, member in self._members():
            if STATE in name.split("/") and member.blob:
                self._unpack(name, member.blob)
                if f"/{STATE}/unfinished/" not in f"/{name}":
                    self.with_records.add(f"/{name}".rpartition(f"/{STATE}/")[0][1:])
            elif member.blob:
                self._add(name, member.blob.size, member.blob.sha256())
            elif member.link:
                links.append((name, posixpath.normpath(member.link)))
        for name, target in links:
            found = self._database.execute(
                "SELECT size, sha256 FROM packed WHERE name = ?", (as_blob(target),)
            ).fetchone()
            self._add(name, *(found or (0, "")))

    def folders(self) -> list[str]:
        """Return where the copy may lie: at the top, or in a folder that holds nearly all."""
        (count,) = self._database.execute("SELECT count(*) FROM packed").fetchone()
        middle = self._database.execute(
            "SELECT name FROM packed ORDER BY name LIMIT 1 OFFSET ?", (count // 2,)
        ).fetchone()
        parts = as_text(middle[0]).split("/")[:-1] if middle else []
        return ["".join(f"{part}/" for part in parts[:depth]) for depth in range(len(parts) + 1)]

    def count_of(self, folder: str, names: list[str]) -> int:
        query = "SELECT 1 FROM packed WHERE name = ?"
        return sum(bool(self._database.execute(query, (as_blob(folder + name),)).fetchone()) for name in names)

    def entries(self) -> Iterator[Entry]:
        """Each has its digest as its stamp."""
        for name, size, sha256 in self._database.execute("SELECT * FROM packed"):
            yield Entry(self.in_copy(as_text(name)), size, sha256)

    def in_copy(self, name: str) -> str:
        return name.removeprefix(self.folder) if name.startswith(self.folder) else f"../{name}"

    def unpack(self, plan: Plan) -> None:
        """Unpack what the plan has to do, and take off it what cannot be."""
        plan.database.execute("CREATE TABLE unpacked (name BLOB PRIMARY KEY) WITHOUT ROWID")
        for name, member in self._members():
            path = as_blob(self.in_copy(name))
            is_wanted = plan.database.execute("SELECT 1 FROM files WHERE name = ? AND todo", (path,)).fetchone()
            if is_wanted and member.blob and self._unpack(as_text(path), member.blob):
                plan.database.execute("INSERT OR IGNORE INTO unpacked VALUES (?)", (path,))
        plan.database.execute("UPDATE files SET todo = name IN unpacked")

    def _add(self, name: str, size: int, sha256: str) -> None:
        if not self._database.execute(
            "INSERT OR IGNORE INTO packed VALUES (?, ?, ?)", (as_blob(name), size, sha256)
        ).rowcount:
            self.repeated.append(name)

    def _unpack(self, name: str, blob: Blob) -> bool:
        """A name from an archive must not lead out of the scratch folder."""
        if {"", ".", ".."} & set(name.split("/")) or "\0" in name:
            return False
        with self.unpacked.writing(name) as file:
            blob.copy_to(file)
        return True

    def _members(self) -> Iterator[tuple[str, Member]]:
        with self._explained():
            container = open_container(self._name, self._blob, Allowance(self._blob.size), depth=0)
            if container is None or not container.holds_files:
                raise GpuwmError(f"{self._shown}: no records have this file, and it is no tar or zip of a copy")
            yield from ((posixpath.normpath(member.name or "."), member) for member in container.members())

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (Damaged, NotOpened, ReadError) as error:
            raise GpuwmError(f"{self._shown}: {error}") from error
