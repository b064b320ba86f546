"""The rigid-body dynamics of a Franka arm, for many poses at once.

Everything is expressed in the robot's frame. Gravity is left out, because the robot
compensates its own weight.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from prb_net_ros.arm.arm import JOINTS, Arm
from prb_net_ros.geometry.rotations import Array, cross, rotate

# The Panda's links, as identified by Gaz et al. (2019). An FR3's are within a few per cent in sum.
_MASSES_KG = np.array([4.970684, 0.646926, 3.228604, 3.587895, 1.225946, 1.666555, 0.735522])
# In each link's frame. The last is in the flange's, which is 0.107 m further along z.
_CENTRES_M = np.array(
    [
        [0.003875, 0.002081, -0.04762],
        [-0.003141, -0.02872, 0.003495],
        [0.027518, 0.039252, -0.066502],
        [-0.05317, 0.104419, 0.027454],
        [-0.011953, 0.041065, -0.038437],
        [0.060149, -0.014117, -0.010517],
        [0.010517, -0.004252, 0.061597 - 0.107],
    ]
)
# About each centre of mass, in the order xx, yy, zz, xy, xz, yz.
_INERTIA_ENTRIES_KG_M2 = np.array(
    [
        [0.70337, 0.70661, 0.009117, -0.000139, 0.006772, 0.019169],
        [0.007962, 0.02811, 0.025995, -0.003925, 0.010254, 0.000704],
        [0.037242, 0.036155, 0.01083, -0.004761, -0.011396, -0.012805],
        [0.025853, 0.019552, 0.028323, 0.007796, -0.001332, 0.008641],
        [0.035549, 0.029474, 0.008627, -0.002117, -0.004037, 0.000229],
        [0.001964, 0.004354, 0.005433, 0.000109, -0.001158, 0.000341],
        [0.012516, 0.010027, 0.004815, -0.000428, -0.001196, -0.000741],
    ]
)
_INERTIAS_KG_M2 = _INERTIA_ENTRIES_KG_M2[:, [[0, 3, 4], [3, 1, 5], [4, 5, 2]]]
# Each motor's inertia, as seen through its gear.
ARMATURE_KG_M2 = 0.1
# Entry [link, joint] is 1 if that joint moves that link.
_MOVES = np.tri(JOINTS)


def carried_acceleration(spin: Array, spin_change: Array, lever_m: Array) -> Array:
    """Return α × r + ω × (ω × r): what a body's rotation adds to the acceleration of its point."""
    return cross(spin_change, lever_m) + cross(spin, cross(spin, lever_m))


