"""Predicting how far the arm will be from its joint plan, from the rod's present swing on."""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.interpolation import cubic_through
from prb_net_ros.arm.trajectory import Trajectory
from prb_net_ros.compliance.loaded_arm import LoadedArm, joint_errors, step_means, with_swing
from prb_net_ros.forecasting.base_motion.continuations.damped import COAST
from prb_net_ros.forecasting.base_motion.filtered_robot import FilteredRobot
from prb_net_ros.forecasting.observer import Observer
from prb_net_ros.forecasting.open_loop import OpenLoopObserver
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.pose_distance import distance_m, for_sign_of
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array, with_sign_of
from prb_net_ros.network.model import Model
from prb_net_ros.settings import Rig

# The prediction is made anew this often, and also if the plan's timing shifts by this much.
REFRESH_S = 0.16
_MAX_SHIFT_S = 0.005
# It reaches this far beyond what was asked for, so that it serves until the next one.
_SPARE_S = 0.36
# After three of its decay times, the arm has forgotten all but 5% of its state.
_MEMORY_DECAY_TIMES = 3.0
# This bounds the work for an arm with hardly any damping.
_MAX_MEMORY_S = 4.0
# A larger step between two commands is an error in their timing.
_MAX_STEP_RAD = 0.05
# The forecast's blend fades a smaller error of the model. An arm that is further from its model is
# soft enough to keep that error for longer, so the model is run again from the measured pose.
_BLENDED_WITHIN_M = 0.015
# That pose is reached by damped least squares, which stays bounded near a singularity.
_CORRECTION_STEPS = 2
_DAMPING_M2 = 1e-3
# Such an arm's inertia is not that of its command, so each run is linearised about the last.
_LINEARISATIONS = 2


class _Prediction(NamedTuple):
    """How the arm runs `command`.

    Attributes:
        states: The arm's, `[time, state]`, in open loop.
        open_loop_error: The reported frame's error in those states. Plans are judged by it, as it
            cannot absorb a departure from the plan.
        error: For forecasts. It starts from the measured pose if that is far from the model's.
    """

    command: Trajectory
    times_s: Array
    states: Array
    open_loop_error: Trajectory
    error: Trajectory

    def serves(self, command: Trajectory, now_s: float, until_s: float) -> bool:
        """Return whether it is for that plan at nearly that timing, and reaches far enough."""
        old = self.command
        if old.joints is not command.joints or until_s > self.times_s[-1]:
            return False
        shift_s = old.progress_at(now_s) - command.progress_at(now_s)
        return abs(shift_s) < _MAX_SHIFT_S

    def state_at(self, time_s: float) -> Array:
        """Return the state between two rows."""
        place = (time_s - self.times_s[0]) / (self.times_s[1] - self.times_s[0])
        row = min(int(place), len(self.times_s) - 2)
        before, after = self.states[row : row + 2]
        return np.asarray(before + (place - row) * (after - before))


# A prediction takes longer than a forecast's period, so it yields between its stages.
_Stages = Generator[None, None, _Prediction]


def _finished(stages: _Stages) -> _Prediction:
    """Run all stages at once."""
    while True:
        try:
            next(stages)
        except StopIteration as end:
            prediction: _Prediction = end.value
            return prediction


def _solved(
    arm: LoadedArm, command: Array, start: Array, step_s: float, errors: Array | None = None
) -> Generator[None, None, Array]:
    """Return the states `[time, candidate, state]`, as `LoadedArm.run` does, but in stages.

    Args:
        arm: The model.
        command: Its `step_means`, `[derivative, step, candidate, joint]`.
        start: The first state.
        step_s: The length of a step.
        errors: The same means of the expected errors. The arm is linearised about command + errors.
    """
    about = command.copy()
    if errors is not None:
        # M ë is on the model's left side, so the acceleration stays the command's.
        about[:2] += errors[:2]
    steps = arm.steps_along(about, step_s)
    yield

    forces = arm.forces_along(about)
    if errors is not None:
        # The controller's feedforward acts on the commanded rate alone.
        forces[..., : command.shape[-1]] -= arm.feedforward_n_m_s_rad * errors[1]
    states = steps.run(forces, step_s * command[1], start, arm.arm.friction_n_m)
    yield
    return states


