"""Convex parts that move: the links of a rod, and the shapes of an arm.

Every point of a part moves straight from one row to the next.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from prb_net_ros.arm.shapes import Shape, box_corners
from prb_net_ros.geometry.rotations import Array

ROD_NAME = "the rod"
# A segment is given to the collision library as a capsule this thin.
_CAPSULE_RADIUS_M = 1e-4


class Frames(NamedTuple):
    """Frames over time: `origins_m[row, ..., xyz]` and `rotations[row, ..., 3, 3]`."""

    origins_m: Array
    rotations: Array

    def of_links(self, links: int | list[int]) -> Frames:
        """Return one or some of the frames of each row."""
        return Frames(self.origins_m[:, links], self.rotations[:, links])

    def local_m(self, points_m: Array) -> Array:
        """Return `points_m[row, point, xyz]` as seen from one frame in each row."""
        return np.asarray((points_m - self.origins_m[:, None]) @ self.rotations)


class LowestPoints(NamedTuple):
    """The points that may be nearest to a plane, `[row, point, ...]`, and each one's part."""

    points_m: Array
    margins_m: Array
    names: Sequence[str]


class Parts(Protocol):
    """What the search for the least clearance needs to know of some parts."""

    @property
    def times_s(self) -> Array:
        """Shape (row,). There are two rows or more."""

    @property
    def tolerance_m(self) -> float:
        """By how much a clearance may be found too low."""

    def name(self, part: int) -> str:
        """Return a part's name, as messages show it."""

    def outlines_m(self) -> Array:
        """Return points whose convex hull holds each part, `[row, part, point, xyz]`."""

    def part_margins_m(self) -> Array:
        """Return the distance to keep from each part, `[row, part]`."""

    def solid(self, part: int, row: float) -> Any:
        """Return the collision library's object, at a row that need not be a whole number."""

    def lowest(self, up: Array) -> LowestPoints:
        """Return the points that are lowest along a direction."""


def _between_rows(values: Array, row: float) -> Array:
    before = min(int(row), len(values) - 2)
    return np.asarray(values[before] + (row - before) * (values[before + 1] - values[before]))


class Sweep(NamedTuple):
    """A rod over time. Its parts are the segments between its points; see `Parts`.

    Attributes:
        times_s: Shape (row,).
        shapes_m: Its points from the clamp to the tip, shape (row, point, 3).
        margins_m: The distance to keep from each point, for the rod's thickness and for the
            prediction's error, shape (row, point).
    """

    times_s: Array
    shapes_m: Array
    margins_m: Array
    tolerance_m: float = 0.002

    def seen_from(self, frame: Frames, more_margin_m: float) -> Sweep:
        """Return the rod in a moving frame, with a larger margin."""
        shapes_m = frame.local_m(self.shapes_m)
        return self._replace(shapes_m=shapes_m, margins_m=self.margins_m + more_margin_m)

    def from_point(self, first: int) -> Sweep:
        """Return the rod without the points before this one."""
        return self._replace(shapes_m=self.shapes_m[:, first:], margins_m=self.margins_m[:, first:])

    def name(self, part: int) -> str:
        """See `Parts`."""
        return ROD_NAME

    def outlines_m(self) -> Array:
        """See `Parts`."""
        return np.stack([self.shapes_m[:, :-1], self.shapes_m[:, 1:]], axis=2)

    def part_margins_m(self) -> Array:
        """See `Parts`."""
        return np.asarray(np.maximum(self.margins_m[:, :-1], self.margins_m[:, 1:]))

    def solid(self, part: int, row: float) -> Any:
        """See `Parts`."""
        import fcl

        start_m, end_m = _between_rows(self.shapes_m[:, part : part + 2], row)
        x, y, z = (end_m - start_m).tolist()
        length_m = math.hypot(x, y, z)
        if z < 0:
            x = -x
            y = -y
            z = -z
        # This turns the capsule's z axis onto the segment.
        wxyz = np.array([length_m + z + 1e-12, -y, x, 0.0])
        placement = fcl.Transform(wxyz / math.hypot(*wxyz), (start_m + end_m) / 2)
        return fcl.CollisionObject(fcl.Capsule(_CAPSULE_RADIUS_M, length_m), placement)

    def lowest(self, up: Array) -> LowestPoints:
        """Return all points, since the height is linear between them."""
        return LowestPoints(self.shapes_m, self.margins_m, [ROD_NAME] * self.shapes_m.shape[1])


@dataclass(frozen=True)
class MovingShapes:
    """An arm's shapes over time; see `Parts`.

    Attributes:
        times_s: Shape (row,).
        shapes: The parts.
        frames: Of each one's link, `[row, shape, ...]`.
        margins_m: The distance to keep from each one's hull, shape (shape,).
    """

    times_s: Array
    shapes: Sequence[Shape]
    frames: Frames
    margins_m: Array
    tolerance_m: float = 0.0005

    def seen_from(self, frame: Frames, more_margin_m: float) -> MovingShapes:
        """Return the shapes in a moving frame, with a larger margin."""
        origins_m = frame.local_m(self.frames.origins_m)
        rotations = frame.rotations[:, None].swapaxes(2, 3) @ self.frames.rotations
        margins_m = self.margins_m + more_margin_m
        return replace(self, frames=Frames(origins_m, rotations), margins_m=margins_m)

    def name(self, part: int) -> str:
        """See `Parts`."""
        return self.shapes[part].name

    def outlines_m(self) -> Array:
        """Return the corners of a box around each shape."""
        boxes_m = np.array([box_corners(*shape.bounds_m) for shape in self.shapes])
        turned_m = boxes_m @ self.frames.rotations.swapaxes(2, 3)
        return np.asarray(turned_m + self.frames.origins_m[:, :, None])

    def part_margins_m(self) -> Array:
        """See `Parts`."""
        return np.tile(self.margins_m, (len(self.times_s), 1))

    def solid(self, part: int, row: float) -> Any:
        """See `Parts`."""
        import fcl

        origin_m = _between_rows(self.frames.origins_m[:, part], row)
        rotation = _between_rows(self.frames.rotations[:, part], row)
        return fcl.CollisionObject(self.shapes[part].hull, fcl.Transform(rotation, origin_m))

    def lowest(self, up: Array) -> LowestPoints:
        """Return the lowest corner of each shape."""
        corners_m = np.empty_like(self.frames.origins_m)
        ups = up @ self.frames.rotations
        for part, shape in enumerate(self.shapes):
            corners_m[:, part] = shape.corners_m[(ups[:, part] @ shape.corners_m.T).argmin(1)]
        points_m = self.frames.origins_m + (self.frames.rotations @ corners_m[..., None])[..., 0]
        return LowestPoints(points_m, self.part_margins_m(), [shape.name for shape in self.shapes])
