"""Marking a whole dataset, for one recipient or for many. Running it again finishes it."""

from __future__ import annotations

import dataclasses
import os
import time
import warnings
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing

from gpuwm import causes
from gpuwm.api import Watermarker, parts_of
from gpuwm.datasets.labels import check_folder_names, read_labels, warn_if_in_source
from gpuwm.datasets.patterns import Globs, Patterns
from gpuwm.datasets.records.manifest import manifest_of
from gpuwm.datasets.shares import WHOLE
from gpuwm.datasets.stores.locations import Location, Source, open_source, open_store
from gpuwm.datasets.stores.store import Entry
from gpuwm.errors import GpuwmError, GpuwmWarning
from gpuwm.execution.plan import Plan
from gpuwm.execution.run import Watcher, listing_errors_explained, open_pool, run_plan
from gpuwm.jobs.embed.destination import StoredCopy
from gpuwm.jobs.embed.inventory import Inventory
from gpuwm.jobs.embed.options import EmbedJob, Options
from gpuwm.jobs.embed.planning import complete_plan
from gpuwm.jobs.embed.references import LooseReferences
from gpuwm.jobs.embed.summary import Summary, Tally
from gpuwm.jobs.embed.worker import CopyWriter, EmbedWorker, UnitResult
from gpuwm.pipeline.settings import AUTO, label_text

MOST_COPIES = 16  # in one pass; each keeps a lock open


