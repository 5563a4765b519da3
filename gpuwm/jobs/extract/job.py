"""Reading whole datasets."""

from __future__ import annotations

import gzip
import io
import json
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any

from gpuwm.api import Watermarker, parts_of
from gpuwm.datasets.labels import as_labels, spellings_of
from gpuwm.datasets.records.lookup import Lookup, first_of
from gpuwm.datasets.shares import Share
from gpuwm.datasets.stores.locations import Location, open_source, open_store, several
from gpuwm.errors import GpuwmError, GpuwmWarning
from gpuwm.execution.plan import Plan
from gpuwm.execution.run import listing_errors_explained, open_pool, run_plan
from gpuwm.execution.sources import numbered_entries
from gpuwm.jobs.extract.worker import ExtractJob, ExtractWorker
from gpuwm.keys import Key
from gpuwm.marks.identity.word import derive_id, derive_ids
from gpuwm.pipeline.settings import binding_of

Row = dict[str, Any]
_IDS_A_PASS = 100_000


def extract_dataset(
    sources: Location | Sequence[Location],
    marker: Watermarker | Sequence[Watermarker],
    *,
    manifests: Location | Sequence[Location] = (),
    labels: str | Sequence[object] = (),
    out: Location | None = None,
    workers: int | None = None,
    shard: str | tuple[int, int] | None = None,
    ray: str | None = None,
    progress: bool = False,
) -> Iterator[Row]:
    """Look for marks in every picture of some datasets.

    Args:
        sources: Pictures, containers, folders or fsspec URLs.
        marker: Gives the key and the backend. Several markers stand for several keys.
        manifests: Copies or records, whose rows turn IDs back into recipients and sources.
        labels: Recipients whose IDs are worked out from each picture's path, for marks that have no manifest.
        out: A folder for each message, file or logo that is found.
        workers, shard, ray, progress: As for `embed_dataset`.

    Returns:
        For each picture, the row that `gpuwm extract --json` prints. One that cannot be read has an `error`.

    Raises:
        GpuwmError: A source or a manifest is missing, or a store failed.
    """
    share, opened = Share.parse(shard), [open_source(source) for source in several(sources)]
    if not (parts := [parts_of(each) for each in ([marker] if isinstance(marker, Watermarker) else marker)]):
        raise GpuwmError("give at least one Watermarker")
    keys = list(dict.fromkeys(key for key, _, _ in parts))
    (_, _, backend), lookup = parts[0], open_lookup(manifests, keys)
    if lookup and (others := lookup.made_with_another_key(keys)):
        warnings.warn(
            f"{first_of(others)}: the manifest was made with another key, so its marks will not be found",
            GpuwmWarning,
            stacklevel=2,
        )
    spellings = [spelling for label in as_labels(labels) for spelling in spellings_of(label)]
    job = ExtractJob(keys, [source.store for source in opened], None if out is None else open_store(out), spellings)

    def rows() -> Iterator[Row]:
        with (
            open_pool(backend, workers, ray) as pool,
            listing_errors_explained(),
            closing(Plan(numbered_entries(opened, job.out, share), Share())) as plan,
        ):
            for packed in run_plan(pool, plan, ExtractWorker, job, progress, ordered=True):
                yield from map(json.loads, gzip.GzipFile(fileobj=io.BytesIO(packed)))

    return _with_origins(rows(), lookup, keys) if lookup else rows()


def open_lookup(manifests: Location | Sequence[Location], keys: Sequence[Key]) -> Lookup | None:
    by_name = {key.fingerprint: key for key in keys}

    def derive(key: str, label: str, names: Sequence[str]) -> list[str]:
        encoded = [name.encode(errors="surrogatepass") for name in names]
        ids = derive_ids(by_name[key], [label] * len(names), encoded).tolist() if key in by_name else []
        return [f"{each:016x}" for each in ids]

    return Lookup(several(manifests), derive) if manifests else None


def _with_origins(rows: Iterable[Row], lookup: Lookup, keys: Sequence[Key]) -> Iterator[Row]:
    """Rows wait on disk until enough IDs have gathered to be worth a pass over the manifests."""
    doubted: set[str] = set()

    def check(manifest: str, row: Row) -> None:
        if row.get("label") and manifest not in doubted and not any(_vouches_for(key, row) for key in keys):
            doubted.add(manifest)
            warnings.warn(
                f"{manifest}: the key cannot vouch that ID {row['id']} went to {row['label']}; "
                "the manifest was edited, or written with --id before its rows had tags",
                GpuwmWarning,
                stacklevel=2,
            )

    rows, more = iter(rows), True
    while more:
        with tempfile.SpooledTemporaryFile(1 << 20) as waiting:
            ids, more = set(), False
            for row in rows:
                waiting.write(json.dumps(row).encode() + b"\n")
                if row["id"]:
                    ids.update([row["id"], *row["other_ids"]])
                if more := len(ids) >= _IDS_A_PASS:
                    break
            origins = lookup.find(ids, check)
            waiting.seek(0)
            for row in map(json.loads, waiting):
                row["other_origins"] = [
                    {"id": each, **origins[each]._asdict()} for each in row["other_ids"] if each in origins
                ]
                yield row | origins[row["id"]]._asdict() if row["id"] in origins else row


def _vouches_for(key: Key, row: Row) -> bool:
    mark_id, label = int(row["id"], 16), str(row["label"])
    is_derived = mark_id == derive_id(key, label, str(row.get("source")))
    return is_derived or row.get("binding") == binding_of(key, mark_id, label, bool(row.get("fingerprint")))
