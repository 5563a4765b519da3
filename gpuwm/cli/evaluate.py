from __future__ import annotations

from typing import Any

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


@click.command("eval", cls=Command)
@click.argument("src")
@out_option
@click.option("--count", type=click.IntRange(1), default=20, show_default=True, metavar="N", help="Pictures to sample.")
@click.option("--paper", is_flag=True, help="Run the paper's experiments, with the pictures in SRC as hosts.")
@key_option
@click.option("--label", default="", metavar="TEXT", help="The recipient, which goes into IDs.")
@mark_options
@backend_option
@workers_option
def evaluate(src: str, out: str, count: int, paper: bool, workers: int | None, **mark: Any) -> int:
    """Show on a sample of SRC what the mark looks like, and what it survives.

    \b
    Examples:
      gpuwm eval photos --out report --strength 1.2
      gpuwm eval hosts --out report --paper --logo logo.png
    """
    from gpuwm.execution.layout import usable_cores
    from gpuwm.measure.evaluation import Evaluation
    from gpuwm.measure.evaluation_page import evaluation_page
    from gpuwm.measure.page import ReportFolder
    from gpuwm.measure.paper import Reproduction
    from gpuwm.measure.paper_page import add_printed_values, paper_page
    from gpuwm.measure.samples import sample

    marker, samples, folder = make_marker(**mark), sample(src, count), ReportFolder(out)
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
