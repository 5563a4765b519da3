"""One pass over a source, which makes or finishes a few copies of it."""

from __future__ import annotations

import dataclasses
import time
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import NamedTuple

from gpuwm import causes
from gpuwm.datasets import names
from gpuwm.datasets.patterns import Patterns
from gpuwm.datasets.records.manifest import Done, Manifest
from gpuwm.datasets.shares import Share
from gpuwm.datasets.stores.locations import Location, Source
from gpuwm.datasets.stores.store import STATE, Store
from gpuwm.errors import GpuwmError, GpuwmWarning
from gpuwm.execution.plan import Plan
from gpuwm.execution.run import listing_errors_explained, open_pool, run_plan
from gpuwm.jobs.embed.destination import Destination
from gpuwm.jobs.embed.references import References
from gpuwm.jobs.embed.restart import skip_finished
from gpuwm.jobs.embed.rewriting import Policy
from gpuwm.jobs.embed.tally import COPIED, LEFT_OUT, MARKED, Group, Summary, Tally
from gpuwm.jobs.embed.targets import assign_targets
from gpuwm.jobs.embed.wholes import keep_parts_unopened
from gpuwm.jobs.embed.worker import EmbedJob, EmbedWorker, UnitResult
from gpuwm.keys import Key
from gpuwm.pipeline.settings import Recipe

MOST_COPIES = 16  # in one pass; each keeps a listing and a lock open


class Order(NamedTuple):
    recipe: Recipe
    destination: Location
    manifest: Location | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """See `embed_dataset`."""

    patterns: Patterns
    share: Share
    unmarked: str
    strict: bool
    dry_run: bool
    workers: int | None
    ray: str | None
    progress: bool

    def __post_init__(self) -> None:
        if self.unmarked not in ("copy", "omit"):
            raise GpuwmError(f"unmarked must be 'copy' or 'omit', not {self.unmarked!r}")


def make_copies(origin: Source, orders: Sequence[Order], options: Options, parent: Store | None) -> list[Summary]:
    """`parent` is the folder that holds the copies, if they have one."""
    started, copies = (
        time.perf_counter(),
        [_Copy(origin, order, options, is_folder=parent is not None) for order in orders],
    )
    place, recipe = copies[0].place, copies[0].job.recipe
    with_state: set[str] = set()
    with (
        open_pool(recipe.backend, options.workers, options.ray) as pool,
        listing_errors_explained(),
        closing(Plan(place.sources(parent, with_state), options.share)) as plan,
        ExitStack() as stack,
    ):
        earlier_copies = _drop_earlier_copies(plan, origin.store, with_state, recipe.key, options.patterns)
        plan.group_by_sample()
        assign_targets(plan, recipe.settings.format, place.file_name)
        keep_parts_unopened(plan, origin.store)
        plans = [stack.enter_context(closing(plan.copy())) for _ in copies] if len(copies) > 1 else [plan]
        for copy, own in zip(copies, plans, strict=True):
            copy.place.check(own)
        for copy, own in zip(copies, plans, strict=True):
            copy.begin(own, stack)
            copy.tally.count(earlier_copies)
        if len(copies) > 1:
            plan.gather(plans)
        with pool:  # workers stop before their unfinished files are cleared away
            jobs = [copy.job for copy in copies]
            for results in run_plan(pool, plan, EmbedWorker, jobs, options.progress, ordered=False):
                for number, result in results:
                    copies[number].take(result)
        for copy in copies:
            copy.finish()
        if options.patterns and options.share.total == 1:
            _warn_of_idle_patterns(options.patterns, plan, copies[0].tally)
    return [copy.summary(time.perf_counter() - started, pool.backend) for copy in copies]


class _Copy:
    def __init__(self, origin: Source, order: Order, options: Options, is_folder: bool) -> None:
        self._options, self.tally = options, Tally()
        self.place = place = Destination(origin, order.destination, order.manifest, options.share, is_folder)
        settings = place.suited(order.recipe.settings)
        policy = Policy(
            options.patterns,
            settings.format,
            settings.label,
            omit=options.unmarked == "omit",
            strict=options.strict,
            is_single=origin.single is not None,
            dry=options.dry_run,
        )
        target, records = (None, None) if options.dry_run else (place.store, place.manifest)
        recipe = order.recipe._replace(settings=settings)
        self.job = EmbedJob(recipe, policy, origin.store, target, records, place.file_name is not None)
        self._done_before = self._bytes_in = self._bytes_out = 0

    def begin(self, plan: Plan, stack: ExitStack) -> None:
        """Take off the plan what an earlier run has done."""
        self._references = References(plan, self.job, is_whole_job=self._options.share.total == 1)
        if self.job.manifest is None:
            return
        key, settings, _ = self.job.recipe
        stack.enter_context(self.place.claim(settings.describe(key) | {"unmarked": self._options.unmarked}))
        self.job.manifest.note_unfinished()
        for done in skip_finished(plan, self.place, self.job.policy):
            self.take(UnitResult(Tally(matched=set(done.matched)), [done], []))
            self.tally.count(_groups_of(done))
        self._done_before = self.tally.marked + self.tally.unmarked

    def take(self, result: UnitResult) -> None:
        self.tally.add(result.tally)
        self._references.note(result.done, result.referrers)
        self._bytes_in += sum(done.size for done in result.done)
        self._bytes_out += sum(done.written_size for done in result.done)

    def finish(self) -> None:
        for result in self._references.update_all():
            self.take(result)
        if self.job.manifest:
            self.job.manifest.note_finished()

    def summary(self, seconds: float, backend: str) -> Summary:
        tally, manifest = self.tally, self.job.manifest
        return Summary(
            marked=tally.marked,
            unmarked=tally.unmarked + self._options.strict * tally.total(causes.UNKNOWN),
            unknown=tally.total(causes.UNKNOWN),
            skipped=self._done_before,
            pixels=tally.pixels,
            mean_psnr=tally.psnr_sum / tally.measured if tally.measured and manifest else None,
            seconds=seconds,
            backend=backend,
            examples=tally.examples,
            keys_left_out=tally.keys_left_out,
            let_off=tally.total(*causes.SKIPPED),
            unmarked_inside=tally.total(causes.INSIDE),
            groups=tally.groups,
            manifest=manifest.store.show(manifest.folder) if manifest else None,
            bytes_in=self._bytes_in,
            bytes_out=self._bytes_out if manifest else 0,
        )


def _drop_earlier_copies(plan: Plan, source: Store, folders: set[str], key: Key, patterns: Patterns) -> list[Group]:
    groups = []
    for folder in sorted(folders - {""}):
        manifest = Manifest(source, Share(), folder=f"{folder}/{STATE}")
        try:
            is_ours = manifest.exists() and manifest.settings().get("key") == key.fingerprint
        except GpuwmError:  # its pictures are still left out, one by one
            continue
        if is_ours and patterns.rule(f"{folder}/") != causes.EXCLUDE and (count := plan.drop_folder(folder)):
            reason = "it is an earlier copy, and a leak of it would blame its holder"
            groups.append(Group(f"{names.exactly(folder)}/", LEFT_OUT, causes.EARLIER_COPY, count, reason, [folder]))
    return groups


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
