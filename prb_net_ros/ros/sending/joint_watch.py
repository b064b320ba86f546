"""Where the arm's joints are, from a `JointState` topic."""

import math
import time
from collections import deque
from collections.abc import Sequence
from functools import partial

import numpy as np
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import JointState

from prb_net_ros.errors import ControllerError
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.ros.nodes.subscription import AutoSubscription, topic_types
from prb_net_ros.ros.sending.spinner import DISCOVERY_S, Spinner
from prb_net_ros.safety.departure import WATCH_S

# Topics with these words say where the arm should be, and not where it is.
_NOT_MEASURED = ("desired", "command")
# Joint states that stay away for this long have stopped.
MAX_SILENCE_S = 2.0
_KEPT_SAMPLES = 5000


class JointWatch:
    """Follows `robot_topic` if it has our joints, or else a topic in the controller's namespace."""

    def __init__(
        self, spinner: Spinner, joint_names: Sequence[str], namespace: str, robot_topic: str
    ) -> None:
        self._spinner = spinner
        self._joint_names = joint_names
        self._namespace = namespace
        self._preferred = [
            AutoSubscription.resolve(spinner.node, robot_topic),
            f"{namespace}/joint_states",
        ]
        self._samples: dict[str, deque[tuple[float, list[float]]]] = {}
        self._subscriptions: dict[str, object] = {}
        if not spinner.wait_for(self._has_heard_the_arm, DISCOVERY_S):
            raise ControllerError(
                f"no JointState topic has {joint_names[0]} to {joint_names[-1]}, so the arm's pose "
                "cannot be checked; start the joint_state_broadcaster"
            )
        # A better topic may be a moment behind the first.
        spinner.pause(WATCH_S)
        heard = [topic for topic, samples in self._samples.items() if samples]
        preferred = [topic for topic in self._preferred if topic in heard]
        self.topic = preferred[0] if preferred else min(heard, key=len)
        for topic, subscription in self._subscriptions.items():
            if topic != self.topic:
                spinner.node.destroy_subscription(subscription)

    def _is_candidate(self, topic: str) -> bool:
        if topic in self._preferred:
            return True
        is_measured = not any(word in topic for word in _NOT_MEASURED)
        return is_measured and topic.startswith(f"{self._namespace}/")

    def _has_heard_the_arm(self) -> bool:
        """Subscribe to any new candidates, and return whether one has had our joints."""
        node = self._spinner.node
        for topic, type_name in topic_types(node).items():
            is_new = type_name == "sensor_msgs/msg/JointState" and topic not in self._samples
            if is_new and self._is_candidate(topic):
                self._samples[topic] = deque(maxlen=_KEPT_SAMPLES)
                self._subscriptions[topic] = node.create_subscription(
                    JointState, topic, partial(self._on_state, topic), qos_profile_sensor_data
                )
        return any(self._samples.values())

    def _on_state(self, topic: str, message: JointState) -> None:
        positions = dict(zip(message.name, message.position, strict=False))
        joints_rad = [positions.get(name, math.nan) for name in self._joint_names]
        if math.isfinite(sum(joints_rad)):
            self._samples[topic].append((time.monotonic(), joints_rad))

    def silence_s(self) -> float:
        """Return the time since the last sample."""
        return time.monotonic() - self._samples[self.topic][-1][0]

    def since(self, first_s: float) -> Array:
        """Return the joints that have come since that time of the monotonic clock, shape (n, 7)."""
        return np.array([joints for at_s, joints in self._samples[self.topic] if at_s >= first_s])

    def watch(self) -> Array:
        """Return the joints over the next `WATCH_S`, shape (n, 7)."""
        first_s = time.monotonic()
        self._spinner.pause(WATCH_S)
        last_s = time.monotonic()

        def covers_the_time() -> bool:
            return len(self.since(last_s)) > 0 and len(self.since(first_s)) > 1

        if not self._spinner.wait_for(covers_the_time, MAX_SILENCE_S):
            raise ControllerError(f"{self.topic} has stopped, so the arm's pose cannot be checked")
        return self.since(first_s)
