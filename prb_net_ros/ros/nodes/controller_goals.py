"""The goals of the arm's trajectory controller, from its action's status topic. It only listens."""

from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.serialization import deserialize_message

from prb_net_ros.geometry.arm import has_arm_joint
from prb_net_ros.messages.plans import CONTROLLER_STATUS_TOPIC, seconds
from prb_net_ros.pipeline.predictor import Predictor
from prb_net_ros.ros.introspection import message_class
from prb_net_ros.ros.nodes.controller_parameters import (
    ControllerParameters,
    Gains,
    controller_names,
)
from prb_net_ros.ros.nodes.subscription import AutoSubscription, Callback

# Of action_msgs/GoalStatus: accepted and executing; succeeded. The others give a goal up.
_RUNNING = (1, 2)
_SUCCEEDED = 4


class ControllerGoals:
    """Tells the predictor when the controller that has our joints starts and ends a goal.

    A controller is asked for its `joints` parameter. One that does not answer is ours only if it
    has the usual name, such as `panda_arm_controller`, or if its topic is among `plan_topics`.
    `joint_prefix` is that of the robot's own messages, once they have shown it.
    """

    def __init__(self, node: Node, predictor: Predictor) -> None:
        self._node = node
        self._predictor = predictor
        self.joint_prefix = predictor.settings.robot_joint_prefix
        self._statuses: dict[str, AutoSubscription] = {}
        self._controllers: dict[str, ControllerParameters] = {}
        self._last_used: str | None = None
        # For each controller: its newest goal's identity, and whether that runs.
        self._goals: dict[str, tuple[bytes, bool]] = {}

    def poll(self, topics: dict[str, str]) -> None:
        """Look for controllers in `topics`, the graph's names and types if they were looked up."""
        for name in controller_names(self._node, topics):
            if name not in self._statuses:
                topic = name + CONTROLLER_STATUS_TOPIC
                connect = partial(self._connect, name)
                self._controllers[name] = ControllerParameters(self._node, name)
                self._statuses[name] = AutoSubscription(
                    self._node, topic, connect, 4, True, topics[topic]
                )
        for name, subscription in self._statuses.items():
            subscription.poll(topics.get(name + CONTROLLER_STATUS_TOPIC))
        if topics:
            for controller in self._controllers.values():
                controller.poll()

    def gains(self) -> Gains | None:
        """Return the gains of the controller that ran the last goal, or else of the only one."""
        names = list(filter(self._is_ours, self._controllers))
        if self._last_used is not None:
            names = [self._last_used]
        if len(names) != 1:
            return None
        return self._controllers[names[0]].gains(self.joint_prefix)

    def _is_ours(self, name: str) -> bool:
        settings = self._predictor.settings
        prefix = self.joint_prefix
        if joints := self._controllers[name].joints:
            return has_arm_joint(joints, prefix)
        topics = {AutoSubscription.resolve(self._node, t) for t in settings.plan_topics if t}
        prefix = prefix or self._predictor.arm.joint_prefix
        usual = f"{prefix.rstrip('_')}_arm_controller"
        return name.rpartition("/")[2] == usual or f"{name}/joint_trajectory" in topics

    def _connect(self, name: str, type_name: str) -> Callback:
        message_type = message_class(type_name)

        def on_status(raw: bytes) -> None:
            goals = deserialize_message(raw, message_type).status_list
            if goals and self._is_ours(name):
                newest = max(goals, key=lambda goal: seconds(goal.goal_info.stamp))
                self._heed(name, newest)

        return on_status

    def _heed(self, name: str, goal: Any) -> None:
        identity = bytes(goal.goal_info.goal_id.uuid)
        running = goal.status in _RUNNING
        before = self._goals.get(name)
        was_running = before is not None and before[1]
        self._goals[name] = (identity, running)
        if running and before != (identity, True):
            self._last_used = name
            self._predictor.note_execution(seconds(goal.goal_info.stamp))
        elif was_running and not running:
            self._predictor.note_execution(None, reached=goal.status == _SUCCEEDED)
