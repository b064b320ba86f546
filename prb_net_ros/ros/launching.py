"""What the launch files share. Users' copies of those files import these names."""

import difflib
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from launch.actions import DeclareLaunchArgument, OpaqueFunction, RegisterEventHandler, Shutdown
from launch.event_handlers import OnShutdown
from launch.logging import get_logger
from launch_ros.actions import Node

from prb_net_ros.arm.described_arm import described_arm
from prb_net_ros.common.errors import PrbNetError
from prb_net_ros.ros.rviz_config import config_for
from prb_net_ros.settings import (
    DEFAULT_FRAME,
    FIELDS,
    RecorderSettings,
    Rig,
    Settings,
    from_parameters,
    parameter_files,
    parameter_name,
)

# Launch arguments, each with its default and its description.
_COMMON = {
    "params": ("", "Parameter files or shipped names, separated by commas; the last wins."),
    "namespace": ("", "Namespace of the nodes."),
    "robot_topic": ("", "Overrides robot.topic."),
    "tip_topic": ("", "Overrides tip.topic."),
}
SIM_TIME = {"use_sim_time": ("", "true takes the time from /clock. Overrides the parameter.")}
PREDICTION = {
    "model": ("", "A shipped model's name, a path, or auto. Overrides the parameter."),
    "rviz": ("false", "Also start RViz."),
}
_NODE_NAMES = {"predictor": parameter_files.PREDICTOR, "recorder": parameter_files.RECORDER}
# The text of each launch argument.
Given = dict[str, str]
# Temporary files, which are removed when the launch ends.
_written: list[Path] = []


def is_true(text: str) -> bool:
    """A launch argument as a flag."""
    if text.lower() not in ("true", "false", "1", "0"):
        raise ValueError(f"expected true or false, not '{text}'")
    return text.lower() in ("true", "1")


def _warn_of_unknown_arguments(context: Any, known: Sequence[str]) -> None:
    """`ros2 launch` takes any name silently. Those of an including file are not our affair."""
    launch_file = Path(context.get_locals_as_dict().get("current_launch_file_path", ""))
    is_included = all(Path(argument).name != launch_file.name for argument in sys.argv)
    if is_included:
        return
    for argument in context.argv:
        name = argument.partition(":=")[0]
        if name in known or name.startswith("launch-prefix"):
            continue
        close = difflib.get_close_matches(name, known, n=1)
        hint = f"did you mean {close[0]}?" if close else "--show-args lists them"
        get_logger("prb-net").warning(f"ignoring {name}:=, which is no argument; {hint}")


def _remove_written(*_: Any) -> None:
    while _written:
        _written.pop().unlink(missing_ok=True)


def with_arguments(
    arguments: dict[str, tuple[str, str]], actions: Any, kind: type[Rig] = Settings
) -> list[Any]:
    """Declare the common arguments, these and `kind`'s parameters, then run `actions(given)`."""
    arguments = {**_COMMON, **arguments}
    for entry in fields(kind):
        arguments.setdefault(parameter_name(entry), ("", entry.metadata["description"]))
    return with_only_arguments(arguments, actions)


def with_only_arguments(arguments: dict[str, tuple[str, str]], actions: Any) -> list[Any]:
    """Declare these arguments, each with its default and description, then run `actions(given)`."""
    declared = []
    for name, (default, description) in arguments.items():
        declared.append(DeclareLaunchArgument(name, default_value=default, description=description))

    def run(context: Any) -> Any:
        _warn_of_unknown_arguments(context, list(arguments))
        return actions({name: context.launch_configurations[name] for name in arguments})

    tidy = RegisterEventHandler(OnShutdown(on_shutdown=_remove_written))
    return [*declared, tidy, OpaqueFunction(function=run)]


def _parameters(given: Given, executable: str) -> dict[str, Any]:
    """Return the node's checked parameters, in the types that ROS wants."""
    node_name = _NODE_NAMES.get(executable, parameter_files.REPLAY)
    from_files = parameter_files.read_all([given["params"]], node_name, given["namespace"])
    values = parameter_files.overridden(from_files, _from_arguments(given))
    for kind in (Settings, RecorderSettings):
        checked = from_parameters(kind, values).parameters()
        values |= {name: value for name, value in checked.items() if name in values}
    return values


def _from_arguments(given: Given) -> dict[str, Any]:
    """Return the parameters that launch arguments set, parsed from their text."""
    values: dict[str, Any] = {}
    for argument, text in given.items():
        if not text:
            continue
        name = argument.replace("_", ".") if argument in _COMMON else argument
        is_flag = name in SIM_TIME or (name in FIELDS and FIELDS[name].type is bool)
        if is_flag:
            values[name] = is_true(text)
        elif name in FIELDS:
            values[name] = parameter_files.parse_value(name, text)
    return values


def _temporary_file(text: str, suffix: str) -> str:
    with tempfile.NamedTemporaryFile("w", encoding="utf-8", suffix=suffix, delete=False) as file:
        file.write(text)
    _written.append(Path(file.name))
    return file.name


def _as_file(values: dict[str, Any]) -> list[str]:
    """launch_ros's own file would leave a y or an 1e3 unquoted, for rcl to misread."""
    if not values:
        return []
    return [_temporary_file(parameter_files.format_parameters(values), ".yaml")]


def _end_launch(event: Any, context: Any) -> Any:
    # Only an exception gives `ros2 launch` a non-zero exit code.
    if event.returncode and not context.is_shutdown:
        raise PrbNetError("a node failed; see its message above")
    return Shutdown()


def program(
    given: Given, executable: str, arguments: Sequence[str] = (), files: Sequence[str] = ()
) -> Any:
    """Return the action that runs one of our programs. The launch ends when it does."""
    return Node(
        package="prb_net_ros",
        executable=executable,
        namespace=given["namespace"] or None,
        arguments=list(arguments),
        parameters=list(files),
        output="screen",
        on_exit=_end_launch,
    )


def node(given: Given, executable: str, arguments: Sequence[str] = ()) -> Any:
    """Return `program`, with the parameters that the launch arguments give."""
    return program(given, executable, arguments, _as_file(_parameters(given, executable)))


def viewer(given: Given, values: dict[str, Any]) -> Any:
    """Return the action that runs RViz, set up for the predictor's parameters `values`."""
    frame = values.get("frame_id") or DEFAULT_FRAME
    if values.get("robot.description") and not values.get("frame_id"):
        arm = described_arm(values["robot.description"], values.get("robot.flange", ""))
        frame = arm.root_frame("")
    config = _temporary_file(config_for(values.get("model", Settings.model)), ".rviz")
    return Node(
        package="rviz2",
        executable="rviz2",
        namespace=given["namespace"] or None,
        arguments=["-d", config, "-f", frame],
        parameters=[{"use_sim_time": values.get("use_sim_time", False)}],
    )


def prediction(given: Given) -> list[Any]:
    """The predictor, and RViz if it is asked for."""
    predictor = node(given, "predictor")
    if is_true(given["rviz"]):
        # First, so that a missing rviz2 ends the launch before anything has started.
        return [viewer(given, _parameters(given, "predictor")), predictor]
    return [predictor]
