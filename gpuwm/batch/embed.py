"""Marking a whole dataset. Running it again finishes it."""

from __future__ import annotations

import dataclasses
import posixpath
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing

from gpuwm.api import Watermarker, recipe_of
from gpuwm.batch.afresh import settle_referrers
from gpuwm.batch.destination import Destination
from gpuwm.batch.embed_worker import EmbedJob, EmbedWorker, Worked
from gpuwm.batch.plan import Plan
from gpuwm.batch.rewriting import Policy
from gpuwm.batch.running import listing_errors_explained, open_pool, run_plan
from gpuwm.batch.tally import COPIED, INSIDE, LET_OFF, MARKED, OTHER, Group, Tally
from gpuwm.datasets import names
from gpuwm.datasets.arrays import zarr_holds_pictures
from gpuwm.datasets.choice import Choice, Patterns
from gpuwm.datasets.locations import Location, Source, open_source
from gpuwm.datasets.manifest import Done
from gpuwm.datasets.shares import Share
from gpuwm.datasets.store import ReadError
from gpuwm.errors import GpuwmError, GpuwmWarning
from gpuwm.images import sniff


@dataclasses.dataclass(frozen=True, kw_only=True)
class Summary:
    """The counts and `groups` are of this shard's files, whichever run did them. The rest is about this run."""

    marked: int
    unmarked: int  # pictures, and files that may hold some or are stale, but not those that were let off
    skipped: int  # of those two, what an earlier run had done
    pixels: int
    mean_psnr: float | None
    seconds: float
    backend: str
    examples: list[tuple[str, str]]  # the first few unmarked pictures, each with its reason
    keys_left_out: list[str]  # key files in the source, which are never copied
    let_off: int = 0  # by `only`, `skip` and `exclude`
    unmarked_inside: int = 0  # marked pictures whose files hold unmarked ones too
    groups: list[Group] = dataclasses.field(default_factory=list)
    manifest: str | None = None  # the folder of its rows


def embed_dataset(
    source: Location,
    destination: Location,
    marker: Watermarker,
    *,
    unmarked: str = "copy",
    only: Patterns = (),
    skip: Patterns = (),
    exclude: Patterns = (),
    dry_run: bool = False,
    manifest: Location | None = None,
    workers: int | None = None,
    shard: str | tuple[int, int] | None = None,
    ray: str | None = None,
    progress: bool = False,
) -> Summary:
    """Mirror a picture, a container, a folder or an fsspec URL into `destination`, marked, with a manifest."""
    started, share, choice = time.perf_counter(), Share.parse(shard), Choice(only, skip, exclude)
    if unmarked not in ("copy", "omit"):
        raise GpuwmError(f"unmarked must be 'copy' or 'omit', not {unmarked!r}")
    origin = open_source(source)
    place = Destination(origin, destination, manifest, share)
    recipe = recipe_of(marker)
    recipe = recipe._replace(settings=place.suited(recipe.settings))
    settings = recipe.settings
    policy = Policy(choice, settings.format, settings.label, unmarked == "omit", origin.single is not None, dry_run)
    target, records = (None, None) if dry_run else (place.store, place.manifest)
    job, tally = EmbedJob(recipe, policy, origin.store, target, records, place.file_name is not None), Tally()

    with (
        open_pool(recipe.backend, workers, ray) as pool,
        listing_errors_explained(),
        closing(Plan(place.sources(), share)) as plan,
        ExitStack() as stack,
    ):
        plan.name_for(settings.format, place.file_name)
        _find_array_stores(plan, origin)
        place.check(plan)
        if not dry_run:
            stack.enter_context(place.claim(settings.describe(recipe.key) | {"unmarked": unmarked}))
            for done in plan.skip_done(place.manifest, place.store, lambda done: _still_holds(done, policy)):
                tally.count(_groups_of(done))
                tally.matched.update(done.matched)
        before = tally.marked + tally.unmarked

        def take(results: Iterator[Worked]) -> None:
            for worked in results:
                tally.add(worked.tally)
                plan.note(worked.done, worked.referrers)

        with pool:  # workers stop before their unfinished files are cleared away
            take(run_plan(pool, plan, EmbedWorker, job, progress, ordered=False))
        take(settle_referrers(job, plan, share.total == 1))
        if choice and share.total == 1:
            _warn_of_idle_patterns(choice, plan, tally)

    return Summary(
        marked=tally.marked,
        unmarked=tally.unmarked,
        skipped=before,
        pixels=tally.pixels,
        mean_psnr=tally.psnr_sum / tally.measured if tally.measured and not dry_run else None,
        seconds=time.perf_counter() - started,
        backend=pool.backend,
        examples=tally.examples,
        keys_left_out=tally.keys_left_out,
        let_off=tally.total(*LET_OFF),
        unmarked_inside=tally.total(INSIDE),
        groups=tally.groups,
        manifest=None if dry_run else place.manifest.store.show(place.manifest.folder),
    )


def _still_holds(done: Done, policy: Policy) -> bool:
    if done.version == 1:  # it marked masks and passed archives on, so only what were plainly photos stand
        plain = done.marked and sniff.format_named(done.name) == "jpeg" and not names.data_word(done.name)
        return bool(plain and not policy.omit and policy.choice.rule(done.name) not in LET_OFF)
    return done.choice == policy.choice.stamp(done.name, done.is_container)


def _groups_of(done: Done) -> list[Group]:
    if done.groups or done.written is None:
        return [Group._make(group) for group in done.groups]
    pattern = names.group_of(done.name)
    return [Group(pattern, MARKED, None, 1) if done.marked else Group(pattern, COPIED, OTHER, 1)]


def _find_array_stores(plan: Plan, origin: Source) -> None:
    """A Zarr array's chunks have no signature. Only the description beside them tells what they are."""
    for name in plan.named(".zarray", "zarr.json"):
        try:
            if zarr_holds_pictures(origin.store.read(name)):
                plan.keep_shut(posixpath.dirname(name))
        except ReadError:  # it is reported in its own turn
            continue


def _warn_of_idle_patterns(choice: Choice, plan: Plan, tally: Tally) -> None:
    for name in plan.names():
        if tally.matched >= choice.patterns:
            return
        tally.matched |= choice.matching(name, tally.matched)
    for pattern in sorted(choice.patterns - tally.matched):
        warnings.warn(f"{pattern} matches nothing", GpuwmWarning, stacklevel=3)
