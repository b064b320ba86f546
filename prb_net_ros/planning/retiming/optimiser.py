"""Gauss-Newton on a timing's coefficients, to minimise the rod's residual swing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.retiming.tabulated import TabulatedBase
from prb_net_ros.planning.retiming.timing import Timings
from prb_net_ros.planning.safety.limits import Limit, peak_usage
from prb_net_ros.planning.swing import RodOnArm

# The swing is also minimised for a rod whose frequency is 3% higher and lower, which is the same
# as running the move that much slower and faster.
_TIME_SCALES = np.array([1.0, 1.03, 0.97])
_SCALE_WEIGHTS = np.array([1.0, 0.4, 0.4])
# It is scored at this many times over this many periods.
_SAMPLES = 14
_PERIODS = 1.4
# It is measured from a straight line, because no timing can change the slow creep of a rod at rest.
_TREND = np.vander(np.arange(_SAMPLES), 2)
_DETRENDED = np.eye(_SAMPLES) - _TREND @ np.linalg.pinv(_TREND)
_MIN_STRETCH = 0.05
_MAX_STRETCH = 20.0
# Accelerations go with the inverse square of a coefficient, so a step changes none by more.
_MAX_STEP_RATIO = 1.8
# The weight, relative to the plan's own swing, of differences between neighbouring coefficients.
# It keeps the motion smooth where the swing does not care.
_SMOOTHNESS = 0.001
# The limits are checked at the worst of every so many samples of the nominal timing.
_SAMPLES_A_CHECK = 3
# They are used up to this fraction, which leaves room for the waypoints' interpolation.
_USABLE = 0.95
# A limit that is used less than this is left out of a step's constraints.
_NEAR_LIMIT = 0.3
# An excess of the whole limit costs this many times the plan's own swing.
_EXCESS_WEIGHT = 10.0
# Well above the network's rounding, and well below its curvature.
_DIFFERENCE_STEP = 0.01
_MAX_JACOBIANS = 6
_MAX_STEPS = 20
# These fractions of each step are tried.
_STEP_FRACTIONS = np.array([1.0, 0.5])
_FIRST_DAMPING = 0.01
_DAMPING_AFTER_FULL_STEP = 0.3
_DAMPING_AFTER_SHORT_STEP = 1.5
_DAMPING_AFTER_FAILURE = 6.0
# A step has stalled if it leaves over this fraction of the cost. A new Jacobian then follows.
_STALLED_FRACTION = 0.85
# The search ends under this cost.
_GOOD_COST = 0.025
# It also ends if it stalls under this cost times the number of Jacobians so far.
_FAIR_COST = 0.025


def constrained_least_squares(a: Array, b: Array, g: Array, h: Array) -> Array:
    """Return the x that minimises |a x − b| subject to g x ≥ h, which must be feasible.

    This is Lawson and Hanson's reduction to non-negative least squares.
    """
    q, r = np.linalg.qr(a)
    free = solve_triangular(r, q.T @ b)
    dual = np.vstack([solve_triangular(r, g.T, trans="T"), h - g @ free])
    target = np.eye(len(dual))[-1]
    multipliers, _ = nnls(dual, target, maxiter=50 * len(h))
    residual = dual @ multipliers - target
    return np.asarray(free - solve_triangular(r, residual[:-1] / residual[-1]))


class _Evaluation(NamedTuple):
    """The residuals and the limits' usage, each with one row for each candidate."""

    residuals: Array
    usage: Array

    def costs(self) -> Array:
        excess = np.maximum(self.usage.max(1) - _USABLE, 0)
        return np.hypot(np.linalg.norm(self.residuals, axis=1), _EXCESS_WEIGHT * excess)

    def only(self, candidate: int) -> "_Evaluation":
        rows = slice(candidate, candidate + 1)
        return _Evaluation(self.residuals[rows], self.usage[rows])

    def corrected(self, step: Array, before: "_Evaluation", after: "_Evaluation") -> "_Evaluation":
        """Return these derivatives changed least so as to predict that step, by Broyden's rule."""
        direction = step[:, None] / (step @ step + 1e-12)
        corrected = []
        for slopes, old, new in zip(self, before, after, strict=True):
            unpredicted = new - old - step @ slopes
            corrected.append(slopes + direction * unpredicted)
        return _Evaluation(*corrected)


