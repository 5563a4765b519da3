"""Reading one unit: a row for each picture, and the files that its messages hold."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
import re
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image

from gpuwm.datasets.stores.store import Store
from gpuwm.errors import PictureError
from gpuwm.execution.plan import Unit
from gpuwm.execution.process import Notify
from gpuwm.execution.sources import picture_items
from gpuwm.execution.worker import Allocation, Worker
from gpuwm.images.picture import saved
from gpuwm.keys import Key
from gpuwm.marks.identity.word import derive_ids
from gpuwm.pipeline.extraction import Extractor, read_files
from gpuwm.pipeline.finding import Finding
from gpuwm.pipeline.settings import label_text

_LONGEST_STEM = 120  # bytes; with a carried file's name it stays within the 255 that file systems allow


@dataclasses.dataclass(frozen=True)
class ExtractJob:
    keys: list[Key]
    sources: list[Store]
    out: Store | None
    labels: Sequence[str] = ()


class ExtractWorker(Worker[ExtractJob, bytes, Finding, bytes]):
    def __init__(self, job: ExtractJob, allocation: Allocation, notify: Notify) -> None:
        super().__init__(job, allocation, notify)
        self._extractors = [Extractor(key, self.backend) for key in job.keys]

    def process(self, requests: list[bytes]) -> list[Finding | PictureError]:
        return read_files(self._extractors, requests, self.sharing)

    def work(self, unit: Unit) -> bytes:
        """Return the rows as gzipped JSON Lines, since a shard may hold a great many."""
        packer, packed = zlib.compressobj(1, wbits=31), []
        for picture, answer in self.answers(picture_items(self, self.job.sources, unit)):
            row = self._row(picture.origin, picture.name, picture.error if answer is None else answer)
            packed.append(packer.compress(json.dumps(row).encode() + b"\n"))
        return b"".join([*packed, packer.flush()])

    def _row(self, number: int, name: str, outcome: Finding | PictureError | None) -> dict[str, Any]:
        finding = outcome if isinstance(outcome, Finding) else Finding()
        path = self.job.sources[number].show(name)
        return {
            "path": path,
            "found": finding.found,
            "id": finding.id,
            "other_ids": list(finding.other_ids),
            "message": finding.message,
            **self._origin(finding.id, path),
            "other_origins": [],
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

    def _origin(self, mark_id: str | None, path: str) -> dict[str, str | None]:
        """Its name may be any end of its path. Each try agrees by chance once in 2 ** 64."""
        parts, labels = path.split("/"), self.job.labels
        for name in ("/".join(parts[first:]) for first in range(len(parts) + 1)) if mark_id and labels else ():
            for key in self.job.keys:
                ids = derive_ids(key, labels, [name.encode(errors="surrogatepass")] * len(labels)).tolist()
                if (wanted := int(mark_id or "", 16)) in ids:
                    return {"label": label_text(labels[ids.index(wanted)]), "source": name or None, "manifest": None}
        return dict.fromkeys(("label", "source", "manifest"))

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
