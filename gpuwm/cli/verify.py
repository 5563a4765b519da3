from __future__ import annotations

import dataclasses
import json
import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Any

import click

from gpuwm.cli.options import counted, fork_workers, key_option, run_options
from gpuwm.errors import printable

if TYPE_CHECKING:
    from gpuwm.jobs.verify.job import CopyCheck


@click.command()
@click.argument("copy")
@key_option
@click.option("--manifest", metavar="DIR", help="Where the records lie, if not in COPY.")
@click.option("--deep", is_flag=True, help="Also read every ID back.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object.")
@run_options
def verify(copy: str, key: str | None, as_json: bool, backend: str, **options: Any) -> int:
    """Check that COPY is whole, and only its recipient's.

    It names each file that is missing, changed or extra, and with the key, whose ID a foreign picture has. It
    exits 0 if all is as recorded, and 1 if not.

    \b
    Example:
      gpuwm verify copies/alice --key my.key --manifest records/alice
    """
    fork_workers()
    from gpuwm import Key, Watermarker, verify_copy

    marker = Watermarker(Key.public() if key is None else Key.load(key), backend=backend)
    with redirect_stdout(sys.stderr):  # Ray prints news of its nodes
        check = verify_copy(copy, marker, progress=True, **options)
    if as_json:
        differences = [each._asdict() for each in check.differences]
        click.echo(json.dumps({"ok": bool(check), **dataclasses.asdict(check), "differences": differences}))
    else:
        click.echo("\n".join(map(printable, _in_words(check))))
    return 0 if check else 1


def _in_words(check: CopyCheck) -> Iterator[str]:
    for path, kind, mark_id, label in check.differences:
        yield f"{path}: {kind}" + (f", has ID {mark_id}" if mark_id else "") + (f" of {label}" if label else "")
    yield from (f"Not checked: {each}." for each in check.unchecked)
    if check.unmarked:
        yield f"The manifest records {counted(check.unmarked, 'file')} as not marked."
    if check.finished is False:
        yield "The job that wrote it was not finished; run 'gpuwm embed' again."
    whose = f"The copy for {check.label}" if check.label else "The copy"
    if check.differences:
        yield f"{whose} differs from its manifest in {counted(len(check.differences), 'place')}."
    elif check:
        yield f"{whose} is as recorded: {counted(check.files, 'file')}."
