"""The model's prediction of the rod during a joint motion, and of the swing that it leaves."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter1d

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.interpolation import waypoint_trajectory
from prb_net_ros.arm.plan import JointPlan
from prb_net_ros.arm.trajectory import Trajectory
from prb_net_ros.common.errors import ModelError
from prb_net_ros.compliance.loaded_arm import LoadedArm, joint_errors
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.motion import BaseAt, Motion
from prb_net_ros.geometry.poses import POSE_SIZE, Floats
from prb_net_ros.geometry.rms import rms
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.model import Model, RodState
from prb_net_ros.network.rollout import Rollout

# A function from seconds after the start to `[derivative 0..2, time, candidate, joint]`.
JointsAt = Callable[[Array], Array]
# The residual swing is the tip's RMS distance from its mean over this long after the move.
SWING_S = 2.0
# The rod has settled once its tip stays this close to its mean, looking this far ahead.
SETTLED_M = 0.01
LONGEST_SETTLING_S = 120.0
# The periods of the rods that a model can know.
_MIN_PERIOD_S = 0.08
_MAX_PERIOD_S = 3.0
# The fraction of the swing that retiming leaves, beyond its prediction, on an arm that gives way.
_UNCANCELLED = 0.03


def joint_trajectory(plan: JointPlan) -> Trajectory:
    """Return a joint plan as a controller runs it, from its first point on."""
    first_s = float(plan.times_s[0])
    at_rest = np.array([plan.values[0, 0], np.zeros(plan.joint_count)])
    return waypoint_trajectory(plan, 0.0, first_s, at_rest)


def held(trajectory: Trajectory) -> JointsAt:
    """Return a trajectory's joints from its first waypoint on, at rest before and after it."""

    def joints_at(times_s: Array) -> Array:
        progress_s = trajectory.first_s + times_s
        curve = trajectory.at_progress(progress_s)
        curve[1:, (times_s <= 0) | (progress_s >= trajectory.last_s)] = 0
        return curve

    return joints_at


def standing(joints_rad: Array) -> JointsAt:
    """Return joints that stay where they are."""

    def joints_at(times_s: Array) -> Array:
        joints = np.zeros((3, len(times_s), 1, len(joints_rad)))
        joints[0] = joints_rad
        return joints

    return joints_at


def rms_swing_m(tips_m: Array) -> Array:
    """Return the RMS distance from their mean of positions `[time, ..., xyz]`."""
    offsets_m = tips_m - tips_m.mean(0)
    return rms(offsets_m, 0)


def settling_time_s(times_s: Array, tips_m: Array) -> float:
    """Return when `tips_m[time, xyz]` last leave `SETTLED_M` of their moving mean; inf if late.

    The mean moves because a network at rest can creep by a centimetre, which is no swing.
    """
    late = times_s > times_s[-1] - SWING_S
    mean_m = gaussian_filter1d(tips_m, SWING_S / (times_s[1] - times_s[0]), axis=0)
    outside = np.linalg.norm(tips_m - mean_m, axis=1) > SETTLED_M
    if outside[late].any():
        return np.inf
    return float(times_s[outside].max(initial=0.0))


