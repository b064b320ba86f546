"""Gauss-Newton on a timing's coefficients, to minimise the rod's residual swing."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from prb_net_ros.geometry.rotations import Array
from prb_net_ros.retiming.limits import Limits
from prb_net_ros.retiming.swing import RodOnArm
from prb_net_ros.retiming.timing import Timings

# The swing is also minimised for a rod whose frequency is this much higher and lower, which is the
# same as running the move that much slower and faster. Each counts with this weight.
_TIME_SCALES, _WEIGHTS = np.array([1.0, 1.03, 0.97]), np.array([1.0, 0.4, 0.4])
# It is scored at this many times over this many periods.
_SAMPLES, _PERIODS = 14, 1.4
# It is measured from a straight line, because no timing can change the slow creep of a rod at rest.
_TREND = np.vander(np.arange(_SAMPLES), 2)
_DETRENDED = np.eye(_SAMPLES) - _TREND @ np.linalg.pinv(_TREND)
# The speed stays between these multiples of the plan's, and so never reverses.
_FACTOR_RANGE = (0.02, 15.0)
# The weight, relative to the plan's own swing, of differences between neighbouring coefficients.
# It keeps the motion smooth where the swing does not care.
_SMOOTHNESS = 0.0015
# The limits are checked this often, and used up to this share, which leaves room between checks.
_CHECK_S, _USABLE = 0.02, 0.95
# An excess of the whole limit costs this many times the plan's own swing.
_EXCESS_WEIGHT = 10.0
# Well above the network's rounding, and well below its curvature.
_DIFFERENCE_STEP = 0.01
# Jacobians at most, the steps that each one serves for, and the shares of a step that are tried.
_JACOBIANS, _STEPS_A_JACOBIAN, _STEP_SHARES = 5, 2, np.array([1.0, 0.4])
# Another Jacobian is computed only while the cost is above this and has fallen to this share.
_GOOD_COST, _WORTHWHILE = 0.012, 0.7


def constrained_least_squares(a: Array, b: Array, g: Array, h: Array) -> Array:
    """Return the x that minimises |a x − b| subject to g x ≥ h, which must be feasible.

    This is Lawson and Hanson's reduction to non-negative least squares.
    """
    q, r = np.linalg.qr(a)
    free = solve_triangular(r, q.T @ b)
    dual = np.vstack([solve_triangular(r, g.T, trans="T"), h - g @ free])
    target = np.eye(len(dual))[-1]
    residual = dual @ nnls(dual, target, maxiter=50 * len(h))[0] - target
    return np.asarray(free - solve_triangular(r, residual[:-1] / residual[-1]))


class _Evaluation(NamedTuple):
    """For each candidate: the residuals, and the limits' usage `[candidate, check, joint]`."""

    residuals: Array
    usage: Array

    def costs(self) -> Array:
        excess = np.maximum(abs(self.usage).max((1, 2)) - _USABLE, 0)
        return np.hypot(np.linalg.norm(self.residuals, axis=1), _EXCESS_WEIGHT * excess)


class TimingOptimiser:
    """Finds the best of `timings`. `swing_m` is the size of swing that counts as 1."""

    def __init__(
        self, rod: RodOnArm, timings: Timings, limits: Limits, period_s: float, swing_m: float
    ) -> None:
        self._rod, self._timings, self._limits, self._swing_m = rod, timings, limits, swing_m
        duration_s, after_s = timings.duration_s, np.linspace(0, _PERIODS * period_s, _SAMPLES)
        self._scored_s = duration_s * _TIME_SCALES.max() + after_s
        even_s = np.linspace(0, duration_s, max(round(duration_s / _CHECK_S), 100))
        # The acceleration peaks at the knots.
        self._checked_s = np.union1d(even_s, timings.knots_s)

    def _evaluate(self, coefficients: Array) -> _Evaluation:
        def scaled(times_s: Array) -> Array:
            orders = np.arange(3)[:, None, None, None]
            each = [
                self._timings.joints(coefficients, times_s / k) / k**orders for k in _TIME_SCALES
            ]
            return np.concatenate(each, axis=2)

        count = len(coefficients)
        tips_m = self._rod.roll_out(scaled, self._scored_s).position.reshape(_SAMPLES, -1, count, 3)
        swings = (
            np.tensordot(_DETRENDED, tips_m, 1)
            * _WEIGHTS[:, None, None]
            / self._swing_m
            / _SAMPLES**0.5
        )
        roughness = _SMOOTHNESS * np.diff(coefficients)
        usage = self._limits.usage(self._timings.joints(coefficients, self._checked_s))
        return _Evaluation(
            np.hstack([np.moveaxis(swings, 2, 0).reshape(count, -1), roughness]),
            np.moveaxis(usage, 2, 0).reshape(count, -1, 7),
        )

    def _step(self, x: Array, here: _Evaluation, jacobians: _Evaluation, damping: float) -> Array:
        """Solve the linearised problem. The last unknown is the excess over the limits."""
        count, checks = len(x), np.flatnonzero(abs(here.usage[0]).max(1) > 0.3)
        # At each check, the joint that is nearest its limit stands for all.
        joints = abs(here.usage[0, checks]).argmax(1)
        usage, jacobian = here.usage[0, checks, joints], jacobians.usage[:, checks, joints].T
        signs, unit = np.sign(usage)[:, None], np.eye(count + 1)
        # A step that keeps the whole way's length needs no scaling, and so stays linear.
        rows = np.vstack([jacobians.residuals.T, _EXCESS_WEIGHT * self._timings.shares])
        a = np.vstack([np.pad(rows, ((0, 0), (0, 1))), damping * unit])
        a[-1, -1] = _EXCESS_WEIGHT
        g = np.vstack([np.hstack([-signs * jacobian, abs(signs)]), unit[:-1], -unit[:-1]])
        h = np.concatenate([abs(usage) - _USABLE, _FACTOR_RANGE[0] - x, x - _FACTOR_RANGE[1]])
        b = np.append(-here.residuals[0], np.zeros(count + 2))
        return constrained_least_squares(a, b, g, h)[:-1]

    def solve(self) -> Array:
        """Return the best coefficients, as `[1, k]`. They may still break the limits."""
        x, damping = np.ones(self._timings.count), 0.01
        for round_ in range(_JACOBIANS):
            batch = self._evaluate(x + _DIFFERENCE_STEP * np.eye(len(x) + 1, len(x), -1))
            here = _Evaluation(*(values[:1] for values in batch))
            jacobians = _Evaluation(*((v[1:] - v[0]) / _DIFFERENCE_STEP for v in batch))
            first_cost = cost = here.costs()[0]
            for _ in range(_STEPS_A_JACOBIAN):
                trials = x + _STEP_SHARES[:, None] * self._step(x, here, jacobians, damping)
                found = self._evaluate(trials)
                best = int(np.argmin(found.costs()))
                improved = found.costs()[best] < cost
                damping *= (0.3, 1.5)[best] if improved else 6.0
                if improved:
                    x, cost = trials[best], found.costs()[best]
                    here = _Evaluation(*(values[best : best + 1] for values in found))
            worthwhile = cost > _GOOD_COST * (1 + round_) and cost < _WORTHWHILE * first_cost
            if not worthwhile and abs(here.usage).max() < _USABLE + 0.02:
                break
        return x[None]
