"""Forward kinematics: the frames of an arm's links, and how they move. For many poses at once.

Everything is expressed in the robot's frame.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from prb_net_ros.arm.arm import Arm
from prb_net_ros.geometry import poses, rotations
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array, cross, rotate, skew


def carried_acceleration(spin: Array, spin_change: Array, lever_m: Array) -> Array:
    """Return α × r + ω × (ω × r): what a body's rotation adds to the acceleration of its point."""
    return cross(spin_change, lever_m) + cross(spin, cross(spin, lever_m))


class _Joints(NamedTuple):
    """Each joint's origin, axis and axis's cross-product matrix, as arrays `[joint, ...]`."""

    origins_m: Array
    rotations: Array
    axes: Array
    crosses: Array


@lru_cache(maxsize=8)
def _joints_of(arm: Arm) -> _Joints:
    origins = np.array([link.origin for link in arm.links])
    axes = np.array([link.axis for link in arm.links])
    return _Joints(origins[:, :3], rotations.to_matrix(origins[:, 3:]), axes, skew(axes))


class LinkMotions(NamedTuple):
    """Each link's angular velocity and acceleration, and its origin's: `[..., link, xyz]`."""

    spins_rad_s: Array
    spin_changes_rad_s2: Array
    accelerations_m_s2: Array


@dataclass(frozen=True)
class LinkFrames:
    """The frames of an arm's links at some poses.

    Attributes:
        arm: The arm.
        origins_m: `[..., link, xyz]`. Each lies on its joint's axis.
        rotations: `[..., link, 3, 3]`.
        axes: The joints' axes, `[..., joint, xyz]`: the flange's angular Jacobian, transposed.
    """

    arm: Arm
    origins_m: Array
    rotations: Array
    axes: Array

    @classmethod
    def of(cls, arm: Arm, joints_rad: Array) -> LinkFrames:
        """Return Tᵢ = Tᵢ₋₁ · originᵢ · Rot(axisᵢ, qᵢ), for angles `[..., joint]`."""
        joints = _joints_of(arm)
        # Rodrigues' formula: Rot = I + sin q K + (1 − cos q) K², where K x = axis × x.
        angles_rad = joints_rad[..., None, None]
        turns = np.eye(3) + np.sin(angles_rad) * joints.crosses
        turns += (1 - np.cos(angles_rad)) * (joints.crosses @ joints.crosses)
        in_parents = joints.rotations @ turns

        origins_m = np.empty((*joints_rad.shape, 3))
        link_rotations = np.empty_like(turns)
        origin_m = np.zeros(3)
        rotation = np.eye(3)
        for link in range(arm.joint_count):
            origin_m = origin_m + rotation @ joints.origins_m[link]
            rotation = rotation @ in_parents[..., link, :, :]
            origins_m[..., link, :] = origin_m
            link_rotations[..., link, :, :] = rotation
        return cls(arm, origins_m, link_rotations, rotate(link_rotations, joints.axes))

    def on_flange(self, pose_in_flange: Floats = poses.IDENTITY) -> tuple[Array, Array]:
        """Return the origin `[..., xyz]` and the rotation of a frame fixed to the flange."""
        in_last_link = np.array(poses.compose(self.arm.flange, pose_in_flange))
        last = self.rotations[..., -1, :, :]
        origin_m = self.origins_m[..., -1, :] + last @ in_last_link[:3]
        return origin_m, last @ rotations.to_matrix(in_last_link[3:])

    def point_velocities(self, point_m: Array) -> Array:
        """Return the velocity that each joint gives a point on the flange, `[..., joint, xyz]`."""
        return cross(self.axes, point_m[..., None, :] - self.origins_m)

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
