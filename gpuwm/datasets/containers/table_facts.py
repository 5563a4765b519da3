"""What a table says of pictures: of those in its own rows, and of files elsewhere."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa

from gpuwm.datasets.containers.table_values import array_of
from gpuwm.datasets.references.digests import DIGEST_WORDS, SIZE_WORDS, with_new_facts

_ROWS_AT_ONCE = 1024
_types = pa.types


def column_with_new_facts(array: Any, name: str, exchanged: dict[int, list[tuple[bytes, bytes]]]) -> Any:
    """Update the digests and sizes that a row gives of its own pictures. Return None if there are none."""
    kind = array.type
    if _types.is_struct(kind):
        children = [array.field(index) for index in range(kind.num_fields)]
        fresh = [column_with_new_facts(child, f.name, exchanged) for f, child in zip(kind, children, strict=True)]
        if all(each is None for each in fresh):
            return None
        children = [old if new is None else new for old, new in zip(children, fresh, strict=True)]
        return pa.StructArray.from_arrays(children, fields=list(kind), mask=array.is_null())
    is_size = _types.is_integer(kind) and SIZE_WORDS.search(name.encode())
    is_text = not _types.is_nested(kind) and "string" in str(kind)
    is_raw_digest = _types.is_fixed_size_binary(kind) or (_types.is_binary(kind) and DIGEST_WORDS.search(name.encode()))
    if not (is_size or is_text or is_raw_digest):
        return None
    values = array.to_pylist()
    updated = list(values)
    for row, pairs in exchanged.items():
        if not (value := values[row]):
            continue
        if is_size:
            updated[row] = next((len(new) for old, new in pairs if len(old) == value), value)
        elif is_text:
            updated[row] = with_new_facts(value.encode(), pairs).decode()
        elif len(value) <= 64:
            updated[row] = bytes.fromhex(with_new_facts(value.hex().encode(), pairs).decode())
    return None if updated == values else array_of(updated, kind)


def as_lines(batches: Iterable[Any]) -> Iterator[str]:
    """Spell out what a table could say of other files: a line of its columns' names, and one for each row."""
    for number, batch in enumerate(batches):
        telling = [index for index, f in enumerate(batch.schema) if re.search(r"string|int", str(f.type))]
        telling = [
            index for index in telling if not re.search(r"binary|time|date|float|double", str(batch.schema[index].type))
        ]
        if number == 0:
            yield ",".join(batch.schema[index].name for index in telling) + "\n"
        for start in range(0, len(batch), _ROWS_AT_ONCE):
            columns = (batch.column(index).slice(start, _ROWS_AT_ONCE).to_pylist() for index in telling)
            yield "".join(",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))
