"""The arm's joints by name. A gripper or another arm may share the topic."""

import math
from typing import Any

from prb_net_ros.common.errors import MessageError
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.messages import samples
from prb_net_ros.messages.samples import Family, Picked, RobotSample
from prb_net_ros.settings import Rig


def _pick(message: Any, rig: Rig) -> Picked:
    names = list(message.name)
    if (order := rig.arm.indices(names, rig.robot_joint_prefix)) is None:
        return Picked([], lambda: None, names)
    if len(message.position) != len(names):
        raise MessageError(f"{len(names)} joint names but {len(message.position)} positions")
    prefix = rig.arm.prefix_of([names[index] for index in order])
    arm = rig.arm_of(prefix)
    frame_id = samples.frame_name(arm.root_frame(prefix)) if prefix or arm.description else ""

    def make(stamp: Floats, angles: Floats, rates: Floats, torques: Floats) -> RobotSample:
        joints = samples.joint_values(angles, rates, arm.joint_count)
        pose = arm.flange_pose(angles) if joints else (math.nan,) * poses.POSE_SIZE
        return RobotSample(
            stamp_ns=samples.to_ns(stamp),
            frame_id=frame_id,
            pose=pose,
            joints=joints,
            tool=poses.IDENTITY,
            joint_prefix=prefix,
            torques=torques,
        )

    def of_the_arm(values: Any) -> list[Any]:
        """Return the arm's entries, or none if the message leaves this field out."""
        if len(values) != len(names):
            return []
        return [values[index] for index in order]

    angles = of_the_arm(message.position)
    rates = of_the_arm(message.velocity)
    wants_torques = not rig.has_marker and rig.robot_effort == "torque"
    torques = of_the_arm(message.effort) if wants_torques else []
    return Picked([samples.stamp_of(message), angles, rates, torques], make, names, prefix)


FAMILY = Family(robot={"JointState": _pick})