def _without_offset(measured: Array, command: Trajectory, time_s: float) -> Array:
    """Return a pose and its rate, less the plan's offset, which the model would not keep."""
    if command.offset is None:
        return measured
    pose, rate = measured
    planned = command.at_instant(time_s)[0, 0]
    return np.array([pose - for_sign_of(command.offset, planned, pose), rate])


class TrackingErrorPredictor:
    """Keeps a prediction for the plan in force. `arm` is None while the arm is not modelled."""

    def __init__(self) -> None:
        self.arm: LoadedArm | None = None
        self._set_up: tuple[object, ...] = ()
        self._tool: Floats = poses.IDENTITY
        self._prediction: _Prediction | None = None
        self._refreshing: _Stages | None = None

    def configure(self, rig: Rig, model: Model, arm: Arm, tool: Floats) -> None:
        """Build the arm's model anew if any of these has changed."""
        set_up = rig, model, arm, tool
        if set_up != self._set_up:
            self.arm = LoadedArm.of(rig, model, arm, poses.compose(tool, rig.mount))
            self._set_up = set_up
            self._tool = tool
            self._prediction = None
            self._refreshing = None

    def update(
        self,
        command: Trajectory | None,
        robot: FilteredRobot,
        observer: Observer | OpenLoopObserver,
        horizon_s: float,
    ) -> Trajectory | None:
        """Return the open-loop error under the plan in force, and keep a prediction for forecasts.

        A new plan is predicted at once. For a known one, the next prediction is left to `work`.
        """
        if self.arm is None or command is None or command.joints is None:
            # An arm that leaves a plan's end may have begun the next, and will need that state.
            if self._prediction and self._prediction.command.end_s > robot.time_s:
                self._prediction = None
            self._refreshing = None
            return None
        now_s = robot.time_s
        ahead_s = horizon_s + _SPARE_S
        kept = self._prediction
        if kept is None or not kept.serves(command, now_s, now_s):
            kept = _finished(self._predict(self.arm, command, robot, observer, ahead_s))
            self._prediction = kept
            self._refreshing = None
        elif self._refreshing is None and now_s >= kept.times_s[0] + REFRESH_S:
            self._refreshing = self._predict(self.arm, command, robot, observer, ahead_s)
        return kept.open_loop_error

    def has_work(self) -> bool:
        """Return whether the next prediction is under way."""
        return self._refreshing is not None

    def work(self) -> None:
        """Do one stage of the next prediction, so that no sample waits for all of it."""
        assert self._refreshing is not None
        try:
            next(self._refreshing)
        except StopIteration as end:
            self._prediction = end.value
            self._refreshing = None

    def along(
        self,
        command: Trajectory | None,
        robot: FilteredRobot,
        observer: Observer | OpenLoopObserver,
        ahead_s: float,
    ) -> Trajectory | None:
        """Return the error under any plan or batch of plans, so far ahead. Changes nothing."""
        if self.arm is None or command is None or command.joints is None:
            return None
        ahead_s += 2 * observer.model.card.step_s
        kept = self._prediction
        if kept and kept.serves(command, robot.time_s, robot.time_s + ahead_s):
            return kept.error
        return _finished(self._predict(self.arm, command, robot, observer, ahead_s)).error

    def _arm_state(self, arm: LoadedArm, command: Trajectory, now_s: float, step_s: float) -> Array:
        """Return the model's state now, relative to this command."""
        kept = self._prediction
        if kept and not kept.times_s[0] <= now_s <= kept.times_s[-1]:
            kept = None
        if kept and kept.command.joints is command.joints:
            return kept.state_at(now_s)

        # A plan that is found under way has already made the arm lag.
        under_way_s = max(now_s - command.start_s, 0.0)
        memory_s = min(_MEMORY_DECAY_TIMES * arm.decay_time_s, _MAX_MEMORY_S)
        remembered_s = min(under_way_s, memory_s)
        steps = math.ceil(remembered_s / step_s - 0.5)
        times_s = now_s - step_s * np.arange(steps, -1, -1)
        joints = command.command_at(times_s).mean(2, keepdims=True)
        first_rad = joints[0, 0, 0]
        if kept is None:
            state = arm.resting_state(first_rad)
        else:
            state = kept.state_at(max(times_s[0], kept.times_s[0]))
            # MoveIt plans from the measured joints, so the command steps down by the arm's sag.
            before_rad = kept.command.command_at(times_s[:1])[0, 0, 0]
            if abs(before_rad - first_rad).max() < _MAX_STEP_RAD:
                state = arm.after_step(state, before_rad, first_rad)
        if steps == 0:
            return state
        return np.asarray(arm.run(joints, step_s, state)[-1, 0])

    def _predict(
        self,
        arm: LoadedArm,
        command: Trajectory,
        robot: FilteredRobot,
        observer: Observer | OpenLoopObserver,
        ahead_s: float,
    ) -> _Stages:
        now_s = robot.time_s
        step_s = observer.model.card.step_s
        times_s = now_s + step_s * np.arange(math.ceil(ahead_s / step_s) + 1)
        joints = command.command_at(times_s)
        mean_rad = joints[0].mean(1)

        # The arm's state goes on from the last prediction, and the rod's comes from the network.
        start = self._arm_state(arm, command, now_s, step_s)
        base_at = robot.base_at(COAST)
        rod = observer.roll_out(base_at, now_s, 1)
        start = with_swing(arm, start, mean_rad[0], base_at, now_s, rod)
        measured = _without_offset(robot.filter.curve_at(now_s)[:2], command, now_s)
        modelled = self._pose(arm, mean_rad[0] + joint_errors(start)[0])
        yield

        middles = step_means(joints, step_s)
        states = yield from _solved(arm, middles, start, step_s)
        open_loop_error = self._pose_error(arm, times_s, mean_rad, states)
        open_loop = _Prediction(command, times_s, states[:, 0], open_loop_error, open_loop_error)
        if distance_m(measured[0], modelled) < _BLENDED_WITHIN_M:
            return open_loop
        yield

        start = self._corrected(arm, start, joints[:, 0].mean(1), measured)
        for _ in range(_LINEARISATIONS):
            errors = step_means(joint_errors(states), step_s).mean(2, keepdims=True)
            states = yield from _solved(arm, middles, start, step_s, errors)
        return open_loop._replace(error=self._pose_error(arm, times_s, mean_rad, states))

    def _pose(self, arm: LoadedArm, angles_rad: Array) -> Array:
        """Return the reported frame's xyz xyzw."""
        return np.array(poses.compose(arm.arm.flange_pose(angles_rad.tolist()), self._tool))

    def _corrected(self, arm: LoadedArm, state: Array, command: Array, measured: Array) -> Array:
        """Return the nearest state in which the reported frame has its measured pose and rate.

        It takes Gauss-Newton steps Δe = J⁺ (measured − pose), and so needs no measured joints.

        Args:
            arm: The model that the state is for.
            state: The model's own state.
            command: The commanded angles and rates.
            measured: The reported frame's xyz xyzw, and their rates.
        """
        angles_rad, rates_rad_s = command + joint_errors(state)
        for _ in range(_CORRECTION_STEPS):
            pose = self._pose(arm, angles_rad)
            jacobian = arm.arm.pose_jacobians(angles_rad, self._tool)
            squared = jacobian @ jacobian.T + _DAMPING_M2 * np.eye(len(jacobian))
            inverse = np.linalg.solve(squared, jacobian).T
            measured = with_sign_of(measured, pose)
            angles_rad = angles_rad + (measured[0] - pose) @ inverse
        rates_rad_s = rates_rad_s + (measured[1] - rates_rad_s @ jacobian) @ inverse

        corrected = state.reshape(2, -1).copy()
        corrected[:, : len(angles_rad)] = np.array([angles_rad, rates_rad_s]) - command
        return corrected.ravel()

    def _pose_error(
        self, arm: LoadedArm, times_s: Array, commanded_rad: Array, states: Array
    ) -> Trajectory:
        """Return the pose's error J e, whose rate is J ė + J̇ e.

        J is taken halfway between the command and the arm, which is exact to second order in e.
        """
        errors_rad, rates_rad_s = joint_errors(states)
        jacobians = arm.arm.pose_jacobians(commanded_rad + errors_rad.mean(1) / 2, self._tool)
        jacobian_rates = np.gradient(jacobians, times_s[1] - times_s[0], axis=0)
        rates = rates_rad_s @ jacobians + errors_rad @ jacobian_rates
        return cubic_through(times_s, errors_rad @ jacobians, rates)
