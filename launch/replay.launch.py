"""The predictor, fed from a dataset file."""

from typing import Any

from launch import LaunchDescription

from prb_net_ros.ros import launching

ARGUMENTS = {
    "file": ("", "A dataset file. Empty: the simulated demo recording."),
    "plan": ("true", "Also publish the coming motion."),
    "loop": ("true", "Start again at the end."),
}


def actions(given: launching.Given) -> list[Any]:
    """The predictor and the replay."""
    flags = [f"--{name}" for name in ("plan", "loop") if launching.is_true(given[name])]
    command = ["replay", *filter(None, [given["file"]]), *flags]
    if launching.is_true(given["rviz"]):
        # No robot publishes TF here, and RViz warns when there is none.
        given = given | {"publish_tf": given["publish_tf"] or "true"}
    return [*launching.prediction(given), launching.node(given, "prb-net", command)]


def generate_launch_description() -> LaunchDescription:
    """`ros2 launch prb_net_ros replay.launch.py --show-args` lists the arguments."""
    return LaunchDescription(launching.with_arguments(launching.PREDICTION | ARGUMENTS, actions))
