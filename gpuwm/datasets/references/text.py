"""Reading text as people save it, and finding digests, numbers, fields and file names in it, however they are spelt."""

from __future__ import annotations

import base64
import hashlib
import html
import io
import re
import string
import unicodedata
import zlib
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple
from urllib.parse import quote, unquote

from gpuwm.datasets.blobs import Blob, Spool
from gpuwm.keys import encoding_of

_PIECE = 1 << 16
_LAST_BREAK = re.compile(r"(?s).*\n|.*[\s;\"<>]|.*,")


def is_text(head: bytes) -> bool:
    return "\0" not in head.decode(_encoding(head), "replace")


def lines_of(blob: Blob) -> Iterator[str]:
    with _opened(blob) as file:
        yield from file


def pieces_of(blob: Blob) -> Iterator[str]:
    """Yield all of the text, cut between lines, or else between words.

    A line may be gigabytes long. May raise UnicodeError.
    """
    with _opened(blob) as file:
        rest = ""
        while len(chunk := file.read(_PIECE)) == _PIECE:
            text = rest + chunk
            cut = match.end() if (match := _LAST_BREAK.match(text)) else len(text)
            yield text[:cut]
            rest = text[cut:]
        yield rest + chunk


def written_like(blob: Blob, pieces: Iterable[str]) -> Blob:
    encoding = _encoding(blob.head)
    spool = Spool()
    for piece in pieces:
        spool.file.write(piece.encode(encoding, "surrogateescape"))
    return spool


def _opened(blob: Blob) -> io.TextIOWrapper:
    return io.TextIOWrapper(blob.open(), _encoding(blob.head), "surrogateescape", newline="")


def _encoding(head: bytes) -> str:
    """A mark of the byte order is read as a character, and so is written back."""
    encoding = encoding_of(head).removesuffix("-sig")
    return (
        encoding + ("-le" if head.startswith(b"\xff\xfe") else "-be") if encoding in ("utf-16", "utf-32") else encoding
    )


_BY_LENGTH = {16: "md5", 20: "sha1", 28: "sha224", 32: "sha256", 48: "sha384", 64: "sha512"}
# These are worked out only for a text that speaks of them: a word, the digest's length, and the algorithm.
_BY_WORD = (
    (re.compile(r"(?i)blake2|b2sum|\.b2\b"), {64: "blake2b", 32: "blake2s"}),
    (re.compile(r"(?i)sha-?3(?!84)"), {32: "sha3_256", 64: "sha3_512"}),
    (re.compile(r"(?i)crc-?32c"), {4: "crc32c"}),
    (re.compile(r"(?i)crc|\.sfv\b"), {4: "crc32"}),
)
_ESCAPED = r"\\/|\\u00(?:2[BbFf]|3[Dd])|%(?:2[BbFf]|3[Dd])"
_HEX = re.compile(r"(?<![0-9a-fA-F])[0-9a-fA-F]{32,128}(?![0-9a-fA-F])")
_SHORT = re.compile(r"(?<![\w+/.])(?:(?:0x)?[0-9a-fA-F]{8}|[A-Za-z0-9+/]{6}==|\d{5,10})(?![\w.=])")
_BASE64 = re.compile(rf"(?:(?i:sha-?\d+|md5)-)?((?:[A-Za-z0-9+/_-]|{_ESCAPED}){{22,}}=*)")
_ENDS_WHOLE = {22: "AQgw", 86: "AQgw", 27: "AEIMQUYcgkosw048", 43: "AEIMQUYcgkosw048"}  # with no stray bits
_AS_LETTERS = str.maketrans(dict.fromkeys(string.ascii_letters + string.digits + "+/_-\\%", "a"))
# Four digits or more: smaller numbers are too common to tell anything, and few pictures have fewer bytes.
_NUMBER = re.compile(r"[1-9](?<![\w.]\d)(?:\d{3,17}(?!\w)|\d{0,2}(?:,\d{3})+(?= [Bb]ytes))")
# A key, in JSON, YAML, XML and the like.
_KEY = re.compile(r"""([^\W\d][\w./ -]{0,60}?)["']?\s*[:=>]\s*["']?\Z""")
_QUOTED = re.compile(r'"[^"\n]*"')
_SUFFIX = re.compile(r"\.[A-Za-z][A-Za-z0-9]{1,8}(?!\w|\.[A-Za-z])")
_WORD_START = re.compile(r"(?<![\w%\\.-])\S|(?<=[/\\]).")
_IN_URL = re.compile(r"\w:\\?/\\?/[^\s\"'<>,;|]*\Z")
_JSON_ESCAPE = re.compile(r"(?:\\u[0-9a-fA-F]{4})+")
_LONGEST_PATH, _MOST_WORDS = 400, 24  # characters before a suffix, and the words of a name


