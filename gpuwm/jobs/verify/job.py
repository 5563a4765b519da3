"""Is this all of a copy, and only its recipient's?"""

from __future__ import annotations

import dataclasses
import itertools
import posixpath
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from typing import NamedTuple

from gpuwm.api import Watermarker, parts_of
from gpuwm.datasets.container_kinds import has_container_name
from gpuwm.datasets.database import as_text
from gpuwm.datasets.records.files import SUFFIX
from gpuwm.datasets.records.lookup import Lookup, first_of
from gpuwm.datasets.records.manifest import Manifest, manifest_of
from gpuwm.datasets.records.releases import Releases
from gpuwm.datasets.shares import Share
from gpuwm.datasets.stores.locations import Location, Source, open_source, open_store
from gpuwm.datasets.stores.store import STATE, Store
from gpuwm.errors import GpuwmError, GpuwmWarning
from gpuwm.execution.plan import Plan
from gpuwm.execution.run import Watcher, listing_errors_explained, open_pool, run_plan
from gpuwm.jobs.verify.check import (
    EXTRA,
    NO_RECORDS,
    RECORDS,
    Check,
    ContentsWorker,
    Difference,
    DigestWorker,
    VerifyJob,
)
from gpuwm.jobs.verify.packed import PackedCopy

_SAMPLED_NAMES = 200  # that tell in which folder of an archive the copy lies


@dataclasses.dataclass(frozen=True, kw_only=True)
class CopyCheck:
    """It is true if all is as recorded."""

    label: str
    files: int  # that are recorded, in this share
    differences: list[Difference]
    finished: bool | None  # whether the job that wrote it ran to its end; None if the manifest is too old to say
    unmarked: int  # pictures and other files that the job reported as not marked
    unchecked: list[str]  # what could not be checked, in words
    release: str | None = None  # that it was checked against
    left_over: int = 0  # recorded files whose sources were gone when the job last ran

    def __bool__(self) -> bool:
        return not self.differences and self.finished is not False


def verify_copy(
    copy: Location,
    marker: Watermarker | Sequence[Watermarker] | None = None,
    *,
    manifest: Location | None = None,
    release: str | None = None,
    deep: bool = False,
    workers: int | None = None,
    shard: str | tuple[int, int] | None = None,
    ray: str | None = None,
    progress: Watcher = False,
) -> CopyCheck:
    """Compare a copy with its manifest.

    Args:
        copy: What `embed_dataset` wrote, wherever it lies now; also packed into one tar or zip.
        marker: Gives the key, to tell whose ID a foreign picture has, and the backend. Of several, the copy's is used.
        manifest: The folder of the records, if they do not lie beside the copy.
        release: Compare with this release, and not with the latest state.
        deep: Also read every ID back.
        workers, shard, ray, progress: As for `embed_dataset`.

    Returns:
        Each file or member that is missing, changed or extra, and what could not be checked.

    Raises:
        GpuwmError: The copy or its manifest is missing or damaged, `deep` lacks the key, or a store failed.
    """
    records = None if manifest is None else open_store(manifest)
    return _verify(open_source(copy), records, _Asked(marker, release, deep, workers, shard, ray, progress))


class _Asked(NamedTuple):
    marker: Watermarker | Sequence[Watermarker] | None
    release: str | None
    deep: bool
    workers: int | None
    shard: str | tuple[int, int] | None
    ray: str | None
    progress: Watcher


