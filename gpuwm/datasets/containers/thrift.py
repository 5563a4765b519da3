"""Thrift's compact protocol, as Parquet's footer has it. Fields that are not known keep their place and their type."""

from __future__ import annotations

from typing import Any, NamedTuple

from gpuwm.datasets.containers.varints import read_varint, varint_bytes

TRUE, FALSE, BYTE, I16, I32, I64, DOUBLE, BINARY, LIST, SET, MAP, STRUCT, UUID = range(1, 14)
_FIXED_SIZES = {BYTE: 1, DOUBLE: 8, UUID: 16, TRUE: 1, FALSE: 1}  # a boolean takes a byte only in a list


class Items(NamedTuple):
    kind: int
    values: list[Any]


class Struct(dict[int, Any]):
    """Values by field number."""

    def __init__(self) -> None:
        self.kinds: dict[int, int] = {}

    def put(self, number: int, kind: int, value: Any) -> None:
        self.kinds[number], self[number] = kind, value


def read_struct(data: bytes, position: int = 0) -> tuple[Struct, int]:
    """Return it, and where it ends. May raise ValueError or IndexError."""
    fields, number = Struct(), 0
    while header := data[position]:
        step, kind = divmod(header, 16)
        number, position = (number + step, position + 1) if step else _read(data, position + 1, I16)
        value, position = (None, position) if kind in (TRUE, FALSE) else _read(data, position, kind)
        fields.put(number, kind, value)
    return fields, position + 1


def struct_bytes(fields: Struct) -> bytes:
    parts, last = [], 0
    for number in sorted(fields):
        kind, step = fields.kinds[number], number - last
        parts.append(bytes([step << 4 | kind]) if 0 < step < 16 else bytes([kind]) + _bytes(number, I16))
        if kind not in (TRUE, FALSE):
            parts.append(_bytes(fields[number], kind))
        last = number
    return b"".join([*parts, b"\0"])


def _read(data: bytes, position: int, kind: int) -> tuple[Any, int]:
    if kind in (I16, I32, I64):
        zigzag, position = read_varint(data, position)
        return zigzag >> 1 ^ -(zigzag & 1), position
    if kind == STRUCT:
        return read_struct(data, position)
    if kind in (LIST, SET):
        count, item_kind = divmod(data[position], 16)
        count, position = read_varint(data, position + 1) if count == 15 else (count, position + 1)
        items = Items(item_kind, [])
        for _ in range(min(count, len(data))):
            value, position = _read(data, position, item_kind)
            items.values.append(value)
        return items, position
    if kind != BINARY and kind not in _FIXED_SIZES:
        raise ValueError(f"a field is of Thrift type {kind}")
    size, position = read_varint(data, position) if kind == BINARY else (_FIXED_SIZES[kind], position)
    return data[position : position + size], position + size


def _bytes(value: Any, kind: int) -> bytes:
    if kind in (I16, I32, I64):
        return varint_bytes(value << 1 ^ value >> 63)
    if kind == STRUCT:
        return struct_bytes(value)
    if kind in (LIST, SET):
        count = len(value.values)
        header = bytes([min(count, 15) << 4 | value.kind]) + (varint_bytes(count) if count >= 15 else b"")
        return header + b"".join(_bytes(each, value.kind) for each in value.values)
    return varint_bytes(len(value)) + value if kind == BINARY else value
