"""Marking a whole dataset. Running it again finishes it."""

from __future__ import annotations

import dataclasses
import os
import time
from contextlib import closing

from gpuwm.api import Watermarker
from gpuwm.batch.embed_worker import EmbedJob, EmbedWorker, Tally
from gpuwm.batch.plan import Plan, Share
from gpuwm.batch.running import listing_errors_explained, open_pool, run_plan
from gpuwm.datasets.manifest import Manifest
from gpuwm.datasets.shards import has_shard_name
from gpuwm.datasets.store import Entry, Store, open_source, open_store
from gpuwm.errors import GpuwmError
from gpuwm.images import sniff
from gpuwm.pipeline.settings import FORMATS, Settings


@dataclasses.dataclass(frozen=True, kw_only=True)
class Summary:
    """`marked` and `unmarked` count this shard's pictures, whichever run did them. The rest is about this run."""

    marked: int
    unmarked: int
    skipped: int  # pictures that an earlier run had done
    pixels: int
    mean_psnr: float | None
    seconds: float
    backend: str
    examples: list[tuple[str, str]]  # the first few unmarked pictures, each with its reason
    keys_left_out: list[str]  # key files in the source, which are never copied


def embed_dataset(
    source: str | os.PathLike[str],
    destination: str | os.PathLike[str],
    marker: Watermarker,
    *,
    unmarked: str = "copy",
    workers: int | None = None,
    shard: str | tuple[int, int] | None = None,
    ray: str | None = None,
    progress: bool = False,
) -> Summary:
    """Mirror a picture, a shard, a folder or an fsspec URL into `destination`, marked, with a manifest."""
    started, share = time.perf_counter(), Share.parse(shard)
    if unmarked not in ("copy", "omit"):
        raise GpuwmError(f"unmarked must be 'copy' or 'omit', not {unmarked!r}")
    key, settings, backend = marker._key, marker._settings, marker._backend_name
    origin, only = open_source(source)
    target, file_name = _open_destination(destination, only)
    if only and file_name:
        settings = _for_file_name(settings, only.name, file_name)
    elif not only and target.locate("") == origin.locate(""):
        raise GpuwmError(f"{target.shown}: the destination is the source, and sources are never written to")
    manifest = Manifest(target, file_name)

    # Neither listing enters the other's tree, unless that tree holds it.
    source_at, target_at = origin.locate(only.name if only else ""), target.locate("")
    source_is_inner = source_at.startswith(f"{target_at}/")
    with (
        open_pool(backend, workers, ray) as pool,
        listing_errors_explained(),
        closing(Plan([only] if only else origin.walk(skip=None if source_is_inner else target_at), share)) as plan,
    ):
        if file_name:
            plan.name_all(file_name)
        elif settings.format != "keep":
            plan.name_for(settings.format)
        _protect_sources(plan, source_at, target)
        if only:
            plan.note_present(filter(None, map(target.entry, {plan.first_target(), only.name})))
        else:
            plan.note_present(target.walk(skip=source_at if source_is_inner else None))
        if (name := plan.any_target_present()) and not manifest.exists():
            raise GpuwmError(f"{target.show(name)}: it exists and gpuwm did not write it; choose another destination")

        with target.claim(f"{share.number}-of-{share.total}{manifest.own_suffix}"):
            manifest.begin(settings.describe(key) | {"unmarked": unmarked})
            plan.skip_done(manifest)
            job, tally = EmbedJob(key, settings, origin, manifest, unmarked == "copy"), Tally()
            with pool:  # workers stop before their unfinished files are cleared away
                for part in run_plan(pool, plan, EmbedWorker, job, progress, ordered=False):
                    tally.add(part)

    return Summary(
        marked=plan.marked_before + tally.marked,
        unmarked=plan.unmarked_before + tally.unmarked,
        skipped=plan.marked_before + plan.unmarked_before,
        pixels=tally.pixels,
        mean_psnr=tally.psnr_sum / tally.marked if tally.marked else None,
        seconds=time.perf_counter() - started,
        backend=pool.backend,
        examples=tally.examples,
        keys_left_out=tally.keys_left_out,
    )


def _open_destination(location: str | os.PathLike[str], only: Entry | None) -> tuple[Store, str | None]:
    """One file goes into a folder, unless the destination is named like a file itself."""
    store = open_store(location)
    folder, name = store.split()
    if only and (sniff.has_picture_name(name) or has_shard_name(name)) and not store.is_folder():
        return folder, name
    if name and folder.entry(name):
        raise GpuwmError(f"{store.shown}: the destination is a file, not a folder")
    return store, None


def _for_file_name(settings: Settings, source: str, target: str) -> Settings:
    """`embed a.png b.jpg` converts."""
    wanted = sniff.format_named(target)
    if wanted is None or wanted == (sniff.format_named(source) if settings.format == "keep" else settings.format):
        return settings
    if settings.format != "keep" or wanted not in FORMATS:
        raise GpuwmError(
            f"{target}: the output would not be {wanted.upper()}; name it for its format, or give a folder"
        )
    return dataclasses.replace(settings, format=wanted)


def _protect_sources(plan: Plan, source: str, target: Store) -> None:
    """Refuse if the source lies within the destination, just where an output would go."""
    root = f"{target.locate('')}/"
    if source.startswith(root) and (name := plan.any_target_within(source.removeprefix(root))):
        raise GpuwmError(f"{target.show(name)}: that output would overwrite the source; choose another destination")