def _verify(opened: Source, manifest: Store | None, asked: _Asked) -> CopyCheck:
    marker, release, deep, workers, shard, ray, progress = asked
    share = Share.parse(shard)
    with_records: set[str] = set()
    with tempfile.TemporaryDirectory(prefix="gpuwm-") as scratch, listing_errors_explained():
        records, packed = _records_and_archive(opened, manifest, release, scratch)
        settings = records.settings()
        markers = list(map(parts_of, [marker] if isinstance(marker, Watermarker) else marker or ()))
        key = next((each for each, _, _ in markers if each.fingerprint == settings.get("key")), None)
        if deep and key is None:
            raise GpuwmError(f"{records.store.shown}: its IDs can be read only with the key that it was made with")
        job = VerifyJob(packed.unpacked if packed else opened.store, key)
        listed = packed.entries() if packed else opened.entries(with_state=with_records)
        entries = (entry for entry in listed if not entry.is_empty_folder and share.has(entry.name))
        with closing(Plan(entries)) as plan:
            check = Check(plan, records, release, share, opened.single.name if opened.single and not packed else None)
            if packed:
                for name, sha256 in plan.database.execute("SELECT name, stamp FROM files WHERE todo"):
                    check.compare_file(as_text(name), sha256, "")
            else:
                with open_pool("numpy", workers, ray) as pool:
                    for digest in itertools.chain.from_iterable(
                        run_plan(pool, plan, DigestWorker, job, progress, False)
                    ):
                        check.compare_file(*digest)
            if check.choose_files_to_open(all_of_them=deep):
                if packed:
                    packed.unpack(plan)
                with open_pool(markers[0][2] if markers else "auto", workers, None if packed else ray) as pool:
                    for contents in run_plan(pool, plan, ContentsWorker, job, progress, ordered=False):
                        for name, seen in contents.items():
                            check.compare_contents(name, seen, deep)
        strays = (
            _strays_in_archive(packed, manifest is None) if packed else _stray_records(opened, with_records, records)
        )
        differences = _with_holders(sorted([*check.differences.values(), *strays], key=lambda each: each.path), records)
        return _result(check, differences, records, release, has_key=key is not None)


def verify_copies(
    parent: Location,
    marker: Watermarker | Sequence[Watermarker] | None = None,
    *,
    manifest: Location | None = None,
    release: str | None = None,
    deep: bool = False,
    workers: int | None = None,
    shard: str | tuple[int, int] | None = None,
    ray: str | None = None,
    progress: Watcher = False,
) -> dict[str, CopyCheck]:
    """Do `verify_copy` for each folder of what `embed_copies` wrote. `manifest` has a folder for each too.

    Returns:
        The check of each copy, by its folder. A folder that has no records, or not that release, differs as a whole.
    """
    store = open_store(parent)
    holder = None if manifest is None else open_store(manifest)
    recorded = _copies_in(holder or store)
    if not recorded:
        raise _no_manifest(holder or store)
    of_records = {STATE, *(name + SUFFIX for name in recorded)}
    folders = [name for name in store.children() if name not in of_records]
    folders = [name for name in folders if not holder or store.locate(name) != holder.locate("")]
    if absent := [name for name in recorded if name not in folders]:
        text = f"{store.show(first_of(absent))}: recorded, but not there, and so not checked"
        warnings.warn(text, GpuwmWarning, stacklevel=2)
    checks = {}
    asked = _Asked(marker, release, deep, workers, shard, ray, progress)
    for name in folders:
        if name in recorded and (release is None or release in (each.name for each in Releases(recorded[name]).all)):
            checks[name] = _verify(Source(store.child(name)), holder and holder.child(name), asked)
        else:
            whole = [Difference(".", NO_RECORDS)]
            checks[name] = CopyCheck(label=name, files=0, differences=whole, finished=None, unmarked=0, unchecked=[])
    if not checks:
        raise GpuwmError(f"{store.shown}: no copies there")
    return checks


def is_parent_of_copies(copy: Location, manifest: Location | None) -> bool:
    opened = open_source(copy)
    holder = None if manifest is None else open_store(manifest)
    if opened.single or opened.pattern or _manifest_of(opened, holder):
        return False
    return not _copies_in(holder or opened.store).keys().isdisjoint(opened.store.children())


def _copies_in(parent: Store) -> dict[str, Manifest]:
    stores = [each for each in (parent, parent.sibling(SUFFIX)) if each and each.is_folder()]
    folders = sorted({name.removesuffix(SUFFIX) for store in stores for name in store.children()})
    return {name: manifest for name in folders if (manifest := manifest_of(parent.child(name)))}


