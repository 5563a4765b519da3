"""Reading whole datasets."""

from __future__ import annotations

import gzip
import io
import json
import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any

from gpuwm.api import Watermarker
from gpuwm.batch.extract_worker import ExtractJob, ExtractWorker
from gpuwm.batch.plan import Plan, Share
from gpuwm.batch.running import listing_errors_explained, open_pool, run_plan
from gpuwm.datasets.lookup import Lookup
from gpuwm.datasets.store import Entry, Store, open_source, open_store

Location = str | os.PathLike[str]
Row = dict[str, Any]
_IDS_A_PASS = 100_000


def extract_dataset(
    sources: Location | Sequence[Location],
    marker: Watermarker,
    *,
    manifests: Location | Sequence[Location] = (),
    out: Location | None = None,
    workers: int | None = None,
    shard: str | tuple[int, int] | None = None,
    ray: str | None = None,
    progress: bool = False,
) -> Iterator[Row]:
    """Yield for each picture the row that `gpuwm extract --json` prints."""
    share, opened = Share.parse(shard), [open_source(source) for source in _several(sources)]
    lookup = Lookup(_several(manifests)) if manifests else None
    job = ExtractJob(marker._key, [store for store, _ in opened], None if out is None else open_store(out))

    def rows() -> Iterator[Row]:
        with (
            open_pool(marker._backend_name, workers, ray) as pool,
            listing_errors_explained(),
            closing(Plan(_entries(opened, job.out, share), Share())) as plan,
        ):
            for packed in run_plan(pool, plan, ExtractWorker, job, progress, ordered=True):
                yield from map(json.loads, gzip.GzipFile(fileobj=io.BytesIO(packed)))

    return _with_origins(rows(), lookup) if lookup else rows()


def _several(given: Location | Sequence[Location]) -> Sequence[Location]:
    return [given] if isinstance(given, str | os.PathLike) else given


def _entries(opened: list[tuple[Store, Entry | None]], out: Store | None, share: Share) -> Iterator[Entry]:
    for number, (store, only) in enumerate(opened):
        inner = out is not None and out.locate("").startswith(f"{store.locate('')}/")
        for entry in [only] if only else store.walk(skip=out.locate("") if out and inner else None):
            if share.has(entry.name):
                yield entry._replace(name=f"{number:09}/{entry.name}")


def _with_origins(rows: Iterable[Row], lookup: Lookup) -> Iterator[Row]:
    """Rows wait on disk until enough IDs have gathered to be worth a pass over the manifests."""
    rows, more = iter(rows), True
    while more:
        with tempfile.SpooledTemporaryFile(1 << 20) as waiting:
            ids, more = set(), False
            for row in rows:
                waiting.write(json.dumps(row).encode() + b"\n")
                if row["id"]:
                    ids.add(row["id"])
                if more := len(ids) >= _IDS_A_PASS:
                    break
            origins = lookup.find(ids)
            waiting.seek(0)
            for row in map(json.loads, waiting):
                yield row | origins[row["id"]]._asdict() if row["id"] in origins else row
