from __future__ import annotations

import dataclasses
import json
import posixpath
import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Any

import click

from gpuwm.cli.options import Command, counted, fork_workers, keys_option, load_key, records_option, run_options
from gpuwm.errors import printable

if TYPE_CHECKING:
    from gpuwm.jobs.verify.job import CopyCheck


@click.command(cls=Command)
@click.argument("copy")
@keys_option
@records_option("Where the records lie, if not in COPY.records.")
@click.option("--release", metavar="NAME", help="Compare with this release, and not with the latest state.")
@click.option("--deep", is_flag=True, help="Also read every ID back.")
@click.option("--json", "as_json", is_flag=True, help="Print the result for each copy as a line of JSON.")
@run_options
def verify(copy: str, keys: tuple[str | None, ...], as_json: bool, backend: str, **options: Any) -> int:
    """Check that COPY is whole, and only its recipient's.

    COPY is a copy, the parent of many, or a copy packed into one tar or zip. It names each file that is missing,
    changed or extra, and with the key, whose ID a foreign picture has. It exits 0 if all is as recorded, and 1 if not.

    \b
    Examples:
      gpuwm verify copies --key my.key --records records
      gpuwm verify sent/alice.tar --key my.key --records records/alice --release 2027-01
    """
    fork_workers()
    from gpuwm import Key, Watermarker
    from gpuwm.jobs.verify.job import is_parent_of_copies, verify_copies, verify_copy

    markers = [Watermarker(load_key(key) or Key.public(), backend=backend) for key in keys]
    with redirect_stdout(sys.stderr):  # Ray prints news of its nodes
        if is_parent_of_copies(copy, options["manifest"]):
            checks = verify_copies(copy, markers, progress=True, **options)
        else:
            checks = {"": verify_copy(copy, markers, progress=True, **options)}
    for folder, check in checks.items():
        if as_json:
            differences = [each._asdict() for each in check.differences]
            click.echo(json.dumps({"ok": bool(check), **dataclasses.asdict(check), "differences": differences}))
        else:
            click.echo("\n".join(map(printable, _in_words(check, folder))))
    return 0 if all(checks.values()) else 1


def _in_words(check: CopyCheck, folder: str) -> Iterator[str]:
    from gpuwm.jobs.verify import check as kinds

    explained = {
        kinds.RECORDS: "records, which name recipients and IDs; take them out",
        kinds.ROWS_LOST: "rows are lost, so leaks of those pictures cannot be looked up",
        kinds.NO_RECORDS: "no records of it, or none of that release",
    }
    for path, kind, mark_id, label in check.differences:
        place = path if kind == kinds.ROWS_LOST else posixpath.join(folder, path).removesuffix("/.")
        whose = (f", has ID {mark_id}" if mark_id else "") + (f" of {label}" if label else "")
        yield f"{place}: {explained.get(kind, kind)}{whose}"
    yield from (f"Not checked: {each}." for each in check.unchecked)
    if check.unmarked:
        yield f"The records list {counted(check.unmarked, 'file')} as not marked."
    if check.left_over:
        yield f"It holds {counted(check.left_over, 'file')} whose source is gone; 'embed --prune' deletes those."
    if check.finished is False:
        yield "The job that wrote it was not finished; run 'gpuwm embed' again."
    mendable = (kinds.CHANGED, kinds.MISSING, kinds.ROWS_LOST)
    if check.release is None and any(each.kind in mendable for each in check.differences):
        yield "'gpuwm embed --checksum' writes again what is changed or lost."
    whose = f"The copy for {check.label}" if check.label else "The copy"
    if check.differences:
        against = f"release {check.release}" if check.release else "its records"
        yield f"{whose} differs from {against} in {counted(len(check.differences), 'place')}."
    elif check:
        where = f" in release {check.release}" if check.release else ""
        yield f"{whose} is as recorded{where}: {counted(check.files, 'file')}."