class StatedDigest(NamedTuple):
    start: int
    end: int
    value: bytes
    form: str  # hex, decimal, base32 or base64


class StatedNumber(NamedTuple):
    start: int
    end: int
    value: int


class StatedName(NamedTuple):
    start: int  # of its suffix
    end: int
    readings: list[tuple[list[str], str]]  # each way to take it: its folders and its base, the longest base first


def algorithms_for(length: int, context: str) -> list[str]:
    rare = [by_length[length] for words, by_length in _BY_WORD if length in by_length and words.search(context)]
    return [_BY_LENGTH[length], *rare] if length in _BY_LENGTH else rare


def digests_in(text: str, with_crcs: bool = False) -> Iterator[StatedDigest]:
    """One that is part of a URL or of a file's name stays true, since those do not change."""
    for found in _all_digests(text, with_crcs):
        if not _SUFFIX.match(text, found.end) and not is_in_url(text, found.start):
            yield found


def respelt(text: str, stated: StatedDigest, new: bytes, is_url_safe: bool | None = None) -> str:
    """Write a digest as the old one was written. `is_url_safe` is what others in the text show of its base64."""
    old = text[stated.start : stated.end]
    if stated.form == "hex":
        return old[: -2 * len(new)] + (new.hex().upper() if old.removeprefix("0x").isupper() else new.hex())
    if stated.form == "decimal":
        return str(int.from_bytes(new, "big"))
    if stated.form == "base32":
        return base64.b32encode(new).decode()
    plain = _unescaped(old)
    shown = alphabet_of(old)
    uses_url_alphabet = is_url_safe if shown is None else shown
    fresh = base64.b64encode(new, b"-_" if uses_url_alphabet else None).decode()
    fresh = fresh if plain.endswith("=") else fresh.rstrip("=")
    return quote(fresh, safe="") if "%" in old else fresh


def alphabet_of(base64_text: str) -> bool | None:
    """Tell whether it is the one for URLs, if it shows."""
    plain = _unescaped(base64_text)
    return True if re.search("[-_]", plain) else False if re.search("[+/]", plain) else None


def numbers_in(text: str) -> Iterator[StatedNumber]:
    """Whole ones. BagIt puts a count of files after the point."""
    for match in _NUMBER.finditer(text):
        start, end = match.span()
        is_fraction = text[end : end + 1] == "." and text[end + 1 : end + 2].isalnum()
        if (
            not is_fraction
            or text[end : end + 3].rstrip(",\r\n}] ") == ".0"
            or "xum" in text[max(start - 6, 0) : start]
        ):
            yield StatedNumber(start, end, int(match[0].replace(",", "")))


class Fields:
    """Which field of its record a number lies in: by the key before it, or by its column."""

    def __init__(self, start_of_text: str) -> None:
        first_line = start_of_text.lstrip("\ufeff").partition("\n")[0]
        self._is_json = first_line.lstrip().startswith(("[", "{"))
        delimiter = max(",;\t|", key=first_line.count)
        self._delimiter = "," if self._is_json else delimiter if delimiter in first_line else None
        headings = [each.strip(' \r"#') for each in first_line.split(self._delimiter)]
        self._headings = [] if self._is_json or _NUMBER.search(first_line) else headings

    def name_of(self, text: str, number: StatedNumber) -> str:
        """A column with no heading goes by its number."""
        if text[number.end : number.end + 6].lower() == " bytes":
            return "bytes"
        if key := _KEY.search(text, max(number.start - 80, 0), number.start):
            return "0" if _SUFFIX.search(key[1]) and not key[1].endswith(("size", "bytes")) else key[1].strip()
        start = max(text.rfind(mark, 0, number.start) for mark in ("[\n" if self._is_json else "\n")) + 1
        before = _QUOTED.sub("x", text[start : number.start])
        if self._delimiter:
            column = before.count(self._delimiter)
        elif _SUFFIX.search(before):  # a name may hold spaces, so count from the side that has none
            column = -len(text[number.start : number.start + 1000].partition("\n")[0].split())
        else:
            column = len(before.split())
        return self._headings[column] if -len(self._headings) <= column < len(self._headings) else str(column)


