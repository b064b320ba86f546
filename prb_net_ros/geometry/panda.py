"""Kinematics and limits of the Franka Panda. The FR3 has the same geometry."""

import cmath
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from prb_net_ros.errors import MessageError
from prb_net_ros.geometry.rotations import Array

POSITION_MIN_RAD = np.array([-2.8973, -1.7628, -2.8973, -3.0718, -2.8973, -0.0175, -2.8973])
POSITION_MAX_RAD = np.array([2.8973, 1.7628, 2.8973, -0.0698, 2.8973, 3.7525, 2.8973])
SPEED_LIMITS_RAD_S = np.array([2.175, 2.175, 2.175, 2.175, 2.61, 2.61, 2.61])
ACCELERATION_LIMITS_RAD_S2 = np.array([15.0, 7.5, 10.0, 12.5, 15.0, 20.0, 20.0])
CARTESIAN_SPEED_LIMITS = np.array([1.7, 2.5])  # m/s, rad/s
CARTESIAN_ACCELERATION_LIMITS = np.array([13.0, 25.0])  # m/s², rad/s²

# Modified Denavit-Hartenberg rows: a, d and the sine of alpha, which is 0 or ±90°.
_LINKS = (
    (0.0, 0.333, 0),
    (0.0, 0.0, -1),
    (0.0, 0.316, 1),
    (0.0825, 0.0, 1),
    (-0.0825, 0.384, -1),
    (0.0, 0.0, 1),
    (0.088, 0.107, 1),
)
_DIFFERENCE_STEP_S = 1e-4
_JOINT = re.compile(r"(.*?)joint([1-7])")


def flange_pose(joints_rad: Iterable[float]) -> tuple[float, ...]:
    """The flange in the robot's base frame, as xyz xyzw."""
    return _flange(cmath.exp(0.5j * angle) for angle in joints_rad)


def _flange(halves: Iterable[Any]) -> tuple[Any, ...]:
    """From exp(i angle / 2) of each joint, as numbers or as arrays.

    The quaternion is held as u = w + i z and v = x + i y, which saves a third on arrays. In the
    horizontal plane, its x axis is u² + v² and its z axis −2i u v. Its squared length is `size`.
    """
    u, v, size = 1 + 0j, 0j, 1
    horizontal, height = 0j, 0.0
    for (a, d, twist), half in zip(_LINKS, halves, strict=True):
        if twist:
            u, v = (u - v, v + u) if twist > 0 else (u + v, v - u)
            size *= 2
        # Along the link's own x by a, and along its z by d.
        if a:
            horizontal = horizontal + a / size * (u * u + v * v)
            height = height + 2 * a / size * (u * v.conjugate()).imag
        if d:
            horizontal = horizontal - 2j * d / size * (u * v)
            height = height + d - 2 * d / size * (v * v.conjugate()).real
        u, v = u * half, v * half.conjugate()
    u, v = u * size**-0.5, v * size**-0.5
    return horizontal.real, horizontal.imag, height, v.real, v.imag, u.imag, u.real


def _half(angles_rad: Array) -> Array:
    """exp(i angle / 2) by t = tan(angle / 4), which is far quicker than numpy's sine and cosine."""
    t, half = np.tan(angles_rad / 4), np.empty(np.shape(angles_rad), complex)
    scale = 2 / (1 + t * t)
    np.subtract(scale, 1, out=half.real)
    np.multiply(scale, t, out=half.imag)
    return half


def flange_poses(joints_rad: Array) -> Array:
    """`flange_pose` for `[..., joint]`. Smooth joints give continuous quaternions."""
    return np.stack(_flange(map(_half, np.moveaxis(joints_rad, -1, 0))), -1)


def flange_curve(joints: Array) -> Array:
    """From `[derivative 0..2, ..., joint]` to the same of xyz xyzw, by central differences."""
    h = _DIFFERENCE_STEP_S
    stencil = np.array([[1, -h, h * h / 2], [1, 0, 0], [1, h, h * h / 2]])
    by_joint = np.moveaxis(joints, -1, 1).reshape(3, -1)
    poses = (stencil @ by_joint).reshape(3, 7, -1)
    # Seven angles make way for a pose's seven numbers.
    for angles in poses:
        for column, values in zip(angles, _flange(map(_half, angles)), strict=True):
            column[...] = values
    differences = np.array([[0, 1, 0], [-0.5 / h, 0, 0.5 / h], [h**-2, -2 * h**-2, h**-2]])
    curve = (differences @ poses.reshape(3, -1)).reshape(poses.shape)
    return np.asarray(curve.swapaxes(1, 2).reshape(joints.shape))


def _is_arm(owner: str, prefix: str) -> bool:
    return not prefix or owner.rstrip("_") == prefix.rstrip("_")


def arm_indices(names: Sequence[str], prefix: str = "") -> list[int] | None:
    """Where joints 1 to 7 are in `names`, if they are. Several arms need a prefix."""
    arms: dict[str, dict[int, int]] = {}
    for index, name in enumerate(names):
        if match := _JOINT.fullmatch(name):
            arms.setdefault(match[1], {})[int(match[2])] = index
    whole = [arm for arm, joints in arms.items() if len(joints) == 7]
    chosen = [arm for arm in whole if _is_arm(arm, prefix)]
    if len(chosen) > 1:
        raise MessageError(f"several arms ({', '.join(chosen)}); set robot.joint_prefix")
    return [arms[chosen[0]][joint] for joint in range(1, 8)] if chosen else None


def has_arm_joint(names: Sequence[str], prefix: str = "") -> bool:
    """Whether any name is that of one of the arm's joints."""
    owners = [match[1] for match in map(_JOINT.fullmatch, names) if match]
    return any(_is_arm(owner, prefix) and "finger" not in owner for owner in owners)
