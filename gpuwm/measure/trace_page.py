"""A verdict for people: a few lines for the terminal, and a page for someone who is no engineer."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator

from PIL import Image

from gpuwm.datasets.records.deliveries import Delivery
from gpuwm.measure.page import Page, bars
from gpuwm.tracing.verdict import Recipient, TracedPicture, Verdict

_MOST_LINES, _MOST_BARS, _MOST_PAIRS, _MOST_ROWS = 5, 15, 12, 500


def in_words(verdict: Verdict) -> list[str]:
    lines = [*_headline(verdict), _extent(verdict)]
    remarks = [f"{each.path}: {_remark(each)}" for each in verdict.pictures if _remark(each) and not each.parts]
    more = [f"... and {len(remarks) - _MOST_LINES:,} more such; see --json"] * (len(remarks) > _MOST_LINES)
    return lines + remarks[:_MOST_LINES] + more


def page_of(verdict: Verdict, command: str | None) -> Page:
    """A redacted verdict has no command."""
    title = f"Traced to {' and '.join(verdict.named)}" if verdict else "Nobody is named"
    page = Page("Made from several copies" if any(each.parts for each in verdict.pictures) else title)
    conflicts = [
        f"Conflict in {each.path}: {_remark(each)}."
        for each in verdict.pictures
        if each.disagreement and not each.parts
    ]
    page.say(*_headline(verdict), *conflicts[:_MOST_LINES], _extent(verdict))
    shown = verdict.recipients[: max(_MOST_BARS, len(verdict.named) + 3)]
    rest = len(verdict.recipients) - len(shown)
    page.section(
        "The suspects",
        "Each suspect's copy has a faint pattern of its own. The score says how much of that pattern the leaked "
        "pictures show. Chance alone gives scores near 0 to 4. Someone is named only past the dashed line, which "
        "chance takes any innocent suspect over in less than one investigation in a billion."
        + (f" The {rest:,} suspects with the lowest scores are left out." if rest else ""),
    )
    page.chart(bars({each.label: each.score for each in shown}, "", line=verdict.threshold))
    page.table(
        ["suspect", "score", "named"], [(each.label, each.score, "yes" if each.named else "no") for each in shown]
    )
    page.section(
        "What this does not prove",
        "It shows that material from a copy is in the leak, and not who put it there. A copy can be stolen or passed "
        "on, and whoever could get a holder's pictures, even small published ones, could have mixed them in. "
        "Whoever has the key can make anybody's copy, so it proves nothing against the key's owner. "
        "Someone who is not named is not cleared, since the pictures may have lost too much.",
    )
    telling = sorted(verdict.pictures, key=lambda each: (not each.disagreement, not each.labels))
    if pairs := [each for each in telling if all(verdict.previews.get(each.path, (b"",)))][:_MOST_PAIRS]:
        page.section("Leaks beside their originals")
    for each in pairs:
        leak, original = (Image.open(io.BytesIO(data)) for data in verdict.previews[each.path])
        says = f"names {' and '.join(each.labels)}" if each.labels else "names nobody by itself"
        caption = f"Leaked: {each.path} {says}" + (f"; {_remark(each)}" if _remark(each) else "")
        page.figures((leak, caption), (original, f"Original: {each.source}"), lossless=False)
    page.section("All leaked pictures" if len(telling) <= _MOST_ROWS else f"{_MOST_ROWS} of the leaked pictures")
    rows = [(each.path, each.source or "none found", ", ".join(each.labels), _remark(each)) for each in telling]
    page.table(["leak", "original", "names by itself", "remark"], rows[:_MOST_ROWS])
    if crawled := [
        (each.path if not command else each.source or "", each.url or "", each.seen) for each in telling if each.seen
    ]:
        page.section("Where they were seen", "As the web archive that was searched states it.")
        page.table(["picture", "address", "time"], crawled[:_MOST_ROWS])
    delivered = [
        (
            each.source,
            each.label,
            each.release or "none recorded",
            each.date or "not recorded",
            each.file,
            _how(each),
            each.sha256 or "not known",
        )
        for each in dict.fromkeys(each for picture in telling for each in picture.handovers)
    ]
    if delivered:
        page.section("How they were delivered")
        page.table(
            ["original", "recipient", "release", "date", "file", "how", "SHA-256 of that file"], delivered[:_MOST_ROWS]
        )
    page.section(
        "The method",
        "Before a copy goes out, each picture in it gets a faint pattern, which a secret key makes different for each "
        "recipient and each picture. A leaked picture is laid exactly over its original, "
        "and the original is taken away. "
        "What is left is compared with the pattern of each suspect. To anyone who lacks the key, "
        "each sign in a pattern is "
        "like the toss of a coin, so the odds of a high score by chance can be worked out, whatever the pictures show. "
        "Anyone with the key, the originals and the leaked files can repeat this, and will get the same scores.",
    )
    page.section("How this report was made", "report.json, beside this page, has all of it in full.")
    inputs = verdict.inputs
    record = {
        "date": inputs["date"],
        "version of gpuwm": inputs["gpuwm"],
        "public digest of the key": inputs["key"],
    }
    if command:
        record |= {
            "source": inputs["source"],
            "records": ", ".join(inputs["manifests"]) or "none",
            "command": command,
        }
    page.table(["what", "value"], record.items())
    digests = [(each.path, each.sha256, each.source_sha256 or "") for each in telling[:_MOST_ROWS]]
    page.table(["leak", "SHA-256", "SHA-256 of its original"], digests)
    return page


def _how(delivery: Delivery) -> str:
    if delivery.grant is None:
        return "a stored copy"
    return f"{_counted(delivery.downloads, 'download')} under grant {delivery.grant}" + (
        "" if delivery.is_whole else ", of parts of it"
    )


def _headline(verdict: Verdict) -> list[str]:
    mixed = [f"{each.path}: {each.disagreement}." for each in verdict.pictures if each.parts]
    lines = [
        *([_mixture(verdict)] if mixed else []),
        *mixed[:_MOST_LINES],
        *_findings(verdict),
        *verdict.reasons,
        *(f"Warning: {each}" for each in verdict.warnings),
    ]
    if respelt := [each for each in verdict.pictures if each.marked_as is not None]:
        lines.append(
            f"The marks of {_counted(len(respelt), 'picture')} come from another name than the source's, "
            f"such as {respelt[0].marked_as!r} for {respelt[0].source!r}."
        )
    return lines


def _mixture(verdict: Verdict) -> str:
    holders = (holder for each in verdict.pictures for holder in each.parts.values())
    copies = list(dict.fromkeys([*verdict.named, *holders]))
    count = "two" if len(copies) == 2 else "several"
    return f"The leak holds material from {count} copies: {', '.join(copies)}. Any of their holders may have mixed it."


def _findings(verdict: Verdict) -> list[str]:
    if verdict:
        is_mixed = any(each.parts for each in verdict.pictures)
        return [_finding(each, verdict.threshold, is_mixed) for each in verdict.recipients if each.named]
    if not any(each.source for each in verdict.pictures):
        return ["Nobody is named: no leaked picture was matched to an original."]
    highest = verdict.recipients[0].score
    return [f"Nobody is named: the highest score is {highest:.1f}, and {verdict.threshold:.1f} is needed."]


def _finding(recipient: Recipient, threshold: float, is_mixed: bool) -> str:
    basis = "its fingerprint" if recipient.evidence == "fingerprint" else "its ID alone (the copy shows no fingerprint)"
    exponent = min(math.floor(-math.log10(recipient.bound)), 30)
    alone = f" {_counted(recipient.pictures, 'picture')} would be enough alone." if recipient.pictures else ""
    return (
        f"{'Part of the' if is_mixed else 'The'} leak comes from the copy of {recipient.label}, by {basis}: "
        f"a score of {recipient.score:.1f}, where "
        f"{threshold:.1f} is needed. The odds of that by chance are under 1 in 10^{exponent}."
        + alone.replace("pictures would", "pictures would each")
    )


def _extent(verdict: Verdict) -> str:
    inputs = verdict.inputs
    text = (
        f"Matched {inputs['matched']:,} of {_counted(inputs['examined'], 'leaked picture')} among "
        f"{_counted(verdict.originals, 'original')}, and scored {_counted(inputs['suspects'], 'suspect')}."
    )
    if len(verdict.pictures) < inputs["examined"]:
        text += f" This page shows the {len(verdict.pictures):,} that may concern this recipient."
    return (
        text if inputs.get("thorough", True) else f"{text} Each got a quick look; --thorough finds fainter likenesses."
    )


def _remark(picture: TracedPicture) -> str:
    if picture.error:
        return f"it cannot be read: {picture.error.removeprefix('it cannot be read: ')}"
    if picture.needs:
        return f"its ID leads to an original that is needed: {'; or '.join(_needed(picture.needs))}"
    if picture.parts:
        return picture.disagreement or ""
    return f"{picture.disagreement}, so that ID does not count" if picture.disagreement else ""


def _needed(handovers: list[Delivery]) -> Iterator[str]:
    releases: dict[tuple[str, str | None], list[str]] = {}
    for each in handovers:
        releases.setdefault((each.source, each.source_sha256), []).extend(filter(None, [each.release]))
    for (source, sha256), names in releases.items():
        when = f"of release {' or '.join(dict.fromkeys(names))}" if names else "as it was when it was marked"
        yield f"{source} {when}" + (f", with SHA-256 {sha256}" if sha256 else "")


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
