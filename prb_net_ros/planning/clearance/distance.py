"""The least distance between a moving rod and a scene, by branch and bound over time.

Each link is a segment that moves straight from one row to the next. If it is d from an obstacle at
one time, and moves by at most r within some interval, it stays d − r away throughout. Intervals are
halved until that bound settles the question, so no obstacle is too thin to be seen.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from prb_net_ros.common.errors import PlanError
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.clearance.scene import FLOOR_NAME, PLANE, Obstacle, Scene

# The result may be too low by this distance.
_TOLERANCE_M = 0.002
# It may be lower still by this fraction of itself.
_RELATIVE_TOLERANCE = 0.02
# The search starts from intervals of so many rows, and divides none that is shorter than this.
_FIRST_ROWS = 16
_MIN_ROWS = 1e-3
# The time of the first contact is found to within this many rows.
_CONTACT_ROWS = 0.25
# A segment is given to the collision library as a capsule this thin.
_CAPSULE_RADIUS_M = 1e-4


class Sweep(NamedTuple):
    """A rod over time.

    Attributes:
        times_s: Shape (row,). There are two rows or more.
        shapes_m: Its points from the clamp to the tip, shape (row, point, 3).
        margins_m: The distance to keep from each point, for the rod's thickness and for the
            prediction's error, shape (row, point).
    """

    times_s: Array
    shapes_m: Array
    margins_m: Array


class Clearance(NamedTuple):
    """The least distance beyond the margin. If it is 0, the rest is about the first contact.

    Attributes:
        distance_m: Never more than the true value.
        name: The nearest object.
        time_s: When it is nearest.
        point_m: The rod's point that is then nearest to it.
        away: The unit vector from the object to that point; zero if they overlap.
        margin_m: The margin there.
    """

    distance_m: float
    name: str
    time_s: float
    point_m: Array
    away: Array
    margin_m: float

    @property
    def touches(self) -> bool:
        """Whether the rod comes within its margin of the object."""
        return self.distance_m <= 0

    def __str__(self) -> str:
        allowing = f"allowing {100 * self.margin_m:.1f} cm for its thickness and the model's error"
        if self.touches:
            return f"at {self.time_s:.2f} s, the rod would touch {self.name}, {allowing}"
        return (
            f"the rod's least clearance is {100 * self.distance_m:.1f} cm, from {self.name} at "
            f"{self.time_s:.2f} s, {allowing}"
        )


def _urgency(clearance: Clearance) -> tuple[float, float]:
    """The nearest comes first, and among contacts the earliest."""
    return clearance.distance_m, clearance.time_s


def _from_plane(sweep: Sweep, plane: Obstacle) -> Clearance:
    """The distance from a plane is linear along a link and over a step, so the points show it."""
    size = np.linalg.norm(plane.size[:3])
    normal = rotations.to_matrix(np.array(plane.pose[3:])) @ plane.size[:3] / size
    heights_m = (sweep.shapes_m - plane.pose[:3]) @ normal + plane.size[3] / size
    # Only the floor has an inside. Of another plane, the clamp's side is the free one.
    if heights_m[0, 0] < 0 and plane.name != FLOOR_NAME:
        heights_m = -heights_m
        normal = -normal
    gaps_m = heights_m - sweep.margins_m
    row = int(np.argmin(np.maximum(gaps_m.min(1), 0)))
    point = int(np.argmin(gaps_m[row]))
    return Clearance(
        distance_m=max(float(gaps_m[row, point]), 0.0),
        name=plane.name,
        time_s=float(sweep.times_s[row]),
        point_m=sweep.shapes_m[row, point],
        away=normal,
        margin_m=float(sweep.margins_m[row, point]),
    )


class _Interval(NamedTuple):
    """One link against one solid, between two rows that need not be whole numbers."""

    lower_bound_m: float
    first_row: float
    last_row: float
    link: int
    solid: int


class _SolidSearch:
    """The search for one sweep among some solids."""

    def __init__(self, sweep: Sweep, solids: list[Obstacle]) -> None:
        # It is imported only where there is a scene.
        import fcl

        self._fcl = fcl
        self._sweep = sweep
        self._solids = solids
        self._rows = np.arange(len(sweep.times_s), dtype=float)
        # For each link: how far its faster end has travelled by each row, and its larger margin.
        moves_m = np.diff(sweep.shapes_m, axis=0, prepend=sweep.shapes_m[:1])
        steps_m = np.linalg.norm(moves_m, axis=2)
        self._travelled_m = np.maximum(steps_m[:, :-1], steps_m[:, 1:]).cumsum(0).T.copy()
        self._margins_m = np.maximum(sweep.margins_m[:, :-1], sweep.margins_m[:, 1:]).T.copy()

    def _margin_m(self, link: int, first_row: float, last_row: float) -> float:
        rows = slice(math.floor(first_row), math.ceil(last_row) + 1)
        return float(self._margins_m[link, rows].max())

    def _first_intervals(self) -> list[_Interval]:
        """Bound each link's motion by a ball, and each solid by a box."""
        shapes_m = self._sweep.shapes_m
        last_row = len(shapes_m) - 1
        first_rows = np.arange(0, last_row, _FIRST_ROWS)
        rows = np.minimum(first_rows[:, None] + np.arange(_FIRST_ROWS + 1), last_row)
        # The shape is (interval, link, the link's ends in all rows, xyz).
        ends_m = np.concatenate([shapes_m[rows, :-1], shapes_m[rows, 1:]], axis=1).swapaxes(1, 2)
        centres_m = (ends_m.min(2) + ends_m.max(2)) / 2
        radii_m = np.linalg.norm(ends_m - centres_m[:, :, None], axis=3).max(2)
        reaches_m = radii_m + self._margins_m.T[rows].max(1)

        intervals = []
        # No solid is further away than its furthest corner is from any point of the rod.
        upper_bound_m = math.inf
        for solid, obstacle in enumerate(self._solids):
            rotation = rotations.to_matrix(np.array(obstacle.pose[3:]))
            local_m = (centres_m - obstacle.pose[:3]) @ rotation
            outside_m = np.linalg.norm(local_m - local_m.clip(*obstacle.bounds_m), axis=2)
            diagonal_m = math.dist(*obstacle.bounds_m)
            upper_bound_m = min(upper_bound_m, (outside_m + radii_m).min() + diagonal_m)
            bounds_m = outside_m - reaches_m
            for block, link in np.argwhere(bounds_m <= upper_bound_m).tolist():
                first, last = rows[block, [0, -1]]
                intervals.append(_Interval(bounds_m[block, link], first, last, link, solid))
        return intervals

    def _measure(self, link: int, solid: int, row: float) -> tuple[float, Array, Array]:
        """Return a link's distance from a solid, its nearest point, and the direction away."""
        fcl = self._fcl
        before = min(int(row), len(self._rows) - 2)
        ends_m, next_ends_m = self._sweep.shapes_m[before : before + 2, link : link + 2]
        start_m, end_m = ends_m + (row - before) * (next_ends_m - ends_m)
        x, y, z = (end_m - start_m).tolist()
        length_m = math.hypot(x, y, z)
        if z < 0:
            x = -x
            y = -y
            z = -z
        # This turns the capsule's z axis onto the link.
        wxyz = np.array([length_m + z + 1e-12, -y, x, 0.0])
        centre_m = (start_m + end_m) / 2
        placement = fcl.Transform(wxyz / math.hypot(*wxyz), centre_m)
        capsule = fcl.CollisionObject(fcl.Capsule(_CAPSULE_RADIUS_M, length_m), placement)
        result = fcl.DistanceResult()
        request = fcl.DistanceRequest(enable_nearest_points=True)
        distance_m = fcl.distance(self._solids[solid].solid, capsule, request, result)
        if not distance_m > 0:
            return 0.0, centre_m, np.zeros(3)
        on_solid_m, on_link_m = result.nearest_points
        return distance_m, on_link_m, (on_link_m - on_solid_m) / distance_m

    def _is_settled(self, interval: _Interval, best: Clearance, best_row: float) -> bool:
        """Return whether the interval cannot hold anything more urgent than `best`."""
        if best.touches:
            return interval.lower_bound_m > 0 or interval.first_row >= best_row - _CONTACT_ROWS
        return interval.lower_bound_m >= best.distance_m

    def nearest(self, best: Clearance) -> Clearance:
        """Return the clearance from the solids if that is more urgent than `best`, or else it."""
        best_row = float(np.interp(best.time_s, self._sweep.times_s, self._rows))
        heap = self._first_intervals()
        heapq.heapify(heap)
        while heap and heap[0].lower_bound_m <= best.distance_m:
            interval = heapq.heappop(heap)
            if self._is_settled(interval, best, best_row):
                continue
            _, first, last, link, solid = interval
            middle = (first + last) / 2
            distance_m, point_m, away = self._measure(link, solid, middle)
            margin_m = self._margin_m(link, middle, middle)
            gap_m = (1 - _RELATIVE_TOLERANCE) * (distance_m - margin_m - _TOLERANCE_M)
            time_s = float(np.interp(middle, self._rows, self._sweep.times_s))
            name = self._solids[solid].name
            found = Clearance(max(gap_m, 0.0), name, time_s, point_m, away, margin_m)
            if _urgency(found) < _urgency(best):
                best = found
                best_row = middle
            if last - first < _MIN_ROWS:
                continue
            travelled_m = np.interp([first, middle, last], self._rows, self._travelled_m[link])
            halves = (first, middle), (middle, last)
            for half, moved_m in zip(halves, np.diff(travelled_m), strict=True):
                bound_m = distance_m - moved_m - self._margin_m(link, *half)
                heapq.heappush(heap, _Interval(bound_m, *half, link, solid))
        return best


def least_clearance(sweep: Sweep, scene: Scene) -> Clearance:
    """Return the rod's least clearance from a scene, or its first contact. Without obstacles, inf.

    Raises:
        PlanError: The sweep is not finite.
    """
    if not (np.isfinite(sweep.shapes_m).all() and np.isfinite(sweep.margins_m).all()):
        raise PlanError("the model's forecast is not finite, so the rod's clearance is not known")
    best = Clearance(math.inf, "nothing", 0.0, sweep.shapes_m[0, -1], np.zeros(3), 0.0)
    solids = []
    for obstacle in scene.obstacles:
        if obstacle.kind == PLANE:
            best = min(best, _from_plane(sweep, obstacle), key=_urgency)
        else:
            solids.append(obstacle)
    if solids:
        best = _SolidSearch(sweep, solids).nearest(best)
    return best
