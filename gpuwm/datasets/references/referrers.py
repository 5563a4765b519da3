"""Files that refer to other files, and keeping them up to date: indexes, checksum lists, logs and lists of names."""

from __future__ import annotations

import csv
import io
import itertools
import json
import posixpath
import re
import zlib
from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import NamedTuple

from gpuwm.datasets.blobs import CHUNK, Blob, Spool
from gpuwm.datasets.names import CONTAINER_SUFFIXES
from gpuwm.datasets.references.digests import HEX_LENGTHS, digest
from gpuwm.datasets.references.listing import Listed, Listing
from gpuwm.images import sniff
from gpuwm.keys import encoding_of

_TABLE_LOG = re.compile(
    r"(?:^|(.*)/)(?:(?:_delta_log|_spark_metadata|\.hoodie|\.nv-meta)/.*|_metadata|\._metadata\.crc"
    r"|metadata/(?:.*\.metadata\.json|snap-.*\.avro|.*-m\d+\.avro|version-hint\.text))$"
)
_INDEX = re.compile(r"(?i)\.?(.+?)\.(idx|index|tfindex|tfrecord_index|tarindex|ind|index\.sqlite|offsets)$")
_SEAL = re.compile(r"(?i)\.?(.+?)\.(crc|sig|asc|minisig|torrent|par2|dvc|md5|sha1|sha256|sha512)$")
_INDEX_CONTENT = re.compile(rb"v1\.\d \d+\r?\n|(\d+ \d+\r?\n){2}|.{0,200}\"wids-shard-index", re.DOTALL)
_CHECKSUM_LINES = tuple(
    re.compile(pattern)
    for pattern in (
        r"\\?(?P<digest>[0-9a-fA-F]{32,128})[ \t,]+\*?(?P<name>.*\S)\s*",
        r"[A-Z][\w-]+ ?\((?P<name>.+)\) ?= (?P<digest>[0-9a-fA-F]{32,128})\s*",
        r"(?P<name>[^;{\"].*?)[ \t,:]+(?P<digest>[0-9a-fA-F]{32,128}|[0-9A-Fa-f]{8})\s*",
    )
)
_STATES_DIGESTS = re.compile(r"(?i)(md5|sha-?\d+|checksum|hash)[^\0]{0,4000}?\b[0-9a-f]{32,}")
_FILE_NAME = re.compile(r"(?<![^\s\"'<>,;:=()\[\]|/\\])[^\s\"'<>,;:=()\[\]|/\\]{1,255}\.[A-Za-z]\w{1,8}(?![\w.])")
_URL = re.compile(r"\w+:\\?/\\?/[^\s\"'<>]*")
_JSON_STRING = re.compile(r'"(?:[^"\\]|\\.)*"')
_SAMPLED = 1 << 16


class Role(Enum):
    LOG = auto()  # of a whole table
    INDEX = auto()  # of the archive whose name it has
    SEAL = auto()  # on the file whose name it has
    CHECKSUMS = auto()
    NAMES = auto()  # Hugging Face's metadata.csv and metadata.jsonl
    DIGESTS = auto()  # any other text that names files and has checksums
    SIDECAR = auto()  # it has a digest of the picture whose stem it shares
    MENTIONS = auto()  # any other text that names pictures


class Update(NamedTuple):
    blob: Blob | None  # what goes into the copy
    stale: str = ""  # why it is stale there


Reader = Callable[[str], Iterator[bytes]]  # of a file of the copy


def role_of(name: str, blob: Blob, converting: bool) -> Role | None:
    base = posixpath.basename(name)
    if _TABLE_LOG.match(name):
        return Role.LOG
    if base in ("metadata.csv", "metadata.jsonl"):
        return Role.NAMES
    if _INDEX.match(base):
        return Role.INDEX
    text = _text(blob.head) if blob.size > 8 else ""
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
            text = _text(file.read(_SAMPLED))
    if _STATES_DIGESTS.search(text) and any(
        sniff.has_picture_name(n) or n.endswith(CONTAINER_SUFFIXES) for n in _named(text)
    ):
        return Role.DIGESTS
    if converting and (blob.size > _SAMPLED or any(map(sniff.has_picture_name, _named(text)))):
        return Role.MENTIONS
    return None


