"""The tracking error of an arm under PD control of torque, with the rod on it.

The rod is a `Pendulum`: a link of mass m along the unit vector u, on a sprung pivot p that the
flange carries. S and J are its first and second moments of mass about that pivot. So

    kinetic energy = the links' + ½ m |ṗ|² + S ṗ·u̇ + ½ J |u̇|²
    potential energy = J (−s·u + ½ Δ (n·u)² + γ u_z)

where the spring s and the stiff axis n turn with the clamp.

The coordinates x are the joints' errors e = q − q_commanded, followed by the swing: u minus its
resting direction. Linearised along the command, M ẍ + D ẋ + K x = f. M and K are the second
derivatives of the two energies, and the controller adds its gains to D and K. f is its
feedforward, less what it would take to follow the command. A *state* is x followed by ẋ.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.kinematics import LinkFrames, carried_acceleration
from prb_net_ros.arm.rigid_body import link_torques_n_m, mass_matrix
from prb_net_ros.common.errors import PlanError
from prb_net_ros.compliance.linear_steps import LinearSteps
from prb_net_ros.compliance.pendulum import Pendulum, pendulum_of
from prb_net_ros.geometry.motion import GRAVITY_M_S2, STEP_S, BaseAt
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array, cross, rotate, skew
from prb_net_ros.network.model import Model
from prb_net_ros.network.rollout import Rollout
from prb_net_ros.settings import Rig

# The two parts of x.
_ERROR = slice(0, -3)
_SWING = slice(-3, None)
# M, D and K change so slowly that this many steps share them.
_STEPS_A_MATRIX = 3
# For more candidates than this, f is linearised about their mean, which costs as much.
_MAX_EXACT_CANDIDATES = 5
# Steps of finite differences: far above rounding, and far below where the arm's geometry changes.
_DIFFERENCE_STEP_RAD = 1e-3
_DIFFERENCE_STEP_S = 1e-3
# A rod of unknown mass is given this one, which keeps the mass matrix invertible.
_MIN_MASS_KG = 1e-6
_GRAVITY_M_S2 = np.array([0, 0, -GRAVITY_M_S2])


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _outer(a: Array, b: Array) -> Array:
    return a[..., :, None] * b[..., None, :]


@dataclass(frozen=True, eq=False)
class LoadedArm:
    """An arm with its controller's gains, and a rod whose clamp is at `mount` in the flange.

    The torque is p (q_commanded − q) + d (q̇_commanded − q̇) + feedforward q̇_commanded. The robot
    adds its links' weight, and the resting rod's too if that `is_compensated`.
    """

    arm: Arm
    stiffness_n_m_rad: Array
    damping_n_m_s_rad: Array
    feedforward_n_m_s_rad: Array
    rod_kg: float
    is_compensated: bool
    pendulum: Pendulum
    mount: Floats
    has_friction: bool = True

    @classmethod
    def of(cls, rig: Rig, model: Model, arm: Arm, mount: Floats) -> LoadedArm | None:
        """Return it if the rig has gains and the model is a tracker, and else None."""
        if not (rig.has_gains and model.is_tracker):
            return None
        if massless := [link.joint_name for link in arm.links if not link.inertia_kg_m2.any()]:
            raise PlanError(
                "an arm that gives way under its gains needs its links' masses, but the URDF has "
                f"no <inertial> for what {', '.join(massless)} turn"
            )
        return cls(
            arm=arm,
            stiffness_n_m_rad=np.array(rig.robot_stiffness),
            damping_n_m_s_rad=np.array(rig.robot_damping),
            feedforward_n_m_s_rad=np.array(rig.robot_feedforward),
            rod_kg=max(rig.rod_mass, _MIN_MASS_KG),
            is_compensated=rig.rod_compensated,
            pendulum=pendulum_of(model),
            mount=mount,
        )

    @cached_property
    def decay_time_s(self) -> float:
        """The τ with which the slowest joint's error fades as exp(−t / τ), in the ready pose.

        It is 2 M / d for a joint that rings, and at most d / p for one that creeps.
        """
        frames = LinkFrames.of(self.arm, np.array(self.arm.ready_rad))
        with np.errstate(divide="ignore"):
            ringing_s = 2 * mass_matrix(frames).diagonal() / self.damping_n_m_s_rad
        creeping_s = self.damping_n_m_s_rad / self.stiffness_n_m_rad
        return float(max(*ringing_s, *creeping_s))

    def _pivot(self, frames: LinkFrames) -> tuple[Array, Array]:
        """Return the pendulum's pivot p, and the clamp's rotation."""
        clamp_m, rotation = frames.on_flange(self.mount)
        return clamp_m + self.pendulum.inertia.pivot_m * rotation[..., 0], rotation

    def _rest_acceleration(self, rotation: Array, spin: Array, spin_change: Array) -> Array:
        """Return ü of the resting direction, by central differences along the clamp's rotation."""
        step_s = _DIFFERENCE_STEP_S
        turning = skew(spin)
        first = step_s * turning @ rotation
        second = step_s**2 / 2 * (skew(spin_change) + turning @ turning) @ rotation
        stencil = np.array([rotation - first + second, rotation, rotation + first + second])
        before, now, after = self.pendulum.at_rest(stencil)[0]
        return np.asarray((before - 2 * now + after) / step_s**2)

    def forces(self, command: Array) -> Array:
        """Return f as `[..., coordinate]`, for `command[derivative 0..2, ..., joint]`.

        With P = ∂p/∂q and the joints' axes Z, and for the resting direction u,

            f_e = feedforward q̇ − the links' torques + P (m (g − p̈) − S ü) + Z (S u × g)
            f_swing = −(S p̈ + J ü), across u
        """
        frames = LinkFrames.of(self.arm, command[0])
        motions = frames.motions(command[1], command[2])
        arm_n_m = link_torques_n_m(frames, motions) + self.arm.armature_kg_m2 * command[2]

        pivot_m, rotation = self._pivot(frames)
        lever_m = pivot_m - frames.origins_m[..., -1, :]
        spin = motions.spins_rad_s[..., -1, :]
        spin_change = motions.spin_changes_rad_s2[..., -1, :]
        pivot_m_s2 = motions.accelerations_m_s2[..., -1, :]
        pivot_m_s2 = pivot_m_s2 + carried_acceleration(spin, spin_change, lever_m)
        direction = self.pendulum.at_rest(rotation)[0]
        direction_1_s2 = self._rest_acceleration(rotation, spin, spin_change)

        first_kg_m = self.rod_kg * self.pendulum.inertia.first_moment_m
        second_kg_m2 = self.rod_kg * self.pendulum.inertia.second_moment_m2
        gravity_m_s2 = np.zeros(3) if self.is_compensated else _GRAVITY_M_S2
        force_n = self.rod_kg * (gravity_m_s2 - pivot_m_s2) - first_kg_m * direction_1_s2
        moment_n_m = first_kg_m * cross(direction, gravity_m_s2)
        rod_n_m = rotate(frames.point_velocities(pivot_m), force_n)
        rod_n_m += rotate(frames.axes, moment_n_m)

        swinging = -(first_kg_m * pivot_m_s2 + second_kg_m2 * direction_1_s2)
        swinging -= direction * (direction * swinging).sum(-1, keepdims=True)
        forces = np.concatenate([rod_n_m - arm_n_m, swinging], axis=-1)
        return np.asarray(forces + self.feedforward(command[1]))

    def _mass(self, frames: LinkFrames, pivot_m: Array, across: Array) -> Array:
        """Return M = [[the links' + m P Pᵀ, S P A], [·, J I]], where A projects across u."""
        inertia = self.pendulum.inertia
        by_joint = frames.point_velocities(pivot_m)
        carried = self.rod_kg * by_joint @ _transposed(by_joint)
        coupled = self.rod_kg * inertia.first_moment_m * by_joint @ across
        swinging = self.rod_kg * inertia.second_moment_m2 * np.broadcast_to(np.eye(3), across.shape)
        return np.block(
            [[mass_matrix(frames) + carried, coupled], [_transposed(coupled), swinging]]
        )

    def _round_stiffness_1_s2(
        self, axes: Array, rotation: Array, direction: Array, across: Array, soft_1_s2: Array
    ) -> Array:
        """Return the second derivatives of −s·u + γ u_z by x.

        A small turn θ = Zᵀ e of the clamp takes s to s + θ × s + ½ θ × (θ × s). So by θ twice they
        are (s·u) I − (s uᵀ + u sᵀ) / 2, and by the swing and θ they are A [s]×. By the swing twice,
        they are the squared frequency.
        """
        spring = rotation @ self.pendulum.spring_1_s2
        spring_along = _outer(spring, direction)
        by_turns = np.trace(spring_along, 0, 1, 2)[:, None, None] * np.eye(3)
        by_turns -= (spring_along + _transposed(spring_along)) / 2
        by_errors = axes @ by_turns @ _transposed(axes)
        by_both = across @ skew(spring) @ _transposed(axes)
        by_swings = soft_1_s2[:, None, None] * np.eye(3)
        return np.block([[by_errors, _transposed(by_both)], [by_both, by_swings]])

    def _matrices(self, joints_rad: Array) -> tuple[Array, Array, Array]:
        """Return M, D and K as `[pose, coordinate, coordinate]`, at angles `[pose, joint]`."""
        pendulum = self.pendulum
        frames = LinkFrames.of(self.arm, joints_rad)
        pivot_m, rotation = self._pivot(frames)
        direction, soft_1_s2 = pendulum.at_rest(rotation)
        along = _outer(direction, direction)
        across = np.eye(3) - along

        # `bending` takes x to the link's deflection relative to the clamp: swing − θ × u.
        bending = np.concatenate([skew(direction) @ _transposed(frames.axes), across], axis=-1)
        stiff_bending = np.einsum("ni,nij->nj", rotation @ pendulum.stiff_axis, bending)
        stiffer = _outer(stiff_bending, stiff_bending)
        stiffness = self._round_stiffness_1_s2(frames.axes, rotation, direction, across, soft_1_s2)
        stiffness += pendulum.extra_stiffness_1_s2 * stiffer

        # Each direction of bending is damped by 2 ζ ω, with its own frequency ω.
        soft_rad_s = np.sqrt(soft_1_s2)[:, None, None]
        stiff_rad_s = np.sqrt(soft_rad_s**2 + pendulum.extra_stiffness_1_s2)
        damping = soft_rad_s * _transposed(bending) @ bending + (stiff_rad_s - soft_rad_s) * stiffer
        damping *= 2 * pendulum.damping_ratio
        # A swing along the link has no meaning, so it is critically damped.
        damping[:, _SWING, _SWING] += 2 * soft_rad_s * along

        second_kg_m2 = self.rod_kg * pendulum.inertia.second_moment_m2
        stiffness *= second_kg_m2
        damping *= second_kg_m2
        stiffness[:, _ERROR, _ERROR] += np.diag(self.stiffness_n_m_rad)
        damping[:, _ERROR, _ERROR] += np.diag(self.damping_n_m_s_rad)
        return self._mass(frames, pivot_m, across), damping, stiffness

    def steps(self, joints_rad: Array, step_s: float) -> LinearSteps:
        """Return the steps for an arm that is at `joints_rad[step, joint]` during each."""
        return LinearSteps.of(*self._matrices(joints_rad), step_s)

    def clamp_jacobians(self, joints_rad: Array) -> Array:
        """Return the clamp's linear and angular velocity for each joint, as `[..., joint, 6]`."""
        frames = LinkFrames.of(self.arm, joints_rad)
        clamp_m, _ = frames.on_flange(self.mount)
        return np.concatenate([frames.point_velocities(clamp_m), frames.axes], axis=-1)

    def feedforward(self, rates_rad_s: Array) -> Array:
        """Return the part of f that the controller adds for these commanded rates."""
        no_swing = np.zeros((*rates_rad_s.shape[:-1], 3))
        return np.concatenate([self.feedforward_n_m_s_rad * rates_rad_s, no_swing], axis=-1)

    def rest_direction(self, joints_rad: Array) -> Array:
        """Return the pendulum's resting direction for angles `[..., joint]`."""
        _, rotation = LinkFrames.of(self.arm, joints_rad).on_flange(self.mount)
        direction, _ = self.pendulum.at_rest(rotation)
        return direction

    def resting_state(self, joints_rad: Array) -> Array:
        """Return x = K⁻¹ f at rest: the arm sags under a still rod, commanded to `joints_rad`."""
        command = np.zeros((3, 1, len(joints_rad)))
        command[0] = joints_rad
        _, _, stiffness = self._matrices(command[0])
        sag = np.linalg.solve(stiffness[0], self.forces(command)[0])
        return np.append(sag, np.zeros_like(sag))

    def sag_rad(self, commanded_rad: Array) -> Array:
        """Return the joints' error q − q_commanded under a still rod."""
        return np.asarray(joint_errors(self.resting_state(commanded_rad))[0])

    def command_for(self, measured_rad: Array) -> Array:
        """Return the command under which the arm rests at these angles, apart from its friction."""
        roughly_rad = measured_rad - self.sag_rad(measured_rad)
        return np.asarray(measured_rad - self.sag_rad(roughly_rad))

    def after_step(self, state: Array, before_rad: Array, after_rad: Array) -> Array:
        """Return the same state of arm and rod, once the command has stepped between these."""
        rests = self.rest_direction(np.array([before_rad, after_rad]))
        change = np.concatenate([before_rad - after_rad, rests[0] - rests[1]])
        return np.asarray(state + np.append(change, np.zeros_like(change)))

    def run(self, command: Array, step_s: float, start: Array) -> Array:
        """Return the states `[time, candidate, state]`, from the state `start` on.

        Args:
            command: The joints' angles and rates, `[derivative, time, candidate, joint]`.
            step_s: The time between its rows.
            start: The state at its first row.
        """
        middles = step_means(command, step_s)
        steps = self.steps_along(middles, step_s)
        forces = self.forces_along(middles)
        friction_n_m = self.arm.friction_n_m * self.has_friction
        return steps.run(forces, step_s * middles[1], start, friction_n_m)

    def steps_along(self, middles: Array, step_s: float) -> LinearSteps:
        """Return the steps for a command's `step_means`.

        The candidates share M, D and K, which vary far less than f does.
        """
        sampled, groups = _sampled_steps(middles.shape[1])
        mean_rad = middles[0, sampled].mean(1)
        return self.steps(mean_rad, step_s)[groups]

    def forces_along(self, middles: Array) -> Array:
        """Return f as `[step, candidate, coordinate]`, for a command's `step_means`."""
        if middles.shape[2] <= _MAX_EXACT_CANDIDATES:
            return self.forces(middles)
        sampled, groups = _sampled_steps(middles.shape[1])
        mean = middles.mean(2, keepdims=True)
        by_angle, by_acceleration = self._force_slopes(mean[:, sampled])[:, groups]
        forces = self.forces(mean) + (middles[0] - mean[0]) @ by_angle
        forces += self.feedforward(middles[1] - mean[1])
        return np.asarray(forces + (middles[2] - mean[2]) @ by_acceleration)

    def _force_slopes(self, command: Array) -> Array:
        """Return ∂f/∂q and ∂f/∂q̈ as `[2, time, joint, coordinate]`, for one candidate's command."""
        count = self.arm.joint_count
        # The command itself, then one nudge of each angle, then one of each acceleration.
        nudges = np.zeros((3, 1, 1 + 2 * count, count))
        nudges[0, 0, 1 : 1 + count] = _DIFFERENCE_STEP_RAD * np.eye(count)
        nudges[2, 0, 1 + count :] = _DIFFERENCE_STEP_RAD * np.eye(count)
        forces = self.forces(command + nudges)
        slopes = (forces[:, 1:] - forces[:, :1]) / _DIFFERENCE_STEP_RAD
        return np.array(np.split(slopes, 2, axis=1))


