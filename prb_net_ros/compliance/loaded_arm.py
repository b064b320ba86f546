"""The tracking error of an arm under PD control of torque, with the rod on it.

The coordinates x are the joints' errors e = q − q_commanded, followed by the pendulum's swing: its
direction minus its resting one. Linearised along the command, M ẍ + D ẋ + K x = f. The controller
adds its gains to D and K. f is its feedforward, less what it would take to follow the command.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from prb_net_ros.arm.arm import JOINTS, Arm
from prb_net_ros.arm.rigid_body import ARMATURE_KG_M2, LinkFrames, carried_acceleration
from prb_net_ros.compliance.pendulum import Pendulum, pendulum_of
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.motion import GRAVITY_M_S2, STEP_S, BaseAt
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array, cross, rotate, skew
from prb_net_ros.network.model import Model
from prb_net_ros.network.rollout import Rollout
from prb_net_ros.settings import Rig

COORDINATES = JOINTS + 3
ERROR = slice(0, JOINTS)
SWING = slice(JOINTS, COORDINATES)
# Each joint's dry friction, as in Franka's robot description.
FRICTION_N_M = 0.2
# M, D and K change so slowly that they are computed for only one of so many steps.
_STEPS_A_MATRIX = 3
# For more candidates than this, f is linearised about their mean, which costs as much.
_MAX_EXACT_CANDIDATES = 5
_DIFFERENCE_STEP_RAD = 1e-3
# A rod of unknown mass is given this one, which keeps the mass matrix invertible.
_MIN_MASS_KG = 1e-6
_DIFFERENCE_STEP_S = 1e-3
_GRAVITY_M_S2 = np.array([0, 0, -GRAVITY_M_S2])


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _outer(a: Array, b: Array) -> Array:
    return a[..., :, None] * b[..., None, :]


@dataclass(frozen=True)
class Steps:
    """The solution over each step of time, for a force that is constant within it.

    A state is a row of x followed by ẋ. The next one is state · transition + force · gain.

    Attributes:
        transitions: Shape (step, 20, 20).
        gains: Shape (step, 10, 20).
    """

    transitions: Array
    gains: Array

    def __getitem__(self, index: Array) -> Steps:
        return Steps(self.transitions[index], self.gains[index])

    def run(self, forces: Array, commanded_rad: Array, start: Array, friction_n_m: float) -> Array:
        """Return the states, shape (step + 1, candidate, 20).

        Dry friction is the torque that would hold each joint still over a step, up to its limit.

        Args:
            forces: f, shape (step, candidate, 10).
            commanded_rad: How far the command moves in each step, shape (step, candidate, 7).
            start: The first state.
            friction_n_m: That limit.
        """
        pushes = forces @ self.gains
        by_torque = self.gains[:, ERROR]
        holding_n_m_rad = 1 / by_torque.diagonal(0, 1, 2)
        states = np.empty((len(forces) + 1, *pushes.shape[1:]))
        states[0] = start
        torques_n_m = np.zeros_like(commanded_rad[0])
        for step, state in enumerate(states[:-1]):
            free = state.dot(self.transitions[step]) + pushes[step]
            # The joints push on each other, so the search starts from the last step's friction.
            change = free + torques_n_m.dot(by_torque[step]) - state
            torques_n_m -= holding_n_m_rad[step] * (change[:, ERROR] + commanded_rad[step])
            torques_n_m = np.minimum(np.maximum(torques_n_m, -friction_n_m), friction_n_m)
            states[step + 1] = free + torques_n_m.dot(by_torque[step])
        return states


def _exponentials(matrices: Array) -> Array:
    """Return exp(A) by the (2, 3) Padé approximant, which damps the fast modes of any gains.

    SciPy's `expm` takes a stack of matrices only from version 1.9.
    """
    identity = np.eye(matrices.shape[-1])
    squares = matrices @ matrices
    numerator = identity + 2 / 5 * matrices + squares / 20
    denominator = identity - 3 / 5 * matrices + 3 / 20 * squares - squares @ matrices / 60
    return np.asarray(np.linalg.solve(denominator, numerator))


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
    friction_n_m: float = FRICTION_N_M

    @classmethod
    def of(cls, rig: Rig, model: Model, arm: Arm, mount: Floats) -> LoadedArm | None:
        """Return it if the rig has gains and the model is a tracker, and else None."""
        if not (rig.has_gains and model.is_tracker):
            return None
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

    def _clamp(self, frames: LinkFrames) -> tuple[Array, Array]:
        """Return the clamp's rotation, and the vector from the flange to the pendulum's pivot."""
        flange = frames.rotations[..., -1, :, :]
        rotation = flange @ rotations.to_matrix(np.array(self.mount[3:]))
        lever_m = flange @ self.mount[:3] + self.pendulum.inertia.pivot_m * rotation[..., 0]
        return rotation, lever_m

    def _rest_acceleration(self, rotation: Array, spin: Array, spin_change: Array) -> Array:
        """Return the second derivative of the pendulum's resting direction, in 1/s²."""
        step_s = _DIFFERENCE_STEP_S
        turning = skew(spin)
        first = step_s * turning @ rotation
        second = step_s**2 / 2 * (skew(spin_change) + turning @ turning) @ rotation
        stencil = np.array([rotation - first + second, rotation, rotation + first + second])
        before, now, after = self.pendulum.at_rest(stencil)[0]
        return np.asarray((before - 2 * now + after) / step_s**2)

    def forces(self, command: Array) -> Array:
        """Return f, shape (..., 10), for `command[derivative 0..2, ..., joint]`."""
        frames = LinkFrames.of(self.arm, command[0])
        motions = frames.motions(command[1], command[2])
        arm_n_m = frames.link_torques_n_m(motions) + ARMATURE_KG_M2 * command[2]

        rotation, lever_m = self._clamp(frames)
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
        pivot_velocities = frames.point_velocities(frames.origins_m[..., -1, :] + lever_m)
        rod_n_m = rotate(pivot_velocities, force_n) + rotate(frames.axes, moment_n_m)

        swinging = -(first_kg_m * pivot_m_s2 + second_kg_m2 * direction_1_s2)
        swinging -= direction * (direction * swinging).sum(-1, keepdims=True)
        feedforward_n_m = self.feedforward_n_m_s_rad * command[1]
        return np.concatenate([feedforward_n_m + rod_n_m - arm_n_m, swinging], axis=-1)

    def _matrices(self, joints_rad: Array) -> tuple[Array, Array, Array]:
        """Return M, D and K at poses of shape (n, 7)."""
        pendulum = self.pendulum
        frames = LinkFrames.of(self.arm, joints_rad)
        rotation, lever_m = self._clamp(frames)
        direction, soft_1_s2 = pendulum.at_rest(rotation)
        along = _outer(direction, direction)
        across = np.eye(3) - along
        first_kg_m = self.rod_kg * pendulum.inertia.first_moment_m
        second_kg_m2 = self.rod_kg * pendulum.inertia.second_moment_m2

        pivot_velocities = frames.point_velocities(frames.origins_m[:, -1] + lever_m)
        carried = self.rod_kg * pivot_velocities @ _transposed(pivot_velocities)
        coupled = first_kg_m * pivot_velocities @ across
        swinging = second_kg_m2 * (along + across)
        mass = np.block(
            [[frames.mass_matrix() + carried, coupled], [_transposed(coupled), swinging]]
        )

        # The second derivatives of the pendulum's energy, by the clamp's turn and by the swing.
        spring = rotation @ pendulum.spring_1_s2
        spring_along = _outer(spring, direction)
        by_turns = np.trace(spring_along, 0, 1, 2)[:, None, None] * np.eye(3)
        by_turns -= (spring_along + _transposed(spring_along)) / 2
        by_errors = frames.axes @ by_turns @ _transposed(frames.axes)
        by_both = across @ skew(spring) @ _transposed(frames.axes)
        by_swings = soft_1_s2[:, None, None] * np.eye(3)
        stiffness = np.block([[by_errors, _transposed(by_both)], [by_both, by_swings]])

        # `bending` takes x to the link's deflection relative to the clamp.
        bending = np.concatenate([skew(direction) @ _transposed(frames.axes), across], axis=-1)
        stiff_bending = np.einsum("ni,nij->nj", rotation @ pendulum.stiff_axis, bending)
        stiffer = _outer(stiff_bending, stiff_bending)
        stiffness += pendulum.extra_stiffness_1_s2 * stiffer

        soft_rad_s = np.sqrt(soft_1_s2)[:, None, None]
        stiff_rad_s = np.sqrt(soft_rad_s**2 + pendulum.extra_stiffness_1_s2)
        damping = soft_rad_s * _transposed(bending) @ bending + (stiff_rad_s - soft_rad_s) * stiffer
        damping *= 2 * pendulum.damping_ratio
        # A swing along the link has no meaning, so it is critically damped.
        damping[:, SWING, SWING] += 2 * soft_rad_s * along

        stiffness *= second_kg_m2
        damping *= second_kg_m2
        stiffness[:, ERROR, ERROR] += np.diag(self.stiffness_n_m_rad)
        damping[:, ERROR, ERROR] += np.diag(self.damping_n_m_s_rad)
        return mass, damping, stiffness

    def steps(self, joints_rad: Array, step_s: float) -> Steps:
        """Return the steps for an arm that is at `joints_rad[step, joint]` during each."""
        mass, damping, stiffness = self._matrices(joints_rad)
        system = np.zeros((len(mass), 2 * COORDINATES, 2 * COORDINATES))
        system[:, :COORDINATES, COORDINATES:] = np.eye(COORDINATES)
        system[:, COORDINATES:] = -np.linalg.solve(mass, np.concatenate([stiffness, damping], -1))
        transitions = _transposed(_exponentials(step_s * system))
        # A constant force moves the equilibrium to K⁻¹ f, and the state decays towards that.
        approach = (np.eye(2 * COORDINATES) - transitions)[:, :COORDINATES]
        return Steps(transitions, np.linalg.solve(stiffness, approach))

    def rest_direction(self, joints_rad: Array) -> Array:
        """Return the pendulum's resting direction for joints of shape (..., 7)."""
        rotation, _ = self._clamp(LinkFrames.of(self.arm, joints_rad))
        direction, _ = self.pendulum.at_rest(rotation)
        return direction

    def resting_state(self, joints_rad: Array) -> Array:
        """Return the state in which the arm sags under a still rod, commanded to `joints_rad`."""
        command = np.zeros((3, 1, JOINTS))
        command[0] = joints_rad
        _, _, stiffness = self._matrices(command[0])
        sag = np.linalg.solve(stiffness[0], self.forces(command)[0])
        return np.append(sag, np.zeros(COORDINATES))

    def sag_rad(self, commanded_rad: Array) -> Array:
        """Return the joints' error q − q_commanded under a still rod."""
        return self.resting_state(commanded_rad)[ERROR]

    def command_for(self, measured_rad: Array) -> Array:
        """Return the command under which the arm rests at these angles, apart from its friction."""
        roughly_rad = measured_rad - self.sag_rad(measured_rad)
        return np.asarray(measured_rad - self.sag_rad(roughly_rad))

    def after_step(self, state: Array, before_rad: Array, after_rad: Array) -> Array:
        """Return the same state of arm and rod, once the command has stepped between these."""
        rests = self.rest_direction(np.array([before_rad, after_rad]))
        change = np.concatenate([before_rad - after_rad, rests[0] - rests[1]])
        return np.asarray(state + np.append(change, np.zeros(COORDINATES)))

    def clamp_jacobians(self, joints_rad: Array) -> Array:
        """Return the clamp's linear and angular velocity for each joint, shape (..., 7, 6)."""
        frames = LinkFrames.of(self.arm, joints_rad)
        clamp_m = frames.origins_m[..., -1, :] + frames.rotations[..., -1, :, :] @ self.mount[:3]
        return np.concatenate([frames.point_velocities(clamp_m), frames.axes], axis=-1)

    def run(self, command: Array, step_s: float, start: Array) -> Array:
        """Return the states `[time, candidate, 20]`, from the state `start` on.

        Args:
            command: The joints' angles and rates, `[derivative, time, candidate, joint]`.
            step_s: The time between its rows.
            start: The state at its first row.
        """
        middles = step_means(command, step_s)
        steps = self.steps_along(middles, step_s)
        forces = self.forces_along(middles)
        return steps.run(forces, step_s * middles[1], start, self.friction_n_m)

    def steps_along(self, middles: Array, step_s: float) -> Steps:
        """Return the steps for a command's `step_means`.

        The candidates share M, D and K, which vary far less than f does.
        """
        sampled, groups = _sampled_steps(middles.shape[1])
        mean_rad = middles[0, sampled].mean(1)
        return self.steps(mean_rad, step_s)[groups]

    def forces_along(self, middles: Array) -> Array:
        """Return f, shape (step, candidate, 10), for a command's `step_means`."""
        if middles.shape[2] <= _MAX_EXACT_CANDIDATES:
            return self.forces(middles)
        sampled, groups = _sampled_steps(middles.shape[1])
        mean = middles.mean(2, keepdims=True)
        by_angle, by_acceleration = self._force_slopes(mean[:, sampled])[:, groups]
        forces = self.forces(mean) + (middles[0] - mean[0]) @ by_angle
        forces[..., ERROR] += self.feedforward_n_m_s_rad * (middles[1] - mean[1])
        return np.asarray(forces + (middles[2] - mean[2]) @ by_acceleration)

    def _force_slopes(self, command: Array) -> Array:
        """Return ∂f/∂q and ∂f/∂q̈ as (2, time, 7, 10), for a command of shape (3, time, 1, 7)."""
        nudges = np.zeros((3, 1, 1 + 2 * JOINTS, JOINTS))
        nudges[0, 0, 1 : 1 + JOINTS] = _DIFFERENCE_STEP_RAD * np.eye(JOINTS)
        nudges[2, 0, 1 + JOINTS :] = _DIFFERENCE_STEP_RAD * np.eye(JOINTS)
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
    """Return e and ė as `[derivative, ..., joint]`, from states of shape (..., 20)."""
    return np.array([states[..., ERROR], states[..., COORDINATES:][..., ERROR]])