def update(role: Role, name: str, blob: Blob, listing: Listing, read: Reader | None) -> Update:
    """Without `read`, the copy is not at hand, so `listing` says what is expected and nothing is rewritten."""
    base = posixpath.basename(name)
    if role is Role.CHECKSUMS:
        return _rewritten(blob, _checksums(name, blob, listing, read), keep=False)
    if role is Role.NAMES:
        return _names(name, blob, listing, read is not None)
    if role is Role.LOG:
        changed = listing.changed_within((_TABLE_LOG.match(name) or ["", ""])[1] or "")
    elif role is Role.SEAL:
        changed = listing.changed_with_base((_SEAL.match(base) or ["", ""])[1])
    elif role is Role.INDEX and b"wids" not in blob.head:
        changed = listing.changed_archive_with_stem(base.lstrip(".").partition(".")[0])
    else:
        renamed = role is Role.MENTIONS
        named = (listing.changed_with_base(each, renamed) for chunk in _text_chunks(blob) for each in _named(chunk))
        changed = next(filter(None, named), None)
    if changed is None:
        return Update(blob)
    if role is Role.MENTIONS:
        return Update(blob, _names_the_renamed(changed))
    if role is Role.DIGESTS:  # it may hold labels too
        return Update(blob, f"it has checksums and names {changed.name}, whose bytes change; correct them")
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
    for line in _lines(blob):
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
            settled.update(_named(file.written or ""))
        for other in filter(sniff.has_picture_name, sorted(set(_named(text)) - settled)):
            missed = missed or listing.changed_with_base(other, renamed=True)
        return text

    rewritten = _rewritten(blob, itertools.starmap(corrected, rows(blob)), keep=True)
    return rewritten._replace(stale=_names_the_renamed(missed)) if missed and not rewritten.stale else rewritten


def _names_the_renamed(file: Listed) -> str:
    return f"it names {file.name}, whose suffix changes with --format; correct the names in it"


def _csv_rows(blob: Blob) -> Iterator[tuple[str, list[str]]]:
    """Yield each row as it is written, with its values."""
    taken: list[str] = []

    def noted() -> Iterator[str]:
        for line in _lines(blob):
            taken.append(line)
            yield line

    csv.field_size_limit(1 << 30)
    for row in csv.reader(noted(), delimiter=max(",;\t|", key=_text(blob.head).partition("\n")[0].count)):
        yield "".join(taken), [value.strip() for value in row]
        taken.clear()


def _replaced_in_csv(row: str, old: str, new: str) -> str:
    old, new = old.replace('"', '""'), new.replace('"', '""')
    return re.sub(rf"(?<![^\s\",;|\[]){re.escape(old)}(?![^\s\",;|\]])", lambda _: new, row)


def _json_rows(blob: Blob) -> Iterator[tuple[str, list[str]]]:
    return ((line, [_unquoted(each) for each in _JSON_STRING.findall(line)]) for line in _lines(blob))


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


def _named(text: str) -> Iterator[str]:
    """Yield what look like file names, without their folders. A URL tells where a picture came from, and stays true."""
    return iter(dict.fromkeys(_FILE_NAME.findall(_URL.sub("", text))))


def _text(data: bytes) -> str:
    return data.decode(encoding_of(data), "replace")


def _open_text(blob: Blob) -> io.TextIOWrapper:
    return io.TextIOWrapper(blob.open(), encoding_of(blob.head), "surrogateescape", newline="")


def _lines(blob: Blob) -> Iterator[str]:
    with _open_text(blob) as file:
        yield from file


def _text_chunks(blob: Blob) -> Iterator[str]:
    with _open_text(blob) as file:
        file.reconfigure(errors="replace")
        tail = ""
        while chunk := file.read(CHUNK):
            yield tail + chunk
            tail = chunk[-300:]
