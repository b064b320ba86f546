"""Plans: where the robot is going to move."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicHermiteSpline, CubicSpline, PPoly

from prb_net_ros.errors import PlanError
from prb_net_ros.geometry import panda, rotations
from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.poses import IDENTITY, Floats
from prb_net_ros.geometry.rotations import Array

MAX_POINTS = 20_000
MAX_DURATION_S = 3600.0
_MAX_SPEED = 50.0  # m/s or rad/s
# Waypoints further apart than this are goals to stop at, not samples of a longer motion.
_SPARSE_S = 0.15
_JOINT_STEP_S = 0.02


def _array(name: str, values: ArrayLike, points: int, width: int) -> Array:
    """As `[point, candidate, width]`."""
    try:
        array = np.array(values, float)
    except (ValueError, TypeError) as error:
        raise PlanError(f"{name} are not an array of numbers") from error
    if array.ndim not in (2, 3) or array.shape[-2:] != (points, width) or not array.size:
        raise PlanError(f"{name} have shape {array.shape}, not ([candidates,] {points}, {width})")
    usable = abs(array) < 1e3
    if not usable.all():
        raise PlanError(f"{name} are NaN or huge at point {np.argwhere(~usable)[0][-2]}")
    return array.reshape(-1, points, width).swapaxes(0, 1)


def _times(times_s: ArrayLike) -> Array:
    times = np.array(times_s, float).ravel()
    if not 0 < len(times) <= MAX_POINTS:
        raise PlanError(f"{len(times)} points, but a plan has 1 to {MAX_POINTS}")
    if not (abs(times) <= MAX_DURATION_S).all():
        raise PlanError(f"times must be finite and within {MAX_DURATION_S:g} s of the start")
    if (np.diff(times) < 1e-6).any():
        raise PlanError(f"times do not rise at point {np.argmax(np.diff(times) < 1e-6) + 1}")
    return times


@dataclass(frozen=True)
class Plan:
    """Waypoints at `times_s` after `start_s`, or after the newest robot sample if that is None.

    Build one with `cartesian` or `joints`. Give the values a leading axis to hold a batch of
    candidates with the same times.
    """

    times_s: Array
    start_s: float | None
    _values: Array
    _rates: Array | None
    _in_joints: bool
    batched: bool

    def __post_init__(self) -> None:
        if self._rates is not None and self._rates.shape != self._values.shape:
            raise PlanError("positions and velocities differ in their number of candidates")
        if self.start_s is not None and not np.isfinite(self.start_s):
            raise PlanError("the start time is not finite")
        speeds = abs(np.diff(self._values, axis=0)).max((1, 2), initial=0) / np.diff(self.times_s)
        if (speeds > _MAX_SPEED).any():
            point = np.argmax(speeds > _MAX_SPEED) + 1
            raise PlanError(f"no robot reaches point {point} in time; are the units SI?")

    @classmethod
    def cartesian(
        cls,
        times_s: ArrayLike,
        poses: ArrayLike,
        twists: ArrayLike | None = None,
        start_s: float | None = None,
    ) -> Plan:
        """Poses (xyz xyzw) and twists (linear, angular) of the reported frame, in the world."""
        times = _times(times_s)
        values, rates = _array("poses", poses, len(times), 7), None
        wrong = abs(np.linalg.norm(values[..., 3:], axis=-1) - 1) > 0.1
        if wrong.any():
            raise PlanError(f"the quaternion at point {np.argwhere(wrong)[0][0]} is not unit")
        values[..., 3:] = rotations.continuous(rotations.unit(values[..., 3:]))
        if twists is not None:
            twist = _array("twists", twists, len(times), 6)
            if twist.shape[1] != values.shape[1]:
                raise PlanError("poses and twists differ in their number of candidates")
            spin = np.concatenate([twist[..., 3:] / 2, 0 * twist[..., :1]], -1)
            rates = np.concatenate([twist[..., :3], rotations.multiply(spin, values[..., 3:])], -1)
        return cls(times, start_s, values, rates, False, np.ndim(poses) == 3)

    @classmethod
    def joints(
        cls,
        times_s: ArrayLike,
        positions: ArrayLike,
        velocities: ArrayLike | None = None,
        start_s: float | None = None,
    ) -> Plan:
        """Angles and rates of the Panda's joints 1 to 7."""
        times = _times(times_s)
        values = _array("joint positions", positions, len(times), 7)
        if abs(values).max() > 2 * np.pi:
            raise PlanError("joint positions exceed a full turn; are they in radians?")
        rates = None if velocities is None else _array("velocities", velocities, len(times), 7)
        return cls(times, start_s, values, rates, True, np.ndim(positions) == 3)

    def starting_at(self, start_s: float) -> Plan:
        """The same waypoints with another start."""
        return replace(self, start_s=start_s)

    def _spline(self, now_s: float, here: Array | None) -> PPoly:
        """Through the waypoints, leading in from `here` (value, rate) as a controller would."""
        times, values, rates = self.times_s, self._values, self._rates
        first_rate = np.zeros_like(values[0])
        if here is not None and times[0] > now_s - 0.002:
            start = np.broadcast_to(here[:, None], (2, *values[0].shape))
            if not self._in_joints:
                flip = (start[0, :, 3:] * values[0, :, 3:]).sum(-1, keepdims=True) < 0
                start = np.where(flip & (np.arange(7) >= 3), -start, start)
            first_rate = start[1]
            if times[0] > now_s + 0.01:
                times, values = np.append(now_s, times), np.concatenate([start[:1], values])
                rates = None if rates is None else np.concatenate([start[1:], rates])
        if len(times) == 1:
            times, values, rates = np.append(times - 1, times), np.repeat(values, 2, 0), None
        if rates is not None:
            return CubicHermiteSpline(times, values, rates)
        ends = [
            (1, rate) if step_s > _SPARSE_S or len(times) < 4 else "not-a-knot"
            for step_s, rate in zip(
                np.diff(times)[[0, -1]], (first_rate, 0 * first_rate), strict=True
            )
        ]
        return CubicSpline(times, values, bc_type=ends)

    def course(self, now_s: float, pose: Array, joints: Array | None, tool: Floats) -> Course:
        """Interpolate for a robot now at `pose` and `joints`, each given as (value, rate)."""
        start_s = now_s if self.start_s is None else self.start_s
        if not self._in_joints:
            return Course(start_s, self._spline(now_s - start_s, pose))
        spline = self._spline(now_s - start_s, joints)
        first_s, last_s = spline.x[[0, -1]]
        times = np.linspace(first_s, last_s, int((last_s - first_s) / _JOINT_STEP_S) + 4)
        angles, nudge = spline(times), 1e-5 * spline(times, 1)
        values = panda.flange_poses(angles)
        rates = (panda.flange_poses(angles + nudge) - panda.flange_poses(angles - nudge)) / 2e-5
        if tool != IDENTITY:
            curve = Motion.from_curve(np.stack([values, rates, 0 * rates])).attach(tool).curve()
            values, rates = curve[:2]
        dense = Plan(times, start_s, values, rates, False, self.batched)
        return dense.course(now_s, pose, None, tool)


class Course:
    """A plan as a function of time."""

    def __init__(self, start_s: float, spline: PPoly) -> None:
        self.start_s, (self._first_s, self._last_s) = start_s, spline.x[[0, -1]].tolist()
        # One piecewise polynomial gives the pose and both derivatives in a single call.
        a, b, c, _ = spline.c
        zero = np.zeros_like(a)
        slopes = np.stack([zero, 3 * a, 2 * b, c]), np.stack([zero, zero, 6 * a, 2 * b])
        self._curve = PPoly.construct_fast(np.stack([spline.c, *slopes], axis=2), spline.x)

    @property
    def end_s(self) -> float:
        """When the last waypoint is reached."""
        return self.start_s + self._last_s

    def __call__(self, times_s: Array) -> Array:
        """`[derivative, time, candidate, xyz xyzw]`."""
        inside_s = np.minimum(np.maximum(times_s - self.start_s, self._first_s), self._last_s)
        return np.asarray(self._curve(inside_s)).swapaxes(0, 1)
