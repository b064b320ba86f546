"""Least squares over some control points, within any list of the arm's limits.

A limit's usage is nearly convex in the control points. So wherever a solution breaks a limit, the
tangent of the usage there becomes a linear constraint, and the quadratic program is solved again.
This is Kelley's cutting-plane method. DAQP solves the programs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import daqp
import numpy as np

from prb_net_ros.arm.arm import Arm
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.safety.arm_motion import ArmMotion
from prb_net_ros.planning.safety.limits import Limit
from prb_net_ros.planning.steering.spline import DEGREE, JointSpline

# The usage that is aimed for: of a range, and of any other limit. The rest is for the moments
# between two samples, and for a controller's overshoot.
_OF_A_RANGE = 0.98
_OF_OTHERS = 0.9
# A solution may exceed that by these, for the tangents only approach a curved limit.
_SLACK_OF_A_RANGE = 0.005
_SLACK_OF_OTHERS = 0.03
_SAMPLES_A_SEGMENT = 3
_MAX_ROUNDS = 20
_DIFFERENCE_STEP = 1e-5


class Cut(NamedTuple):
    """The constraint normal · x ≤ bound, from a `sample` that broke one column of a limit."""

    normal: Array
    bound: float
    limit: Limit
    column: int
    sample: ArmMotion


class LimitedLeastSquares:
    """Solves for the `controls` of a spline, so that it keeps the limits over some segments.

    Attributes:
        binding: The cut that has cost the last solution most, if any has.
    """

    def __init__(
        self, arm: Arm, limits: Sequence[Limit], spline: JointSpline, controls: slice, last: int
    ) -> None:
        self.binding: Cut | None = None
        self._arm = arm
        self._limits = limits
        self._spline = spline
        self._controls = controls
        first = controls.start - DEGREE
        knots = np.arange(first * _SAMPLES_A_SEGMENT + 1, last * _SAMPLES_A_SEGMENT + 1)
        self._times_s = spline.begin_s + spline.step_s * (knots / _SAMPLES_A_SEGMENT - 1e-9)
        self._basis = spline.basis(self._times_s, controls)
        self._cuts: list[Cut] = []
        at_start = self._motion(spline.derivatives(np.array([spline.begin_s])))
        # A joint that starts nearer to its end than is aimed for may stay there.
        self._aims = [
            np.maximum(_OF_OTHERS if limit.order else _OF_A_RANGE, limit.usage(at_start)[0])
            for limit in limits
        ]

    def _motion(self, derivatives: Array) -> ArmMotion:
        return ArmMotion.of(self._arm, derivatives[:3], derivatives[3])

    def _nudged(self, derivatives: Array) -> ArmMotion:
        """Return `[sample, nudge]`, with one nudge for each derivative of each joint."""
        count = derivatives.shape[0] * derivatives.shape[2]
        nudges = _DIFFERENCE_STEP * np.eye(count).reshape(count, len(derivatives), -1)
        return self._motion(derivatives[:, :, None] + nudges.swapaxes(0, 1)[:, None])

    def _add_cuts(self, values_rad: Array) -> bool:
        """Add a cut for each breach of these control points. Return whether there was any."""
        spline = self._spline.with_controls(self._controls, values_rad)
        derivatives = spline.derivatives(self._times_s)
        motion = self._motion(derivatives)
        excesses = []
        is_broken = False
        for limit, aim in zip(self._limits, self._aims, strict=True):
            excesses.append(limit.usage(motion) - aim)
            slack = _SLACK_OF_OTHERS if limit.order else _SLACK_OF_A_RANGE
            is_broken |= excesses[-1].max() > slack
        if not is_broken:
            return False

        samples = np.flatnonzero(np.hstack(excesses).max(1) > 0)
        nudged = self._nudged(derivatives[:, samples])
        for limit, aim, excess in zip(self._limits, self._aims, excesses, strict=True):
            changes = limit.usage(nudged) - aim - excess[samples, None]
            for row, column in np.argwhere(excess[samples] > 0).tolist():
                sample = samples[row]
                slopes = changes[row, :, column].reshape(len(derivatives), -1) / _DIFFERENCE_STEP
                normal = (self._basis[:, sample].T @ slopes).ravel()
                bound = normal @ values_rad - excess[sample, column]
                self._cuts.append(Cut(normal, bound, limit, column, motion[sample]))
        return True

    def solve(self, hessian: Array, gradient: Array, values_rad: Array) -> Array | None:
        """Return the x that minimises ½ Δᵀ H Δ + gᵀ Δ for Δ = x − values, if one is found."""
        # The solver's tolerances are meant for numbers near 1.
        scale = 1 / hessian.diagonal().mean()
        for _ in range(_MAX_ROUNDS):
            if self._cuts:
                normals = np.array([cut.normal for cut in self._cuts])
                room = np.array([cut.bound for cut in self._cuts]) - normals @ values_rad
                change_rad, _, flag, info = daqp.solve(
                    scale * hessian, scale * gradient, normals, room, iter_limit=10_000
                )
                if flag < 0:
                    self.binding = self.binding or self._cuts[0]
                    return None
                if info["lam"].any():
                    self.binding = self._most_costly(info["lam"])
            else:
                change_rad = np.linalg.solve(hessian, -gradient)
            if not self._add_cuts(values_rad + change_rad):
                return np.asarray(values_rad + change_rad)
        return None

    def _most_costly(self, multipliers: Array) -> Cut:
        """Return the first cut of the limit's column whose cuts have the largest multipliers."""
        totals: dict[tuple[int, int], float] = {}
        for cut, multiplier in zip(self._cuts, multipliers, strict=True):
            key = id(cut.limit), cut.column
            totals[key] = totals.get(key, 0.0) + abs(multiplier)
        return max(self._cuts, key=lambda cut: (totals[id(cut.limit), cut.column], _usage(cut)))


def _usage(cut: Cut) -> float:
    return float(cut.limit.usage(cut.sample)[cut.column])
