"""A simulated camera with apriltag_ros 3.4, on a /tf that also carries the arm's frames.

Usage: python -m support.apriltag [--ros-args ...] plays the demo recording once.
"""

import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from prb_net_ros.cli.ros_commands import demo_recording
from prb_net_ros.geometry import poses
from prb_net_ros.recordings.dataset import read_dataset
from prb_net_ros.recordings.playback import playback
from prb_net_ros.settings import Rig, from_parameters
from prb_net_ros.settings.parameter_files import read_all

OPTICAL_FRAME = "camera_color_optical_frame"
# The optical frame has z along the sight and y down.
OPTICAL_IN_CAMERA = (0.0, 0.015, 0.0, -0.5, 0.5, -0.5, 0.5)
# It looks at the rod from the side and from above, and is not level.
CAMERA_IN_ROBOT = (1.2, -2.4, 1.4, *Rotation.from_euler("ZYX", [1.5, 0.4, 0.2]).as_quat().tolist())
OPTICAL_IN_ROBOT = poses.compose(CAMERA_IN_ROBOT, OPTICAL_IN_CAMERA)
CAMERA_LINK = ("camera_link", OPTICAL_FRAME, OPTICAL_IN_CAMERA)
RIG = from_parameters(Rig, read_all(["apriltag_ros", "paper_mount"]))
RIG = RIG.with_mocap_at(OPTICAL_IN_ROBOT)


class Sent(NamedTuple):
    """One message. Its `value` is the flange's pose, or else a list of parent, child and pose."""

    time_s: float
    topic: str
    stamp_s: float
    value: object


def messages(recording, mount=RIG.mount, seed=0):
    """Return what the robot, robot_state_publisher and the detector send, in order of arrival."""
    rng = np.random.default_rng(seed)
    rig = replace(RIG, mount_translation=mount[:3], mount_rotation=mount[3:])
    events = list(playback(recording, rig))
    sent = []
    for count, (time_s, _, pose) in enumerate([e for e in events if e.kind == "robot"][::8]):
        flange = tuple(pose.tolist())
        sent.append(Sent(time_s, "robot_state", time_s, flange))
        if count % 6 == 0:
            sent.append(Sent(time_s, "/tf", time_s, [("panda_link0", "panda_link8", flange)]))

    tips = [event for event in events if event.kind == "tip"]
    tip_in_optical = CubicSpline([tip.time_s for tip in tips], [tip.value[:3] for tip in tips])
    arrival_s = 0.0
    for stamp_s in np.arange(0, tips[-1].time_s, 1 / 30).tolist():
        arrival_s = max(arrival_s + 0.005, stamp_s + rng.uniform(0.08, 0.15))
        if rng.random() < 0.03:
            # The detector was busy, and skipped this image.
            continue
        # An image without any tag gives a message without any link.
        links = []
        if rng.random() < 0.5:
            on_the_wall = rng.normal([0.5, 0.2, 3.0], 0.002)
            links.append((OPTICAL_FRAME, "tag36h11:7", (*on_the_wall.tolist(), 1.0, 0.0, 0.0, 0.0)))
        if rng.random() < 0.93:
            seen = rng.normal(tip_in_optical(stamp_s), [0.001, 0.001, 0.004])
            links.append((OPTICAL_FRAME, "tag36h11:0", (*seen.tolist(), 1.0, 0.0, 0.0, 0.0)))
        sent.append(Sent(arrival_s, "/tf", stamp_s, links))
    return sorted(sent, key=lambda message: message.time_s)


def main(*ros_arguments):
    from geometry_msgs.msg import PoseStamped
    from rclpy.node import Node
    from tf2_msgs.msg import TFMessage

    from prb_net_ros.ros.nodes.subscription import LATCHED
    from prb_net_ros.ros.process import ros
    from prb_net_ros.ros.tools.replay import on_time
    from prb_net_ros.ros.wire import fields
    from support.drivers import transform

    def header(stamp_ns, frame):
        return fields.header(iter(divmod(stamp_ns, fields.NS_PER_S)), frame)

    def tf_message(stamp_ns, links):
        transforms = [transform(header(stamp_ns, parent), *rest) for parent, *rest in links]
        return TFMessage(transforms=transforms)

    sent = messages(read_dataset(demo_recording()))
    with ros(ros_arguments) as stop:
        node = Node("apriltag")
        robot = node.create_publisher(PoseStamped, "robot_state", 10)
        # As tf2_ros's broadcasters: reliable, with a depth of 100, and latched if static.
        tf = node.create_publisher(TFMessage, "/tf", 100)
        static = node.create_publisher(TFMessage, "/tf_static", LATCHED)
        static.publish(tf_message(0, [CAMERA_LINK]))
        while not (tf.get_subscription_count() and robot.get_subscription_count()):
            if stop.wait(0.05):
                return
        for message, now_ns in on_time(iter(sent), stop):
            stamp_ns = now_ns - round(1e9 * (message.time_s - message.stamp_s))
            if message is sent[0]:
                print(f"first stamp {stamp_ns}", flush=True)
            if message.topic == "/tf":
                tf.publish(tf_message(stamp_ns, message.value))
            else:
                pose = fields.pose(iter(message.value))
                robot.publish(PoseStamped(header=header(stamp_ns, "panda_link0"), pose=pose))


if __name__ == "__main__":
    main(*sys.argv[1:])
