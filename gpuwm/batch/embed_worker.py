"""Marking one unit: its outputs, and then its part of the manifest."""

from __future__ import annotations

import shutil
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from types import ModuleType
from typing import IO, Any

from gpuwm.batch.gate import large_picture_gate
from gpuwm.batch.plan import File, Unit, converted_names
from gpuwm.batch.process import Notify
from gpuwm.batch.worker import Seat, Worker, loose_item
from gpuwm.datasets.items import Item, Replacement, ShardError
from gpuwm.datasets.manifest import Done, Manifest, row_line
from gpuwm.datasets.store import ReadError, Store
from gpuwm.errors import PictureError
from gpuwm.keys import Key, is_key_file
from gpuwm.pipeline.embedding import Embedder, Marked
from gpuwm.pipeline.settings import Settings

MOST_EXAMPLES = 10


@dataclass(frozen=True)
class EmbedJob:
    key: Key
    settings: Settings
    source: Store
    manifest: Manifest
    copy_unmarked: bool


@dataclass
class Tally:
    marked: int = 0
    unmarked: int = 0
    pixels: int = 0
    psnr_sum: float = 0.0
    examples: list[tuple[str, str]] = field(default_factory=list)  # of unmarked pictures: name and reason
    keys_left_out: list[str] = field(default_factory=list)

    def add(self, other: Tally) -> None:
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + value)
        del self.examples[MOST_EXAMPLES:]


class EmbedWorker(Worker):
    job: EmbedJob

    def __init__(self, job: EmbedJob, seat: Seat, notify: Notify) -> None:
        super().__init__(job, seat, notify)
        self._embedder, self._target = Embedder(job.key, job.settings, self.backend), job.manifest.store

    def process(self, sources: list[bytes], names: list[str]) -> list[Any]:
        return self._embedder.mark_files(sources, names, self.sharing, large_picture_gate)

    def work(self, unit: Unit) -> Tally:
        tally = Tally()
        done: list[Done] = []
        with self.job.manifest.new_part(unit, done) as rows:
            for item, outcome in self.results(loose_item(self.job.source, file) for file in unit):
                file, other = item.context
                if other is None:
                    done.append(self._picture(file, item, outcome, rows, tally))
                elif other.shard:
                    done.append(self._shard(file, other.shard, rows, tally))
                else:
                    done.append(self._side_file(file, other.content, tally))
        return tally

    def _picture(self, file: File, item: Item, outcome: Marked | PictureError, rows: IO[bytes], tally: Tally) -> Done:
        name, size, stamp, _ = file.entry
        if isinstance(outcome, Marked):
            self._target.write(file.target, outcome.data)
            rows.write(self._row(name, file.target, outcome, tally))
            return Done(name, size, stamp, file.target, file.target, len(outcome.data), 1, 0)
        written = None
        if self.job.copy_unmarked and not (outcome.temporary and not isinstance(item.picture, bytes)):
            written = file.target if self.job.manifest.own_suffix else name  # a copy is not converted, nor renamed
            self._copy(name, written, item.picture if isinstance(item.picture, bytes) else None)
        rows.write(self._row(name, written, outcome, tally))
        return Done(name, size, None if outcome.temporary else stamp, file.target, written, size, 0, 1)

    def _side_file(self, file: File, content: bytes | None, tally: Tally) -> Done:
        name, size, stamp, _ = file.entry
        if content is not None and is_key_file(content):
            tally.keys_left_out.append(name)
            return Done(name, size, stamp, file.target, None, 0, 0, 0)
        self._copy(name, file.target, content)
        return Done(name, size, stamp, file.target, file.target, size, 0, 0)

    def _shard(self, file: File, module: ModuleType, rows: IO[bytes], tally: Tally) -> Done:
        """A shard's rows count only once all of it is written, so they wait in a file of their own."""
        name, size, stamp, _ = file.entry
        own, temporary = Tally(), False
        taken: set[str] = set()

        def transform(items: Iterable[Item]) -> Iterator[tuple[Item, Replacement | None]]:
            nonlocal temporary
            renamed = (item._replace(name=f"{name}/{item.name}", context=item) for item in items)
            for item, outcome in self.results(renamed):
                member, replacement = item.context, None
                if isinstance(outcome, Marked):
                    replacement = Replacement(self._member_name(member.name, taken), outcome.data)
                elif outcome is not None and self.job.copy_unmarked:
                    replacement = Replacement(member.name, member.picture)
                if outcome is not None:
                    temporary |= getattr(outcome, "temporary", False)
                    path = replacement and f"{file.target}/{replacement.name}"
                    waiting.write(self._row(item.name, path, outcome, own, shard=name))
                if self.job.settings.format != "keep":
                    taken.add(replacement.name if replacement else member.name)
                yield member, replacement

        with tempfile.SpooledTemporaryFile(1 << 20) as waiting:
            try:
                with self.job.source.open(name) as source, self._target.writing(file.target) as target:
                    module.rewrite(source, target, transform)
                    written_size = target.tell()
            except (ShardError, ReadError) as error:
                rows.write(self._row(name, None, PictureError(f"{error}; no copy of it was written"), tally))
                return Done(name, size, stamp if isinstance(error, ShardError) else None, file.target, None, 0, 0, 1)
            waiting.seek(0)
            shutil.copyfileobj(waiting, rows)
        tally.add(own)
        return Done(
            name, size, None if temporary else stamp, file.target, file.target, written_size, own.marked, own.unmarked
        )

    def _member_name(self, name: str, taken: set[str]) -> str:
        return next((each for each in converted_names(name, self.job.settings.format) if each not in taken), name)

    def _copy(self, name: str, target_name: str, content: bytes | None) -> None:
        if content is not None:
            return self._target.write(target_name, content)
        with self.job.source.open(name) as source, self._target.writing(target_name) as target:
            shutil.copyfileobj(source, target, 1 << 20)

    def _row(self, source: str, path: str | None, outcome: Marked | PictureError, tally: Tally, **more: str) -> bytes:
        known = {"source": source, "path": path, **more, "label": self.job.settings.label or None}
        if isinstance(outcome, PictureError):
            tally.add(Tally(unmarked=1, examples=[(source, str(outcome))]))
            return row_line(**known, status="unmarked", reason=str(outcome), id=None, psnr=None, crc32=None)
        tally.marked += 1
        tally.pixels += outcome.pixels
        tally.psnr_sum += outcome.psnr
        mark_id, checksum = None if outcome.id is None else f"{outcome.id:016x}", f"{zlib.crc32(outcome.data):08x}"
        return row_line(**known, status="marked", reason=None, id=mark_id, psnr=outcome.psnr, crc32=checksum)
