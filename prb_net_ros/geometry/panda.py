"""Kinematics and limits of the Franka Panda. The FR3 has the same geometry."""

import math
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
_NUDGE_S = 1e-4
_JOINT = re.compile(r"(.*?)joint([1-7])")


def flange_pose(joints_rad: Iterable[float]) -> tuple[float, ...]:
    """The flange in the robot's base frame, as xyz xyzw."""
    return flange_from_halves([(math.sin(angle / 2), math.cos(angle / 2)) for angle in joints_rad])


def flange_from_halves(halves: Iterable[tuple[Any, Any]]) -> tuple[Any, ...]:
    """From the sine and cosine of half of each joint's angle, as numbers or as arrays."""
    px = py = pz = x = y = z = 0.0
    w, half = 1.0, math.sqrt(0.5)
    for (a, d, twist), (sin, cos) in zip(_LINKS, halves, strict=True):
        if twist:
            s = twist * half
            x, y, z, w = half * x + s * w, half * y + s * z, half * z - s * y, half * w - s * x
        # Along the link's own x by a, and along its z by d.
        if a:
            px, py, pz = (
                px + a - 2 * a * (y * y + z * z),
                py + 2 * a * (x * y + w * z),
                pz + 2 * a * (x * z - w * y),
            )
        if d:
            px, py, pz = (
                px + 2 * d * (x * z + w * y),
                py + 2 * d * (y * z - w * x),
                pz + d - 2 * d * (x * x + y * y),
            )
        x, y, z, w = cos * x + sin * y, cos * y - sin * x, cos * z + sin * w, cos * w - sin * z
    return px, py, pz, x, y, z, w


def _halves(angles_rad: Array) -> tuple[Array, Array]:
    """By way of t = tan(angle / 4): numpy's one tangent is far quicker than its sine and cosine."""
    t = np.tan(angles_rad / 4)
    scale = 2 / (1 + t * t)
    return scale * t, scale - 1


def flange_poses(joints_rad: Array) -> Array:
    """`flange_pose` for `[..., joint]`. Smooth joints give continuous quaternions."""
    return np.stack(flange_from_halves(map(_halves, np.moveaxis(joints_rad, -1, 0))), -1)


def flange_curve(joints: Array) -> Array:
    """From `[derivative 0..2, ..., joint]` to the same of xyz xyzw, by central differences."""
    h = _NUDGE_S
    nudges = np.array([[1, -h, h * h / 2], [1, 0, 0], [1, h, h * h / 2]])
    by_joint = np.moveaxis(joints, -1, 1).reshape(3, -1)
    poses = nudges.dot(by_joint).reshape(3, 7, -1)
    # Seven angles make way for a pose's seven numbers.
    for angles in poses:
        angles[:] = flange_from_halves(map(_halves, angles))
    before, now, after = poses
    curve = np.stack([now, (after - before) / (2 * h), (after + before - 2 * now) / (h * h)])
    return curve.swapaxes(1, 2).reshape(joints.shape)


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
