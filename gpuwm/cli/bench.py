from __future__ import annotations

import click

from gpuwm.cli.options import Command, notice


@click.command(cls=Command)
@click.argument("src", required=False)
@click.option("--out", metavar="DIR", help="Write report.html and report.json here.")
@click.option("--thorough/--quick", help="More sizes and longer runs, for some minutes; or by default, under a minute.")
@click.option("--tables", is_flag=True, help="Print every measurement too.")
@click.option("--compare", nargs=2, metavar="FILE FILE", help="Measure nothing; set two report.json side by side.")
def bench(src: str | None, out: str | None, thorough: bool, tables: bool, compare: tuple[str, str] | None) -> int:
    """Say how fast this machine marks the pictures in SRC, or made-up ones, and what a large job would take.

    \b
    Examples:
      gpuwm bench photos --out speed
      gpuwm bench --compare speed/report.json other/report.json
    """
    from gpuwm.measure.bench import run_benchmark, sizing
    from gpuwm.measure.bench.comparison import comparison_page
    from gpuwm.measure.bench.report import bench_page
    from gpuwm.measure.page import ReportFolder

    if compare:
        if src or out or thorough:
            raise click.UsageError("--compare measures nothing, so it takes no SRC, --out or --thorough.")
        click.echo(comparison_page(*compare, with_tables=tables).for_terminal())
        return 0
    folder = None if out is None else ReportFolder(out)
    report = run_benchmark(src, quick=not thorough)
    page = bench_page(report)
    click.echo("\n".join(sizing.in_words(report)))
    if tables:
        click.echo(f"\n{page.for_terminal()}")
    if report["wrong"]:
        notice(f"These differ from numpy, so their times mean nothing: {', '.join(report['wrong'])}.")
    if folder:
        notice(f"Wrote {folder.write('bench', report, page)}.")
    return 1 if report["wrong"] else 0
