"""The little of Protocol Buffers' wire format that an ONNX file needs.

The `onnx` package would tie the robot PC's protobuf and numpy to its own versions.
"""

import struct
from collections.abc import Iterator
from typing import Any

_VARINT = 0
_FIXED64 = 1
_BYTES = 2
_FIXED32 = 5


def _varint(value: int) -> bytes:
    """Return seven bits a byte, the lowest first. The top bit says that more bytes follow."""
    # A negative number is written as its two's complement.
    value &= (1 << 64) - 1
    written = bytearray()
    while value >= 0x80:
        written.append(0x80 | value & 0x7F)
        value >>= 7
    written.append(value)
    return bytes(written)


def _field(number: int, value: Any) -> bytes:
    if isinstance(value, list):
        return b"".join(_field(number, item) for item in value)
    if isinstance(value, int):
        return _varint(number << 3 | _VARINT) + _varint(value)
    if isinstance(value, float):
        return _varint(number << 3 | _FIXED32) + struct.pack("<f", value)
    content = value.encode() if isinstance(value, str) else value
    return _varint(number << 3 | _BYTES) + _varint(len(content)) + content


def encode(schema: dict[str, int], **values: Any) -> bytes:
    """A message whose fields have the numbers in `schema`. Lists are repeated fields."""
    return b"".join(_field(schema[name], value) for name, value in values.items())


def _fields(raw: bytes) -> Iterator[tuple[int, Any]]:
    at = 0

    def varint() -> int:
        nonlocal at
        value = 0
        shift = 0
        while True:
            byte = raw[at]
            at += 1
            value |= (byte & 0x7F) << shift
            shift += 7
            if byte < 0x80:
                return value

    while at < len(raw):
        number, kind = divmod(varint(), 8)
        if kind == _VARINT:
            yield number, varint()
            continue
        if kind == _BYTES:
            size = varint()
        elif kind == _FIXED64:
            size = 8
        else:
            size = 4
        yield number, raw[at : at + size]
        at += size


def decode(schema: dict[str, int], raw: bytes) -> dict[str, list[Any]]:
    """Return each field's values, as integers or bytes. Fields outside `schema` are dropped."""
    found: dict[int, list[Any]] = {number: [] for number in schema.values()}
    for number, value in _fields(raw):
        if number in found:
            found[number].append(value)
    return {name: found[number] for name, number in schema.items()}
