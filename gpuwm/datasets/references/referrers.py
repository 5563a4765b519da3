"""Files that refer to other files, and keeping them up to date: indexes, checksum lists, logs and lists of names."""

from __future__ import annotations

import csv
import itertools
import json
import posixpath
import re
import zlib
from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

from gpuwm.datasets.blobs import Blob, Spool
from gpuwm.datasets.references import facts
from gpuwm.datasets.references.digests import HEX_LENGTHS, digest
from gpuwm.datasets.references.facts import Reader, Readers
from gpuwm.datasets.references.listing import Listed, Listing
from gpuwm.datasets.references.text import decoded, lines_of, named_files, pieces_of
from gpuwm.images import sniff
from gpuwm.keys import encoding_of

_TABLE_LOG = re.compile(
    r"(?:^|(.*)/)(?:(?:_delta_log|_spark_metadata|\.hoodie|\.nv-meta)/.*|_metadata|\._metadata\.crc"
    r"|metadata/(?:.*\.metadata\.json|snap-.*\.avro|.*-m\d+\.avro|version-hint\.text))$"
)
_INDEX = re.compile(r"(?i)\.?(.+?)\.(idx|index|tfindex|tfrecord_index|tarindex|ind|index\.sqlite|offsets)$")
_SEAL = re.compile(r"(?i)\.?(.+?)\.(crc|sig|asc|minisig|torrent|par2|dvc|md5|sha1|sha256|sha512)$")
_WORLD = re.compile(r"(?i)\.(tfw|jgw|pgw|gfw|bpw|jpw|wld|(jpe?g|tiff?|png|gif|bmp)w|\w+\.aux\.xml)$")
_INDEX_CONTENT = re.compile(rb"v1\.\d \d+\r?\n|(\d+ \d+\r?\n){2}|.{0,200}\"wids-shard-index", re.DOTALL)
_CHECKSUM_LINES = tuple(
    re.compile(pattern)
    for pattern in (
        r"\\?(?P<digest>[0-9a-fA-F]{32,128})[ \t,]+\*?(?P<name>.*\S)\s*",
        r"[A-Z][\w-]+ ?\((?P<name>.+)\) ?= (?P<digest>[0-9a-fA-F]{32,128})\s*",
        r"(?P<name>[^;{\"].*?)[ \t,:]+(?P<digest>[0-9a-fA-F]{32,128}|[0-9A-Fa-f]{8})\s*",
    )
)
_JSON_STRING = re.compile(r'"(?:[^"\\]|\\.)*"')
_SAMPLED = 1 << 16


class Role(Enum):
    LOG = auto()  # of a whole table
    INDEX = auto()  # of the archive whose name it has
    SEAL = auto()  # on the file whose name it has
    CHECKSUMS = auto()
    NAMES = auto()  # Hugging Face's metadata.csv and metadata.jsonl
    FACTS = auto()  # any other text or table that may give a digest, a size, an offset or an old name
    SIDECAR = auto()  # it has a digest or the size of the picture whose stem it shares
    WORLD = auto()  # it places the picture whose stem it shares, which GIS programs find by their suffixes


class Update(NamedTuple):
    blob: Blob | None  # what goes into the copy
    stale: str = ""  # why it is stale there


def role_of(name: str, blob: Blob, converting: bool) -> Role | None:
    base = posixpath.basename(name)
    if _TABLE_LOG.match(name):
        return Role.LOG
    if base in ("metadata.csv", "metadata.jsonl"):
        return Role.NAMES
    if converting and _WORLD.search(base):
        return Role.WORLD
    if _INDEX.match(base):
        return Role.INDEX
    text = decoded(blob.head) if blob.size > 8 else ""
    lines = [line for line in text.splitlines()[:20] if line.strip() and not line.startswith((";", "#"))]
    if lines and (match := _checksum_line(lines[0])) and (len(match["digest"]) > 8 or base.lower().endswith(".sfv")):
        return Role.CHECKSUMS
    if _SEAL.match(base):
        return Role.SEAL
    if _INDEX_CONTENT.match(blob.head) and (b"wids" in blob.head or re.search(r"(?i)index|idx|offset", name)):
        return Role.INDEX
    if "\0" in text:
        return None
    if blob.size > len(blob.head):
        with blob.open() as file:
            text = decoded(file.read(_SAMPLED))
    return Role.FACTS if facts.may_refer(text, converting) or (converting and blob.size > _SAMPLED) else None


