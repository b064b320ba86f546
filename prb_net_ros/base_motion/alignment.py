"""Where along a plan the robot is, and at what pace, from its last half second."""

from typing import NamedTuple

import numpy as np

from prb_net_ros.base_motion.trajectory import Trajectory
from prb_net_ros.geometry.rotations import Array

# Poses as vectors in which a radian counts as half a metre are just xyz xyzw.
_NOISE_M, _TRACKING_SHARE = 1e-4, 0.03
_OFFSET_M = 0.004
_PACES = (0.02, 3.0)


class PoseHistory(NamedTuple):
    """The robot's poses `[sample, xyz xyzw]` at these ages, the newest first."""

    ages_s: Array
    poses: Array

    @property
    def travel_m(self) -> float:
        """The RMS distance of the poses from their mean."""
        return float(np.sqrt(self.poses.var(0).sum()))

    def newest(self, count: int) -> "PoseHistory":
        """Only so many samples."""
        return PoseHistory(self.ages_s[:count], self.poses[:count])


class Alignment(NamedTuple):
    """The plan's own time now and its pace; the robot's mean `offset`, and the RMS left over."""

    progress_s: float
    pace: float
    offset: Array = np.zeros(7)
    misfit_m: float = 0.0


def align(
    trajectory: Trajectory,
    trail: PoseHistory,
    guess: Alignment,
    doubts: tuple[float, float],
    rounds: int,
) -> Alignment:
    """Gauss-Newton on pose(age) ≈ course(progress − pace · age) + offset.

    `doubts` are the standard deviations of the guess's progress and pace. Where the plan stands
    still, the poses say nothing and the guess holds.
    """
    first = np.array(guess[:2])
    found, prior = first.copy(), np.diag(np.power(doubts, -2.0))
    shape_m = _NOISE_M + _TRACKING_SHARE * trail.travel_m
    levers = np.stack([np.ones_like(trail.ages_s), -trail.ages_s])
    for turn in range(rounds + 1):
        own_s = found @ levers
        wanted, rates, _ = trajectory.at_own(own_s)[:, :, 0]
        rates = rates * ((own_s > trajectory.first_s) & (own_s < trajectory.last_s))[:, None]
        measured = trail.poses * np.repeat(
            [1.0, np.sign(wanted[0, 3:] @ trail.poses[0, 3:])], [3, 4]
        )
        # The misses and their slopes by progress and pace, each as a mean and what is left.
        columns = np.concatenate([(measured - wanted)[None], levers[..., None] * rates])
        means = columns.mean(1)
        left = (columns - means[:, None]).reshape(3, -1)
        if turn < rounds:
            weighed = np.hstack([left / shape_m, means / _OFFSET_M])
            residuals, jacobian = weighed[0], weighed[1:]
            found += np.linalg.solve(
                jacobian @ jacobian.T + prior, jacobian @ residuals + prior @ (first - found)
            )
            found[1] = min(max(found[1], _PACES[0]), _PACES[1])
    misfit_m = float(np.sqrt(left[0] @ left[0] / len(own_s)))
    return Alignment(float(found[0]), float(found[1]), means[0], misfit_m)
