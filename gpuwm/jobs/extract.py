"""Reading whole datasets."""

from __future__ import annotations

import dataclasses
import gzip
import hashlib
import io
import json
import os
import re
import tempfile
import warnings
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np
from PIL import Image

from gpuwm.api import Watermarker, parts_of
from gpuwm.datasets.labels import as_labels, spellings_of
from gpuwm.datasets.records.lookup import Lookup, Origin, first_of
from gpuwm.datasets.shares import Share
from gpuwm.datasets.stores.locations import Location, open_source, open_store, several
from gpuwm.datasets.stores.store import Store
from gpuwm.errors import GpuwmError, GpuwmWarning, PictureError
from gpuwm.execution.plan import Plan, Unit
from gpuwm.execution.process import Notify
from gpuwm.execution.run import Watcher, listing_errors_explained, open_pool, run_plan
from gpuwm.execution.worker import Allocation, Worker, not_searched, numbered_entries, picture_items
from gpuwm.images.picture import saved
from gpuwm.keys import Key
from gpuwm.marks.identity.tile import FALSE_HIT_BOUND, MOST_WORDS, TAG_BITS, derive_id, derive_ids
from gpuwm.pipeline.extraction import Extractor, read_files
from gpuwm.pipeline.finding import Finding, unread_views
from gpuwm.pipeline.settings import binding_of, label_text
from gpuwm.tracing.listed import MOST_VIEWS, Match, best_matches

_LONGEST_STEM = 120  # bytes; with a carried file's name it stays within the 255 that file systems allow
_IDS_A_PASS = 100_000
_WORDS_BOUND = MOST_WORDS / 2**TAG_BITS
_LISTED_BOUND = (FALSE_HIT_BOUND - _WORDS_BOUND) / 2  # for labels, and as much for manifests

Row = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class ExtractJob:
    keys: list[Key]
    sources: list[Store]
    out: Store | None
    labels: Sequence[str] = ()
    has_manifests: bool = False
    is_thorough: bool = False


