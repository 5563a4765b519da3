"""What a job is asked to do, and where it puts the result."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from gpuwm.datasets.blobs import Blob, Spool, Written
from gpuwm.datasets.containers.base import Member
from gpuwm.datasets.patterns import Patterns
from gpuwm.datasets.records.manifest import Manifest, SourceRecord
from gpuwm.datasets.records.releases import Releases, check_name
from gpuwm.datasets.shares import Share
from gpuwm.datasets.stores.store import Entry, Store
from gpuwm.errors import GpuwmError
from gpuwm.execution.plan import Plan
from gpuwm.execution.run import Watcher
from gpuwm.keys import Key
from gpuwm.pipeline.files import FileResult
from gpuwm.pipeline.settings import Settings

if TYPE_CHECKING:
    from gpuwm.jobs.embed.outcomes import Outcome
    from gpuwm.jobs.embed.rewrite import Judged


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `embed_dataset`."""

    patterns: Patterns
    share: Share
    unmarked: str
    strict: bool
    dry_run: bool = False
    prune: bool = False
    max_delete: int | None = None
    checksum: bool = False
    release: str | None = None
    workers: int | None = None
    ray: str | None = None
    progress: Watcher = False
    is_served: bool = False  # its pictures only stand for those that each recipient will get

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Options:
        """Take them from a call's arguments, or a command's."""
        patterns = Patterns(
            only=given["only"],
            skip=given["skip"],
            exclude=given["exclude"],
            mark=given["mark"],
            axes=given["axes"],
            value_range=given["value_range"],
        )
        plain = {each.name: given[each.name] for each in dataclasses.fields(cls) if each.name in given}
        return cls(patterns=patterns, share=Share.parse(given["shard"]), **plain)

    def __post_init__(self) -> None:
        if self.unmarked not in ("copy", "omit"):
            raise GpuwmError(f"unmarked must be 'copy' or 'omit', not {self.unmarked!r}")
        if self.release is not None:
            check_name(self.release)
            if self.share.total > 1:
                raise GpuwmError("a release is of a whole copy: when all shares are done, run once without --share")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"progress": False}  # a function stays with its caller

    @property
    def omits_unmarked(self) -> bool:
        return self.unmarked == "omit"

    @property
    def omits_unknown(self) -> bool:
        return self.omits_unmarked and self.strict


class WrittenFile(NamedTuple):
    size: int
    sha256: str
    stamp: str


@dataclass
class NewContainer:
    blob: Written | Spool
    is_kept: bool = False
    has_fixed_layout: bool = False  # other pictures of the same lengths and CRCs would change no other byte
    written: WrittenFile | None = None  # once it is in the copy


class Copy:
    """Where one recipient's files go. This one discards them; a store keeps them, and the server only their layout."""

    store: Store | None = None  # that has its files
    file_name: str | None = None  # if it is one file

    def __init__(self, label: str, manifest: Manifest) -> None:
        self.label = label
        self.manifest = manifest

    def files(self, plan: Plan) -> Iterable[Entry]:
        """List what it holds before a run."""
        return ()

    def claim(self, settings: dict[str, object]) -> AbstractContextManager[None]:
        """Keep other runs away, and record the settings."""
        return nullcontext()

    def fitted(self, picture: Judged, outcome: Outcome, result: FileResult) -> Outcome:
        """Have the last word on a picture."""
        return outcome

    def write(self, name: str, blob: Blob, source: Member) -> WrittenFile | None:
        return None

    @contextmanager
    def writing(self, name: str, source: Member) -> Iterator[NewContainer]:
        """Give a place for a rewritten container. Unless that is then `is_kept`, nothing of it stays."""
        yield NewContainer(Spool())

    def releases(self) -> Releases:
        return Releases(self.manifest)

    def note(self, records: Sequence[SourceRecord]) -> None:
        """Hear of files that stand at the end of this run, whichever run wrote them."""


@dataclass(frozen=True, kw_only=True)
class EmbedJob:
    key: Key
    settings: Settings  # but for the label, which each copy has
    options: Options
    source: Store
    copies: Sequence[Copy]
    is_single: bool  # the source is one file. If that is a picture, it is marked whatever it looks like

    @property
    def is_converting(self) -> bool:
        return self.settings.format != "keep"
