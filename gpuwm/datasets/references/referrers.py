"""Keeping a file that refers to others true. Values are looked for in any text; only what has none goes by name."""

from __future__ import annotations

import csv
import itertools
import json
import posixpath
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from enum import Enum, auto
from typing import NamedTuple

from gpuwm.datasets.blobs import Blob
from gpuwm.datasets.references.changes import Changes, stem_of
from gpuwm.datasets.references.scan import Mentions, TextScan, may_refer
from gpuwm.datasets.references.text import is_text, lines_of, pieces_of, written_like
from gpuwm.images import sniff

_TABLE_LOG = re.compile(
    r"(?:^|(.*)/)(?:(?:_delta_log|_spark_metadata|\.hoodie|\.nv-meta)/.*|_metadata|\._metadata\.crc"
    r"|metadata/(?:.*\.metadata\.json|snap-.*\.avro|.*-m\d+\.avro|version-hint\.text))$"
)
_INDEX = re.compile(r"(?i).+\.(idx|index|tfindex|tfrecord_index|tarindex|ind|index\.sqlite|offsets)$")
_SEAL = re.compile(r"(?i)\.?(.+?)\.(crc|sig|asc|minisig|torrent|par2|dvc)$")
_WORLD = re.compile(r"(?i)\.(tfw|jgw|pgw|gfw|bpw|jpw|wld|(jpe?g|tiff?|png|gif|bmp)w|\w+\.aux\.xml)$")
_CHECKSUM_LINE = re.compile(r"\ufeff?(\\?[0-9a-fA-F]{32,128} [ *].+|[A-Z][\w-]+ ?\(.+\) ?= [0-9a-fA-F]{32,128})\s*")
_SUBJECT = "file_name"
_LISTS_OF_SAMPLES = ("metadata.csv", "metadata.jsonl")  # Hugging Face fails on a row whose file is missing


class Role(Enum):
    VALUES = auto()  # a text or a table that may have old digests, sizes, offsets or names
    LOG = auto()  # of a whole table
    INDEX = auto()  # of the archive whose name it has
    SEAL = auto()  # on the file or folder whose name it has
    WORLD = auto()  # it places the picture whose stem it shares, which GIS programs find by their suffixes


class Update(NamedTuple):
    blob: Blob | None  # what goes into the copy
    stale: str = ""  # why it is stale there
    waits: bool = False  # it refers to one that must be updated first


def role_of(name: str, blob: Blob, converting: bool) -> Role | None:
    base = posixpath.basename(name)
    if _TABLE_LOG.match(name):
        return Role.LOG
    if converting and _WORLD.search(base):
        return Role.WORLD
    if _INDEX.match(base):
        return Role.INDEX
    if _SEAL.match(base):
        return Role.SEAL
    try:
        is_telling = blob.size > 3 and is_text(blob.head) and may_refer(name, pieces_of(blob), converting)
    except UnicodeError:
        return None
    return Role.VALUES if is_telling or base in _LISTS_OF_SAMPLES else None


def update(role: Role, name: str, blob: Blob, changes: Changes, may_wait: bool) -> Update:
    folder, base = posixpath.split(name)
    if role is Role.WORLD:
        moved = changes.changed_within(posixpath.join(folder, base.partition(".")[0]), renamed=True)
        return Update(blob, f"it places {moved.name}, whose suffix changes with --format; rename it" if moved else "")
    described = None
    if role is Role.LOG:
        described = changes.changed_within((_TABLE_LOG.match(name) or ["", ""])[1] or "")
    elif role is Role.SEAL:
        sealed = posixpath.join(folder, (_SEAL.match(base) or ["", ""])[1])
        if (own := changes.get(sealed)) and own.waits and may_wait:
            return Update(blob, waits=True)
        described = own if own and own.changed else None if own else changes.changed_within(sealed)
    elif role is Role.INDEX:
        alike = changes.with_stem(stem_of(base.lstrip(".")))
        described = next((each for each in alike if each.changed and not sniff.has_picture_name(each.name)), None)
    if described:
        return Update(None, f"it describes the bytes of {described.name}, which change; make it again from the copy")
    try:
        return _with_new_values(name, blob, changes, may_wait) if is_text(blob.head) else Update(blob)
    except (csv.Error, UnicodeError) as error:
        return Update(blob, f"it may name pictures, and cannot be read ({error})")


def scanned(
    name: str, pieces: Callable[[], Iterable[str]], changes: Changes, may_wait: bool, ignored: str | None = None
) -> TextScan:
    found = TextScan(name, changes, may_wait, ignored)
    if may_wait or not changes.is_empty:
        found.learn(pieces)
    return found


def advice(reason: str) -> str:
    return f"{reason}; correct it, or make it again from the copy"


def _with_new_values(name: str, blob: Blob, changes: Changes, may_wait: bool) -> Update:
    """A text that cannot be made true as a whole is copied exactly."""
    kept = _without_the_left_out(name, blob, changes)
    found = scanned(name, lambda: pieces_of(kept), changes, may_wait)
    if found.waits or found.stale:
        return Update(blob, "" if found.waits else advice(found.stale), found.waits)
    return Update(written_like(kept, found.updated(pieces_of(kept))) if found.has_edits else kept)


def _without_the_left_out(name: str, blob: Blob, changes: Changes) -> Blob:
    """Of a list of checksums, or of samples, each row goes whose subject the copy lacks."""
    first_line = next(pieces_of(blob)).partition("\n")[0]
    if posixpath.basename(name) == "metadata.csv":
        rows = _csv_rows(blob, delimiter=max(",;\t|", key=first_line.count))
    elif posixpath.basename(name) == "metadata.jsonl":
        rows = ((line, _subject(line)) for line in lines_of(blob))
    elif _CHECKSUM_LINE.fullmatch(first_line):
        rows = ((line, line) for line in lines_of(blob))
    else:
        return blob
    changes.include_members()
    if not changes.leaves_out_any:
        return blob

    def is_left_out(subject: str) -> bool:
        return any(all(file.written is None for file in each.files) for each in Mentions(name, subject, changes).names)

    kept = written_like(blob, (row for row, subject in rows if not is_left_out(subject)))
    return blob if kept.size == blob.size else kept


def _subject(json_line: str) -> str:
    with suppress(ValueError, KeyError, TypeError):
        return str(json.loads(json_line.lstrip("\ufeff"))[_SUBJECT])
    return ""


def _csv_rows(blob: Blob, delimiter: str) -> Iterator[tuple[str, str]]:
    """Yield each row as it is written, and its subject. A value may span lines."""
    lines, parsed = itertools.tee(lines_of(blob))
    csv.field_size_limit(1 << 30)
    reader = csv.DictReader((line.lstrip("\ufeff") for line in parsed), delimiter=delimiter)
    taken = 0
    for row in itertools.chain([{}] if reader.fieldnames else [], reader):
        yield "".join(itertools.islice(lines, reader.line_num - taken)), row.get(_SUBJECT) or ""
        taken = reader.line_num
    yield "".join(lines), ""
