"""What a trajectory controller's parameters say: its joints, its gains and its interpolation."""

import time
from collections import deque
from functools import partial
from typing import Any

from rcl_interfaces.msg import ParameterType
from rcl_interfaces.srv import GetParameters
from rclpy.node import Node

from prb_net_ros.arm.arm import Arm
from prb_net_ros.common.errors import MessageError
from prb_net_ros.compliance.gains import Gains
from prb_net_ros.messages.plans import CONTROLLER_GAINS

# A question that is sent before the server has discovered us is lost, so it is repeated this often.
_ASK_AGAIN_S = 0.3
_SCALING = "speed_scaling.state_interface"
_FIELD_BY_TYPE = {
    ParameterType.PARAMETER_INTEGER: "integer_value",
    ParameterType.PARAMETER_DOUBLE: "double_value",
    ParameterType.PARAMETER_STRING: "string_value",
    ParameterType.PARAMETER_STRING_ARRAY: "string_array_value",
}


class ControllerParameters:
    """Asks one controller, a question at a time. Call `poll` regularly.

    A node that lacks one of the parameters in a request answers with none of them. So each request
    holds only parameters that a controller has all or none of.
    """

    def __init__(self, node: Node, name: str, arm: Arm) -> None:
        self.arm = arm
        self._values: dict[str, Any] = {}
        self._client = node.create_client(GetParameters, f"{name}/get_parameters")
        self._questions = deque(
            [["joints"], ["command_interfaces"], ["interpolation_method"], [_SCALING]]
        )
        self._asked_s = -_ASK_AGAIN_S

    @property
    def is_complete(self) -> bool:
        """Whether every question has been answered."""
        return not self._questions

    @property
    def joints(self) -> list[str]:
        """Empty until the controller has told them, and if it has no such parameter."""
        return list(self._values.get("joints", []))

    @property
    def command_interfaces(self) -> list[str]:
        """Such as "position" or "effort". Empty if they are not known."""
        return list(self._values.get("command_interfaces", []))

    @property
    def interpolates(self) -> bool:
        """False for a controller that jumps from point to point."""
        return self._values.get("interpolation_method") != "none"

    @property
    def follows_a_slider(self) -> bool:
        """Whether the robot scales its speed, so that a factor of 0 is a halt and not a blank."""
        return bool(self._values.get(_SCALING))

    def poll(self) -> None:
        """Repeat the open question, if it is due."""
        if time.monotonic() - self._asked_s > _ASK_AGAIN_S:
            self._ask()

    def _ask(self) -> None:
        if self.is_complete or not self._client.service_is_ready():
            return
        self._asked_s = time.monotonic()
        names = self._questions[0]
        future = self._client.call_async(GetParameters.Request(names=names))
        future.add_done_callback(partial(self._on_answer, names))

    def _on_answer(self, names: list[str], future: Any) -> None:
        if self.is_complete or names is not self._questions[0]:
            return
        self._questions.popleft()
        for name, value in zip(names, future.result().values, strict=False):
            if value.type in _FIELD_BY_TYPE:
                self._values[name] = getattr(value, _FIELD_BY_TYPE[value.type])
        commands_effort = self.command_interfaces == ["effort"]
        if names == ["command_interfaces"] and commands_effort and self.joints:
            for kind in CONTROLLER_GAINS:
                self._questions.append([f"gains.{joint}.{kind}" for joint in self.joints])
        self._ask()

    def gains(self, joint_prefix: str) -> Gains | None:
        """Return the gains of the arm with that prefix, if this controller commands its torques."""
        try:
            indices = self.arm.indices(self.joints, joint_prefix)
        except MessageError:
            # It has the joints of several arms, and the prefix does not say which is ours.
            return None
        if indices is None or not self.is_complete:
            return None
        names = [self.joints[index] for index in indices]
        columns = []
        for kind in CONTROLLER_GAINS:
            columns.append(tuple(self._values.get(f"gains.{name}.{kind}", 0.0) for name in names))
        gains = Gains(*columns)
        return gains if any(gains.stiffness) else None
