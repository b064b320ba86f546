"""Bounds on how far a healthy arm can be from its controller's reference.

Under PD control, a torque τ that the controller does not foresee leaves an error of τ / p. These
bounds need no model of the rod, so they are generous.
"""

from dataclasses import dataclass

import numpy as np

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.kinematics import LinkFrames
from prb_net_ros.arm.rigid_body import link_torques_n_m
from prb_net_ros.compliance.gains import SOFT, STIFF, Gains
from prb_net_ros.geometry.motion import GRAVITY_M_S2
from prb_net_ros.geometry.rotations import Array, cross

# The most dry friction that a joint is taken to have. Real Franka joints have 0.2 to 0.5 N m.
MAX_FRICTION_N_M = 1.0
# The rod's centre of mass is at most this far from the flange: half of the longest rod.
_MAX_LEVER_M = 1.25
# A rod whose mass is not known is taken to have at most this one.
_HEAVY_ROD_KG = 0.5
# A swinging rod loads the arm with at most this many times its weight, in any direction.
_SWING_LOAD_FACTOR = 3.0
# A step in torque takes an undamped joint twice as far as it would settle.
_OVERSHOOT_FACTOR = 2.0
# A described arm's joints are taken to be at least this stiff: under the robot's own position
# control, and under a controller that tells no gains.
_POSITION_N_M_RAD = 2000.0
_SOFTEST_N_M_RAD = 100.0
_UP = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True)
class Compliance:
    """What is known of how an arm gives way.

    Attributes:
        arm: The arm.
        gains: None if they are not known.
        commands_position: Whether the controller leaves the joints to the robot's own control.
        rod_kg: 0 if it is not known.
    """

    arm: Arm
    gains: Gains | None = None
    commands_position: bool = False
    rod_kg: float = 0.0

    @property
    def _assumed_gains(self) -> Gains:
        if self.gains is not None:
            return self.gains
        if self.arm.description:
            stiffness = _POSITION_N_M_RAD if self.commands_position else _SOFTEST_N_M_RAD
            zeros = (0.0,) * self.arm.joint_count
            return Gains((stiffness,) * self.arm.joint_count, zeros, zeros)
        return STIFF if self.commands_position else SOFT

    @property
    def stiffness_n_m_rad(self) -> Array:
        """The p gains, or the lowest that such a controller is known to have."""
        return np.array(self._assumed_gains.stiffness)

    def sag_rad(self, joints_rad: Array, mass_kg: float) -> Array:
        """Return the most that this mass can sag each joint: m g |(r − joint) · (axis × z)| / p."""
        frames = LinkFrames.of(self.arm, joints_rad)
        level = cross(frames.axes, _UP)
        to_flange_m = frames.on_flange()[0] - frames.origins_m
        levers_m = abs((to_flange_m * level).sum(-1)) + _MAX_LEVER_M * np.linalg.norm(level, axis=1)
        return np.asarray(mass_kg * GRAVITY_M_S2 * levers_m / self.stiffness_n_m_rad)

    def at_rest_rad(self, joints_rad: Array, mass_kg: float | None = None) -> Array:
        """Return the largest error of each joint under friction and a still rod, or this mass."""
        if mass_kg is None:
            mass_kg = self.rod_kg or _HEAVY_ROD_KG
        return self.sag_rad(joints_rad, mass_kg) + MAX_FRICTION_N_M / self.stiffness_n_m_rad

    def swinging_rad(self, joints_rad: Array) -> Array:
        """Return the same under a rod that swings, for angles `[..., joint]`."""
        frames = LinkFrames.of(self.arm, joints_rad)
        flange_m, _ = frames.on_flange()
        levers_m = np.linalg.norm(flange_m[..., None, :] - frames.origins_m, axis=-1) + _MAX_LEVER_M
        force_n = _SWING_LOAD_FACTOR * (self.rod_kg or _HEAVY_ROD_KG) * GRAVITY_M_S2
        return np.asarray((force_n * levers_m + MAX_FRICTION_N_M) / self.stiffness_n_m_rad)

    def moving_rad(self, command: Array) -> Array:
        """Return each joint's largest error anywhere along `command[derivative, time, joint]`."""
        frames = LinkFrames.of(self.arm, command[0])
        needed_n_m = link_torques_n_m(frames, frames.motions(command[1], command[2]))
        needed_n_m += self.arm.armature_kg_m2 * command[2]
        needed_n_m -= self._assumed_gains.feedforward * command[1]
        lag_rad = _OVERSHOOT_FACTOR * abs(needed_n_m) / self.stiffness_n_m_rad
        return np.asarray((lag_rad + self.swinging_rad(command[0])).max(0))
