"""Where records lie, and the one way in which they are read and written.

A record file is a JSON object with a `version`, and then any number of lines of JSON.
"""

from __future__ import annotations

import codecs
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from gpuwm.datasets.blobs import CHUNK, Blob
from gpuwm.datasets.stores.store import ReadError, Store, Traits
from gpuwm.errors import GpuwmError, describe
from gpuwm.keys import encoding_of

SUFFIX = ".records"  # of the folder beside a copy
_FEW = 8  # texts for which plain searches beat the pattern


class RecordError(GpuwmError):
    def __init__(self, store: Store, name: str, cause: str) -> None:
        super().__init__(f"{store.show(name)}: the record {cause}")
        self.name = name


class DamagedRecord(RecordError):
    """It was read, and makes no sense."""


@contextmanager
def read_record(store: Store, name: str, newest: int = 1) -> Iterator[tuple[dict[str, Any], Iterator[Any]]]:
    """Give the object and the lines. A field that the block misses, or cannot use, counts as damage too."""
    try:
        with store.open(name) as file:
            first = file.readline()
            header = json.loads(first + file.read() if first.strip() == b"{" else first)
            check_version(header["version"], store.show(name), newest)
            yield header, map(json.loads, file)
    except ReadError as error:
        raise RecordError(store, name, f"cannot be read: {error}") from None
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise DamagedRecord(store, name, f"is damaged ({error})") from None


def write_record(
    store: Store,
    name: str,
    fields: dict[str, Any],
    lines: Iterable[Any] | Blob = (),
    version: int = 1,
    only_if_new: bool = False,
) -> None:
    """A Blob has its lines in JSON already."""
    with store.writing(name, Traits(only_if_new=only_if_new)) as file:
        file.write(as_line({"version": version, **fields}))
        if isinstance(lines, Blob):
            lines.copy_to(file)
        else:
            file.writelines(map(as_line, lines))


def whole_lines(store: Store, name: str) -> Iterator[bytes]:
    """Yield many at a time, in UTF-8 and with Unix line ends. The user may have saved the file in an editor."""
    try:
        with store.open(name) as file:
            chunk = file.read(CHUNK)
            encoding = encoding_of(chunk)
            decoder = None if encoding == "utf-8" else codecs.getincrementaldecoder(encoding)("replace")
            rest = b""
            while chunk:
                chunk = rest + (decoder.decode(chunk).encode() if decoder else chunk).replace(b"\r", b"\n")
                end = chunk.rfind(b"\n") + 1
                if len(chunk) - end > CHUNK:
                    raise ReadError("it is not JSON Lines")
                yield chunk[:end]
                rest = chunk[end:]
                chunk = file.read(CHUNK)
            yield rest
    except (OSError, ReadError) as error:
        raise GpuwmError(f"{store.show(name)}: cannot read the records: {describe(error)}") from error


def lines_with(store: Store, name: str, field: str, wanted: set[bytes]) -> Iterator[bytes]:
    """Yield the lines whose field has one of some texts, as `as_json` spells them. No line is parsed."""
    pattern = re.compile(as_json(field) + rb'\s*:\s*("[^"\\]*(?:\\.[^"\\]*)*")')
    for chunk in whole_lines(store, name):
        if len(wanted) > _FEW or any(text in chunk for text in wanted):
            for match in pattern.finditer(chunk):
                if match[1] in wanted:
                    end = chunk.find(b"\n", match.end()) % (len(chunk) + 1)
                    yield chunk[chunk.rfind(b"\n", 0, match.start()) + 1 : end]


def as_json(value: object) -> bytes:
    return json.dumps(value).encode()


def as_line(value: object) -> bytes:
    return as_json(value) + b"\n"


def check_version(version: object, where: str, newest: int = 1) -> None:
    if isinstance(version, int) and version > newest:
        raise GpuwmError(f"{where}: its version {version} is newer than this gpuwm reads; upgrade gpuwm")


def record_names(store: Store, folder: str, suffix: str = "") -> list[str]:
    """A folder that cannot be listed is an error, since its records would else seem to be gone."""
    found = []
    for entry in store.walk(folder):
        if entry.problem and entry.name.endswith("/"):
            raise GpuwmError(f"{store.show(entry.name)}: the records cannot be read: {entry.problem}")
        if entry.name.endswith(suffix) and not entry.problem and not entry.is_empty_folder:
            found.append(entry.name)
    return found


def places_beside(copy: Store) -> list[Store]:
    """Return where a copy's records lie by default: beside it, or for one of many copies, beside their parent."""
    parent, name = copy.split()
    own = copy.sibling(SUFFIX)
    shared = parent.sibling(SUFFIX) if name else None
    return [place for place in (own, shared and shared.child(name)) if place]


def copy_of_records(folder: str) -> str:
    """Return the copy that a folder of records stands beside. One that stands beside none is its own."""
    head, suffix, tail = f"{folder}/".rpartition(f"{SUFFIX}/")
    return f"{head}/{tail}".rstrip("/") if suffix else folder