def embed_dataset(
    source: Location,
    destination: Location,
    marker: Watermarker,
    *,
    unmarked: str = "copy",
    strict: bool = True,
    only: Globs = (),
    mark: Globs = (),
    skip: Globs = (),
    exclude: Globs = (),
    axes: Globs = (),
    value_range: Globs = (),
    dry_run: bool = False,
    prune: bool = False,
    max_delete: int | None = None,
    checksum: bool = False,
    release: str | None = None,
    manifest: Location | None = None,
    workers: int | None = None,
    shard: str | tuple[int, int] | None = None,
    ray: str | None = None,
    progress: Watcher = False,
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
        axes: Of arrays, where they are not plain: "hwcn", or "GLOB=n,c3h32w32" for flat rows.
        value_range: Of arrays, where it is not plain: "-1:1", or "GLOB=-1:1".
        dry_run: Write nothing, and say what would be done.
        prune: Delete from the copy what gpuwm wrote for sources that are gone.
        max_delete: The most files that `prune` may delete; by default, half of the copy or five.
        checksum: Compare sources and outputs with their recorded digests, and not only by size and time.
        release: Record the finished copy under this name.
        manifest: The folder for the records; by default, the name of the destination with ".records".
        workers: CPU cores to use; by default, all.
        shard: "I/N" or (I, N), to do one of N shares of the job.
        ray: The address of a Ray cluster to run on.
        progress: True shows it on standard error. A function is called with the bytes done and in all.

    Returns:
        Counts of what was marked, and groups of what was not. One bad picture raises nothing.

    Raises:
        GpuwmError: The source is missing, the destination is unsafe or has other settings, or a store failed.
    """
    options = Options.of(locals())
    origin = open_source(source)
    records = None if manifest is None else open_store(manifest)
    copy = StoredCopy(origin, parts_of(marker)[1].label, open_store(destination), records, options)
    return make_copies(origin, marker, [copy], options)[0]


def embed_copies(
    source: Location,
    destination: Location,
    marker: Watermarker,
    labels: Sequence[object] | os.PathLike[str],
    *,
    unmarked: str = "copy",
    strict: bool = True,
    only: Globs = (),
    mark: Globs = (),
    skip: Globs = (),
    exclude: Globs = (),
    axes: Globs = (),
    value_range: Globs = (),
    dry_run: bool = False,
    prune: bool = False,
    max_delete: int | None = None,
    checksum: bool = False,
    release: str | None = None,
    manifest: Location | None = None,
    workers: int | None = None,
    shard: str | tuple[int, int] | None = None,
    ray: str | None = None,
    progress: Watcher = False,
) -> dict[str, Summary]:
    """Write a copy for each recipient. Each is what `embed_dataset` would write, but the work is shared.

    Args:
        source: As for `embed_dataset`, and so is all that is not named here.
        destination: It gets a folder for each label.
        marker: Gives all but the label.
        labels: The recipients, or the `Path` of a text file with one on each line.
        manifest: It gets a folder for each label too.

    Returns:
        The summary of each copy, by its label.

    Raises:
        GpuwmError: As for `embed_dataset`, or a label cannot name a folder of its own.
    """
    options = Options.of(locals())
    if isinstance(labels, str):
        raise GpuwmError("labels must be a list of them, or a Path")
    listed = list(dict.fromkeys(read_labels(labels) if isinstance(labels, os.PathLike) else map(str, labels)))
    check_folder_names(listed)
    origin = open_source(source)
    parent = open_store(destination)
    records = None if manifest is None else open_store(manifest)
    for store in filter(None, (parent, records)):
        if manifest_of(store):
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

    summaries = []
    for start in range(0, len(listed), MOST_COPIES):
        copies = [
            StoredCopy(
                origin, label_text(label), parent.child(label), records and records.child(label), options, parent
            )
            for label in listed[start : start + MOST_COPIES]
        ]
        summaries += make_copies(origin, marker, copies, options)
    if len(listed) > 1 and options.share.total == 1 and not any(each.marked for each in summaries):
        warnings.warn("nothing is marked, so all recipients get the same bytes", GpuwmWarning, stacklevel=2)
    return dict(zip(listed, summaries, strict=True))


def make_copies(origin: Source, marker: Watermarker, copies: Sequence[StoredCopy], options: Options) -> list[Summary]:
    key, settings, backend = parts_of(marker)
    first = copies[0]
    if options.prune and origin.single:
        raise GpuwmError("--prune takes a folder as the source; with one file it would delete all else in the copy")
    if first.parent:
        settings = dataclasses.replace(settings, id=settings.id or AUTO)
    settings = first.suited(settings)
    job = EmbedJob(
        key=key, settings=settings, options=options, source=origin.store, copies=copies, is_single=bool(origin.single)
    )
    with_records: set[str] = set()
    return run_job(job, origin, origin.entries(first.skipped_in_source(), with_records), with_records, backend)


def run_job(
    job: EmbedJob, origin: Source, entries: Iterable[Entry], with_records: set[str], backend: str
) -> list[Summary]:
    """One pass over a source, which makes or finishes some copies. Listing `entries` fills `with_records`."""
    started = time.perf_counter()
    options = job.options
    with (
        open_pool(backend, options.workers, options.ray) as pool,
        listing_errors_explained(),
        closing(Plan(entries, options.share, len(job.copies))) as plan,
        ExitStack() as claims,
    ):
        earlier_copies = complete_plan(plan, job, with_records)
        runs = [_CopyRun(plan, origin, job, number) for number in range(len(job.copies))]
        for run in runs:
            run.tally.count(earlier_copies)
            run.compare(claims)
        if not options.dry_run:  # only now is the whole plan known to be sound
            for run in runs:
                run.inventory.clear_the_way()
        with pool:  # workers stop before their unfinished files are cleared away
            for results in run_plan(pool, plan, EmbedWorker, job, options.progress, ordered=False):
                for result in results:
                    runs[result.copy].take(result)
        for run in runs:
            run.finish()
        if options.patterns and options.share == WHOLE:
            _warn_of_idle_patterns(options.patterns, plan, runs[0].tally)
        return [run.summary(time.perf_counter() - started, pool.backend) for run in runs]


class _CopyRun:
    """What is known of one copy while the job runs."""

    def __init__(self, plan: Plan, origin: Source, job: EmbedJob, number: int) -> None:
        self._job = job
        self._copy = job.copies[number]
        if isinstance(self._copy, StoredCopy):
            self._copy.check(plan, job)
        self.inventory = Inventory(plan, origin, job, number)
        self._references = LooseReferences(self.inventory, job)
        self.tally = Tally()
        self._done_before = self._bytes_in = self._bytes_out = 0
        self._release: str | None = None

    def compare(self, claims: ExitStack) -> None:
        options = self._job.options
        if not self._copy.manifest.exists():  # a refusal leaves no records behind
            self.inventory.check()
        if not options.dry_run:
            settings = dataclasses.replace(self._job.settings, label=self._copy.label).describe(self._job.key)
            claims.enter_context(self._copy.claim(settings | {"unmarked": options.unmarked}))
        for records in self.inventory.compare():
            self.take(UnitResult(self.inventory.number, Tally.of(records), records))
        self._done_before = self.tally.marked + self.tally.unmarked
        self.tally.add(self.inventory.unseen)
        self.inventory.check()

    def take(self, result: UnitResult) -> None:
        self.tally.add(result.tally)
        self.inventory.note(result.records)
        self._references.add(result.referrers)
        self._bytes_in += sum(record.size for record in result.records)
        self._bytes_out += sum(record.written_size for record in result.records)

    def finish(self) -> None:
        options = self._job.options
        inventory = self.inventory
        if options.dry_run or not inventory.is_unchanged:
            for referrers, may_wait in self._references.in_turns():
                writer = CopyWriter(self._job, self._references.folder, inventory.number)
                for member, outcome in self._references.updated(referrers, may_wait):
                    writer.add(member, outcome)
                self.take(writer.finish(["referrers", may_wait, [referrer.file for referrer in referrers]]))
            self.tally.add(self._references.stale_members())
        if options.dry_run:
            return
        inventory.finish()
        if options.release and (inventory.left_over or inventory.has_unseen or self.tally.total(causes.UNREADABLE)):
            why = "holds files whose sources are gone" if inventory.left_over else "has sources that cannot be read"
            warnings.warn(f"{options.release} is not recorded as a release: the copy {why}", GpuwmWarning, stacklevel=2)
        elif options.release:
            self._copy.releases().record(options.release, inventory.released_files())
            self._release = options.release

    def summary(self, seconds: float, backend: str) -> Summary:
        tally = self.tally
        inventory = self.inventory
        options = self._job.options
        manifest = self._copy.manifest
        return Summary(
            marked=tally.marked,
            unmarked=tally.unmarked + options.strict * tally.total(causes.UNKNOWN),
            unknown=tally.total(causes.UNKNOWN),
            skipped=self._done_before,
            pixels=tally.pixels,
            mean_psnr=tally.psnr_sum / tally.measured if tally.measured and not options.dry_run else None,
            seconds=seconds,
            backend=backend,
            examples=tally.examples,
            keys_left_out=tally.keys_left_out,
            let_off=tally.total(*causes.SKIPPED),
            unmarked_inside=tally.total(causes.INSIDE),
            fingerprint_only=tally.total(causes.SMALL),
            groups=tally.groups,
            manifest=None if options.dry_run else manifest.store.show(manifest.folder),
            bytes_in=self._bytes_in,
            bytes_out=0 if options.dry_run else self._bytes_out,
            left_over=len(inventory.left_over),
            pruned=len(inventory.pruned),
            withdrawn=inventory.pruned + inventory.left_over,
            mended=inventory.mended,
            release=self._release,
        )


def _warn_of_idle_patterns(patterns: Patterns, plan: Plan, tally: Tally) -> None:
    for name in plan.names():
        if tally.matched >= patterns.as_typed:
            return
        tally.matched |= patterns.matching(name, tally.matched)
    for pattern in sorted(patterns.as_typed - tally.matched):
        warnings.warn(f"{pattern} matches nothing", GpuwmWarning, stacklevel=3)
