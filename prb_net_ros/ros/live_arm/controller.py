"""The trajectory controllers that are running: their parameters, their goals and their state."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from rclpy.node import Node
from rclpy.serialization import deserialize_message
from std_msgs.msg import Float64

from prb_net_ros.arm.arm import Arm
from prb_net_ros.common.errors import MessageError, SettingError
from prb_net_ros.compliance.gains import with_gains
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.messages.plans import CONTROLLER_STATUS_TOPIC, seconds
from prb_net_ros.ros.introspection import message_class
from prb_net_ros.ros.live_arm.controller_parameters import ControllerParameters
from prb_net_ros.ros.nodes.subscription import AutoSubscription, Callback, is_in_namespace
from prb_net_ros.settings import Kind

# Of action_msgs/GoalStatus.
ACCEPTED = 1
EXECUTING = 2
CANCELING = 3
SUCCEEDED = 4
# Universal Robots' driver tells its speed here, in per cent. In Humble, nothing else tells it.
_SLIDER_TOPIC = "speed_scaling_state_broadcaster/speed_scaling"


class ControllerState(NamedTuple):
    """One message of `~/controller_state`, for the arm's joints.

    Attributes:
        stamp_s: 0 if it is unset.
        reference_rad: What the controller commands.
        measured_rad: What it measured in the same cycle, if it tells.
        speed_scale: The fraction of a goal's speed that it runs at.
    """

    stamp_s: float
    reference_rad: Array
    measured_rad: Array | None
    speed_scale: float


def read_state(
    message: Any, reference: Any, measured: Any, arm: Arm, joint_prefix: str
) -> ControllerState | None:
    """Return a controller's state or a goal's feedback, whose two points have different names."""
    try:
        order = arm.indices(list(message.joint_names), joint_prefix)
    except MessageError:
        return None
    if order is None:
        return None
    reference_rad = _of_the_arm(reference, order)
    if reference_rad is None:
        return None
    measured_rad = _of_the_arm(measured, order)
    if measured_rad is not None:
        measured_rad = arm.nearest_turn_rad(measured_rad, reference_rad)
    return ControllerState(
        stamp_s=seconds(message.header.stamp),
        reference_rad=reference_rad,
        measured_rad=measured_rad,
        # Only some messages have this field, and a controller without scaling leaves it at 0.
        speed_scale=getattr(message, "speed_scaling_factor", 1.0) or 1.0,
    )


def _of_the_arm(point: Any, order: list[int]) -> Array | None:
    positions = np.array(point.positions)
    if len(positions) <= max(order) or not np.isfinite(positions[order]).all():
        return None
    return positions[order]


class Controller:
    """A trajectory controller by its full name, such as `/panda_arm_controller`.

    Attributes:
        goals: The `GoalStatus` of each goal that it remembers.
        on_goals: Called when those change.
    """

    def __init__(self, node: Node, name: str, arm: Arm) -> None:
        self.name = name
        self._arm = arm
        self.namespace = name.rpartition("/")[0]
        self.parameters = ControllerParameters(node, name, arm)
        self.goals: Sequence[Any] = ()
        self.on_goals: Callable[[], None] = lambda: None
        self._node = node
        self._statuses = AutoSubscription(
            node, name + CONTROLLER_STATUS_TOPIC, self._connect_statuses, 4, True, latching=True
        )
        self._states: AutoSubscription | None = None
        self._newest_state: tuple[bytes, Any] | None = None
        self._slider: AutoSubscription | None = None
        self._slider_scale: float | None = None

    def use_arm(self, arm: Arm) -> None:
        """Go over to the arm of a description that has come since."""
        self._arm = arm
        self.parameters.arm = arm

    def poll(self) -> None:
        """Ask what is still open, and subscribe to what has appeared."""
        self.parameters.poll()
        self._statuses.poll()
        for subscription in filter(None, [self._states, self._slider]):
            subscription.poll()

    def _connect_statuses(self, type_name: str) -> Callback:
        message_type = message_class(type_name)

        def on_status(raw: bytes) -> None:
            self.goals = deserialize_message(raw, message_type).status_list
            self.on_goals()

        return on_status

    @property
    def server_count(self) -> int:
        """How many action servers have this name. Each of them would run a goal."""
        return int(self._node.count_publishers(self._statuses.topic))

    @property
    def is_running_a_goal(self) -> bool:
        """Whether any goal has not ended yet."""
        return any(goal.status in (ACCEPTED, EXECUTING, CANCELING) for goal in self.goals)

    def has_arm(self, joint_prefix: str, usual_prefix: str) -> bool:
        """Return whether it has the arm's joints, or tells none and has that arm's usual name."""
        if joints := self.parameters.joints:
            return self._arm.has_a_joint_among(joints, joint_prefix)
        usual = f"{(joint_prefix or usual_prefix).rstrip('_')}_arm_controller"
        return self.name.rpartition("/")[2] == usual

    def with_gains(self, settings: Kind, joint_prefix: str) -> Kind:
        """Return the settings, with this controller's gains in place of those that are not given.

        Raises:
            SettingError: No arm could run with those gains. It names the controller.
        """
        try:
            return with_gains(settings, self.parameters.gains(joint_prefix))
        except SettingError as error:
            raise SettingError(f"the gains of {self.name} cannot be used: {error}") from error

    def follow_state(self) -> None:
        """Subscribe to its state. That comes at up to 1 kHz, so it is decoded only on demand."""
        if self._states is None:
            topic = f"{self.name}/controller_state"
            self._states = AutoSubscription(self._node, topic, self._connect_states, 1)
            self._states.poll()
            topic = f"{self.namespace}/{_SLIDER_TOPIC}"
            self._slider = AutoSubscription(self._node, topic, lambda _: self._on_slider, 1)
            self._slider.poll()

    def _on_slider(self, raw: bytes) -> None:
        self._slider_scale = deserialize_message(raw, Float64).data / 100

    @property
    def awaits_slider(self) -> bool:
        """Whether the robot's speed is published, and has not come yet."""
        is_published = self._slider is not None and self._slider.found_s is not None
        return is_published and self._slider_scale is None

    def _connect_states(self, type_name: str) -> Callback:
        message_type = message_class(type_name)

        def on_state(raw: bytes) -> None:
            self._newest_state = raw, message_type

        return on_state

    @property
    def offers_state(self) -> bool:
        """Whether a state is published that we can read."""
        states = self._states
        return states is not None and states.found_s is not None and not states.problem

    def state(self, joint_prefix: str) -> ControllerState | None:
        """Return the newest state, if `follow_state` has brought one with this arm's reference."""
        if self._newest_state is None:
            return None
        try:
            message = deserialize_message(*self._newest_state)
        except Exception:  # rclpy has no one type for the bytes of another release's message.
            return None
        state = read_state(message, message.reference, message.feedback, self._arm, joint_prefix)
        if state is None:
            return None
        if self.parameters.follows_a_slider:
            return state._replace(speed_scale=getattr(message, "speed_scaling_factor", 1.0))
        if self._slider_scale is not None:
            return state._replace(speed_scale=min(state.speed_scale, self._slider_scale))
        return state


