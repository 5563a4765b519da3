"""Marking a batch: attempts, until each picture holds its marks or none is left to try."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from gpuwm import backends, causes
from gpuwm.backends.base import Backend
from gpuwm.backends.planes import Shape
from gpuwm.backends.reference.fingerprint import VERSION as FINGERPRINT_VERSION
from gpuwm.errors import PictureError
from gpuwm.images.picture import LAST_RESORT
from gpuwm.keys import Key
from gpuwm.marks.identity import fingerprint
from gpuwm.marks.identity.tile import derive_ids
from gpuwm.marks.identity.writer import check_size
from gpuwm.marks.message.mark import check_fit
from gpuwm.pipeline.attempt import PSNR_FLOOR, Attempts, IdValues, Retries, SourceFacts, Verification, is_small
from gpuwm.pipeline.picture_batch import PictureBatch
from gpuwm.pipeline.settings import MOST_STRENGTH, Settings


class Marked(NamedTuple):
    id: int | None
    psnr: float
    pixels: int
    data: bytes = b""  # for an encoded picture
    fingerprint: int | None = None  # its version
    alpha_changed: bool = False
    binding: str | None = None  # see `binding_of`

    @property
    def has_only_fingerprint(self) -> bool:
        return self.id is None and self.fingerprint is not None


class MarkNotHeld(PictureError):
    """Its text ends with the settings that may help."""


KnownFacts = dict[bytes, SourceFacts]  # by the members that share an attempt
_MOST_KNOWN = 8  # each holds planes
_FEW = 8  # pictures. A GPU's round costs the host a millisecond however few it has, so the CPU tries these again.


class _Progress(NamedTuple):
    """Of one copy of a batch, by member."""

    values: IdValues | None
    retries: Retries
    psnrs: dict[int, float]  # of those that hold their marks
    failures: dict[int, PictureError]


class Embedder:
    """It serves any recipient: the label in its settings is only the one that it takes by default."""

    def __init__(self, key: Key, settings: Settings, backend: Backend) -> None:
        self.key = key
        self.settings = settings
        self.backend = backend
        self._attempts = Attempts(key, settings, backend)
        self._binding_for = lru_cache(1024)(partial(settings.binding, key))
        self._floor = PSNR_FLOOR - 20 * math.log10(max(settings.strength, 1))

    def on(self, backend: Backend) -> Embedder:
        return self if backend is self.backend else Embedder(self.key, self.settings, backend)

    def check(self, shape: Shape) -> None:
        if self.settings.small:
            fingerprint.check_size(shape)
        elif self.settings.id:
            check_size(shape)
        if self.settings.payload:
            check_fit(shape, self.settings.payload, self.settings.scheme)

    def is_small(self, shape: Shape) -> bool:
        """Tell whether such a picture gets the fingerprint alone from the start."""
        return self.settings.small and is_small(shape)

    def mark(
        self,
        batch: PictureBatch,
        names: Sequence[str],
        labels: dict[int, str] | None = None,
        known: KnownFacts | None = None,
    ) -> dict[int, Marked | PictureError]:
        """Mark the members that have `labels`, whose shapes have passed `check`. Copies share what is `known`."""
        if labels is None:
            labels = dict.fromkeys(range(len(names)), self.settings.label)
        values = self._id_values(names, [labels.get(member, "") for member in range(len(names))])
        batch.begin_copy()
        progress = _Progress(values, Retries(self.settings, batch), psnrs={}, failures={})
        known = {} if known is None else known
        waiting = self._round(batch, list(labels), progress, known, is_first=True)
        while waiting:
            if self.backend.devices and len(waiting) <= _FEW and (on_cpu := batch.on_cpu(waiting)):
                with on_cpu as rest:
                    embedder = self.on(backends.on_cpu())
                    known = {}
                    while waiting:
                        waiting = embedder._round(rest, waiting, progress, known, is_first=False)
            else:
                waiting = self._round(batch, waiting, progress, known, is_first=False)
        return {**progress.failures, **self._marked(batch, progress, labels)}

    def _round(
        self, batch: PictureBatch, waiting: list[int], progress: _Progress, known: KnownFacts, is_first: bool
    ) -> list[int]:
        """Make one attempt at each. Return those to try again."""
        retries = progress.retries
        again = []
        for part, members in _grouped(batch, np.sort(waiting), retries):
            how_loaded = members.tobytes() + (retries.efforts(members) == LAST_RESORT).tobytes()
            facts = known.get(how_loaded) or SourceFacts()
            if is_first or len(known) < _MOST_KNOWN:
                known[how_loaded] = facts
            result = self._attempts.run(part, members, progress.values, retries, facts, is_first)
            rejected = self._judge(batch, members, progress, result)
            accepted = [position for position in range(len(members)) if position not in rejected]
            psnrs = result.psnrs[accepted].round(2).tolist()
            progress.psnrs.update(zip(members[accepted].tolist(), psnrs, strict=True))
            again += [member for member in members[sorted(rejected)].tolist() if member not in progress.failures]
            # A fainter mark may keep a file near its size. If that does not hold, this one stands.
            again += filter(retries.weaken, part.keep(accepted))
        return again

    def _id_values(self, names: Sequence[str], labels: Sequence[str]) -> IdValues | None:
        if self.settings.id is None:
            return None
        encoded = [name.encode(errors="surrogatepass") for name in names]
        if self.settings.has_fixed_id:
            ids = np.full(len(names), int(self.settings.id, 16), np.uint64)
        else:
            ids = derive_ids(self.key, labels, encoded)
        seeds = fingerprint.seeds(self.key, ids, encoded, labels if self.settings.has_fixed_id else ())
        return IdValues(ids, self._attempts.id_mark.words(ids), seeds)

    def _judge(self, batch: PictureBatch, members: np.ndarray, progress: _Progress, result: Verification) -> set[int]:
        """Return the positions that did not go well. Each moves on to its next attempt, or fails."""
        values, retries, _, failures = progress
        foreign = {at for at, old in result.earlier_ids.items() if values and old != int(values.ids[members[at]])}
        crowded = {position for position in result.crowded if not retries.uses_high_bands[members[position]]}
        too_noisy = set(np.flatnonzero(result.psnrs < self._floor).tolist())
        rejected = foreign.union(crowded, too_noisy, result.id_shortfalls, result.lost)
        for position in rejected:
            member = int(members[position])
            shortfall = result.id_shortfalls.get(position)
            if position in foreign:
                earlier = f"it already carries ID {result.earlier_ids[position]:016x} under this key"
                failures[member] = PictureError(f"{earlier}; mark the original instead", cause=causes.FOREIGN)
            elif position in crowded:
                retries.uses_high_bands[member] = True
            elif retries.advance(member, shortfall, position not in result.lost, position in too_noisy):
                continue
            elif retries.is_alone[member]:
                floor = f"the quality floor of {self._floor:.1f} dB"
                failures[member] = PictureError(f"the fingerprint does not read back within {floor}")
            else:
                failures[member] = self._failure(shortfall is not None, batch.is_lossy(member))
        return rejected

    def _marked(self, batch: PictureBatch, progress: _Progress, labels: dict[int, str]) -> dict[int, Marked]:
        values = progress.values
        ids: list[Any] = values.ids.tolist() if values else [None] * len(batch.shapes)
        for member in np.flatnonzero(progress.retries.is_alone).tolist():
            ids[member] = None
        unlabelled = FINGERPRINT_VERSION if values and self.settings.fingerprint else None
        labelled = fingerprint.LABELLED_VERSION if unlabelled and self.settings.has_fixed_id else unlabelled
        return {
            member: Marked(
                ids[member],
                psnr,
                math.prod(batch.shapes[member]),
                batch.encoded.get(member, b""),
                labelled if labels[member] else unlabelled,
                member in batch.with_changed_alpha,
                self._binding_for(labels[member]),
            )
            for member, psnr in progress.psnrs.items()
        }

    def _failure(self, is_id_lost: bool, lossy: bool) -> MarkNotHeld:
        mark = "ID" if is_id_lost or not self.settings.payload else "message"
        remedies = {
            "a higher --quality": lossy and self.settings.quality != 100,
            "--format png": lossy,
            "a shorter message": mark == "message",
            "a higher --strength": self.settings.strength < MOST_STRENGTH,
        }
        advice = " or ".join(remedy for remedy, may_help in remedies.items() if may_help) or "a larger picture"
        return MarkNotHeld(
            f"the {mark} does not read back within the quality floor of {self._floor:.1f} dB; try {advice}"
        )


def _grouped(batch: PictureBatch, members: np.ndarray, retries: Retries) -> list[tuple[PictureBatch, np.ndarray]]:
    """Return the members that can share an attempt."""
    groups = []
    for part, own in batch.parts(members, retries.efforts(members)):
        is_alone = retries.is_alone[own]
        groups += [(part, group) for group in (own[~is_alone], own[is_alone]) if len(group)]
    return groups
