"""The learned continuation: the weighted mean of several predictions of the base's steps.

At each tick:

1. The newest pose joins the history, which gives the past steps (`channels`).
2. Each member predicts the next steps (`members`), and their weighted mean is taken (`weighting`).
3. The mean is faded to rest and limited (`step_limits`), and a spline through it is the trajectory.
4. Before the next tick, the members are scored and refitted.

Between ticks, forecasts add to the trajectory what it did not foresee (`unforeseen`).
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.trajectory import PolynomialTrajectory, Trajectory, with_derivatives
from prb_net_ros.estimation.filters import PoseFilter
from prb_net_ros.forecasting.base_motion.continuations import step_limits
from prb_net_ros.forecasting.base_motion.continuations.channels import (
    LAG_S,
    LAGS,
    PREDICTED_STEPS,
    lengths_m,
    pose_to_channels,
)
from prb_net_ros.forecasting.base_motion.continuations.members import MODELS, Members
from prb_net_ros.forecasting.base_motion.continuations.unforeseen import continued_difference
from prb_net_ros.forecasting.base_motion.continuations.weighting import TICKS_A_STEP, Weighting
from prb_net_ros.forecasting.base_motion.filtered_robot import FilteredRobot
from prb_net_ros.forecasting.base_motion.hypothesis import TICK_S, LastResult
from prb_net_ros.geometry.poses import POSE_SIZE, Floats
from prb_net_ros.geometry.rotations import Array

# A fit needs the newest step and the `LAGS` before it.
_HISTORY_TICKS = TICKS_A_STEP * (LAGS + 1) + 1
# Before the first sample, the base is taken to have sped up over about this time. Empirical.
_RUN_UP_S = 0.5
# Stamps that differ by rounding are the same time.
_TIME_TOLERANCE_S = 1e-6
# The models take turns, because what they learn changes slowly. The first one costs the most.
_MODELS_BY_TURN = ((0,), (1, 2))
_REFIT_PERIOD_S = len(_MODELS_BY_TURN) * TICK_S
# The usual path of a second is the longest recent one. This memory spans a lab's pauses.
_PATH_MEMORY_S = 20.0

# The trajectory must end at rest. Fading over the last third leaves a 1 s forecast untouched.
_FADING_STEPS = 8
_STEPS_LEFT = np.arange(PREDICTED_STEPS)[::-1]
_FADE = np.minimum(_STEPS_LEFT / _FADING_STEPS, 1.0)

# The spline also passes through past poses, so that it has the right slope and curvature now.
_PAST_KNOTS = 2
_KNOTS_S = np.arange(-_PAST_KNOTS, PREDICTED_STEPS + 1) * LAG_S


def _spline_matrix() -> Array:
    """Return `[piece, power, derivative, input]`, which takes its inputs to a spline's pieces.

    The inputs are the poses up to now, and then the predicted steps. A spline is linear in its
    points, so the matrix is made of the splines through unit vectors.
    """
    count = len(_KNOTS_S)
    ends_at_rest = (1, np.zeros(count))  # The first derivative is zero.
    unit_splines = CubicSpline(_KNOTS_S, np.eye(count), bc_type=("not-a-knot", ends_at_rest))
    # A future pose is the present one plus the steps up to it.
    inputs_to_poses = np.eye(count)
    inputs_to_poses[_PAST_KNOTS:, _PAST_KNOTS:] = np.tri(PREDICTED_STEPS + 1)
    return np.asarray(with_derivatives(unit_splines.c) @ inputs_to_poses)


_SPLINE = _spline_matrix()


class EnsemblePredictor:
    """The hypothesis that the base moves as the members' weighted mean predicts.

    Attributes:
        time_s: The time of the last tick.
        trajectory: The prediction that was made then.
    """

    def __init__(self, pose_filter: PoseFilter, mount_xyzw: Floats) -> None:
        self.time_s = pose_filter.time_s + TICK_S
        self.trajectory: Trajectory | None = None
        self._filter = pose_filter
        self._to_channels = pose_to_channels(pose_filter.pose, mount_xyzw)
        self._from_channels = np.linalg.inv(self._to_channels)
        self._history: Array | None = None  # [channel, age in ticks]
        self._members = Members()
        self._weighting = Weighting()
        self._turn = 0
        self._largest_step_m = 0.0
        self._usual_path_m = 0.0
        self._cache = LastResult()

    @property
    def favourite(self) -> str:
        """The name of the member with the least recent error."""
        return self._weighting.favourite

    @property
    def due_s(self) -> float:
        """The time of the next tick."""
        return self.time_s + TICK_S - _TIME_TOLERANCE_S

    def is_due(self) -> bool:
        """Whether the robot's samples have reached the next tick."""
        return self._filter.time_s >= self.due_s

    def largest_displacement_m(self, seconds: float) -> float:
        """Return how far the base gets in `seconds` at its top speed of the last 2 s."""
        return self._largest_step_m * seconds / LAG_S

    def tick(self, arm: Arm) -> list[Callable[[], None]]:
        """Predict anew from the base's newest pose. Returns work to do before the next tick."""
        while self.is_due():
            self.time_s += TICK_S
            history = self._remember(self._filter.curve_at(self.time_s))
            if self.is_due():
                self._weighting.skip_tick()
        past_poses = history[:, ::TICKS_A_STEP]
        past_steps = past_poses[:, :-1] - past_poses[:, 1:]
        if self.trajectory is None:
            for model_index in range(len(MODELS)):
                self._members.refit(model_index, past_steps, _REFIT_PERIOD_S)

        predictions = self._members.predict(past_steps)
        steps = self._weighting.mean(predictions) * _FADE
        self._limit(steps, past_steps, arm)
        self.trajectory = self._spline_through(past_poses, steps)

        work: list[Callable[[], None]] = [partial(self._weighting.update, predictions, history)]
        self._turn = (self._turn + 1) % len(_MODELS_BY_TURN)
        for model_index in _MODELS_BY_TURN[self._turn]:
            work.append(partial(self._members.refit, model_index, past_steps, _REFIT_PERIOD_S))
        return work

    def future(self, robot: FilteredRobot, times_s: Array) -> Array:
        """Return `[time, derivative, 1, xyz xyzw]`: the trajectory, led from the measured state."""
        trajectory = self.trajectory
        assert trajectory is not None

        def predicted() -> Array:
            curve = trajectory(times_s)
            # After the trajectory's end, the base rests.
            first_after_end = times_s.searchsorted(trajectory.end_s, "right")
            curve[1:, first_after_end:] = 0
            return curve.swapaxes(0, 1)

        rows = self._cache.get((times_s.tobytes(), trajectory), predicted)
        unforeseen = robot.smoothed() - trajectory.at_instant(robot.time_s)[:, 0]
        corrected: Array = rows + continued_difference(unforeseen, times_s - robot.time_s)
        return corrected

    def _remember(self, curve: Array) -> Array:
        """Add the pose of `curve[derivative, xyz xyzw]` to the history, and return that."""
        pose = curve[0].dot(self._to_channels)
        if self._history is None:
            # The base may already be moving. T tanh(age / T) has slope 1 now, and 0 long ago.
            ages_s = np.arange(_HISTORY_TICKS) * TICK_S
            velocity = curve[1] @ self._to_channels
            travelled = np.outer(velocity, _RUN_UP_S * np.tanh(ages_s / _RUN_UP_S))
            self._history = pose[:, None] - travelled
        else:
            self._history = np.concatenate((pose[:, None], self._history[:, :-1]), axis=1)
        return self._history

    def _limit(self, steps: Array, past_steps: Array, arm: Arm) -> None:
        """Note how far the base has lately moved, and limit the predicted steps in place."""
        past_lengths_m = lengths_m(past_steps)
        self._largest_step_m = max(past_lengths_m)
        last_second_m = sum(past_lengths_m[: step_limits.STEPS_A_SECOND])
        remembered_m = self._usual_path_m * (1 - TICK_S / _PATH_MEMORY_S)
        self._usual_path_m = max(last_second_m, remembered_m)
        step_limits.limit_path(steps, past_lengths_m[0], self._usual_path_m)
        step_limits.limit_turning_back(steps, past_steps)
        step_limits.limit_to_arm(steps, past_steps[:, 0], arm)

    def _spline_through(self, past_poses: Array, steps: Array) -> Trajectory:
        """Return the robot's trajectory through the last poses and on by the predicted steps."""
        oldest_first = past_poses[:, _PAST_KNOTS::-1]
        inputs = np.concatenate((oldest_first, steps), axis=1).T.dot(self._from_channels)
        flat = _SPLINE.reshape(-1, len(_KNOTS_S)).dot(inputs)
        pieces = flat.reshape(*_SPLINE.shape[:3], 1, POSE_SIZE)
        return PolynomialTrajectory(self.time_s, _KNOTS_S, pieces, abrupt=False)
