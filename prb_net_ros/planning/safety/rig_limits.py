"""The arm and the limits that apply to a motion, from the settings and the joints' names."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.arm.known_arms import is_only_a_pandas, recognise
from prb_net_ros.common.errors import SettingError
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.planning.safety.limits import JointLimit, JointRange, Limit, arm_limits
from prb_net_ros.planning.safety.limits_file import read_limits
from prb_net_ros.settings import Rig


@lru_cache(maxsize=8)
def _limited(arm: Arm, *columns: Floats) -> Arm:
    """Return the same object for the same limits, since much is cached for each arm."""
    lower_rad, upper_rad, speed_rad_s, acceleration_rad_s2, jerk_rad_s3 = map(np.array, columns)
    return replace(
        arm,
        position_min_rad=lower_rad,
        position_max_rad=upper_rad,
        speed_rad_s=np.minimum(arm.speed_rad_s, speed_rad_s),
        acceleration_rad_s2=acceleration_rad_s2,
        jerk_rad_s3=jerk_rad_s3,
    )


def _with_its_file(arm: Arm, limits_file: str) -> Arm:
    """Return a described arm with the limits of `robot.limits`, which must fill the URDF's gaps."""
    if limits_file:
        columns = []
        for limit in read_limits(Path(limits_file), arm, ""):
            if isinstance(limit, JointRange):
                columns += [limit.lower_rad, limit.upper_rad]
            elif isinstance(limit, JointLimit):
                columns.append(limit.maximum)
        arm = _limited(arm, *map(tuple, columns))
    for kind, maxima in ("acceleration", arm.acceleration_rad_s2), ("velocity", arm.speed_rad_s):
        lacking = [arm.links[joint].joint_name for joint in np.flatnonzero(np.isinf(maxima))]
        if lacking:
            where = f"Neither the URDF nor {limits_file}" if limits_file else "The URDF never"
            raise SettingError(
                f"no motion is made without the {kind} limit of {', '.join(lacking)}. {where} "
                "gives it. Set robot.limits to a joint_limits.yaml of MoveIt in which each joint "
                f"has max_{kind} and has_{kind}_limits: true"
            )
    return arm


def choose_arm_to_move(rig: Rig, joint_prefix: str) -> Arm:
    """Return the arm of joints with this prefix.

    Raises:
        SettingError: `robot.arm` is wrong, or a described arm lacks a limit.
    """
    arm = rig.arm_of(joint_prefix)
    if arm.description:
        return _with_its_file(arm, rig.robot_limits)
    # An FR3 often runs under the names `panda_`, but a Panda never under an FR3's.
    if arm is PANDA and recognise("", joint_prefix) not in (None, PANDA):
        raise SettingError(
            f"robot.arm is panda, but {joint_prefix}joint1 is an FR3's, whose limits differ; "
            "correct robot.arm, or leave it empty"
        )
    if arm is not PANDA and is_only_a_pandas(joint_prefix):
        raise SettingError(
            f"robot.arm is {arm.name}, but {joint_prefix}joint1 is a Panda's, whose limits differ. "
            "The file franka_ros2 sets robot.arm; give a later one with robot.arm: panda"
        )
    return arm


def arm_and_limits(
    rig: Rig, joint_prefix: str | None, scale: float = 1.0
) -> tuple[Arm, list[Limit]]:
    """Return the arm, and its own limits together with those of `robot.limits`.

    Args:
        rig: The settings.
        joint_prefix: The text before `joint1` in the motion's joint names; None if it has none.
        scale: The fraction of the limits that may be used.
    """
    if joint_prefix is None:
        joint_prefix = rig.given_joint_prefix
    arm = choose_arm_to_move(rig, joint_prefix or "")
    limits = arm_limits(arm, scale)
    if rig.robot_limits and arm.description is None:
        limits += read_limits(Path(rig.robot_limits), arm, joint_prefix, scale)
    return arm, limits
