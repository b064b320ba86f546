"""Rigid transforms as dual quaternions `[..., 8]`: a turn r, and d = t r / 2 for a shift t.

A product is linear in each factor, and a joint in the sine and cosine of half its angle. So a chain
of joints folds into a few constant tables.
"""

from typing import Any

import numpy as np

from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.rotations import Array

TURN = slice(0, 4)
SHIFT = slice(4, 8)
NO_TURN = np.array([0.0, 0.0, 0.0, 1.0])


def of(xyzw: Array, then_m: Any = (0.0, 0.0, 0.0)) -> Array:
    """A turn, and then a shift along the turned axes."""
    return np.concatenate([xyzw, rotations.multiply(xyzw, np.append(then_m, 0) / 2)], axis=-1)


def compose(a: Array, b: Array) -> Array:
    """(r, d) (s, e) = (r s, r e + d s)."""
    r = a[..., TURN]
    d = a[..., SHIFT]
    s = b[..., TURN]
    e = b[..., SHIFT]
    shift = rotations.multiply(r, e) + rotations.multiply(d, s)
    return np.concatenate([rotations.multiply(r, s), shift], axis=-1)


def position(turn: Array, shift: Array) -> Array:
    """Return t = 2 d r*, as an angular rate is 2 q̇ q*."""
    return rotations.angular_rate(turn, shift)
