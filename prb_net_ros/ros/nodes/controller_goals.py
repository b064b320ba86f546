"""What the node learns from the arm's trajectory controller. It only listens."""

from collections.abc import Callable
from functools import partial

from rclpy.node import Node

from prb_net_ros.arm.arm import Arm
from prb_net_ros.forecasting.predictor import Predictor
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.messages.plans import seconds
from prb_net_ros.ros.live_arm.controller import (
    ACCEPTED,
    EXECUTING,
    SUCCEEDED,
    Controller,
    Controllers,
)
from prb_net_ros.ros.nodes.subscription import AutoSubscription


class ControllerGoals:
    """Tells the predictor when the controller that has our joints starts and ends a goal.

    A controller that does not tell its joints is ours only if it has the usual name, such as
    `panda_arm_controller`, or if its topic is among `plan_topics`. `joint_prefix` is that of the
    robot's own messages, once they have shown it. `on_start` is called for each new goal.
    """

    def __init__(self, node: Node, predictor: Predictor) -> None:
        self._node = node
        self._predictor = predictor
        self.joint_prefix = predictor.settings.robot_joint_prefix
        self._controllers = Controllers(node, predictor.arm)
        self.on_start: Callable[[], None] = lambda: None
        self._last_used: Controller | None = None
        # For each controller: its newest goal's identity, and whether that runs.
        self._goals: dict[str, tuple[bytes, bool]] = {}

    def poll(self, topics: dict[str, str]) -> None:
        """Look for controllers in `topics`, the graph's names and types if they were looked up."""
        for new in self._controllers.poll(topics):
            new.on_goals = partial(self._heed, new)
        controller = self.controller()
        if controller is not None and self._predictor.settings.has_gains:
            controller.follow_state()

    def use_arm(self, arm: Arm) -> None:
        """Go over to the arm of a description that has come since."""
        self._controllers.use_arm(arm)

    def controller(self) -> Controller | None:
        """Return the controller that ran the last goal, or else the only one."""
        if self._last_used is not None:
            return self._last_used
        ours = list(filter(self._is_ours, self._controllers.by_name.values()))
        return ours[0] if len(ours) == 1 else None

    def reference_rad(self) -> Array | None:
        """Return where that controller commands an arm that gives way, if it tells."""
        controller = self.controller()
        state = controller.state(self.joint_prefix) if controller else None
        return state.reference_rad if state else None

    def _is_ours(self, controller: Controller) -> bool:
        if controller.has_arm(self.joint_prefix, self._predictor.arm.joint_prefix):
            return True
        if controller.parameters.joints:
            return False
        names = filter(None, self._predictor.settings.plan_topics)
        topics = {AutoSubscription.resolve(self._node, name) for name in names}
        return f"{controller.name}/joint_trajectory" in topics

    def _heed(self, controller: Controller) -> None:
        if not (controller.goals and self._is_ours(controller)):
            return
        goal = max(controller.goals, key=lambda goal: seconds(goal.goal_info.stamp))
        identity = bytes(goal.goal_info.goal_id.uuid)
        running = goal.status in (ACCEPTED, EXECUTING)
        before = self._goals.get(controller.name)
        was_running = before is not None and before[1]
        self._goals[controller.name] = (identity, running)
        if running and before != (identity, True):
            self._last_used = controller
            self._predictor.note_execution(seconds(goal.goal_info.stamp))
            self.on_start()
        elif was_running and not running:
            self._predictor.note_execution(None, reached=goal.status == SUCCEEDED)
