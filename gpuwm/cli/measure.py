from __future__ import annotations

import os
import tempfile
from typing import TYPE_CHECKING, Any

import click

from gpuwm.cli.options import (
    Command,
    backend_option,
    key_option,
    make_marker,
    mark_options,
    notice,
    out_option,
    workers_option,
)
from gpuwm.errors import GpuwmError, printable

if TYPE_CHECKING:
    from gpuwm import Watermarker


@click.command("eval", cls=Command)
@click.argument("src", required=False)
@out_option
@click.option("--count", type=click.IntRange(1), default=20, show_default=True, metavar="N", help="Pictures to sample.")
@click.option(
    "--paper", is_flag=True, help="Run the paper's experiments, on the pictures in SRC, or on scikit-image's."
)
@key_option
@click.option("--label", default="", metavar="TEXT", help="The recipient, which goes into IDs.")
@mark_options
@backend_option
@workers_option
def evaluate(src: str | None, out: str, count: int, paper: bool, workers: int | None, **mark: Any) -> int:
    """Show on a sample of SRC what the mark looks like, and what it survives.

    \b
    Examples:
      gpuwm eval photos --out report --strength 1.2
      gpuwm eval --paper --out report
    """
    from gpuwm.execution.machine import usable_cores
    from gpuwm.measure.evaluation import Evaluation, evaluation_page
    from gpuwm.measure.page import ReportFolder
    from gpuwm.measure.paper import Reproduction, add_printed_values, paper_page
    from gpuwm.measure.samples import sample, standard_hosts

    if src is None and not paper:
        raise click.UsageError("Give SRC, the pictures to try the mark on.")
    marker = make_marker(**mark)
    samples = standard_hosts() if src is None else sample(src, count)
    folder = ReportFolder(out)
    if paper:
        reproduction = Reproduction(marker, samples)
        add_printed_values(report := reproduction.run(progress=True))
        page = paper_page(reproduction, report)
    else:
        evaluation = Evaluation(marker, samples, workers or usable_cores(), progress=True)
        page = evaluation_page(evaluation, report := evaluation.report())
    path = folder.write("paper" if paper else "eval", report, page)
    click.echo(page.for_terminal())
    notice(f"Wrote {path}.")
    return 0 if paper or report["marked"] == report["sampled"] else 1


@click.command(cls=Command)
@click.argument("src", required=False)
@click.option("--out", metavar="DIR", help="Write report.html and report.json here.")
@click.option("--thorough", is_flag=True, help="More sizes and longer runs, for some minutes.")
@click.option("--tables", is_flag=True, help="Print every measurement too.")
@click.option("--compare", nargs=2, metavar="FILE FILE", help="Measure nothing; set two report.json side by side.")
def bench(src: str | None, out: str | None, thorough: bool, tables: bool, compare: tuple[str, str] | None) -> int:
    """Say how fast this machine marks the pictures in SRC, or made-up ones, and what a large job would take.

    \b
    Examples:
      gpuwm bench photos --out speed
      gpuwm bench --compare speed/report.json other/report.json
    """
    from gpuwm.measure.bench import files, run_benchmark
    from gpuwm.measure.bench.report import bench_page, comparison_page
    from gpuwm.measure.page import ReportFolder

    if compare:
        if src or out or thorough:
            raise click.UsageError("--compare measures nothing, so it takes no SRC, --out or --thorough.")
        click.echo(comparison_page(*compare, with_tables=tables).for_terminal())
        return 0
    folder = None if out is None else ReportFolder(out)
    report = run_benchmark(src, quick=not thorough)
    page = bench_page(report)
    click.echo("\n".join(files.in_words(report)))
    if tables:
        click.echo(f"\n{page.for_terminal()}")
    if report["wrong"]:
        notice(f"These differ from numpy, so their times mean nothing: {', '.join(report['wrong'])}.")
    if folder:
        notice(f"Wrote {folder.write('bench', report, page)}.")
    return 1 if report["wrong"] else 0


_PHOTOS = 3
_MESSAGE = "Hello from gpuwm"
_EDIT = "repost: crop, shrink, JPEG 75"


@click.command(cls=Command)
@click.option("--out", default="gpuwm-demo", show_default=True, metavar="DIR", help="Leave comparison.png here.")
@backend_option
def demo(out: str, backend: str) -> int:
    """Mark a few made-up photos, edit one, read them back, and trace a leak.

    \b
    Example:
      gpuwm demo
    """
    from gpuwm import Key, Watermarker, embed_dataset, extract_dataset
    from gpuwm.datasets.stores.locations import open_store
    from gpuwm.images.convert import as_shown
    from gpuwm.images.picture import saved
    from gpuwm.measure.edits import EDITS, fitted, unfolded
    from gpuwm.measure.metrics import side_by_side
    from gpuwm.measure.samples import scene

    key = Key.generate()
    results = open_store(out)
    marker = Watermarker(key, label="alice", backend=backend)
    with tempfile.TemporaryDirectory(prefix="gpuwm-demo-") as scratch:
        photos, marked, found = (open_store(os.path.join(scratch, name)) for name in ("photos", "marked", "found"))
        for seed in range(_PHOTOS):
            photos.write(f"scene{seed}.jpg", saved(scene(seed), "JPEG", quality=92))
        done = embed_dataset(photos.shown, marked.shown, marker)
        click.echo(f"Marked {done.marked} photos for alice on {done.backend}, at {done.mean_psnr:.1f} dB.")
        original, copy = (as_shown(store.read("scene0.jpg")) for store in (photos, marked))
        found.write("repost.jpg", saved(EDITS[_EDIT](copy), "JPEG", quality=95))
        rows = list(extract_dataset([marked.shown, found.shown], marker, manifests=marked.shown))
        hidden = [
            EDITS["mirror"](fitted(unfolded(as_shown(marked.read(row["source"]))), 128)) for row in rows[:_PHOTOS]
        ]
        tracing = _traced([saved(each, "PNG") for each in hidden], scratch, marker)
    for row in rows:
        origin = f"ID {row['id']}, label {row['label']}, source {row['source']}" if row["found"] else "not found"
        click.echo(f"  {os.path.relpath(row['path'], scratch)}: {origin}")
    click.echo("The last one was cropped, shrunk and recompressed.")
    click.echo("\n  ".join(tracing))

    signed = Watermarker(key, message=_MESSAGE, backend=backend).embed(original)
    message = marker.extract(signed).message
    click.echo(printable(f"A message, read back with the key alone: {message}"))
    results.write("comparison.png", saved(side_by_side(original, copy), "PNG"))
    notice(f"Wrote {results.show('comparison.png')}.")
    return 0 if message == _MESSAGE and all(row["found"] for row in rows) else 1


def _traced(leaks: list[bytes], scratch: str, marker: Watermarker) -> list[str]:
    from gpuwm import trace_leaks
    from gpuwm.datasets.stores.locations import open_store
    from gpuwm.measure.trace_page import in_words

    folder = open_store(os.path.join(scratch, "leak"))
    for number, leak in enumerate(leaks):
        folder.write(f"{number}.png", leak)
    try:
        verdict = trace_leaks(folder.shown, os.path.join(scratch, "photos"), marker, labels=["alice", "bob", "carol"])
    except GpuwmError as error:
        return [f"No leak was traced: {error}"]
    found = sum(each.id is not None for each in verdict.pictures)
    told = f"Someone strips the IDs and leaks mirrored thumbnails, of which {found} still read. With the originals:"
    return [told, *in_words(verdict)]
