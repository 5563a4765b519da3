"""The values of Arrow arrays as members, however deeply they are nested. Parquet and Arrow files share this."""

from __future__ import annotations

import itertools
import json
import re
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuwm.datasets.blobs import Held, Spool
from gpuwm.datasets.containers.base import Container, Damaged, Member, NotOpened, Replacement, Writer
from gpuwm.datasets.references.changes import Exchange
from gpuwm.datasets.references.scan import DIGEST_WORDS, Column, with_new_facts
from gpuwm.datasets.shapes import LEAST_VALUES, are_pixels, holds_pixels, is_shaped_like_pictures
from gpuwm.errors import describe
from gpuwm.images.embedded import TEXT_SIGNS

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


_ROWS_AT_ONCE = 256
_LONGEST_DIGEST = 64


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
    is_size = _types.is_integer(kind) and kind.bit_width > 8
    is_text = not _types.is_nested(kind) and "string" in str(kind) and name != "path"
    if not (is_size or is_text or _is_raw_digest(name, kind)):
        return None
    values = array.to_pylist()
    updated = list(values)
    if is_size:
        column = Column(name)
        for row, pairs in exchanged.items():
            column.count(values[row], agrees=any(pair.old.size == values[row] for pair in pairs))
        if not column.gives_sizes:
            return None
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
        if telling:
            for start in range(0, len(batch), _ROWS_AT_ONCE):
                rows = batch.select(telling).slice(start, _ROWS_AT_ONCE).to_pylist()
                yield "".join(json.dumps(row, default=bytes.hex) + "\n" for row in rows)


def batch_from_lines(batch: Any, lines: Iterator[str]) -> tuple[Any, set[int]]:
    """Take a line for each row. Return its new values, and the columns that changed."""
    telling = _telling_columns(batch.schema)
    arrays = list(batch.columns)
    changed = set()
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


_ROWS_LOOKED_AT = 16  # of a batch, for pixels
_SHORTEST = 24  # bytes; no picture, archive or key is shorter
_MANY_NUMBERS = rf"(?:[0-9.]+[][, ]+){{{LEAST_VALUES - 1}}}"
_SUSPECT_TEXT = "|".join([*(sign.decode().replace("\\", r"\\") for sign in TEXT_SIGNS), "gpuwm-key-", _MANY_NUMBERS])


class _Places(NamedTuple):
    """For each value of an array: its row, and its way down from there."""

    column: str
    rows: Sequence[int]
    ways: Sequence[str] | None = None

    def name(self, index: int) -> str:
        return f"{self.column}/{self.rows[index]}{self.ways[index] if self.ways else ''}"

    def down(self, indices: Sequence[int], steps: Sequence[object]) -> _Places:
        ways = [f"{self.ways[index] if self.ways else ''}/{step}" for index, step in zip(indices, steps, strict=True)]
        return _Places(self.column, [self.rows[index] for index in indices], ways)


@dataclass(slots=True, eq=False)
class _Cell(Member):
    changes: dict[int, Replacement | None] = field(kw_only=True)  # of its array, for `rebuilt` to find
    index: int = field(kw_only=True)


class _Node(NamedTuple):
    cells: Callable[[], Iterator[_Cell]]
    rebuilt: Callable[[], Any]  # gives None if nothing has changed
    changes: dict[int, Replacement | None] | None = None  # if it is a leaf


_PLAIN = _Node(lambda: iter(()), lambda: None)


@dataclass(slots=True, eq=False)
class GroupEnd(Member):
    """Follows the cells of a row group, and holds what a writer needs to make that again."""

    batches: list[_Batch] = field(kw_only=True)
    metadata: Any = field(kw_only=True)

    @property
    def size(self) -> int:
        return sum(each.values.get_total_buffer_size() for each in self.batches)


class _Batch(NamedTuple):
    values: Any
    first_row: int
    columns: list[_Node]


