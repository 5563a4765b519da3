"""Marking a whole dataset, for one recipient or for many. Running it again finishes it."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence

from gpuwm.api import Watermarker, parts_of
from gpuwm.datasets.labels import check_folder_names, read_labels, warn_if_in_source
from gpuwm.datasets.patterns import Globs, Patterns
from gpuwm.datasets.records.manifest import Manifest
from gpuwm.datasets.shares import Share
from gpuwm.datasets.stores.locations import Location, open_source, open_store
from gpuwm.errors import GpuwmError, GpuwmWarning
from gpuwm.jobs.embed.copies import MOST_COPIES, make_copies
from gpuwm.jobs.embed.destination import Destination
from gpuwm.jobs.embed.options import Options
from gpuwm.jobs.embed.tally import Summary
from gpuwm.pipeline.settings import label_text


def embed_dataset(
    source: Location,
    destination: Location,
    marker: Watermarker,
    *,
    unmarked: str = "copy",
    strict: bool = False,
    only: Globs = (),
    mark: Globs = (),
    skip: Globs = (),
    exclude: Globs = (),
    dry_run: bool = False,
    prune: bool = False,
    checksum: bool = False,
    release: str | None = None,
    manifest: Location | None = None,
    workers: int | None = None,
    shard: str | tuple[int, int] | None = None,
    ray: str | None = None,
    progress: bool = False,
) -> Summary:
    """Write a marked copy of a dataset, with a manifest. Calling it again finishes a job that was stopped.

    Args:
        source: A picture, a container, a folder or an fsspec URL. It is never written to.
        destination: The folder that mirrors it, or a file name for one file.
        marker: Gives the key, the marks and the backend.
        unmarked: "copy" or "omit", for pictures that cannot be marked.
        strict: Count files of an unknown kind as unmarked, so that "omit" leaves them out.
        only: Patterns, as in .gitignore, of what to mark whatever it looks like. The rest is copied.
        mark: Patterns of what to mark whatever it looks like. The rest is judged as usual.
        skip: Patterns of what to copy as it is.
        exclude: Patterns of what to leave out.
        dry_run: Write nothing, and say what would be done.
        prune: Delete from the copy what gpuwm wrote for sources that are gone.
        checksum: Compare sources and outputs with their recorded digests, and not only by size and time.
        release: Record the finished copy under this name.
        manifest: A folder for the records, if they should not lie in the copy.
        workers: CPU cores to use; by default, all.
        shard: "I/N" or (I, N), to do one of N shares of the job.
        ray: The address of a Ray cluster to run on.
        progress: Show progress on standard error.

    Returns:
        Counts of what was marked, and groups of what was not. One bad picture raises nothing.

    Raises:
        GpuwmError: The source is missing, the destination is unsafe or has other settings, or a store failed.
    """
    options = Options(
        patterns=Patterns(only, skip, exclude, mark),
        share=Share.parse(shard),
        unmarked=unmarked,
        strict=strict,
        dry_run=dry_run,
        prune=prune,
        checksum=checksum,
        release=release,
        workers=workers,
        ray=ray,
        progress=progress,
    )
    origin, (_, settings, _) = open_source(source), parts_of(marker)
    place = Destination(origin, settings.label, destination, manifest, options.share, is_folder=False)
    return make_copies(origin, marker, [place], options, parent=None)[0]


def embed_copies(
    source: Location,
    destination: Location,
    marker: Watermarker,
    labels: Sequence[object] | os.PathLike[str],
    *,
    unmarked: str = "copy",
    strict: bool = False,
    only: Globs = (),
    mark: Globs = (),
    skip: Globs = (),
    exclude: Globs = (),
    dry_run: bool = False,
    prune: bool = False,
    checksum: bool = False,
    release: str | None = None,
    manifest: Location | None = None,
    workers: int | None = None,
    shard: str | tuple[int, int] | None = None,
    ray: str | None = None,
    progress: bool = False,
) -> dict[str, Summary]:
    """Write a copy for each recipient. Each is what `embed_dataset` would write, but the work is shared.

    Args:
        source: As for `embed_dataset`, and so is all that is not named here.
        destination: It gets a folder for each label.
        marker: Gives all but the label.
        labels: The recipients, or the `Path` of a text file with one on each line.
        manifest: It gets a folder for each label, if the records should not lie in the copies.

    Returns:
        The summary of each copy, by its label.

    Raises:
        GpuwmError: As for `embed_dataset`, or a label cannot name a folder of its own.
    """
    options = Options(
        patterns=Patterns(only, skip, exclude, mark),
        share=Share.parse(shard),
        unmarked=unmarked,
        strict=strict,
        dry_run=dry_run,
        prune=prune,
        checksum=checksum,
        release=release,
        workers=workers,
        ray=ray,
        progress=progress,
    )
    if isinstance(labels, str):
        raise GpuwmError("labels must be a list of them, or a Path")
    listed = list(dict.fromkeys(read_labels(labels) if isinstance(labels, os.PathLike) else map(str, labels)))
    check_folder_names(listed)
    origin, parent = open_source(source), open_store(destination)
    for store in (parent, *([] if manifest is None else [open_store(manifest)])):
        if Manifest(store, Share()).exists():
            raise GpuwmError(
                f"{store.shown}: it is one recipient's copy or records, which must not hold those of others"
            )
    if isinstance(labels, os.PathLike):
        warn_if_in_source(labels, source)
    _, settings, _ = parts_of(marker)
    if len(listed) > 1 and settings.has_fixed_id and not settings.fingerprint:
        text = "with one ID and no fingerprint, all recipients get the same bytes, and a leak names none of them"
        warnings.warn(text, GpuwmWarning, stacklevel=2)
    if not origin.single and parent.locate("") == origin.store.locate(""):
        raise GpuwmError(f"{parent.shown}: the destination is the source, and sources are never written to")

    def place(label: str) -> Destination:
        records = None if manifest is None else _below(manifest, label)
        return Destination(origin, label_text(label), _below(destination, label), records, options.share, True)

    summaries = []
    for start in range(0, len(listed), MOST_COPIES):
        summaries += make_copies(origin, marker, list(map(place, listed[start : start + MOST_COPIES])), options, parent)
    if len(listed) > 1 and options.share.total == 1 and not any(each.marked for each in summaries):
        warnings.warn("nothing is marked, so all recipients get the same bytes", GpuwmWarning, stacklevel=2)
    return dict(zip(listed, summaries, strict=True))


def _below(parent: Location, label: str) -> str:
    return f"{os.fspath(parent).rstrip('/')}/{label}"
