"""Recording a finished copy as a release."""

from __future__ import annotations

from collections.abc import Iterator

from gpuwm.datasets.blobs import digest_of
from gpuwm.datasets.database import as_blob, as_text
from gpuwm.datasets.records.releases import ReleasedFile, Releases
from gpuwm.datasets.stores.store import Entry, ReadError
from gpuwm.errors import GpuwmError
from gpuwm.execution.plan import Plan
from gpuwm.jobs.embed.destination import Destination


def record_release(name: str, plan: Plan, place: Destination) -> None:
    """It has all that gpuwm wrote and that is there now, also what is left over from sources that are gone."""
    database = plan.database
    database.execute("CREATE TABLE released (path BLOB PRIMARY KEY, size, sha256, source, source_sha256) WITHOUT ROWID")
    for _, sources in place.manifest.all_parts():
        for done in (each for each in sources if each.written):
            path, is_planned = as_blob(done.written or ""), plan.size_of(done.name) is not None
            if is_planned or database.execute("SELECT 1 FROM present WHERE name = ?", (path,)).fetchone():
                row = path, done.written_size, done.sha256, as_blob(done.name), done.source_sha256
                database.execute(
                    f"INSERT OR {'REPLACE' if is_planned else 'IGNORE'} INTO released VALUES (?, ?, ?, ?, ?)", row
                )
    Releases(place.manifest).record(name, _files(plan, place))


def _files(plan: Plan, place: Destination) -> Iterator[ReleasedFile]:
    for blob, size, sha256, source, source_sha256 in plan.database.execute("SELECT * FROM released ORDER BY path"):
        path = as_text(blob)
        try:
            digest = sha256 or digest_of(place.store, Entry(path, size, ""))  # the oldest records have none
        except ReadError as error:
            raise GpuwmError(f"{place.store.show(path)}: {error}") from error
        yield ReleasedFile(path, size, digest, as_text(source), source_sha256)
