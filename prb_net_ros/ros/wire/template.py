"""Messages as byte buffers whose numbers are filled in by a few array assignments.

Building a 250-pose `Path` out of Python objects takes longer than the forecast it carries.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from rclpy.serialization import deserialize_message, serialize_message

from prb_net_ros.geometry.rotations import Array
from prb_net_ros.messages.cdr import HEADER_BYTES

# Makes a message by taking float64 fields from one iterator and 32-bit integers from the other.
Build = Callable[[Iterator[float], Iterator[int]], Any]
Writer = Callable[[Any], None]
# No byte at the start of a float mark is zero, as the end of a string would be.
_FLOAT_MARK = 1e9 + 1 / 3
_INTEGER_MARK = 0x7F7F0000


def _table_writer(view: Array, places: Array) -> Writer | None:
    """Return a writer that copies blocks, for `places[column, row]` with even rows."""
    periods = np.unique(np.diff(places))
    if len(periods) != 1:
        return None
    strides = (view.itemsize, periods[0] * view.itemsize)
    blocks = []
    for run in np.split(np.arange(len(places)), np.flatnonzero(np.diff(places[:, 0]) != 1) + 1):
        block = as_strided(view[places[run[0], 0] :], (len(run), places.shape[1]), strides)
        blocks.append((block, slice(run[0], run[-1] + 1)))

    def write(table: Array) -> None:
        for block, columns in blocks:
            block[...] = table[columns]

    return write


def _writer(view: Array, places: Array, sources: Array, shape: tuple[int, ...]) -> Writer:
    """Return a function that sets `view[places]` to the values at the flat `sources`."""
    if not np.array_equal(np.sort(sources), np.arange(np.prod(shape))):
        return lambda values: view.put(places, np.take(values, sources))
    places = places[sources.argsort()]
    by_blocks = _table_writer(view, places.reshape(shape)) if len(shape) == 2 else None
    return by_blocks or partial(view.put, places)


class MessageTemplate:
    """Learns where `build` puts its numbers by serialising marked ones with rclpy.

    `floats` is their count, or the shape of a table of them. If the result does not survive a round
    trip, every call builds the plain message instead.
    """

    def __init__(self, build: Build, floats: int | tuple[int, int], integers: int) -> None:
        self._build = build
        float_marks = _FLOAT_MARK + np.arange(np.prod(floats)).reshape(floats)
        marks = float_marks, _INTEGER_MARK + np.arange(integers)
        marked = self.plain(*marks)
        self._buffer = bytearray(serialize_message(marked))
        # Padding holds stale bytes, even old marks. A true field also follows a change of marks.
        changed = serialize_message(self.plain(*(values + 1 for values in marks)))
        writers = []
        for kind, values in zip(("<f8", "<i4"), marks, strict=True):
            count = (len(self._buffer) - HEADER_BYTES) // np.dtype(kind).itemsize
            view, other = (
                np.frombuffer(raw, kind, count, HEADER_BYTES) for raw in (self._buffer, changed)
            )
            places = np.flatnonzero(np.isin(view, values))
            places = places[other[places] == view[places] + 1]
            sources = np.rint(view[places] - values.flat[:1]).astype(np.intp)
            writers.append(_writer(view, places, sources, values.shape))
        self._write_floats, self._write_integers = writers
        self.fast = True
        rng = np.random.default_rng(0)
        trial = rng.random(floats), rng.integers(1 << 20, 1 << 29, integers) | 1
        self.fast = deserialize_message(self(*trial), type(marked)) == self.plain(*trial)

    def plain(self, floats: Any, integers: Any) -> Any:
        """The message as an object."""
        numbers = np.ravel(floats).astype(float).tolist(), np.ravel(integers).tolist()
        return self._build(*map(iter, numbers))

    def __call__(self, floats: Any, integers: Any) -> Any:
        """Return the serialised message, or else the message object. Both can be published."""
        if not self.fast:
            return self.plain(floats, integers)
        self._write_floats(floats)
        self._write_integers(integers)
        return bytes(self._buffer)
