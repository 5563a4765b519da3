"""Keeping one recipient's copy from holding another's, or from lying in one."""

from __future__ import annotations

import itertools
import posixpath
from collections.abc import Iterator
from contextlib import suppress

from gpuwm import backends
from gpuwm.api import Watermarker
from gpuwm.datasets.contents.classify import loose_content, pictures_in
from gpuwm.datasets.database import as_text
from gpuwm.datasets.records.manifest import Manifest
from gpuwm.datasets.shares import Share
from gpuwm.datasets.stores.local import LocalStore
from gpuwm.datasets.stores.store import STATE, Store
from gpuwm.errors import GpuwmError
from gpuwm.execution.plan import Plan
from gpuwm.jobs.embed.destination import Destination
from gpuwm.keys import Key
from gpuwm.pipeline.settings import label_text

_LOOKED_AT = 4  # files in each place, and folders above the copy
_LIKELY_PICTURES = "SELECT target FROM files WHERE size > 1000 ORDER BY sample ISNULL, size < 5000 LIMIT ?"


def check_neighbours(place: Destination, label: str, plan: Plan, source: Store, key: Key) -> None:
    """Records tell whose a folder is. Where they lie elsewhere, the IDs of a few pictures do."""
    if place.file_name:
        return
    store, own = place.store, Watermarker(key, label=label, backend=backends.on_cpu().name)
    above = [each for each in _above(store) if each.locate("") != source.locate("")]
    recorded = [(each, "") for each in above] + [(store, folder) for folder in sorted(place.with_records - {""})]
    for holder, folder in recorded:
        if (other := _label_in(holder, folder)) and other != label_text(label):
            raise _nested(store, holder.show(folder), f"the copy or the records of {other}")
    if place.manifest.exists():
        return
    targets = [as_text(name) for (name,) in plan.database.execute(_LIKELY_PICTURES, (_LOOKED_AT,))]
    inner = store.children() if store.is_folder() else []
    for holder, folder in [(each, "") for each in above] + [(store, f"{child}/") for child in inner]:
        if holder.locate(folder) != source.locate("") and any(
            _is_foreign(holder, folder, each, own) for each in targets
        ):
            raise _nested(store, holder.show(folder), "another recipient's copy")


def _above(store: Store) -> Iterator[Store]:
    parent = LocalStore(store.locate("")) if isinstance(store, LocalStore) else store
    for _ in range(_LOOKED_AT):
        parent, name = parent.split()
        if not name:
            return
        yield parent


def _label_in(store: Store, folder: str) -> str | None:
    manifest = Manifest(store, Share(), folder=posixpath.join(folder, STATE))
    try:
        return label_text(manifest.settings().get("label")) if manifest.exists() else None
    except GpuwmError:  # as where we may not look above a prefix of a bucket
        return None


def _is_foreign(store: Store, folder: str, target: str, own: Watermarker) -> bool:
    with suppress(GpuwmError):
        if entry := store.entry(folder + target):
            for name, data in itertools.islice(pictures_in(target, loose_content(store, entry)), 1):
                return isinstance(data, bytes) and own.extract(data).id not in (None, own.id_for(name))
    return False


def _nested(store: Store, other: str, what: str) -> GpuwmError:
    return GpuwmError(
        f"{store.shown}: {other.rstrip('/')} is {what}, and one copy must not lie in another; give each a folder of "
        "its own, side by side"
    )
