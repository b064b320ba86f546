"""The least distance between moving parts and things that stand, by branch and bound over time.

If a part is d from a thing at one time, and moves by at most r within some interval, it stays d − r
away throughout. Intervals are halved until that bound settles the question, so no obstacle is too
thin to be seen.
"""

import heapq
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from prb_net_ros.common.errors import PlanError
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.clearance.parts import ROD_NAME, Parts
from prb_net_ros.planning.clearance.scene import FLOOR_NAME, PLANE, Obstacle, Scene

# The result may be too low by the parts' own tolerance, and by this fraction of itself.
_RELATIVE_TOLERANCE = 0.02
# The search starts from intervals of so many rows, and divides none that is shorter than this.
_FIRST_ROWS = 16
_MIN_ROWS = 1e-3
# The time of the first contact is found to within this many rows.
_CONTACT_ROWS = 0.25
# So many first intervals are bounded at once, which limits the memory.
_INTERVALS_AT_ONCE = 200_000


class Clearance(NamedTuple):
    """The least distance beyond the margin. If it is 0, the rest is about the first contact.

    Attributes:
        distance_m: Never more than the true value.
        name: The nearest thing.
        time_s: When it is nearest.
        point_m: The part's point that is then nearest to it.
        away: The unit vector from the thing to that point; zero if they overlap.
        margin_m: The margin there.
        part: The name of the rod, or of the arm's part.
    """

    distance_m: float = math.inf
    name: str = "nothing"
    time_s: float = 0.0
    point_m: Array = np.zeros(3)
    away: Array = np.zeros(3)
    margin_m: float = 0.0
    part: str = ROD_NAME

    @property
    def touches(self) -> bool:
        """Whether the part comes within its margin of the thing."""
        return self.distance_m <= 0

    def __str__(self) -> str:
        at = f"at {self.time_s:.2f} s"
        distance = f"{100 * self.distance_m:.1f} cm"
        if self.part != ROD_NAME:
            if self.touches:
                return f"{at}, {self.part} would touch {self.name}"
            return f"the arm's least clearance is {distance}, from {self.part} to {self.name} {at}"
        allowing = f"allowing {100 * self.margin_m:.1f} cm for its thickness and the model's error"
        if self.touches:
            return f"{at}, the rod would touch {self.name}, {allowing}"
        return f"the rod's least clearance is {distance}, from {self.name} {at}, {allowing}"


# A search that starts from this looks for contacts only, which is far quicker.
BARELY_CLEAR = Clearance(1e-9)


def most_urgent(*clearances: Clearance) -> Clearance:
    """Return the nearest, and among contacts the earliest."""
    return min(clearances, key=lambda clearance: (clearance.distance_m, clearance.time_s))


class Solid(Protocol):
    """A thing that stands, as an `Obstacle` does."""

    @property
    def name(self) -> str:
        """As messages show it."""

    @property
    def pose(self) -> Floats:
        """Its frame, as xyz xyzw."""

    @property
    def bounds_m(self) -> Array:
        """The lowest and the highest corner of a box around it, in that frame."""

    @property
    def solid(self) -> Any:
        """The collision library's object."""


def _from_plane(parts: Parts, plane: Obstacle) -> Clearance:
    size = np.linalg.norm(plane.size[:3])
    up = rotations.to_matrix(np.array(plane.pose[3:])) @ plane.size[:3] / size
    level_m = up @ plane.pose[:3] - plane.size[3] / size
    lowest = parts.lowest(up)
    # Only the floor has an inside. Of another plane, the side on which the parts start is free.
    if lowest.points_m[0, 0] @ up < level_m and plane.name != FLOOR_NAME:
        up = -up
        level_m = -level_m
        lowest = parts.lowest(up)
    gaps_m = lowest.points_m @ up - level_m - lowest.margins_m
    row = int(np.argmin(np.maximum(gaps_m.min(1), 0)))
    point = int(np.argmin(gaps_m[row]))
    return Clearance(
        distance_m=max(float(gaps_m[row, point]), 0.0),
        name=plane.name,
        time_s=float(parts.times_s[row]),
        point_m=lowest.points_m[row, point],
        away=up,
        margin_m=float(lowest.margins_m[row, point]),
        part=lowest.names[point],
    )