class TableContainer(Container):
    holds_files = False

    @abstractmethod
    def row_groups(self) -> Iterator[tuple[list[Any], Any]]:
        """Yield the batches of each, and its metadata."""

    def members(self) -> Iterator[Member]:
        return (member for member in self.members_to_rewrite() if not isinstance(member, GroupEnd))

    def groups_from(self, row: int) -> tuple[int, Iterator[tuple[list[Any], Any]]]:
        """Return `row_groups` from one that starts at this row or before it, and the row at which that is."""
        return 0, self.row_groups()

    def members_to_rewrite(self, from_row: int = 0) -> Iterator[Member]:
        first_row, groups = self.groups_from(from_row)
        for group, metadata in groups:
            batches = []
            with writing_explained("table"):
                for values in group:
                    if not first_row and _has_a_column_for_each_pixel(values):
                        raise NotOpened("it is a table of pixels")
                    batches.append(_Batch(values, first_row, columns := _columns(values, first_row)))
                    yield from (cell for column in columns for cell in column.cells())
                    first_row += len(values)
            yield GroupEnd("", None, row=first_row, batches=batches, metadata=metadata)

    def as_text(self) -> Iterator[str]:
        return as_lines(batch for group, _ in self.row_groups() for batch in group)

    def write_from_text(self, pieces: Iterable[str], target: IO[bytes]) -> None:
        lines = (line for piece in pieces for line in piece.splitlines())
        with closing(self.writer(target)) as writer, writing_explained("table"):
            assert isinstance(writer, TableWriter)
            for group, metadata in self.row_groups():
                rebuilt = [batch_from_lines(batch, lines) for batch in group]
                writer.write_group([each for each, _ in rebuilt], set().union(*(own for _, own in rebuilt)), metadata)
            writer.finish()


class _Change(NamedTuple):
    cell: _Cell
    claimed: str | None  # None leaves the value out
    start: int = 0  # of its new bytes in the spool
    size: int = 0


class TableWriter(Writer[Member]):
    """A row group's new values wait in a spool, since there may be a writer for each of many copies."""

    kind: str  # for messages

    def __init__(self) -> None:
        self._changes = list[_Change]()
        self._values = Spool()

    @abstractmethod
    def write_group(self, batches: list[Any], changed_columns: set[int], metadata: Any) -> None: ...

    def add(self, member: Member, replacement: Replacement | None) -> None:
        if isinstance(member, GroupEnd):
            with writing_explained(self.kind):
                self._end_group(member)
        elif isinstance(member, _Cell) and not (replacement and replacement.blob):
            self._changes.append(_Change(member, None))
        elif isinstance(member, _Cell) and replacement and replacement.blob and replacement.blob is not member.blob:
            self._changes.append(_Change(member, replacement.claimed, self._values.size, replacement.blob.size))
            replacement.blob.copy_to(self._values.file)

    def _end_group(self, end: GroupEnd) -> None:
        exchanged: dict[int, list[Exchange]] = {}  # by row
        for cell, claimed, start, size in self._changes:
            new = self._values.read_at(start, size)
            cell.changes[cell.index] = None if claimed is None else Replacement(claimed, Held(new))
            if claimed is not None and cell.blob:
                exchanged.setdefault(cell.row or 0, []).append(Exchange(cell.blob, Held(new), cell.claimed, claimed))
        rebuilt = [_rebuilt(batch, exchanged) for batch in end.batches]
        for change in self._changes:  # the next writer has changes of its own
            change.cell.changes.clear()
        self._changes = []
        self._values = Spool()
        exchanged = {}
        changed_columns = {column for _, columns, _ in rebuilt for column in columns}
        self.has_fixed_layout &= not any(has_new_facts for _, _, has_new_facts in rebuilt)
        self.write_group([values for values, _, _ in rebuilt], changed_columns, end.metadata)


def _rebuilt(batch: _Batch, exchanged: dict[int, list[Exchange]]) -> tuple[Any, set[int], bool]:
    """Return its new values, the columns that changed, and whether any of those describes a picture."""
    values, first_row, columns = batch
    own = {row - first_row: pairs for row, pairs in exchanged.items() if 0 <= row - first_row < len(values)}
    fresh = {index: new for index, node in enumerate(columns) if (new := node.rebuilt()) is not None}
    has_new_facts = False
    if own:
        for index, column in enumerate(values.schema):
            if (new := column_with_new_facts(fresh.get(index, values.column(index)), column.name, own)) is not None:
                fresh[index] = new
                has_new_facts = True
    arrays = [fresh.get(index, old) for index, old in enumerate(values.columns)]
    return pa.RecordBatch.from_arrays(arrays, schema=values.schema) if fresh else values, set(fresh), has_new_facts


def _columns(batch: Any, first_row: int) -> list[_Node]:
    rows = range(first_row, first_row + len(batch))
    return [
        _node(array, _Places(f.name, rows), f.nullable) for f, array in zip(batch.schema, batch.columns, strict=True)
    ]


