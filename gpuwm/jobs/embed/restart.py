"""Going on with a job: what its manifest has as done is not done again."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from gpuwm import causes
from gpuwm.datasets import names
from gpuwm.datasets.database import as_blob, as_text
from gpuwm.datasets.records.manifest import Done
from gpuwm.execution.plan import Plan
from gpuwm.images import sniff
from gpuwm.jobs.embed.destination import Destination
from gpuwm.jobs.embed.options import Options
from gpuwm.jobs.embed.tally import LEFT_OUT, Group


def skip_finished(plan: Plan, destination: Destination, options: Options) -> Iterator[Done]:
    """Yield what is finished, and take it off the plan. Take off the manifest what must be done again."""
    database = plan.database
    database.execute("CREATE TABLE outdated (part TEXT, name BLOB, written BLOB)")

    def is_current(done: Done) -> bool:
        query = "SELECT size, stamp, target FROM files WHERE name = ?"
        planned = database.execute(query, (as_blob(done.name),)).fetchone()
        if planned is None:  # it is gone from the source, but its copy may have been handed over
            return True
        is_unchanged = planned == (done.size, done.stamp, as_blob(done.target))
        return is_unchanged and destination.has_output(done) and _follows_options(done, options)

    for part, sources in destination.manifest.parts(is_current):
        for done in sources:
            name = as_blob(done.name)
            if not is_current(done):
                database.execute(
                    "INSERT INTO outdated VALUES (?, ?, ?)", (part, name, done.written and as_blob(done.written))
                )
            elif database.execute("UPDATE files SET todo = 0 WHERE name = ? AND todo", (name,)).rowcount:
                yield done._replace(changed=done.changed or done.marked > 0)
    _remove_outdated(plan, destination)


def _remove_outdated(plan: Plan, destination: Destination) -> None:
    query = "SELECT part, name, CASE WHEN todo THEN written END FROM outdated JOIN files USING (name) ORDER BY part"
    for part, rows in itertools.groupby(plan.database.execute(query), lambda row: row[0]):
        sources = []
        for _, name, written in rows:
            sources.append(as_text(name))
            if written:
                destination.store.remove(as_text(written))
        destination.manifest.drop(part, sources)


def _follows_options(done: Done, options: Options) -> bool:
    if done.version == 1:  # it marked masks and passed archives on, so only what were plainly photos stand
        is_photo = done.marked and sniff.format_named(done.name) == "jpeg" and not names.annotation_word(done.name)
        return bool(is_photo and not options.omits_unmarked and options.patterns.rule(done.name) not in causes.SKIPPED)
    unknown = [group for group in map(Group._make, done.groups) if group.cause == causes.UNKNOWN]
    if any((group.fate == LEFT_OUT) != options.omits_unknown for group in unknown):
        return False
    return done.choice == options.patterns.stamp(done.name, done.is_container)
