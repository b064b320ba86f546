"""Settings as declared ROS parameters."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.node import Node

from prb_net_ros.common.errors import SettingError
from prb_net_ros.settings import FIELDS, Kind, from_parameters, parameter_files, parameter_name


def _after(flags: tuple[str, ...], arguments: Sequence[str]) -> list[str]:
    return [value for flag, value in itertools.pairwise(arguments) if flag in flags]


def _replaced(node: Node, arguments: Sequence[str]) -> set[str]:
    """Return the parameters that a later argument replaces under another name.

    ROS merges by name alone, so an earlier mount.rotation would outlive a later mount.direction.
    """
    values: dict[str, Any] = {}
    seen: set[str] = set()
    for flag, text in itertools.pairwise(arguments):
        if flag == "--params-file":
            newer = parameter_files.read_parameters(
                Path(text), node.get_name(), node.get_namespace(), may_be_empty=True
            )
        elif flag in ("-p", "--param"):
            name, _, value = text.partition(":=")
            newer = {name: parameter_files.parse_value(name, value)}
        else:
            continue
        seen |= newer.keys()
        values = parameter_files.overridden(values, newer)
    return seen - values.keys()


def _delivered(node: Node, arguments: Sequence[str]) -> dict[str, Any]:
    """The node's overrides, without what ROS's parser does to them.

    It turns a marker called n or 007 into false or 7, and hands over other nodes' `/**` entries.
    """
    given = {name: entry.value for name, entry in node.get_parameters_by_prefix("").items()}
    typed = {}
    for assignment in _after(("-p", "--param"), arguments):
        name, _, text = assignment.partition(":=")
        typed[name] = text
    files = [Path(name) for name in _after(("--params-file",), arguments)]
    for name in _replaced(node, arguments):
        given.pop(name, None)
    for name, value in list(given.items()):
        if name not in FIELDS and name not in typed and files:
            del given[name]
        elif name in FIELDS and FIELDS[name].type is str and type(value) in (bool, int, float):
            spelt = {x for path in files for x in parameter_files.spellings(path, name)}
            if name in typed:
                given[name] = typed[name]
            elif len(spelt) == 1:
                given[name] = spelt.pop()
    name = "robot.description"
    for path in reversed(files):
        if isinstance(given.get(name), str) and given[name] in parameter_files.spellings(
            path, name
        ):
            given[name] = parameter_files.found_beside(path, given[name])
    return given


def declare(
    node: Node,
    kind: type[Kind],
    arguments: Sequence[str],
    changed: Callable[[Kind], None] | None = None,
    defaults: Mapping[str, Any] | None = None,
) -> Kind:
    """Declare and check `kind`'s parameters on a node that declared its overrides automatically."""
    settings = from_parameters(kind, {**(defaults or {}), **_delivered(node, arguments)})
    values = settings.parameters()
    for entry in fields(kind):
        name = parameter_name(entry)
        if node.has_parameter(name):
            node.undeclare_parameter(name)
        # Dynamic typing lets `horizon:=2` stand for 2.0; the settings check the type.
        descriptor = ParameterDescriptor(
            description=entry.metadata["description"],
            additional_constraints=entry.metadata["rule"].words,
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
