"""Motions as functions of time: `[derivative 0..2, time, candidate, xyz xyzw]`."""

import copy

import numpy as np
from scipy.interpolate import PPoly

from prb_net_ros.geometry import panda
from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.poses import IDENTITY, Floats
from prb_net_ros.geometry.rotations import Array

_NUDGE_S = 1e-4


def with_derivatives(coefficients: Array) -> Array:
    """Of a `PPoly` whose values gain a first axis: the value and both its derivatives."""
    degree = len(coefficients) - 1
    orders = [coefficients]
    for _ in range(2):
        slope = np.zeros_like(coefficients)
        slope[1:] = (orders[-1][:-1].T * np.arange(degree, 0, -1)).T
        orders.append(slope)
    return np.stack(orders, axis=2)


class Course:
    """A piecewise polynomial whose own time is `pace` times the seconds since `start_s`.

    An `abrupt` one jumps to its speed from the measured one, and to a halt at its end.
    """

    def __init__(self, start_s: float, knots_s: Array, coefficients: Array, abrupt: bool) -> None:
        self.start_s, self.pace, self.abrupt = start_s, 1.0, abrupt
        self.first_s, self.last_s = float(knots_s[0]), float(knots_s[-1])
        # One call gives the pose and both derivatives.
        self._curve = PPoly.construct_fast(coefficients, knots_s)
        self._shift: Array | None = None

    @property
    def end_s(self) -> float:
        """When the last waypoint is reached."""
        return self.start_s + self.last_s / self.pace

    def at_own(self, own_s: Array) -> Array:
        """At its own times and pace."""
        inside_s = np.minimum(np.maximum(own_s, self.first_s), self.last_s)
        return np.asarray(self._curve(inside_s)).swapaxes(0, 1)

    def retimed(self, start_s: float, pace: float, shift: Array) -> "Course":
        """As a robot runs it that keeps another time, and stays `shift` away from it."""
        course = copy.copy(self)
        course.start_s, course.pace, course._shift = start_s, pace, shift
        return course

    def __call__(self, times_s: Array) -> Array:
        """At our times."""
        if self._shift is None:
            return self.at_own(times_s - self.start_s)
        curve = self.at_own((times_s - self.start_s) * self.pace)
        curve[0] += self._shift
        curve[1] *= self.pace
        curve[2] *= self.pace**2
        return curve


class JointCourse(Course):
    """Its polynomial holds joint angles, which each call takes through the kinematics."""

    tool: Floats = IDENTITY

    def at_own(self, own_s: Array) -> Array:
        """At its own times and pace."""
        angles, rates, changes = super().at_own(own_s)
        bend, move = angles + _NUDGE_S**2 / 2 * changes, _NUDGE_S * rates
        before, now, after = map(panda.flange_poses, (bend - move, angles, bend + move))
        slopes = (after - before) / (2 * _NUDGE_S), (after + before - 2 * now) / _NUDGE_S**2
        curve = np.stack([now, *slopes])
        return (
            curve if self.tool == IDENTITY else Motion.from_curve(curve).attach(self.tool).curve()
        )
