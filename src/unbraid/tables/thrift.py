"""Thrift's compact protocol, in which Parquet's footers are written. It reads only what this program has just written.

A struct is a dict from each field's number to its type and its value. A list is its items' type and the items.
"""

import io
from typing import Any

Struct = dict[int, tuple[int, Any]]
# The types' numbers and all layouts are from Thrift's thrift-compact-protocol.md.
TRUE = 1
FALSE = 2
BYTE = 3
I16 = 4
I32 = 5
I64 = 6
DOUBLE = 7
BINARY = 8
LIST = 9
STRUCT = 12
LONG_LIST = 15  # in place of a length that follows
WIDTHS = {TRUE: 1, FALSE: 1, BYTE: 1, DOUBLE: 8}  # a flag has a byte of its own only in a list


def _read_unsigned(source: io.BytesIO) -> int:
    value = shift = 0
    while (byte := source.read(1)[0]) > 127:
        value |= (byte & 127) << shift
        shift += 7
    return value | byte << shift


def _read(source: io.BytesIO, kind: int) -> Any:
    if kind in (I16, I32, I64):
        folded = _read_unsigned(source)
        return (folded >> 1) ^ -(folded & 1)
    if kind == STRUCT:
        fields: Struct = {}
        number = 0
        while head := source.read(1)[0]:
            step, own = divmod(head, 16)
            number = number + step if step else _read(source, I16)
            fields[number] = own, None if own in (TRUE, FALSE) else _read(source, own)
        return fields
    if kind == LIST:
        length, own = divmod(source.read(1)[0], 16)
        return own, [_read(source, own) for _ in range(_read_unsigned(source) if length == LONG_LIST else length)]
    return source.read(_read_unsigned(source) if kind == BINARY else WIDTHS[kind])


def _write_unsigned(out: bytearray, value: int) -> None:
    while value > 127:
        out.append(value & 127 | 128)
        value >>= 7
    out.append(value)


def _write_fields(out: bytearray, fields: Struct) -> None:
    last = 0
    for number, (kind, value) in sorted(fields.items()):
        if number - last < 16:
            out.append(16 * (number - last) + kind)
        else:
            out.append(kind)
            _write(out, I16, number)
        if kind not in (TRUE, FALSE):
            _write(out, kind, value)
        last = number
    out.append(0)


def _write(out: bytearray, kind: int, value: Any) -> None:
    if kind in (I16, I32, I64):
        _write_unsigned(out, (value << 1) ^ (value >> 63))
    elif kind == LIST:
        own, items = value
        out.append(16 * min(len(items), LONG_LIST) + own)
        if len(items) >= LONG_LIST:
            _write_unsigned(out, len(items))
        for item in items:
            _write(out, own, item)
    elif isinstance(value, dict):
        _write_fields(out, value)
    else:
        if kind == BINARY:
            _write_unsigned(out, len(value))
        out += value


def decoded(data: bytes) -> Struct:
    fields: Struct = _read(io.BytesIO(data), STRUCT)
    return fields


def encoded(fields: Struct) -> bytes:
    """A struct inside it may be given as the bytes that this function made of it."""
    out = bytearray()
    _write_fields(out, fields)
    return bytes(out)
