from __future__ import annotations

import json
import shlex
import sys
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Any

import click

from gpuwm.cli.options import (
    Command,
    all_labels,
    backend_option,
    keys_option,
    labels_option,
    make_marker,
    notice,
    ray_option,
    records_option,
    workers_option,
)
from gpuwm.errors import printable, without_secrets

if TYPE_CHECKING:
    from gpuwm.tracing.verdict import Verdict


@click.command(cls=Command)
@click.argument("leak", nargs=-1, required=True)
@click.option(
    "--source",
    "sources",
    required=True,
    multiple=True,
    metavar="SRC",
    help="The originals, as they were given to 'embed'. May be repeated.",
)
@keys_option
@click.option("--label", "labels", metavar="TEXT", multiple=True, help="A suspect. May be repeated.")
@labels_option
@records_option("Suspect all who are recorded in here.", name="manifests", multiple=True)
@click.option("--json", "as_json", is_flag=True, help="Print the verdict as one JSON object.")
@click.option("--out", metavar="DIR", help="Write report.html and report.json here.")
@click.option("--redact", is_flag=True, help="Name no other recipient in DIR, and write the full report to DIR.owner.")
@click.option("--index", metavar="FILE", help="Keep the index of SRC here; by default, in your cache folder.")
@click.option("--thorough", is_flag=True, help="Look as hard at each of many leaks as at each of a few.")
@backend_option
@workers_option
@ray_option
def trace(
    leak: tuple[str, ...],
    sources: tuple[str, ...],
    keys: tuple[str | None, ...],
    as_json: bool,
    out: str | None,
    redact: bool,
    backend: str,
    **options: Any,
) -> int:
    """Say whose copy of SRC the pictures in each LEAK came from, even if they were disguised.

    It exits 0 if someone is named, and 1 if nobody is. The chance that a run names anyone innocent is under one
    in a billion.

    \b
    Examples:
      gpuwm trace found --source photos --key my.key --label alice --label bob
      gpuwm trace found.zip --source photos --key my.key --records copies --out report
    """
    from gpuwm.jobs.trace.job import trace_leaks
    from gpuwm.measure.page import ReportFolder
    from gpuwm.measure.trace_page import in_words, page_of

    options["labels"] = all_labels(options["labels"], options.pop("label_files"))
    if not options["labels"] and not options["manifests"]:
        raise click.UsageError("Give the suspects, with --label, --labels or --records.")
    if redact and out is None:
        raise click.UsageError("--redact is about the report, so it needs --out.")
    folder = None if out is None else ReportFolder(f"{out.rstrip('/')}.owner" if redact else out)
    with redirect_stdout(sys.stderr):  # Ray prints news of its nodes
        markers = [make_marker(key, backend) for key in keys]
        verdict = trace_leaks(leak, sources, markers, previews=bool(out), progress=True, **options)
    click.echo(json.dumps(verdict.as_json()) if as_json else "\n".join(map(printable, in_words(verdict))))
    if out and redact:
        _write_redacted(verdict, out)
    if folder:
        notice(f"Wrote {folder.write('trace', verdict.as_json(), page_of(verdict, _command_line()))}.")
    return 0 if verdict else 1


def _write_redacted(verdict: Verdict, out: str) -> None:
    from gpuwm.measure.page import ReportFolder
    from gpuwm.measure.trace_page import page_of
    from gpuwm.tracing.explanation import redacted

    named = [each for each in verdict.recipients if each.named]
    if not named:
        notice("Nobody is named, so no redacted report was written.")
    for number, recipient in enumerate(named, 1):
        own = redacted(verdict, recipient)
        folder = ReportFolder(f"{out.rstrip('/')}/{number}" if named[1:] else out)
        notice(f"Wrote {folder.write('trace', own.as_json(), page_of(own, None))}, for {recipient.label}.")


def _command_line() -> str:
    return shlex.join(["gpuwm", *map(without_secrets, sys.argv[1:])])
