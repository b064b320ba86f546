"""What the networks are fed. Training and the runtime both call these functions."""

from functools import lru_cache

import numpy as np

from prb_net_ros.geometry import euler
from prb_net_ros.geometry.motion import GRAVITY_M_S2, Motion
from prb_net_ros.geometry.rotations import Array

# The widths of the functions' results. Both of the paper's have `PAPER_INPUTS`.
TRACKER_INPUTS = 12
TRACKER_OBSERVATIONS = 15
PAPER_INPUTS = 18
# What gravity adds to a tracker's inputs, before they are turned into the base frame.
GRAVITY = -GRAVITY_M_S2 * np.eye(TRACKER_INPUTS)[2]


@lru_cache
def from_twists(step_s: float) -> Array:
    """Return the matrix from v and ω before and after a step to −a, v, ω and α."""
    v_before, w_before, v, w = np.eye(4)
    each = [(v_before - v) / step_s, v, w, (w - w_before) / step_s]
    return np.kron(np.transpose(each), np.eye(3))


def _in_base(in_world: Array, rotation: Array) -> Array:
    """Express four vectors that lie side by side, `[..., 12]`, in the base frame."""
    vectors = in_world.reshape(*in_world.shape[:-1], 4, 3)
    return (vectors @ rotation).reshape(in_world.shape)


def tracker_inputs(base: Motion, step_s: float) -> Array:
    """Return each step's g − a, v, ω and α, in the base frame.

    Nothing here depends on heading or position. Accelerations are means over the step, so a
    filter's lag and a plan's jumps in acceleration do not reach the network.
    """
    v = base.velocity
    w = base.angular_velocity
    twists = np.concatenate((v[:-1], w[:-1], v[1:], w[1:]), axis=-1)
    vectors = twists.reshape(-1, TRACKER_INPUTS).dot(from_twists(step_s))
    vectors += GRAVITY
    return _in_base(vectors.reshape(twists.shape), base.rotation[1:])


def tracker_observation(base: Motion, tip: Array) -> Array:
    """Tip position and velocity, the base's twist and the vertical, in the base frame."""
    vectors = (tip[..., :3] - base.position, tip[..., 3:], base.velocity, base.angular_velocity)
    in_world = np.concatenate(vectors, axis=-1)
    vertical = base.rotation[..., 2, :]
    return np.concatenate([_in_base(in_world, base.rotation), vertical], axis=-1)


def paper_inputs(base: Motion) -> Array:
    """The paper's 18 inputs: Euler sines and cosines, velocities and accelerations."""
    columns = euler.from_motion(base)
    angles = columns[..., 3:6]
    return np.concatenate([np.sin(angles), np.cos(angles), columns[..., 6:]], axis=-1)


def paper_observation(base: Motion, tip: Array) -> Array:
    """The paper's nine encoder inputs, then their time derivatives."""
    inputs = paper_inputs(base)
    sin = inputs[..., :3]
    cos = inputs[..., 3:6]
    rates = inputs[..., 9:12]
    offset = tip[..., :3] - base.position
    speed = tip[..., 3:] - base.velocity
    return np.concatenate([offset, sin, cos, speed, cos * rates, -sin * rates], axis=-1)
