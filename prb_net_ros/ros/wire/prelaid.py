"""Messages as byte buffers whose numbers are filled in by two array assignments.

Building a 250-pose `Path` out of Python objects takes longer than the forecast it carries.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from rclpy.serialization import deserialize_message, serialize_message

from prb_net_ros.geometry.rotations import Array

# Makes a message by taking float64 fields from one iterator and 32-bit integers from the other.
Build = Callable[[Iterator[float], Iterator[int]], Any]
_HEADER_BYTES = 4
# No byte at the start of a float mark is zero, as the end of a string would be.
_FLOAT_MARK, _INTEGER_MARK = 1e9 + 1 / 3, 0x7F7F0000


class Prelaid:
    """Learns where `build` puts its numbers by serialising marked ones with rclpy.

    If the result does not survive a round trip, every call builds the plain message instead.
    """

    def __init__(self, build: Build, floats: int, integers: int) -> None:
        self._build = build
        marks = _FLOAT_MARK + np.arange(floats), _INTEGER_MARK + np.arange(integers)
        marked = self.plain(*marks)
        self._buffer = bytearray(serialize_message(marked))
        # Padding holds stale bytes, even old marks. A true field also follows a change of marks.
        changed = serialize_message(self.plain(*(values + 1 for values in marks)))
        self._slots: list[tuple[Array, Array, Array | None]] = []
        for kind, values in zip(("<f8", "<i4"), marks, strict=True):
            count = (len(self._buffer) - _HEADER_BYTES) // np.dtype(kind).itemsize
            view, other = (
                np.frombuffer(raw, kind, count, _HEADER_BYTES) for raw in (self._buffer, changed)
            )
            places = np.flatnonzero(np.isin(view, values))
            places = places[other[places] == view[places] + 1]
            sources = np.rint(view[places] - values[:1]).astype(np.intp)
            if np.array_equal(np.sort(sources), np.arange(len(values))):
                # Each number is used once, so none has to be picked.
                self._slots.append((view, places[sources.argsort()], None))
            else:
                self._slots.append((view, places, sources))
        self.fast = True
        rng = np.random.default_rng(0)
        trial = rng.random(floats), rng.integers(1 << 20, 1 << 29, integers) | 1
        self.fast = deserialize_message(self(*trial), type(marked)) == self.plain(*trial)

    def plain(self, floats: Array, integers: Array) -> Any:
        """The message as an object."""
        return self._build(iter(floats.astype(float).tolist()), iter(integers.tolist()))

    def __call__(self, floats: Array, integers: Array) -> Any:
        """Something to publish: the serialised message, or else the object."""
        if not self.fast:
            return self.plain(floats, integers)
        for (view, places, sources), values in zip(self._slots, (floats, integers), strict=True):
            view[places] = values if sources is None else values.take(sources)
        return bytes(self._buffer)