def _node(array: Any, places: _Places, nullable: bool, file_names: list[str | None] | None = None) -> _Node:
    kind = array.type
    if not len(array) or array.null_count == len(array):
        return _PLAIN
    if _is_pixels(array, places.column):
        return _whole(array, places, nullable, "an array of pixels")
    if not _holds_bytes(kind):
        return _PLAIN
    if isinstance(kind, pa.BaseExtensionType):
        return _around(_node(array.storage, places, nullable), lambda new: pa.ExtensionArray.from_storage(kind, new))
    if _types.is_dictionary(kind):
        words = array.dictionary.cast(plain_type(kind.value_type))
        decoded = _node(words.take(array.indices), places, nullable, file_names)
        return _around(decoded, lambda new: array_of(new.to_pylist(), kind))
    if _types.is_run_end_encoded(kind):
        decoded = _node(pc.run_end_decode(array), places, nullable)
        return _around(decoded, lambda new: pc.run_end_encode(new, run_end_type=kind.run_end_type))
    if _types.is_struct(kind):
        return _struct(array, places)
    if _types.is_union(kind):
        return _whole(array, places, nullable, "a union with binary values") if "binary" in str(kind) else _PLAIN
    if _types.is_map(kind) or _is_list(kind):
        return _list(array, places)
    return _leaf(array, places, nullable, file_names)


def _leaf(array: Any, places: _Places, nullable: bool, file_names: list[str | None] | None) -> _Node:
    kind = array.type
    changes: dict[int, Replacement | None] = {}
    is_text = "string" in str(kind)
    fixed = _types.is_fixed_size_binary(kind)
    octets = array.cast(pa.large_binary())

    def cells() -> Iterator[_Cell]:
        if is_text:
            worth = pc.match_substring_regex(octets, _SUSPECT_TEXT)
        else:
            worth = pc.greater_equal(pc.binary_length(octets), 1 if file_names else _SHORTEST)
        for index in pc.indices_nonzero(worth.fill_null(False)).to_pylist():
            blob = Held(octets[index].as_py())
            file_name = file_names and file_names[index]
            unopened = "binary values of a fixed size" if fixed and blob.size >= 256 else ""
            yield _Cell(
                places.name(index),
                blob,
                None,
                places.rows[index],
                file_name or None,
                unopened,
                changes=changes,
                index=index,
            )

    def rebuilt() -> Any:
        left_out = None if nullable else bytes(kind.byte_width if fixed else 0)
        values = octets.to_pylist() if changes else []
        for index, replacement in changes.items():
            values[index] = replacement.blob.read() if replacement and replacement.blob else left_out
        return pa.array(values, pa.large_binary()).cast(kind) if changes else None

    return _Node(cells, rebuilt, changes)


def _whole(array: Any, places: _Places, nullable: bool, what: str) -> _Node:
    """All of an array as one member that is not opened."""
    changes: dict[int, Replacement | None] = {}
    cell = _Cell(places.name(0), Held(b""), row=places.rows[0], unopened=what, changes=changes, index=0)
    return _Node(lambda: iter([cell]), lambda: _blank(array, nullable) if changes else None)


def _blank(array: Any, nullable: bool) -> Any:
    kind = array.type
    if isinstance(kind, pa.BaseExtensionType):
        return pa.ExtensionArray.from_storage(kind, _blank(array.storage, nullable))
    if _types.is_fixed_size_list(kind):  # Parquet cannot hold a null one
        return pa.FixedSizeListArray.from_arrays(_blank(_flat(array)[1], False), type=kind)
    if nullable or _types.is_union(kind):
        return pa.nulls(len(array), kind)
    return pa.array([[] if _is_list(kind) else 0] * len(array), kind)


def _around(inner: _Node, wrap: Callable[[Any], Any]) -> _Node:
    return _Node(inner.cells, lambda: None if (new := inner.rebuilt()) is None else wrap(new))


def _struct(array: Any, places: _Places) -> _Node:
    """Hugging Face keeps a file as {bytes, path}. Without bytes it would look for the path, so both go."""
    kind = array.type
    everyone = range(len(array))
    children = [array.field(index) for index in range(kind.num_fields)]
    path = kind.get_field_index("path")
    content = kind.get_field_index("bytes")
    file_names = children[path].to_pylist() if path >= 0 and "string" in str(kind[path].type) else None
    nodes = [
        _node(
            child,
            places if f.name == "bytes" or not _may_hold(child.type) else places.down(everyone, [f.name] * len(array)),
            f.nullable,
            file_names if f.name == "bytes" else None,
        )
        for f, child in zip(kind, children, strict=True)
    ]

    def rebuilt() -> Any:
        fresh = [node.rebuilt() for node in nodes]
        if all(each is None for each in fresh):
            return None
        absent = np.array(array.is_null())
        if file_names is not None and content >= 0 and (changes := nodes[content].changes):
            paths = list(file_names)
            for index, replacement in changes.items():
                paths[index] = (
                    paths[index] and replacement.claimed if replacement else None if kind[path].nullable else ""
                )
                absent[index] |= replacement is None and kind[content].nullable
            fresh[path] = pa.array(paths, kind[path].type)
        arrays = [old if new is None else new for old, new in zip(children, fresh, strict=True)]
        return pa.StructArray.from_arrays(arrays, fields=list(kind), mask=pa.array(absent))

    return _Node(lambda: (cell for node in nodes for cell in node.cells()), rebuilt)


