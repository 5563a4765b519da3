"""`gpuwm eval`: mark a sample, edit it, read it back, and report."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from statistics import fmean
from typing import Any

import numpy as np
from PIL import Image
from tqdm import tqdm

from gpuwm import backends
from gpuwm.api import Watermarker
from gpuwm.errors import PictureError
from gpuwm.images.convert import as_shown
from gpuwm.measure import metrics
from gpuwm.measure.edits import EDITS, HARDER_EDITS, fitted
from gpuwm.measure.metrics import AMPLIFICATION
from gpuwm.measure.page import Page
from gpuwm.measure.samples import Sample
from gpuwm.pipeline.batches import limit_large_pictures
from gpuwm.pipeline.embedding import Embedder
from gpuwm.pipeline.files import FileToMark, mark_files
from gpuwm.pipeline.settings import LEAST_STRENGTH, MOST_STRENGTH

SWEEP = (0.5, 0.7, 1.4, 2.0)  # multiples of the strength that was asked for
SWEPT_PICTURES = 6
_ALL_EDITS = EDITS | HARDER_EDITS
_DETAIL, _OVERVIEW = 340, 340  # pixels a side
_MEMORY_FACTOR = 8  # editing and SSIM take that much more memory than marking


@dataclasses.dataclass
class EditTrial:
    name: str
    strength: float
    reason: str | None = None  # why it was not marked
    psnr: float | None = None
    ssim: float | None = None
    read: dict[str, dict[str, bool]] = dataclasses.field(default_factory=dict)  # by mark, then by edit
    overview: Image.Image | None = None
    details: Sequence[Image.Image] = ()  # original, marked and difference, at full size

    def lost(self, mark: str) -> list[str]:
        return [edit for edit in _ALL_EDITS if not self.read.get(mark, {}).get(edit)]


class Evaluation:
    def __init__(self, marker: Watermarker, samples: Sequence[Sample], workers: int, progress: bool) -> None:
        self._marker = marker
        self._settings = marker._settings
        self.marks = ["id"] * bool(self._settings.id) + ["message"] * bool(self._settings.payload)
        asked = self._settings.strength
        others = {round(min(max(asked * factor, LEAST_STRENGTH), MOST_STRENGTH), 3) for factor in SWEEP} - {asked}
        swept = samples[:: -(-len(samples) // SWEPT_PICTURES)]
        tasks = [(each, asked) for each in samples] + [(each, strength) for strength in others for each in swept]
        hidden = None if progress else True
        with tqdm(total=len(tasks) * len(_ALL_EDITS), unit="edit", disable=hidden, leave=False) as bar:
            pool = ThreadPoolExecutor(workers)
            try:
                trials = list(pool.map(lambda task: self._try(task[0], task[1], bar.update), tasks))
            finally:
                pool.shutdown(cancel_futures=True)
        self.trials = trials[: len(samples)]
        names = {each.name for each in swept}
        self._sweep = {
            strength: [trial for trial in trials if trial.strength == strength and trial.name in names]
            for strength in sorted({asked, *others})
        }

    def report(self) -> dict[str, Any]:
        settings = self._settings.describe(self._marker._key)
        return {
            "settings": {name: value for name, value in settings.items() if name != "message"},
            **self._summary(self.trials),
            "edits": [
                {
                    "edit": edit,
                    "harder": edit in HARDER_EDITS,
                    **{mark: _percent([edit not in t.lost(mark) for t in self.trials]) for mark in self.marks},
                }
                for edit in _ALL_EDITS
            ],
            "strengths": [{"strength": strength, **self._summary(trials)} for strength, trials in self._sweep.items()],
            "pictures": [
                {"source": trial.name, "reason": trial.reason, "psnr": trial.psnr, "ssim": trial.ssim}
                | {"lost": {mark: trial.lost(mark) for mark in self.marks}}
                for trial in self.trials
            ],
        }

    def _summary(self, trials: Sequence[EditTrial]) -> dict[str, Any]:
        """A picture that was not marked counts as lost under every edit."""
        marked = [trial for trial in trials if trial.reason is None]
        groups = {"recovered": list(EDITS)[1:], "recovered_harder": list(HARDER_EDITS)}
        return {
            "sampled": len(trials),
            "marked": len(marked),
            "psnr": round(fmean(trial.psnr or 0 for trial in marked), 2) if marked else None,
            "ssim": round(fmean(trial.ssim or 0 for trial in marked), 4) if marked else None,
            **{
                name: {mark: _percent([e not in t.lost(mark) for t in trials for e in edits]) for mark in self.marks}
                for name, edits in groups.items()
            },
        }

    def _try(self, sample: Sample, strength: float, advance: Callable[[int], object]) -> EditTrial:
        marker = self._marker
        trial = EditTrial(sample.name, strength)
        embedder = Embedder(
            marker._key, dataclasses.replace(self._settings, strength=strength), backends.select(marker._backend_name)
        )
        outcome = mark_files(embedder, [FileToMark(sample.data, sample.name, [self._settings.label])])[0].copy(0)
        if isinstance(outcome, PictureError):
            advance(len(_ALL_EDITS))
            return dataclasses.replace(trial, reason=str(outcome))
        with limit_large_pictures(_MEMORY_FACTOR * outcome.pixels):
            original, marked = as_shown(sample.data), as_shown(outcome.data)
            before, after = np.asarray(original), np.asarray(marked)
            trial.psnr = round(metrics.psnr(before, after), 2)
            trial.ssim = round(metrics.ssim(before, after), 4)
            if strength == self._settings.strength:
                trial.overview = fitted(marked, _OVERVIEW)
                trial.details = _details(original, marked)
            for name, edit in _ALL_EDITS.items():
                finding = marker.extract(edit(marked))
                exact = {"id": finding.id == marker.id_for(sample.name), "message": bool(finding.intact)}
                for mark in self.marks:
                    trial.read.setdefault(mark, {})[name] = exact[mark]
                advance(1)
        return trial


def _details(original: Image.Image, marked: Image.Image) -> list[Image.Image]:
    width, height = (min(side, _DETAIL) for side in original.size)
    left, top = (original.width - width) // 2, (original.height - height) // 3  # a little high, for sky and faces
    pair = [image.crop((left, top, left + width, top + height)) for image in (original, marked)]
    return [*pair, metrics.amplified_difference(*pair)]


def _percent(outcomes: Sequence[bool]) -> float:
    return round(100 * fmean(outcomes), 1)


_TITLES = {"id": "ID", "message": "message"}
_SHOWN, _WORST = 4, 6


def evaluation_page(evaluation: Evaluation, report: dict[str, Any]) -> Page:
    page = Page("gpuwm eval")
    marks = evaluation.marks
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
