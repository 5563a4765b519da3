from __future__ import annotations

from typing import Any

import click

from gpuwm.cli.options import counted, key_option, make_marker, mark_options, notice, run_options, start_workers
from gpuwm.errors import GpuwmError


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
@run_options
def embed(
    src: str, dst: str, unmarked: str, workers: int | None, shard: str | None, ray: str | None, **mark: Any
) -> int:
    """Mark every picture in SRC, and write the copies to DST.

    SRC is a picture, a tar shard, a Parquet file, a folder of any of those, or an fsspec URL. With no
    message, each picture gets an ID of its own. Running the same command again finishes the job.

    \b
    Examples:
      gpuwm embed photos marked --key my.key --label alice
      gpuwm embed photos signed --key my.key --message "(c) Example Images"
    """
    start_workers("gpuwm.batch.embed_worker", src, workers, ray)
    from gpuwm.batch.embed import embed_dataset

    marker = make_marker(**mark)
    done = embed_dataset(src, dst, marker, unmarked=unmarked, workers=workers, shard=shard, ray=ray, progress=True)
    for name in done.keys_left_out:
        notice(f"{name}: a key file, so it was not copied")
    for name, reason in done.examples:
        notice(f"{name}: not marked: {reason}")
    if not done.marked + done.unmarked and shard is None:
        raise GpuwmError(f"{src}: no pictures there")

    summary = f"Marked {done.marked:,} of {counted(done.marked + done.unmarked)}"
    summary += f" ({done.skipped:,} were done before)" if done.skipped else ""
    if done.mean_psnr is not None:
        speed = done.pixels / done.seconds / 1e6
        summary += f" in {done.seconds:.1f} s: {speed:.1f} MP/s on {done.backend}, mean PSNR {done.mean_psnr:.1f} dB"
    notice(f"{summary}.")
    if done.unmarked:
        fate = "copied as they were" if unmarked == "copy" else "left out"
        notice(f"Unmarked pictures are {fate}. The manifest in {dst} gives the reason for each.")
    return 1 if done.unmarked else 0
