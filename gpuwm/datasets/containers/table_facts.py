"""What a table says of pictures: of those in its own rows, and of files elsewhere."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa

from gpuwm.datasets.containers.table_values import array_of
from gpuwm.datasets.references.digests import DIGEST_WORDS, SIZE_WORDS, Exchange, with_new_facts

_ROWS_AT_ONCE = 256
_LONGEST_DIGEST = 64
_types = pa.types


def column_with_new_facts(array: Any, name: str, exchanged: dict[int, list[Exchange]]) -> Any:
    """Update the digests and sizes that a row gives of its own pictures. Return None if there are none."""
    kind = array.type
    if _types.is_struct(kind):
        children = [array.field(index) for index in range(kind.num_fields)]
        fresh = [column_with_new_facts(child, f.name, exchanged) for f, child in zip(kind, children, strict=True)]
        if all(each is None for each in fresh):
            return None
        children = [old if new is None else new for old, new in zip(children, fresh, strict=True)]
        return pa.StructArray.from_arrays(children, fields=list(kind), mask=array.is_null())
    is_size = _types.is_integer(kind) and SIZE_WORDS.search(name)
    is_text = not _types.is_nested(kind) and "string" in str(kind) and name != "path"
    if not (is_size or is_text or _is_raw_digest(name, kind)):
        return None
    values = array.to_pylist()
    updated = list(values)
    for row, pairs in exchanged.items():
        if not (value := values[row]):
            continue
        if is_size:
            updated[row] = next((pair.new.size for pair in pairs if pair.old.size == value), value)
        elif is_text:
            updated[row] = with_new_facts(value, pairs, name)
        elif len(value) <= _LONGEST_DIGEST:
            updated[row] = bytes.fromhex(with_new_facts(value.hex(), pairs, name))
    return None if updated == values else array_of(updated, kind)


def as_lines(batches: Iterable[Any]) -> Iterator[str]:
    """One object for each row, with the columns that could speak of other files."""
    for batch in batches:
        telling = _telling_columns(batch.schema)
        for start in range(0, len(batch), _ROWS_AT_ONCE) if telling else ():
            rows = batch.select(telling).slice(start, _ROWS_AT_ONCE).to_pylist()
            yield "".join(json.dumps(row, default=bytes.hex) + "\n" for row in rows)


def batch_from_lines(batch: Any, lines: Iterator[str]) -> tuple[Any, set[int]]:
    """Take a line for each row. Return its new values, and the columns that changed."""
    telling, arrays, changed = _telling_columns(batch.schema), list(batch.columns), set()
    rows = [json.loads(next(lines)) for _ in range(len(batch))] if telling else []
    for index in telling:
        column = batch.schema[index]
        values = [row[column.name] for row in rows]
        if values != json.loads(json.dumps(arrays[index].to_pylist(), default=bytes.hex)):
            is_raw = _is_raw_digest(column.name, column.type)
            arrays[index] = array_of(
                [each and bytes.fromhex(each) for each in values] if is_raw else values, column.type
            )
            changed.add(index)
    return pa.RecordBatch.from_arrays(arrays, schema=batch.schema) if changed else batch, changed


def _telling_columns(schema: Any) -> list[int]:
    return [index for index, f in enumerate(schema) if _is_raw_digest(f.name, f.type) or _is_telling(f.type)]


def _is_telling(kind: Any) -> bool:
    if kind.num_fields:
        leaves = [kind.field(index).type for index in range(kind.num_fields)]
        return any(map(_is_telling, leaves)) and not re.search(r"binary|time|date|decimal|duration|half", str(kind))
    plain = kind.value_type if _types.is_dictionary(kind) else kind
    return bool("string" in str(plain) or (_types.is_integer(plain) and plain.bit_width >= 32))


def _is_raw_digest(name: str, kind: Any) -> bool:
    if _types.is_fixed_size_binary(kind):
        return bool(kind.byte_width <= _LONGEST_DIGEST)
    return bool(not kind.num_fields and "binary" in str(kind) and DIGEST_WORDS.search(name))
