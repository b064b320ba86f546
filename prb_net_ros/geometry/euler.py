"""The dataset format's view of a motion: z-y-x Euler angles and spatial acceleration."""

import numpy as np

from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.rotations import Array, cross, rotate

# At a pitch of exactly ±90° no Euler rates give the angular velocity.
_PITCH_LIMIT_RAD = np.pi / 2 - 1e-5


def _axes(angles: Array) -> Array:
    """The three rotation axes in the world, as columns."""
    yaw = angles[..., 0]
    pitch = angles[..., 1]
    axes = np.zeros((*yaw.shape, 3, 3))
    axes[..., 2, 0] = 1
    axes[..., 0, 1] = -np.sin(yaw)
    axes[..., 1, 1] = np.cos(yaw)
    axes[..., 0, 2] = np.cos(yaw) * np.cos(pitch)
    axes[..., 1, 2] = np.sin(yaw) * np.cos(pitch)
    axes[..., 2, 2] = -np.sin(pitch)
    return axes


def _coupling(axes: Array, rates: Array) -> Array:
    """Angular acceleration at constant Euler rates."""
    z, y, x = (axes[..., i] * rates[..., i, None] for i in range(3))
    return cross(z, y) + cross(z + y, x)


def to_motion(columns: Array) -> Motion:
    """Return the motion in the 18 columns p, phi, dp, dphi, ddp, ddphi."""
    position, angles, velocity, rates, spatial, changes = np.split(columns, 6, axis=-1)
    axes = _axes(angles)
    side = axes[..., 1]
    forward = axes[..., 2]
    up = cross(forward, side)
    sin = np.sin(angles[..., 2:])
    cos = np.cos(angles[..., 2:])
    rotation = np.stack([forward, cos * side + sin * up, cos * up - sin * side], axis=-1)
    angular_velocity = rotate(axes, rates)
    return Motion(
        position,
        rotation,
        velocity,
        angular_velocity,
        spatial + cross(angular_velocity, velocity),
        rotate(axes, changes) + _coupling(axes, rates),
    )


def from_motion(motion: Motion) -> Array:
    """The inverse of `to_motion`, with yaw and roll unwrapped along the first axis."""
    r = motion.rotation
    yaw = np.arctan2(r[..., 1, 0], r[..., 0, 0])
    pitch = np.arctan2(-r[..., 2, 0], np.hypot(r[..., 0, 0], r[..., 1, 0]))
    # Roll is taken after undoing yaw, so the pair stays right where yaw alone is arbitrary.
    side = np.cos(yaw)[..., None] * r[..., 1, :] - np.sin(yaw)[..., None] * r[..., 0, :]
    roll = np.arctan2(-side[..., 2], side[..., 1])
    pitch = np.clip(pitch, -_PITCH_LIMIT_RAD, _PITCH_LIMIT_RAD)
    angles = np.stack([np.unwrap(yaw, axis=0), pitch, np.unwrap(roll, axis=0)], axis=-1)
    axes = _axes(angles)
    rates = np.linalg.solve(axes, motion.angular_velocity[..., None])[..., 0]
    uncoupled = motion.angular_acceleration - _coupling(axes, rates)
    changes = np.linalg.solve(axes, uncoupled[..., None])[..., 0]
    spatial = motion.acceleration - cross(motion.angular_velocity, motion.velocity)
    return np.concatenate([motion.position, angles, motion.velocity, rates, spatial, changes], -1)