class Controllers:
    """The controllers in the node's namespace, and the one that is `wanted` by its full name."""

    def __init__(self, node: Node, arm: Arm, wanted: str | None = None) -> None:
        self.by_name: dict[str, Controller] = {}
        self._node = node
        self._arm = arm
        self._wanted = wanted

    def use_arm(self, arm: Arm) -> None:
        """See `Controller`."""
        self._arm = arm
        for controller in self.by_name.values():
            controller.use_arm(arm)

    def poll(self, topics: dict[str, str]) -> list[Controller]:
        """Look among `topics`, the graph's names and types, and return the new controllers."""
        new = []
        for name in controller_names(self._node, topics):
            is_near = name == self._wanted or is_in_namespace(name, self._node.get_namespace())
            if is_near and name not in self.by_name:
                self.by_name[name] = Controller(self._node, name, self._arm)
                new.append(self.by_name[name])
        for controller in self.by_name.values():
            controller.poll()
        return new

    @property
    def running(self) -> list[Controller]:
        """Those whose program has not ended since."""
        return [controller for controller in self.by_name.values() if controller.server_count]


def controller_names(node: Node, topics: dict[str, str]) -> list[str]:
    """Return the trajectory controllers among the graph's topics, in any namespace."""
    return sorted(
        topic.removesuffix(CONTROLLER_STATUS_TOPIC)
        for topic in topics
        if topic.endswith(CONTROLLER_STATUS_TOPIC) and node.count_publishers(topic)
    )
