"""Gauss-Newton on a time warp's coefficients, to minimise the rod's residual swing."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from prb_net_ros.geometry.rotations import Array
from prb_net_ros.retiming.limits import Limits
from prb_net_ros.retiming.path import JointPath
from prb_net_ros.retiming.swing import JointsAt, RodOnArm
from prb_net_ros.retiming.warp import TimeWarp

# The swing is also minimised for a rod whose frequency is this much higher and lower, which is the
# same as running the move that much slower and faster. Each counts with this weight.
_TIME_SCALES, _WEIGHTS = np.array([1.0, 1.03, 0.97]), np.array([1.0, 0.6, 0.6])
# It is scored at this many times over this many periods.
_SAMPLES, _PERIODS = 14, 1.2
# The pace stays between these multiples of its mean, and so never reverses.
_PACE_RANGE = (0.03, 4.0)
# The weight, relative to the plan's own swing, of differences between neighbouring coefficients.
# It keeps the motion smooth where the swing does not care.
_SMOOTHNESS = 0.004
# The limits are checked this often, and used up to this share, which leaves room between checks.
_CHECK_S, _USABLE = 0.02, 0.95
# An excess of the whole limit costs this many times the plan's own swing.
_EXCESS_WEIGHT = 10.0
# Well above the network's rounding, and well below its curvature.
_DIFFERENCE_STEP = 0.01
# Jacobians at most, the steps that each one serves for, and the gain that is worth another.
_JACOBIANS, _STEPS_A_JACOBIAN, _WORTHWHILE = 4, 2, 0.8
_STEP_SHARES = np.array([1.0, 0.5, 0.2])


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


class WarpOptimiser:
    """The best timing of `path` in one duration. `swing_m` is the size of swing that counts as 1."""

    def __init__(
        self,
        rod: RodOnArm,
        path: JointPath,
        limits: Limits,
        duration_s: float,
        period_s: float,
        swing_m: float,
    ) -> None:
        self._rod, self._path, self._limits, self._swing_m = rod, path, limits, swing_m
        self.warp = TimeWarp(path.duration_s, duration_s, period_s)
        self._scored_s = duration_s * _TIME_SCALES.max() + np.linspace(
            0, _PERIODS * period_s, _SAMPLES
        )
        self._checked_s = np.linspace(0, duration_s, max(round(duration_s / _CHECK_S), 60))

    def joints_at(self, coefficients: Array) -> JointsAt:
        """Return the motions of `coefficients[candidate, k]`."""
        return lambda times_s: self._path.joints(self.warp(coefficients, times_s))

    def _evaluate(self, coefficients: Array) -> _Evaluation:
        def scaled(times_s: Array) -> Array:
            warps = [
                self.warp(coefficients, times_s / scale) / scale ** np.arange(3)[:, None, None]
                for scale in _TIME_SCALES
            ]
            return self._path.joints(np.concatenate(warps, axis=2))

        count = len(coefficients)
        tips_m = self._rod.roll_out(scaled, self._scored_s).position.reshape(_SAMPLES, -1, count, 3)
        swings = (tips_m - tips_m.mean(0)) * _WEIGHTS[:, None, None] / self._swing_m / _SAMPLES**0.5
        roughness = _SMOOTHNESS * np.diff(coefficients)
        usage = self._limits.usage(self.joints_at(coefficients)(self._checked_s))
        return _Evaluation(
            np.hstack([np.moveaxis(swings, 2, 0).reshape(count, -1), roughness]),
            np.moveaxis(usage, 2, 0).reshape(count, -1, 7),
        )

    def _step(self, x: Array, here: _Evaluation, jacobians: _Evaluation, damping: float) -> Array:
        """Solve the linearised problem. The last unknown is the excess over the limits."""
        count, checks = len(x), np.flatnonzero(abs(here.usage[0]).max(1) > 0.3)
        # At each check, the joint that is nearest its limit stands for all.
        joints = abs(here.usage[0, checks]).argmax(1)
        usage, slopes = here.usage[0, checks, joints], jacobians.usage[:, checks, joints].T
        signs, unit = np.sign(usage)[:, None], np.eye(count + 1)
        a = np.vstack([np.pad(jacobians.residuals.T, ((0, 0), (0, 1))), damping * unit])
        a[-1, -1] = _EXCESS_WEIGHT
        g = np.vstack([np.hstack([-signs * slopes, abs(signs)]), unit[:-1], -unit[:-1]])
        h = np.concatenate([abs(usage) - _USABLE, _PACE_RANGE[0] - x, x - _PACE_RANGE[1]])
        b = np.append(-here.residuals[0], np.zeros(count + 1))
        return constrained_least_squares(a, b, g, h)[:-1]

    def solve(self) -> Array:
        """Return the best coefficients, as `[1, k]`. They may still break the limits."""
        x, damping = np.ones(self.warp.count), 0.03
        for _ in range(_JACOBIANS):
            batch = self._evaluate(x + _DIFFERENCE_STEP * np.eye(len(x) + 1, len(x), -1))
            here = _Evaluation(*(values[:1] for values in batch))
            jacobians = _Evaluation(*((v[1:] - v[0]) / _DIFFERENCE_STEP for v in batch))
            first_cost = cost = here.costs()[0]
            for _ in range(_STEPS_A_JACOBIAN):
                trials = x + _STEP_SHARES[:, None] * self._step(x, here, jacobians, damping)
                found = self._evaluate(trials)
                best = int(np.argmin(found.costs()))
                improved = found.costs()[best] < cost
                damping *= (0.3, 1.0, 2.0)[best] if improved else 6.0
                if improved:
                    x, cost = trials[best], found.costs()[best]
                    here = _Evaluation(*(values[best : best + 1] for values in found))
            if _WORTHWHILE * first_cost < cost < first_cost and abs(here.usage).max() < 1:
                break
        return x[None]
