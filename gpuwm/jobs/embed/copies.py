"""One pass over a source, which makes or finishes a few copies of it."""

from __future__ import annotations

import dataclasses
import time
import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, closing

from gpuwm import causes
from gpuwm.api import Watermarker, parts_of
from gpuwm.datasets import names
from gpuwm.datasets.patterns import Patterns
from gpuwm.datasets.records.manifest import Done, Manifest
from gpuwm.datasets.shares import Share
from gpuwm.datasets.stores.locations import Source
from gpuwm.datasets.stores.store import STATE, Store
from gpuwm.errors import GpuwmError, GpuwmWarning
from gpuwm.execution.plan import Plan
from gpuwm.execution.run import listing_errors_explained, open_pool, run_plan
from gpuwm.jobs.embed.delivery import UnitResult
from gpuwm.jobs.embed.destination import Destination
from gpuwm.jobs.embed.neighbours import check_neighbours
from gpuwm.jobs.embed.options import Copy, EmbedJob, Options
from gpuwm.jobs.embed.references import References
from gpuwm.jobs.embed.release import record_release
from gpuwm.jobs.embed.restart import Restart
from gpuwm.jobs.embed.tally import COPIED, LEFT_OUT, MARKED, Group, Summary, Tally
from gpuwm.jobs.embed.targets import assign_targets
from gpuwm.jobs.embed.wholes import keep_parts_unopened
from gpuwm.jobs.embed.withdrawn import Withdrawn
from gpuwm.jobs.embed.worker import EmbedWorker
from gpuwm.keys import Key
from gpuwm.pipeline.settings import AUTO

MOST_COPIES = 16  # in one pass; each keeps a listing and a lock open


def make_copies(
    origin: Source,
    marker: Watermarker,
    places: Sequence[Destination],
    options: Options,
    parent: Store | None,
    worker: type[EmbedWorker] = EmbedWorker,
) -> list[Summary]:
    """`parent` is the folder that holds the copies, if they have one."""
    started, (key, settings, backend), first = time.perf_counter(), parts_of(marker), places[0]
    settings = first.suited(dataclasses.replace(settings, id=settings.id or AUTO) if parent else settings)
    if options.prune and origin.single:
        raise GpuwmError("--prune takes a folder as the source; with one file it would delete all else in the copy")
    copies = [each.as_copy(options.dry_run) for each in places]
    job = EmbedJob(key, settings, options, origin.store, copies, origin.single is not None, first.file_name is not None)
    with_state: set[str] = set()
    with (
        open_pool(backend, options.workers, options.ray) as pool,
        listing_errors_explained(),
        closing(Plan(first.sources(parent, with_state), options.share)) as plan,
        ExitStack() as stack,
    ):
        earlier_copies = _drop_earlier_copies(plan, origin.store, with_state, key, options.patterns)
        plan.group_by_sample()
        assign_targets(plan, settings.format, first.file_name)
        keep_parts_unopened(plan, origin.store)
        plans = [stack.enter_context(closing(plan.copy())) for _ in places] if len(places) > 1 else [plan]
        for place, copy, own in zip(places, copies, plans, strict=True):
            place.check(own)
            if not options.is_served:
                check_neighbours(place, copy.label, own, origin.store, key)
        states = [_CopyState(job, *each) for each in zip(copies, places, plans, strict=True)]
        for state in states:
            state.begin(stack)
            state.tally.count(earlier_copies)
        if len(places) > 1:
            plan.gather(plans)
        with pool:  # workers stop before their unfinished files are cleared away
            for results in run_plan(pool, plan, worker, job, options.progress, ordered=False):
                for number, result in results:
                    states[number].take(result)
        for state in states:
            state.finish()
        for state in states:
            state.release()
        if options.patterns and options.share.total == 1:
            _warn_of_idle_patterns(options.patterns, plan, states[0].tally)
    return [state.summary(time.perf_counter() - started, pool.backend) for state in states]


class _CopyState:
    """What is known of one copy while the job runs."""

    def __init__(self, job: EmbedJob, copy: Copy, place: Destination, plan: Plan) -> None:
        self._job, self._copy, self._place, self._plan = job, copy, place, plan
        self._references, self.tally = References(plan, job, copy), Tally()
        self._withdrawn = Withdrawn(plan, place, job.options)
        self._restart = Restart(plan, job.source, place, job.options, self._withdrawn)
        self._done_before = self._bytes_in = self._bytes_out = 0

    def begin(self, stack: ExitStack) -> None:
        """Take off the plan what an earlier run has done, and off the copy what should no longer be there."""
        options = self._job.options
        if self._copy.manifest is None:
            self._withdrawn.note_all()
        else:
            settings = dataclasses.replace(self._job.settings, label=self._copy.label)
            stack.enter_context(self._place.claim(settings.describe(self._job.key) | {"unmarked": options.unmarked}))
            for finished in self._restart.finished(was_whole=self._copy.manifest.note_unfinished()):
                self.take(UnitResult(_tally_of(finished), finished, []))
            self._done_before = self.tally.marked + self.tally.unmarked
        self._withdrawn.settle()

    def take(self, result: UnitResult) -> None:
        self.tally.add(result.tally)
        self._references.note(result.done, result.referrers)
        self._bytes_in += sum(done.size for done in result.done)
        self._bytes_out += sum(done.written_size for done in result.done)

    def finish(self) -> None:
        if not (self._copy.manifest and self._restart.is_unchanged):
            for result in self._references.update_all():
                self.take(result)
        if self._copy.manifest:
            self._withdrawn.finish()
            self._copy.manifest.note_finished(self._left_over)

    def release(self) -> None:
        if self._copy.manifest and self._job.options.release:
            record_release(self._job.options.release, self._plan, self._place)

    @property
    def _left_over(self) -> int:
        """One file may well be marked into a folder that holds others."""
        return 0 if self._job.is_single else self._withdrawn.left_over

    def summary(self, seconds: float, backend: str) -> Summary:
        tally, manifest = self.tally, self._copy.manifest
        return Summary(
            marked=tally.marked,
            unmarked=tally.unmarked + self._job.options.strict * tally.total(causes.UNKNOWN),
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
            fingerprint_only=tally.total(causes.SMALL),
            groups=tally.groups,
            manifest=manifest.store.show(manifest.folder) if manifest else None,
            bytes_in=self._bytes_in,
            bytes_out=self._bytes_out if manifest else 0,
            left_over=self._left_over,
            pruned=self._withdrawn.pruned,
            mended=self._restart.mended,
            release=self._job.options.release if manifest else None,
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


def _tally_of(finished: Sequence[Done]) -> Tally:
    tally = Tally(matched={pattern for done in finished for pattern in done.matched})
    tally.count(group for done in finished for group in done.groups)
    plain = Counter((names.group_of(d.name), bool(d.marked)) for d in finished if d.written and not d.groups)
    for (pattern, is_marked), count in plain.items():
        tally.count([Group(pattern, MARKED, None, count) if is_marked else Group(pattern, COPIED, causes.OTHER, count)])
    return tally


def _warn_of_idle_patterns(patterns: Patterns, plan: Plan, tally: Tally) -> None:
    for name in plan.names():
        if tally.matched >= patterns.as_typed:
            return
        tally.matched |= patterns.matching(name, tally.matched)
    for pattern in sorted(patterns.as_typed - tally.matched):
        warnings.warn(f"{pattern} matches nothing", GpuwmWarning, stacklevel=3)
