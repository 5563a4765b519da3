"""`gpuwm eval`: mark a sample, edit it, and read it back."""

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
from gpuwm.measure.samples import Sample
from gpuwm.pipeline.embedding import Embedder
from gpuwm.pipeline.files import FileToMark, mark_files
from gpuwm.pipeline.memory_limit import limit_large_pictures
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
        self._marker, self._settings = marker, marker._settings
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
        marker, trial = self._marker, EditTrial(sample.name, strength)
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
            trial.psnr, trial.ssim = round(metrics.psnr(before, after), 2), round(metrics.ssim(before, after), 4)
            if strength == self._settings.strength:
                trial.overview, trial.details = fitted(marked, _OVERVIEW), _details(original, marked)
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