@dataclass(frozen=True)
class LinkFrames:
    """The links' frames at some poses. Joint i turns about z of frame i; the last is the flange.

    Attributes:
        origins_m: Shape (..., 7, 3).
        rotations: Shape (..., 7, 3, 3).
    """

    origins_m: Array
    rotations: Array

    @classmethod
    def of(cls, arm: Arm, joints_rad: Array) -> LinkFrames:
        """Return the frames for joint angles of shape (..., 7)."""
        turns = np.zeros((*joints_rad.shape, 3, 3))
        turns[..., 0, 0] = np.cos(joints_rad)
        turns[..., 1, 1] = np.cos(joints_rad)
        turns[..., 1, 0] = np.sin(joints_rad)
        turns[..., 0, 1] = -turns[..., 1, 0]
        turns[..., 2, 2] = 1
        origin_m = np.zeros(3)
        rotation = np.eye(3)
        origins_m = np.empty((*joints_rad.shape, 3))
        rotations = np.empty_like(turns)
        for joint, (a_m, d_m, sine) in enumerate(arm.links):
            cosine = 1 - abs(sine)
            twist = np.array([[1, 0, 0], [0, cosine, -sine], [0, sine, cosine]])
            origin_m = origin_m + rotation @ (twist @ [a_m, 0, d_m])
            rotation = rotation @ (twist @ turns[..., joint, :, :])
            origins_m[..., joint, :] = origin_m
            rotations[..., joint, :, :] = rotation
        return cls(origins_m, rotations)

    @property
    def axes(self) -> Array:
        """The joints' axes, shape (..., 7, 3): the flange's angular Jacobian, transposed."""
        return self.rotations[..., 2]

    def point_velocities(self, point_m: Array) -> Array:
        """Return the velocity that each joint gives a point on the flange, shape (..., 7, 3)."""
        return cross(self.axes, point_m[..., None, :] - self.origins_m)

    def _inertias_kg_m2(self) -> Array:
        return np.asarray(self.rotations @ _INERTIAS_KG_M2 @ self.rotations.swapaxes(-1, -2))

    def mass_matrix(self) -> Array:
        """Return M = Σ (m JᵥᵀJᵥ + JωᵀI Jω) + armature, shape (..., 7, 7)."""
        centres_m = self.origins_m + rotate(self.rotations, _CENTRES_M)
        # These have the shape (..., link, joint, 3).
        levers_m = centres_m[..., :, None, :] - self.origins_m[..., None, :, :]
        angular = _MOVES[..., None] * self.axes[..., None, :, :]
        linear = cross(angular, levers_m)
        translating = _MASSES_KG[:, None, None] * (linear @ linear.swapaxes(-1, -2))
        turning = angular @ self._inertias_kg_m2() @ angular.swapaxes(-1, -2)
        return np.asarray((translating + turning).sum(-3) + ARMATURE_KG_M2 * np.eye(JOINTS))

    def motions(self, rates_rad_s: Array, accelerations_rad_s2: Array) -> LinkMotions:
        """Return how the links move: the outward pass of the Newton-Euler method."""
        added_spins = self.axes * rates_rad_s[..., None]
        spins = added_spins.cumsum(-2)
        added_changes = self.axes * accelerations_rad_s2[..., None] + cross(spins, added_spins)
        changes = added_changes.cumsum(-2)
        # Each origin is a point of the link before it, and the first does not move.
        levers_m = np.diff(self.origins_m, axis=-2)
        carried = carried_acceleration(spins[..., :-1, :], changes[..., :-1, :], levers_m)
        accelerations = np.zeros_like(spins)
        accelerations[..., 1:, :] = carried.cumsum(-2)
        return LinkMotions(spins, changes, accelerations)

    def link_torques_n_m(self, motions: LinkMotions) -> Array:
        """Return the joint torques that move the links so, without the motors' own inertia."""
        spins = motions.spins_rad_s
        changes = motions.spin_changes_rad_s2
        levers_m = rotate(self.rotations, _CENTRES_M)
        accelerations = motions.accelerations_m_s2 + carried_acceleration(spins, changes, levers_m)
        inertias = self._inertias_kg_m2()
        moments_n_m = rotate(inertias, changes) + cross(spins, rotate(inertias, spins))
        return self._carrying(_MASSES_KG[:, None] * accelerations, moments_n_m)

    def weight_torques_n_m(self, gravity_m_s2: Array) -> Array:
        """Return the joint torques that hold the links up against that gravity."""
        forces_n = np.broadcast_to(-_MASSES_KG[:, None] * gravity_m_s2, self.origins_m.shape)
        return self._carrying(forces_n, np.zeros(3))

    def _carrying(self, forces_n: Array, moments_n_m: Array) -> Array:
        """Return the joint torques that exert these forces and moments at the links' centres."""
        centres_m = self.origins_m + rotate(self.rotations, _CENTRES_M)
        # A joint carries all the links beyond it.
        total_moments = _MOVES.T @ (moments_n_m + cross(centres_m, forces_n))
        total_forces = _MOVES.T @ forces_n
        about_joints = total_moments - cross(self.origins_m, total_forces)
        return np.asarray((self.axes * about_joints).sum(-1))


@dataclass(frozen=True)
class LinkMotions:
    """Each link's angular velocity and acceleration, and its origin's acceleration: (..., 7, 3)."""

    spins_rad_s: Array
    spin_changes_rad_s2: Array
    accelerations_m_s2: Array