@dataclass(frozen=True)
class RodOnArm:
    """A rod in `state` on an arm that sets off at `start_s`. `mount` is its base in the flange.

    `offset` is added to the flange's poses, for an arm that stands a little beside its plan.
    `loaded` is the model of an arm that gives way, and `arm_state` its state at the start. Without
    them, the arm follows its plan exactly.
    """

    model: Model
    arm: Arm
    mount: Floats
    state: RodState
    start_s: float = 0.0
    offset: Array = field(default_factory=lambda: np.zeros(POSE_SIZE))
    loaded: LoadedArm | None = None
    arm_state: Array | None = None

    @classmethod
    def at_rest(
        cls,
        model: Model,
        arm: Arm,
        mount: Floats,
        joints_rad: Array,
        loaded: LoadedArm | None = None,
    ) -> RodOnArm:
        """Return a rod that hangs still from an arm that is commanded to these joint angles."""
        if not model.is_tracker:
            raise ModelError(f"{model.name} needs a marker; retiming from rest needs a tracker")
        arm_state = None
        if loaded is not None:
            arm_state = loaded.resting_state(joints_rad)
            joints_rad = joints_rad + joint_errors(arm_state)[0]
        curve = np.zeros((3, 2, 1, POSE_SIZE))
        curve[0] = poses.compose(arm.flange_pose(joints_rad), mount)
        state = model.rest_state(lambda _: Motion.from_curve(curve), 0.0)
        return cls(model, arm, mount, state, loaded=loaded, arm_state=arm_state)

    def promised_m(self, swing_m: float, planned_swing_m: float) -> float:
        """Return the swing to expect of a retimed plan, given the model's for it and the original.

        The optimiser cancels the model's swing exactly, errors included. On an arm that gives way,
        those errors leave a known fraction of the original's.
        """
        if self.loaded is None:
            return swing_m
        expected_m = math.hypot(swing_m, _UNCANCELLED * planned_swing_m)
        upper_bound_m = max(swing_m, planned_swing_m)
        return min(expected_m, upper_bound_m)

    def joint_costs(self) -> Array:
        """Return how much less exactly each joint can be moved than the best, by friction / p."""
        if self.loaded is None:
            return np.ones(self.arm.joint_count)
        bands_rad = np.maximum(self.arm.friction_n_m / self.loaded.stiffness_n_m_rad, 1e-9)
        return np.asarray(bands_rad / bands_rad.min())

    def as_run(self, command: Array) -> Array:
        """Return the joints' true motion under a command, which has a row for each network step."""
        if self.loaded is None or self.arm_state is None:
            return command
        states = self.loaded.run(command, self.model.card.step_s, self.arm_state)
        joints = command.copy()
        joints[:2] += joint_errors(states)
        return joints

    def joints_as_run(self, joints_at: JointsAt, times_s: Array) -> Array:
        """Return the joints' true angles `[time, joint]` under one commanded motion."""
        commanded_rad = joints_at(times_s)[0, :, 0]
        if self.loaded is None:
            return commanded_rad
        steps_s = np.arange(0, times_s[-1] + 2 * self.model.card.step_s, self.model.card.step_s)
        command = joints_at(steps_s)
        errors_rad = (self.as_run(command) - command)[0, :, 0]
        return np.asarray(commanded_rad + make_interp_spline(steps_s, errors_rad, k=1)(times_s))

    def base(self, joints: Array) -> Motion:
        """Return the motion of the rod's base for `joints[derivative, ..., joint]`."""
        curve = self.arm.flange_curve(joints)
        curve[0] += self.offset
        return Motion.from_curve(curve).attach(self.mount)

    def roll_out_base(self, base_at: BaseAt, ahead_s: Array) -> Rollout:
        """Return the rod at these seconds after the start. `base_at` takes such seconds too."""

        def on_our_clock(times_s: Array) -> Motion:
            return base_at(times_s - self.start_s)

        return self.model.roll_out(self.state, on_our_clock, self.start_s, ahead_s, None)

    def roll_out(self, joints_at: JointsAt, ahead_s: Array) -> Rollout:
        """Return the same for a commanded motion of the joints."""

        def base_at(times_s: Array) -> Motion:
            return self.base(self.as_run(joints_at(times_s)))

        return self.roll_out_base(base_at, ahead_s)

    def carried_on(self, joints_at: JointsAt, seconds: float) -> RodOnArm:
        """Return the rod at the network's last step within so many seconds of a motion's start."""
        step_s = self.model.card.step_s
        first_s = self.state.time_s - self.start_s
        steps = math.floor((seconds - first_s) / step_s - 1e-9)
        command = joints_at(first_s + step_s * np.arange(steps + 1))
        base = self.base(self.as_run(command))
        state = self.model.advance(self.state, lambda _: base, None, steps)
        arm_state = None
        if self.loaded is not None and self.arm_state is not None:
            arm_state = self.loaded.run(command, step_s, self.arm_state)[-1, 0]
        return replace(self, state=state, start_s=state.time_s, arm_state=arm_state)

    def tips_after(self, joints_at: JointsAt, end_s: float, seconds: float) -> tuple[Array, Array]:
        """Return the times since `end_s` and `[time, candidate, xyz]`, for so many `seconds`."""
        # The network's own step, or a longer one of up to 40 ms if that would give over 5000 rows.
        step_s = min(max(self.model.card.step_s, seconds / 5000), 0.04)
        times_s = np.arange(0, seconds, step_s)
        return times_s, self.roll_out(joints_at, end_s + times_s).position


class Swing(NamedTuple):
    """The swing that a motion leaves."""

    rms_m: float
    period_s: float


def free_swing(rod: RodOnArm, trajectory: Trajectory) -> Swing:
    """Return the RMS swing that a motion leaves, and its period 2π √(mean x² / mean v²)."""
    duration_s = trajectory.last_s - trajectory.first_s
    times_s, tips_m = rod.tips_after(held(trajectory), duration_s, SWING_S)
    rms_m = float(rms_swing_m(tips_m)[0])
    rms_m_s = float(rms_swing_m(np.diff(tips_m, axis=0))[0]) / times_s[1]
    period_s = 2 * np.pi * rms_m / (rms_m_s + 1e-12)
    return Swing(rms_m, float(np.clip(period_s, _MIN_PERIOD_S, _MAX_PERIOD_S)))