def digests_of(chunks: Iterable[bytes], algorithms: Collection[str]) -> dict[str, bytes]:
    states = {name: hashlib.new(name, usedforsecurity=False) for name in algorithms if not name.startswith("crc")}
    crcs = {name: 0 for name in algorithms if name.startswith("crc")}
    if algorithms:
        for chunk in chunks:
            for state in states.values():
                state.update(chunk)
            crcs = {
                name: zlib.crc32(chunk, crc) if name == "crc32" else _crc32c(chunk, crc) for name, crc in crcs.items()
            }
    return {name: state.digest() for name, state in states.items()} | {n: c.to_bytes(4, "big") for n, c in crcs.items()}


def _crc32c(chunk: bytes, crc: int) -> int:
    import google_crc32c

    return int(google_crc32c.extend(crc, bytes(chunk)))


def names_in(text: str) -> Iterator[StatedName]:
    """A name may hold nearly anything, so it is read backward from its suffix. One in a URL stays true."""
    for match in _SUFFIX.finditer(text):
        if not is_in_url(text, match.start()):
            yield name_at(text, *match.span())


def name_at(text: str, start: int, end: int) -> StatedName:
    """Take the place of its suffix."""
    return StatedName(start, end, _readings(_path_before(text, start) + text[start:end]))


def name_key(name: str) -> str:
    return name.lower() if name.isascii() else unicodedata.normalize("NFC", name).casefold()


def is_in_url(text: str, position: int) -> bool:
    start = text.rfind(":", max(position - _LONGEST_PATH, 1), position)
    return start > 0 and bool(_IN_URL.match(text, start - 1, position))


def _path_before(text: str, position: int) -> str:
    before = text[max(position - _LONGEST_PATH, 0) : position]
    return before[max(map(before.rfind, '\n\r\t"<>|')) + 1 :]


def _readings(path: str) -> list[tuple[list[str], str]]:
    readings = []
    decoded = _JSON_ESCAPE.sub(lambda match: _from_json(match[0]), path) if "\\u" in path else path
    western = path if path.isascii() else path.encode(errors="surrogateescape").decode("cp1252", "replace")
    for spelling in dict.fromkeys(
        [decoded, path, western, unquote(decoded), html.unescape(decoded), path.replace("''", "'")]
    ):
        *folders, last = re.split(r"[/\\]+", name_key(spelling))
        starts = [match.start() for match in _WORD_START.finditer(last)][-_MOST_WORDS:]
        readings += [(folders if start == 0 else [], last[start:]) for start in dict.fromkeys([0, *starts])]
    return sorted(readings, key=lambda reading: -len(reading[1]))


def _from_json(escapes: str) -> str:
    return bytes.fromhex(escapes.replace("\\u", "")).decode("utf-16-be", "replace")


def _all_digests(text: str, with_crcs: bool) -> Iterator[StatedDigest]:
    if with_crcs:
        for match in _SHORT.finditer(text):
            if (word := match[0]).endswith("="):
                yield StatedDigest(*match.span(), base64.b64decode(word), "base64")
            elif len(word.removeprefix("0x")) == 8:
                yield StatedDigest(*match.span(), bytes.fromhex(word.removeprefix("0x")), "hex")
            if word.isdigit() and int(word) < 1 << 32:
                yield StatedDigest(*match.span(), int(word).to_bytes(4, "big"), "decimal")
    if "a" * 22 not in text.translate(_AS_LETTERS):
        return
    for match in _HEX.finditer(text):
        if len(match[0]) % 2 == 0 and len(match[0]) // 2 in _BY_LENGTH:
            yield StatedDigest(*match.span(), bytes.fromhex(match[0]), "hex")
    for match in _BASE64.finditer(text):
        bare = (plain := _unescaped(match[1])).rstrip("=")
        if re.fullmatch("[A-Z2-7]{32}", plain):
            yield StatedDigest(*match.span(1), base64.b32decode(plain), "base32")
        elif _is_whole_digest(bare) and "=" not in bare and (plain != bare or _looks_random(bare)):
            yield StatedDigest(*match.span(1), base64.b64decode(bare + "==", b"-_"), "base64")


def _is_whole_digest(bare: str) -> bool:
    return len(bare) == 64 or bare[-1:] in tuple(_ENDS_WHOLE.get(len(bare), ""))


def _looks_random(word: str) -> bool:
    """Paths and identifiers have few capitals. Of 22 random characters, under three are capitals once in a thousand."""
    return sum(map(str.isupper, word)) >= 3 and not word.isupper()


def _unescaped(word: str) -> str:
    return unquote(word.replace("\\/", "/").replace("\\u00", "%"))
