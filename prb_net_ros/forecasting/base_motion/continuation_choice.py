"""How `auto` continues the arm's motion when no plan is running.

It takes the first of these that holds: the arm is at rest; it moves as the ensemble has learned;
it is stopping. The ensemble is suspended when the arm brakes in a way that it did not foresee.
"""

import math
from collections.abc import Callable

import numpy as np

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.trajectory import Trajectory
from prb_net_ros.forecasting.base_motion.continuations.ensemble import EnsemblePredictor
from prb_net_ros.forecasting.base_motion.continuations.stopping import AtRest, Stopping
from prb_net_ros.forecasting.base_motion.filtered_robot import FilteredRobot, Hypothesis
from prb_net_ros.forecasting.base_motion.hypothesis import (
    LEAD_S,
    TICK_S,
    PoseHistory,
    Predictions,
)
from prb_net_ros.geometry.pose_distance import length_m
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array

# The arm rests if it has moved less than this in each of the last two ticks. One tick would not
# do: at a turning point it comes back to where it was.
_REST_STEP_M = 2.5e-4

# The gate on the ensemble's error is: factor · usual error + floor + fraction · displacement.
_ERROR_FACTOR = 3.0
_ERROR_FLOOR_M = 5e-4
_ERROR_FRACTION = 0.1

# A step in acceleration, as when braking starts, shows in the fourth difference of the poses.
# Its gate is: factor · usual difference + floor. The floor is what a step of 0.1 m/s² gives.
_FOURTH_DIFFERENCE = np.array([1.0, -4.0, 6.0, -4.0, 1.0])
_DIFFERENCE_FACTOR = 3.5
_DIFFERENCE_FLOOR_M = 1.5e-4

# A gate's usual value is the RMS over this time.
_GATE_MEMORY_S = 3.0
# The ensemble stays suspended for this long after the braking has ended.
_SUSPENDED_S = 0.18

_AT_REST = AtRest()
_STOPPING = Stopping()


class _OutlierGate:
    """Tells whether a value is over `factor` times the RMS of the recent ones, plus a floor."""

    def __init__(self, factor: float) -> None:
        self._factor = factor
        self._mean_square = 0.0
        self._count = 0

    def rejects(self, value: float, floor: float) -> bool:
        limit = self._factor * math.sqrt(self._mean_square) + floor
        self._count += 1
        fraction = max(TICK_S / _GATE_MEMORY_S, 1 / self._count)
        self._mean_square += fraction * (min(value, limit) ** 2 - self._mean_square)
        return value > limit


class ContinuationChooser:
    """Chooses `auto`'s hypothesis for one unbroken stretch of robot samples.

    Attributes:
        ensemble: The learned continuation. Its ticks set the pace of all scoring.
        is_resting: Whether the arm stands still.
    """

    def __init__(self, robot: FilteredRobot, mount_xyzw: Floats) -> None:
        self.ensemble = EnsemblePredictor(robot.filter, mount_xyzw)
        self.is_resting = False
        self._robot = robot
        self._predictions = Predictions()
        self._error_gate = _OutlierGate(_ERROR_FACTOR)
        self._difference_gate = _OutlierGate(_DIFFERENCE_FACTOR)
        self._suspended_until_s = -math.inf

    def tick(self, arm: Arm) -> list[Callable[[], None]]:
        """Let the ensemble predict anew. Returns its work that is due before the next tick."""
        return self.ensemble.tick(arm)

    def score(self, history: PoseHistory) -> None:
        """Compare the ensemble's earlier prediction with the newest pose, and keep its new one."""
        now_s = history.time_s
        poses = history.poses
        assert self.ensemble.trajectory is not None
        residual = self._predictions.check(now_s, poses[0])
        self._predictions.add(now_s, poses[0], self.ensemble.trajectory)

        self.is_resting = False
        if len(poses) < 3:
            return
        last_step_m = length_m(poses[0] - poses[1])
        earlier_step_m = length_m(poses[1] - poses[2])
        self.is_resting = max(last_step_m, earlier_step_m) < _REST_STEP_M
        if residual is None or self.is_resting or len(poses) < len(_FOURTH_DIFFERENCE):
            return

        is_unforeseen = self._fails_a_gate(residual.error_m, poses)
        is_suspended = now_s < self._suspended_until_s
        is_slowing = last_step_m < earlier_step_m
        if is_slowing and (is_unforeseen or is_suspended):
            self.suspend_ensemble(now_s)

    def error_m(self, history: PoseHistory, lead_ticks: int) -> float:
        """Return the error of the ensemble's prediction from `lead_ticks` ago, or 0 without one."""
        residual = self._predictions.check(history.time_s, history.poses[0], lead_ticks)
        return 0.0 if residual is None else residual.error_m

    def _fails_a_gate(self, error_m: float, poses: Array) -> bool:
        difference = _FOURTH_DIFFERENCE.dot(poses[: len(_FOURTH_DIFFERENCE)])
        difference_m = length_m(difference)
        has_acceleration_step = self._difference_gate.rejects(difference_m, _DIFFERENCE_FLOOR_M)
        displacement_m = self.ensemble.largest_displacement_m(LEAD_S)
        floor_m = _ERROR_FLOOR_M + _ERROR_FRACTION * displacement_m
        has_large_error = self._error_gate.rejects(error_m, floor_m)
        return has_acceleration_step or has_large_error

    def suspend_ensemble(self, from_s: float) -> None:
        """Assume that the arm is stopping, whatever the ensemble has learned."""
        self._suspended_until_s = max(self._suspended_until_s, from_s + _SUSPENDED_S)

    def hypothesis(self) -> Hypothesis:
        """Return the hypothesis that `auto` stands for now."""
        if self.is_resting:
            return _AT_REST
        if self.learned_motion() is None:
            return _STOPPING
        return self.ensemble

    def learned_motion(self) -> Trajectory | None:
        """Return the ensemble's prediction, if the ensemble is the hypothesis."""
        if self.is_resting or self._robot.time_s < self._suspended_until_s:
            return None
        return self.ensemble.trajectory

    def explain(self) -> str:
        """Return the hypothesis in words."""
        if self.is_resting:
            return "the arm is assumed to stay at rest"
        if self.learned_motion() is None:
            return "the arm is assumed to stop"
        return (
            "the base's future is learned from its past, and the best predictor is "
            f"'{self.ensemble.favourite}'"
        )
