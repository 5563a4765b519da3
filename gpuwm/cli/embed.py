from __future__ import annotations

import json
import sys
from contextlib import redirect_stdout
from typing import Any

import click

from gpuwm.cli.options import (
    SETTINGS,
    Command,
    all_labels,
    choice_options,
    fork_workers,
    key_option,
    labels_option,
    load_key,
    make_marker,
    mark_options,
    max_delete_option,
    notice,
    records_option,
    run_options,
    unmarked_option,
)
from gpuwm.errors import GpuwmError, printable
from gpuwm.keys import Key


@click.command(cls=Command)
@click.argument("file")
def keygen(file: str) -> None:
    """Make a secret key.

    Only its owner can read FILE, and an existing FILE is never overwritten.

    \b
    Example:
      gpuwm keygen my.key
    """
    Key.generate().save(file)
    notice(f"Wrote {file}. Keep a copy: marks cannot be read without it.")


@click.command(cls=Command)
@click.argument("src")
@click.argument("dst")
@key_option
@click.option("--public-key", is_flag=True, help="Use the key that everyone has, whose marks anyone can forge.")
@click.option(
    "--label", "labels", metavar="TEXT", multiple=True, help="The recipient. With several, each gets a folder."
)
@labels_option
@mark_options
@unmarked_option("copy", "Copy pictures that cannot be marked (the default), or leave them out.")
@choice_options
@click.option("--dry-run", is_flag=True, help="Write nothing; print what would be marked, copied and left out.")
@click.option("--prune", is_flag=True, help="Delete from DST what gpuwm wrote for sources that are gone.")
@max_delete_option
@click.option("--checksum", is_flag=True, help="Compare sources and outputs by digest, and not only by size and time.")
@click.option("--release", metavar="NAME", help="Record the finished copy under this name.")
@records_option("Keep the records here; by default, in DST.records.")
@click.option("--json", "as_json", is_flag=True, help="Print the summary of each copy as a line of JSON.")
@run_options
def embed(src: str, dst: str, labels: tuple[str, ...], label_files: tuple[str, ...], as_json: bool, **job: Any) -> int:
    """Mark every picture in SRC, and write the copies to DST.

    SRC is a picture, an archive, a table, a folder of any of those, or an fsspec URL. With no message, each
    picture gets an ID of its own. Masks and depth maps are copied exactly. Running the same command again
    finishes the job. Each GLOB works as in .gitignore, reaches into archives, and may be repeated.

    \b
    Examples:
      gpuwm embed photos marked --key my.key --label alice
      gpuwm embed photos copies --key my.key --labels people.txt
      gpuwm embed photos copies --key my.key --label alice --prune --release 2027-02
      gpuwm embed voc marked --key my.key --skip 'Segmentation*/' --dry-run
      gpuwm embed photos signed --key my.key --message "(c) Example Images"
    """
    settings = {name: job.pop(name) for name in ("key", "id", *SETTINGS)}
    if job.pop("public_key") == (load_key(settings["key"]) is not None):
        raise click.UsageError("Give either --key, which 'gpuwm keygen my.key' makes, or --public-key.")
    fork_workers()
    from gpuwm.cli import summary
    from gpuwm.datasets.labels import warn_if_in_source
    from gpuwm.jobs.embed.job import embed_copies, embed_dataset

    listed = all_labels(labels, label_files)
    for path in label_files:
        warn_if_in_source(path, src)
    with redirect_stdout(sys.stderr):  # Ray prints news of its nodes
        if len(labels) > 1 or label_files:
            copies = embed_copies(src, dst, make_marker(**settings), listed, progress=True, **job)
        else:
            label = "".join(listed)
            copies = {label: embed_dataset(src, dst, make_marker(label=label, **settings), progress=True, **job)}
    first = next(iter(copies.values()))
    if not first.marked + first.unmarked + first.let_off + first.unknown + first.pruned and job["shard"] is None:
        raise GpuwmError(f"{src}: no pictures there")
    for line in summary.dry_run_lines(first) if job["dry_run"] else summary.notices_of_copies(copies):
        click.echo(printable(line), err=as_json or not job["dry_run"])
    if as_json:
        for label, done in copies.items():
            click.echo(json.dumps(summary.as_json(label, done)))
    return 1 if any(done.unmarked or done.unmarked_inside or done.left_over for done in copies.values()) else 0