def _list(array: Any, places: _Places) -> _Node:
    kind = array.type
    if _types.is_map(kind):
        as_list = pa.list_(pa.field("entries", pa.struct([kind.key_field, kind.item_field]), nullable=False))
        return _around(_list(array.view(as_list), places), lambda new: new.view(kind))
    lengths, values = _flat(array)
    owners = [index for index, length in enumerate(lengths) for _ in range(length)]
    inner = _node(
        values, places.down(owners, [at for length in lengths for at in range(length)]), kind.value_field.nullable
    )

    def wrap(new: Any) -> Any:
        mask = array.is_null() if array.null_count else None
        if _types.is_fixed_size_list(kind):
            return pa.FixedSizeListArray.from_arrays(new, type=kind, mask=mask)
        offsets = pa.array([0, *itertools.accumulate(lengths)], array.offsets.type)
        if _types.is_list_view(kind) or _types.is_large_list_view(kind):
            return type(array).from_arrays(offsets[:-1], pa.array(lengths, offsets.type), new, type=kind, mask=mask)
        return type(array).from_arrays(offsets, new, type=kind, mask=mask)

    return _around(inner, wrap)


def _flat(array: Any) -> tuple[list[int], Any]:
    """Return the length of each list, and their values end to end."""
    if _types.is_fixed_size_list(array.type):
        size = array.type.list_size
        return [size] * len(array), array.values.slice(array.offset * size, len(array) * size)
    return pc.list_value_length(array).fill_null(0).to_pylist(), array.flatten()


def _is_pixels(array: Any, column: str) -> bool:
    shape = list(getattr(array.type, "shape", ()))
    array = getattr(array, "storage", array)
    sides = []
    whole = array.slice(0, _ROWS_LOOKED_AT)
    while _is_list(array.type) and array.null_count < len(array):
        array = next(each for each in array if each.is_valid).values
        sides.append(len(array))
    if not sides or not (_types.is_integer(array.type) or _types.is_floating(array.type)):
        return False
    shape = shape if shape and None not in shape else sides
    count = int(np.prod(shape))
    if is_shaped_like_pictures((1, *shape), _types.is_uint8(array.type)) or holds_pixels(column, count):
        return True
    while _is_list(whole.type):
        whole = whole.flatten()
    return count >= LEAST_VALUES and are_pixels(whole.drop_null().to_numpy())


def _has_a_column_for_each_pixel(batch: Any) -> bool:
    numeric = [each for each in batch.columns if _types.is_integer(each.type) or _types.is_floating(each.type)]
    if len(numeric) < LEAST_VALUES or not len(batch):
        return False
    columns = [each.slice(0, _ROWS_LOOKED_AT).to_numpy(zero_copy_only=False) for each in numeric]
    return are_pixels(np.stack(columns, axis=1).ravel())


def _is_list(kind: Any) -> bool:
    lists = (
        _types.is_list,
        _types.is_large_list,
        _types.is_fixed_size_list,
        _types.is_list_view,
        _types.is_large_list_view,
    )
    return any(test(kind) for test in lists)


def _may_hold(kind: Any) -> bool:
    return _holds_bytes(kind) or _types.is_nested(kind)


def _holds_bytes(kind: Any) -> bool:
    if isinstance(kind, pa.BaseExtensionType):
        return _holds_bytes(kind.storage_type)
    if _types.is_dictionary(kind) or _types.is_run_end_encoded(kind):
        return _holds_bytes(kind.value_type)
    if _types.is_struct(kind):  # or arrays of pixels
        return any(_may_hold(each.type) for each in kind)
    if _types.is_nested(kind):
        return any(_holds_bytes(kind.field(index).type) for index in range(kind.num_fields))
    return "binary" in str(kind) or "string" in str(kind)
