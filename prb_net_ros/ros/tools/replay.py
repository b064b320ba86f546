"""Publishing a dataset file as a robot and a mocap system would."""

import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any

from geometry_msgs.msg import PoseStamped
from rclpy.duration import Duration
from rclpy.node import Node
from trajectory_msgs.msg import MultiDOFJointTrajectory

from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.poses import IDENTITY
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.recordings.playback import Event, looped, playback
from prb_net_ros.ros.nodes import parameters
from prb_net_ros.ros.nodes.subscription import quiet_publisher
from prb_net_ros.ros.process import ros
from prb_net_ros.ros.wire import fields
from prb_net_ros.ros.wire.fields import NS_PER_S
from prb_net_ros.settings import DEFAULT_FRAME, Rig
from prb_net_ros.settings.parameter_files import REPLAY

# Enough for a listener to stall for some seconds at 1 kHz.
_QUEUE_DEPTH = 4000


def _seconds_and_nanoseconds(time_ns: int) -> Iterator[int]:
    return iter(divmod(time_ns, NS_PER_S))


def to_message(event: Event, stamp_ns: int) -> Any:
    """The message of one event."""
    frame_id = "mocap" if event.kind == "tip" else DEFAULT_FRAME
    header = fields.header(_seconds_and_nanoseconds(stamp_ns), frame_id)
    values = event.value.tolist()
    if event.kind == "tip":
        # A marker has no orientation.
        values += IDENTITY[3:]
    if event.kind != "plan":
        return PoseStamped(header=header, pose=fields.pose(iter(values)))
    points = []
    for time_s, *numbers in values:
        from_start = _seconds_and_nanoseconds(round(time_s * NS_PER_S))
        points.append(fields.waypoint(iter(numbers), from_start))
    return MultiDOFJointTrajectory(header=header, joint_names=["robot"], points=points)


class Player:
    """Publishers for the three kinds of event."""

    def __init__(self, node: Node, rig: Rig) -> None:
        self.publishers = {
            "robot": quiet_publisher(node, PoseStamped, rig.robot_topic, _QUEUE_DEPTH),
            "tip": quiet_publisher(node, PoseStamped, rig.tip_topic, _QUEUE_DEPTH),
            "plan": quiet_publisher(node, MultiDOFJointTrajectory, "prb_net/plan/cartesian", 1),
        }

    def wait_for_listeners(self, timeout_s: float, stop: threading.Event) -> bool:
        """Wait until the robot and the tip both have a subscriber."""
        deadline_s = time.monotonic() + timeout_s
        robot = self.publishers["robot"]
        tip = self.publishers["tip"]
        while not (robot.get_subscription_count() and tip.get_subscription_count()):
            if time.monotonic() > deadline_s or stop.wait(0.02):
                return False
        # The subscribers see the match a moment later.
        return not stop.wait(0.3)


def on_time(events: Iterator[Event], stop: threading.Event) -> Iterator[tuple[Event, int]]:
    """Yield each event when it is due, with its stamp in nanoseconds."""
    start_ns = None
    for event in events:
        if start_ns is None:
            start_ns = time.time_ns()
        stamp_ns = start_ns + round(event.time_s * NS_PER_S)
        time.sleep(max(0, stamp_ns - time.time_ns()) / NS_PER_S)
        if stop.is_set():
            return
        yield event, stamp_ns


def main(
    recording: Recording,
    plan_s: float,
    noise: float,
    loop: bool,
    wait_s: float,
    given: dict[str, Any],
    ros_arguments: Sequence[str],
) -> None:
    """Play once, or until signalled. The rig's parameters are undone, so a node can redo them."""
    with ros(ros_arguments) as stop:
        node = Node(REPLAY, automatically_declare_parameters_from_overrides=True)
        rig = parameters.declare(node, Rig, ros_arguments, defaults=given)
        player = Player(node, rig)
        player.wait_for_listeners(wait_s, stop)
        node.get_logger().info(f"playing {recording.name}, {len(recording) * STEP_S:.1f} s")
        unit_m = 0.001 if rig.mocap_unit == "mm" else 1.0
        if loop:
            events = looped(recording, rig, plan_s, noise)
        else:
            events = playback(recording, rig, plan_s, noise)
        for event, stamp_ns in on_time(events, stop):
            if event.kind == "tip":
                event = event._replace(value=event.value / unit_m)
            player.publishers[event.kind].publish(to_message(event, stamp_ns))
        for publisher in player.publishers.values():
            publisher.wait_for_all_acked(Duration(seconds=1))
        node.destroy_node()
