"""Timings of a path: its own smoothed speed v₀(t), times a positive quadratic B-spline.

The arc length s(t) = Σ cₖ ∫ Bₖ v₀ dt is linear in the coefficients, and so nearly is the swing.
Any positive coefficients move forward only, and stop wherever the plan stops.
"""

import numpy as np
from scipy.interpolate import BSpline, CubicSpline

from prb_net_ros.geometry.rotations import Array
from prb_net_ros.retiming.path import JointPath

# Knots are a quarter of the rod's period apart, which is enough to cancel a swing of any phase.
_KNOTS_A_PERIOD = 4
# A short move gets this many intervals all the same. A long one gets this many at each end, where
# the swing arises, and this many in between; that bounds the cost.
_LEAST_INTERVALS, _END_INTERVALS, _MIDDLE_INTERVALS = 10, 5, 1
# The products Bₖ v₀ are interpolated from samples this far apart, and from at least this many.
_SAMPLE_S, _LEAST_SAMPLES = 0.008, 200
# A move of few periods cannot spare the time in which a plan barely moves, so v₀ is flattened by
# this power. A longer one keeps v₀, which knows where the path is too curved for speed.
_SHORT_PERIODS, _SHORT_POWER = 3.0, 0.5


def _knots_s(duration_s: float, period_s: float) -> Array:
    step_s = period_s / _KNOTS_A_PERIOD
    intervals = max(round(duration_s / step_s), _LEAST_INTERVALS)
    if intervals <= 2 * _END_INTERVALS + _MIDDLE_INTERVALS + 1:
        return np.linspace(0, duration_s, intervals + 1)
    end_s, inner_s = np.arange(_END_INTERVALS) * step_s, _END_INTERVALS * step_s
    middle_s = np.linspace(inner_s, duration_s - inner_s, _MIDDLE_INTERVALS + 1)
    return np.concatenate([end_s, middle_s, duration_s - end_s[::-1]])


class Timings:
    """The timings of `path` in `duration_s`, by `count` coefficients. All rest at `stops_s`."""

    def __init__(self, path: JointPath, duration_s: float, period_s: float) -> None:
        self._path, self.duration_s, knots_s = path, duration_s, _knots_s(duration_s, period_s)
        self.knots_s = knots_s
        self.count, stretch = len(knots_s) + 1, duration_s / path.stops_s[-1]
        self.stops_s: Array = path.stops_s * stretch
        times_s = np.linspace(0, duration_s, max(round(duration_s / _SAMPLE_S), _LEAST_SAMPLES))
        basis = BSpline(np.pad(knots_s, 2, "edge"), np.eye(self.count), 2)(times_s)
        power = _SHORT_POWER if duration_s < _SHORT_PERIODS * period_s else 1.0
        speeds = basis * path.speeds(times_s / stretch)[:, None] ** power
        self._integrals = CubicSpline(times_s, speeds, bc_type="clamped").antiderivative()
        self._at_stops = self._integrals(self.stops_s)
        # Each coefficient's share of the whole way.
        self.shares: Array = self._at_stops[-1] / self._at_stops[-1].sum()

    def joints(self, coefficients: Array, times_s: Array) -> Array:
        """Return `[derivative, time, candidate, joint]` for `coefficients[candidate, k]`."""
        inside_s = times_s.clip(0, self.duration_s)
        legs = self.stops_s[1:-1].searchsorted(inside_s)
        basis = np.array([self._integrals(inside_s, order) for order in range(3)])
        basis[0] -= self._at_stops[legs]
        # Each leg is scaled to end at its corner.
        totals = np.diff(self._at_stops, axis=0) @ coefficients.T
        return self._path.joints(legs, basis @ coefficients.T / totals[legs])
