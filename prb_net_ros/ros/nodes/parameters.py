"""Settings as declared ROS parameters."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.node import Node

from prb_net_ros.errors import SettingError
from prb_net_ros.settings import Kind, from_parameters, parameter_name


def declare(node: Node, kind: type[Kind], changed: Callable[[Kind], None] | None = None) -> Kind:
    """Declare and check `kind`'s parameters on a node that declared its overrides automatically."""
    given = {name: entry.value for name, entry in node.get_parameters_by_prefix("").items()}
    settings = from_parameters(kind, given)
    values = settings.parameters()
    for entry in fields(kind):
        name = parameter_name(entry)
        if node.has_parameter(name):
            node.undeclare_parameter(name)
        # Dynamic typing lets `horizon:=2` stand for 2.0; the settings check the type.
        descriptor = ParameterDescriptor(
            description=entry.metadata["description"],
            additional_constraints=entry.metadata["rule"][0],
            read_only=not entry.metadata["live"],
            dynamic_typing=True,
        )
        node.declare_parameter(name, values[name], descriptor, ignore_override=True)

    def on_set(parameters: list[Any]) -> SetParametersResult:
        wanted = {**values, **{parameter.name: parameter.value for parameter in parameters}}
        try:
            new = from_parameters(kind, wanted)
        except SettingError as error:
            return SetParametersResult(successful=False, reason=str(error))
        values.update(wanted)
        if changed is not None:
            changed(new)
        return SetParametersResult(successful=True)

    node.add_on_set_parameters_callback(on_set)
    return settings
