"""The simulated lab."""

from typing import Any

from launch import LaunchDescription

from prb_net_ros.ros import launching
from prb_net_ros.settings.parameter_files import read_all

ARGUMENTS = {
    "namespace": ("", "Namespace of the nodes."),
    "params": ("", "Parameter files. With robot.description, that arm is simulated."),
    "rod": ("pipe", "A shipped rod's name, or a rod file."),
    "stiff": ("false", "true commands position, and false effort with the drivers' soft gains."),
    "compensated": ("false", "true lets the robot carry the rod's weight."),
    "rviz": ("false", "Also start RViz."),
}


def actions(given: launching.Given) -> list[Any]:
    """The lab, and RViz if it is asked for."""
    flags = [f"--{name}" for name in ("stiff", "compensated") if launching.is_true(given[name])]
    if given["params"]:
        flags.append(f"--params={given['params']}")
    lab = launching.program(given, "prb-net", ["sim", f"--rod={given['rod']}", *flags])
    if launching.is_true(given["rviz"]):
        return [launching.viewer(given, read_all([given["params"]])), lab]
    return [lab]


def generate_launch_description() -> LaunchDescription:
    """`ros2 launch prb_net_ros sim.launch.py --show-args` lists the arguments."""
    return LaunchDescription(launching.with_only_arguments(ARGUMENTS, actions))
