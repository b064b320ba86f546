"""IMRCLab's motion_capture_tracking."""

from typing import Any

from prb_net_ros.messages.samples import HEADER, Entry, Family, Picked, among, definition
from prb_net_ros.settings import Rig

_PACKAGE = "motion_capture_tracking_interfaces"


def _pick(message: Any, rig: Rig) -> Picked:
    bodies = enumerate(message.poses)
    return among(message, [Entry(body.name, k, body.pose.position) for k, body in bodies], rig)


FAMILY = Family(
    tip={"NamedPoseArray": _pick},
    layouts={
        _PACKAGE: {
            f"{_PACKAGE}/msg/NamedPose": definition("string name", "geometry_msgs/Pose pose"),
            f"{_PACKAGE}/msg/NamedPoseArray": definition(HEADER, "NamedPose[] poses"),
        }
    },
)
