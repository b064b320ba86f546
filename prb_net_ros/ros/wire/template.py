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
    row_spacings = np.unique(np.diff(places))
    if len(row_spacings) != 1:
        return None
    strides = (view.itemsize, row_spacings[0] * view.itemsize)
    row_count = places.shape[1]
    # Columns that are neighbours in the message are copied as one block.
    breaks = np.flatnonzero(np.diff(places[:, 0]) != 1) + 1
    blocks = []
    for neighbours in np.split(np.arange(len(places)), breaks):
        first_place = places[neighbours[0], 0]
        block = as_strided(view[first_place:], (len(neighbours), row_count), strides)
        blocks.append((block, slice(neighbours[0], neighbours[-1] + 1)))

    def write(table: Array) -> None:
        for block, columns in blocks:
            block[...] = table[columns]

    return write


def _writer(view: Array, places: Array, sources: Array, shape: tuple[int, ...]) -> Writer:
    """Return a function that sets `view[places]` to the values at the flat `sources`."""
    uses_each_once = np.array_equal(np.sort(sources), np.arange(np.prod(shape)))
    if not uses_each_once:
        return lambda values: view.put(places, np.take(values, sources))
    places = places[sources.argsort()]
    if len(shape) == 2:
        by_blocks = _table_writer(view, places.reshape(shape))
        if by_blocks is not None:
            return by_blocks
    return partial(view.put, places)


class MessageTemplate:
    """Learns where `build` puts its numbers by serialising marked ones with rclpy.

    `floats` is their count, or the shape of a table of them. If the result does not survive a round
    trip, every call builds the plain message instead.
    """

    def __init__(self, build: Build, floats: int | tuple[int, int], integers: int) -> None:
        self._build = build
        float_marks = _FLOAT_MARK + np.arange(np.prod(floats)).reshape(floats)
        integer_marks = _INTEGER_MARK + np.arange(integers)
        marked = self.plain(float_marks, integer_marks)
        self._buffer = bytearray(serialize_message(marked))
        incremented = serialize_message(self.plain(float_marks + 1, integer_marks + 1))
        self._write_floats = self._learn("<f8", float_marks, incremented)
        self._write_integers = self._learn("<i4", integer_marks, incremented)

        rng = np.random.default_rng(0)
        trial_floats = rng.random(floats)
        trial_integers = rng.integers(1 << 20, 1 << 29, integers) | 1
        filled = deserialize_message(self._filled(trial_floats, trial_integers), type(marked))
        self.fast = filled == self.plain(trial_floats, trial_integers)

    def _learn(self, dtype: str, marks: Array, incremented: bytes) -> Writer:
        """Find the marks in the buffer, and return the function that writes in their places."""
        count = (len(self._buffer) - HEADER_BYTES) // np.dtype(dtype).itemsize
        view = np.frombuffer(self._buffer, dtype, count, HEADER_BYTES)
        incremented_view = np.frombuffer(incremented, dtype, count, HEADER_BYTES)
        places = np.flatnonzero(np.isin(view, marks))
        # Padding holds stale bytes, even old marks. A true field also follows a change of marks.
        places = places[incremented_view[places] == view[places] + 1]
        sources = np.rint(view[places] - marks.flat[:1]).astype(np.intp)
        return _writer(view, places, sources, marks.shape)

    def _filled(self, floats: Any, integers: Any) -> bytes:
        self._write_floats(floats)
        self._write_integers(integers)
        return bytes(self._buffer)

    def plain(self, floats: Any, integers: Any) -> Any:
        """The message as an object."""
        float_list = np.ravel(floats).astype(float).tolist()
        integer_list = np.ravel(integers).tolist()
        return self._build(iter(float_list), iter(integer_list))

    def __call__(self, floats: Any, integers: Any) -> Any:
        """Return the serialised message, or else the message object. Both can be published."""
        if self.fast:
            return self._filled(floats, integers)
        return self.plain(floats, integers)
