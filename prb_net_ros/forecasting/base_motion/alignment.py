"""Least-squares alignment of the robot's recent poses with a plan."""

import math
from typing import NamedTuple

import numpy as np

from prb_net_ros.arm.trajectory import Trajectory
from prb_net_ros.geometry.rotations import Array, with_sign_of

# The standard deviation of a pose about the plan's shape: encoder noise, plus a fraction of the
# distance travelled for the controller's tracking error. A radian counts as half a metre.
_NOISE_M = 1e-4
_TRACKING_FRACTION = 0.03
# That of the offset about its expected value: what a stiff controller's error varies by.
_OFFSET_M = 0.004
# From the least of a controller's speed scaling to a plan that was shown at a third of its speed.
_PACE_RANGE = (0.02, 3.0)
# A step under this fraction of the longest one, between longer steps, is a standstill.
_STANDSTILL_FRACTION = 0.3
# Far slower than this, a plan has no direction.
_CREEP_M_S = 1e-4


class PoseHistory(NamedTuple):
    """The robot's poses `[sample, xyz xyzw]` at these ages before `time_s`, the newest first."""

    time_s: float
    ages_s: Array
    poses: Array

    @property
    def travel_m(self) -> float:
        """The RMS distance of the poses from their mean."""
        centred = (self.poses - self.poses.mean(0)).ravel()
        return math.sqrt(centred.dot(centred) / len(self.poses))

    def newest(self, count: int) -> "PoseHistory":
        """Return only so many samples."""
        return PoseHistory(self.time_s, self.ages_s[:count], self.poses[:count])

    def since(self, time_s: float) -> "PoseHistory":
        """Return the samples from `time_s` on."""
        return self.newest(int(self.ages_s.searchsorted(self.time_s - time_s + 1e-6)))

    def since_standstill(self) -> "PoseHistory":
        """Return the samples of the present move, without those of a move just before it."""
        steps = np.linalg.norm(np.diff(self.poses, axis=0), axis=1).tolist()
        for k in range(1, len(steps) - 1):
            slow = steps[k] < _STANDSTILL_FRACTION * max(steps)
            if slow and steps[k] < steps[k - 1] and steps[k + 1] > steps[k] + _NOISE_M:
                return self.newest(k + 1)
        return self


class Alignment(NamedTuple):
    """The plan's own time now and its pace, the robot's mean `offset`, and the RMS residual.

    `across_m` is the part of that residual across the path, which no timing can explain.
    """

    progress_s: float
    pace: float
    offset: Array
    residual_m: float = 0.0
    across_m: float = 0.0


def across_path(errors: Array, velocities: Array) -> Array:
    """Return errors `[..., 7]` without their part along the velocities. At rest, that is none."""
    along = (errors * velocities).sum(-1) / ((velocities**2).sum(-1) + _CREEP_M_S**2)
    return np.asarray(errors - along[..., None] * velocities)


def align(
    trajectory: Trajectory,
    history: PoseHistory,
    prior: Alignment,
    sigmas: tuple[float, float],
    iterations: int,
    tracking_error_m: float = 0.0,
) -> Alignment:
    """Fit pose(age) ≈ trajectory(progress − pace · age) + offset by Gauss-Newton.

    `sigmas` are the standard deviations of the prior's progress and pace. Where the plan stands
    still, the poses say nothing and the prior holds. The larger the arm's `tracking_error_m`, the
    less the poses count.
    """
    first = np.array(prior[:2])
    found = first.copy()
    information = np.diag(np.power(sigmas, -2.0))
    shape_m = _NOISE_M + _TRACKING_FRACTION * history.travel_m + tracking_error_m
    offset_m = _OFFSET_M + tracking_error_m
    levers = np.array([np.ones_like(history.ages_s), -history.ages_s])
    for iteration in range(iterations + 1):
        progress_s = found @ levers
        wanted, rates, _ = trajectory.at_progress(progress_s)[:, :, 0]
        is_inside = (progress_s > trajectory.first_s) & (progress_s < trajectory.last_s)
        rates = np.where(is_inside[:, None], rates, 0.0)
        errors = with_sign_of(history.poses, wanted[0]) - wanted
        # The residuals and their derivatives by progress and pace, each as a mean and the rest.
        columns = np.concatenate([errors[None], levers[..., None] * rates])
        means = columns.mean(1)
        offset = means[0].copy()
        centred = (columns - means[:, None]).reshape(3, -1)
        if iteration < iterations:
            means[0] -= prior.offset
            weighted = np.hstack([centred / shape_m, means / offset_m])
            residuals = weighted[0]
            jacobian = weighted[1:]
            gradient = jacobian @ residuals + information @ (first - found)
            found += np.linalg.solve(jacobian @ jacobian.T + information, gradient)
            found[1] = min(max(found[1], _PACE_RANGE[0]), _PACE_RANGE[1])
    residual_m = math.sqrt(centred[0] @ centred[0] / len(progress_s))
    across = across_path(centred[0].reshape(errors.shape), rates)
    across_m = math.sqrt((across**2).sum() / len(progress_s))
    return Alignment(float(found[0]), float(found[1]), offset, residual_m, across_m)