class _Interval(NamedTuple):
    """One part against one solid, between two rows that need not be whole numbers."""

    lower_bound_m: float
    first_row: float
    last_row: float
    part: int
    solid: int


def _lengths(vectors: Array) -> Array:
    return np.asarray(np.sqrt(np.einsum("...i,...i", vectors, vectors)))


class _SolidSearch:
    """The search for some parts among some solids."""

    def __init__(self, parts: Parts, solids: Sequence[Solid]) -> None:
        self._parts = parts
        self._solids = solids
        self._rows = np.arange(len(parts.times_s), dtype=float)
        self._outlines_m = parts.outlines_m()
        self._margins_m = parts.part_margins_m()
        # For each part, how far its fastest point has travelled by each row.
        moves_m = np.diff(self._outlines_m, axis=0, prepend=self._outlines_m[:1])
        self._travelled_m = _lengths(moves_m).max(2).cumsum(0).T.copy()

    def _margin_m(self, part: int, first_row: float, last_row: float) -> float:
        rows = slice(math.floor(first_row), math.ceil(last_row) + 1)
        return float(self._margins_m[rows, part].max())

    def _balls(self, rows: Array) -> tuple[Array, Array]:
        """Return the centre and the radius of a ball around each part, for each line of rows."""
        # The shape is (line, part, its outline in all of the line's rows, xyz).
        points_m = self._outlines_m[rows].swapaxes(1, 2)
        points_m = points_m.reshape(*points_m.shape[:2], -1, 3)
        centres_m = np.einsum("lpoi->lpi", points_m) / points_m.shape[2]
        return centres_m, _lengths(points_m - centres_m[:, :, None]).max(2)

    def _first_intervals(self, within_m: float) -> Iterator[_Interval]:
        """Bound each part's motion by a ball, and each solid by a box. The nearest come first."""
        last_row = len(self._rows) - 1
        first_rows = np.arange(0, last_row, _FIRST_ROWS)
        rows = np.minimum(first_rows[:, None] + np.arange(_FIRST_ROWS + 1), last_row)
        centres_m, radii_m = self._balls(rows)
        reaches_m = radii_m + self._margins_m[rows].max(1)

        all_bounds_m = []
        all_indices = []
        solids_at_once = max(_INTERVALS_AT_ONCE // radii_m.size, 1)
        for first in range(0, len(self._solids), solids_at_once):
            solids = self._solids[first : first + solids_at_once]
            poses = np.array([solid.pose for solid in solids])
            boxes_m = np.array([solid.bounds_m for solid in solids])
            lowest_m = boxes_m[:, :1]
            highest_m = boxes_m[:, 1:]
            offsets_m = centres_m.reshape(-1, 3) - poses[:, None, :3]
            local_m = offsets_m @ rotations.to_matrix(poses[:, 3:])
            outside_m = _lengths(local_m - local_m.clip(lowest_m, highest_m))
            # No solid is further from a part than the far corner of its box.
            furthest_m = outside_m + radii_m.ravel() + _lengths(highest_m - lowest_m)
            within_m = min(within_m, furthest_m.min())
            bounds_m = outside_m.reshape(-1, *radii_m.shape) - reaches_m
            all_bounds_m.append(bounds_m[bounds_m <= within_m])
            all_indices.append(np.argwhere(bounds_m <= within_m) + np.array([first, 0, 0]))

        bounds_m = np.concatenate(all_bounds_m)
        indices = np.concatenate(all_indices)
        for index in np.argsort(bounds_m):
            solid, line, part = indices[index].tolist()
            yield _Interval(float(bounds_m[index]), rows[line, 0], rows[line, -1], part, solid)

    def _measure(self, part: int, solid: int, row: float) -> tuple[float, Array, Array]:
        """Return a part's distance from a solid, its nearest point, and the direction away."""
        # It is imported only where something comes near.
        import fcl

        moving = self._parts.solid(part, row)
        result = fcl.DistanceResult()
        request = fcl.DistanceRequest(enable_nearest_points=True)
        distance_m = fcl.distance(self._solids[solid].solid, moving, request, result)
        if not distance_m > 0:
            return 0.0, self._outlines_m[round(row), part].mean(0), np.zeros(3)
        on_solid_m, on_part_m = result.nearest_points
        return distance_m, on_part_m, (on_part_m - on_solid_m) / distance_m

    def _is_settled(self, interval: _Interval, best: Clearance, best_row: float) -> bool:
        """Return whether the interval cannot hold anything more urgent than `best`."""
        if best.touches:
            return interval.lower_bound_m > 0 or interval.first_row >= best_row - _CONTACT_ROWS
        return interval.lower_bound_m >= best.distance_m

    def nearest(self, best: Clearance) -> Clearance:
        """Return the clearance from the solids if that is more urgent than `best`, or else it."""
        parts = self._parts
        best_row = float(np.interp(best.time_s, parts.times_s, self._rows))
        waiting = self._first_intervals(best.distance_m)
        heap: list[_Interval] = []
        while True:
            # One more a round is enough, since none that still waits is nearer than it.
            if following := next(waiting, None):
                heapq.heappush(heap, following)
            if not heap or heap[0].lower_bound_m > best.distance_m:
                return best
            interval = heapq.heappop(heap)
            if self._is_settled(interval, best, best_row):
                continue
            _, first, last, part, solid = interval
            middle = (first + last) / 2
            distance_m, point_m, away = self._measure(part, solid, middle)
            margin_m = self._margin_m(part, middle, middle)
            gap_m = max((1 - _RELATIVE_TOLERANCE) * (distance_m - margin_m - parts.tolerance_m), 0)
            if gap_m < best.distance_m or (gap_m == 0 and middle < best_row):
                time_s = float(np.interp(middle, self._rows, parts.times_s))
                name = self._solids[solid].name
                best = Clearance(gap_m, name, time_s, point_m, away, margin_m, parts.name(part))
                best_row = middle
            if last - first < _MIN_ROWS:
                continue
            travelled_m = np.interp([first, middle, last], self._rows, self._travelled_m[part])
            at_first_m, at_middle_m, at_last_m = travelled_m.tolist()
            halves = (
                (first, middle, at_middle_m - at_first_m),
                (middle, last, at_last_m - at_middle_m),
            )
            for start, end, moved_m in halves:
                bound_m = distance_m - moved_m - self._margin_m(part, start, end)
                heapq.heappush(heap, _Interval(bound_m, start, end, part, solid))


def from_solids(parts: Parts, solids: Sequence[Solid], best: Clearance) -> Clearance:
    """Return the parts' clearance from the solids if that is more urgent than `best`, else it."""
    if not solids:
        return best
    return _SolidSearch(parts, solids).nearest(best)


def least_clearance(parts: Parts, scene: Scene) -> Clearance:
    """Return the least clearance from a scene, or the first contact. Without obstacles, inf.

    Raises:
        PlanError: The motion is not finite.
    """
    if not (np.isfinite(parts.outlines_m()).all() and np.isfinite(parts.part_margins_m()).all()):
        raise PlanError("the model's forecast is not finite, so the rod's clearance is not known")
    best = Clearance(part=parts.name(0))
    solids = []
    for obstacle in scene.obstacles:
        if obstacle.kind == PLANE:
            best = most_urgent(best, _from_plane(parts, obstacle))
        else:
            solids.append(obstacle)
    return from_solids(parts, solids, best)
