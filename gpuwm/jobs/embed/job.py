"""Marking a whole dataset. Running it again finishes it."""

from __future__ import annotations

import dataclasses
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing

from gpuwm import causes
from gpuwm.api import Watermarker, recipe_of
from gpuwm.datasets import names
from gpuwm.datasets.patterns import Globs, Patterns
from gpuwm.datasets.records.manifest import Done
from gpuwm.datasets.shares import Share
from gpuwm.datasets.stores.locations import Location, open_source
from gpuwm.errors import GpuwmError, GpuwmWarning
from gpuwm.execution.plan import Plan
from gpuwm.execution.run import listing_errors_explained, open_pool, run_plan
from gpuwm.jobs.embed.destination import Destination
from gpuwm.jobs.embed.references import References
from gpuwm.jobs.embed.restart import skip_finished
from gpuwm.jobs.embed.rewriting import Policy
from gpuwm.jobs.embed.tally import COPIED, MARKED, Group, Tally
from gpuwm.jobs.embed.targets import assign_targets
from gpuwm.jobs.embed.wholes import keep_parts_unopened
from gpuwm.jobs.embed.worker import EmbedJob, EmbedWorker, UnitResult


@dataclasses.dataclass(frozen=True, kw_only=True)
class Summary:
    """The counts and `groups` are of this shard's files, whichever run did them. The rest is about this run."""

    marked: int
    unmarked: int  # pictures, and files that may hold some or are stale, but not those that patterns skipped
    skipped: int  # of those two, what an earlier run had done
    pixels: int
    mean_psnr: float | None
    seconds: float
    backend: str
    examples: list[tuple[str, str]]  # the first few unmarked pictures, each with its reason
    keys_left_out: list[str]  # key files in the source, which are never copied
    let_off: int = 0  # skipped or left out by `only`, `skip` and `exclude`
    unknown: int = 0  # files of a kind that may or may not hold pictures; with `strict`, `unmarked` has them too
    unmarked_inside: int = 0  # marked pictures whose files hold unmarked ones too
    groups: list[Group] = dataclasses.field(default_factory=list)
    manifest: str | None = None  # the folder of its rows


def embed_dataset(
    source: Location,
    destination: Location,
    marker: Watermarker,
    *,
    unmarked: str = "copy",
    strict: bool = False,
    only: Globs = (),
    skip: Globs = (),
    exclude: Globs = (),
    dry_run: bool = False,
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
        skip: Patterns of what to copy as it is.
        exclude: Patterns of what to leave out.
        dry_run: Write nothing, and say what would be done.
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
    started, share, patterns = time.perf_counter(), Share.parse(shard), Patterns(only, skip, exclude)
    if unmarked not in ("copy", "omit"):
        raise GpuwmError(f"unmarked must be 'copy' or 'omit', not {unmarked!r}")
    origin = open_source(source)
    place = Destination(origin, destination, manifest, share)
    recipe = recipe_of(marker)
    recipe = recipe._replace(settings=place.suited(recipe.settings))
    settings = recipe.settings
    policy = Policy(
        patterns,
        settings.format,
        settings.label,
        omit=unmarked == "omit",
        strict=strict,
        is_single=origin.single is not None,
        dry=dry_run,
    )
    target, records = (None, None) if dry_run else (place.store, place.manifest)
    job, tally = EmbedJob(recipe, policy, origin.store, target, records, place.file_name is not None), Tally()

    with (
        open_pool(recipe.backend, workers, ray) as pool,
        listing_errors_explained(),
        closing(Plan(place.sources(), share)) as plan,
        ExitStack() as stack,
    ):
        plan.group_by_sample()
        assign_targets(plan, settings.format, place.file_name)
        references = References(plan, job, is_whole_job=share.total == 1)
        keep_parts_unopened(plan, origin.store)
        place.check(plan)
        if not dry_run:
            stack.enter_context(place.claim(settings.describe(recipe.key) | {"unmarked": unmarked}))
            for done in skip_finished(plan, place, policy):
                references.note([done])
                tally.count(_groups_of(done))
                tally.matched.update(done.matched)
        before = tally.marked + tally.unmarked

        def take(results: Iterator[UnitResult]) -> None:
            for result in results:
                tally.add(result.tally)
                references.note(result.done, result.referrers)

        with pool:  # workers stop before their unfinished files are cleared away
            take(run_plan(pool, plan, EmbedWorker, job, progress, ordered=False))
        take(references.update_all())
        if patterns and share.total == 1:
            _warn_of_idle_patterns(patterns, plan, tally)

    return Summary(
        marked=tally.marked,
        unmarked=tally.unmarked + strict * tally.total(causes.UNKNOWN),
        unknown=tally.total(causes.UNKNOWN),
        skipped=before,
        pixels=tally.pixels,
        mean_psnr=tally.psnr_sum / tally.measured if tally.measured and not dry_run else None,
        seconds=time.perf_counter() - started,
        backend=pool.backend,
        examples=tally.examples,
        keys_left_out=tally.keys_left_out,
        let_off=tally.total(*causes.SKIPPED),
        unmarked_inside=tally.total(causes.INSIDE),
        groups=tally.groups,
        manifest=None if dry_run else place.manifest.store.show(place.manifest.folder),
    )


def _groups_of(done: Done) -> list[Group]:
    if done.groups or done.written is None:
        return [Group._make(group) for group in done.groups]
    pattern = names.group_of(done.name)
    return [Group(pattern, MARKED, None, 1) if done.marked else Group(pattern, COPIED, causes.OTHER, 1)]


def _warn_of_idle_patterns(patterns: Patterns, plan: Plan, tally: Tally) -> None:
    for name in plan.names():
        if tally.matched >= patterns.as_typed:
            return
        tally.matched |= patterns.matching(name, tally.matched)
    for pattern in sorted(patterns.as_typed - tally.matched):
        warnings.warn(f"{pattern} matches nothing", GpuwmWarning, stacklevel=3)