class TimingOptimiser:
    """Finds the best of `timings`. `swing_m` is the size of swing that counts as 1."""

    def __init__(
        self,
        rod: RodOnArm,
        base: TabulatedBase,
        timings: Timings,
        limits: Sequence[Limit],
        period_s: float,
        swing_m: float,
    ) -> None:
        self._rod = rod
        self._timings = timings
        self._base = base
        self._limits = limits
        self._swing_m = swing_m
        after_s = np.linspace(0, _PERIODS * period_s, _SAMPLES)
        self._scored_s = timings.duration_s * _TIME_SCALES.max() + after_s
        rows = self._checked_rows()
        self._checked_motion = timings.nominal.motion[rows, None]
        self._checked_basis = timings.basis(timings.nominal.times_s[rows])
        # The swing is far from linear in its phase, so a step is also damped by its shift.
        self._phase_shifts = 2 * np.pi * timings.knot_shifts_s() / period_s
        # A coefficient that governs a long time is nudged less for its finite difference.
        self._scales = np.minimum(1.0, np.median(timings.weights) / timings.weights)

    def _checked_rows(self) -> Array:
        """Return the nominal timing's samples at which the limits are checked."""
        nominal = self._timings.nominal
        usage = peak_usage(self._limits, nominal.motion, 2)
        groups = usage[: len(usage) // _SAMPLES_A_CHECK * _SAMPLES_A_CHECK]
        worst = groups.reshape(-1, _SAMPLES_A_CHECK).argmax(1)
        # The acceleration also peaks at the knots.
        at_knots = nominal.times_s[:-1].searchsorted(self._timings.knots_s)
        return np.union1d(worst + _SAMPLES_A_CHECK * np.arange(len(worst)), at_knots)

    def _swings(self, coefficients: Array) -> Array:
        """Return the tip's detrended positions after the move, with a row for each candidate."""

        def base_at(times_s: Array) -> Motion:
            warp = self._timings.nominal_times(coefficients, times_s[:, None] / _TIME_SCALES)
            warp[1] /= _TIME_SCALES[:, None]
            warp[2] /= _TIME_SCALES[:, None] ** 2
            return self._base.at(*warp.reshape(3, len(times_s), -1))

        count = len(coefficients)
        tips_m = self._rod.roll_out_base(base_at, self._scored_s).position
        swings_m = np.tensordot(_DETRENDED, tips_m.reshape(_SAMPLES, -1, count, 3), 1)
        swings = swings_m * _SCALE_WEIGHTS[:, None, None] / (self._swing_m * _SAMPLES**0.5)
        return np.moveaxis(swings, 2, 0).reshape(count, -1)

    def _evaluate(self, coefficients: Array) -> _Evaluation:
        roughness = _SMOOTHNESS * np.diff(coefficients)
        motion = self._checked_motion.warped(self._timings.rates(coefficients, self._checked_basis))
        usage = np.concatenate([peak_usage(self._limits, motion, order) for order in (1, 2, 3)])
        return _Evaluation(np.hstack([self._swings(coefficients), roughness]), usage.T)

    def _linearise(self, coefficients: Array) -> tuple[_Evaluation, _Evaluation]:
        """Return the evaluation, and its derivatives with a row for each coefficient."""
        steps = _DIFFERENCE_STEP * self._scales * coefficients
        batch = self._evaluate(np.vstack([coefficients, coefficients + np.diag(steps)]))
        slopes = [(values[1:] - values[0]) / steps[:, None] for values in batch]
        return batch.only(0), _Evaluation(*slopes)

    def _step(
        self, coefficients: Array, here: _Evaluation, slopes: _Evaluation, damping: float
    ) -> Array:
        """Solve the linearised problem. Its last unknown is the excess over the limits."""
        count = len(coefficients)
        change = np.eye(count, count + 1)
        excess = np.eye(1, count + 1, count)
        # A step that keeps the duration needs no scaling afterwards, and so stays linear.
        costs = np.vstack(
            [
                slopes.residuals.T @ change,
                _EXCESS_WEIGHT * self._timings.weights @ change,
                (damping / coefficients)[:, None] * change,
                damping * self._phase_shifts @ change,
                _EXCESS_WEIGHT * excess,
            ]
        )
        targets = np.append(-here.residuals[0], np.zeros(len(costs) - here.residuals.size))
        near = here.usage[0] > _NEAR_LIMIT
        constraints = np.vstack([excess - slopes.usage[:, near].T @ change, change, -change])
        bounds = np.concatenate(
            [
                here.usage[0, near] - _USABLE,
                np.maximum(_MIN_STRETCH, coefficients / _MAX_STEP_RATIO) - coefficients,
                coefficients - np.minimum(_MAX_STRETCH, coefficients * _MAX_STEP_RATIO),
            ]
        )
        return constrained_least_squares(costs, targets, constraints, bounds)[:-1]

    def solve(self) -> Array:
        """Return the best coefficients, as `[1, k]`. They may still break the limits."""
        coefficients = np.ones(self._timings.count)
        damping = _FIRST_DAMPING
        here, slopes = self._linearise(coefficients)
        jacobians = 1
        steps_since_jacobian = 0
        for _ in range(_MAX_STEPS):
            cost_before = here.costs()[0]
            step = self._step(coefficients, here, slopes, damping)
            trials = coefficients + _STEP_FRACTIONS[:, None] * step
            found = self._evaluate(trials)
            best = int(np.argmin(found.costs()))
            slopes = slopes.corrected(trials[best] - coefficients, here, found.only(best))
            steps_since_jacobian += 1
            if found.costs()[best] < cost_before:
                damping *= _DAMPING_AFTER_FULL_STEP if best == 0 else _DAMPING_AFTER_SHORT_STEP
                coefficients = trials[best]
                here = found.only(best)
            else:
                damping *= _DAMPING_AFTER_FAILURE

            cost = here.costs()[0]
            has_stalled = cost > _STALLED_FRACTION * cost_before
            is_good = cost < _GOOD_COST or (has_stalled and cost < _FAIR_COST * jacobians)
            if is_good and here.usage.max() < (1 + _USABLE) / 2:
                break
            if has_stalled and steps_since_jacobian > 1:
                if jacobians == _MAX_JACOBIANS:
                    break
                here, slopes = self._linearise(coefficients)
                jacobians += 1
                steps_since_jacobian = 0
        return coefficients[None]
