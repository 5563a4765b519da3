"""Tracing leaked pictures to the holders of copies."""

from __future__ import annotations

import dataclasses
import datetime
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from gpuwm import __version__
from gpuwm.api import Watermarker, parts_of
from gpuwm.datasets.container_kinds import has_container_name
from gpuwm.datasets.labels import as_labels
from gpuwm.datasets.records.lookup import first_of
from gpuwm.datasets.stores.locations import Location, Source, open_source, several
from gpuwm.errors import GpuwmError, require
from gpuwm.execution.run import Runner, Watcher, listing_errors_explained
from gpuwm.execution.worker import not_searched
from gpuwm.jobs.extract import open_lookup
from gpuwm.tracing.suspects import holders_by_key
from gpuwm.tracing.verdict import Verdict, merged

_FEW_LEAKS = 300  # a thorough look at so many takes about ten seconds on two cores
_USUAL_BYTES = 100_000  # of a picture in a container


def trace_leaks(
    leaks: Location | bytes | Sequence[Location | bytes],
    source: Location | Sequence[Location],
    marker: Watermarker | Sequence[Watermarker],
    *,
    labels: str | Sequence[str] = (),
    manifests: Location | Sequence[Location] = (),
    index: str | os.PathLike[str] | None = None,
    previews: bool = False,
    thorough: bool = False,
    workers: int | None = None,
    ray: str | None = None,
    progress: Watcher = False,
) -> Verdict:
    """Say whose copies of a dataset some leaked pictures came from.

    Args:
        leaks: Pictures, containers, folders or fsspec URLs, under any names; or the bytes of such files.
        source: The originals, best as they were given to `embed_dataset`; or a list, such as one for each release.
        marker: Gives the key and the backend; or a list, with one for each key.
        labels: Recipients to suspect.
        manifests: Copies or records. All whom they record are suspected too.
        index: The file that keeps the index of `source`; by default, one in the user's cache.
        previews: Keep small JPEGs of leaks and originals in the verdict.
        thorough: Look as hard at each of many leaks as at each of a few, which takes ten times as long.
        workers, ray, progress: As for `embed_dataset`.

    Returns:
        A verdict, which is true if someone is named.

    Raises:
        GpuwmError: There is no suspect, no leaked picture or no original, or the `trace` extra is missing.
    """
    for module in ("cv2", "faiss"):
        require(module, "trace", "tracing")
    from gpuwm.jobs.trace.search import History, Originals, Search
    from gpuwm.tracing.case import Case
    from gpuwm.tracing.spellings import Speller

    markers = [parts_of(each) for each in ([marker] if isinstance(marker, Watermarker) else marker)]
    sources = [open_source(each) for each in several(source)]
    if not markers or not sources:
        raise GpuwmError("give at least one source and one marker")
    keys = list({key.fingerprint: key for key, _, _ in markers}.values())
    lookup = open_lookup(manifests, keys)
    suspects = holders_by_key(keys, as_labels(labels), lookup)
    history = History(lookup)
    runner = Runner(markers[0][2], workers, ray, progress)
    verdicts = []
    folders = [(each.store.shown, each.store.locate("")) for each in sources]
    with _opened(leaks) as opened, listing_errors_explained(), closing(Originals(sources, index, runner)) as originals:
        thorough = thorough or _are_few(opened)
        for key, holders in suspects:
            with closing(Case(key, holders, Speller(key, holders, folders, len(suspects)), len(suspects))) as case:
                (search := Search(case, originals, history, runner, previews)).run(opened, thorough)
                passed_over = not_searched(search.passed_over) if search.passed_over else ""
                if not case.pictures:
                    shown = ", ".join(
                        each.store.show(each.single.name) if each.single else each.store.shown for each in opened
                    )
                    raise GpuwmError(f"{shown}: no pictures there. {passed_over}".rstrip(". "))
                count = sum(map(len, originals.indexes)) if originals.is_indexed else len(search.compared)
                verdicts.append(dataclasses.replace(case.verdict(count), previews=search.previews()))
    history.add_handovers(verdict := merged(verdicts))
    foreign = lookup.made_with_another_key(keys) if lookup else []
    notes = (
        [f"{first_of(foreign)}: the records were made with another key, so they gave no suspects."] if foreign else []
    )
    inputs = {
        "date": datetime.datetime.now(datetime.timezone.utc).isoformat(timespec="seconds"),
        "gpuwm": __version__,
        "key": ", ".join(key.fingerprint for key in keys),
        "source": originals.shown(),
        "manifests": lookup.shown if lookup else [],
        "suspects": len(verdict.recipients),
        "examined": len(verdict.pictures),
        "matched": sum(each.source is not None for each in verdict.pictures),
        "thorough": thorough,
    }
    return dataclasses.replace(
        verdict, warnings=[*verdict.warnings, *notes, *filter(None, [passed_over])], inputs=inputs
    )


@contextmanager
def _opened(leaks: Location | bytes | Sequence[Location | bytes]) -> Iterator[list[Source]]:
    """Workers read files, so bytes wait in a folder, each under its place in the list."""
    listed = [leaks] if isinstance(leaks, str | bytes | os.PathLike) else list(leaks)
    with tempfile.TemporaryDirectory(prefix="gpuwm-leaks-") as folder:
        locations = [each for each in listed if not isinstance(each, bytes)]
        for number, each in enumerate(listed):
            if isinstance(each, bytes):
                Path(folder, str(number)).write_bytes(each)
        yield [open_source(each) for each in locations + [folder] * (len(locations) < len(listed))]


def _are_few(leaks: Sequence[Source]) -> bool:
    count = 0
    for entry in (entry for source in leaks for entry in source.entries()):
        count += 1 + has_container_name(entry.name) * entry.size // _USUAL_BYTES
        if count > _FEW_LEAKS:
            return False
    return True
