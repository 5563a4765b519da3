"""A verdict as one who is named may see it. It is built up from what is theirs, so that nothing else can slip in."""

from __future__ import annotations

from dataclasses import replace

from gpuwm.tracing.explanation import PUBLIC_KEY
from gpuwm.tracing.verdict import Recipient, TracedPicture, Verdict

_ANOTHER = "another copy"


def redacted(verdict: Verdict, recipient: Recipient) -> Verdict:
    """Leaked pictures go by number and digest, since their paths may name others."""
    label = recipient.label
    is_shared = any("one of these holders" in each for each in recipient.warnings)
    shown = "one of several holders who got the same marks" if is_shared else label
    warnings = [each.replace(label, shown) for each in recipient.warnings]
    pictures, previews = [], {}
    for number, picture in enumerate(verdict.pictures, 1):
        if picture.source is None or (picture.labels and label not in picture.labels):
            continue
        pictures.append(own := _own_part(picture, f"leaked picture {number}", label, shown))
        if picture.path in verdict.previews:
            previews[own.path] = verdict.previews[picture.path]
    others = ["The leak also holds material from other copies, which is left out here."] * (len(verdict.named) > 1)
    return Verdict(
        recipients=[replace(recipient, label=shown, warnings=warnings)],
        pictures=pictures,
        threshold=verdict.threshold,
        originals=verdict.originals,
        previews=previews,
        warnings=[PUBLIC_KEY] * (PUBLIC_KEY in verdict.warnings) + warnings + others,
        inputs={name: verdict.inputs[name] for name in ("date", "gpuwm", "key", "suspects")},
    )


def _own_part(picture: TracedPicture, path: str, label: str, shown: str) -> TracedPicture:
    """What speaks for them stays, without the other's name."""
    is_only_theirs = picture.labels == [label] and not picture.disagreement
    doubt = f"it also shows the marks of {_ANOTHER}" if picture.disagreement or len(picture.labels) > 1 else None
    return TracedPicture(
        path=path,
        source=picture.source,
        labels=[shown] if picture.labels else [],
        id=picture.id if is_only_theirs else None,
        disagreement=doubt,
        sha256=picture.sha256,
        marked_as=picture.marked_as,
        parts={part: shown if whose == label else _ANOTHER for part, whose in picture.parts.items()},
        source_sha256=picture.source_sha256,
        handovers=[each for each in picture.handovers if each.label == label],
    )
