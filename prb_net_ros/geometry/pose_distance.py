"""The one distance between poses: metres, with a radian counted as `LEVER_M`.

d² = |Δp|² + |2 LEVER_M Δq|², for the position p and the unit quaternion q. A turn by θ has
|Δq| = 2 sin(θ / 4) ≈ θ / 2, and so counts as LEVER_M θ.
"""

import math

import numpy as np

from prb_net_ros.geometry.rotations import Array, with_sign_of

# About the distance from an arm's joints to its flange.
LEVER_M = 0.5
# Takes a difference of xyz xyzw to metres, and its rates to m/s and m/s².
TO_METRES = np.array([1.0, 1.0, 1.0] + [2 * LEVER_M] * 4)
_OTHER_SIGN = np.array([1.0, 1.0, 1.0, -1.0, -1.0, -1.0, -1.0])


def length_m(difference: Array) -> float:
    """Return the length of a difference of xyz xyzw."""
    return math.hypot(*(difference * TO_METRES).tolist())


def distance_m(pose: Array, other: Array) -> float:
    """Return the distance between two poses, whatever their quaternions' signs."""
    return length_m(with_sign_of(pose, other) - other)


def for_sign_of(difference: Array, pose: Array, other: Array) -> Array:
    """Return a difference that applies to `pose` as it applies to `other`, a pose near it.

    q and −q are one rotation, but a difference that is added to them changes its sign with them.
    """
    if pose[3:].dot(other[3:]) >= 0:
        return difference
    return np.asarray(difference * _OTHER_SIGN)
