"""The predictor, for a running robot and mocap system."""

from launch import LaunchDescription

from prb_net_ros.ros import launching


def generate_launch_description() -> LaunchDescription:
    """`ros2 launch prb_net_ros predict.launch.py --show-args` lists the arguments."""
    arguments = launching.PREDICTION | launching.SIM_TIME
    return LaunchDescription(launching.with_arguments(arguments, launching.prediction))
