from __future__ import annotations

from typing import Any

import click

from gpuwm.cli.options import fork_workers, key_option, make_marker, mark_options, run_options, tell_backend
from gpuwm.errors import GpuwmError, printable

_OF_THE_JOB = ("unmarked", "strict", "only", "skip", "exclude", "dry_run", "manifest", "workers", "shard", "ray")


@click.command()
@click.argument("src")
@click.argument("dst")
@key_option
@mark_options
@click.option(
    "--unmarked",
    type=click.Choice(["copy", "omit"]),
    default="copy",
    help="Copy pictures that cannot be marked (the default), or leave them out.",
)
@click.option("--strict", is_flag=True, help="Count files of an unknown kind as not marked.")
@click.option("--only", metavar="GLOB", multiple=True, help="Mark these, whatever they look like, and copy the rest.")
@click.option("--skip", metavar="GLOB", multiple=True, help="Copy these as they are.")
@click.option("--exclude", metavar="GLOB", multiple=True, help="Leave these out.")
@click.option("--dry-run", is_flag=True, help="Write nothing; print what would be marked, copied and left out.")
@click.option("--manifest", metavar="DIR", help="Keep the records here, and not in DST.")
@run_options
def embed(src: str, dst: str, **options: Any) -> int:
    """Mark every picture in SRC, and write the copies to DST.

    SRC is a picture, an archive, a table, a folder of any of those, or an fsspec URL. With no message, each
    picture gets an ID of its own. Masks and depth maps are copied exactly. Running the same command again
    finishes the job. Each GLOB works as in .gitignore, reaches into archives, and may be repeated.

    \b
    Examples:
      gpuwm embed photos marked --key my.key --label alice
      gpuwm embed voc marked --key my.key --skip 'Segmentation*/' --dry-run
      gpuwm embed photos signed --key my.key --message "(c) Example Images"
    """
    job = {name: options.pop(name) for name in _OF_THE_JOB}
    fork_workers()
    from gpuwm.cli.summary import dry_run_lines, notices
    from gpuwm.jobs.embed.job import embed_dataset

    tell_backend(options["backend"], job["ray"])
    done = embed_dataset(src, dst, make_marker(**options), progress=True, **job)
    if not done.marked + done.unmarked + done.let_off + done.unknown and job["shard"] is None:
        raise GpuwmError(f"{src}: no pictures there")
    for line in (dry_run_lines if job["dry_run"] else notices)(done):
        click.echo(printable(line), err=not job["dry_run"])
    return 1 if done.unmarked or done.unmarked_inside else 0
