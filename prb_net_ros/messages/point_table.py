"""The points of a serialised trajectory message, read as arrays.

rclpy needs half a second, under the interpreter's lock, to make objects of 20,000 points. When
all points have the same fields, they lie evenly spaced in the bytes and numpy can view them.
"""

import struct
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from prb_net_ros.geometry.poses import POSE_SIZE
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.messages.cdr import HEADER_BYTES, LITTLE_ENDIAN_CDR, UnknownLayoutError

# Each field of a point is a sequence, of entries with this many float64.
_JOINT_POINT = {"positions": 1, "velocities": 1, "accelerations": 1, "effort": 1}
_CARTESIAN_POINT = {"transforms": POSE_SIZE, "velocities": 6, "accelerations": 6}


@dataclass
class PointTable:
    """The points' times from the start, and each field as `[point, number]`."""

    times_s: Array
    fields: dict[str, Array]

    def __len__(self) -> int:
        return len(self.times_s)


class _Reader:
    """A cursor in little-endian CDR, where each number is aligned to its own size."""

    def __init__(self, raw: bytes) -> None:
        if raw[:2] != LITTLE_ENDIAN_CDR:
            raise UnknownLayoutError
        self._raw = memoryview(raw)[HEADER_BYTES:]
        self._at = 0

    def _skip(self, size: int, count: int = 1) -> int:
        """Move past `count` numbers of `size` bytes, and return where they start."""
        # An empty sequence is not aligned.
        padding = -self._at % size if count else 0
        start = self._at + padding
        self._at = start + size * count
        if self._at > len(self._raw):
            raise UnknownLayoutError
        return start

    def integer(self, code: str = "I") -> int:
        return int(struct.unpack_from(f"<{code}", self._raw, self._skip(4))[0])

    def text(self) -> str:
        size = self.integer()
        start = self._skip(1, size)
        # The size counts a closing zero byte.
        end = start + max(size - 1, 0)
        return bytes(self._raw[start:end]).decode(errors="replace")

    def _like_the_next(self, widths: dict[str, int], count: int) -> PointTable:
        """Read `count` points, which must all have the layout of the first."""
        first = self._at
        places = {}
        for name, width in widths.items():
            length_at = self._at
            length = self.integer()
            numbers_at = self._skip(8, length * width)
            places[name] = (length_at, length, numbers_at)
        time_at = self._skip(4, 2)
        stride = self._at - first
        self._skip(1, stride * (count - 1))
        if count > 1 and stride % 8:
            raise UnknownLayoutError

        def view(at: int, kind: str, columns: int) -> Any:
            steps = stride, np.dtype(kind).itemsize
            return np.ndarray((count, columns), kind, self._raw, at, steps)

        fields = {}
        for name, (length_at, length, numbers_at) in places.items():
            if (view(length_at, "<u4", 1) != length).any():
                raise UnknownLayoutError
            fields[name] = view(numbers_at, "<f8", length * widths[name])
        seconds = view(time_at, "<i4", 1)
        nanoseconds = view(time_at + 4, "<u4", 1)
        times_s = seconds + 1e-9 * nanoseconds
        return PointTable(times_s[:, 0], fields)

    def _points(self, widths: dict[str, int]) -> PointTable:
        if not (count := self.integer()):
            return PointTable(np.empty(0), {})
        # The first point's padding may differ from the others'.
        parts = [self._like_the_next(widths, 1)]
        if count > 1:
            parts.append(self._like_the_next(widths, count - 1))
        fields = {}
        for name in widths:
            blocks = [part.fields[name] for part in parts]
            if blocks[0].shape[1] != blocks[-1].shape[1]:
                raise UnknownLayoutError
            fields[name] = np.vstack(blocks)
        return PointTable(np.concatenate([part.times_s for part in parts]), fields)

    def trajectory(self, widths: dict[str, int]) -> SimpleNamespace:
        stamp = SimpleNamespace(sec=self.integer("i"), nanosec=self.integer())
        header = SimpleNamespace(stamp=stamp, frame_id=self.text())
        names = [self.text() for _ in range(self.integer())]
        return SimpleNamespace(header=header, joint_names=names, points=self._points(widths))


def read_joint_trajectory(raw: bytes) -> SimpleNamespace:
    """Return a `JointTrajectory` whose `points` are a `PointTable`.

    This and the next two raise `UnknownLayoutError` if the points differ in their fields.
    """
    return _Reader(raw).trajectory(_JOINT_POINT)


def read_cartesian_trajectory(raw: bytes) -> SimpleNamespace:
    """Return a `MultiDOFJointTrajectory` whose `points` are a `PointTable`."""
    return _Reader(raw).trajectory(_CARTESIAN_POINT)


def read_display_trajectory(raw: bytes) -> SimpleNamespace:
    """Return the joint trajectories of a `DisplayTrajectory`, in the same way."""
    reader = _Reader(raw)
    parts = []
    reader.text()  # model_id
    for _ in range(reader.integer()):
        parts.append(SimpleNamespace(joint_trajectory=reader.trajectory(_JOINT_POINT)))
        reader.trajectory(_CARTESIAN_POINT)
    return SimpleNamespace(trajectory=parts)