def _sampled_steps(count: int) -> tuple[Array, Array]:
    """Divide the steps into groups of `_STEPS_A_MATRIX`, which share their matrices.

    Returns:
        The middle step of each group, and the group of each step.
    """
    rows = np.arange(count)
    sampled = np.minimum(rows[::_STEPS_A_MATRIX] + _STEPS_A_MATRIX // 2, count - 1)
    return sampled, rows // _STEPS_A_MATRIX


def step_means(command: Array, step_s: float) -> Array:
    """Return the mean angles, rates and accelerations between the rows of `[derivative, time]`."""
    angles_rad, rates_rad_s = command[:2]
    return np.array(
        [
            (angles_rad[:-1] + angles_rad[1:]) / 2,
            np.diff(angles_rad, axis=0) / step_s,
            np.diff(rates_rad_s, axis=0) / step_s,
        ]
    )


def with_swing(
    arm: LoadedArm, state: Array, joints_rad: Array, base_at: BaseAt, time_s: float, rod: Rollout
) -> Array:
    """Return a state with the swing that the network's rod has.

    Args:
        arm: The model that the state is for.
        state: Its joints' errors are kept.
        joints_rad: The commanded angles.
        base_at: The clamp's measured motion.
        time_s: The time of the state, and of the rod's first row.
        rod: A single rollout with two rows, 4 ms apart.
    """
    clamp = base_at(time_s + np.array([0, STEP_S]))[:, 0]
    shapes_m = rod.shape()
    assert shapes_m is not None
    at_rest, _ = arm.pendulum.at_rest(clamp.rotation)
    swings = arm.pendulum.direction(clamp, shapes_m[:2, 0]) - at_rest
    # The state's swing is measured from the rest under the commanded clamp, and not the true one.
    error_rad, rate_rad_s = joint_errors(state)
    true_rad = joints_rad + np.array([0 * error_rad, error_rad, error_rad + STEP_S * rate_rad_s])
    rests = arm.rest_direction(true_rad)
    swings += rests[1:] - rests[0]
    swing_rate_1_s = (swings[1] - swings[0]) / STEP_S
    return np.concatenate([error_rad, swings[0], rate_rad_s, swing_rate_1_s])


def joint_errors(states: Array) -> Array:
    """Return e and ė as `[derivative, ..., joint]`, from `states[..., state]`."""
    size = states.shape[-1] // 2
    return np.array([states[..., :size][..., _ERROR], states[..., size:][..., _ERROR]])