def _result(
    check: Check, differences: list[Difference], records: Manifest, release: str | None, has_key: bool
) -> CopyCheck:
    unchecked = []
    if check.without_digest:
        unchecked.append(
            f"{check.without_digest:,} files were recorded without a digest: only their sizes and their marked "
            "pictures were checked"
        )
    is_too_old = check.files and check.without_digest == check.files
    finished = release is not None or records.is_finished() or (None if is_too_old else False)
    if finished is None:
        unchecked.append("the records are too old to say whether their job was finished")
    if differences and not has_key:
        unchecked.append("IDs were not read, since that takes the key that the copy was made with")
    return CopyCheck(
        label=records.settings().get("label") or "",
        files=check.files,
        differences=differences,
        finished=finished,
        unmarked=check.unmarked,
        unchecked=unchecked,
        release=release,
        left_over=0 if release else records.left_over(),
    )


def _records_and_archive(
    copy: Source, location: Store | None, release: str | None, scratch: str
) -> tuple[Manifest, PackedCopy | None]:
    """An archive that the records do not know as a file of the copy is taken for the whole copy."""
    records = _manifest_of(copy, location)
    single = copy.single
    if single and has_container_name(single.name) and not (records and single.name in _names(records, release)):
        packed = PackedCopy(copy.store, single, scratch)
        if location is None and (folder := min(packed.with_records, key=len, default=None)) is not None:
            records = Manifest(packed.unpacked, posixpath.join(folder, STATE))
        if records and records.exists():
            names = list(itertools.islice(_names(records, release), _SAMPLED_NAMES))
            packed.folder = max(packed.folders(), key=lambda folder: packed.count_of(folder, names))
            return records, packed
    if records is None or not records.exists():
        raise _no_manifest(location or copy.store)
    return records, None


def _names(records: Manifest, release: str | None) -> Iterator[str]:
    if release is not None:
        releases = Releases(records)
        return (file.path for file in releases.files(releases.named(release)))
    return (record.written or record.name for record in records.sources())


def _manifest_of(copy: Source, given: Store | None) -> Manifest | None:
    """`given` may also be the parent of several recipients' records, if the copy is still named for its label."""
    single = copy.single.name if copy.single else None
    stem = single.partition(".")[0] if single else ""
    if given is None:
        stores = [copy.store, *([copy.store.child(stem)] if stem else [])]  # out.tar was packed from out
    else:
        stores = [given, *(given.child(label) for label in (copy.store.split()[1], stem) if label)]
    found = (manifest_of(store, name) for store in stores for name in dict.fromkeys([single, None]))
    return next(filter(None, found), None)


def _no_manifest(store: Store) -> GpuwmError:
    return GpuwmError(f"{store.shown or '.'}: no records there; give a copy, and --records if its records lie apart")


def _stray_records(copy: Source, folders: set[str], own: Manifest) -> Iterable[Difference]:
    """Only a copy's own records may lie in it, and only where they are the ones in use."""
    if "" in folders:
        left = (entry.name for entry in copy.store.walk(STATE, with_state=folders) if entry.size)
        has_records = [name for name in left if not name.startswith(f"{STATE}/unfinished/")]
        if not has_records or own.store.locate("") == copy.store.locate(""):
            folders.discard("")
    return [Difference(posixpath.join(folder, STATE), RECORDS) for folder in folders]


def _strays_in_archive(packed: PackedCopy, uses_own_records: bool) -> Iterable[Difference]:
    paths = {packed.in_copy(posixpath.join(folder, STATE)) for folder in packed.with_records}
    twice = [Difference(packed.in_copy(name), EXTRA) for name in packed.repeated]
    return twice + [Difference(path, RECORDS) for path in paths if not (uses_own_records and path == STATE)]


def _with_holders(differences: list[Difference], manifest: Manifest) -> list[Difference]:
    """Look each foreign ID up in the manifest, and in those that lie beside it."""
    ids = {each.id for each in differences if each.id}
    origins = {}
    if ids:
        with suppress(GpuwmError):  # the ID is still told
            origins = Lookup(list(_with_neighbours(manifest))).find(ids)
    return [each._replace(label=origins[each.id].label) if each.id in origins else each for each in differences]


def _with_neighbours(manifest: Manifest) -> Iterator[str]:
    yield manifest.store.show(STATE)
    parent, own = manifest.store.split()
    yield from (each.store.show(STATE) for name, each in _copies_in(parent).items() if name != own)
