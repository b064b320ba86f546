"""The arm and the limits that apply to a motion, from the settings and the joints' names."""

from pathlib import Path

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.arm.known_arms import choose_arm, is_only_a_pandas, recognise
from prb_net_ros.common.errors import SettingError
from prb_net_ros.planning.safety.limits import Limit, arm_limits
from prb_net_ros.planning.safety.limits_file import read_limits
from prb_net_ros.settings import Rig


def choose_arm_to_move(rig: Rig, joint_prefix: str) -> Arm:
    """Return the arm of joints with this prefix. Raises `SettingError` if `robot.arm` is wrong."""
    arm = choose_arm(rig.robot_arm, joint_prefix)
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
    if rig.robot_limits:
        limits += read_limits(Path(rig.robot_limits), arm, joint_prefix, scale)
    return arm, limits