def update(role: Role, name: str, blob: Blob, listing: Listing, readers: Readers | None) -> Update:
    """Without `readers`, the copy is not at hand, so `listing` says what is expected and nothing is rewritten."""
    base = posixpath.basename(name)
    if role is Role.CHECKSUMS:
        return _rewritten(blob, _checksums(name, blob, listing, readers and readers.new), keep=False)
    if role in (Role.FACTS, Role.NAMES):
        examiner = facts.Examiner(name, listing, readers, minds_names=role is Role.FACTS)
        result = _rewritten(blob, examiner.updated(pieces_of(blob)), keep=True)
        if role is Role.NAMES and result.blob and not result.stale:
            result = _names(name, result.blob, listing, readers is not None)
        return result._replace(stale=result.stale or examiner.stale)
    if role is Role.WORLD:
        renamed = listing.renamed_with_stem(posixpath.join(posixpath.dirname(name), base.partition(".")[0]))
        return Update(
            blob, f"it places {renamed.name}, whose suffix changes with --format; rename it" if renamed else ""
        )
    if role is Role.LOG:
        changed = listing.changed_within((_TABLE_LOG.match(name) or ["", ""])[1] or "")
    elif role is Role.SEAL:
        changed = listing.changed_with_base((_SEAL.match(base) or ["", ""])[1])
    elif role is Role.INDEX and b"wids" not in blob.head:
        changed = listing.changed_archive_with_stem(base.lstrip(".").partition(".")[0])
    else:
        named = (listing.changed_with_base(each) for piece in pieces_of(blob) for each in named_files(piece))
        changed = next(filter(None, named), None)
    if changed is None:
        return Update(blob)
    return Update(None, f"it describes the bytes of {changed.name}, which change; make it again from the copy")


class _CannotSay(Exception):
    """Its text is the name of a file whose new name or bytes are not at hand."""


def _rewritten(blob: Blob, lines: Iterator[str], keep: bool) -> Update:
    encoding, spool = encoding_of(blob.head), Spool()
    if encoding in ("utf-16", "utf-32"):  # keep its byte order
        encoding += "-le" if blob.head.startswith(b"\xff\xfe") else "-be"
        spool.file.write("\ufeff".encode(encoding))
    elif encoding == "utf-8-sig":
        spool.file.write(b"\xef\xbb\xbf")
        encoding = "utf-8"
    try:
        for line in lines:
            spool.file.write(line.encode(encoding, "surrogateescape"))
    except _CannotSay as error:
        return Update(blob if keep else None, f"it names {error}, which changes, and cannot be updated here")
    except (csv.Error, UnicodeError) as error:
        return Update(blob, f"it names pictures, and cannot be read ({error})")
    return Update(blob if digest("md5", spool.chunks()) == digest("md5", blob.chunks()) else spool)


def _checksums(name: str, blob: Blob, listing: Listing, read: Reader | None) -> Iterator[str]:
    for line in lines_of(blob):
        match = _checksum_line(line)
        file = match and _meant(name, match["name"], listing)
        if not match or not file or not file.changed:
            yield line
        elif read is None or (len(match["digest"]) not in (8, *HEX_LENGTHS)):
            raise _CannotSay(file.name)
        elif file.written is not None:
            if re.search(
                r"(?i)blake|b2|b3|sha3|xxh", f"{name} {line[: match.start('name')]}".replace(match["digest"], "")
            ):
                raise _CannotSay(file.name)
            fresh = _digest_like(match["digest"], read(file.written))
            yield line.replace(match["digest"], fresh).replace(match["name"], _renamed(match["name"], file))


