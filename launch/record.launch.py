"""The recorder."""

from launch import LaunchDescription

from prb_net_ros.ros import launching
from prb_net_ros.settings import RecorderSettings

ARGUMENTS = {
    "directory": ("", "Where the takes go. Overrides the parameter."),
    "autostart": ("", "true starts a take at once. Overrides the parameter."),
}


def generate_launch_description() -> LaunchDescription:
    """`ros2 launch prb_net_ros record.launch.py --show-args` lists the arguments."""
    return LaunchDescription(
        launching.with_arguments(
            ARGUMENTS | launching.SIM_TIME,
            lambda given: [launching.node(given, "recorder")],
            RecorderSettings,
        )
    )
