"""The topics that say where an arm's joints are."""

import re
import time
from collections import deque
from typing import NamedTuple

import numpy as np
from rclpy.node import Node

from prb_net_ros.common.errors import MessageError
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.messages.decoder import plays
from prb_net_ros.ros.introspection import make_decoder
from prb_net_ros.ros.nodes.subscription import AutoSubscription, Callback
from prb_net_ros.settings import Rig

# Topics with these words say where the arm should be, or carry something else than its angles.
_NOT_MEASURED = re.compile("desired|command|target|torque")
_KEPT_SAMPLES = 5000
# A gripper may share the topic, so the newest message alone need not be the arm's.
_DEPTH = 5


def shows_an_arm(topic: str, type_name: str) -> bool:
    """Return whether a topic's type can have an arm's joints. A pose could be a marker's too."""
    is_the_rods = topic.endswith("/rod_state")
    return plays("robot", type_name) and not plays("tip", type_name) and not is_the_rods


def is_measured(topic: str) -> bool:
    """Return whether a topic's name leaves it open that it has the measured angles."""
    return not _NOT_MEASURED.search(topic)


class JointSample(NamedTuple):
    """One message: its arrival on the monotonic clock, its stamp or 0, and the angles."""

    arrival_s: float
    stamp_s: float
    joints_rad: Array


class JointTopic:
    """One topic's recent joints.

    Attributes:
        joint_prefix: Of the joints' names, if the messages have those.
        frame_id: The robot's frame, if the messages name it.
        is_stopped: Whether the robot reports a reflex or a user stop.
    """

    def __init__(self, node: Node, name: str, type_name: str, rig: Rig) -> None:
        self.name = name
        self.type_name = type_name
        self.samples: deque[JointSample] = deque(maxlen=_KEPT_SAMPLES)
        self.joint_prefix: str | None = None
        self.frame_id = ""
        self.is_stopped = False
        self._rig = rig
        self._arm = rig.arm
        self._problem: str | None = None
        self._subscription = AutoSubscription(node, name, self._connect, _DEPTH)
        self._subscription.poll()

    def _connect(self, type_name: str) -> Callback:
        decode = make_decoder("robot", type_name, self._rig)

        def on_message(raw: bytes) -> None:
            try:
                sample = decode(raw)
            except MessageError as error:
                self._problem = str(error)
                return
            if sample is None or sample.joints is None:
                self._problem = decode.absence
                return
            self.joint_prefix = sample.joint_prefix
            self.frame_id = sample.frame_id
            self.is_stopped = sample.stopped
            joints_rad = np.array(sample.joints[: self._arm.joint_count])
            if self.samples:
                joints_rad = self._arm.nearest_turn_rad(joints_rad, self.samples[-1].joints_rad)
            self.samples.append(JointSample(time.monotonic(), sample.stamp_ns * 1e-9, joints_rad))

        return on_message

    @property
    def problem(self) -> str | None:
        """Why its messages have no joints for us, if that is known."""
        return self._subscription.problem or self._problem

    def close(self) -> None:
        """Stop listening."""
        self._subscription.close()

    def silence_s(self) -> float:
        """Return the time since the last sample."""
        return time.monotonic() - self.samples[-1].arrival_s

    def since(self, first_s: float) -> Array:
        """Return the joints that have come since that time of the monotonic clock."""
        recent_rad = []
        for sample in reversed(self.samples):
            if sample.arrival_s < first_s:
                break
            recent_rad.append(sample.joints_rad)
        return np.array(recent_rad[::-1])
