"""What a verdict must say besides names, and as much of it as one who is named may see."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from gpuwm.keys import Key
from gpuwm.tracing.suspects import Holder
from gpuwm.tracing.verdict import Recipient, TracedPicture, Verdict

PUBLIC_KEY = "These marks were made with the public key, so anyone can forge them."
_MOST_RESPELT = 1000  # suspects


@dataclass
class Observations:
    marked_sources: set[str] = field(default_factory=set)
    originals_leaked: set[int] = field(default_factory=set)
    shows_fingerprint: bool = False


def warnings_about(holder: Holder, by_id_alone: bool) -> Iterator[str]:
    if by_id_alone:
        yield f"{holder.shown} is named by an ID alone, which can be forged: an ID can be moved from another picture."
    if holder.is_shared:
        yield f"{holder.shown}: their copies carry the same marks, so the leak comes from one of these holders."
    if not holder.is_vouched_for:
        yield (
            f"Only the records tie ID {holder.fixed_id:016x} to {holder.shown}, and the key cannot vouch for that "
            "record. Rely on it only if it never left your hands, and if nobody else got that ID."
        )


def why_nobody(
    key: Key, holders: Sequence[Holder], pictures: Sequence[TracedPicture], clues: Observations
) -> list[str]:
    matched = [each for each in pictures if each.source is not None]
    with_id = [each for each in pictures if each.id]
    if clues.marked_sources:
        return [f"The source is itself marked: {min(clues.marked_sources)} has an ID. Give the originals as --source."]
    if any(each.needs for each in pictures):
        return ["The records know the ID, but its original is not in --source. Add that of the release with --source."]
    if not matched:
        has_ids = " Some leaks have an ID under this key, which 'gpuwm extract --records' looks up." if with_id else ""
        return [f"Check that --source holds the originals of these pictures.{has_ids}"]
    if any(each.disagreement for each in matched):
        return ["IDs and fingerprints disagree, as they do when an ID was moved. Add suspects, or more of the leak."]
    if with_id := [each for each in matched if each.id]:
        return [_about_an_id(key, holders, with_id[0])]
    if clues.shows_fingerprint:
        return ["The leak shows a fingerprint under this key, but not clearly a suspect's. Add suspects, or pictures."]
    if len(clues.originals_leaked) == len(matched):
        return ["The leaked pictures are the originals themselves, with no mark. Ask who had those."]
    return [
        "The leak shows no ID and no fingerprint under this key. Either its copy was made with another key, or from "
        "pictures under other names, or too little of the marks is left. Try your other keys, or more pictures."
    ]


def _about_an_id(key: Key, holders: Sequence[Holder], picture: TracedPicture) -> str:
    name = (picture.source or "") if picture.marked_as is None else picture.marked_as
    start = f"{picture.path} has ID {picture.id} under this key"
    if any(f"{holder.id_for(key, name):016x}" == picture.id for holder in holders):
        return f"{start}, which is a suspect's. An ID can be forged, and the fingerprint is too faint; add pictures."
    for holder in holders[:_MOST_RESPELT]:
        for label in _respellings(holder.label):
            if f"{Holder(label).id_for(key, name):016x}" == picture.id:
                return f"{start}, which is that of the label {label!r}, not {holder.label!r}. Try that label."
    return f"{start}, but it is no suspect's. Check the labels' spelling, or give every copy's --records."


def _respellings(label: str) -> list[str]:
    plain = " ".join(label.split())
    cases = (plain, plain.lower(), plain.upper(), plain.title(), plain.capitalize())
    return list(dict.fromkeys(unicodedata.normalize(form, each) for each in cases for form in ("NFC", "NFD")))


_ANOTHER = "another copy"


def redacted(verdict: Verdict, recipient: Recipient) -> Verdict:
    """Leaked pictures go by number and digest, since their paths may name others."""
    label = recipient.label
    is_shared = any("one of these holders" in each for each in recipient.warnings)
    shown = "one of several holders who got the same marks" if is_shared else label
    warnings = [each.replace(label, shown) for each in recipient.warnings]
    pictures = []
    previews = {}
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
        inputs={name: verdict.inputs[name] for name in ("date", "gpuwm", "key", "suspects", "examined", "matched")},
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
        url=picture.url if is_only_theirs else None,
        seen=picture.seen,
        handovers=[each for each in picture.handovers if each.label == label],
    )