def _digest_like(old: str, chunks: Iterator[bytes]) -> str:
    if len(old) == 8:
        crc = 0
        for chunk in chunks:
            crc = zlib.crc32(chunk, crc)
        fresh = f"{crc:08x}"
    else:
        fresh = digest(HEX_LENGTHS[len(old)], chunks).decode()
    return fresh.upper() if old.isupper() else fresh


def _names(name: str, blob: Blob, listing: Listing, certain: bool) -> Update:
    """Correct the names of converted pictures, and drop the rows of those that are left out."""
    rows, replaced = (_json_rows, _replaced_in_json) if name.endswith(".jsonl") else (_csv_rows, _replaced_in_csv)
    missed: Listed | None = None  # named within a longer value

    def corrected(text: str, values: list[str]) -> str:
        nonlocal missed
        settled: set[str] = set()
        for value in filter(sniff.has_picture_name, dict.fromkeys(values)):
            if (file := _meant(name, value, listing)) is None:
                continue
            if file.written != file.name:
                if not certain:
                    raise _CannotSay(file.name)
                if file.written is None:
                    return ""
                before, text = text, replaced(text, value, _renamed(value, file))
                if text == before:
                    raise _CannotSay(file.name)
            settled.update(named_files(file.written or ""))
        for other in filter(sniff.has_picture_name, sorted(set(named_files(text)) - settled)):
            missed = missed or listing.changed_with_base(other, renamed=True)
        return text

    rewritten = _rewritten(blob, itertools.starmap(corrected, rows(blob)), keep=True)
    return rewritten._replace(stale=facts.names_the_renamed(missed)) if missed and not rewritten.stale else rewritten


def _csv_rows(blob: Blob) -> Iterator[tuple[str, list[str]]]:
    """Yield each row as it is written, with its values."""
    taken: list[str] = []

    def noted() -> Iterator[str]:
        for line in lines_of(blob):
            taken.append(line)
            yield line

    csv.field_size_limit(1 << 30)
    for row in csv.reader(noted(), delimiter=max(",;\t|", key=decoded(blob.head).partition("\n")[0].count)):
        yield "".join(taken), [value.strip() for value in row]
        taken.clear()


def _replaced_in_csv(row: str, old: str, new: str) -> str:
    old, new = old.replace('"', '""'), new.replace('"', '""')
    return re.sub(rf"(?<![^\s\",;|\[]){re.escape(old)}(?![^\s\",;|\]])", lambda _: new, row)


def _json_rows(blob: Blob) -> Iterator[tuple[str, list[str]]]:
    return ((line, [_unquoted(each) for each in _JSON_STRING.findall(line)]) for line in lines_of(blob))


def _replaced_in_json(row: str, old: str, new: str) -> str:
    def respelt(match: re.Match[str]) -> str:
        if _unquoted(literal := match[0]) != old:
            return literal
        fresh = json.dumps(new, ensure_ascii=literal.isascii())
        return fresh.replace("/", "\\/") if "\\/" in literal else fresh

    return _JSON_STRING.sub(respelt, row)


def _unquoted(literal: str) -> str:
    try:
        return json.loads(literal)
    except ValueError:
        return ""


def _meant(referrer: str, name: str, listing: Listing) -> Listed | None:
    """A name counts from the folder of the file that gives it, or from one above that."""
    name, folder = name.replace("\\", "/"), referrer
    while folder:
        folder = posixpath.dirname(folder.rstrip("/")).lstrip("/")
        if found := listing.get(posixpath.join(folder, name)):
            return found
    parts = name.split("/")  # the list was made from outside
    return next(filter(None, (listing.get("/".join(parts[cut:])) for cut in range(1, len(parts)))), None)


def _renamed(name: str, file: Listed) -> str:
    return name.removesuffix(posixpath.basename(file.name)) + posixpath.basename(file.written or "")


def _checksum_line(line: str) -> re.Match[str] | None:
    return (
        next(filter(None, (pattern.fullmatch(line) for pattern in _CHECKSUM_LINES)), None) if len(line) < 4096 else None
    )
