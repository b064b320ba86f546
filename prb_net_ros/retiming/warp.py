"""A time warp u(t) along a path: its pace du/dt is a positive quadratic B-spline."""

import numpy as np
from scipy.interpolate import BSpline

from prb_net_ros.geometry.rotations import Array

# Knots are a quarter of the rod's period apart, which is enough to cancel a swing of any phase.
_KNOTS_A_PERIOD = 4
# A short move gets this many intervals all the same. A long one gets this many at each end, where
# the swing arises, and this many in between; that bounds the cost.
_LEAST_INTERVALS, _END_INTERVALS, _MIDDLE_INTERVALS = 8, 6, 2


class TimeWarp:
    """Warps that take u from 0 to `path_s` in `duration_s`, given `count` positive coefficients."""

    def __init__(self, path_s: float, duration_s: float, period_s: float) -> None:
        self.path_s, self.duration_s, step_s = path_s, duration_s, period_s / _KNOTS_A_PERIOD
        intervals = max(round(duration_s / step_s), _LEAST_INTERVALS)
        knots_s = np.linspace(0, duration_s, min(intervals, 100) + 1)
        if intervals > 2 * _END_INTERVALS + _MIDDLE_INTERVALS:
            end_s = np.arange(_END_INTERVALS) * step_s
            middle_s = np.linspace(0, duration_s - 2 * (end_s[-1] + step_s), _MIDDLE_INTERVALS + 1)
            knots_s = np.concatenate(
                [end_s, end_s[-1] + step_s + middle_s, duration_s - end_s[::-1]]
            )
        self.count = len(knots_s) + 1
        self._basis = BSpline(np.pad(knots_s, 2, "edge"), np.eye(self.count), 2).antiderivative()
        self._areas_s = self._basis(duration_s)

    def __call__(self, coefficients: Array, times_s: Array) -> Array:
        """Return u and its two derivatives as `[derivative, time, candidate]`."""
        inside_s = times_s.clip(0, self.duration_s)
        basis = np.array([self._basis(inside_s, order) for order in range(3)])
        basis[1:, inside_s != times_s] = 0
        return np.asarray(basis @ coefficients.T * (self.path_s / (coefficients @ self._areas_s)))
