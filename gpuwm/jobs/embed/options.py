"""What a job is asked to do, and what its workers are told."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from gpuwm.datasets.patterns import Patterns
from gpuwm.datasets.records import releases
from gpuwm.datasets.records.manifest import Manifest
from gpuwm.datasets.shares import Share
from gpuwm.datasets.stores.store import Store
from gpuwm.errors import GpuwmError
from gpuwm.keys import Key
from gpuwm.pipeline.settings import Settings


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `embed_dataset`."""

    patterns: Patterns
    share: Share
    unmarked: str
    strict: bool
    dry_run: bool
    prune: bool
    checksum: bool
    release: str | None
    workers: int | None
    ray: str | None
    progress: bool
    is_served: bool = False  # the copy is a trial, whose pictures stand for those that each recipient will get

    def __post_init__(self) -> None:
        if self.unmarked not in ("copy", "omit"):
            raise GpuwmError(f"unmarked must be 'copy' or 'omit', not {self.unmarked!r}")
        if self.release is not None:
            releases.check_name(self.release)
            if self.share.total > 1:
                raise GpuwmError("a release is of a whole copy: when all shares are done, run once without --shard")

    @property
    def omits_unmarked(self) -> bool:
        return self.unmarked == "omit"

    @property
    def omits_unknown(self) -> bool:
        return self.omits_unmarked and self.strict


class Copy(NamedTuple):
    label: str
    store: Store | None  # None in a dry run, and so is the manifest
    manifest: Manifest | None


@dataclass(frozen=True)
class EmbedJob:
    key: Key
    settings: Settings  # but for the label, which each copy has
    options: Options
    source: Store
    copies: list[Copy]
    is_single: bool  # the source is one file. If that is a picture, it is marked whatever it looks like
    names_are_fixed: bool  # the destination is one file
