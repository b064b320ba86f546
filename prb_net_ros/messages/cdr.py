"""Reading a few numbers out of a serialised message without decoding the rest.

A message is walked once, by its definition, to learn where its numbers lie. Later messages
with the same strings and lengths are then read by one `struct` call.
"""

import operator
import struct
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

from rosbags.interfaces import Nodetype

LITTLE_ENDIAN_CDR = b"\x00\x01"
HEADER_BYTES = 4
# Fast DDS overestimates a message by four bytes for each empty sequence.
_MAX_SPARE_BYTES = 96
_CODES = {
    "bool": "?",
    "byte": "B",
    "char": "B",
    "float32": "f",
    "float64": "d",
    "int8": "b",
    "int16": "h",
    "int32": "i",
    "int64": "q",
    "uint8": "B",
    "uint16": "H",
    "uint32": "I",
    "uint64": "Q",
}
# Numbers that say which entry this is, and so belong to the layout.
_IDENTIFYING = ("marker_index",)
# A number's offset in the message, and its format for `struct`.
Slot = tuple[int, str]


class UnknownLayoutError(Exception):
    """The bytes do not follow the definition in plain little-endian CDR."""


class FieldScanner:
    """Walks one serialised message by its definition.

    Attributes:
        tree: The message, with its strings as values and its numbers as `Slot`s.
        skeleton: The slots of the strings and lengths, which decide where the numbers lie.
    """

    def __init__(self, definitions: Mapping[str, Any], type_name: str, raw: bytes) -> None:
        self._definitions = definitions
        self._raw = raw
        self._at = HEADER_BYTES
        self.skeleton: list[Slot] = []
        try:
            self.tree = self._message(type_name)
        except (KeyError, struct.error) as error:
            raise UnknownLayoutError from error
        if raw[:2] != LITTLE_ENDIAN_CDR or not 0 <= len(raw) - self._at < _MAX_SPARE_BYTES:
            raise UnknownLayoutError

    def _number(self, code: str) -> Slot:
        size = struct.calcsize(code)
        # CDR aligns each number to its own size, counted from the header's end.
        padding = -(self._at - HEADER_BYTES) % size
        self._at += padding + size
        if self._at > len(self._raw):
            raise UnknownLayoutError
        return self._at - size, code

    def _fixed(self, slot: Slot) -> Any:
        self.skeleton.append(slot)
        return struct.unpack_from(f"<{slot[1]}", self._raw, slot[0])[0]

    def _value(self, kind: Nodetype, detail: Any) -> Any:
        if kind == Nodetype.NAME:
            return self._message(detail)
        if kind != Nodetype.BASE:
            element, count = detail
            if kind == Nodetype.SEQUENCE:
                count = self._fixed(self._number("I"))
            return [self._value(*element) for _ in range(count)]
        if detail[0] != "string":
            return self._number(_CODES[detail[0]])
        size = self._fixed(self._number("I"))
        self._at += size
        if not size or self._raw[self._at - 1 : self._at] != b"\0":
            raise UnknownLayoutError
        with_zero_byte = self._fixed((self._at - size, f"{size}s"))
        return with_zero_byte[:-1].decode(errors="replace")

    def _message(self, type_name: str) -> SimpleNamespace:
        values = {}
        for name, field in self._definitions[type_name][1]:
            value = self._value(*field)
            values[name] = self._fixed(value) if name in _IDENTIFYING else value
        return SimpleNamespace(**values)


def _reader(slots: Sequence[Slot]) -> struct.Struct:
    text = "<"
    at = 0
    for offset, code in slots:
        text = f"{text}{offset - at}x{code}"
        at = offset + struct.calcsize(code)
    return struct.Struct(text)


class Layout:
    """Reads `wanted` from messages shaped like the one that was walked."""

    def __init__(self, walk: FieldScanner, raw: bytes, wanted: Sequence[Slot]) -> None:
        self._skeleton = _reader([(0, "2s"), *walk.skeleton])
        self._expected = self._skeleton.unpack_from(raw)
        ordered = sorted(wanted)
        self._values = _reader(ordered)
        self._arrange: Callable[[tuple[Any, ...]], Any] = tuple
        if len(wanted) > 1:
            self._arrange = operator.itemgetter(*map(ordered.index, wanted))

    def read(self, raw: bytes) -> tuple[Any, ...] | None:
        """The numbers in the order asked for; None if `raw`, of the same size, differs in shape."""
        if self._skeleton.unpack_from(raw) != self._expected:
            return None
        return tuple(self._arrange(self._values.unpack_from(raw)))