class ExtractWorker(Worker[ExtractJob, bytes, Finding, bytes]):
    def __init__(self, job: ExtractJob, allocation: Allocation, notify: Notify) -> None:
        super().__init__(job, allocation, notify)
        self._extractors = [Extractor(key, self.backend, job.is_thorough) for key in job.keys]

    def process(self, requests: list[bytes]) -> list[Finding | PictureError]:
        return read_files(self._extractors, requests, self.sharing)

    def work(self, unit: Unit) -> bytes:
        """Return the rows as gzipped JSON Lines, since a shard may hold a great many.

        A text is of a file not searched.
        """
        packer = zlib.compressobj(1, wbits=31)
        packed = []
        for picture, answer in self.answers(picture_items(self, self.job.sources, unit, tells_of_rest=True)):
            row: object = f"{self.job.sources[picture.origin].show(picture.name)} ({picture.error})"
            if not picture.is_not_searched:
                row = self._row(picture.origin, picture.name, picture.error if answer is None else answer)
            packed.append(packer.compress(json.dumps(row).encode() + b"\n"))
        return b"".join([*packed, packer.flush()])

    def _row(self, number: int, name: str, outcome: Finding | PictureError | None) -> dict[str, Any]:
        finding = outcome if isinstance(outcome, Finding) else Finding()
        path = self.job.sources[number].show(name)
        row = {
            "path": path,
            "found": finding.found,
            "id": finding.id,
            "other_ids": list(finding.other_ids),
            "message": finding.message,
            **dict.fromkeys(Origin._fields),
            "other_origins": [],
            "decided_by": finding.decided_by,
            "confidence": finding.confidence,
            "signal": finding.signal,
            "geometry": finding.geometry and dataclasses.asdict(finding.geometry),
            "kind": finding.kind,
            "intact": finding.intact,
            "file_name": finding.file_name,
            "changed_blocks": None if finding.changed is None else int(finding.changed.sum()),
            "outputs": self._save(finding, path if len(self.job.sources) > 1 else name),
            "note": finding.note,
            "error": str(outcome) if isinstance(outcome, PictureError) else None,
        }
        views = [
            {"soft": view.soft, "geometry": dataclasses.asdict(view.geometry), "key": view.key}
            for view in unread_views(finding)
        ]
        if self.job.labels and (finding.id or views):
            self._try_labels(row, views)
        if views and self.job.has_manifests and not row["id"]:
            row["views"] = views
        return row

    def _try_labels(self, row: Row, views: list[Row]) -> None:
        """Its name may be any end of its path. Each try agrees by chance once in 2 ** 64."""
        parts = row["path"].split("/")
        names = ["/".join(parts[first:]) for first in range(len(parts) + 1)]
        labels = [label for _ in names for label in self.job.labels]
        encoded = [name.encode(errors="surrogatepass") for name in names for _ in self.job.labels]
        for key in self.job.keys:
            ids = derive_ids(key, labels, encoded)
            for view, match in _matches(key, views, [ids]):
                _decide(row, view, match, match.bound_if_derived * len(views))
            if row["id"] and (places := np.flatnonzero(ids == np.uint64(int(row["id"], 16))).tolist()):
                row["label"] = label_text(labels[places[0]])
                row["source"] = names[places[0] // len(self.job.labels)] or None
                return

    def _save(self, finding: Finding, name: str) -> list[str]:
        if self.job.out is None:
            return []
        files = {}
        if finding.message is not None:
            files["message.txt"] = finding.message.encode()
        if finding.file is not None:
            files[f"file.{_plain(os.path.basename(finding.file_name or '') or 'bin')}"] = finding.file
        if finding.logo is not None:
            files["logo.png" if finding.intact else "damaged-logo.png"] = saved(Image.fromarray(finding.logo), "PNG")
        if finding.changed is not None:
            files["changes.png"] = saved(Image.fromarray(np.repeat(np.repeat(finding.changed, 8, 0), 8, 1)), "PNG")
        stem = _plain(name)
        if stem != name:  # two names may look alike once they are plain
            stem += "-" + hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:10]
        for suffix, content in files.items():
            self.job.out.write(f"{stem}.{suffix}", content)
        return [self.job.out.show(f"{stem}.{suffix}") for suffix in files]


def _plain(name: str) -> str:
    """Make one harmless file name out of a path, or out of a name that a stranger chose."""
    plain = re.sub(r"[^\w. -]|^[.-]", "_", name)
    return plain.encode(errors="replace")[-(_LONGEST_STEM - 11) :].decode(errors="ignore")


