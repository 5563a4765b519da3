from __future__ import annotations

import importlib
import json
import sys
from collections import Counter
from contextlib import redirect_stdout
from typing import Any

import click

from gpuwm.cli.options import (
    Command,
    all_labels,
    counted,
    fork_workers,
    keys_option,
    labels_option,
    make_marker,
    notice,
    records_option,
    run_options,
)
from gpuwm.errors import GpuwmError, printable


@click.command(cls=Command)
@click.argument("src", nargs=-1, required=True)
@keys_option
@click.option("--json", "as_json", is_flag=True, help="Print one line of JSON for each picture.")
@records_option(
    "Name label and source from the records in here, and read fainter IDs. May be repeated.",
    name="manifests",
    multiple=True,
)
@click.option("--label", "labels", metavar="TEXT", multiple=True, help="A recipient to try, where paths are unchanged.")
@labels_option
@click.option("--out", metavar="DIR", help="Write each message, file or logo here, with a map of changed blocks.")
@click.option("--thorough", is_flag=True, help="Search much longer in pictures that show no sign of a mark.")
@run_options
def extract(src: tuple[str, ...], keys: tuple[str | None, ...], as_json: bool, backend: str, **options: Any) -> int:
    """Look for marks in every picture of each SRC. Only the key is needed.

    \b
    Examples:
      gpuwm extract found.jpg --key my.key --records marked
      gpuwm extract signed --key my.key --json --out messages
    """
    fork_workers()
    from gpuwm.jobs.extract import extract_dataset

    options["labels"] = all_labels(options["labels"], options.pop("label_files"))
    found = total = 0
    labels: Counter[str] = Counter()
    output = sys.stdout
    write = importlib.import_module("tqdm").tqdm.write if output.isatty() else print
    # Ray prints news of its nodes, which must stay out of rows that a program reads.
    with redirect_stdout(output if output.isatty() else sys.stderr):
        for row in extract_dataset(src, [make_marker(key, backend) for key in keys], progress=True, **options):
            write(json.dumps(row) if as_json else printable(f"{row['path']}: {_in_words(row)}"), file=output)
            found = found + row["found"]
            total = total + 1
            labels.update({each["label"] for each in (row, *row["other_origins"])} - {None})
    if not total and options["shard"] is None:
        raise GpuwmError(f"{', '.join(src)}: no pictures there")
    sys.stdout.flush()
    notice(f"Found a mark in {found:,} of {counted(total)}.")
    for label, count in labels.most_common():
        notice(f"  {label}: {counted(count)}")
    return 0 if found == total else 1


def _in_words(row: dict[str, Any]) -> str:
    if row["error"]:
        return f"cannot be read: {row['error']}"
    parts = [] if row["found"] else ["not found"]
    if row["id"]:
        parts += [f"ID {row['id']}", *(f"{name} {row[name]}" for name in ("label", "source") if row[name])]
        parts += _geometry_in_words(**row["geometry"])
        parts += ["decided by the records"] if row["decided_by"] == "records" else []
        others = {each["id"]: f" (label {each['label']})" for each in row["other_origins"] if each["label"]}
        parts += [f"also ID {each}{others.get(each, '')}" for each in row["other_ids"]]
    if row["intact"]:
        carried = {"text": f'message "{row["message"]}"', "file": f'file "{row["file_name"]}"', "logo": "a logo"}
        parts.append(carried[row["kind"]])
    if row["changed_blocks"]:
        parts.append(f"{counted(row['changed_blocks'], 'block')} changed")
    return ", ".join(parts) + (f" ({row['note']})" if row["note"] else "")


def _geometry_in_words(scale: float, aspect: float, rotation: float, mirrored: bool, **_: Any) -> list[str]:
    """The scale is left to --json: it counts from the working size, which says little without the original."""
    edits = {"mirrored": mirrored, f"turned {rotation:g}°": abs(rotation) >= 0.3, "stretched": abs(aspect - 1) > 0.02}
    return [edit for edit, was_done in edits.items() if was_done]
