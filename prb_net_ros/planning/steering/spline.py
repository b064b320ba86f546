"""The motions that steering chooses among: uniform cubic B-splines of the joints."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline

from prb_net_ros.arm.plan import JointPlan, quintic_plan, rounded_for_a_goal
from prb_net_ros.geometry.rotations import Array

DEGREE = 3
# A plan is a spline if that has its waypoints to this. They are rounded to a hundredth of it.
_SAME_RAD = 1e-4


@dataclass(frozen=True)
class JointSpline:
    """A motion that begins at `begin_s`, and has a knot every `step_s`.

    Segment k depends on the control points k to k + 3, of `controls_rad[control, joint]`. The first
    three are equal, and so are the last three. So it starts and ends at rest, with no acceleration.
    """

    controls_rad: Array
    step_s: float
    begin_s: float = 0.0

    @classmethod
    def standing(
        cls, joints_rad: Array, duration_s: float, step_s: float, begin_s: float = 0.0
    ) -> JointSpline:
        """Return a spline of at least this duration that stays where it is."""
        segments = max(math.ceil(duration_s / step_s - 1e-9), DEGREE + 1)
        return cls(np.tile(joints_rad, (segments + DEGREE, 1)), step_s, begin_s)

    @classmethod
    def of(cls, plan: JointPlan) -> JointSpline | None:
        """Return the spline that a plan was made from, if it was made from one."""
        if plan.rates is None or plan.second_rates is None or len(plan.times_s) <= DEGREE + 1:
            return None
        step_s = float(plan.times_s[-1]) / (len(plan.times_s) - 1)
        # At knot k, q = (c_k + 4 c_k+1 + c_k+2) / 6 and q̈ = (c_k − 2 c_k+1 + c_k+2) / step².
        inner_rad = plan.values[:, 0] - plan.second_rates[:, 0] * step_s**2 / 6
        inner_rad[:2] = plan.values[0, 0]
        inner_rad[-2:] = plan.values[-1, 0]
        spline = cls(np.vstack([inner_rad[0], inner_rad, inner_rad[-1]]), step_s)
        positions_rad = spline.joints_at(plan.times_s)[0, :, 0]
        return spline if abs(positions_rad - plan.values[:, 0]).max() < _SAME_RAD else None

    @property
    def segments(self) -> int:
        """The number of cubic pieces."""
        return len(self.controls_rad) - DEGREE

    @property
    def end_s(self) -> float:
        """When the motion ends."""
        return self.time_s(self.segments)

    def time_s(self, knot: float) -> float:
        """Return when a segment begins."""
        return self.begin_s + knot * self.step_s

    @cached_property
    def _knots_s(self) -> Array:
        return self.begin_s + self.step_s * np.arange(-DEGREE, self.segments + DEGREE + 1)

    def _evaluate(self, coefficients: Array, times_s: Array, orders: int) -> Array:
        curve = BSpline.construct_fast(self._knots_s, np.ascontiguousarray(coefficients), DEGREE)
        within_s = np.clip(times_s, self.begin_s, self.end_s)
        return np.array([curve(within_s, order) for order in range(orders)])

    def derivatives(self, times_s: Array) -> Array:
        """Return the joints and three derivatives, as `[derivative, time, joint]`."""
        return self._evaluate(self.controls_rad, times_s, DEGREE + 1)

    def joints_at(self, times_s: Array) -> Array:
        """Return the motion as a `JointsAt` does."""
        return self._evaluate(self.controls_rad, times_s, 3)[:, :, None]

    def basis(self, times_s: Array, controls: slice) -> Array:
        """Return the weights of some control points, as `[derivative 0..3, time, control]`."""
        count = controls.stop - controls.start
        units = np.eye(len(self.controls_rad), count, -controls.start)
        return self._evaluate(units, times_s, DEGREE + 1)

    def with_controls(self, controls: slice, values_rad: Array) -> JointSpline:
        """Return the spline with some control points replaced."""
        controls_rad = self.controls_rad.copy()
        controls_rad[controls] = values_rad.reshape(-1, controls_rad.shape[1])
        return replace(self, controls_rad=controls_rad)

    def plan(self) -> JointPlan:
        """Return its knots as waypoints from 0 s on, which a controller joins into the spline."""
        times_s = (self.begin_s + self.step_s * np.arange(self.segments + 1)).round(9)
        times_s = np.union1d(0.0, times_s)
        return quintic_plan(times_s, rounded_for_a_goal(self.joints_at(times_s)[:, :, 0]))
