"""ROS's own pose and point messages, as vrpn_mocap, mocap_optitrack and many others send them."""

from typing import Any

from prb_net_ros.messages import samples
from prb_net_ros.messages.samples import Entry, Family, Picked, RobotSample, one_marker
from prb_net_ros.settings import Rig


def _robot(message: Any, pose: Any) -> Picked:
    frame_id = samples.frame_name(message.header.frame_id)
    return Picked(
        [samples.stamp_of(message), samples.pose_of(pose)],
        lambda stamp, values: RobotSample(samples.to_ns(stamp), frame_id, values),
    )


def _array(message: Any, rig: Rig) -> Picked:
    entries = [Entry("", index, pose.position) for index, pose in enumerate(message.poses)]
    return samples.among(message, entries, rig)


FAMILY = Family(
    robot={
        "PoseStamped": lambda m, _: _robot(m, m.pose),
        "TransformStamped": lambda m, _: _robot(m, m.transform),
    },
    tip={
        "PointStamped": lambda m, _: one_marker(m, m.point),
        "PoseStamped": lambda m, _: one_marker(m, m.pose.position),
        "TransformStamped": lambda m, _: one_marker(m, m.transform.translation),
        "PoseWithCovarianceStamped": lambda m, _: one_marker(m, m.pose.pose.position),
        "Odometry": lambda m, _: one_marker(m, m.pose.pose.position),
        "PoseArray": _array,
    },
)