def extract_dataset(
    sources: Location | Sequence[Location],
    marker: Watermarker | Sequence[Watermarker],
    *,
    manifests: Location | Sequence[Location] = (),
    labels: str | Sequence[object] = (),
    out: Location | None = None,
    thorough: bool = False,
    workers: int | None = None,
    shard: str | tuple[int, int] | None = None,
    ray: str | None = None,
    progress: Watcher = False,
) -> Iterator[Row]:
    """Look for marks in every picture of some datasets.

    Args:
        sources: Pictures, containers, folders or fsspec URLs.
        marker: Gives the key and the backend. Several markers stand for several keys.
        manifests: Copies or records, whose rows turn IDs back into recipients and sources, and decide faint ones.
        labels: Recipients whose IDs are worked out from each picture's path, for marks that have no manifest.
        out: A folder for each message, file or logo that is found.
        thorough: Whether pictures that show no sign of a mark get the slowest searches too.
        workers, shard, ray, progress: As for `embed_dataset`.

    Returns:
        For each picture, the row that `gpuwm extract --json` prints. One that cannot be read has an `error`.

    Raises:
        GpuwmError: A source or a manifest is missing, or a store failed.
    """
    share = Share.parse(shard)
    opened = [open_source(source) for source in several(sources)]
    if not (parts := [parts_of(each) for each in ([marker] if isinstance(marker, Watermarker) else marker)]):
        raise GpuwmError("give at least one Watermarker")
    keys = list(dict.fromkeys(key for key, _, _ in parts))
    _, _, backend = parts[0]
    lookup = open_lookup(manifests, keys)
    if lookup and (others := lookup.made_with_another_key(keys)):
        warnings.warn(
            f"{first_of(others)}: the records were made with another key, so their marks will not be found",
            GpuwmWarning,
            stacklevel=2,
        )
    spellings = [spelling for label in as_labels(labels) for spelling in spellings_of(label)]
    stores = [source.store for source in opened]
    out_store = None if out is None else open_store(out)
    job = ExtractJob(keys, stores, out_store, spellings, has_manifests=lookup is not None, is_thorough=thorough)

    def rows() -> Iterator[Row]:
        passed_over: list[str] = []
        with (
            open_pool(backend, workers, ray) as pool,
            listing_errors_explained(),
            closing(Plan(numbered_entries(opened, job.out, share))) as plan,
        ):
            for packed in run_plan(pool, plan, ExtractWorker, job, progress, ordered=True):
                for row in map(json.loads, gzip.GzipFile(fileobj=io.BytesIO(packed))):
                    if isinstance(row, str):
                        passed_over.append(row)
                    else:
                        yield row
        if passed_over:
            warnings.warn(not_searched(passed_over), GpuwmWarning, stacklevel=2)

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
                "the records were edited, or written with --id before their rows had tags",
                GpuwmWarning,
                stacklevel=2,
            )

    rows = iter(rows)
    more = True
    while more:
        with tempfile.SpooledTemporaryFile(1 << 20) as waiting:
            ids: set[str] = set()
            views: list[Row] = []
            more = False
            for number, row in enumerate(rows):
                own = row.pop("views", ())
                views += [view | {"row": number, "of": len(own)} for view in own]
                waiting.write(json.dumps(row).encode() + b"\n")
                if row["id"]:
                    ids.update([row["id"], *row["other_ids"]])
                if more := len(ids) >= _IDS_A_PASS or len(views) >= MOST_VIEWS:
                    break
            likely = defaultdict[int, list[tuple[Key, Row, Match]]](list)
            for key in keys:
                for view, match in _matches(key, views, (np.frombuffer(each, ">u8") for each in lookup.ids())):
                    if min(match.bound_if_derived, match.bound_if_chosen) <= _LISTED_BOUND:
                        likely[view["row"]].append((key, view, match))
                        ids.add(f"{match.id:016x}")
            origins = lookup.find(ids, check)
            waiting.seek(0)
            for number, row in enumerate(map(json.loads, waiting)):
                for key, view, match in likely.get(number, ()):
                    label, source, _ = origins.get(f"{match.id:016x}", Origin(None, None, None))
                    is_derived = match.id == derive_id(key, str(label or ""), str(source or ""))
                    bound = match.bound_if_derived if is_derived else match.bound_if_chosen
                    _decide(row, view, match, bound * view["of"])
                row["other_origins"] = [
                    {"id": each, **origins[each]._asdict()} for each in row["other_ids"] if each in origins
                ]
                yield row | origins[row["id"]]._asdict() if row["id"] in origins else row


def _matches(key: Key, views: list[Row], listed: Iterable[np.ndarray]) -> list[tuple[Row, Match]]:
    """Return the views that were taken with this key, each with its best listed ID, the surest first."""
    name = key.fingerprint
    if not (own := [view for view in views if view["key"] == name]):
        return []
    matches = best_matches(key, np.array([view["soft"] for view in own]), listed)
    return sorted(zip(own, matches, strict=False), key=lambda pair: pair[1].bound_if_derived)


def _decide(row: Row, view: Row, match: Match, bound: float) -> None:
    if row["id"] or bound > _LISTED_BOUND:
        return
    row.update(found=True, id=f"{match.id:016x}", decided_by="records", geometry=view["geometry"])
    row.update(confidence=1 - _WORDS_BOUND - bound, signal=round(match.signal, 2))


def _vouches_for(key: Key, row: Row) -> bool:
    mark_id = int(row["id"], 16)
    label = str(row["label"])
    is_derived = mark_id == derive_id(key, label, str(row.get("source")))
    return is_derived or row.get("binding") == binding_of(key, mark_id, label, bool(row.get("fingerprint")))
