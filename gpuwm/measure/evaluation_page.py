"""The evaluation's report."""

from __future__ import annotations

from typing import Any

from gpuwm.measure.evaluation import Evaluation
from gpuwm.measure.metrics import AMPLIFICATION
from gpuwm.measure.page import Page

_TITLES = {"id": "ID", "message": "message"}
_SHOWN, _WORST = 4, 6


def evaluation_page(evaluation: Evaluation, report: dict[str, Any]) -> Page:
    page, marks = Page("gpuwm eval"), evaluation.marks
    read_titles = [f"{_TITLES[mark]} read, %" for mark in marks]
    means = [*read_titles, *(f"{_TITLES[mark]} after harder edits, %" for mark in marks)]
    settings = ", ".join(f"{name} {value}" for name, value in report["settings"].items() if value and name != "key")
    page.section("Summary", f"Settings: {settings}.")
    page.table(
        ["pictures", "marked", "PSNR, dB", "SSIM", *means],
        [[report["sampled"], report["marked"], *_figures(report)]],
    )

    page.section(
        "What the mark looks like",
        "A detail of a few pictures, the worst by SSIM first. It is at full size, and stored without loss.",
    )
    marked = [trial for trial in evaluation.trials if trial.reason is None]
    by_quality = sorted(marked, key=lambda trial: trial.ssim or 0)
    for trial in by_quality[:: max(-(-len(marked) // _SHOWN), 1)]:
        captions = (
            f"{trial.name}: original",
            f"marked: {trial.psnr} dB, SSIM {trial.ssim}",
            f"difference × {AMPLIFICATION}",
        )
        page.figures(*zip(trial.details, captions, strict=True))

    page.section(
        "Exact recovery after each edit",
        "The reader has only the key. A picture that could not be marked counts as lost. "
        "The six edits after 'none' are the paper's.",
    )
    if "message" in marks:
        page.say("A message outlasts local edits, quarter turns and light JPEG. Anything that moves pixels ends it.")
    for title, is_harder in (("everyday edit", False), ("harder edit", True)):
        edits = (row for row in report["edits"] if row["harder"] == is_harder)
        page.table([title, *read_titles], [[row["edit"], *(row[mark] for mark in marks)] for row in edits])

    sweep = report["strengths"]
    page.section("Survival against strength", f"The means over the edits, on {sweep[0]['sampled']} of the pictures.")
    page.table(["strength", "PSNR, dB", "SSIM", *means], [[row["strength"], *_figures(row)] for row in sweep])

    page.section("The pictures that did worst")
    ranked = sorted(evaluation.trials, key=lambda trial: (-len(trial.lost(marks[0])), trial.ssim or 0))[:_WORST]
    page.figures(*((trial.overview, trial.name) for trial in ranked if trial.overview), lossless=False)
    rows = [
        [
            trial.name,
            trial.psnr,
            trial.ssim,
            f"not marked: {trial.reason}" if trial.reason else "; ".join(trial.lost(marks[0])) or "no edit",
        ]
        for trial in ranked
    ]
    page.table(["picture", "PSNR, dB", "SSIM", f"{_TITLES[marks[0]]} lost after"], rows, on_terminal=False)
    return page


def _figures(summary: dict[str, Any]) -> list[Any]:
    return [summary["psnr"], summary["ssim"], *summary["recovered"].values(), *summary["recovered_harder"].values()]
