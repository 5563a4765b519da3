from __future__ import annotations

import click

from gpuwm.cli.options import notice, out_option


@click.command()
@click.argument("src", required=False)
@out_option
@click.option("--quick", is_flag=True, help="Fewer sizes and shorter runs: under a minute.")
def bench(src: str | None, out: str, quick: bool) -> int:
    """Measure every backend of this machine, on the pictures in SRC or on made-up ones.

    \b
    Examples:
      gpuwm bench --quick --out speed
      gpuwm bench photos --out speed
    """
    from gpuwm.measure.bench import run_benchmark
    from gpuwm.measure.bench.report import bench_page
    from gpuwm.measure.page import ReportFolder

    folder = ReportFolder(out)
    report = run_benchmark(src, quick, progress=True)
    path = folder.write("bench", report, page := bench_page(report))
    click.echo(page.for_terminal())
    if report["wrong"]:
        notice(f"These differ from numpy, so their times mean nothing: {', '.join(report['wrong'])}.")
    notice(f"Wrote {path}.")
    return 1 if report["wrong"] else 0
