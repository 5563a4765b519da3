"""What a trace found."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from gpuwm.datasets.records.deliveries import Delivery

VERSION = 1


@dataclass(frozen=True)
class Recipient:
    label: str
    named: bool
    score: float  # in standard deviations; named above the verdict's threshold
    bound: float  # on the chance that any innocent suspect of this run scores so high
    evidence: str | None  # of one who is named: "fingerprint", or "id" for a copy that has none
    pictures: int  # that name this recipient by themselves
    warnings: list[str] = field(default_factory=list)  # those of the verdict's that are about this recipient


@dataclass
class TracedPicture:
    path: str
    source: str | None = None  # its original's name within the source
    labels: list[str] = field(default_factory=list)  # whom it names by itself
    id: str | None = None  # as read blind
    disagreement: str | None = None  # between its ID and the other evidence
    error: str | None = None
    sha256: str | None = None
    marked_as: str | None = None  # the name that its marks come from, if that is not `source`
    other_ids: list[str] = field(default_factory=list)  # in parts of it, and in its full-size detail
    parts: dict[str, str] = field(default_factory=dict)  # whose each is, if it was made from several copies
    source_sha256: str | None = None
    url: str | None = None  # where a web archive has it from
    seen: str | None = None  # and when
    handovers: list[Delivery] = field(default_factory=list)  # of its original, to those who are named
    needs: list[Delivery] = field(default_factory=list)  # originals that had its ID's name, and that no source has


@dataclass(frozen=True)
class Verdict:
    """True exactly when someone is named."""

    recipients: list[Recipient]  # the highest score first
    pictures: list[TracedPicture]
    threshold: float
    originals: int
    previews: dict[str, tuple[bytes, bytes]] = field(default_factory=dict, repr=False)  # by path: leak and original
    warnings: list[str] = field(default_factory=list)  # where the verdict is weaker than its scores
    reasons: list[str] = field(default_factory=list)  # why nobody is named, and what to try
    inputs: dict[str, Any] = field(default_factory=dict, compare=False)  # date, version, key, source and manifests

    @property
    def named(self) -> list[str]:
        return [each.label for each in self.recipients if each.named]

    def __bool__(self) -> bool:
        return bool(self.named)

    def as_json(self) -> dict[str, Any]:
        """Return the object that `gpuwm trace --json` prints."""
        lists = {name: [asdict(each) for each in getattr(self, name)] for name in ("recipients", "pictures")}
        return {
            "version": VERSION,
            "threshold": self.threshold,
            "originals": self.originals,
            **lists,
            "warnings": self.warnings,
            "reasons": self.reasons,
            "inputs": self.inputs,
        }


def merged(verdicts: Sequence[Verdict]) -> Verdict:
    """Each is about the same pictures, under another key."""

    def worth(picture: TracedPicture) -> tuple[bool, ...]:
        return bool(picture.labels), bool(picture.id), picture.source is not None

    best = max(verdicts, key=lambda each: (bool(each), *map(sum, zip(*map(worth, each.pictures), strict=True))))
    recipients: dict[str, Recipient] = {}
    for recipient in sorted((each for verdict in verdicts for each in verdict.recipients), key=lambda r: r.bound):
        recipients.setdefault(recipient.label, recipient)
    pictures = [
        replace(max(views, key=worth), labels=sorted({label for view in views for label in view.labels}))
        for views in zip(*(each.pictures for each in verdicts), strict=True)
    ]
    return replace(
        best,
        recipients=sorted(recipients.values(), key=lambda each: (not each.named, -each.score)),
        pictures=pictures,
        previews={path: pair for each in verdicts for path, pair in each.previews.items()},
        warnings=list(dict.fromkeys(text for each in verdicts for text in each.warnings)),
    )
