"""Rebuilding and comparing Arrow values without changing them, and what PyArrow's errors mean."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from gpuwm.datasets.containers.base import Damaged, NotOpened
from gpuwm.errors import describe

_LACKS_A_FEATURE = re.compile(
    r"(?i)encrypt|decrypt|not (yet )?(implemented|supported|built)|unsupported|unrecogni[sz]ed|unknown (codec|encoding)"
)
_LABEL_BYTES = 64  # a dictionary whose words are shorter on average holds labels
_types = pa.types


def array_of(values: list[Any], kind: Any) -> Any:
    if _types.is_dictionary(kind):
        plain = pa.array(values, plain_type(kind.value_type)).dictionary_encode()
        indices, words = plain.indices.cast(kind.index_type), plain.dictionary.cast(kind.value_type)
        return pa.DictionaryArray.from_arrays(indices, words, ordered=kind.ordered)
    return pa.array(values, kind)


def compacted(batch: Any) -> Any:
    """A view or a dictionary is written with all of its buffers, which may hold the originals of other batches."""
    columns = list(batch.columns)
    for index, column in enumerate(columns):
        if _types.is_dictionary(column.type) and column.dictionary.get_total_buffer_size() < _LABEL_BYTES * len(
            column.dictionary
        ):
            continue
        if re.search(
            r"binary_view|list_view|dictionary<values=\w*binary", str(getattr(column, "storage", column).type)
        ):
            storage = getattr(column, "storage", column)
            compact = array_of(storage.to_pylist(), storage.type)
            if not are_equal(pa.table([compact], ["_"]), pa.table([storage], ["_"])):
                raise NotOpened("it is an Arrow file with views whose values would not be written back as they are")
            columns[index] = compact if storage is column else pa.ExtensionArray.from_storage(column.type, compact)
    return pa.RecordBatch.from_arrays(columns, schema=batch.schema) if columns else batch


def table_without_views(table: Any) -> Any:
    """Not every PyArrow writes views to Parquet, where they are stored as plain values anyway."""
    return table.cast(pa.schema([f.with_type(plain_type(f.type)) for f in table.schema]))


def plain_type(kind: Any) -> Any:
    if _types.is_struct(kind):
        return pa.struct([f.with_type(plain_type(f.type)) for f in kind])
    if _types.is_list(kind) or _types.is_large_list(kind):
        make = pa.list_ if _types.is_list(kind) else pa.large_list
        return make(kind.value_field.with_type(plain_type(kind.value_type)))
    return (
        {pa.binary_view(): pa.large_binary(), pa.string_view(): pa.large_string()}.get(kind, kind)
        if not kind.num_fields and not isinstance(kind, pa.BaseExtensionType)
        else kind
    )


def are_equal(one: Any, other: Any) -> bool:
    """Of two tables or batches. Arrow takes NaN for unlike itself, and two dictionaries for unlike by their order."""
    return len(one.columns) == len(other.columns) and all(
        a.equals(b) or (a.type == b.type and repr(_plainly(a)) == repr(_plainly(b)))
        for a, b in zip(one.columns, other.columns, strict=True)
    )


def _plainly(array: Any) -> list[Any]:
    try:
        return array.to_pylist()
    except (OverflowError, ValueError):  # dates that Python has no room for
        return [object()]


@contextmanager
def reading_explained(what: str) -> Iterator[None]:
    """A file is damaged only if PyArrow finds it so, and not if that lacks a feature."""
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError, OverflowError) as error:
        said = " ".join(describe(error).split())
        if isinstance(error, NotImplementedError) or _LACKS_A_FEATURE.search(said):
            raise NotOpened(f"PyArrow does not support this {what} ({said})") from None
        raise Damaged(f"the {what} is truncated or damaged ({said})") from None


@contextmanager
def writing_explained(what: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, ValueError, TypeError, KeyError, IndexError, OverflowError) as error:
        raise NotOpened(f"this {what} cannot be written back ({' '.join(describe(error).split())})") from None
