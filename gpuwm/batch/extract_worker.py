"""Reading one unit: a row for each picture, and the files that its messages hold."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
import re
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from PIL import Image

from gpuwm.batch.gate import large_picture_gate
from gpuwm.batch.plan import Unit
from gpuwm.batch.process import Notify
from gpuwm.batch.worker import Seat, Worker, loose_item
from gpuwm.datasets.items import Item, ShardError
from gpuwm.datasets.store import ReadError, Store
from gpuwm.errors import PictureError
from gpuwm.images.picture import saved
from gpuwm.keys import Key
from gpuwm.pipeline.extraction import Extractor
from gpuwm.pipeline.finding import Finding

_LONGEST_STEM = 120  # bytes; with a carried file's name it stays within the 255 that file systems allow


@dataclasses.dataclass(frozen=True)
class ExtractJob:
    key: Key
    sources: list[Store]
    out: Store | None


class ExtractWorker(Worker):
    """The names in its units start with the number of their source and a slash."""

    job: ExtractJob

    def __init__(self, job: ExtractJob, seat: Seat, notify: Notify) -> None:
        super().__init__(job, seat, notify)
        self._extractor = Extractor(job.key, self.backend)

    def process(self, sources: list[bytes], names: list[str]) -> list[Any]:
        return self._extractor.read_files(sources, self.sharing, large_picture_gate)

    def work(self, unit: Unit) -> bytes:
        """Return the rows as gzipped JSON Lines, since a shard may hold a great many."""
        packer = zlib.compressobj(1, wbits=31)
        return b"".join(
            [*(packer.compress(json.dumps(row).encode() + b"\n") for row in self._rows(unit)), packer.flush()]
        )

    def _rows(self, unit: Unit) -> Iterator[dict[str, Any]]:
        numbers = [int(file.entry.name.partition("/")[0]) for file in unit]
        files = [file._replace(entry=file.entry._replace(name=file.entry.name.partition("/")[2])) for file in unit]
        items = (loose_item(self.job.sources[number], file) for number, file in zip(numbers, files, strict=True))
        for number, (item, outcome) in zip(numbers, self.results(items), strict=True):
            other = item.context[1]
            if other is None:
                yield self._row(number, item.name, outcome)
            elif other.shard:
                damage: list[PictureError] = []
                for member, result in self.results(self._members(self.job.sources[number], item, damage)):
                    if result is not None:
                        yield self._row(number, f"{item.name}/{member.name}", result)
                yield from (self._row(number, item.name, error) for error in damage)

    def _members(self, store: Store, shard: Item, damage: list[PictureError]) -> Iterator[Item]:
        try:
            with store.open(shard.name) as file:
                yield from shard.context[1].shard.pictures(file)
        except (ShardError, ReadError) as error:
            damage.append(PictureError(str(error)))

    def _row(self, number: int, name: str, outcome: Finding | PictureError) -> dict[str, Any]:
        finding = outcome if isinstance(outcome, Finding) else Finding()
        path = self.job.sources[number].show(name)
        return {
            "path": path,
            "found": finding.found,
            "id": finding.id,
            "message": finding.message,
            **dict.fromkeys(("label", "source", "manifest")),
            "confidence": finding.confidence,
            "signal": finding.signal,
            "geometry": finding.geometry and dataclasses.asdict(finding.geometry),
            "kind": finding.kind,
            "intact": finding.intact,
            "file_name": finding.file_name,
            "changed_blocks": None if finding.changed is None else int(finding.changed.sum()),
            "outputs": self._save(finding, path if len(self.job.sources) > 1 else name),
            "note": finding.note,
            "error": str(outcome) if isinstance(outcome, PictureError) else None,
        }

    def _save(self, finding: Finding, name: str) -> list[str]:
        if self.job.out is None:
            return []
        files = {}
        if finding.message is not None:
            files["message.txt"] = finding.message.encode()
        if finding.file is not None:
            files[f"file.{_plain(os.path.basename(finding.file_name or '') or 'bin')}"] = finding.file
        if finding.logo is not None:
            files["logo.png" if finding.intact else "damaged-logo.png"] = saved(Image.fromarray(finding.logo), "PNG")
        if finding.changed is not None:
            files["changes.png"] = saved(Image.fromarray(np.repeat(np.repeat(finding.changed, 8, 0), 8, 1)), "PNG")
        stem = _plain(name)
        if stem != name:  # two names may look alike once they are plain
            stem += "-" + hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:10]
        for suffix, content in files.items():
            self.job.out.write(f"{stem}.{suffix}", content)
        return [self.job.out.show(f"{stem}.{suffix}") for suffix in files]


def _plain(name: str) -> str:
    """Make one harmless file name out of a path, or out of a name that a stranger chose."""
    plain = re.sub(r"[^\w. -]|^[.-]", "_", name)
    return plain.encode(errors="replace")[-(_LONGEST_STEM - 11) :].decode(errors="ignore")
