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
    from_yaw = axes[..., 0] * rates[..., 0, None]
    from_pitch = axes[..., 1] * rates[..., 1, None]
    from_roll = axes[..., 2] * rates[..., 2, None]
    return cross(from_yaw, from_pitch) + cross(from_yaw + from_pitch, from_roll)


def to_motion(columns: Array) -> Motion:
    """Return the motion in the 18 columns p, phi, dp, dphi, ddp, ddphi."""
    position, angles, velocity, rates, spatial, second_rates = np.split(columns, 6, axis=-1)
    axes = _axes(angles)
    side = axes[..., 1]
    forward = axes[..., 2]
    up = cross(forward, side)
    sin_roll = np.sin(angles[..., 2:])
    cos_roll = np.cos(angles[..., 2:])
    y_axis = cos_roll * side + sin_roll * up
    z_axis = cos_roll * up - sin_roll * side
    rotation = np.stack([forward, y_axis, z_axis], axis=-1)
    angular_velocity = rotate(axes, rates)
    return Motion(
        position=position,
        rotation=rotation,
        velocity=velocity,
        angular_velocity=angular_velocity,
        acceleration=spatial + cross(angular_velocity, velocity),
        angular_acceleration=rotate(axes, second_rates) + _coupling(axes, rates),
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
    second_rates = np.linalg.solve(axes, uncoupled[..., None])[..., 0]
    spatial = motion.acceleration - cross(motion.angular_velocity, motion.velocity)
    columns = [motion.position, angles, motion.velocity, rates, spatial, second_rates]
    return np.concatenate(columns, axis=-1)
