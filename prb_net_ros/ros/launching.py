"""What the launch files share."""

from collections.abc import Sequence
from typing import Any

from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from prb_net_ros.errors import PrbNetError
from prb_net_ros.files import shipped
from prb_net_ros.settings import DEFAULT_FRAME, read_parameters

_COMMON = {
    "params": ("", "Parameter files or shipped names, separated by commas; the last wins."),
    "namespace": ("", "Namespace of the nodes."),
    "robot_topic": ("", "Overrides robot.topic."),
    "tip_topic": ("", "Overrides tip.topic."),
}
SIM_TIME = {"use_sim_time": ("false", "Take the time from /clock.")}
PREDICTION = {
    "model": ("", "A shipped model's name, or a path. Overrides the parameter."),
    "rviz": ("false", "Also start RViz."),
}
Given = dict[str, str]


def is_true(text: str) -> bool:
    """A launch argument as a flag."""
    if text.lower() not in ("true", "false", "1", "0"):
        raise ValueError(f"expected true or false, not '{text}'")
    return text.lower() in ("true", "1")


def with_arguments(arguments: dict[str, tuple[str, str]], actions: Any) -> list[Any]:
    """Declare the common arguments and these, then run `actions(given)`."""
    arguments = {**_COMMON, **arguments}
    declared = [
        DeclareLaunchArgument(n, default_value=d, description=t) for n, (d, t) in arguments.items()
    ]

    def run(context: Any) -> Any:
        return actions({name: context.launch_configurations[name] for name in arguments})

    return [*declared, OpaqueFunction(function=run)]


def _parameters(given: Given) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name in filter(None, given["params"].split(",")):
        values |= read_parameters(name.strip())
    for argument in ("robot_topic", "tip_topic", "model", "directory"):
        if given.get(argument):
            values[argument.replace("_", ".")] = given[argument]
    for argument in ("use_sim_time", "autostart"):
        if given.get(argument):
            values[argument] = is_true(given[argument])
    return values


def _typed(value: Any) -> Any:
    """ROS wants the items of a list to be of one type, and would read some text as a number."""
    if isinstance(value, str):
        return ParameterValue(value, value_type=str)
    if isinstance(value, list) and not any(isinstance(item, str) for item in value):
        return [float(item) for item in value] or [""]
    return value


def _end_launch(event: Any, context: Any) -> Any:
    # Only an exception gives `ros2 launch` a non-zero exit code.
    if event.returncode and not context.is_shutdown:
        raise PrbNetError("a node failed; see its message above")
    return Shutdown()


def node(given: Given, executable: str, arguments: Sequence[str] = ()) -> Any:
    """One of our programs. The launch ends when it does."""
    values = {name: _typed(value) for name, value in _parameters(given).items()}
    return Node(
        package="prb_net_ros",
        executable=executable,
        namespace=given["namespace"] or None,
        arguments=list(arguments),
        parameters=[values] if values else [],
        output="screen",
        on_exit=_end_launch,
    )


def prediction(given: Given) -> list[Any]:
    """The predictor, and RViz if it is asked for."""
    actions = [node(given, "predictor")]
    if is_true(given["rviz"]):
        values = _parameters(given)
        frame = values.get("frame_id") or DEFAULT_FRAME
        viewer = Node(
            package="rviz2",
            executable="rviz2",
            namespace=given["namespace"] or None,
            arguments=["-d", str(shipped("config") / "prb_net.rviz"), "-f", frame],
            parameters=[{"use_sim_time": values.get("use_sim_time", False)}],
        )
        # First, so that a missing rviz2 ends the launch before anything has started.
        actions.insert(0, viewer)
    return actions
