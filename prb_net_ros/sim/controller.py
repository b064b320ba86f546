"""A joint trajectory controller with the habits of ros2_controllers', on a clock that it is given.

It leads in from the measured state, holds the measured pose when it gives a goal up, and holds a
finished goal's last point. Without tolerances it succeeds wherever the arm is, once that stands.
"""

from __future__ import annotations

import bisect
from collections.abc import Sequence
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import BPoly

from prb_net_ros.common.errors import PlanError
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.messages.plans import FIELDS, seconds

# The default of `constraints.stopped_velocity_tolerance`.
_STOPPED_RAD_S = 0.01
_MAX_LAST_SPEED_RAD_S = float(np.finfo(np.float32).eps)


class Ending(Enum):
    """How a goal ended by itself. The values are `FollowJointTrajectory`'s error codes."""

    SUCCEEDED = 0
    PATH_TOLERANCE_VIOLATED = -4
    GOAL_TOLERANCE_VIOLATED = -5


class Waypoint(NamedTuple):
    """A point's time from the start, and its `[derivative, joint]` as far as they are given."""

    time_s: float
    derivatives: Array


class Limits(NamedTuple):
    """A goal's tolerances on each joint's angle, and on its end time. Infinity stands for none."""

    path_rad: Array | float = np.inf
    goal_rad: Array | float = np.inf
    late_s: float = np.inf


def _waypoint(point: Any, number: int, order: list[int]) -> Waypoint:
    rows: list[Array] = []
    for rank, field in enumerate(FIELDS):
        values = np.array(getattr(point, field))
        is_left_out = len(values) == 0 and field != "positions"
        if len(values) != len(order) and not is_left_out:
            raise PlanError(f"point {number} has {len(values)} {field} for {len(order)} joints")
        if not np.isfinite(values).all():
            raise PlanError(f"point {number} has {field} that are not finite")
        if not is_left_out and len(rows) == rank:
            rows.append(values[order])
    return Waypoint(seconds(point.time_from_start), np.array(rows))


def read_waypoints(trajectory: Any, joint_names: Sequence[str], now_s: float) -> list[Waypoint]:
    """Return a `JointTrajectory`'s points. Raises `PlanError` for one that is rejected."""
    names = list(trajectory.joint_names)
    if sorted(names) != sorted(joint_names):
        raise PlanError("its joints are not the controller's")
    if not trajectory.points:
        raise PlanError("it has no points")
    order = [names.index(name) for name in joint_names]
    waypoints = [_waypoint(point, number, order) for number, point in enumerate(trajectory.points)]
    if (np.diff([waypoint.time_s for waypoint in waypoints]) <= 0).any():
        raise PlanError("its times do not rise")
    last_rad_s = np.abs(trajectory.points[-1].velocities)
    if (last_rad_s > _MAX_LAST_SPEED_RAD_S).any():
        raise PlanError("its last velocity is not zero")
    stamp_s = seconds(trajectory.header.stamp)
    if stamp_s and stamp_s + waypoints[-1].time_s < now_s:
        raise PlanError("it ends in the past")
    return waypoints


class _Segment:
    """The polynomial that meets the derivatives which both of two waypoints have."""

    def __init__(self, first: Waypoint, last: Waypoint) -> None:
        count = min(len(first.derivatives), len(last.derivatives))
        # For a segment that lasts 1, the k-th derivative is the given one times durationᵏ.
        self._duration_s = last.time_s - first.time_s
        scales = self._duration_s ** np.arange(count)[:, None]
        ends = np.vstack([scales * first.derivatives[:count], scales * last.derivatives[:count]])
        self._first_s = first.time_s
        self._basis = _HERMITE_BASES[count]
        self._ends = ends

    def at(self, time_s: float) -> tuple[Array, Array]:
        """Return the angles and their rates."""
        fraction = (time_s - self._first_s) / self._duration_s
        return (
            self._basis(fraction) @ self._ends,
            self._basis(fraction, 1) @ self._ends / self._duration_s,
        )


def _hermite_basis(count: int) -> BPoly:
    """Return the polynomials on 0 to 1 that each have one of the ends' derivatives at 1."""
    first, last = np.split(np.eye(2 * count), 2)
    return BPoly.from_derivatives([0, 1], [first, last])


_HERMITE_BASES = {count: _hermite_basis(count) for count in (1, 2, 3)}


class TrajectoryController:
    """Turns trajectories into setpoints. Call `update` once in each control cycle.

    Attributes:
        reference_rad: The present setpoint.
        reference_rad_s: Its rate.
        progress_s: The time since the trajectory's start.
    """

    def __init__(self, joints_rad: Array) -> None:
        self.progress_s = 0.0
        self.hold(joints_rad)

    def hold(self, joints_rad: Array) -> None:
        """Drop the trajectory, and command these angles."""
        self.reference_rad = joints_rad
        self.reference_rad_s = np.zeros_like(joints_rad)
        self._waypoints: list[Waypoint] = []

    def run(
        self,
        waypoints: list[Waypoint],
        start_s: float,
        now_s: float,
        measured: Array,
        limits: Limits,
    ) -> None:
        """Replace the trajectory by one that starts at `start_s`.

        Args:
            waypoints: As `read_waypoints` gives them.
            start_s: The trajectory's stamp, or the time of the next cycle if it has none.
            now_s: The time of the next cycle.
            measured: The joints' angles and rates, from which a later first point is approached.
            limits: The goal's tolerances.
        """
        if now_s - start_s < waypoints[0].time_s:
            state = np.vstack([measured, np.zeros_like(measured[0])])
            waypoints = [Waypoint(now_s - start_s, state), *waypoints]
        self._waypoints = waypoints
        self._times_s = [waypoint.time_s for waypoint in waypoints]
        self._start_s = start_s
        self._limits = limits
        self._segment: tuple[int, _Segment] | None = None

    def update(self, time_s: float, joints_rad: Array, rates_rad_s: Array) -> Ending | None:
        """Compute the setpoint for this cycle. Returns how the trajectory ended, if it just has."""
        if not self._waypoints:
            return None
        self.progress_s = time_s - self._start_s
        late_s = self.progress_s - self._times_s[-1]
        if late_s < 0:
            self.reference_rad, self.reference_rad_s = self._sample()
            if (abs(self.reference_rad - joints_rad) > self._limits.path_rad).any():
                self.hold(joints_rad)
                return Ending.PATH_TOLERANCE_VIOLATED
            return None

        self.reference_rad = self._waypoints[-1].derivatives[0]
        self.reference_rad_s = np.zeros_like(joints_rad)
        is_there = (abs(self.reference_rad - joints_rad) <= self._limits.goal_rad).all()
        if is_there and abs(rates_rad_s).max() <= _STOPPED_RAD_S:
            self.hold(self.reference_rad)
            return Ending.SUCCEEDED
        if late_s > self._limits.late_s:
            self.hold(joints_rad)
            return Ending.GOAL_TOLERANCE_VIOLATED
        return None

    def _sample(self) -> tuple[Array, Array]:
        index = max(bisect.bisect_right(self._times_s, self.progress_s) - 1, 0)
        if self._segment is None or self._segment[0] != index:
            self._segment = index, _Segment(*self._waypoints[index : index + 2])
        return self._segment[1].at(self.progress_s)
