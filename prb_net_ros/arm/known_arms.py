"""The arms that need no URDF, and telling from names whether one of them is meant."""

import re

from prb_net_ros.arm import urdf
from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.franka import FR3, FR3_5_9, PANDA, PANDA_ALONE
from prb_net_ros.common.errors import MessageError

# Names of other makers' seven-joint arms, whose kinematics are certainly not a Franka's.
_OTHER_MAKERS = re.compile(
    r"iiwa|lbr|kuka|xarm|kinova|gen3|j2s7|sawyer|baxter|rizon|flexiv|yumi|realman|rm75|wam|diana"
)
_DESCRIPTION_NEEDED = (
    "another arm needs its URDF as robot.description, or its pose topic as robot.topic; for a "
    "Panda or an FR3, set robot.arm"
)
# The more specific alias comes first: "franka_fr3_" is an FR3.
ARMS = {arm.name: arm for arm in (FR3_5_9, FR3, PANDA)}
# Assumed where nothing says which arm it is, and in simulated training data.
DEFAULT_ARM = PANDA


def recognise(name: str, prefix: str) -> Arm | None:
    """Return the arm called `name`, or else the one that a joint prefix stands for."""
    if name:
        return ARMS[name]
    for arm in ARMS.values():
        if re.search(arm.alias, prefix.lower()):
            return arm
    return None


def describes_another_arm(text: str) -> bool:
    """Return whether a published URDF may have an arm, and has no joints with a Franka's names."""
    try:
        joints = urdf.parse_xml(text).findall("joint")
    except ValueError:
        return bool(text.strip())
    names = [joint.get("name", "") for joint in joints if joint.get("type") != "fixed"]
    for prefix, found in DEFAULT_ARM.joints_by_prefix(names).items():
        if len(found) == DEFAULT_ARM.joint_count and recognise("", prefix):
            return False
    return len(names) >= urdf.JOINT_COUNTS[0]


def is_only_a_pandas(prefix: str) -> bool:
    """Return whether joints with this prefix cannot be an FR3's."""
    return bool(re.search(PANDA_ALONE, prefix.lower()))


def choose_arm(name: str, prefix: str) -> Arm:
    """Return `recognise`'s arm or the default one. Another maker's joint names are refused."""
    arm = recognise(name, prefix)
    if arm is None and _OTHER_MAKERS.search(prefix.lower()):
        raise MessageError(f"{prefix}joint1 is not a Franka's joint: {_DESCRIPTION_NEEDED}")
    return arm or DEFAULT_ARM


def unknown_arm_warning(name: str, prefix: str | None) -> str | None:
    """Return a warning if joints with this prefix get the default arm for want of a known name."""
    if prefix is None or recognise(name, prefix):
        return None
    return f"{prefix}joint1 names no known arm, so a Panda is assumed; {_DESCRIPTION_NEEDED}"
