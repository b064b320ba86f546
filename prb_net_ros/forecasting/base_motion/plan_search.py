"""Finding where on a plan the robot may be, from its pose and its direction of travel."""

import numpy as np

from prb_net_ros.arm.plan import NEAR_M
from prb_net_ros.arm.trajectory import Trajectory
from prb_net_ros.forecasting.base_motion.alignment import Alignment, PoseHistory
from prb_net_ros.geometry.rotations import Array

# Less motion than this is within a resting arm's noise and vibration.
MIN_TRAVEL_M = 4e-4
# The plan is sampled this finely.
_GRID_S = 0.02
# The samples reach this far around the place where the robot is expected.
_BEHIND_S = 10.0
_AHEAD_S = 30.0
# Each tick samples 6 s of it, which takes a few milliseconds for the densest plan.
_SAMPLES_AT_ONCE = 300
# The cosine of the largest angle between the robot's direction and the plan's.
_SAME_DIRECTION = 0.8
# Within one pass, a speed that is off by a factor of e weighs as much as this distance.
_SPEED_WEIGHT_M = 0.002
# Matching samples that are further apart than this belong to two passes.
_MAX_GAP_SAMPLES = 2
_MAX_FIRST_PACE = 2.0


class PlanSamples:
    """A stretch of a trajectory around the progress `around_s`. It first moves at `onset_s`."""

    def __init__(self, trajectory: Trajectory, around_s: float) -> None:
        first_s = max(trajectory.first_s, around_s - _BEHIND_S)
        last_s = max(min(trajectory.last_s, around_s + _AHEAD_S), first_s + _GRID_S)
        self._trajectory = trajectory
        self._progress_s = np.arange(first_s, last_s, _GRID_S)
        self._poses = np.empty((0, 7))
        self._rates = np.empty((0, 7))
        self.onset_s = first_s
        self.around_s = around_s

    def extend(self) -> None:
        """Sample the next part of the stretch, if any is left."""
        progress_s = self._progress_s[len(self._poses) :][:_SAMPLES_AT_ONCE]
        if len(progress_s):
            poses, rates, _ = self._trajectory.at_progress(progress_s)[:, :, 0]
            self._poses = np.vstack([self._poses, poses])
            self._rates = np.vstack([self._rates, rates])
            moved = np.linalg.norm(self._poses - self._poses[0], axis=1) > MIN_TRAVEL_M
            self.onset_s = float(self._progress_s[np.argmax(moved)])

    def passes(self, history: PoseHistory, offset: Array) -> list[Alignment]:
        """Return a first guess for each time that the plan comes by in the robot's direction."""
        pose = history.poses[0]
        apart = self._poses[:, :3] - pose[:3]
        near = np.flatnonzero(np.einsum("ij,ij->i", apart, apart) < NEAR_M**2)
        if not len(near):
            return []

        # Compare the robot with each near sample, under the sign of that sample's quaternion.
        signs = np.ones((len(near), 7))
        signs[:, 3:] = np.sign(self._poses[near, 3:] @ pose[3:])[:, None]
        velocities = (pose - history.poses[1]) / history.ages_s[1] * signs
        distances_m = np.linalg.norm(pose * signs - self._poses[near] - offset, axis=1)
        planned_speeds = np.linalg.norm(self._rates[near], axis=1) + 1e-9
        paces = (velocities * self._rates[near]).sum(1) / planned_speeds**2
        is_same_way = paces * planned_speeds > _SAME_DIRECTION * np.linalg.norm(velocities[0])
        matches = np.flatnonzero(is_same_way & (distances_m < NEAR_M))
        if not len(matches):
            return []

        # Take the best sample of each run of matches.
        log_paces = np.log(abs(paces) + 1e-9)
        costs_m = distances_m + _SPEED_WEIGHT_M * abs(log_paces)
        gaps = np.flatnonzero(np.diff(near[matches]) > _MAX_GAP_SAMPLES)
        guesses = []
        for run in np.split(matches, gaps + 1):
            best = run[np.argmin(costs_m[run])]
            pace = min(paces[best], _MAX_FIRST_PACE)
            guesses.append(Alignment(self._progress_s[near[best]], pace, offset))
        return guesses
