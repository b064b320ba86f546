"""The signal that the ensemble predicts: the base's steps, on seven channels.

A step is the change of pose over `LAG_S`. Three channels are the position in metres. The other four
are twice the quaternion, so that a small turn's step is as long as its angle in radians. A step's
length in "metres" therefore counts a turn by its effect on a lever of 1 m.

Past steps are `[channel, age]`, the newest first. Predicted steps are `[channel, step]`.
"""

import math

import numpy as np

from prb_net_ros.geometry import poses, rotations
from prb_net_ros.geometry.poses import POSE_SIZE, Floats
from prb_net_ros.geometry.rotations import Array

# Steps of 80 ms resolve an arm's motion up to 6 Hz, and 28 of them span two slow periods.
LAG_S = 0.08
LAGS = 28
# About 2 s are predicted.
PREDICTED_STEPS = 24
# A shorter step is within a resting arm's noise.
STILL_STEP_M = 3e-4
CHANNELS = POSE_SIZE
POSITION = slice(0, 3)
ROTATION = slice(3, 7)
# On arrays this small, a dot product with ones is faster than `sum`.
EACH_CHANNEL = np.ones(CHANNELS)

# Within 26° of the vertical, a rod's own heading is poorly defined.
_STEEP_SINE = 0.9


def lengths_m(steps: Array) -> list[float]:
    """Return each step's length over all channels."""
    lengths: list[float] = np.sqrt(EACH_CHANNEL.dot(steps * steps)).tolist()
    return lengths


def pose_to_channels(first_pose: Floats, mount_xyzw: Floats) -> Array:
    """Return the matrix `[xyz xyzw, channel]` that takes the robot's poses to the channels.

    The channels are turned about the vertical to the rod's first heading. So a model of each
    channel by itself gives the same forecast whichever way the world's x points.
    """
    rod_axes = rotations.to_matrix(np.array(poses.multiply(first_pose[3:], mount_xyzw)))
    heading = rod_axes[:, 0]
    if abs(heading[2]) >= _STEEP_SINE:
        heading = rod_axes[:, 1]
    turn_back_xyzw = np.array(poses.exp((0.0, 0.0, -math.atan2(heading[1], heading[0]))))
    matrix = np.zeros((POSE_SIZE, CHANNELS))
    matrix[POSITION, POSITION] = rotations.to_matrix(turn_back_xyzw).T
    # q ↦ 2 · turn_back · q · mount is linear, so its matrix is its value on the unit vectors.
    turned_back = rotations.multiply(turn_back_xyzw, np.eye(4))
    matrix[ROTATION, ROTATION] = 2 * rotations.multiply(turned_back, np.array(mount_xyzw))
    return matrix
