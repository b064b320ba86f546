"""What a trajectory controller's parameters say: its joints, and its gains. It only reads them."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from rcl_interfaces.msg import ParameterType
from rcl_interfaces.srv import GetParameters
from rclpy.node import Node

from prb_net_ros.errors import MessageError, SettingError
from prb_net_ros.geometry.arm import JOINTS, arm_indices
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.messages.plans import CONTROLLER_STATUS_TOPIC
from prb_net_ros.settings import Settings


class Gains(NamedTuple):
    """The p and d gains of joints 1 to 7, and the controller that has them."""

    controller: str
    stiffness: Floats
    damping: Floats


def controller_names(node: Node, topics: dict[str, str]) -> list[str]:
    """Return the trajectory controllers in the node's namespace, from the graph's topics."""
    namespace = node.get_namespace().rstrip("/") + "/"
    return [
        topic.removesuffix(CONTROLLER_STATUS_TOPIC)
        for topic in topics
        if topic.endswith(CONTROLLER_STATUS_TOPIC) and topic.startswith(namespace)
    ]


def _number(value: Any) -> float:
    if value.type == ParameterType.PARAMETER_INTEGER:
        return float(value.integer_value)
    if value.type == ParameterType.PARAMETER_DOUBLE:
        return float(value.double_value)
    return math.nan


class ControllerParameters:
    """Asks one controller, a question at a time. Call `poll` regularly.

    A node that lacks one of the parameters in a request answers with none of them, so the gains are
    asked for only once the controller is known to command effort.

    Attributes:
        joints: Empty until the controller has told them, and if it has no such parameter.
    """

    def __init__(self, node: Node, name: str) -> None:
        self.name = name
        self.joints: list[str] = []
        self._gains: dict[str, float] = {}
        self._client = node.create_client(GetParameters, f"{name}/get_parameters")
        self._question: tuple[list[str], Callable[[list[Any]], None]] | None = None
        self._ask(["joints"], self._on_joints)

    def _ask(self, names: list[str], on_answer: Callable[[list[Any]], None]) -> None:
        self._question = names, on_answer
        self.poll()

    def poll(self) -> None:
        """Repeat the open question. One that is sent before the server has found us is lost."""
        question = self._question
        if question is None or not self._client.service_is_ready():
            return

        names, on_answer = question

        def on_done(future: Any) -> None:
            if self._question is question:
                self._question = None
                on_answer(future.result().values)

        future = self._client.call_async(GetParameters.Request(names=names))
        future.add_done_callback(on_done)

    def _on_joints(self, values: list[Any]) -> None:
        if values:
            self.joints = list(values[0].string_array_value)
        if len(self.joints) >= JOINTS:
            self._ask(["command_interfaces"], self._on_interfaces)

    def _gain_names(self) -> list[str]:
        return [f"gains.{joint}.{kind}" for joint in self.joints for kind in "pd"]

    def _on_interfaces(self, values: list[Any]) -> None:
        if values and list(values[0].string_array_value) == ["effort"]:
            self._ask(self._gain_names(), self._on_gains)

    def _on_gains(self, values: list[Any]) -> None:
        self._gains = dict(zip(self._gain_names(), map(_number, values), strict=False))

    def gains(self, joint_prefix: str) -> Gains | None:
        """Return the gains of the arm with that prefix, if this controller commands its torques."""
        try:
            indices = arm_indices(self.joints, joint_prefix)
        except MessageError:
            # It has the joints of several arms, and the prefix does not say which is ours.
            return None
        if indices is None or not self._gains:
            return None
        stiffness = tuple(self._gains[f"gains.{self.joints[k]}.p"] for k in indices)
        damping = tuple(self._gains[f"gains.{self.joints[k]}.d"] for k in indices)
        return Gains(self.name, stiffness, damping)


def with_gains(settings: Settings, gains: Gains) -> Settings:
    """Return the settings with a controller's gains.

    Raises:
        SettingError: No arm could run with those gains. It names the controller.
    """
    try:
        return replace(settings, robot_stiffness=gains.stiffness, robot_damping=gains.damping)
    except SettingError as error:
        raise SettingError(f"the gains of {gains.controller} cannot be used: {error}") from error
