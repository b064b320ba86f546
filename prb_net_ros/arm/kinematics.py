"""Forward kinematics of a serial arm, from its modified Denavit-Hartenberg parameters."""

import cmath
from collections.abc import Iterable
from typing import Any

import numpy as np

from prb_net_ros.geometry.poses import POSE_SIZE
from prb_net_ros.geometry.rotations import Array

# One row per joint: a and d in metres, and the sine of alpha, which must be 0 or ±90°.
Links = tuple[tuple[float, float, int], ...]
# Step of the central differences: truncation and rounding errors are both near 1e-8 here.
_DIFFERENCE_STEP_S = 1e-4


def flange_pose(links: Links, joints_rad: Iterable[float]) -> tuple[float, ...]:
    """Return the flange's pose in the robot's frame, as xyz xyzw."""
    return _flange(links, (cmath.exp(0.5j * angle) for angle in joints_rad))


def _flange(links: Links, halves: Iterable[Any]) -> tuple[Any, ...]:
    """Return the flange's pose from exp(i angle / 2) of each joint, as numbers or arrays.

    The quaternion is held as u = w + i z and v = x + i y, which saves a third on arrays. In the
    horizontal plane, its x axis is u² + v² and its z axis −2i u v. Its squared length is `size`.
    """
    u = 1 + 0j
    v = 0j
    size = 1
    horizontal = 0j
    height = 0.0
    for (a, d, twist), half in zip(links, halves, strict=True):
        if twist:
            # A quarter turn about x, without its factor √½.
            u, v = (u - v, v + u) if twist > 0 else (u + v, v - u)
            size *= 2
        # Along the link's own x by a, and along its z by d.
        if a:
            horizontal = horizontal + a / size * (u * u + v * v)
            height = height + 2 * a / size * (u * v.conjugate()).imag
        if d:
            horizontal = horizontal - 2j * d / size * (u * v)
            height = height + d - 2 * d / size * (v * v.conjugate()).real
        u = u * half
        v = v * half.conjugate()
    u = u * size**-0.5
    v = v * size**-0.5
    return horizontal.real, horizontal.imag, height, v.real, v.imag, u.imag, u.real


def _half(angles_rad: Array) -> Array:
    """Return exp(i angle / 2) by t = tan(angle / 4), which is quicker than a sine and a cosine."""
    t = np.tan(angles_rad / 4)
    half = np.empty(np.shape(angles_rad), complex)
    scale = 2 / (1 + t * t)
    np.subtract(scale, 1, out=half.real)
    np.multiply(scale, t, out=half.imag)
    return half


def flange_poses(links: Links, joints_rad: Array) -> Array:
    """`flange_pose` for `[..., joint]`. Smooth joints give continuous quaternions."""
    columns = _flange(links, map(_half, np.moveaxis(joints_rad, -1, 0)))
    # The first links' positions do not depend on any joint.
    return np.stack(np.broadcast_arrays(*columns), -1)


def flange_curve(links: Links, joints: Array) -> Array:
    """Map joints `[derivative 0..2, ..., joint]` to xyz xyzw, by central differences."""
    h = _DIFFERENCE_STEP_S
    stencil = np.array([[1, -h, h * h / 2], [1, 0, 0], [1, h, h * h / 2]])
    # Each joint a moment before, now and a moment after, as `[moment, joint, row]`.
    by_joint = np.moveaxis(joints, -1, 1).reshape(3, -1)
    angles_rad = (stencil @ by_joint).reshape(3, len(links), -1)
    poses = np.empty((3, POSE_SIZE, angles_rad.shape[2]))
    for moment in range(3):
        columns = _flange(links, map(_half, angles_rad[moment]))
        for index, column in enumerate(columns):
            poses[moment, index] = column
    differences = np.array([[0, 1, 0], [-0.5 / h, 0, 0.5 / h], [h**-2, -2 * h**-2, h**-2]])
    curve = (differences @ poses.reshape(3, -1)).reshape(poses.shape)
    return np.asarray(curve.swapaxes(1, 2).reshape(*joints.shape[:-1], POSE_SIZE))
