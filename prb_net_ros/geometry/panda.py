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
_JOINT = re.compile(r"(.*?)joint([1-7])")


def flange_pose(joints_rad: Iterable[Any], maths: Any = math) -> tuple[Any, ...]:
    """The flange in the robot's base frame, as xyz xyzw; of arrays too, if `maths` is numpy."""
    px = py = pz = x = y = z = 0.0
    w, half = 1.0, math.sqrt(0.5)
    for (a, d, twist), angle in zip(_LINKS, joints_rad, strict=True):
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
        s, c = maths.sin(angle / 2), maths.cos(angle / 2)
        x, y, z, w = c * x + s * y, c * y - s * x, c * z + s * w, c * w - s * z
    return px, py, pz, x, y, z, w


def flange_poses(joints_rad: Array) -> Array:
    """`flange_pose` for `[..., joint]`. Smooth joints give continuous quaternions."""
    by_joint = np.ascontiguousarray(np.moveaxis(joints_rad, -1, 0))
    return np.moveaxis(np.stack(flange_pose(by_joint, np)), 0, -1)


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
